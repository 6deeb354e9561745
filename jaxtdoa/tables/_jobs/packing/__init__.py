"""Packing a checked table into the `Model` and the arrays that the library takes.

A *slot* is one position on the stations' axis of those arrays. Different stations may fill it in different fixes.
"""
