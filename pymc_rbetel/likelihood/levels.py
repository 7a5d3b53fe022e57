"""Turn conditions by level into the compact matrix, the index and the settings of the solver."""

from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_rbetel.graphs import tensors
from pymc_rbetel.graphs.levels import Split, joined, spread_out
from pymc_rbetel.kernels.solver.sums import Form, arrow_settings, level_index, level_index_size
from pymc_rbetel.kernels.solver.workspace import PLAIN
from pymc_rbetel.likelihood.prepare import TASKS, Prepare, Task
from pymc_rbetel.likelihood.regularizer import Regularizer, checked_settings, raw_settings

_EACH = level_index_size(2) - level_index_size(1)  # entries of the index for each row

TASKS["levels"] = Task(
    lambda x: level_index(x[1:], int(x[0])), "int64", lambda size: level_index_size(size - 1)
)
TASKS["level codes"] = Task(
    lambda index: Form(index).levels,
    "int64",
    lambda size: 1 + (size - level_index_size(1)) // _EACH,
)


class Compact(NamedTuple):
    """The inputs of the Op."""

    g: TensorVariable
    index: TensorVariable
    settings: TensorVariable


def _settings(parts: Split, regularize: Regularizer | None) -> np.ndarray | None:
    """Reorder a regulariser for the solver. Return None if it can change, or links two levels."""
    if regularize is None:
        return PLAIN
    if tensors.is_symbolic(raw := raw_settings(regularize, 0, parts.size)):
        return None
    settings, (block, *_), size = checked_settings(raw), parts.blocks, parts.size
    own = np.arange(block.size // len(block.starts))[:, None] + block.starts
    shared = np.setdiff1d(np.arange(size), own)
    mean, cov = settings[3 : 3 + size], settings[3 + size :].reshape(size, size)
    blocks = cov[own[:, :, None], own[:, None]]
    if np.count_nonzero(cov[np.ix_(own.ravel(), own.ravel())]) > np.count_nonzero(blocks):
        return None
    arrow = cov[np.ix_(shared, shared)], cov[own[:, :, None], shared], blocks
    return arrow_settings(settings[1], settings[2], mean[np.r_[shared, own.ravel()]], *arrow)


def _others(parts: Split) -> list[TensorVariable]:
    """Return all but the largest factor's conditions, dense and in the order of g."""
    placed = {
        start: spread_out([column], block.codes)
        for block in parts.blocks[1:]
        for column, start in zip(block.columns, block.starts, strict=True)
    }
    placed |= dict(zip(parts.shared_starts, parts.shared, strict=True))
    return [placed[start] for start in sorted(placed)]


def compact_inputs(parts: Split, regularize: Regularizer | None) -> Compact | None:
    """Give the largest factor the solver's structure, if the regulariser has it too."""
    if (settings := _settings(parts, regularize)) is None:
        return None
    (block, *_), k = parts.blocks, len(parts.blocks[0].columns)
    index = tensors.fixed(level_index(block.present, k), "int64")
    if tensors.changeable(block.codes):
        index = Prepare("levels")(pt.concatenate([[k], block.codes]))
    options = map(tensors.for_compiling, (index, tensors.fixed(settings)))
    width = parts.size - block.size + k
    return Compact(pt.specify_shape(joined(_others(parts), block.columns), (None, width)), *options)


def expanded(g: TensorVariable, index: TensorVariable, k: int) -> TensorVariable:
    """Return the dense matrix for a compact one, in the solver's order of the conditions."""
    codes = Prepare("level codes")(index)
    own = pt.eq(codes[:, None], pt.arange(codes.max() + 1))[:, :, None]
    by_level = pt.switch(own, g[:, None, -k:], 0.0).reshape((g.shape[0], -1))
    return pt.concatenate([g[:, :-k], by_level], axis=1)
