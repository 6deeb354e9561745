"""`sync`: from detections on drifting clocks to a table of measurements. `sync_table.py` has the steps in order."""
