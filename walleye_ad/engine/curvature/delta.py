"""The delta method: standard errors of any function of the parameters, from its changes along directions."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from ...parameters.mapping import ParameterMap
from ...parameters.space import ParameterSpace
from ..evaluator import Evaluator
from ..padding import Padding, padded_map
from ..problem import Problem, Vector
from ..programs.program import Program, program
from ..solution import Solution
from ..threads import in_blocks, plain_blas, side_by_side
from .covariance import standard_errors

# A derived array with this ending is variance that its namesake has besides that of the parameters.
OWN_VARIANCE = ", own variance"
# From a point and a block of directions: some named arrays, and their changes along each direction.
Changes = Callable[[np.ndarray, np.ndarray], tuple[dict[str, np.ndarray], dict[str, np.ndarray]]]
_MAP_WIDTH = 16


class Propagated(NamedTuple):
    value: np.ndarray
    se: np.ndarray  # 0 for a known cell; NaN where there is none
    wrong: np.ndarray  # where the derivatives disagree with differences


def with_changes(
    function: Callable[[Vector], Any], theta: Vector, directions: Float[Array, "direction parameter"]
) -> tuple[Any, Any]:
    """Inside a program: a function's value, and its changes along each direction."""
    return jax.vmap(lambda direction: jax.jvp(function, (theta,), (direction,)), out_axes=(None, 0))(directions)


@program()
def derived_changes(
    problem: Problem, theta: Vector, directions: Float[Array, "direction parameter"]
) -> tuple[dict[str, Array], dict[str, Array]]:
    return with_changes(lambda at: problem.predict(at).derived, theta, directions)


@program()
def natural_changes(
    parameters: ParameterMap, theta: Vector, directions: Float[Array, "direction parameter"]
) -> tuple[Vector, Array]:
    return with_changes(parameters.natural, theta, directions)


@program()
def realised_changes(
    parameters: ParameterMap, theta: Vector, directions: Float[Array, "direction parameter"]
) -> tuple[Vector, Array]:
    return with_changes(parameters.realised, theta, directions)


def map_changes(changes: Program, space: ParameterSpace, theta: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """How far each entry of the vector moves along each direction, by one of the last two programs."""
    parameters = padded_map(space.mapping({}), Padding({}))
    spare = len(parameters.link) - len(theta)
    run = changes.given(parameters, np.pad(theta, (0, spare)))
    return in_blocks(lambda block: run(np.pad(block, ((0, 0), (0, spare))))[1][:, : len(theta)], directions, _MAP_WIDTH)


def directions_at_once(evaluator: Evaluator) -> int:
    return int(np.clip(evaluator.width, 2, 48))


def begin_compiling_derived(evaluator: Evaluator, theta: np.ndarray) -> None:
    evaluator.begin(derived_changes, theta, np.zeros((directions_at_once(evaluator), len(theta))))


@plain_blas()
def propagated(
    changes: Changes, width: int, space: ParameterSpace, solution: Solution, conditional: Iterable[np.ndarray]
) -> dict[str, Propagated]:
    """The arrays that `changes` gives, with errors. `conditional` are the rows that the covariance factor lacks."""
    theta = solution.theta
    # Along the first probe every parameter moves, so a cell that does not is known. The second is for the check.
    random, probes = np.random.default_rng(0), np.zeros((width, len(theta)))
    probes[0] = (solution.free | space.latent) * random.uniform(0.5, 1.5, len(theta))
    if solution.marginal_factor is not None:
        probes[1] = random.normal(size=len(solution.marginal_factor)) @ solution.marginal_factor
    values, probed = changes(theta, probes)
    if solution.covariance_factor is None or solution.null_space is None:
        return {
            name: Propagated(value, np.where(probed[name][0] == 0, 0.0, np.nan), np.zeros(value.shape, bool))
            for name, value in values.items()
        }

    def squares(block: np.ndarray) -> dict[str, np.ndarray]:
        return {name: np.einsum("i...,i...->...", each, each) for name, each in changes(theta, block)[1].items()}

    def lengths(directions: np.ndarray, more: Iterable[np.ndarray] = ()) -> dict[str, np.ndarray]:
        sums = in_blocks(squares, directions, width, join=False) if len(directions) else {}
        for block in more:
            sums = {name: sums.get(name, 0.0) + solution.inflation * total for name, total in squares(block).items()}
        return {name: np.sqrt(sums.get(name, np.zeros(value.shape)))[None] for name, value in values.items()}

    covariance_factor, flat = lengths(solution.covariance_factor, conditional), lengths(solution.null_space)
    h = 1e-4 / max(1.0, np.abs(probes[1] / space.magnitude(theta)).max())
    ahead, behind = side_by_side(lambda step: changes(theta + step * probes[1], probes)[0], (h, -h))
    found = {}
    for name, value in values.items():
        if name.endswith(OWN_VARIANCE):
            continue
        own = solution.inflation * values.get(name + OWN_VARIANCE, 0.0)
        se = np.sqrt(standard_errors(covariance_factor[name], flat[name]) ** 2 + own)
        with np.errstate(invalid="ignore"):
            miss = np.abs((ahead[name] - behind[name]) / (2 * h) - probed[name][1])
        wrong = miss > 1e-3 * covariance_factor[name][0] + 1e-12 * np.abs(value) / h + 1e-6 * np.abs(value)
        found[name] = Propagated(value, np.where(wrong | ((se == 0) & (probed[name][0] != 0)), np.nan, se), wrong)
    return found
