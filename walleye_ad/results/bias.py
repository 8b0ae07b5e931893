"""The mean of a quantity over the random effects, in place of its value at their mode.

It is the derivative of the Laplace approximation in e, once e times the quantity g has joined the joint objective
(Thorson and Kristensen 2016). With S the effects' covariance and m their mean less their mode, that is
g + tr(S g'') / 2 + m g'.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from ..design.design import Design
from ..engine.fitting import conditional
from ..engine.problem import Problem, Vector
from ..engine.programs.program import Static, program
from ..engine.solution import Solution
from ..engine.threads import plain_blas

_WIDTH = 32


@program()
def _slopes_and_bends(problem: Problem, name: Static[tuple[str, bool]], theta: Vector, directions: Array) -> Any:
    """The first and second derivatives of a derived or a ruled quantity, each summed over the directions."""
    key, derived = name.value

    def cells(at: Vector) -> Array:
        return (problem.predict(at).derived if derived else problem.parameters.values(at))[key]

    def along(direction: Vector) -> Any:
        return jax.jvp(lambda at: jax.jvp(cells, (at,), (direction,))[1], (theta,), (direction,))

    return [each.sum(axis=0) for each in jax.vmap(along)(directions)]


@plain_blas()
def correction(name: str, design: Design, solution: Solution) -> np.ndarray:
    """What is to be added to each cell."""
    problem, derived = design.problem, name in design.derived
    if not derived:
        problem = replace(problem, parameters=design.space.mapping({name: design.space.cells(name)}))
    effects = conditional(design, solution.theta)
    run = _slopes_and_bends.given(problem, Static((name, derived)), solution.theta)
    bends = sum(run(block)[1] for block in effects.directions(_WIDTH))
    return run(np.eye(_WIDTH, 1) * effects.shift)[0] + bends / 2
