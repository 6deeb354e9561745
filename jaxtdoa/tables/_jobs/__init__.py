"""The jobs on a checked table."""
