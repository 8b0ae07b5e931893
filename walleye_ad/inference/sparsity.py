"""Which random effects meet in the Hessian, and an order that gives it narrow blocks and a small border."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee

from ..errors import InputError
from .arrow import Shape

_MOST_NUMBERS = 50_000_000  # in the factor, of which a fit holds some dozens of copies
_AT_ONCE = 64
_STEP_COST = 3000  # of a step from one block to the next, in multiplications


class Ordering(NamedTuple):
    shape: Shape
    position: np.ndarray  # of each effect. Positions that none takes pad the blocks.


def _too_dense(count: int) -> InputError:
    return InputError(
        f"the {count:,} random effects have too little block or band structure to integrate out: their Hessian "
        f"would need more than {_MOST_NUMBERS:,} numbers. Use fewer, or effects that each bear on few observations."
    )


def _hits(product: Callable[[np.ndarray], np.ndarray], group: np.ndarray, weights: np.ndarray) -> sparse.csr_array:
    """For each row, the groups of columns in which it has an entry. Columns of group -1 are left out."""
    blocks = []
    for first in range(0, group.max() + 1, _AT_ONCE):
        labels = np.arange(first, min(first + _AT_ONCE, group.max() + 1))
        blocks.append(sparse.csr_array(product((group == labels[:, None]) * weights).T != 0))
    return sparse.hstack(blocks, format="csr")


def find_pattern(product: Callable[[np.ndarray], np.ndarray], size: int) -> sparse.csr_array:
    """The entries that are not 0 in a symmetric matrix, from its products with some multiple of root `size` vectors.

    Two groupings of the columns locate an entry, and random ones then rule out false pairs. Rows with many entries
    are read one by one.
    """
    random, side = np.random.default_rng(0), int(np.ceil(np.sqrt(size)))
    weights, dense, every = random.uniform(0.5, 1.5, size), np.zeros(size, bool), np.arange(size)
    groupings = every // side, every % side
    rows, columns = [every], [every]
    while not dense.all():
        coarse, fine = (_hits(product, np.where(dense, -1, group), weights) for group in groupings)
        counts = np.diff(coarse.indptr) * np.diff(fine.indptr) * ~dense
        if counts.max() <= 4 * side:
            repeats = np.diff(coarse.indptr) * ~dense
            row, block = every.repeat(repeats), coarse[~dense].indices
            pairs = fine[row].tocoo()
            row, column = row[pairs.row], block[pairs.row] * side + pairs.col
            row, column = row[column < size], column[column < size]
            row, column = row[~dense[column]], column[~dense[column]]
            while len(row):
                group = random.integers(side, size=size)
                hits = _hits(product, np.where(dense, -1, group), weights)
                both = hits[row, group[column]] & hits[column, group[row]]
                row, column = row[both], column[both]
                if both.all():
                    break
            rows.append(row)
            columns.append(column)
            break
        dense |= counts > max(4 * side, counts.max() / 4)
        if dense.sum() ** 2 > _MOST_NUMBERS:
            raise _too_dense(size)
    if dense.any():
        hits = _hits(product, np.where(dense, np.cumsum(dense) - 1, -1), weights).tocoo()
        rows.append(hits.row)
        columns.append(np.flatnonzero(dense)[hits.col])
    row, column = np.concatenate(rows + columns), np.concatenate(columns + rows)
    return sparse.csr_array((np.ones(len(row), bool), (row, column)), shape=(size, size))


def _orderings(pattern: sparse.csr_array, border: np.ndarray, steps: np.ndarray | None) -> Iterator[Ordering]:
    """With this border: the rest as separate blocks, as a block for each step, and as a band."""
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
    block = connected_components(inner, directed=False)[1]
    yield in_blocks(block, False)
    row, column = inner.nonzero()
    if steps is not None and steps[rest].min() >= 0 and np.abs(steps[rest][row] - steps[rest][column]).max() <= 1:
        yield in_blocks(steps[rest], True)
    for rank in (np.arange(len(rest)), np.argsort(reverse_cuthill_mckee(inner, symmetric_mode=True))):
        if 0 < (width := int(np.abs(rank[row] - rank[column]).max(initial=0))) < len(rest) / 3:
            yield placed(Shape(-(-len(rest) // width), width, count, True), rank)


def _numbers(shape: Shape) -> int:
    return shape.band * (shape.width * (1 + shape.coupled) + shape.border) + shape.border**2


def order(
    pattern: sparse.csr_array,
    forced: np.ndarray,
    families: Sequence[np.ndarray],
    each: int,
    steps: np.ndarray | None = None,
) -> Ordering:
    """The cheapest of several orderings. `forced` must be in the border, and each probe costs `each`.

    The borders tried are the effects with the most neighbours, and the smallest `families`.
    """

    def cost(ordering: Ordering) -> float:
        blocks, width, border, coupled = shape = ordering.shape
        within = shape.band * ((1 + 2 * coupled) * width * (width + border) + border**2) + border**3 / 3
        return within + shape.colours * each + blocks * _STEP_COST * (width > 1) + 20 * _numbers(shape)

    degree = np.diff(pattern.indptr)
    degrees = np.unique(degree)
    cuts = degrees[np.argsort(degrees[:-1] / degrees[1:])[:4]]  # below the widest gaps
    borders = [forced, np.ones_like(forced), *(forced | (degree > cut) for cut in cuts)]
    borders += list(forced | np.logical_or.accumulate([forced, *sorted(families, key=np.sum)])[1:-1])
    best = min((ordering for border in borders for ordering in _orderings(pattern, border, steps)), key=cost)
    if _numbers(best.shape) > _MOST_NUMBERS:
        raise _too_dense(len(forced))
    return best
