"""Making one checked table from the contents of the files. Later steps need not know a row's file format."""
