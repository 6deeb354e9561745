"""The linear smoother, given F and Q. It knows nothing of stations or measurements."""
