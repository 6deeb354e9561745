"""What `--range-sigma auto` and its like find."""
