"""Draws of a fit's parameters that respect its likelihood."""

from typing import NamedTuple

import numpy as np

from ..engine.evaluator import Evaluator, numbers_in
from ..engine.fitting import whole_covariance_factor
from ..engine.sampling.short import CHAINS, Target, short_chains
from ..engine.threads import plain_blas
from ..notes import Note, caution
from ..results.fit import Fit

_MOST_WORK = 2e5  # numbers in a problem, beyond which chains would take minutes
_CLOSE = 1.0  # the sd of the log weights, under which resampling will do
_VAGUE = 0.8  # a standard error of a log, beyond which its likelihood is likely to be skewed
_OFF = 0.05  # the share of normal draws that may lie off the likelihood


class Draws(NamedTuple):
    thetas: np.ndarray
    method: str  # in words
    cautions: tuple[Note, ...] = ()


def spread_of(fit: Fit) -> np.ndarray | None:
    return whole_covariance_factor(fit.results.design, fit.results.solution)


def _held(fit: Fit) -> np.ndarray:
    """The entries that are drawn apart: a curve's parameters, and the variances of whatever is integrated out."""
    space = fit.results.design.space
    held = np.zeros(len(space.free), bool)
    for name, each in space.quantities.items():
        held[space.entries[name]] = name.startswith("sr_") or (each.quantity.variance and space.latent.any())
    return held & space.free


def _split(rows: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The same covariance, as directions that move none of these entries and directions that do."""
    moving = rows[:, held][:, np.linalg.norm(rows[:, held], axis=0) > 0]
    turned = np.linalg.qr(moving, mode="complete")[0].T @ rows if moving.size else rows
    return turned[moving.shape[1] :] * ~held, turned[: moving.shape[1]]


def _resampled(positions: np.ndarray, excess: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Systematically, by their importance weights."""
    weights = np.cumsum(np.exp(excess.min() - excess))
    return positions[np.searchsorted(weights, (np.arange(count) + random.uniform()) * weights[-1] / count)]


def _positions(target: Target, linked: np.ndarray, count: int, random: np.random.Generator) -> Draws:
    """By the quickest method that a pilot of normal draws shows to be enough."""
    # A true normal's objective has this sd, so an excess within three of them is not out of place.
    most = target.excess(np.zeros((1, len(target.rows))))[0] + 3 * np.sqrt(len(target.rows) / 2) + 3

    def normal(count: int) -> tuple[np.ndarray, np.ndarray]:
        positions = random.normal(size=(count, len(target.rows)))
        return positions, np.where(target.inside(positions), target.excess(positions), np.inf)

    pilot = normal(2 * CHAINS)[1]
    if (finite := np.isfinite(pilot)).mean() > 0.5 and pilot[finite].std() < _CLOSE:
        return Draws(_resampled(*normal(max(3 * count, 1000)), count, random), "by resampling on its likelihood")
    doubtful = (pilot > most).mean() > _OFF / 2 or (np.linalg.norm(target.rows, axis=0) * linked).max() > _VAGUE
    if doubtful and numbers_in(target.evaluator.problem) < _MOST_WORK:
        found = short_chains(target, max(count // 4, min(count, 8 * CHAINS)), random)
        if found is not None:
            return Draws(np.resize(found, (count, found.shape[1])), "by short Markov chains")
    positions, excess = normal(count)
    if (off := (excess > most).mean()) < _OFF:
        return Draws(
            np.resize(positions[excess <= most], positions.shape), "as normal, less any that are off its likelihood"
        )
    finding = (
        f"{off:.0%} of the draws are off the assessment's likelihood, and short chains could not mend that, so "
        "limits and chances are rough."
    )
    return Draws(positions, "as normal", (caution(finding, "Give Stock the result of fit.sample()."),))


@plain_blas()
def draws_of(fit: Fit, count: int, random: np.random.Generator) -> Draws | None:
    """With flat priors on the scales of estimation, where the fit has no others. None for a fit without errors."""
    if (rows := spread_of(fit)) is None:
        return None
    design, solution = fit.results.design, fit.results.solution
    (moving, apart), space = _split(rows, _held(fit)), design.space
    kept = np.zeros(len(solution.theta)) if solution.uninflated is None else solution.uninflated
    target = Target(
        Evaluator(design.problem), solution.theta, moving, space.lower, space.upper, solution.inflation, kept
    )
    found = _positions(target, space.linked, count, random) if len(moving) else Draws(np.zeros((count, 0)), "as normal")
    thetas = target.theta(random.permutation(found.thetas)) + random.normal(size=(count, len(apart))) @ apart
    return found._replace(thetas=np.clip(thetas, space.lower, space.upper))
