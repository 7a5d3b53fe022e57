"""Yohai's MM regression: an S-estimate for the scale, then an efficient bisquare fit.

The S-estimate follows the fast-S scheme of Salibián-Barrera and Yohai: many exact fits
to p rows, two reweighting steps for each, and the best few run to convergence. Functions
take a stack of m candidates at once, so residuals have shape (m, n).
"""

import numpy as np

S_TUNING = 1.547645  # breakdown point 1/2
M_TUNING = 4.685061  # 95% efficiency for normal errors
CANCELLATION = 1e-14  # the rounding error of X @ coef, relative to the size of its terms
_QUARTILE = 0.6745  # of the standard normal: it turns a median residual into a first scale

# The search. More of each makes it likelier to find the best fit, and takes longer.
_SUBSETS = 600  # one is clean in 99 searches of 100, with 7 columns and half the rows spoiled
_SEARCH_ROWS, _ROWS_PER_COLUMN = 500, 10  # a sample that ranks the candidates as all rows would
_RARE_ROWS = 8  # of each rare category join that sample, since its leverages sum to about 1
_FIRST_STEPS, _FIRST_SCALE_STEPS = 2, 3  # for every subset: enough to rank them
_SHORTLIST, _SHORTLIST_STEPS = 20, 20  # the best of these go on, still on the sample
_FINALISTS, _FINAL_STEPS = 5, 50  # and the best of those on all rows
_MANY_ROWS, _FEW_FINALISTS = 10_000, 2  # beyond this, the finalists take most of the time
_SCALE_STEPS = 40  # to settle the scales that are compared or returned
_ROUGH = 1e-4  # a relative change of scale that is too small to reorder distinct candidates
_L1_STEPS = 30  # it is only a start, and need not converge
_L1_SMOOTHING = (
    10  # residuals this many times below the median weigh alike, so that none takes over
)
_CLEAR_GAIN = 1e-6  # in the loss, so that rounding does not choose between two equal fits

# The final fit.
_MAX_STEPS = 2000  # reweighting converges only linearly, so this is generous
_S_CONVERGED = 1e-13  # a relative change of the scale: rounding error
_M_CONVERGED = 1e-11  # a change of a fitted value, in scales: far below any standard error

_RIDGE = 1e-14  # on a unit diagonal: it holds still a direction that has no weight
_NEW_DIRECTION = 1e-12  # a row's squared length outside the span so far; less is rounding error
_MOST_PRODUCTS = 1e7  # of pairs of columns, held at once: 80 MB


def _squares(residuals: np.ndarray, width: np.ndarray | float) -> np.ndarray:
    """Return (residual / width)², capped at 1."""
    return np.square(np.minimum(np.abs(residuals), width) / width)


def _loss(squares: np.ndarray) -> np.ndarray:
    return (squares * (3 + squares * (squares - 3))).sum(axis=-1, keepdims=True)


def _scale(
    residuals: np.ndarray, p: int, floor: float, steps: int, start: np.ndarray | None = None
) -> np.ndarray:
    """Approach the scale at which the mean bisquare loss, over n − p, is 1/2."""
    if start is None:
        start = np.median(np.abs(residuals), axis=1, keepdims=True) / _QUARTILE
    scale = np.maximum(start, floor)
    for _ in range(steps):
        ratio = 2 * _loss(_squares(residuals, S_TUNING * scale)) / (residuals.shape[1] - p)
        scale = np.maximum(scale * np.sqrt(ratio), floor)
    return scale


