"""`--range-sigma auto`, and the same for each kind: the step between reading and solving that fits the noise."""
