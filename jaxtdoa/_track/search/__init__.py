"""The search for a whole track, its rivals and its levels of noise, with no start."""
