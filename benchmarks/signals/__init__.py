"""How accurate and how fast `signals.arrivals` is, on simulated recordings."""
