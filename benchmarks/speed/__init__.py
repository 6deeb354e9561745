"""The speed of `jaxtdoa.solve`, beside other ways to solve the same problems."""
