"""The filter, which estimates each epoch from itself and earlier epochs, at a constant cost."""
