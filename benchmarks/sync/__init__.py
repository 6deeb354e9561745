"""How well and how fast `sync` works, on simulated networks and on public detections of fish."""
