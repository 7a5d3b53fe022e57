"""The paper's key conditions, which follow the base conditions."""

from collections.abc import Callable, Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.tensors import TensorLike
from pymc_rbetel.inputs import arrays
from pymc_rbetel.moments.data import Data, read_positive, row_index, separated

_KEYS = ("symmetry", "huber", "scale")


def read_keys(keys: str | Sequence[str]) -> tuple[str, ...]:
    """Check the names of the keys."""
    keys = (keys,) if isinstance(keys, str) else tuple(keys)
    for k, key in enumerate(keys):
        if key not in _KEYS:
            raise ValueError(f"Unknown key {key!r}. Choose from {_KEYS}.")
        if key in keys[:k]:
            raise ValueError(f"The key {key!r} is given twice, which is redundant. Drop one.")
    return keys


def default_scale(estimate: Callable[..., float], *data: TensorLike) -> Callable[[], float]:
    """Put off estimating the scale until a key needs it."""

    def compute() -> float:
        if any(map(tensors.is_symbolic, data)):
            raise ValueError(
                "These keys need a scale, and a default one would go stale when the data "
                "change. Pass scale=, for instance pm.Data('scale', rb.mm_regression(y, X).scale)."
            )
        return estimate(*map(tensors.plain, data))

    return compute


def no_default_scale() -> float:
    """Ask for the scale, which instruments leave without a default."""
    raise ValueError(
        "With instruments these keys need scale=, the standard deviation of the good rows' "
        "structural errors. Neither a robust fit of y on X nor one on Z estimates it."
    )


def conditions(
    e: TensorVariable,
    y: Data,
    design: Data | None,
    keys: tuple[str, ...],
    scale: TensorLike,
    huber_threshold: TensorLike,
    fallback_scale: Callable[[], float],
) -> TensorVariable:
    """Return the residuals ``e`` times each column of ``design``, then the keys."""
    sd: Any = read_positive(scale, "scale")
    threshold: Any = read_positive(huber_threshold, "huber_threshold")
    if sd is None and ("scale" in keys or ("huber" in keys and threshold is None)):
        sd = tensors.fixed(fallback_scale())

    factors = None if design is None else separated(design)

    def times_factors(residual: TensorVariable) -> TensorVariable:
        return residual[None, :] if factors is None else residual * factors

    blocks = [times_factors(e)]
    for key in keys:
        if key == "symmetry":
            blocks.append((e * e * e)[None, :])
        elif key == "scale":
            blocks.append((e * e - sd * sd)[None, :])
        else:
            limit = 1.5 * sd if threshold is None else threshold
            blocks.append(times_factors(e - pt.minimum(pt.maximum(e, -limit), limit)))
    g = (pt.concatenate(blocks) if keys else blocks[0]).T
    if design is None or design.values is not None:
        g.tag.conditions = _describe(design, keys)
    g.tag.mixed = design is not None and factors is not design.tensor
    g.tag.index = row_index(y, design)
    return g


def _describe(design: Data | None, keys: tuple[str, ...]) -> list[str]:
    """Name each condition, for error messages."""
    per_column = [""]
    if design is not None:
        labels = arrays.column_labels(design.given, design.values.shape[1])
        per_column = [f" times data column {label!r}" for label in labels]
    return [
        key + suffix
        for key in ("residual", *keys)
        for suffix in (per_column if key in ("residual", "huber") else [""])
    ]


def count_conditions(base: int, keys: tuple[str, ...]) -> int:
    """Return d."""
    return base + sum(base if key == "huber" else 1 for key in keys)
