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
from ..errors import InputError
from ..parameters.links import Link

_CELLS = "the profiled quantity"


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
    """A parameter is simply held. Any other cell is pulled, by a spring that is moved until the cell is in place."""

    def __init__(self, design: Design, name: str, cell: int, error: float) -> None:
        """`error` is roughly the cell's standard error, on the scale of its limits."""
        self._design, self._name, self._cell, self._error, space = design, name, cell, error, design.space
        self.link = (design.derived[name] if name in design.derived else space.quantities[name].quantity).link
        self.entry, self.bounds = -1, (-np.inf, np.inf)
        if name not in design.derived and self.link is not Link.SHARE:
            entry = int(space.cells(name).slot.flat[cell])
            if space.free[entry] and not space.integrated[entry]:
                self.entry, self.bounds = entry, (space.lower[entry], space.upper[entry])
        if self.entry < 0 and space.integrated.any():
            raise InputError(
                f"{name} depends on what is integrated out, so it has no profile. Use fit.sample, or profile "
                "a parameter."
            )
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
            structure=design.structure if isinstance(design.structure, Dense) else Dense(),
        )

    def at(self, value: float, start: np.ndarray) -> Solution:
        """`value` is on the scale of the cell's limits. The solution's objective is the model's own."""
        design, space = self._design, self._design.space
        if self.entry >= 0:
            held = np.arange(len(start)) == self.entry
            return fit_one(replace(design, space=replace(space, free=space.free & ~held)), np.where(held, value, start))
        target, stiffness, miss = value, 30 / self._error**2, np.inf
        for _ in range(20):
            pulled = self._pulled(target, stiffness)
            solution = fit_one(pulled, start)
            reached = float(Evaluator(pulled.problem).run(derived_changes, solution.theta, start[None])[0][_CELLS])
            miss, before = abs(reached - value), miss
            if solution.failure or miss < 1e-4 * self._error:
                return replace(solution, objective=solution.objective - stiffness * (reached - target) ** 2 / 2)
            force, start = stiffness * (target - reached), solution.theta
            stiffness *= 10 if miss > before / 4 else 1
            target = value + force / stiffness
        return replace(solution, failure="gradient")