def _weighted_step(X: np.ndarray, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return weighted least-squares corrections. Directions without weight stay put."""
    p = X.shape[1]
    if len(weights) > p and X.size * p < _MOST_PRODUCTS:
        gram = (weights @ (X[:, :, None] * X[:, None, :]).reshape(len(X), -1)).reshape(-1, p, p)
    else:
        gram = np.stack([(X.T * w) @ X for w in weights])
    norms = np.sqrt(np.diagonal(gram, axis1=1, axis2=2))[:, :, None] + 1e-150
    gram = gram / norms / norms.transpose(0, 2, 1) + _RIDGE * np.eye(p)
    pull = ((weights * residuals) @ X)[:, :, None]
    return (np.linalg.solve(gram, pull / norms) / norms)[:, :, 0]


def _exact_fits(y: np.ndarray, X: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Fit random sets of p rows. Each row is drawn among those that raise the rank."""
    n, p = X.shape
    directions = X / np.maximum(np.linalg.norm(X, axis=1, keepdims=True), 1e-300)
    left = np.tile(np.square(directions).sum(axis=1), (_SUBSETS, 1))
    basis, chosen = np.zeros((_SUBSETS, p, p)), np.empty((_SUBSETS, p), int)
    for j in range(p):
        chosen[:, j] = np.argmax(rng.random((_SUBSETS, n)) * (left > _NEW_DIRECTION), axis=1)
        new = directions[chosen[:, j]]
        for _ in range(2):  # Gram-Schmidt needs a second pass to stay orthogonal
            new = new - np.einsum("mk,mkp->mp", np.einsum("mkp,mp->mk", basis, new), basis)
        basis[:, j] = new / np.maximum(np.linalg.norm(new, axis=1, keepdims=True), 1e-300)
        left -= np.square(basis[:, j] @ directions.T)
    return (np.linalg.pinv(X[chosen]) @ y[chosen][:, :, None])[:, :, 0]


def _least_absolute(y: np.ndarray, X: np.ndarray, floor: float) -> np.ndarray:
    """Approach the L1 fit, a start that gets every category right if leverage is mild."""
    coef = np.zeros((1, X.shape[1]))
    for _ in range(_L1_STEPS):
        residuals = y - coef @ X.T
        smallest = max(float(np.median(np.abs(residuals))) / _L1_SMOOTHING, floor)
        coef += _weighted_step(X, residuals, 1 / np.maximum(np.abs(residuals), smallest))
    return coef


def _refine(
    y: np.ndarray, X: np.ndarray, coef: np.ndarray, floor: float, steps: int, tolerance: float = 0
) -> tuple[np.ndarray, np.ndarray]:
    """Lower the S-scale of each candidate. Return them and their scales, best first."""
    p = X.shape[1]
    residuals = y - coef @ X.T
    scale = _scale(residuals, p, floor, 1)
    for _ in range(steps):
        weights = np.square(1 - _squares(residuals, S_TUNING * scale))
        coef = coef + _weighted_step(X, residuals, weights)
        residuals, last = y - coef @ X.T, scale
        scale = _scale(residuals, p, floor, 1, scale)
        if np.all(np.abs(scale - last) <= tolerance * scale):
            break
    scale = _scale(residuals, p, floor, _SCALE_STEPS if tolerance else _FIRST_SCALE_STEPS, scale)[
        :, 0
    ]
    order = np.argsort(scale, kind="stable")
    return coef[order], scale[order]


def _mend_categories(y: np.ndarray, X: np.ndarray, coef: np.ndarray, scale: float) -> np.ndarray:
    """Move a rare category to its median, if that fits it better. The search hardly sees one."""
    coef = coef.copy()
    for j in np.flatnonzero(2 * np.count_nonzero(X, axis=0) < len(X)):
        rows = X[:, j] != 0
        residuals = y[rows] - X[rows] @ coef
        shift = np.quantile(residuals / X[rows, j], 0.5, method="lower")
        options = np.stack([residuals, residuals - shift * X[rows, j]])
        now, moved = _loss(_squares(options, S_TUNING * scale))[:, 0]
        coef[j] += shift if moved < now - _CLEAR_GAIN else 0
    return coef


def s_estimate(y: np.ndarray, X: np.ndarray, floor: float) -> tuple[np.ndarray, float]:
    """Return the coefficients with the smallest S-scale, and that scale (at least ``floor``)."""
    n, p = X.shape
    rng = np.random.default_rng(0)
    rows = np.arange(n)
    if n > (size := max(_SEARCH_ROWS, _ROWS_PER_COLUMN * p)):
        # Sampling by leverage as well brings in the rows of rare categories.
        unit = X / np.maximum(np.linalg.norm(X, axis=1, keepdims=True), 1e-300)
        leverage = np.square(np.linalg.qr(unit)[0]).sum(axis=1)
        rows = np.flatnonzero(rng.random(n) < np.maximum(size / n, _RARE_ROWS * leverage))
    coef, _ = _refine(y[rows], X[rows], _exact_fits(y[rows], X[rows], rng), floor, _FIRST_STEPS)
    coef, _ = _refine(y[rows], X[rows], coef[:_SHORTLIST], floor, _SHORTLIST_STEPS, _ROUGH)
    finalists = coef[: _FINALISTS if n <= _MANY_ROWS else _FEW_FINALISTS]
    starts = np.vstack([finalists, _least_absolute(y, X, floor)])
    coef, scale = _refine(y, X, starts, floor, _FINAL_STEPS, _ROUGH)
    best = _mend_categories(y, X, coef[0], scale[0])
    coef, scale = _refine(y, X, best[None], floor, _MAX_STEPS, _S_CONVERGED)
    return coef[0], float(scale[0])


def m_estimate(y: np.ndarray, X: np.ndarray, coef: np.ndarray, scale: float) -> np.ndarray:
    """Run the efficient bisquare fit from ``coef``, at a fixed scale."""
    for _ in range(_MAX_STEPS):
        residuals = (y - X @ coef)[None]
        weights = np.square(1 - _squares(residuals, M_TUNING * scale))
        step = _weighted_step(X, residuals, weights)[0]
        coef = coef + step
        rounding = CANCELLATION * (np.abs(X) @ np.abs(coef))
        if np.all(weights * np.abs(X @ step) <= _M_CONVERGED * scale + rounding):
            return coef
    raise RuntimeError("The MM fit did not converge. Look for nearly collinear columns in X.")


def standard_errors(
    X: np.ndarray, residuals: np.ndarray, scale: float, mix: np.ndarray
) -> np.ndarray:
    """Return Huber's standard errors of ``mix @ coef``, with his small-sample correction."""
    n, p = X.shape
    squares = _squares(residuals, M_TUNING * scale)
    psi, slope = residuals * np.square(1 - squares), (1 - squares) * (1 - 5 * squares)
    correction = 1 + p * slope.var(ddof=1) / (n * slope.mean() ** 2)
    spread = np.sqrt(psi @ psi / (n - p)) * correction / slope.mean()
    return spread * np.linalg.norm(mix @ np.linalg.inv(np.linalg.qr(X, mode="r")), axis=1)
