"""Derivatives in the random effects alone.

The vector is given twice, and quantities with no effects take theirs from the second. JAX then sees that a probe of
the effects leaves those alone, and works on them once and not for each probe, however costly they are.
"""

import math
from functools import cached_property, partial
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...parameters.forms import Lookup
from ..evaluator import numbers_in
from ..problem import Problem
from ..programs.options import Tier
from ..programs.program import program
from ..task import Task
from ..threads import in_blocks, side_by_side
from .whole import WholeJoint

_CELLS_AT_ONCE = 100_000


class Apart(eqx.Module):
    problem: Problem
    moving: tuple[str, ...] = eqx.field(static=True)  # the cells that rest on effects

    @classmethod
    def of(cls, task: Task, problem: Problem) -> "Apart":
        """`problem` is the task's, perhaps padded."""
        moved = task.space.integrated.copy()
        if (carried := task.space.carried) is not None:
            moved |= np.asarray(carried.follows) & (np.abs(carried.loadings) @ moved[np.asarray(carried.errors)] > 0)
        for form in (task.space.effects, task.space.curves):
            if form is not None:
                moved |= _resting_on(form, moved)
        cells = task.problem.parameters.cells
        names = (
            name for name, each in cells.items() if each.slot is not None and np.append(moved, False)[each.slot].any()
        )
        return cls(problem, tuple(sorted(names)))

    def objective(self, at: Array) -> Array:
        return self.problem.objective(at)

    def apart(self, moving: Array, held: Array) -> Array:
        parameters = self.problem.parameters
        one, other = parameters.values(moving), parameters.values(held)
        values = {name: (one if name in self.moving else other)[name] for name in one}
        return self.problem.score(moving, self.problem.kernel.predict(values, self.problem.observed))


def _resting_on(form: eqx.Module, moved: np.ndarray) -> np.ndarray:
    lookups = jax.tree.leaves(form, is_leaf=lambda node: isinstance(node, Lookup))
    return np.any([np.append(moved, False)[each.slot] for each in lookups if isinstance(each, Lookup)], axis=0)


def _products(joint: Apart, probes: Array, at: Array) -> tuple[Array, Array, Array]:
    """The objective, a gradient that is right for the effects, and their Hessian times each probe."""
    both = partial(jax.value_and_grad(lambda held, moving: joint.apart(moving, held), 1), at)
    (value, gradient), (_, products) = jax.vmap(lambda probe: jax.jvp(both, (at,), (probe,)), out_axes=(None, 0))(
        probes
    )
    return value, gradient, products


@program(barriers=Tier.TUNED)
def _second(joint: Apart, at: Array, probes: Array) -> Array:
    return _products(joint, probes, at)[2]


@program(barriers=Tier.QUICK)
def _third(joint: Apart, at: Array, probes: Array, weights: Array) -> Array:
    """The gradient of t, as in derivatives.py."""
    return jax.grad(lambda at: jnp.vdot(_products(joint, probes, at)[2], weights))(at)


@program(barriers=Tier.QUICK)
def _fourth(joint: Apart, at: Array, probes: Array, weights: Array, held: Array, direction: Array, share: Array) -> Any:
    """Along the direction: the changes in the gradient of t + share x (f - f' held), and in the products."""

    def total(at: Array) -> tuple[Array, Array]:
        value, gradient, products = _products(joint, probes, at)
        return jnp.vdot(products, weights) + share * (value - gradient @ held), products

    return jax.jvp(jax.grad(total, has_aux=True), (at,), (direction,))[1]


class ApartJoint(WholeJoint):
    @classmethod
    def of(cls, task: Task, tier: Tier | None) -> "WholeJoint":
        found = super().of(task, tier)
        found.function = Apart.of(task, cast(Problem, found.function))
        return found

    @cached_property
    def _probes_at_once(self) -> int:
        count, cells = len(self._probes), numbers_in(cast(Apart, self.function).problem.observed) + self._size
        return math.ceil(count / math.ceil(count / np.clip(_CELLS_AT_ONCE // cells, 1, 128)))

    def begin_higher(self, *, hessian: bool) -> None:
        point, block = np.zeros(self._size), np.zeros((self._probes_at_once, self._size))
        _second.begin(self.function, point, block, tier=self._tier)
        _third.begin(self.function, point, block, block, tier=self._tier)
        if hessian:
            _fourth.begin(self.function, point, block, block, point, point, np.zeros(()), tier=self._tier)

    def entries(self, point: np.ndarray) -> np.ndarray:
        return in_blocks(lambda block: self._run(_second, point, block), self._probes, self._probes_at_once)[
            self._where
        ]

    def trace_gradient(self, point: np.ndarray, weights: np.ndarray) -> np.ndarray:
        parts = side_by_side(lambda block: self._run(_third, point, *block), self._blocks(self._probes, weights))
        return np.sum(list(parts), axis=0)[: len(point)]

    def changes(
        self, point: np.ndarray, weights: np.ndarray, held: np.ndarray, directions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        blocks = self._blocks(self._probes, weights)

        def one(direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            parts = [
                self._run(_fourth, point, *block, held, direction, np.array(n == 0, float))
                for n, block in enumerate(blocks)
            ]
            return np.vstack([part[1] for part in parts])[self._where], np.sum([part[0] for part in parts], axis=0)[
                : len(point)
            ]

        entries, rest = map(np.array, zip(*side_by_side(one, list(directions)), strict=True))
        return entries, rest
