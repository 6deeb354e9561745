"""The description of a problem: stations, targets, measurement kinds and noise."""
