"""Many short chains that carry normal draws on to a fit's likelihood.

They move in coordinates that the Hessian makes round. Hamiltonian motion in a standard normal is a rotation, which
is taken exactly, so only the objective's departure from a quadratic limits the steps (Shahbaba and others 2014).
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ..evaluator import Evaluator
from ..problem import Problem, with_gradient
from ..programs.options import Tier
from ..programs.program import program
from ..threads import in_blocks

CHAINS = 128
_AT_ONCE = 64
_WARM_UP = 10
_TURN = 1.3  # radians for each move. A quarter turn would give a normal's draws no memory at all.
_MOST_STEPS = 8
_ACCEPTANCE = 0.7
_MOST_MEMORY = 0.85  # the correlation of one draw with the next, in nine directions out of ten


@program(tier=Tier.TUNED, barriers=Tier.TUNED)
def _gradients(problem: Problem, thetas: Any) -> tuple[Any, Any]:
    return jax.vmap(partial(with_gradient, problem))(thetas)


@program()
def _objectives(problem: Problem, thetas: Any) -> Any:
    return jax.vmap(problem.objective)(thetas)


class Target(NamedTuple):
    """The density exp(-objective), over the points `centre + position @ rows` that are within bounds."""

    evaluator: Evaluator
    centre: np.ndarray
    rows: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    inflation: float  # by which the objective is divided
    kept: np.ndarray  # each entry's curvature that is not so divided

    def theta(self, positions: np.ndarray) -> np.ndarray:
        return self.centre + positions @ self.rows

    def inside(self, positions: np.ndarray) -> np.ndarray:
        theta = self.theta(positions)
        return np.asarray(((theta >= self.lower) & (theta <= self.upper)).all(axis=1))

    def _run(self, function: Any, positions: np.ndarray) -> Any:
        return in_blocks(partial(self.evaluator.run, function), self.theta(positions), _AT_ONCE)

    def _tempered(self, positions: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pull = (1 - 1 / self.inflation) * self.kept * (moves := positions @ self.rows)
        total = values / self.inflation + ((pull * moves).sum(axis=1) - (positions**2).sum(axis=1)) / 2
        return np.where(np.isnan(total), np.inf, total), pull

    def excess(self, positions: np.ndarray) -> np.ndarray:
        """The objective less the normal approximation to it, but for a constant."""
        return self._tempered(positions, self._run(_objectives, positions))[0]

    def with_slope(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = self._run(_gradients, positions)
        total, pull = self._tempered(positions, values)
        slopes = (gradients[:, : len(self.centre)] / self.inflation + pull) @ self.rows.T - positions
        return total, np.clip(np.nan_to_num(slopes), -1e6, 1e6)


def _starts(target: Target, random: np.random.Generator) -> np.ndarray:
    """Normal draws, each drawn in towards the mode until the likelihood allows it."""
    positions = random.normal(size=(CHAINS, len(target.rows)))
    positions[0] = 0
    for _ in range(12):
        excess = target.with_slope(positions)[0]
        if not (far := ~target.inside(positions) | (excess - excess[0] > 3 + len(target.rows) / 4)).any():
            break
        positions[far] *= 0.6
    return np.where(far[:, None], 0.0, positions)


def _move(
    slope: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    at: tuple,
    momenta: np.ndarray,
    step: np.ndarray,
    count: int,
) -> tuple[tuple, np.ndarray]:
    """The end of each path, and the fall in its energy."""
    positions, excess, slopes = at
    before = excess + (positions**2 + momenta**2).sum(axis=1) / 2
    for _ in range(count):
        momenta = momenta - step / 2 * slopes
        positions, momenta = (
            np.cos(step) * positions + np.sin(step) * momenta,
            np.cos(step) * momenta - np.sin(step) * positions,
        )
        excess, slopes = slope(positions)
        momenta = momenta - step / 2 * slopes
    return (positions, excess, slopes), before - excess - (positions**2 + momenta**2).sum(axis=1) / 2


@np.errstate(over="ignore", invalid="ignore")
def short_chains(target: Target, count: int, random: np.random.Generator) -> np.ndarray | None:
    """So many positions, or None if the chains do not mix."""
    positions, step, kept = _starts(target, random), _TURN / 3, []
    at: tuple = (positions, *target.with_slope(positions))
    for move in range(_WARM_UP + max(-(-count // CHAINS), 3)):
        steps = step * random.uniform(0.5, 1.25, (CHAINS, 1))
        length = min(round(_TURN / step), _MOST_STEPS)
        end, fall = _move(target.with_slope, at, random.normal(size=positions.shape), steps, length)
        inside = target.inside(end[0])
        taken = inside & (np.log(random.uniform(size=CHAINS)) < fall)
        at = tuple(
            np.where(taken if new.ndim == 1 else taken[:, None], new, old) for new, old in zip(end, at, strict=True)
        )
        if move < _WARM_UP:
            share = taken.sum() / (inside.sum() + (~inside).sum() / 3)
            step = min(step * np.exp(1.5 * (share - _ACCEPTANCE)), _TURN / 2)
            if step * _MOST_STEPS < _TURN / 4:
                return None
        else:
            kept.append(at[0])
    centred = np.array(kept) - np.mean(kept, axis=(0, 1))
    memory = (centred[1:] * centred[:-1]).mean(axis=(0, 1)) / (centred**2).mean(axis=(0, 1))
    return np.concatenate(kept)[-count:] if np.quantile(memory, 0.9) < _MOST_MEMORY else None
