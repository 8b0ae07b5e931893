"""An order of the effects that gives their Hessian narrow blocks and a small border, for a compiled factor."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...errors import InputError
from .arrow import Shape
from .sparsity import MOST_NUMBERS, likely_hubs

_STEP_COST = 3000  # of a step from one block to the next, in multiplications
_MOST_WORK = 6e9  # of the probes; memory is some bytes for each


class Ordering(NamedTuple):
    shape: Shape
    position: np.ndarray  # of each effect. Positions that none takes pad the blocks.


def _orderings(pattern: sparse.csr_array, border: np.ndarray, years: np.ndarray) -> Iterator[Ordering]:
    """With this border: the rest as separate blocks, as a block for each year, and as a band."""
    from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee  # slow to import, and seldom needed

    rest, count = np.flatnonzero(~border), int(border.sum())

    def placed(shape: Shape, positions: np.ndarray) -> Ordering:
        position = np.cumsum(border) - 1 + shape.band
        position[rest] = positions
        return Ordering(shape, position)

    def in_blocks(block: np.ndarray, coupled: bool) -> Ordering:
        sizes = np.bincount(block)
        within = np.argsort(np.argsort(block, kind="stable")) - (np.cumsum(sizes) - sizes)[block]
        return placed(Shape(len(sizes), int(sizes.max()), count, coupled), block * sizes.max() + within)

    if not len(rest):
        yield placed(Shape(0, 1, count, False), rest)
        return
    inner = pattern[rest][:, rest]
    yield in_blocks(connected_components(inner, directed=False)[1], False)
    row, column = inner.nonzero()
    if years[rest].min() >= 0 and np.abs(years[rest][row] - years[rest][column]).max() <= 1:
        yield in_blocks(years[rest], True)
    for rank in (np.arange(len(rest)), np.argsort(reverse_cuthill_mckee(inner, symmetric_mode=True))):
        if 0 < (width := int(np.abs(rank[row] - rank[column]).max(initial=0))) < len(rest) / 3:
            yield placed(Shape(-(-len(rest) // width), width, count, True), rank)


def _numbers(shape: Shape) -> int:
    return shape.band * (shape.width * (1 + shape.coupled) + shape.border) + shape.border**2


def order(pattern: sparse.csr_array, families: Sequence[np.ndarray], each: int, years: np.ndarray) -> Ordering:
    """The cheapest of several orderings, where each probe costs `each`. An effect of no one year has -1 for it."""

    def cost(ordering: Ordering) -> float:
        blocks, width, border, coupled = shape = ordering.shape
        within = shape.band * ((1 + 2 * coupled) * width * (width + border) + border**2) + border**3 / 3
        return within + shape.colours * each + blocks * _STEP_COST * (width > 1) + 20 * _numbers(shape)

    borders = likely_hubs(pattern, families)
    best = min((ordering for border in borders for ordering in _orderings(pattern, border, years)), key=cost)
    if _numbers(best.shape) > MOST_NUMBERS or each * best.shape.colours > _MOST_WORK:
        raise InputError(
            f"the {pattern.shape[0]:,} random effects have too little block or band structure for a search that is "
            'compiled whole. Use the default optimiser, and in a batch method="threads".'
        )
    return best
