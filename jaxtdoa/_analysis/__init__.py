"""What a model promises, and how to make it better: bounds, simulation, placement and calibration."""
