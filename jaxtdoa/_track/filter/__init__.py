"""The filter: each epoch from itself and earlier ones, at constant cost."""
