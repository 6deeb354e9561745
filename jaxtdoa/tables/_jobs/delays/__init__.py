"""The job `delays`, which measures times of arrival in recordings.

A *take* is what the stations recorded together. An *event* is a stretch of a take that holds one signal, and a *piece*
is a part of an event that is short enough to be correlated at once.
"""
