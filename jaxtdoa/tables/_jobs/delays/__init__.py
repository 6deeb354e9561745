"""From recordings to a table of arrivals: the stations, their files, the events, and the pieces that are correlated."""
