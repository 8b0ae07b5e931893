"""Find the parameters whose best value is at the end of their range.

A rate of 0 or a probability of 0 or 1 lies at infinity on the scale of estimation, where the gradient fades
whether or not the optimum is there. So the objective itself is asked: is the limit as good as this point, and
is nothing inside better?
"""

from typing import NamedTuple

import numpy as np

from .bfgs import rounding
from .minimise import Point
from .objective import POINTS, Objective

_FAR = 3.0  # a parameter that has travelled this far from its guess is worth a look
_TO_LOWER, _TO_UPPER = 45.0, 10.0  # how far below its guess, or above where it is, stands in for the limit
_INWARDS = np.arange(2.0, 74, 2)  # the steps back in at which to look for something better
_NEARLY_LEVEL = 0.01  # the most that the objective still changes on the way to a limit


class ActiveSet(NamedTuple):
    theta: np.ndarray
    active_bounds: np.ndarray  # -1 on a lower boundary, 1 on an upper one, else 0
    escaped: bool  # whether a better point was found inside, so that the search must go on


def _with(theta: np.ndarray, entry: int, trials: np.ndarray | float) -> np.ndarray:
    points = np.tile(theta, (np.size(trials), 1))
    points[:, entry] = trials
    return points


def _inwards(
    objective: Objective, theta: np.ndarray, entry: int, side: int, value: float
) -> tuple[np.ndarray, np.ndarray]:
    """One parameter's values on the way in from a limit, and the objective at each, until that clearly rises."""
    space = objective.space
    first = np.clip(theta[entry], space.start[entry] - _TO_LOWER, space.start[entry] + _TO_LOWER)
    trials, values = np.clip(first - side * _INWARDS, space.lower[entry], space.upper[entry]), np.zeros(0)
    while len(values) < len(trials) and not (values > value + 1).any():
        values = np.append(values, objective.values(_with(theta, entry, trials[len(values) :][:POINTS])))
    return trials[: len(values)], values


def find_active_set(objective: Objective, point: Point, free: np.ndarray, suspects: np.ndarray) -> ActiveSet:
    """Move boundary parameters to their limits. `suspects` are examined however little they have moved."""
    space, theta, value = objective.space, point.theta.copy(), point.value
    active_bounds, escaped = np.zeros(len(theta), int), False
    same = 1e-7 + 10 * rounding(value)

    reach = 1e-3 * np.minimum(space.upper - space.lower, 1.0) + 1e-3 * (np.abs(point.gradient) > 1e-3)
    for limits, sign in ((space.lower, -1), (space.upper, 1)):
        for entry in np.flatnonzero(
            free & (np.abs(theta - limits) <= reach) & (sign * point.gradient <= 1e-3)
        ).tolist():
            if (at_limit := objective.values(_with(theta, entry, limits[entry]))[0]) <= value + same:
                theta[entry], active_bounds[entry], value = limits[entry], sign, at_limit

    doubtful = free & objective.linked & (active_bounds == 0) & (suspects | (np.abs(theta - space.start) > _FAR))
    for entry in np.flatnonzero(doubtful).tolist():
        beyond = [min(theta[entry], space.start[entry] - _TO_LOWER), theta[entry] + _TO_UPPER]
        ends = np.clip(beyond, space.lower[entry], space.upper[entry])
        for sign, end, at_limit in zip((-1, 1), ends, objective.values(_with(theta, entry, ends)), strict=True):
            # One that has run beyond its stand-in for the limit shows by its slope whether it has levelled out.
            if abs(point.gradient[entry] if end == theta[entry] else at_limit - value) > _NEARLY_LEVEL:
                continue
            downhill = at_limit < value - 10 * same
            if not downhill:
                inside, values = _inwards(objective, theta, entry, sign, value)
                if values.min() < value - 10 * same:
                    theta[entry], value, escaped = inside[values.argmin()], values.min(), True
                    break
            if downhill or (at_limit <= value + same and values.max() > value + 100 * same):
                theta[entry], active_bounds[entry], value = end, sign, at_limit
                break

    # One limit can hide another parameter from the data: with no selectivity, any number of recruits fits as well.
    at_zero = np.flatnonzero((active_bounds < 0) & np.isinf(space.lower))
    for entry in np.flatnonzero(doubtful & (active_bounds != 0)).tolist():
        if len(others := at_zero[at_zero != entry]):
            exactly = theta.copy()
            exactly[others] -= 200
            if objective.values(_with(exactly, entry, space.start[entry]))[0] > value + 100 * same:
                continue
            if _inwards(objective, exactly, entry, active_bounds[entry], value)[1].max() <= value + 100 * same:
                active_bounds[entry], theta[entry] = 0, space.start[entry]
                at_zero = others
    return ActiveSet(theta, active_bounds, escaped)
