"""The job `sync`, which puts detections from drifting clocks on one clock. `sync_table.py` has the steps in order.

These terms are used throughout. A *ping* is one transmission. A *tie* is a detection of a beacon's ping that another
station also heard, and so links two clocks. The *keeper* is the station whose clock defines the time. A *piece* is the
part of a station's record between two jumps of its clock. A *source* is a position from which a beacon transmitted.
"""
