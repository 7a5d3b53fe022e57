"""Studies of the package on real and simulated data."""
