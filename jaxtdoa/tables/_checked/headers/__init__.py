"""From a header as it was saved to our own names and units."""
