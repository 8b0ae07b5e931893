"""Estimates, delta-method errors and intervals for cells of any kind."""

import warnings
from collections.abc import Mapping
from functools import partial
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from ..design.design import Design
from ..engine.curvature.covariance import standard_errors
from ..engine.curvature.delta import (
    Changes,
    derived_changes,
    directions_at_once,
    map_changes,
    natural_changes,
    propagated,
)
from ..engine.evaluator import Evaluator
from ..engine.fitting import conditional_directions, evaluator_of
from ..engine.padding import cropped
from ..engine.solution import Solution
from ..engine.threads import in_blocks
from ..errors import InputError
from ..parameters.links import Link
from ..parameters.space import ParameterSpace


class Cells(NamedTuple):
    estimate: np.ndarray
    se: np.ndarray  # 0 for a known cell; NaN where there is none

    def columns(self, link: Link, level: float, floor: Any = None) -> dict[str, np.ndarray]:
        """With limits that are symmetric on the link's scale, or lognormal above a `floor` (Chao 1987)."""
        link, quantile = link.for_limits, NormalDist().inv_cdf(0.5 + level / 2)
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = quantile * self.se / link.slope(self.estimate)
            lower, upper = (link.natural(link.scaled(self.estimate) + sign * reach) for sign in (-1, 1))
            if floor is not None:
                unseen = self.estimate - floor
                reach = quantile * np.sqrt(np.log1p((self.se / unseen) ** 2))
                lower, upper = (floor + unseen * np.exp(sign * reach) for sign in (-1, 1))
        lower, upper = (np.where(self.se == 0, self.estimate, limit) for limit in (lower, upper))
        return {"estimate": self.estimate, "se": self.se, "lower": lower, "upper": upper}


def at_limits(space: ParameterSpace, solution: Solution) -> np.ndarray:
    """The estimates, with those that tend to 0, to a probability of 1 or to separation put exactly there."""
    theta = np.where((solution.active_bounds < 0) & np.isinf(space.lower), -np.inf, solution.theta)
    limited = (space.link != Link.LOG) & (space.link != Link.SHARE)
    return np.where((solution.active_bounds > 0) & np.isinf(space.upper) & limited, np.inf, theta)


def _formed_cells(name: str, space: ParameterSpace, solution: Solution) -> Cells:
    """The cells of a quantity with random effects or curves."""
    cells, natural = space.cells(name), space.natural(at_limits(space, solution))
    errors, spread = np.full(len(natural), np.nan), solution.marginal_factor
    if spread is not None and solution.null_space is not None:
        changes = (map_changes(natural_changes, space, solution.theta, rows) for rows in (spread, solution.null_space))
        errors = np.where(solution.active_bounds == 0, standard_errors(*changes), np.nan)
    return Cells(cells.values(natural, np), np.where(cells.slot < 0, 0.0, errors[cells.slot]))


def ruled_cells(name: str, space: ParameterSpace, solution: Solution) -> Cells:
    """The cells of a quantity that rules describe. Their derivatives have a closed form."""
    if space.is_formed(name):
        return _formed_cells(name, space, solution)
    cells, link = space.cells(name), space.quantities[name].quantity.link
    estimate = space.values(name, at_limits(space, solution))
    if cells.slot is None:
        return Cells(estimate, np.zeros(estimate.shape))
    estimated, slot, spread = cells.slot >= 0, np.maximum(cells.slot, 0), solution.marginal_factor
    if spread is None or solution.null_space is None:
        return Cells(estimate, np.where(estimated, np.nan, 0.0))
    if link is Link.SHARE:
        weight = np.where(estimated, estimate / np.where(estimated, cells.fixed, 1.0), 0.0)
        changes = (rows[:, slot] for rows in (spread, solution.null_space))
        scaled = standard_errors(*(change - (weight * change).sum(axis=-1, keepdims=True) for change in changes))
    else:
        scaled = standard_errors(spread, solution.null_space)[slot]
    held = (solution.active_bounds[slot] != 0) | (scaled == 0)
    return Cells(estimate, np.where(estimated, np.where(held, np.nan, scaled * link.slope(estimate)), 0.0))


def changes_along(name: str, design: Design, theta: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """How far each cell of any quantity moves along each direction."""
    space = design.space
    if name not in space.quantities:
        evaluator = evaluator_of(design)
        changes = partial(changes_in_derived, design, evaluator, theta)
        return in_blocks(lambda block: changes(block)[1][name], directions, directions_at_once(evaluator))
    cells = space.cells(name)
    if cells.shares:
        raise InputError(f"{name} is made of shares, which cannot carry errors.")
    if cells.slot is None:
        return np.zeros((len(directions), *cells.fixed.shape))
    return map_changes(natural_changes, space, theta, directions)[:, cells.slot] * (cells.slot >= 0)


def without_padding(design: Design, derived: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Arrays of the derived quantities, which may have further axes first."""
    shapes = {name: each.layout.shape for name, each in design.derived.items()}
    return {name: cropped(each, shapes.get(name, ())) for name, each in derived.items()}


def changes_in_derived(design: Design, evaluator: Evaluator, theta: np.ndarray, directions: np.ndarray) -> Any:
    return tuple(without_padding(design, each) for each in evaluator.run(derived_changes, theta, directions))


def cells_with_errors(changes: Changes, width: int, design: Design, solution: Solution) -> dict[str, Cells]:
    """The arrays that `changes` gives, `width` directions at a time. It warns of derivatives that fail their check."""
    found = propagated(changes, width, design.space, solution, conditional_directions(design, solution, width))
    for name in (name for name, each in found.items() if each.wrong.any()):
        warnings.warn(f"{name}: its derivatives disagree with differences, so errors are left out.", stacklevel=2)
    return {name: Cells(each.value, each.se) for name, each in found.items()}


def derived_cells(design: Design, solution: Solution, *, batched: bool = False) -> dict[str, Cells]:
    evaluator = evaluator_of(design, batched=batched)
    changes = partial(changes_in_derived, design, evaluator)
    return cells_with_errors(changes, directions_at_once(evaluator), design, solution)
