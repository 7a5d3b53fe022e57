"""The tables. Each measure runs in a process of its own, with its own caches and memory."""

import json
import os
import subprocess
import sys
import tempfile
from typing import Any

from examples.studies.running import print_table


def measure(function: str, *arguments: Any, **environment: str) -> Any:
    """Run ``module.function`` in a new process. Return its result and the peak memory in GB."""
    command = [sys.executable, "-m", "examples.benchmarks.worker", function, json.dumps(arguments)]
    output = subprocess.check_output(command, env=os.environ | environment, text=True)
    return json.loads(output.splitlines()[-1])


def solver(quick: bool) -> None:
    """Compare the solver with R's gmm."""
    rows = []
    for n, d, ours, theirs in measure("solver.times", quick)[0]:
        compared = (f"{1e6 * theirs:,.0f}", f"{theirs / ours:.0f}") if theirs else ("", "")
        rows.append([f"{n:,}", d, f"{1e6 * ours:,.1f}", f"{1e9 * ours / n:.1f}", *compared])
    print_table(["n", "d", "`solve_etel`, µs", "ns per row", "gmm, µs", "Times faster"], rows)


def beside_the_peer(quick: bool) -> None:
    """Compare whole fits with a Student-t regression."""
    shapes = [(200, 2)] if quick else [(1000, 4), (10_000, 4), (3000, 28)]
    kinds, first = ["by hand", "Regression", "Student-t"], []
    for kind in kinds:
        with tempfile.TemporaryDirectory() as folder:
            caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
            both = ((1000, 4), (1200, 5))
            first.append(
                [
                    measure("fits.first_fit", kind, *x, **({} if quick else caches))[0]
                    for x in both[quick:]
                ]
            )

    def row(name: str, values: list[float], form: str) -> list[str]:
        cells = [f"{x:{form}} ({x / values[-1]:.2f})" for x in values[:-1]]
        return [name, *cells, f"{values[-1]:{form}}"]

    rows = []
    for shape, rates in zip(
        shapes, measure("fits.rates", kinds, shapes, 1 if quick else 5)[0], strict=True
    ):
        for k, which in enumerate(["ESS", "tail ESS"]):
            name = "Least {} per second, n = {:,}, p = {}".format(which, *shape)
            rows.append(row(name, [rate[k] for rate in rates], ",.0f"))
    rows.append(row("First fit, cold cache, s", [x[0]["whole"] for x in first], ".1f"))
    rows.append(
        row("First fit of a new shape, warm cache, s", [x[-1]["whole"] for x in first], ".1f")
    )
    rows.append(
        row(
            "Another model in that process, to its first draw, s",
            [x[-1]["next"] for x in first],
            ".1f",
        )
    )
    print_table(["Measure", *(f"{kind[0].upper()}{kind[1:]}" for kind in kinds)], rows)


def scaling(quick: bool) -> None:
    """Measure the cost of many rows, of dependence and of absorbed effects."""
    small, large, huge = (200, 400, 800) if quick else (10_000, 100_000, 1_000_000)
    rows = []
    for n in (small, large, huge)[2 * quick :]:
        seconds, memory = measure("fits.per_draw", n, [{}], min(10**8 // n, 500))
        rows.append(
            [f"A draw at n = {n:,}", f"{1e9 * seconds[0] / n:.0f} ns per row, {memory:.2f} GB"]
        )
    forms = {"none": {}, "groups of 10, shuffled": {"groups": 10}, "12 lags": {"lags": 12}}
    plain, *others = measure("fits.per_draw", large, list(forms.values()), 200)[0]
    for name, seconds in zip(list(forms)[1:], others, strict=True):
        rows.append(
            [f"A draw at n = {large:,} with {name}", f"{seconds / plain:.2f} times a plain one"]
        )
    (absorbed, memory), (plain, _) = (measure("fits.panel", large, x) for x in (True, False))
    name = f"`Regression` at n = {large:,} with {large // 10:,} absorbed groups"
    rows.append(
        [name, f"{absorbed:.0f} s, {absorbed / plain:.2f} times the fit without, {memory:.2f} GB"]
    )
    default, paper = measure("fits.moves", 300 if quick else 5000)[0]
    name = (
        "The paper's location design, n = 1,000: least ESS per second of θ, K and the outliers kept"
    )
    rows.append([name, f"{default:.0f} with the default moves, {paper:.1f} with K-then-s alone"])
    print_table(["Measure", "Result"], rows)


def automatic(quick: bool) -> None:
    """Measure the cost of ``regularize="auto"``."""
    rows = []
    for n, p in [(600, 2)] if quick else [(1000, 4), (10_000, 4), (3000, 30)]:
        plain, auto = measure("fits.regularising", n, p, 1 if quick else 5)[0]
        rows.append([f"{n:,}", p, *(f"{a / b:.2f}" for a, b in zip(auto, plain, strict=True))])
    print_table(["Rows", "Columns", "Whole fit, over a plain one", "Its draws"], rows)


def curve(quick: bool) -> None:
    """Compare a small nonlinear model with a linear one of the same size."""
    fits = measure("fits.curve", *((100, 1) if quick else (400, 2)))[0]
    rows = [
        [name, f"{seconds:.1f}", f"{seconds / fits[0][0]:.2f}", f"{size:,.0f}"]
        for name, (seconds, size) in zip(["a + b x + c x²", "a + b exp(−c x)"], fits, strict=True)
    ]
    print_table(["Mean", "CPU seconds", "Over the linear model", "Least ESS"], rows)


def screen(quick: bool) -> None:
    """Compare `adaptive_screen` with `mm_regression`."""
    rows = []
    sizes = [(1000, 4), (1000, 30), (10_000, 4), (100_000, 4), (1_000_000, 4)]
    for n, p in [(200, 2)] if quick else sizes:
        (ours, mm), memory = measure("screen.times", n, p)
        rows.append([f"{n:,}", p, f"{ours:.2f}", f"{ours / mm:.1f}", f"{memory:.2f}"])
    print_table(["Rows", "Columns", "`adaptive_screen`, s", "Over `mm_regression`", "GB"], rows)


def screen_of_conditions(quick: bool) -> None:
    """Compare `screen_conditions` with the fit that follows it, as the rows grow."""
    rows = []
    for n in [200] if quick else [10_000, 100_000, 1_000_000]:
        with_fit = n <= 100_000
        (seconds, memory, fit), _ = measure("screen.of_conditions", n, with_fit)
        each = f"{1e6 * seconds / n:.0f}", f"{1e6 * memory / n:.0f}"
        rows.append([f"{n:,}", f"{seconds:.1f}", *each, f"{seconds / fit:.2f}" * with_fit])
    print_table(["Rows", "CPU seconds", "µs per row", "Bytes per row", "Over the fit"], rows)
