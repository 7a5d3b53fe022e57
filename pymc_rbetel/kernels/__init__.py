"""Numerical kernels. They use NumPy, SciPy and Numba, and know nothing of PyMC."""
