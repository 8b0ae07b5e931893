"""Find the parameters whose best value is at the end of their range.

A rate of 0 or a probability of 0 or 1 lies at infinity on the scale of estimation, where the gradient fades
whether or not the optimum is there. So the objective itself is asked: is the limit as good as this point, and
is nothing inside better?
"""

from typing import NamedTuple

import numpy as np

from .bfgs import rounding
from .objective import POINTS, Objective
from .optimise import Point

_FAR = 3.0  # a parameter that has travelled this far from its guess is worth a look
_PUSH = 10.0  # how much further stands in for the limit
_DEPTH = 48  # how far back in to look for something better
_NEARLY_LEVEL = 0.01  # the most that the objective still changes on the way to a limit


class Edges(NamedTuple):
    theta: np.ndarray
    side: np.ndarray  # -1 on a lower boundary, 1 on an upper one, else 0
    escaped: bool  # whether a better point was found inside, so that the search must go on


def _inwards(
    objective: Objective, theta: np.ndarray, entry: np.integer, sign: int, value: float
) -> tuple[np.ndarray, np.ndarray]:
    """One parameter's values on the way in from its limit, and the objective at each, until that clearly rises."""
    space = objective.space
    trials = np.clip(theta[entry] + sign * np.arange(1.0, _DEPTH + 1), space.lower[entry], space.upper[entry])
    values = np.zeros(0)
    while len(values) < _DEPTH and not (values > value + 1).any():
        points = np.tile(theta, (POINTS, 1))
        points[:, entry] = trials[len(values) :][:POINTS]
        values = np.append(values, objective.values(points))
    return trials[: len(values)], values


def find_edges(objective: Objective, point: Point, free: np.ndarray, suspects: np.ndarray) -> Edges:
    """Move boundary parameters to their limits. `suspects` are examined however little they have moved."""
    space, theta, value = objective.space, point.theta.copy(), point.value
    side, escaped = np.zeros(len(theta), int), False
    same = 1e-7 + 10 * rounding(value)

    def value_with(entry: np.integer, trial: float) -> float:
        moved = theta.copy()
        moved[entry] = trial
        return objective.value(moved)

    for limits, sign in ((space.lower, -1), (space.upper, 1)):
        reach = 1e-3 * np.minimum(space.upper - space.lower, 1.0) + 1e-3 * (np.abs(point.gradient) > 1e-3)
        for entry in np.flatnonzero(free & (np.abs(theta - limits) <= reach)):
            pushed_in = sign * point.gradient[entry] > 1e-3
            if not pushed_in and (at_limit := value_with(entry, limits[entry])) <= value + same:
                theta[entry], side[entry], value = limits[entry], sign, at_limit

    for entry in np.flatnonzero(
        free & objective.linked & (side == 0) & (suspects | (np.abs(theta - space.start) > _FAR))
    ):
        here = theta[entry]
        for sign, limit in ((-1, space.lower[entry]), (1, space.upper[entry])):
            outside = float(np.clip(here + sign * _PUSH, space.lower[entry], space.upper[entry]))
            if abs((at_limit := value_with(entry, outside)) - value) > _NEARLY_LEVEL:
                continue
            falling = at_limit < value - 10 * same
            if not falling:
                inside, values = _inwards(objective, theta, entry, -sign, value)
                if values.min() < value - 10 * same:
                    theta[entry], value, escaped = inside[values.argmin()], values.min(), True
                    break
            if falling or (at_limit <= value + same and values.max() > value + 100 * same):
                theta[entry], side[entry] = outside if np.isinf(limit) else limit, sign
                value = value_with(entry, theta[entry])
                break
    return Edges(theta, side, escaped)
