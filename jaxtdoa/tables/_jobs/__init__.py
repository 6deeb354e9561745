"""The jobs that work on a checked table. There is one for each subcommand."""
