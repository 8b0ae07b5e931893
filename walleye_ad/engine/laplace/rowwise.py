"""The joint objective from the derivatives of its rows, which sparse matrices gather and add up.

A program takes a fixed number of rows at a time, so one compilation serves data of any size.
"""

import hashlib
from collections.abc import Callable, Hashable
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from scipy import sparse

from ..programs.options import Tier, chosen_tier
from ..programs.program import Given, Program, program, shape_of
from ..task import Task
from .derivatives import along, fourth, third
from .joint import Joint
from .rows import Affine, RowFunction, Rows

_DIRECTIONS = 16  # at once, which bounds memory


@program(barriers=Tier.TUNED)
def second(term: RowFunction, at: Array, probes: Array) -> tuple[Array, Array, Array]:
    """Each row's value and gradient, and its Hessian times each probe."""

    def total(at: Array) -> tuple[Array, Array]:
        return (values := term.by_row(at)).sum(), values

    def one(probe: Array) -> tuple[Array, Array, Array]:
        (gradient, values), (product, _) = along(jax.grad(total, has_aux=True), at, probe)
        return values, gradient, product

    return jax.vmap(one, out_axes=(None, None, 0))(probes)


def _chunk(rows: Rows) -> int:
    """How many rows a program takes. Few inputs mean little work for each, and so more to repay the call."""
    return {1: 2560, 2: 1280, 3: 640, 4: 320}.get(len(rows.inputs.offset) // rows.length, 160) * (
        8 if rows.length > 16_000 else 1
    )


class Assembly(NamedTuple):
    """The maps between the vector and all the rows. Arrays of rows are laid end to end, term by term."""

    gather: sparse.csr_array  # from the vector to the inputs, by input and row
    scatter: sparse.csr_array  # its transpose
    pattern: sparse.csc_array
    summing: sparse.csr_array  # from the second derivatives, by two inputs and row, to the entries of the pattern


