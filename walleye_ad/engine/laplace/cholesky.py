"""The effects' sparse Hessian H, factored as L D L' in an order that keeps L sparse.

QDLDL finds that order, and factors a matrix whose L has short columns. Any other is factored in dense panels.

Of the inverse S, only the entries where H has them are needed. They follow from the factor by the recursion of
Takahashi, Fagan and Chin (1973). For a supernode with U = L[R, J] inv(L[J, J]) and pivot block P, from the last back:

    S[R, J] = -S[R, R] U        S[J, J] = inv(P) - U' S[R, J]
"""

from abc import ABC, abstractmethod
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import qdldl
from scipy import sparse

from ..triangular import lower_inverse
from .supernodes import Supernodes

_LONG_COLUMNS = 40  # multiplications for each entry of L, above which panels are the quicker
_AT_ONCE = 4_000_000  # numbers, over the directions that are worked on together


def _t(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)


class _Step(NamedTuple):
    """The elimination of one batch of supernodes."""

    root: np.ndarray  # inv(P) = root' root
    multiplier: np.ndarray  # U


def _taken_from(flat: np.ndarray, places: np.ndarray, update: np.ndarray) -> None:
    """Subtract symmetric blocks, in which a pair has one place for both of its entries."""
    update *= (1 + np.eye(update.shape[-1])) / 2
    np.subtract.at(flat.ravel(), places.ravel(), update.ravel())


