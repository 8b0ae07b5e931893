"""Estimates, delta-method errors and intervals for cells of any kind."""

import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import ndtri

from ..errors import InputError
from ..parameters.links import Link
from ..parameters.mapping import ParameterMap
from ..parameters.space import ParameterSpace
from .compile import Compiled, jit
from .curvature import standard_errors
from .laplace import band_directions
from .objective import Objective
from .problem import Problem, Vector
from .solve import Solution
from .threads import in_blocks, plain_blas, side_by_side

# A derived array with this ending is variance that its namesake has besides that of the parameters.
OWN_VARIANCE = ", own variance"


class Cells(NamedTuple):
    estimate: np.ndarray
    se: np.ndarray  # 0 for a known cell; NaN where there is none

    def columns(self, link: Link, level: float, floor: Any = None) -> dict[str, np.ndarray]:
        """With limits that are symmetric on the link's scale, or lognormal above a `floor` (Chao 1987)."""
        link = link.for_limits
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = ndtri(0.5 + level / 2) * self.se / link.slope(self.estimate)
            lower, upper = (link.natural(link.scaled(self.estimate) + sign * reach) for sign in (-1, 1))
            if floor is not None:
                unseen = self.estimate - floor
                reach = ndtri(0.5 + level / 2) * np.sqrt(np.log1p((self.se / unseen) ** 2))
                lower, upper = (floor + unseen * np.exp(sign * reach) for sign in (-1, 1))
        lower, upper = (np.where(self.se == 0, self.estimate, limit) for limit in (lower, upper))
        return {"estimate": self.estimate, "se": self.se, "lower": lower, "upper": upper}


def at_limits(space: ParameterSpace, solution: Solution) -> np.ndarray:
    """The estimates, with those that tend to 0, to a probability of 1 or to separation put exactly there."""
    theta = np.where((solution.side < 0) & np.isinf(space.lower), -np.inf, solution.theta)
    limited = (space.link != Link.LOG) & (space.link != Link.SHARE)
    return np.where((solution.side > 0) & np.isinf(space.upper) & limited, np.inf, theta)


def _changes(function: Callable[[Any, Vector], Any], data: Any, theta: Vector, directions: Any) -> Any:
    along = jax.vmap(lambda direction: jax.jvp(partial(function, data), (theta,), (direction,)), out_axes=(None, 0))
    return along(directions)


def differentiator(function: Callable[[Any, Vector], Any]) -> Compiled:
    """A program for `function(data, theta)` and its changes along several directions."""
    return jit(partial(_changes, function))


_natural = differentiator(ParameterMap.natural)


def _formed_cells(name: str, space: ParameterSpace, solution: Solution) -> Cells:
    """The cells of a quantity with random effects or curves."""
    cells, program = space.cells(name), partial(_natural, space.mapping({}))
    natural = np.asarray(program(at_limits(space, solution), np.zeros((16, len(space.start))))[0])
    errors, spread = np.full(len(natural), np.nan), solution.own_spread
    if spread is not None and solution.flat is not None:
        changes = (in_blocks(lambda b: program(solution.theta, b)[1], rows, 16) for rows in (spread, solution.flat))
        errors = np.where(solution.side == 0, standard_errors(*changes), np.nan)
    return Cells(cells.values(natural, np), np.where(cells.slot < 0, 0.0, errors[cells.slot]))


def ruled_cells(name: str, space: ParameterSpace, solution: Solution) -> Cells:
    """The cells of a quantity that rules describe. Their derivatives have a closed form."""
    if space.is_formed(name):
        return _formed_cells(name, space, solution)
    cells, link = space.cells(name), space.quantities[name].quantity.link
    estimate = space.values(name, at_limits(space, solution))
    if cells.slot is None:
        return Cells(estimate, np.zeros(estimate.shape))
    estimated, slot, spread = cells.slot >= 0, np.maximum(cells.slot, 0), solution.own_spread
    if spread is None or solution.flat is None:
        return Cells(estimate, np.where(estimated, np.nan, 0.0))
    if link is Link.SHARE:
        weight = np.where(estimated, estimate / np.where(estimated, cells.fixed, 1.0), 0.0)
        changes = (rows[:, slot] for rows in (spread, solution.flat))
        scaled = standard_errors(*(change - (weight * change).sum(axis=-1, keepdims=True) for change in changes))
    else:
        scaled = standard_errors(spread, solution.flat)[slot]
    held = (solution.side[slot] != 0) | (scaled == 0)
    return Cells(estimate, np.where(estimated, np.where(held, np.nan, scaled * link.slope(estimate)), 0.0))


