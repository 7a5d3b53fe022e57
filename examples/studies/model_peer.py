"""The ordinary estimate of a case on its good rows, with its sandwich, by SciPy alone."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize

from examples.studies.model_cases import Conditions, Likelihood, design, spoil

RESAMPLES = 400
# In units of the guess. Scores are differenced twice, so a smaller step would drown in rounding.
STEP = 1e-4
# In standard errors: the most that a further step of iterated GMM may move the estimate.
TOLERANCE = 1e-3
ROUNDS = 100


def _slopes(f: Callable, x: np.ndarray) -> np.ndarray:
    return np.stack([(f(x + h) - f(x - h)) / (2 * STEP) for h in STEP * np.eye(len(x))], axis=-1)


def _spread(g: np.ndarray, groups: np.ndarray | None = None, lags: int = 0) -> np.ndarray:
    """Return the variance of the sum of g: plain, clustered, or Newey and West's."""
    if groups is not None:
        g = np.array([g[groups == label].sum(axis=0) for label in np.unique(groups)])
    total = g.T @ g
    for lag in range(1, lags + 1):
        product = g[lag:].T @ g[:-lag]
        total += (1 - lag / (lags + 1)) * (product + product.T)
    return total


def _gmm(g: Callable, x: np.ndarray, options: dict) -> tuple[np.ndarray, np.ndarray]:
    """Return iterated GMM's estimate and errors, which without spare conditions are the root's."""

    def whitened(x: np.ndarray, root: np.ndarray) -> np.ndarray:
        return linalg.solve_triangular(root, g(x).sum(axis=0), lower=True, check_finite=False)

    def slopes(x: np.ndarray, root: np.ndarray) -> np.ndarray:
        return _slopes(lambda x: whitened(x, root), x)

    for _ in range(ROUNDS):
        root = np.linalg.cholesky(_spread(g(x), **options))
        inverse = np.linalg.pinv(slopes(x, root))
        errors = np.linalg.norm(inverse, axis=1)
        if np.all(np.abs(inverse @ whitened(x, root)) < TOLERANCE * errors):
            return x, errors
        x = optimize.least_squares(whitened, x, slopes, x_scale="jac", args=(root,)).x
    raise RuntimeError("The peer did not converge. Give the case a better guess.")


def _quantile(y: np.ndarray, X: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Return a quantile regression, from its dual linear program, and its bootstrap errors."""

    def solve(rows: np.ndarray) -> np.ndarray:
        zeros = np.zeros(X.shape[1])
        fit = optimize.linprog(-y[rows], A_eq=X[rows].T, b_eq=zeros, bounds=(level - 1, level))
        return -fit.eqlin.marginals

    resamples = np.random.default_rng(0).integers(len(y), size=(RESAMPLES, len(y)))
    return solve(np.arange(len(y))), np.std([solve(rows) for rows in resamples], axis=0, ddof=1)


def peer(case: Conditions | Likelihood, way: str) -> tuple[dict, dict]:
    """Return the estimates and their standard errors, each by the name of its variable."""
    data, good = case.source.load(), spoil(case, way)[1]
    guess = np.concatenate([np.ravel(x) for x in case.guess.values()]).astype(float)
    ends = np.cumsum([np.size(x) for x in case.guess.values()])

    def named(vector: np.ndarray) -> dict:
        parts = zip(case.guess.items(), np.split(vector, ends[:-1]), strict=True)
        return {name: part.reshape(np.shape(x)) for (name, x), part in parts}

    def rows(x: np.ndarray) -> np.ndarray:
        # Zeros keep the good rows at their distances in time.
        return (case.at(named(x * guess), data).T * good).T

    start = np.ones(len(guess))
    if isinstance(case, Likelihood):
        with np.errstate(all="ignore"):
            mode = optimize.minimize(lambda x: -rows(x).sum(), start, method="Nelder-Mead").x
        x, errors = _gmm(lambda x: _slopes(rows, x), mode, {})
    elif case.quantile:
        y, *others = data[good].to_numpy().T
        estimate, errors = _quantile(y, design(*others), case.quantile)
        return named(estimate), named(errors)
    else:
        x, errors = _gmm(rows, start, case.options)
    return named(x * guess), named(errors * np.abs(guess))
