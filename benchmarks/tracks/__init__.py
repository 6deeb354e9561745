"""Benchmarks of `track` and `Tracker`."""
