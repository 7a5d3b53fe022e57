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


def regularised(g, cov, tau, mean):
    """Return the regularised log R, by a general optimiser on the log of the dual."""
    log_counts = np.r_[np.zeros(len(g)), np.log(tau)]

    def parts(tilt):
        levels = np.r_[g @ tilt, tilt @ mean + tilt @ cov @ tilt / 2]
        return levels, special.softmax(levels + log_counts), np.vstack([g, mean + cov @ tilt])

    def gradient(tilt):
        _, w, rows = parts(tilt)
        return w @ rows

    def hessian(tilt):
        _, w, rows = parts(tilt)
        return (rows.T * w) @ rows + w[-1] * cov - np.outer(w @ rows, w @ rows)

    def dual(tilt):
        return special.logsumexp(parts(tilt)[0] + log_counts)

    tilt = optimize.minimize(dual, 0 * mean, jac=gradient, hess=hessian, method="trust-exact").x
    tilt = optimize.root(gradient, tilt, jac=hessian, tol=1e-14).x
    return parts(tilt)[0].sum() - (len(g) + 1) * (dual(tilt) - np.log(len(g) + tau))


def membership(n, groups=None, lags=0):
    """Return a matrix with a row for each group or window, and a 1 for each row in it."""
    if groups is not None:
        return 1.0 * (np.unique(groups)[:, None] == np.asarray(groups))
    age = np.arange(n + lags)[:, None] - np.arange(n)
    return 1.0 * ((age >= 0) & (age <= lags))


def general_etel(g, s, groups=None, lags=0, regularize=None):
    """Return log R for any form of term."""
    members = membership(len(g), groups, lags) * s
    sums = (members @ np.where(s[:, None], g, 0))[members.any(axis=1)]
    if regularize is not None:
        return regularised(sums, regularize.cov, regularize.tau, regularize.mean) / (lags + 1)
    inside = len(sums) > 10 * g.shape[1] ** 1.5 + 30 or depth(sums) > 1e-9
    return plain_etel(sums)[0] / (lags + 1) if inside else -np.inf


def general_etel_1d(e, s, groups=None, lags=0, regularize=None):
    """Return the same for one condition, by bisection, over any leading axes."""
    members = membership(e.shape[-1], groups, lags).T
    sums, active = np.broadcast_arrays((e * s) @ members, s @ members > 0)
    if regularize is None:
        return log_ratio_1d(sums, active) / (lags + 1)
    variance, tau, mean = regularize.cov.item(), regularize.tau, regularize.mean.item()
    low, high = np.full(sums.shape[:-1], -50.0), np.full(sums.shape[:-1], 50.0)
    for _ in range(40):
        tilt = (low + high) / 2
        rows = np.exp(np.minimum(tilt[..., None] * sums, 600)) * active
        level = tilt * mean + tilt**2 * variance / 2
        pseudo = tau * np.exp(np.minimum(level, 600))
        over = (rows * sums).sum(axis=-1) + pseudo * (mean + variance * tilt) > 0
        low, high = np.where(over, low, tilt), np.where(over, tilt, high)
    count = active.sum(axis=-1)
    dual = (rows.sum(axis=-1) + pseudo) / (count + tau)
    return (tilt * sums.sum(axis=-1) + level - (count + 1) * np.log(dual)) / (lags + 1)


def finite_differences(function, g, h=1e-5):
    gradient = np.zeros_like(g)
    for index in np.ndindex(g.shape):
        step = np.zeros_like(g)
        step[index] = h
        gradient[index] = (function(g + step) - function(g - step)) / (2 * h)
    return gradient
