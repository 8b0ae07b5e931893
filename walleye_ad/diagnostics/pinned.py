"""The best fit with one cell of a quantity held at a given value."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..design.design import Design
from ..engine.curvature.delta import derived_changes
from ..engine.curvature.dense import Dense
from ..engine.evaluator import Evaluator
from ..engine.fitting import fit_one
from ..engine.padding import CellMaps, Padding
from ..engine.problem import AbstractKernel, Prediction, Problem
from ..engine.solution import Solution
from ..parameters.links import Link

_CELLS = "the profiled quantity"
_STIFF = 1000  # such a spring adds one part in this many to the variance


class _Pulled(AbstractKernel):
    """A kernel with a spring that pulls one cell towards a target, on its scale of estimation."""

    kernel: AbstractKernel
    cell: tuple[Any, ...]  # its index along each axis
    target: Any
    stiffness: Any
    derived: str | None = eqx.field(static=True)
    link: Link = eqx.field(static=True)

    def predict(self, values: dict[str, Array], observed: dict[str, Any], states: Array | None = None) -> Prediction:
        prediction = self.kernel.predict({name: v for name, v in values.items() if name != _CELLS}, observed)
        value = jnp.asarray(prediction.derived[self.derived] if self.derived else values[_CELLS])[self.cell]
        if self.link is not Link.IDENTITY:
            value = jnp.log(value) - (jnp.log1p(-value) if self.link is Link.LOGIT else 0.0)
        pull = self.stiffness * (value - self.target) ** 2 / 2
        return prediction._replace(derived={_CELLS: value}, terms=prediction.terms | {_CELLS: pull})

    def padded(
        self, pad: Padding, cells: CellMaps, observed: dict[str, Any]
    ) -> tuple[Self, CellMaps, dict[str, Any]] | None:
        found = self.kernel.padded(pad, {name: each for name, each in cells.items() if name != _CELLS}, observed)
        own = {name: each for name, each in cells.items() if name == _CELLS}
        return found and (replace(self, kernel=found[0]), found[1] | own, found[2])


class Pinned:
    """A parameter is simply held. Any other cell is pulled, by a spring that is moved until the cell is in place.

    If the cell depends on random effects, a stiff spring stays under their integral. That gives the likelihood times
    the cell's density given the data, but for a constant.
    """

    def __init__(self, design: Design, name: str, cell: int, error: float) -> None:
        """`error` is roughly the cell's standard error, on the scale of its limits."""
        self._design, self._name, self._cell, self._error, space = design, name, cell, error, design.space
        self.link = (design.derived[name] if name in design.derived else space.quantities[name].quantity).link
        self.entry, self.bounds = -1, (-np.inf, np.inf)
        if name not in design.derived and self.link is not Link.SHARE:
            entry = int(space.cells(name).slot.flat[cell])
            if space.free[entry] and not space.integrated[entry]:
                self.entry, self.bounds = entry, (space.lower[entry], space.upper[entry])
        self._constant: float | None = None
        self._symbolic: dict[str, Any] = {}  # a spring may tie effects together
        self.link = self.link.for_limits

    def _pulled(self, target: float, stiffness: float) -> Design:
        design, name = self._design, self._name
        cells: Mapping = {} if name in design.derived else {_CELLS: design.space.cells(name)}
        shape = cells[_CELLS].fixed.shape if cells else design.derived[name].layout.shape
        numbers = np.unravel_index(self._cell, shape), np.float64(target), np.float64(stiffness)
        kernel = _Pulled(design.problem.kernel, *numbers, None if cells else name, self.link)
        parameters = design.space.mapping({**design.problem.parameters.cells, **cells})
        return replace(
            design,
            problem=Problem(parameters, kernel, design.problem.observed),
            symbolic=self._symbolic,
            structure=design.structure if isinstance(design.structure, Dense) else Dense(),
        )

    def _moved(self, problem: Problem, theta: np.ndarray, direction: np.ndarray) -> tuple[float, float]:
        """The cell, and its change along a direction."""
        value, change = Evaluator(problem).run(derived_changes, theta, direction[None])
        return float(value[_CELLS]), float(change[_CELLS][0])

    def level_with(self, best: Solution, value: float) -> None:
        """For a cell that depends on random effects: find the constant, by which the least objective is the fit's."""
        integrated = self._design.space.integrated
        probe = integrated * np.random.default_rng(0).uniform(0.5, 1.5, len(integrated))
        if self.entry >= 0 or not (integrated.any() and self._moved(self._pulled(0, 0).problem, best.theta, probe)[1]):
            return
        self._constant = 0.0
        below, at, above = (self.at(value + step * self._error, best.theta).objective for step in (-0.5, 0, 0.5))
        self._constant = at - (above - below) ** 2 / (8 * (above - 2 * at + below)) - best.objective

    def at(self, value: float, start: np.ndarray) -> Solution:
        """`value` is on the scale of the cell's limits. The solution's objective is the model's own."""
        design, space = self._design, self._design.space
        if self.entry >= 0:
            held = np.arange(len(start)) == self.entry
            return fit_one(replace(design, space=replace(space, free=space.free & ~held)), np.where(held, value, start))
        if self._constant is not None:
            solution = fit_one(self._pulled(value, _STIFF / self._error**2), start)
            return replace(solution, objective=solution.objective - self._constant)
        target, stiffness, miss = value, 30 / self._error**2, np.inf
        for _ in range(20):
            pulled = self._pulled(target, stiffness)
            solution = fit_one(pulled, start)
            reached = self._moved(pulled.problem, solution.theta, start)[0]
            miss, before = abs(reached - value), miss
            if solution.failure or miss < 1e-4 * self._error:
                return replace(solution, objective=solution.objective - stiffness * (reached - target) ** 2 / 2)
            force, start = stiffness * (target - reached), solution.theta
            stiffness *= 10 if miss > before / 4 else 1
            target = value + force / stiffness
        return replace(solution, failure="gradient")
