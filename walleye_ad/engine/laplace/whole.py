"""An objective differentiated whole, with its Hessian read from products with a few probes."""

import math
from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..evaluator import Evaluator, block_width, hessian_products, numbers_in, value_and_gradient
from ..problem import Smooth
from ..programs.options import Tier, chosen_tier
from ..programs.program import Given, Program, shape_of
from ..task import Task
from ..threads import in_blocks, side_by_side
from .derivatives import fourth, third
from .joint import Joint
from .sparsity import Colouring, coloured, find_pattern

FEW_COLOURS = 40  # with more, a search in Python is quicker than one that is compiled whole
_PRODUCTS, _PROBES = 10, 24  # the most that are worked on at once


def generic_points(task: Task) -> list[np.ndarray]:
    """Away from the start, where an entry of the Hessian could be 0 by chance, as when a correlation is.

    The later ones are nearer, for an objective that is undefined at the first.
    """
    space = task.space
    away = space.free * np.random.default_rng(0).uniform(0.01, 0.05, len(space.free))
    return [space.inside(space.start + away * np.where(space.integrated, 1.0, share)) for share in (1, 0.1, 1e-3, 0)]


class WholeJoint(Joint):
    def __init__(
        self,
        function: Smooth,
        size: int,
        families: list[np.ndarray],
        generic: Callable[[], list[np.ndarray]],
        symbolic: dict[str, Any],
        tier: Tier | None,
    ) -> None:
        """`function` takes vectors of this size, to which shorter ones are padded. Its effects are in `families`."""
        super().__init__(np.concatenate(families), symbolic)
        self.function, self._size, self._families, self._generic, self._tier = function, size, families, generic, tier
        self._most = block_width(numbers_in(function), size)
        self._width = min(_PRODUCTS, self._most)
        self._given: dict[Program, Given] = {}
        self._last: tuple[bytes, Any] = b"", None

    @classmethod
    def of(cls, task: Task, tier: Tier | None) -> "WholeJoint":
        problem = Evaluator(task.problem, any_rules=False).problem  # as fourth derivatives magnify any idle part
        size, families = len(problem.parameters.link), task.space.integrated_families
        return cls(problem, size, families, lambda: generic_points(task), task.symbolic, tier)

    def _padded(self, rows: np.ndarray) -> np.ndarray:
        longer = np.zeros((*rows.shape[:-1], self._size))
        longer[..., : rows.shape[-1]] = rows
        return longer

    def _run(self, program: Program, *vectors: np.ndarray) -> Any:
        if program not in self._given:
            self._given[program] = program.given(self.function, tier=self._tier)
        return self._given[program](*(self._padded(each) if each.ndim else each for each in vectors))

    def _embedded(self, rows: np.ndarray) -> np.ndarray:
        whole = np.zeros((len(rows), self._size))
        whole[:, self.inner] = rows
        return whole

    @cached_property
    def _structure(self) -> tuple[sparse.csc_array, Colouring]:
        if "colouring" not in self.symbolic:
            points, inner = self._generic(), self.inner
            point = next((each for each in points if np.isfinite(self.value_and_gradient(each)[1]).all()), points[0])
            found = find_pattern(
                lambda rows: self.products(self._padded(point), self._embedded(rows))[:, inner], len(inner)
            )
            families = [np.isin(inner, each) for each in self._families]
            self.symbolic["colouring"] = sparse.triu(found, format="csc"), coloured(found, families)
        return self.symbolic["colouring"]

    @property
    def pattern(self) -> sparse.csc_array:
        return self._structure[0]

    @cached_property
    def _probes(self) -> np.ndarray:
        colour = self._structure[1].colour
        return self._embedded(colour == np.arange(colour.max() + 1)[:, None])

    @property
    def colours(self) -> int:
        return len(self._probes)

    @cached_property
    def _where(self) -> tuple[np.ndarray, np.ndarray]:
        """The probe whose product shows each entry, and its place in that."""
        (colour, hub), (row, column) = self._structure[1], self.pairs
        turned = hub[row] & ~hub[column]
        return colour[np.where(turned, row, column)], self.inner[np.where(turned, column, row)]

    @property
    def programs(self) -> Hashable:
        return shape_of(self.function), self._tier, chosen_tier()

    @cached_property
    def _probes_at_once(self) -> int:
        """Such that the blocks are nearly full. One more probe is that of z."""
        count = len(self._probes) + 1
        return math.ceil(count / math.ceil(count / min(_PROBES, self._most)))

    def begin_products(self) -> None:
        hessian_products.begin(
            self.function, np.zeros(self._size), np.zeros((self._width, self._size)), tier=self._tier
        )

    def begin_gradient(self) -> None:
        value_and_gradient.begin(self.function, np.zeros(self._size), tier=self._tier)

    def begin_higher(self, *, hessian: bool) -> None:
        """These wait for the pattern, and so for the products."""
        point, block = np.zeros(self._size), np.zeros((self._probes_at_once, self._size))
        if hessian:
            fourth.begin(self.function, point, block, block, point[None], tier=self._tier)
        third.begin(self.function, point, block, block, tier=self._tier)

    def begin_compiling(self, *, hessian: bool) -> None:
        self.begin_products()
        self.begin_gradient()
        self.begin_higher(hessian=hessian)

    def value_and_gradient(self, point: np.ndarray) -> tuple[np.float64, np.ndarray]:
        if self._last[0] != point.tobytes():
            self._last = point.tobytes(), self._run(value_and_gradient, point)
        value, gradient = self._last[1]
        return value[()], gradient[: len(point)]

    def products(self, point: np.ndarray, directions: np.ndarray) -> np.ndarray:
        found = in_blocks(lambda block: self._run(hessian_products, point, block), directions, self._width)
        return found[:, : len(point)]

    def entries(self, point: np.ndarray) -> np.ndarray:
        return self.products(point, self._probes)[self._where]

    def _blocks(self, probes: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
        """Of the probes, each with the weights of its products."""
        blocks = math.ceil(len(probes) / self._probes_at_once)
        both = np.zeros((2, blocks * self._probes_at_once, self._size))
        both[0, : len(probes)], both[1][self._where] = probes, weights
        return np.split(both, blocks, axis=1)

    def trace_gradient(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        parts = side_by_side(lambda block: self._run(third, point, *block), self._blocks(self._probes, weights))
        return np.sum(list(parts), axis=0)[: len(point)]

    def changes(
        self, point: np.ndarray, weights: np.ndarray, held: np.ndarray, directions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        blocks, last = self._blocks(np.vstack([self._probes, self._padded(held)]), weights), len(self._probes)

        def one(direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            parts = [self._run(fourth, point, *block, direction[None]) for block in blocks]
            products, trace_gradient = np.vstack([part[0][0] for part in parts]), sum(part[1][0] for part in parts)
            return products[self._where], (trace_gradient - products[last])[: len(point)]

        entries, rest = map(np.array, zip(*side_by_side(one, list(directions)), strict=True))
        return entries, self.products(point, directions) + rest
