# A search for a name finds its reference before the pages that mention it.
search:
  boost: 10
