"""Least squares, and a quick stand-in for sampling a screened regression."""

import numpy as np
from scipy import special


def least_squares(y: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the OLS coefficients and their sandwich (HC0) standard errors."""
    solver = np.linalg.pinv(X)
    coef = solver @ y
    return coef, np.linalg.norm(solver * (y - X @ coef), axis=1)


def stand_in(
    y: np.ndarray, X: np.ndarray, log_odds: np.ndarray, draws: int = 100
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the coefficients' means and sds, and each row's probability of being kept.

    Under exactly identified conditions the likelihood says little about s. So draw v and s
    from their prior, with v ~ (2, 1), and fit each subset by least squares.
    """
    rng, v = np.random.default_rng(0), np.linspace(0.5, 1, 201)[1:-1]
    v = np.r_[v[:-10], 1 - np.geomspace(0.025, 0.01 / len(y), 60)]
    terms = np.logaddexp(np.log(v)[:, None] + log_odds, np.log1p(-v)[:, None])
    weights = special.softmax(terms.sum(axis=1) + np.log(v * np.gradient(v)))
    kept = special.expit(special.logit(v)[:, None] + log_odds)
    subsets = rng.random((draws, len(y))) < kept[rng.choice(len(v), draws, p=weights)]
    subsets, counts = np.unique(np.packbits(subsets, axis=1), axis=0, return_counts=True)
    subsets = np.unpackbits(subsets, axis=1, count=len(y)).astype(bool)
    coefs, errors = np.transpose([least_squares(y[s], X[s]) for s in subsets], (1, 0, 2))
    mean = counts @ coefs / draws
    return mean, np.sqrt(counts @ (errors**2 + (coefs - mean) ** 2) / draws), weights @ kept
