"""Read and check users' arrays, tensors and labels."""
