"""Which random effects meet in the Hessian, and few probes whose products with it show every entry."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...errors import InputError

MOST_NUMBERS = 50_000_000  # in the factor, of which a fit holds several copies
_AT_ONCE = 64


def too_dense(count: int) -> InputError:
    return InputError(
        f"the {count:,} random effects are tied to too many others to integrate out: their Hessian would need more "
        f"than {MOST_NUMBERS:,} numbers. Use fewer, or effects that each bear on few observations."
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
        if dense.sum() ** 2 > MOST_NUMBERS:
            raise too_dense(size)
    if dense.any():
        hits = _hits(product, np.where(dense, np.cumsum(dense) - 1, -1), weights).tocoo()
        rows.append(hits.row)
        columns.append(np.flatnonzero(dense)[hits.col])
    row, column = np.concatenate(rows + columns), np.concatenate(columns + rows)
    return sparse.csr_array((np.ones(len(row), bool), (row, column)), shape=(size, size))


def likely_hubs(pattern: sparse.csr_array, families: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Sets of effects without which the rest may barely meet: those with the most neighbours, and small families."""
    degree = np.diff(pattern.indptr)
    degrees, none = np.unique(degree), np.zeros(len(degree), bool)
    cuts = degrees[np.argsort(degrees[:-1] / degrees[1:])[:4]]  # below the widest gaps
    smallest = np.logical_or.accumulate([none, *sorted(families, key=np.sum)])[1:-1]
    return [none, ~none, *(degree > cut for cut in cuts), *smallest]


class Colouring(NamedTuple):
    """A probe moves the effects of one colour (Coleman and More 1984)."""

    colour: np.ndarray
    hub: np.ndarray  # these have a colour each, so their rows are known by symmetry


def coloured(pattern: sparse.csr_array, families: Sequence[np.ndarray]) -> Colouring:
    """Apart from the hubs, no two effects of a colour meet, or meet the same third one."""

    def fewest(hub: np.ndarray) -> int:
        return hub.sum() + 2 * (pattern @ (1 * ~hub))[~hub].max(initial=0)

    hub = min(likely_hubs(pattern, families), key=fewest)
    rest = pattern[~hub][:, ~hub].astype(np.float32)
    if np.square(np.diff(rest.indptr), dtype=float).sum() > 20 * MOST_NUMBERS:
        raise too_dense(len(hub))
    near, own = sparse.tril(rest @ rest, -1, format="csr"), np.zeros(rest.shape[0], int)
    for effect in np.flatnonzero(np.diff(near.indptr)).tolist():
        taken = own[near.indices[near.indptr[effect] : near.indptr[effect + 1]]]
        own[effect] = np.bincount(taken, minlength=taken.max() + 2).argmin()
    colour = np.cumsum(hub) + own.max(initial=-1)
    colour[~hub] = own
    if colour.max() * len(colour) > MOST_NUMBERS:
        raise too_dense(len(hub))
    return Colouring(colour, hub)