def changes_along(name: str, objective: Objective, theta: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """How far each cell of any quantity moves along each direction."""
    space = objective.space
    if name not in space.quantities:
        return in_blocks(
            lambda b: model_derived(objective.problem, theta, b)[1][name], directions, directions_at_once(objective)
        )
    cells = space.cells(name)
    if cells.shares:
        raise InputError(f"{name} is made of shares, which cannot carry errors.")
    if cells.slot is None:
        return np.zeros((len(directions), *cells.fixed.shape))
    natural = in_blocks(lambda block: _natural(space.mapping({}), theta, block)[1], directions, 16)
    return natural[:, cells.slot] * (cells.slot >= 0)


def _derived(problem: Problem, theta: Vector) -> dict[str, Any]:
    return problem.predict(theta).derived


model_derived = differentiator(_derived)


def directions_at_once(objective: Objective) -> int:
    return int(np.clip(objective.width, 2, 48))


@plain_blas()
def derived_cells(program: Compiled, data: Any, objective: Objective, solution: Solution) -> dict[str, Cells]:
    """The arrays that a differentiator gives, with errors. Their derivatives are checked against differences."""
    theta, width = solution.theta, directions_at_once(objective)
    # Along the first probe every parameter moves, so a cell that does not is known. The second is for the check.
    random, probes = np.random.default_rng(0), np.zeros((width, len(theta)))
    probes[0] = (solution.free | objective.space.latent) * random.uniform(0.5, 1.5, len(theta))
    if solution.own_spread is not None:
        probes[1] = random.normal(size=len(solution.own_spread)) @ solution.own_spread
    values, probed = jax.tree.map(np.asarray, program(data, theta, probes))
    if solution.spread is None or solution.flat is None:
        return {name: Cells(value, np.where(probed[name][0] == 0, 0.0, np.nan)) for name, value in values.items()}

    def squares(block: np.ndarray) -> dict[str, np.ndarray]:
        return {
            name: np.einsum("i...,i...->...", change, change)
            for name, change in jax.tree.map(np.asarray, program(data, theta, block)[1]).items()
        }

    def lengths(directions: np.ndarray, more: Iterable[np.ndarray] = ()) -> dict[str, np.ndarray]:
        sums = in_blocks(squares, directions, width, join=False) if len(directions) else {}
        for block in more:
            sums = {name: sums.get(name, 0.0) + solution.inflation * total for name, total in squares(block).items()}
        return {name: np.sqrt(sums.get(name, np.zeros(value.shape)))[None] for name, value in values.items()}

    spread, flat = lengths(solution.spread, band_directions(objective.design, solution, width)), lengths(solution.flat)
    h = 1e-4 / max(1.0, np.abs(probes[1] / objective.magnitude(theta)).max())
    ahead, behind = side_by_side(lambda step: program(data, theta + step * probes[1], probes)[0], (h, -h))
    cells = {}
    for name, value in values.items():
        if name.endswith(OWN_VARIANCE):
            continue
        se = np.sqrt(
            standard_errors(spread[name], flat[name]) ** 2 + solution.inflation * values.get(name + OWN_VARIANCE, 0.0)
        )
        with np.errstate(invalid="ignore"):
            miss = np.abs((ahead[name] - behind[name]) / (2 * h) - probed[name][1])
        wrong = miss > 1e-3 * spread[name][0] + 1e-12 * np.abs(value) / h + 1e-6 * np.abs(value)
        if wrong.any():
            warnings.warn(f"{name}: its derivatives disagree with differences, so errors are left out.", stacklevel=2)
        cells[name] = Cells(value, np.where(wrong | ((se == 0) & (probed[name][0] != 0)), np.nan, se))
    return cells
