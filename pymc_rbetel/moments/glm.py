"""Moment conditions for a mean with a link."""

from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.families import LINKS
from pymc_rbetel.graphs.tensors import TensorLike
from pymc_rbetel.moments.family import scores


def glm(
    y: TensorLike, X: TensorLike, beta: TensorLike, link: str, offset: TensorLike | None = None
) -> TensorVariable:
    """Return the conditions for a mean μ with a link: (y − μ) times each column of X.

    They are the scores of Poisson and logistic regression, but assume nothing beyond the mean.
    So y may be overdispersed, and need not be a whole number. The probit's scores also weight
    each row by φ / (μ (1 − μ)).

    Parameters
    ----------
    y : array_like or tensor of shape (n,)
        The response: 0 or more for the log link, and in [0, 1] for the others.
    X : array_like or tensor of shape (n, p)
        The regressors, with their own intercept column.
    beta : tensor_like of shape (p,)
        The coefficients.
    link : {"log", "logit", "probit"}
        link(μ) = X beta + offset.
    offset : array_like or tensor of shape (n,), optional
        A known term, such as the log of each row's exposure.

    Returns
    -------
    TensorVariable of shape (n, p)
    """
    if link not in (names := tuple(LINKS)):
        raise ValueError(
            f"Unknown link {link!r}. Choose from {names}; for the identity use moments.regression."
        )
    return scores(LINKS[link], y, X, beta, offset)
