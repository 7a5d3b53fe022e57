"""Answers that the package did not produce: a plain solver, and sums over every subset."""

import itertools

import numpy as np
from scipy import optimize, special


def plain_etel(g, must_converge=True):
    """Return log R, the tilt and the weights by damped Newton. 0 must be inside the hull."""
    tilt = np.zeros(g.shape[1])
    for _ in range(500):
        w = special.softmax(g @ tilt)
        root = np.sqrt(w)
        step = -np.linalg.lstsq(g * root[:, None], root, rcond=None)[0]
        size = np.abs(g @ step).max()
        length = 1.0
        while size * length > 0.5 and special.logsumexp(g @ (tilt + length * step)) > (
            special.logsumexp(g @ tilt)
        ):
            length /= 2
        tilt = tilt + length * step
        if size < 1e-8 * max(1, np.abs(g @ tilt).max()):
            break
    else:
        assert not must_converge, "the plain solver did not converge"
    log_w = special.log_softmax(g @ tilt)
    return (log_w + np.log(len(g))).sum(), tilt, np.exp(log_w)


def depth(g):
    """Return the largest possible smallest weight, by linear programming; 0 is the boundary."""
    n, d = g.shape
    unit = g / np.abs(g).max(axis=1, keepdims=True).clip(1e-300)
    if np.linalg.matrix_rank(unit) < d:
        return 0.0
    equations = np.vstack([np.column_stack([unit.T, unit.sum(axis=0)]), np.r_[np.ones(n), n]])
    result = optimize.linprog(np.r_[np.zeros(n), -1], A_eq=equations, b_eq=np.r_[np.zeros(d), 1])
    return -result.fun if result.status == 0 else -1.0


def majorities(n):
    every = np.array(list(itertools.product([0, 1], repeat=n)))
    return every[2 * every.sum(axis=1) > n]


def log_ratio_1d(e, s=1):
    """Return log R for one condition, by bisection, over any leading axes."""
    e, s = np.broadcast_arrays(e, s)
    active = e * s
    feasible = (active.max(axis=-1) > 0) & (active.min(axis=-1) < 0)
    low, high = np.full(e.shape[:-1], -12.0), np.full(e.shape[:-1], 12.0)
    for _ in range(40):
        middle = (low + high) / 2
        z = np.where(s, np.sinh(middle)[..., None] * e, -np.inf)
        over = (np.exp(z - z.max(axis=-1, keepdims=True)) * active).sum(axis=-1) > 0
        low, high = np.where(over, low, middle), np.where(over, middle, high)
    count = s.sum(axis=-1)
    value = np.sinh(middle) * active.sum(axis=-1)
    value += count * (np.log(count) - special.logsumexp(z, axis=-1))
    return np.where(feasible, value, -np.inf)


def normalise(log_density):
    return special.softmax(log_density.ravel()).reshape(log_density.shape)


def share_integral(count, n, alpha, beta):
    """Return log ∫ v^K (1 − v)^(n − K) Beta(v) dv over (1/2, 1), up to a constant, and E[v | K]."""
    a, b = alpha + count, beta + n - count
    mass = special.betainc(b, a, 0.5)
    return special.betaln(a, b) + np.log(mass), a / (a + b) * special.betainc(b, a + 1, 0.5) / mass
