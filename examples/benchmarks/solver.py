"""Time a cold `solve_etel`, and R's gmm on the same matrices."""

import shutil
import subprocess
import tempfile
import timeit
from pathlib import Path

import numpy as np

import pymc_rbetel as rb

SIZES = [(100, 4), (1000, 6), (10_000, 6), (100_000, 6), (10_000, 30)]


def has_gmm() -> bool:
    """Tell whether R and its gmm package are installed."""
    command = ["Rscript", "-e", "library(gmm)"]
    return (
        bool(shutil.which("Rscript"))
        and not subprocess.run(command, capture_output=True).returncode
    )


def moments(n: int, d: int) -> np.ndarray:
    """Return a row-major g at a θ about one posterior sd from the mode.

    For d = 4 and 6 these are the paper's location and regression conditions.
    """
    rng = np.random.default_rng(n + d)
    e = rng.normal(size=n) + 1 / np.sqrt(n)
    X = np.column_stack([np.ones(n), rng.normal(size=(n, d // 2 - 2))])
    huber = e - e.clip(-1.5, 1.5)
    return np.column_stack([e[:, None] * X, e**3, huber[:, None] * X, e**2 - 1])


def ours(g: np.ndarray, seconds: float) -> float:
    """Return the best of five batches, in seconds for one solve."""
    rb.solve_etel(g)
    timer, count = timeit.Timer(lambda: rb.solve_etel(g)), 1
    while timer.timeit(count) < seconds:
        count *= 2
    return min(timer.repeat(5, count)) / count


def gmm(g: np.ndarray, seconds: float) -> float:
    """Return the same for gmm, after checking that it finds the same tilt."""
    with tempfile.TemporaryDirectory() as folder:
        g.tofile(path := Path(folder, "g.bin"))
        command = ["Rscript", Path(__file__).with_name("gmm.R"), path, *g.shape, seconds]
        run = subprocess.run([*map(str, command)], capture_output=True, text=True, check=True)
    elapsed, *tilt = map(float, run.stdout.split())
    np.testing.assert_allclose(tilt, rb.solve_etel(g).tilt, rtol=1e-3, atol=1e-5)
    return elapsed


def times(quick: bool) -> list[tuple]:
    """Return each size with our time, and gmm's if it is installed."""
    peer, seconds, results = has_gmm(), 0.01 if quick else 0.05, []
    for n, d in SIZES[: 2 if quick else None]:
        g = moments(n, d)
        # They take turns, so that a slow spell of the machine meets both.
        turns = [
            (ours(g, seconds), gmm(g, seconds) if peer else 0) for _ in range(1 if quick else 3)
        ]
        results.append((n, d, *map(min, zip(*turns, strict=True))))
    return results
