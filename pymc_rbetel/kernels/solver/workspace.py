"""The solver's memory: one flat buffer, and the arrays that it holds.

Python hands a kernel one array far faster than a tuple of them, so it keeps the buffer, and
kernels take a `view`.

Two more arrays describe a term. The *index* of its groups is empty, or holds their number,
the rows sorted by group, and where each group starts, padded to 2n + 2 entries. For *counted*
rows, each the total of some identical trials, it holds 0 and then their counts, padded alike.
The *settings* hold the lags and, with a regulariser, τ, whether Σ is definite, μ and Σ.

With *levels*, the last k columns of g are conditions of each row's own level. Their index holds
-k, the rows' counts, the rows' slots, and from `level_header` on: the number of levels, whether
the counts matter, each level's rank by size, and n entries later each bundle's first slot. A
*bundle* is `LANES` levels of neighbouring rank, whose rows take turns in the slots. So a lane of
a vector stays within one level, and levels of any size vectorise alike. Σ is then an arrow, given
by its shared corner, the levels' covariances with the shared columns, and their own blocks.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import types

from pymc_rbetel.kernels.compiling.jit import ANY_VECTOR, INDEX, VECTOR, inner, linked
from pymc_rbetel.kernels.compiling.records import cut, record

CHUNK = 512  # rows at a time, so that a chunk of every column stays in the first cache
LANES = 8  # the widest vector, so that one index serves every processor

NO_GROUPS = np.empty(0, np.int64)
PLAIN = np.zeros(1)

# Entries of `Workspace.state`, with which the buffer begins. The first three are the settings'.
LAGS, TAU, DEFINITE = range(3)
CONDITIONS, SETS = 3, 4  # d, and the rows that the solver sees: n, the sums or the slots
COUNT = 5  # the active ones among those, or their trials
LOG_RATIO, DUAL = 6, 7  # of the last solve
FACTORED = 8  # whether the last solve ended on a Hessian of its own
HAS_REFERENCE = 9
GAVE_UP = 10  # whether a solve has failed that the user is yet to hear of
COUNTED = 11  # whether the rows have counts
OWN, LEVELS = 12, 13  # the conditions of each level, and how many levels there are
SURVEYED = 14  # whether `TOTAL`, `HIGH` and `LOW` are those of the columns
WEIGHED = 15  # whether `tilted` holds the weights at `BASE`
_HEADER = 16

# Rows of `Workspace.vectors`.
TILT = 0  # λ
STEP = 1  # the Newton step, and afterwards u = H⁻¹T
TRIAL = 2  # the point that a line search tries
GRADIENT = 3  # Σ sᵢ exp(λ·gᵢ) gᵢ
TOTAL = 4  # T = Σ sᵢ gᵢ
PEAK = 5  # maxᵢ |sᵢ gᵢ|
UNIT = 6  # the power of two by which a stored column has been multiplied
PULL = 7  # μ + Σλ, the mean of the tilted pseudo-rows
SAVED = 8  # the tilt to go back to
SHARES = 9  # L-BFGS's coefficients
MEAN = 10  # μ
TYPICAL = 11  # the size of a pseudo-row's entry
DIAGONAL = 12  # the Hessian's, before anything is eliminated
LEAN = 13  # with levels, the vector whose square the regulariser adds to the arrow
HIGH, LOW = 14, 15  # how far each column goes above and below 0
BASE, NUDGE = 16, 17  # the last point that was weighed, and the way from it to the next
SCRATCH = 18
MEMORY = 8
MOVES, CHANGES = 19, 19 + MEMORY  # L-BFGS's first steps, and the gradient's change over each
_VECTORS = CHANGES + MEMORY


class Workspace(NamedTuple):
    """Everything that a solve reads and writes. It exists in compiled code only.

    ``columns[j, i]`` is sᵢ gᵢⱼ and ``columns[d]`` is s. Rows are padded with zeros to whole
    vectors. ``matrix`` holds the Hessian on and above its diagonal, and its Cholesky factor
    goes to ``factor``. ``pseudo`` holds Σ. A counted row is stored as one of its trials, with
    its count times sᵢ in ``columns[d]``. ``tilted`` keeps each row's last sᵢ exp(λ·gᵢ), and
    ``weights`` is room for two chunks.

    With levels, all that describes the d shared conditions. The ``own`` columns follow s, and each
    adds ``levels`` entries to a vector, by rank and in whole bundles, to make its ``size``. Row
    ``a * (d + own) + j`` of an *arm* pairs own column a with column j of g, for each level.
    ``starts`` has each bundle's first slot, and ``homes`` the first rank for each `LANES` slots.

    ``factors`` spans ``factor``, ``arm_factor`` and ``lean``, and ``reference`` is a copy of it
    from an accepted state.
    """

    d: int
    own: int
    levels: int
    size: int
    padded: int
    buffer: np.ndarray
    state: np.ndarray
    vectors: np.ndarray
    pseudo: np.ndarray
    arm_pseudo: np.ndarray
    matrix: np.ndarray
    arm_matrix: np.ndarray
    factors: np.ndarray
    factor: np.ndarray
    arm_factor: np.ndarray
    lean: np.ndarray
    reference: np.ndarray
    weights: np.ndarray
    tilted: np.ndarray
    columns: np.ndarray
    starts: np.ndarray
    homes: np.ndarray


@inner
def _places(d: int, own: int, levels: int, size: int, padded: int, weights: int, lines: int) -> Any:
    """Return the start and the shape of each array of a `Workspace`."""
    pseudo, arm = size * _VECTORS + _HEADER, (own * (d + own), levels)
    arrow = d * d + arm[0] * levels
    matrix, factor = pseudo + arrow, pseudo + arrow * 2
    starts = weights + 2 * CHUNK + (d + own + 2) * padded
    return (
        (0, (starts + lines * 2,)),
        (0, (_HEADER,)),
        (_HEADER, (_VECTORS, size)),
        (pseudo, (d, d)),
        (pseudo + d * d, arm),
        (matrix, (d, d)),
        (matrix + d * d, arm),
        (factor, (arrow + size,)),
        (factor, (d, d)),
        (factor + d * d, arm),
        (factor + arrow, (size,)),
        (factor + arrow + size, (arrow + size,)),
        (weights, (2 * CHUNK,)),
        (weights + 2 * CHUNK, (padded,)),
        (weights + 2 * CHUNK + padded, (d + own + 1, padded)),
        (starts, (lines,)),
        (starts + lines, (lines,)),
    )


def _cut_up(buffer: np.ndarray, sizes: tuple[int, int, int, int, int, int, int]) -> Workspace:
    places = _places(*sizes)
    return Workspace(
        d=sizes[0],
        own=sizes[1],
        levels=sizes[2],
        size=sizes[3],
        padded=sizes[4],
        buffer=cut(buffer, places[0]),
        state=cut(buffer, places[1]),
        vectors=cut(buffer, places[2]),
        pseudo=cut(buffer, places[3]),
        arm_pseudo=cut(buffer, places[4]),
        matrix=cut(buffer, places[5]),
        arm_matrix=cut(buffer, places[6]),
        factors=cut(buffer, places[7]),
        factor=cut(buffer, places[8]),
        arm_factor=cut(buffer, places[9]),
        lean=cut(buffer, places[10]),
        reference=cut(buffer, places[11]),
        weights=cut(buffer, places[12]),
        tilted=cut(buffer, places[13]),
        columns=cut(buffer, places[14]),
        starts=cut(buffer, places[15]),
        homes=cut(buffer, places[16]),
    )


WORKSPACE, _pack = record(Workspace, _places, _cut_up)


@inner
def has_groups(index: np.ndarray) -> bool:
    """Tell whether an index describes groups, and not counts, levels or nothing."""
    return index.size > 0 and index[0] > 0


@inner
def level_header(n: int) -> int:
    """Return where an index of levels goes on after its entries for each row."""
    return 2 * n + 1


@inner
def conditions(work: Workspace) -> int:
    """Return how many conditions there are, without the levels that only fill a bundle."""
    return work.d + work.own * int(work.state[LEVELS])


@inner
def slot_of(work: Workspace, index: np.ndarray, n: int, i: int) -> int:
    """Return where row ``i`` of ``n`` is stored, in a term without sums."""
    return index[n + 1 + i] if work.own else i


@inner
def column_of(work: Workspace, c: int) -> int:
    """Return where column ``c`` of g is stored."""
    return c + (c >= work.d)


@inner
def condition_of(work: Workspace, slot: int, c: int) -> int:
    """Return the entry of a vector that goes with column ``c`` of g in the given slot."""
    if c < work.d:
        return c
    return work.d + (c - work.d) * work.levels + int(work.homes[slot // LANES]) + slot % LANES


@inner
def _sizes(sets: int, d: int, own: int, levels: int) -> tuple[int, int, int, int, int, int, int]:
    """Return the arguments of `_places`.

    A column takes whole runs and one line more, so an odd number of cache lines. At a multiple
    of 512 rows, the entries of a row would all compete for one place in the cache.
    """
    levels, padded = (levels + LANES - 1) & -LANES, (sets + 15) & -16 | 8
    size, arrow = d + own * levels, d * d + own * (d + own) * levels
    weights = (_HEADER + (_VECTORS + 2) * size + 4 * arrow + 7) & -8
    return d, own, levels, size, padded, weights, padded // LANES + 1 if own else 0


@inner
def view(buffer: np.ndarray) -> Workspace:
    """Return the arrays in a buffer. The caller must keep it alive."""
    sets, d = int(buffer[SETS]), int(buffer[CONDITIONS])
    return _pack(buffer, _sizes(sets, d, int(buffer[OWN]), int(buffer[LEVELS])))


@linked(types.void, VECTOR, types.int64, INDEX, ANY_VECTOR, allocates=False, from_python=False)
def _arrange_levels(buffer: np.ndarray, n: int, index: np.ndarray, settings: np.ndarray) -> None:
    """Take in the bundles, and the levels' part of the regulariser."""
    work = view(buffer)
    d, own, count, ranks = work.d, work.own, int(buffer[LEVELS]), level_header(n) + 2
    for bundle in range(work.levels // LANES + 1):
        work.starts[bundle] = index[ranks + n + bundle]
    for line in range(int(buffer[SETS]) // LANES, work.padded // LANES):
        work.homes[line] = 0.0
    for bundle in range(work.levels // LANES):
        for line in range(int(work.starts[bundle]) // LANES, int(work.starts[bundle + 1]) // LANES):
            work.homes[line] = bundle * LANES
    cross = 3 + d + count * own + d * d
    blocks = cross + count * own * d
    for a in range(own if settings.size > 1 else 0):
        for level in range(count):
            rank, row = index[ranks + level], level * own + a
            mean, variance = settings[3 + d + row], settings[blocks + row * own + a]
            work.vectors[MEAN, d + a * work.levels + rank] = mean
            work.vectors[TYPICAL, d + a * work.levels + rank] = abs(mean) + math.sqrt(variance)
        for j in range(d + own):
            first, step = (cross + j, d) if j < d else (blocks + j - d, own)
            for level in range(count):
                value = settings[first + (level * own + a) * step]
                work.arm_pseudo[a * (d + own) + j, index[ranks + level]] = value


@linked(VECTOR, types.int64, types.int64, INDEX, ANY_VECTOR)
def allocate(n: int, columns: int, index: np.ndarray, settings: np.ndarray) -> np.ndarray:
    """Return a buffer for a g of ``n`` rows and so many ``columns``."""
    sets = index[0] if has_groups(index) else n + int(settings[LAGS])
    own, levels, counted = 0, 0, index.size > 0 and index[0] == 0
    if index.size and index[0] < 0:
        at = level_header(n)
        own, levels, counted = -index[0], index[at], index[at + 1] > 0
        sets = index[at + 2 + n + (levels + LANES - 1) // LANES]
    d, _, _, size, padded, weights, lines = _sizes(sets, columns - own, own, levels)
    length = weights + 2 * CHUNK + (columns + 2) * padded + 2 * lines
    block = np.empty(length + 8)
    start = (8 - np.int64(block.ctypes.data) // 8 % 8) % 8
    buffer = block[start : start + length]
    for k in range(_HEADER + MOVES * size):
        buffer[np.uint64(k)] = 0.0
    for k in range(_HEADER + _VECTORS * size, weights):
        buffer[np.uint64(k)] = 0.0
    for k in range(min(settings.size, 3)):
        buffer[k] = settings[k]
    buffer[CONDITIONS], buffer[SETS], buffer[COUNTED] = d, sets, counted
    buffer[OWN], buffer[LEVELS] = own, levels
    work = view(buffer)
    for j in range(d if settings.size > 1 else 0):
        for k in range(d):
            work.pseudo[j, k] = settings[3 + d + levels * own + j * d + k]
        work.vectors[MEAN, j] = settings[3 + j]
        work.vectors[TYPICAL, j] = abs(settings[3 + j]) + math.sqrt(work.pseudo[j, j])
    if own:
        _arrange_levels(buffer, n, index, settings)
    return buffer
