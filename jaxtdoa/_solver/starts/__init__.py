"""Where Gauss-Newton starts. This is the only part of the solver that knows one kind from another."""
