"""The analysis and design of a system: bounds, simulation, station placement, calibration and surveys."""
