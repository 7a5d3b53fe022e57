"""Pseudo-rows that keep the likelihood finite, and widen it in small samples."""

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.tensors import TensorLike
from pymc_rbetel.inputs import arrays
from pymc_rbetel.likelihood.small_sample import variance_for


def _is_definite(cov: np.ndarray) -> bool:
    """Refuse what is no covariance matrix, judging each column in its own units."""
    sd = np.sqrt(np.abs(np.diag(cov)))
    sd = np.where(sd > 0, sd, 1e-150)
    correlation = cov / sd / sd[:, None]
    if np.abs(correlation - correlation.T).max() > 1e-6:
        raise ValueError("cov is not symmetric. Pass a covariance matrix, such as np.cov(g.T).")
    least = np.linalg.eigvalsh(correlation)[0]
    if least < -1e-10:
        raise ValueError(
            "cov is not positive semi-definite: it gives some combination of the conditions a "
            "negative variance. Pass a covariance matrix, such as np.cov(g.T)."
        )
    return bool(least > 1e-12)


def checked_settings(settings: np.ndarray) -> np.ndarray:
    """Check the regulariser in the solver's settings, and note whether it is definite."""
    d = int(np.sqrt(len(settings) - 3))
    arrays.as_positive(settings[1].item(), "tau")
    mean, cov = arrays.as_vector(settings[3 : 3 + d], "mean"), settings[3 + d :].reshape(d, d)
    definite = _is_definite(arrays.as_matrix(cov, "cov"))
    return np.r_[settings[:2], definite, mean, (cov + cov.T).ravel() / 2]


def _present(value: TensorLike, name: str) -> np.ndarray:
    current = tensors.current_value(value)
    if current is None and value is not None:
        raise ValueError(
            f"The regulariser's {name} depends on a free parameter. It must be constant, or the "
            "likelihood levels off far from the estimate. Compute it at a pilot estimate."
        )
    return arrays.to_floats(current, name)


class Regularizer:
    """τ pseudo-rows from N(mean, cov), for ``regularize=``.

    This is the regularised likelihood of Kim, MacEachern and Peruggia (2023). With a positive
    definite ``cov`` it is finite everywhere. With a singular one, the rows must still
    surround 0 in the directions that ``cov`` leaves out.

    Parameters
    ----------
    cov : array_like of shape (d, d)
        The covariance of a pseudo-row, in the units of the rows of g, or of their sums
        with ``groups`` or ``lags``. For one condition a number will do.
    tau : float, default 1.0
        How many rows they count as.
    mean : array_like of shape (d,), optional
        Their mean, by default 0.

    Notes
    -----
    Each argument may be a ``pm.Data``, but not a function of the parameters.
    """

    _from_data = False  # whether `small_sample` made it, for some data and their mixed columns
    _for_g = False  # whether it was computed from g itself
    _following: TensorVariable | None = None  # its cov, if those data can change

    def __init__(
        self, cov: TensorLike, tau: TensorLike = 1.0, mean: TensorLike | None = None
    ) -> None:
        matrix = _present(cov, "cov")
        matrix = matrix.reshape(1, 1) if matrix.size == 1 else matrix
        if matrix.ndim != 2 or not 0 < matrix.shape[0] == matrix.shape[1]:
            raise ValueError(
                f"cov has shape {matrix.shape}. Pass a square matrix with a row for each "
                "condition; np.diag makes one from variances."
            )
        self._d = len(matrix)
        centre = np.zeros(self._d) if mean is None else np.atleast_1d(_present(mean, "mean"))
        if centre.shape != (self._d,):
            raise ValueError(
                f"mean has shape {centre.shape}, but cov is {self._d} by {self._d}. Give both one "
                "entry for each condition."
            )
        count = arrays.as_positive(_present(tau, "tau").tolist(), "tau")
        self.cov = cov if tensors.is_symbolic(cov) else matrix.copy()
        self.tau = tau if tensors.is_symbolic(tau) else count
        self.mean = mean if mean is not None and tensors.is_symbolic(mean) else centre.copy()
        checked_settings(np.r_[0, count, 0, centre, matrix.ravel()])

    @property
    def cov(self) -> TensorLike:
        """The covariance of a pseudo-row. That of `small_sample` is for the present data."""
        return vars(self)["cov"] if self._following is None else tensors.evaluate(self._following)

    @cov.setter
    def cov(self, value: TensorLike) -> None:
        vars(self).update(cov=value, _following=None)

    @classmethod
    def small_sample(
        cls,
        y: TensorLike,
        X: TensorLike | None = None,
        *,
        Z: TensorLike | None = None,
        log_odds: TensorLike | None = None,
        groups: TensorLike | None = None,
        lags: int | None = None,
    ) -> "Regularizer":
        """Return the choice that makes intervals honest with few rows, or few groups.

        The plain likelihood is as sharp as White's standard errors. These 2d pseudo-rows carry
        the variance that those miss, so that it is about as wide as the jackknife's (HC3).

        Parameters
        ----------
        y, X, Z : array_like or tensor
            As for `moments.location`, `moments.regression` or `moments.instrumental`,
            without keys. The result follows any ``pm.Data`` among the arguments.
        log_odds : array_like or tensor of shape (n,), optional
            The screen's result. The pilot fit leaves out the rows that it speaks against.
        groups, lags : optional
            As for the term.

        Returns
        -------
        Regularizer
        """
        present, following = variance_for(y, X, Z, log_odds, groups, lags)
        choice = carrying(present, cls)
        choice._from_data = True
        choice._following = None if following is None else following / choice.tau
        return choice

    def __repr__(self) -> str:
        """Show the size."""
        return f"Regularizer(cov=<{self._d} by {self._d}>, tau={self.tau})"


def carrying(
    variance: np.ndarray | TensorVariable, kind: type[Regularizer] = Regularizer, lags: int = 0
) -> Regularizer:
    """Return 2d pseudo-rows that add ``variance`` to that of Σ gᵢ.

    Windows overlap, so with ``lags`` it takes more of them to count as many. Fewer and larger ones
    would give the posterior long tails.
    """
    tau = 2.0 * len(tensors.current_value(variance)) * (lags + 1)
    return kind(variance / tau, tau)


def raw_settings(regularize: Regularizer, lags: int, d: int | None) -> np.ndarray | TensorVariable:
    """Return the solver's settings, yet unchecked: a tensor if they can change."""
    if not isinstance(regularize, Regularizer):
        raise ValueError(
            f"regularize takes a Regularizer, not {regularize!r}. Pass rb.Regularizer(cov, tau), "
            "or rb.Regularizer.small_sample(y, X). rb.BETEL and rb.RBETEL also take 'auto'."
        )
    if d not in (None, regularize._d):
        raise ValueError(
            f"The regulariser's cov is {regularize._d} by {regularize._d}, but g has {d} "
            "conditions. Give it the same size: a row for each column of g, keys included."
        )
    cov = regularize.cov if regularize._following is None else regularize._following
    parts = [lags, regularize.tau, 0, regularize.mean, cov]
    if any(map(tensors.is_symbolic, parts)):
        return pt.concatenate([tensors.as_double(part).ravel() for part in parts])
    return np.concatenate([np.ravel(part) for part in parts], dtype=float)
