"""A stock-recruitment curve, known or fitted, and draws of its parameters that lie on its likelihood."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, amount, refuse_unknown
from ..models.stock_recruitment.model import StockRecruitment
from ..parameters.priors import Priors
from ..parameters.space import ParameterSpace
from ..population.recruitment import RECRUITMENT_CURVES, by_steepness
from ..results.fit import Fit
from .draws import spread_of
from .state import State

_PARTS = ("alpha", "beta", "sd")
_MOVES = 120
_FURTHEST = 12.0  # by which a draw's log-likelihood may fall short of the estimate's, so that every mean exists


@dataclass(frozen=True)
class Curve:
    """A known stock-recruitment curve, with the forms and parameters of `wa.StockRecruitment`."""

    form: str
    alpha: float
    beta: float
    sd: float = 0.0

    def __post_init__(self) -> None:
        refuse_unknown([self.form], RECRUITMENT_CURVES, "curve")
        for part in _PARTS:
            amount(getattr(self, part), part, zero=part == "sd")

    @classmethod
    def from_steepness(
        cls, form: str, steepness: float, unfished_recruits: float, unfished_spawners: float, sd: float = 0.0
    ) -> "Curve":
        """The curve that gives `steepness` times the unfished recruits from a fifth of the unfished spawners."""
        recruits, spawners = (
            amount(each, "an unfished level", zero=False) for each in (unfished_recruits, unfished_spawners)
        )
        if not 0.2 < amount(steepness, "steepness") < (np.inf if form == "ricker" else 1):
            raise InputError(f"steepness must be above 0.2, and for Beverton-Holt under 1, not {steepness}.")
        alpha, beta = by_steepness(form, steepness, recruits, spawners, np)
        return cls(form, float(alpha), float(beta), sd)


class Evidence(NamedTuple):
    """The spawners and recruits that a curve was fitted to, each by draw and year class, with that fit."""

    form: str
    spawners: np.ndarray
    recruits: np.ndarray
    relative_sd: np.ndarray  # each year class's, as a multiple of the curve's
    space: ParameterSpace
    entries: np.ndarray  # of alpha, beta and sd in that space, or -1 for any that is not to be drawn

    @property
    def _powers(self) -> np.ndarray:
        """A curve is nearly linear in Ricker's beta, and in 1 / alpha and 1 / beta of the others. 0 is a log."""
        return np.array([0, 1, 0] if self.form == "ricker" else [-1, -1, 0])

    def _linear(self, parts: np.ndarray) -> np.ndarray:
        return np.where(self._powers == 0, np.log(parts), parts**self._powers)

    def _natural(self, linear: np.ndarray) -> np.ndarray:
        return np.where(self._powers == 0, np.exp(linear), linear**self._powers)

    def _log_density(self, linear: np.ndarray) -> np.ndarray:
        """A parameter without a prior has a flat one in its linear form. On the log scale that would be improper."""
        parts, free, space = self._natural(linear), self.entries >= 0, self.space
        (one, other, log_sd), entries = linear.T[..., None], self.entries[free]
        if self.form == "ricker":
            errors = np.log(self.recruits / self.spawners) - one + other * self.spawners
        else:
            joined = np.add if self.form == "beverton_holt" else np.maximum
            errors = np.log(self.recruits * joined(one / self.spawners, other))
        total = -(np.square(errors / self.relative_sd) * np.exp(-2 * log_sd) / 2 + log_sd).sum(axis=1)
        logs = np.log(parts[:, free])
        if space.priors is not None:
            own = Priors(*(each[..., entries, None] for each in space.priors))
            slopes = -(self._powers[free] * logs).T
            total += (own.log_density(parts[:, free].T, np) + own.used * slopes).sum(axis=0)
        inside = ((logs >= space.lower[entries] - 1e-9) & (logs <= space.upper[entries] + 1e-9)).all(axis=1)
        return np.where(inside & ~np.isnan(total), total, -np.inf)

    def _rough_errors(self, parts: np.ndarray) -> np.ndarray:
        """Of the linear forms, each as if the others were known."""
        (alpha, beta, sd), spawners = parts, self.spawners[0]
        slopes = [np.ones_like(spawners), spawners]
        if self.form != "ricker":
            median = 1 / (1 / (alpha * spawners) + 1 / beta)
            slopes = [median / spawners, median]
        return np.array([*(sd / np.linalg.norm(each) for each in slopes), 1 / np.sqrt(2 * len(spawners))])

    @np.errstate(all="ignore")
    def draws(self, best: np.ndarray, others: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """Alpha, beta and sd by draw. Chains start at `best`, and `others` has those that are not drawn here.

        Each proposal is the difference of two other chains (ter Braak 2006), and so follows any ridge.
        """
        free, count, start = self.entries >= 0, len(others), np.clip(best, 1e-100, 1e100)
        if not free.any():
            return others
        at = self._linear(np.where(free, start, others))
        density, jitter = self._log_density(at), self._rough_errors(start) * free
        least = density - _FURTHEST
        for move in range(_MOVES):
            steps = (at[random.permutation(count)] - at[random.permutation(count)]) * free * 1.4 / np.sqrt(free.sum())
            trial = at + steps + jitter * random.normal(size=at.shape) * (1.0 if move % 4 == 0 else 0.05)
            found = self._log_density(trial)
            taken = (np.log(random.uniform(size=count)) < found - density) & (found > least)
            at[taken], density[taken] = trial[taken], found[taken]
        return self._natural(at)


def _entries(space: ParameterSpace, prefix: str) -> np.ndarray:
    """Of each part that is one plain parameter throughout."""
    found = []
    for name in (prefix + part for part in _PARTS):
        slots = np.unique(space.cells(name).slot if space.quantities[name].size else -1)
        found.append(slots[0] if len(slots) == 1 and not space.is_formed(name) else -1)
    return np.array(found)


def own_evidence(fit: Fit, form: str, states: State, lag: int) -> Evidence:
    """That of an assessment's own curve: each draw's estimates of the past."""
    space, years = fit.results.design.space, states.recruits.shape[1]
    sd = np.broadcast_to(space.values("sr_sd", fit.results.solution.theta), years)
    spawners, recruits = np.asarray(states.parents.past)[:, : years - lag], np.asarray(states.recruits)[:, lag:]
    return Evidence(form, spawners, recruits, sd[lag:] / sd[-1], space, _entries(space, "sr_"))


class Separate(NamedTuple):
    """A curve that is not the assessment's own. It is taken to err independently of that."""

    form: str
    parts: np.ndarray  # alpha, beta and sd
    spread: np.ndarray  # of their logs, a direction to a row
    evidence: Evidence | None

    def draws(self, count: int, random: np.random.Generator) -> np.ndarray:
        normal = self.parts * np.exp(random.normal(size=(count, len(self.spread))) @ self.spread)
        return normal if self.evidence is None else self.evidence.draws(self.parts, normal, random)


def curve_of(given: Any, age: int) -> Separate:
    if isinstance(given, Curve):
        return Separate(given.form, np.array([getattr(given, part) for part in _PARTS], float), np.zeros((0, 3)), None)
    if not (isinstance(given, Fit) and isinstance(given.model, StockRecruitment)):
        raise InputError("curve must be a fit of wa.StockRecruitment, or a wa.management.Curve.")
    if not given.converged or (spread := spread_of(given)) is None:
        raise InputError(f"the curve needs a converged fit with errors, and this one's status is: {given.status}")
    if ((ages := given.model.data["data"].get("age", pd.Series([age]))) != age).any():
        raise InputError(f"the curve is of recruits at age {ages.iloc[0]}, but the stock's first age is {age}.")
    tables = [given.table(part) for part in _PARTS]
    if any(len(table) > 1 for table in tables):
        raise InputError("the curve's parameters vary between rows. Choose one set, as a wa.management.Curve.")
    values = np.array([table["estimate"].item() for table in tables])
    changes = np.hstack([given.results.changes(part, spread, False) for part in _PARTS])
    form, space, seen = (
        given.model.definition.settings["curve"],
        given.results.design.space,
        given.residuals("recruits"),
    )
    spawners, recruits = (seen[name].to_numpy()[None] for name in ("spawners", "observed"))
    evidence = Evidence(form, spawners, recruits, np.ones(1), space, _entries(space, ""))
    return Separate(
        form, values, changes / np.where(values > 0, values, 1.0), evidence if given.overdispersion == 1 else None
    )
