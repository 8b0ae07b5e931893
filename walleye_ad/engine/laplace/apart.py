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
from ..programs.hoisting import Hoisted
from ..programs.options import Tier
from ..programs.program import Given, Program, on_device, program
from ..task import Task
from ..threads import in_blocks, side_by_side
from .whole import FEW_COLOURS, WholeJoint

_CELLS_AT_ONCE = 100_000
_MANY_EFFECTS = 2000  # with more, a program for a single direction repays its compiling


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


def _hoisted(joint: Apart, at: Array) -> Hoisted:
    return Hoisted(lambda fixed, moving: fixed[0].apart(moving, fixed[1]), (joint, at), at)


@program(serial=True)
def _prepared(joint: Apart, at: Array) -> list[Array]:
    """All that does not depend on the effects, such as the inverse of their covariance."""
    return _hoisted(joint, at).early((joint, at))


@program(serial=True)
def _prepared_gradient(joint: Apart, prepared: list[Array], at: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(partial(_hoisted(joint, at).late, (joint, at), prepared))(at)


@program(serial=True)
def _prepared_second(joint: Apart, prepared: list[Array], at: Array, probes: Array) -> Array:
    gradient = jax.grad(partial(_hoisted(joint, at).late, (joint, at), prepared))
    return jax.vmap(lambda probe: jax.jvp(gradient, (at,), (probe,))[1])(probes)


@program(serial=True)
def _pushed(joint: Apart, at: Array, held: Array) -> Array:
    """The gradient of f - f' held, for a direction of the effects."""
    return jax.grad(lambda at: jnp.subtract(*jax.jvp(lambda moving: joint.apart(moving, at), (at,), (held,))))(at)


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
    _parameters: tuple[np.ndarray, Any, dict[Program, Given]] | None = None  # the latest, with what follows from them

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

    @cached_property
    def _hoists(self) -> bool:
        """More programs repay their compiling only when they are tuned, and serve a search in Python."""
        return self._tier is Tier.TUNED and self.colours > FEW_COLOURS

    def _given_parameters(self, program: Program, point: np.ndarray, *more: np.ndarray) -> Any:
        parameters = self._padded(point)
        parameters[self.inner] = 0
        if self._parameters is None or not np.array_equal(self._parameters[0], parameters):
            self._parameters = parameters, on_device(self._run(_prepared, point)), {}
        _, prepared, programs = self._parameters
        if program not in programs:
            programs[program] = program.given(self._on_device, prepared, tier=self._tier)
        return programs[program](*map(self._padded, (point, *more)))

    @cached_property
    def _on_device(self) -> Any:
        return on_device(self.function)

    def in_effects(self, point: np.ndarray) -> tuple[np.float64, np.ndarray]:
        if not self._hoists:
            return super().in_effects(point)
        value, gradient = self._given_parameters(_prepared_gradient, point)
        return value[()], gradient[self.inner]

    def gradient_less_product(self, point: np.ndarray, held: np.ndarray) -> np.ndarray:
        if self._hoists or len(self.inner) > _MANY_EFFECTS:
            return self._run(_pushed, point, held)[: len(point)]
        return super().gradient_less_product(point, held)

    def entries(self, point: np.ndarray) -> np.ndarray:
        if self._hoists and self.colours == self._probes_at_once:
            return self._given_parameters(_prepared_second, point, self._probes)[self._where]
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
