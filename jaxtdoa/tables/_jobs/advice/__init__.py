"""Advice for a user whose table was refused, or whose fixes look wrong. Options are tried before they are offered.

A *reading* is one way to interpret the table, and an *offer* is the options that select it.
"""
