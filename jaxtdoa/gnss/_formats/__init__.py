"""One reader for each kind of GNSS file. They correct nothing."""
