"""A sparse Cholesky factor's columns, in dense panels that NumPy can work on many at a time.

A supernode is a run of columns J, with the rows R below them that any of them has (Liu, Ng and Peyton 1993). Every
pair in R has a place in a later panel. Supernodes of one height in the elimination tree are independent, and those of
nearly one size make a batch.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from .sparsity import MOST_NUMBERS, too_dense

_SHORT = 48  # columns. A chain of shorter runs is joined, as its zeros cost less than a step in Python would.
_SIBLINGS = 128  # the most columns in a run of independent ones that have many of their rows in common


class Batch(NamedTuple):
    """Its panels are padded to one size. A padded row or column is numbered as one past the last."""

    first: int  # of its places, which hold each panel by its rows J and R, and its columns
    columns: np.ndarray  # supernode, J
    rows: np.ndarray  # supernode, R
    meeting: np.ndarray  # supernode, R, R: the place of each pair

    def panels(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Views of the blocks JJ and RJ, of an array whose last axis is of places."""
        (count, width), below = self.columns.shape, self.rows.shape[1]
        whole = flat[..., self.first : self.first + count * (width + below) * width]
        whole = whole.reshape(*flat.shape[:-1], count, width + below, width)
        return whole[..., :width, :], whole[..., width:, :]


def _runs(lower: sparse.csc_array) -> np.ndarray:
    """The first column of each supernode."""
    size, counts = lower.shape[0], np.diff(lower.indptr)
    parent = np.where(counts > 0, np.append(lower.indices, 0)[lower.indptr[:-1]], size)
    continues = (parent[:-1] == np.arange(1, size)) & (counts[:-1] == counts[1:] + 1)
    firsts = np.flatnonzero(np.append(True, ~continues))
    lasts = np.append(firsts[1:], size) - 1
    above = np.searchsorted(np.append(firsts, size), parent[lasts], "right") - 1
    fronts = np.append(counts[firsts] + 1, np.inf)
    full = ((counts[lasts] >= 16) & (6 * counts[lasts] >= fronts[above])).tolist()
    runs, parents = [0], above.tolist()
    for node, (first, last) in enumerate(zip(firsts[1:].tolist(), lasts[1:].tolist(), strict=True), start=1):
        width, before = last + 1 - runs[-1], node - 1
        chained = parents[before] == node and width <= _SHORT
        siblings = parents[before] == parents[node] and full[before] and full[node] and width <= _SIBLINGS
        if not (chained or siblings):
            runs.append(first)
    return np.array(runs)


class Supernodes:
    def __init__(self, lower: sparse.csc_array) -> None:
        """`lower` has the factor's pattern below the diagonal, with each column's rows in order."""
        self._size = size = lower.shape[0]
        self._firsts = firsts = _runs(lower)
        self._widths = widths = np.diff(firsts, append=size)
        self._owner = owner = np.arange(len(firsts)).repeat(widths)
        column, row = np.arange(size).repeat(np.diff(lower.indptr)), lower.indices
        self._keys = np.unique((owner[column] * size + row)[owner[row] != owner[column]])
        self._starts = starts = np.searchsorted(self._keys, np.arange(len(firsts) + 1) * size)
        below, heights, rows = np.diff(starts), np.zeros(len(firsts), int), np.append(self._keys % size, size)
        for node, parent in zip(
            np.flatnonzero(below).tolist(), owner[rows[starts[:-1][below > 0]]].tolist(), strict=True
        ):
            heights[parent] = max(heights[parent], heights[node] + 1)

        kinds = np.column_stack([heights, *(np.ceil(2 * np.log2(each + 1)) for each in (widths, below))])
        kind = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
        members = np.split(np.argsort(kind, kind="stable"), np.cumsum(np.bincount(kind))[:-1])
        self._panel, self._padded = np.zeros((2, len(firsts)), int)  # each one's first place, and its batch's width
        self.places = 1  # the first is for padding, and holds 0
        for nodes in members:
            self._padded[nodes] = width = widths[nodes].max()
            each = (width + below[nodes].max()) * width
            self._panel[nodes] = self.places + each * np.arange(len(nodes))
            self.places += each * len(nodes)
        if self.places + sum(len(nodes) * below[nodes].max() ** 2 for nodes in members) / 4 > MOST_NUMBERS:
            raise too_dense(size)
        self.batches = [self._batch(nodes, below[nodes], rows) for nodes in members]
        self.of_factor = self.place(row, column)

    def _batch(self, nodes: np.ndarray, below: np.ndarray, every_row: np.ndarray) -> Batch:
        across, down = np.arange(self._padded[nodes[0]]), np.arange(below.max())
        columns = np.where(across < self._widths[nodes, None], self._firsts[nodes, None] + across, self._size)
        rows = every_row[np.where(down < below[:, None], self._starts[nodes, None] + down, -1)]
        one, other = np.tril_indices(len(down))
        meeting = np.zeros((len(nodes), len(down), len(down)), np.int32)
        real = rows[:, one] < self._size
        places = np.zeros(real.shape, np.int32)
        places[real] = self.place(rows[:, one][real], rows[:, other][real])
        meeting[:, one, other] = meeting[:, other, one] = places
        return Batch(int(self._panel[nodes[0]]), columns, rows, meeting)

    def place(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Of entries on or below the diagonal."""
        node = self._owner[column]
        first, width = self._firsts[node], self._padded[node]
        beneath = width + np.searchsorted(self._keys, node * self._size + row) - self._starts[node]
        return self._panel[node] + np.where(self._owner[row] == node, row - first, beneath) * width + column - first
