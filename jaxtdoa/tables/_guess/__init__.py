"""All the guessing about a table, whose result is a `Plan`.

`layout` decides what each header means, and `grouping` decides which rows make one fix. Each assumption gets a note,
and anything that could mean two things is refused. `proposals` and `scales` suggest other readings, which are tried but
never applied.

An *own name* is a standard column name, such as `range`. A *usual name* is a common alternative, such as `distance`. A
*place* is the index of a column in a sheet.
"""
