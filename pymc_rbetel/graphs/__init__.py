"""PyTensor graphs: their values, questions about them, and running them as NumPy code."""
