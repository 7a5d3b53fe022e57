"""`pm.sample` with feasible starts, the right order of steps, and checks that know about s."""
