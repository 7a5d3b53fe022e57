"""The studies: their data, and the list of fits that each needs."""

import itertools
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

import pymc_rbetel as rb

KEYS = ("symmetry", "huber", "scale")
KEY_SETS = [keys for size in (1, 2, 3) for keys in itertools.combinations(KEYS, size)]
PAPER_STUDIES = ("sample", "location", "regression", "animals")
STUDIES = (*PAPER_STUDIES, "trust", "efficiency")

COMPARED = ("betel", "rbetel", "screened", "mm", "student")
CONTAMINATED = ("clean", "5% at 4", "5% at 6", "20% at 6", "40% at 6")
NOT_NORMAL = ("skewed", "heavy-tailed", "heteroscedastic")
# For each study: its designs, its methods, and its number of data sets.
PLANS = {
    "sample": (["one"], ["betel", *(f"rbetel:{'+'.join(k)}" for k in KEY_SETS), "screened"], 1),
    "location": (["2", "4", "6"], COMPARED, 100),
    "regression": (["1", "0.98", "0.95", "0.92"], COMPARED, 100),
    "animals": (["one"], ["ols", "mm", "betel", "rbetel", "screened", "student:paper"], 1),
    "trust": ([*CONTAMINATED, *NOT_NORMAL], ["rbetel"], 50),
    "efficiency": (["clean"], ["ols", "screened"], 100),
}


def seed_of(*parts: object) -> int:
    """Derive a seed from names alone, so that it depends on no order and no worker."""
    return zlib.crc32("|".join(map(str, parts)).encode())


class Task(NamedTuple):
    """One fit. Every method of a design sees the same data sets."""

    study: str
    design: str
    method: str
    replicate: int
    quick: bool

    @property
    def name(self) -> str:
        """A file name that identifies the fit."""
        return "_".join(map(str, self[:4])).replace(" ", "-").replace(":", "-").replace("%", "")


class Data(NamedTuple):
    """A data set, its true coefficients, its planted outliers, and the paper's prior on v."""

    y: np.ndarray
    X: np.ndarray | None
    truth: np.ndarray | None
    outliers: np.ndarray
    share: tuple[float, float]


def tasks(study: str, quick: bool) -> list[Task]:
    """List a study's fits."""
    designs, methods, count = PLANS[study]
    cells = itertools.product(range(min(count, 2) if quick else count), designs, methods)
    return [Task(study, design, method, k, quick) for k, design, method in cells]


def _location(rng: np.random.Generator, at: float) -> Data:
    outliers = rng.random(1000) < 0.05
    y = np.where(outliers, at, 1.0) + rng.normal(size=1000)
    return Data(y, None, np.array([1.0]), outliers, (500, 50))


def _regression(rng: np.random.Generator, share: float) -> Data:
    # The paper's text gives x a variance of 5 and always adds leverage points. Its tables
    # fit a standard deviation of 5, and none at v* = 1; we follow the tables.
    x = np.sort(rng.normal(0, 5, size=1000))
    outliers = rng.random(1000) > share
    y = 2 + x + np.where(outliers, 3, 1) * rng.normal(size=1000)
    if share < 1:
        y[-3:] -= 10
        outliers[-3:] = True
    return Data(y, np.column_stack([np.ones(1000), x]), np.array([2.0, 1]), outliers, (500, 50))


def _small_regression(rng: np.random.Generator, design: str, n: int) -> Data:
    """Errors have mean 0 and variance 1, and outliers are shifted up."""
    x, errors, outliers = rng.normal(size=n), rng.normal(size=n), np.zeros(n, bool)
    if design == "skewed":
        errors = rng.exponential(size=n) - 1
    elif design == "heavy-tailed":
        errors = rng.standard_t(3, size=n) / np.sqrt(3)
    elif design == "heteroscedastic":
        errors *= np.sqrt((1 + x**2) / 2)
    elif design != "clean":
        percent, shift = map(float, design.split("% at "))
        outliers[: round(n * percent / 100)] = True
        errors += shift * outliers
    X = np.column_stack([np.ones(n), x])
    return Data(2 + x + errors, X, np.array([2.0, 1]), outliers, (n / 2, n / 20))


def data_for(study: str, design: str = "one", replicate: int = 0) -> Data:
    """Read or simulate one data set."""
    rng = np.random.default_rng(seed_of(study, design, replicate))
    if study == "sample":
        y = np.loadtxt(Path(__file__).with_name("location100.csv"), skiprows=1)
        return Data(y, None, np.array([1.0]), np.arange(100) < 5, (50, 5))
    if study == "animals":
        animals = rb.datasets.animals()
        X = np.column_stack([np.ones(65), np.log(animals.body)])
        dinosaurs = animals.species.isin(["Dipliodocus", "Triceratops", "Brachiosaurus"])
        return Data(np.log(animals.brain.to_numpy()), X, None, dinosaurs.to_numpy(), (30, 15))
    if study == "location":
        return _location(rng, float(design))
    if study == "regression":
        return _regression(rng, float(design))
    return _small_regression(rng, design, 200 if study == "trust" else 100)
