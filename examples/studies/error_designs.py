"""Simulated regressions for the screen: y = 2 + x + e, where e has mean 0 and variance 1."""

import zlib
from collections.abc import Callable

import numpy as np

Draw = Callable[[np.random.Generator, np.ndarray], np.ndarray]

ERRORS: dict[str, Draw] = {
    "Normal": lambda rng, x: rng.normal(size=len(x)),
    "Exponential": lambda rng, x: rng.exponential(size=len(x)) - 1,
    "Lognormal": lambda rng, x: (rng.lognormal(size=len(x)) - np.e**0.5) / (np.e**2 - np.e) ** 0.5,
    "Uniform": lambda rng, x: rng.uniform(-(3**0.5), 3**0.5, len(x)),
    "Student-t": lambda rng, x: rng.standard_t(3, len(x)) / 3**0.5,
    "Exponential fan": lambda rng, x: (rng.exponential(size=len(x)) - 1) * np.exp(x / 2),
    "Left skew": lambda rng, x: (2 - rng.gamma(2, size=len(x))) / 2**0.5,
    "Mild skew": lambda rng, x: (rng.gamma(8, size=len(x)) - 8) / 8**0.5,
    "U-shaped": lambda rng, x: (rng.beta(0.5, 0.5, len(x)) - 0.5) * 8**0.5,
    "Normal fan": lambda rng, x: rng.normal(size=len(x)) * np.exp(x / 2),
    "Bow tie": lambda rng, x: rng.normal(size=len(x)) * np.sqrt((1 + x**2) / 2),
}
# Responses that are not linear in x, each with the intercept and slope of its best line.
RESPONSES: dict[str, tuple[Draw, tuple[float, float]]] = {
    "Counts": (
        lambda rng, x: rng.poisson(np.exp(x / 2) * rng.gamma(2, 0.5, len(x))),
        (np.exp(1 / 8), np.exp(1 / 8) / 2),
    ),
    "Floor": (
        lambda rng, x: np.maximum(x + rng.normal(size=len(x)), 0),
        (np.pi**-0.5, 0.5),
    ),
}
DESIGNS = [
    *((bulk, "none") for bulk in [*ERRORS, *RESPONSES]),
    ("Normal", "5% at 4"),
    ("Normal", "20% at 6"),
    ("Normal", "40% at 6"),
    ("Normal", "10% at -6"),
    ("Normal", "10% at ±6"),
    ("Normal", "10% leverage"),
    ("Normal", "wild x"),
    ("Exponential", "5% at 15"),
    ("Exponential", "wild"),
    ("Exponential fan", "wild"),
    ("Left skew", "5% at 6"),
    ("Uniform", "10% at 6"),
    ("Normal fan", "wild"),
    ("Counts", "times 100"),
    ("Floor", "wild"),
]
# Where the screen is known to fall short.
HARD = [
    ("Normal", "5% at 3"),
    ("Normal", "20% at 4"),
    ("Normal", "25% leverage"),
    ("Exponential", "5% at 6"),
    ("Normal", "10% scattered"),
]


def simulate(
    bulk: str, outliers: str, replicate: int, n: int = 300
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return y, X, which rows are good, and the true coefficients."""
    rng = np.random.default_rng(zlib.crc32(f"{bulk}|{outliers}|{replicate}".encode()))
    x = rng.normal(size=n)
    if bulk in RESPONSES:
        draw, truth = RESPONSES[bulk]
        y = draw(rng, x).astype(float)
    else:
        y, truth = 2 + x + ERRORS[bulk](rng, x), (2, 1)
    percent, _, kind = outliers.rpartition("% ")
    k = 0 if kind == "none" else round(n * float(percent or 5) / 100)
    if kind == "wild":
        y[:k] += np.exp(rng.uniform(np.log(15), np.log(1000), k))
    elif kind == "wild x":
        x[:k] *= 100
    elif kind == "times 100":
        y[:k] *= 100
    elif kind == "scattered":
        y[:k] += rng.normal(0, 5, k)
    elif kind == "leverage":
        x[:k], y[:k] = rng.normal([[4], [-1]], 0.3, (2, k))
    elif kind.startswith("at ±"):
        y[:k] += float(kind[4:]) * rng.choice([-1, 1], k)
    elif k:
        y[:k] += float(kind[3:])
    return y, np.column_stack([np.ones(n), x]), np.arange(n) >= k, np.array(truth)
