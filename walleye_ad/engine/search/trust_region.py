"""Newton's method in a trust region, with the exact Hessian (Nocedal and Wright 2006, chapter 4).

It is slower than BFGS, but no unit or correlation of the parameters hinders it.
"""

import numpy as np

from .bfgs import reach, rounding
from .minimise import Point
from .objective import Objective


def _step(hessian: np.ndarray, gradient: np.ndarray, radius: float) -> np.ndarray:
    """The least of the quadratic within the radius."""
    values, vectors = np.linalg.eigh(hessian)
    slopes, least = vectors.T @ gradient, max(-values[0], 0.0) * (1 + 1e-9) + 1e-15 * np.abs(values).max() + 1e-300
    low, high = least, least + np.linalg.norm(gradient) / radius + 1e-300
    if np.linalg.norm(slopes / (values + low)) <= radius:
        found = -slopes / (values + low)
        found[0] += (values[0] < -1e-8) * np.copysign(
            np.sqrt(max(radius**2 - found @ found, 0.0)), found[0]
        )  # off a saddle
        return vectors @ found
    for _ in range(80):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if np.linalg.norm(slopes / (values + middle)) > radius else (low, middle)
    return -vectors @ (slopes / (values + high))


@np.errstate(all="ignore")
def trust_region(objective: Objective, theta: np.ndarray, free: np.ndarray, most: int) -> Point:
    """The best point in so many steps. The region is scaled by the greatest curvature that each parameter has shown."""
    space, point, radius, scale = objective.space, objective.point(theta, free), 1.0, np.zeros(len(theta))
    whole, steps = None, 0
    while steps < most and np.isfinite(point.max_gradient) and radius > 1e-10:
        steps += 1
        if whole is None:
            whole = np.zeros((len(theta),) * 2)
            whole[np.ix_(free, free)] = objective.hessian(point.theta, free)
            scale = np.maximum(scale, np.sqrt(np.abs(np.diag(whole)) + objective.magnitude(point.theta) ** -2))
        pushed = ((point.theta <= space.lower) & (point.gradient > 0)) | (
            (point.theta >= space.upper) & (point.gradient < 0)
        )
        if not (np.isfinite(whole).all() and (moving := free & ~pushed).any()):
            break
        own, step = scale[moving], np.zeros(len(theta))
        step[moving] = (
            _step(
                (whole + whole.T)[np.ix_(moving, moving)] / (2 * np.outer(own, own)),
                point.gradient[moving] / own,
                radius,
            )
            / own
        )
        step /= np.max(np.abs(step) / reach(objective.longest, point.theta), initial=1.0)
        step = np.clip(point.theta + step, space.lower, space.upper) - point.theta
        due, length = -step[free] @ (point.gradient + whole @ step / 2)[free], float(np.linalg.norm(step * scale))
        if abs(due) < 10 * rounding(point.value) and length < radius / 2:
            break
        mode, trial = objective.mode, objective.point(point.theta + step, free)
        gain = (point.value - trial.value) / due if due > 0 and np.isfinite(trial.max_gradient) else -1.0
        radius = length / 4 if gain < 0.25 else max(radius, 3 * length) if gain > 0.7 else radius
        if gain > 1e-4:
            point, whole = trial, None
        else:
            objective.mode = mode
    return point._replace(steps=steps)