def _pairs(rows: Rows, inner: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each way in which a second derivative adds to an entry: the entry's key, that derivative, and its multiplier."""
    found = rows.inputs.matrix[:, inner].tocoo()
    order = np.argsort(found.row % rows.length, kind="stable")
    (given, row), effect = np.divmod(found.row[order].astype(np.int64), rows.length), found.col[order].astype(np.int64)
    counts, weight = np.bincount(row, minlength=rows.length), found.data[order]
    partners = counts[row]
    first = np.arange(len(row)).repeat(partners)
    other = np.arange(len(first)) + ((np.cumsum(counts) - counts)[row] - (np.cumsum(partners) - partners))[first]
    upper = effect[first] <= effect[other]
    first, other, inputs = first[upper], other[upper], len(rows.inputs.offset) // rows.length
    derivative = (given[first] * inputs + given[other]) * rows.length + row[first]
    return effect[other] * len(inner) + effect[first], derivative, weight[first] * weight[other]


def assembled(terms: list[Rows], inner: np.ndarray) -> Assembly:
    size, gather = len(inner), sparse.vstack([each.inputs.matrix for each in terms], format="csr")
    keys, derivatives, weights = zip(*(_pairs(each, inner) for each in terms), strict=True)
    firsts = np.cumsum([0, *(len(each.inputs.offset) ** 2 // each.length for each in terms)])
    columns = np.concatenate([each + first for each, first in zip(derivatives, firsts, strict=False)])
    stored, entry = np.unique(np.concatenate([*keys, np.arange(size) * (size + 1)]), return_inverse=True)
    pattern = sparse.csc_array((np.ones(len(stored)), (stored % size, stored // size)), shape=(size, size))
    summing = sparse.csr_array((np.concatenate(weights), (entry[:-size], columns)), shape=(len(stored), firsts[-1]))
    return Assembly(gather, gather.T.tocsr(), pattern, summing)


class _Term:
    """Runs programs over all the rows of one term. The last chunk is filled with repeats, whose results are dropped."""

    def __init__(self, rows: Rows, tier: Tier | None) -> None:
        self.count, self.inputs, self._tier = rows.length, len(rows.inputs.offset) // rows.length, tier
        size = _chunk(rows)
        self._chunks = np.minimum(np.arange(-(-rows.length // size) * size), rows.length - 1).reshape(-1, size)
        self._functions = [
            jax.tree.map(lambda array, chunk=chunk: np.asarray(array).take(chunk, -1), rows.function)
            for chunk in self._chunks
        ]
        self._units = np.eye(self.inputs)[:, :, None]
        self._calls: dict[Program, list[Given]] = {}

    @property
    def shape(self) -> Hashable:
        return shape_of(self._functions[0]), self._chunks.shape[1]

    def _arguments(self, program: Program, chunk: np.ndarray, at: np.ndarray, weights: Any) -> list[np.ndarray]:
        further = [] if program is second else [weights.take(chunk, -1), *[self._units] * (program is fourth)]
        return [at.take(chunk, -1), self._units, *further]

    def begin(self, program: Program) -> None:
        zeros = np.zeros((self.inputs, self.inputs, 1))
        program.begin(
            self._functions[0], *self._arguments(program, 0 * self._chunks[0], zeros[0], zeros), tier=self._tier
        )

    def dispatch(self, program: Program, at: np.ndarray, weights: np.ndarray | None = None) -> list[Callable[[], Any]]:
        if program not in self._calls:
            self._calls[program] = [program.given(each, tier=self._tier) for each in self._functions]
        chunks = zip(self._calls[program], self._chunks, strict=True)
        return [call.dispatch(*self._arguments(program, chunk, at, weights)) for call, chunk in chunks]

    def joined(self, running: list[Callable[[], Any]]) -> list[np.ndarray]:
        parts = [jax.tree.leaves(results()) for results in running]
        return [np.concatenate(each, axis=-1)[..., : self.count] for each in zip(*parts, strict=True)]


@lru_cache(maxsize=4)
def _symbolic_for(inputs: bytes) -> dict[str, Any]:
    """Models whose rows have the same inputs, such as replicates, share all that follows from those."""
    return {}


def _flat(arrays: Any) -> np.ndarray:
    return np.concatenate([each.ravel() for each in arrays])


class RowJoint(Joint):
    def __init__(self, task: Task, terms: list[Rows], log_sd: Affine, tier: Tier | None) -> None:
        self.rows, self._log_sd, self._tier = terms, log_sd, tier
        self._terms, self._offset = [_Term(each, tier) for each in terms], _flat(t.inputs.offset for t in terms)
        inner, matrices = np.flatnonzero(task.space.integrated), [each.inputs.matrix for each in terms]
        parts = [np.array([(each.length, *each.inputs.matrix.shape) for each in terms]), inner]
        parts += [part for each in matrices for part in (each.indptr, each.indices, each.data)]
        super().__init__(inner, _symbolic_for(hashlib.sha256(b"".join(part.tobytes() for part in parts)).digest()))
        self.centred = task.space.effects is not None
        self._last: tuple[np.ndarray, list[list[np.ndarray]]] | None = None

    @cached_property
    def assembly(self) -> Assembly:
        if "assembly" not in self.symbolic:
            self.symbolic["assembly"] = assembled(self.rows, self.inner)
        return self.symbolic["assembly"]

    @property
    def pattern(self) -> sparse.csc_array:
        return self.assembly.pattern

    def scales(self, point: np.ndarray) -> np.ndarray:
        return np.exp(self._log_sd.at(point))

    def standardised(self, point: np.ndarray, directions: np.ndarray) -> np.ndarray:
        return (directions - point * (self._log_sd.matrix @ directions.T).T) / self.scales(point)

    @property
    def programs(self) -> Hashable:
        return tuple(each.shape for each in self._terms), self._tier, chosen_tier()

    def begin_compiling(self, *, hessian: bool) -> None:
        for each in (second, third, fourth)[: 2 + hessian]:
            for term in self._terms:
                term.begin(each)

    def _by_term(self, flat: np.ndarray, order: int) -> list[np.ndarray]:
        """Each term's part, with this many axes of inputs before that of its rows, and then any further axis."""
        shapes, first, parts = [(*[t.inputs] * order, t.count) for t in self._terms], 0, []
        for shape, size in zip(shapes, (t.inputs**order * t.count for t in self._terms), strict=True):
            parts.append(flat[first : first + size].reshape(*shape, *flat.shape[1:]))
            first += size
        return parts

    def _inputs(self, point: np.ndarray) -> list[np.ndarray]:
        return self._by_term(self.assembly.gather @ point + self._offset, 1)

    def _run(self, program: Program, *by_term: list[np.ndarray]) -> list[list[np.ndarray]]:
        running = [term.dispatch(program, *given) for term, *given in zip(self._terms, *by_term, strict=True)]
        return [term.joined(each) for term, each in zip(self._terms, running, strict=True)]

    def _second(self, point: np.ndarray) -> list[list[np.ndarray]]:
        if self._last is None or not np.array_equal(self._last[0], point):
            self._last = point.copy(), self._run(second, self._inputs(point))
        return self._last[1]

    def value_and_gradient(self, point: np.ndarray) -> tuple[np.float64, np.ndarray]:
        values, gradients, _ = zip(*self._second(point), strict=True)
        return _flat(values).sum(), self.assembly.scatter @ _flat(gradients)

    def entries(self, point: np.ndarray) -> np.ndarray:
        return self.assembly.summing @ _flat(hessian for *_, hessian in self._second(point))

    def _applied(self, matrix: sparse.csr_array, tensors: list[np.ndarray], directions: np.ndarray) -> np.ndarray:
        """For each direction: the matrix times each row's tensor, summed along its first axis with the row's change."""
        found = []
        for first in range(0, len(directions), _DIRECTIONS):
            changes = self._by_term(self.assembly.gather @ directions[first : first + _DIRECTIONS].T, 1)
            parts = (np.einsum("i...r,ird->...rd", *pair) for pair in zip(tensors, changes, strict=True))
            found.append((matrix @ np.vstack([each.reshape(-1, each.shape[-1]) for each in parts])).T)
        return np.vstack(found)

    def products(self, point: np.ndarray, directions: np.ndarray) -> np.ndarray:
        return self._applied(self.assembly.scatter, [hessian for *_, hessian in self._second(point)], directions)

    def _higher(self, program: Program, point: np.ndarray, weights: np.ndarray) -> list[list[np.ndarray]]:
        return self._run(program, self._inputs(point), self._by_term(weights @ self.assembly.summing, 2))

    def trace_gradient(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.assembly.scatter @ _flat(each for (each,) in self._higher(third, point, weights))

    def changes(
        self, point: np.ndarray, weights: np.ndarray, held: np.ndarray, directions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        thirds, pulls = zip(*self._higher(fourth, point, weights), strict=True)
        each = zip(self._second(point), thirds, pulls, self._by_term(self.assembly.gather @ held, 1), strict=True)
        whole = [
            hessian + trace_gradient - np.einsum("ijkr,jr->ikr", cube, by)
            for (*_, hessian), cube, trace_gradient, by in each
        ]
        entries = self._applied(self.assembly.summing, list(thirds), directions)
        return entries, self._applied(self.assembly.scatter, whole, directions)
