"""Check derivatives against differences of the objective.

A few directions that involve every parameter are enough to catch a fault. Only then is each parameter tried
alone, to name those concerned.
"""

from typing import NamedTuple

import numpy as np

from ..search.bfgs import rounding
from ..search.minimise import Point
from ..search.objective import Objective

_STEP = 0.05  # in standard errors
_AGREED = 1e-5  # relative to the change over one standard error


class Verdict(NamedTuple):
    derivative: str  # "gradient" or "Hessian"
    entries: np.ndarray  # the parameters concerned, if they can be singled out


def _differences(
    objective: Objective, theta: np.ndarray, centre: float, step: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The first and second differences over one `step`, and a generous bound on the error of each."""
    with np.errstate(invalid="ignore"):
        back2, back, on, on2 = objective.values(theta + np.outer([-2, -1, 1, 2], step)) - centre
        near, far = np.array([(on - back) / 2, on + back]), np.array([(on2 - back2) / 4, (on2 + back2) / 4])
        error = np.abs(near - far) / 3 + rounding(centre) / 10
        return near + (near - far) / 3, np.where(np.isfinite(error), error, np.inf)


def _best(tries: list, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """For each derivative: its miss at the step whose differences are the surest, and their error."""
    misses, errors, gains = np.swapaxes(tries, 0, 1)
    errors = errors + noise * gains
    return misses[errors.argmin(axis=0), [0, 1]], errors.min(axis=0)


def _wrong_along(
    objective: Objective, point: Point, centre: float, direction: np.ndarray, curvature: float | None
) -> str:
    """The derivative that is wrong along a direction about one standard error long, or ""."""
    space, used = objective.space, direction != 0
    room = np.minimum(point.theta - space.lower, space.upper - point.theta) / 2.5
    room = np.minimum(room, 0.05 * objective.magnitude(point.theta))
    length = min(_STEP, float(np.min(room[used] / np.abs(direction[used]))))
    exact = np.array([point.gradient[used] @ direction[used], np.nan if curvature is None else curvature])
    wanted = ~np.isnan(exact) | [True, False]
    size = 1 + np.abs(exact)
    tries = []
    for h in length * 0.1 ** np.arange(6):  # shorter steps serve where the objective bends sharply
        found, error = np.array(_differences(objective, point.theta, centre, h * direction)) / [h, h * h]
        tries.append([np.abs(found - exact), error, [1 / h, 1 / h**2]])
        if (_best(tries, 0.0)[0] <= _AGREED * size)[wanted].all():
            return ""
    # Huge terms that cancel, as those of counts in the millions do, leave more rounding error than the total shows.
    steps = np.outer([-2, -1, 1, 2], 2e-5 * length * direction)
    with np.errstate(invalid="ignore"):
        noise = np.abs(np.diff(np.insert(objective.values(point.theta + steps), 2, centre), 3)).max()
    miss, doubt = _best(tries, noise if noise < 1e-3 else 0.0)
    wrong = wanted & ~((miss <= _AGREED * size + 3 * doubt) & np.isfinite(doubt))
    return "gradient" if wrong[0] else "Hessian" if wrong[1] else ""


def check_derivatives(
    objective: Objective,
    point: Point,
    free: np.ndarray,
    hessian: np.ndarray | None = None,
    covariance_factor: np.ndarray | None = None,
) -> Verdict | None:
    """What is wrong with the gradient at `point`, and with the Hessian if given; None if nothing is."""
    space, theta = objective.space, point.theta
    tried = free & (np.minimum(theta - space.lower, space.upper - theta) > 0)
    if not tried.any():
        return None
    centre, information = objective.value(theta), space.information.copy()
    if hessian is not None:
        information[free] = np.abs(np.diag(hessian))
    scale = np.where(tried, 1 / np.sqrt(information + objective.magnitude(theta) ** -2), 0.0)

    def wrong(direction: np.ndarray) -> str:
        curvature = None if hessian is None else float(direction[free] @ hessian @ direction[free])
        return _wrong_along(objective, point, centre, direction, curvature)

    random = np.random.default_rng(0)
    weights = random.choice([-1, 1], (2, len(theta))) * random.uniform(0.5, 1.5, (2, len(theta)))
    directions = list(scale * weights / np.sqrt(tried.sum()))
    if covariance_factor is not None and (rows := len(covariance_factor)):
        # This one reaches the weakly known combinations, which set the variances.
        directions.append(tried * (random.normal(size=rows) @ covariance_factor) / np.sqrt(rows))
    faults = {wrong(direction) for direction in directions} - {""}
    lopsided = np.zeros(len(theta), bool)
    if hessian is not None:
        unlike = hessian - hessian.T
        unlike *= scale[free, None]
        lopsided[free] = np.abs(unlike, out=unlike).max(axis=0, initial=0) * scale[free] > _AGREED
    if not faults and not lopsided.any():
        return None

    alone = np.full(len(theta), "", object)
    for entry in np.flatnonzero(tried):
        alone[entry] = wrong(scale * (np.arange(len(theta)) == entry))
    if "gradient" in {*faults, *alone}:
        return Verdict("gradient", np.flatnonzero(alone == "gradient"))
    return Verdict("Hessian", np.flatnonzero((alone != "") | lopsided))
