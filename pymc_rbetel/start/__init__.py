"""Finding feasible starting points, and explaining why there is none."""