class Factor(ABC):
    """It is valid until its `Cholesky` factors another matrix. It gives NaN unless H is positive definite."""

    def __init__(self, cholesky: "Cholesky", pivots: np.ndarray) -> None:
        self._cholesky, self._pivots = cholesky, pivots
        self.positive = bool(((pivots > 0) & (pivots < np.inf)).all())

    def half_log_determinant(self) -> float:
        return np.log(self._pivots).sum() / 2 if self.positive else np.nan

    def solve(self, right: np.ndarray) -> np.ndarray:
        return self._solve(right) if self.positive else np.full(len(right), np.nan)

    @abstractmethod
    def _solve(self, right: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _eliminations(self) -> list[_Step]: ...

    @cached_property
    def _steps(self) -> list[_Step]:
        return self._eliminations()

    @cached_property
    def _inverse(self) -> np.ndarray:
        nodes = self._cholesky.supernodes
        flat = np.zeros(nodes.places)
        for batch, (root, multiplier) in zip(nodes.batches[::-1], self._steps[::-1], strict=True):
            square, below = batch.panels(flat)
            below[:] = -flat[batch.meeting] @ multiplier
            square[:] = _t(root) @ root - _t(multiplier) @ below
        return flat

    def inverse(self) -> np.ndarray:
        """The entries of S."""
        return self._inverse[self._cholesky.places]

    def inverse_changes(self, changes: np.ndarray) -> np.ndarray:
        """For each row of changes dH in the entries of H, those of dS = -S dH S."""
        nodes = self._cholesky.supernodes
        count = max(1, _AT_ONCE // max(nodes.places, *(batch.meeting.size for batch in nodes.batches)))
        return np.vstack([self._changes(changes[first : first + count]) for first in range(0, len(changes), count)])

    def _changes(self, changes: np.ndarray) -> np.ndarray:
        """By differentiating the elimination, and then the recursion. Each overwrites the panels that it has read."""
        nodes, places = self._cholesky.supernodes, self._cholesky.places
        flat = np.zeros((len(changes), nodes.places))
        flat[:, places] = changes
        offsets = nodes.places * np.arange(len(changes))[:, None, None, None]
        for batch, (root, multiplier) in zip(nodes.batches, self._steps, strict=True):
            square, below = batch.panels(flat)
            pivot, inverse = square + _t(np.tril(square, -1)), _t(root) @ root
            rest = below - multiplier @ pivot
            _taken_from(flat, batch.meeting + offsets, rest @ _t(multiplier) + multiplier @ _t(below))
            square[:], below[:] = -inverse @ pivot @ inverse, rest @ inverse  # the changes in inv(P) and in U
        for batch, (_, multiplier) in zip(nodes.batches[::-1], self._steps[::-1], strict=True):
            square, below = batch.panels(flat)
            square -= _t(below) @ batch.panels(self._inverse)[1]
            below[:] = -flat[:, batch.meeting] @ multiplier - self._inverse[batch.meeting] @ below
            square -= _t(multiplier) @ below
        return flat[:, places]

    def deviates(self, standard: np.ndarray) -> np.ndarray:
        """Rows with covariance S, from rows of independent standard normal numbers."""
        order, size = self._cholesky.order, standard.shape[1]
        flat = np.vstack([standard.T[order], np.zeros(len(standard))])
        for batch, (root, multiplier) in zip(self._cholesky.supernodes.batches[::-1], self._steps[::-1], strict=True):
            flat[batch.columns] = _t(root) @ flat[batch.columns] - _t(multiplier) @ flat[batch.rows]
        return flat[:size][np.argsort(order)].T

    def whitened(self, deviates: np.ndarray) -> np.ndarray:
        """The reverse of `deviates`."""
        order = self._cholesky.order
        flat = np.vstack([deviates.T[order], np.zeros(len(deviates))])
        for batch, (root, multiplier) in zip(self._cholesky.supernodes.batches, self._steps, strict=True):
            flat[batch.columns] = np.linalg.solve(_t(root), flat[batch.columns] + _t(multiplier) @ flat[batch.rows])
        return flat[:-1][np.argsort(order)].T


class _ByColumns(Factor):
    def __init__(self, cholesky: "Cholesky", solver: qdldl.Solver) -> None:
        lower, pivots, _ = solver.factors()
        super().__init__(cholesky, pivots)
        self._solver, self._lower = solver, lower.data

    def _solve(self, right: np.ndarray) -> np.ndarray:
        return self._solver.solve(right)

    def _eliminations(self) -> list[_Step]:
        nodes = self._cholesky.supernodes
        flat, scales, steps = np.zeros(nodes.places), np.append(self._pivots**-0.5, 1.0), []
        flat[nodes.of_factor] = self._lower
        for batch in nodes.batches:
            square, below = batch.panels(flat)
            inverse = lower_inverse(square + np.eye(square.shape[-1]))
            steps.append(_Step(scales[batch.columns][..., None] * inverse, below @ inverse))
        return steps


class _ByPanels(Factor):
    def __init__(self, cholesky: "Cholesky", entries: np.ndarray) -> None:
        nodes, size = cholesky.supernodes, len(cholesky.order)
        flat, pivots, self._found = np.zeros(nodes.places), np.full(size + 1, np.nan), list[_Step]()
        flat[cholesky.places] = entries
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            for batch in nodes.batches:
                square, below = batch.panels(flat)
                lower = np.linalg.cholesky(square + np.eye(square.shape[-1]) * (batch.columns == size)[:, None])
                pivots[batch.columns], root = np.diagonal(lower, axis1=1, axis2=2) ** 2, lower_inverse(lower)
                rest = below @ _t(root)
                _taken_from(flat, batch.meeting, rest @ _t(rest))
                self._found.append(_Step(root, rest @ root))
        super().__init__(cholesky, pivots[:size])

    def _eliminations(self) -> list[_Step]:
        return self._found

    def _solve(self, right: np.ndarray) -> np.ndarray:
        order, pairs = self._cholesky.order, list(zip(self._cholesky.supernodes.batches, self._steps, strict=True))
        flat = np.append(right[order], 0.0)
        for batch, (_, multiplier) in pairs:
            np.subtract.at(flat, batch.rows.ravel(), (multiplier @ flat[batch.columns, None]).ravel())
        for batch, (root, multiplier) in pairs[::-1]:
            found = _t(root) @ (root @ flat[batch.columns, None]) - _t(multiplier) @ flat[batch.rows, None]
            flat[batch.columns] = found[..., 0]
        return flat[:-1][np.argsort(order)]


class Cholesky:
    """Factors matrices of one pattern, each in turn."""

    def __init__(self, pattern: sparse.csc_array, symbolic: dict[str, Any]) -> None:
        """`pattern` is the upper triangle. What follows from it alone is shared through `symbolic`."""
        self._row, self._column = pattern.indices, np.arange(pattern.shape[0]).repeat(np.diff(pattern.indptr))
        self.diagonal, self._symbolic = self._row == self._column, symbolic
        self._matrix = sparse.csc_matrix((1.0 * self.diagonal, pattern.indices, pattern.indptr), shape=pattern.shape)
        self._solver = None if "in panels" in symbolic else qdldl.Solver(self._matrix, upper=True)
        self._pattern, _, self.order = symbolic["in panels"] if self._solver is None else self._solver.factors()
        if self.work > max(_LONG_COLUMNS * self._pattern.nnz, 5e6):
            self._solver, symbolic["in panels"] = None, (self._pattern, None, self.order)

    @property
    def work(self) -> float:
        """About how many multiplications a factor takes."""
        return float(np.square(np.diff(self._pattern.indptr), dtype=float).sum() / 2)

    @property
    def last_clique(self) -> np.ndarray:
        """The variables that all meet, once the others have been eliminated."""
        counts = np.diff(self._pattern.indptr)[::-1]
        return self.order[len(counts) - np.append(counts != np.arange(len(counts)), True).argmax() :]

    @property
    def supernodes(self) -> Supernodes:
        if "supernodes" not in self._symbolic:
            self._symbolic["supernodes"] = Supernodes(self._pattern)
        return self._symbolic["supernodes"]

    @cached_property
    def places(self) -> np.ndarray:
        """Of each entry of H among the panels."""
        row, column = np.argsort(self.order)[[self._row, self._column]]
        return self.supernodes.place(np.maximum(row, column), np.minimum(row, column))

    def factor(self, entries: np.ndarray) -> Factor:
        if self._solver is None:
            return _ByPanels(self, entries)
        # QDLDL stops at a pivot of 0, and would leave the later ones as they were. That pivot itself shows the fault.
        self._matrix.data[:] = entries
        self._solver.update(self._matrix, upper=True)
        return _ByColumns(self, self._solver)
