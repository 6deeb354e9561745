"""The measurement equations of a tile of targets: rows of A, their weights, and the normal equations."""
