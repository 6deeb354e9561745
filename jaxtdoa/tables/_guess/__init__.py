"""All guessing about a table, which ends in a `Plan`.

`layout` tells what each header means, and `grouping` which rows are one fix. What they assume gets a note, and what
could mean two things is refused. `proposals` and `scales` name other readings, which are only ever tried.
"""
