"""Checking the arguments of the entry points, reshaping them, and running them on their device."""
