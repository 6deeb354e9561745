"""Moving stations to where the bound is least."""
