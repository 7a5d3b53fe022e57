"""Short scripts, the replication of the paper, and the benchmarks."""
