"""What the diagnostics that refit have in common."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..design.definition import lengthened
from ..engine.batch.batching import solve_near
from ..engine.fitting import objective_of
from ..engine.solution import Solution
from ..errors import InputError, listing, refuse_unknown
from ..models.base import AbstractModel
from ..parameters.rules import Fixed
from ..parameters.space import ParameterSpace
from ..results.delta import changes_along
from ..results.estimates import summarised
from ..results.fit import Fit
from ..studies.fit_all import fit_all

_FIRM = 1.0  # a standard error on the log or logit scale. A vaguer estimate may be on its way to a limit.
Names = str | Sequence[str] | None
NUMBERS = ["estimate", "se", "lower", "upper"]


def needs_convergence(fit: Any) -> None:
    if not isinstance(fit, Fit):
        raise InputError(f"a diagnostic needs a fit, such as model.fit(), not a {type(fit).__name__}.")
    if not fit.converged:
        raise InputError(f"this diagnostic needs a fit to set others beside, but this one has {fit.status}")


def chosen(fit: Fit, quantities: Names) -> list[str]:
    """The quantities named, or else the model's chief ones."""
    if quantities is not None:
        names = [quantities] if isinstance(quantities, str) else list(quantities)
        refuse_unknown(names, fit.quantities, "quantity")
        return names
    space = fit.results.design.space
    varying = [name for name, kind in fit.quantities.items() if kind != "known"]
    plain = [name for name in varying if name not in space.entries or not space.latent[space.entries[name]].any()]
    return [name for name in fit.model.HEADLINE if name in varying] or plain or varying


def labels_of(table: pd.DataFrame) -> list[str]:
    return [column for column in table.columns if column not in NUMBERS]


def failures(fits: Mapping[Any, Fit]) -> str:
    """A sentence on the fits that did not converge, if any."""
    failed = [label for label, fit in fits.items() if not fit.converged]
    return f" Not converged, and so left out: {listing(failed)}. Each of `fits` has its status." if failed else ""


def near(solution: Solution, space: ParameterSpace) -> np.ndarray:
    """A start at the estimates. A parameter at its limit would stay there, so it goes back to the data's guess."""
    unusable = (solution.active_bounds != 0) | ((space.share_set >= 0) & (solution.free != space.free))
    unusable |= (space.share_set >= 0) & np.isin(space.share_set, space.share_set[unusable])
    return np.where(unusable, space.start, solution.theta)


class Reduced(NamedTuple):
    model: AbstractModel
    blank: dict[str, np.ndarray]  # the rows of each quantity's table that rest on parameters held for want of data


def informed(model: AbstractModel, like: AbstractModel) -> Reduced:
    """The model with the parameters that none of its data bear on made known, and padded to share a compilation."""
    model = lengthened(model, len(like.definition.design.space.start))
    space, objective = model.definition.design.space, objective_of(model.definition.design)
    moved = np.random.default_rng(0).uniform(0.01, 0.05, len(objective.space.start))
    gradient = objective.point(objective.space.inside(objective.space.start + moved), objective.space.free).gradient
    entries = space.outer if space.integrated.any() else np.arange(len(space.start))
    idle = np.zeros(len(space.start), bool)
    idle[entries] = (np.abs(gradient) < 1e-9)[: len(entries)] & (space.phase[entries] > 0)
    changes, blank = {}, {}
    for name, part in space.entries.items():
        resolved = space.quantities[name]
        if idle[part].any():
            layout = resolved.layout.only(np.append(idle[part], False)[resolved.slot])
            values = layout.frame(value=space.values(name, space.start))
            changes[name] = (
                *model.definition.rules_of(name),
                Fixed(values if layout.shown else values["value"].item()),
            )
    if not changes:
        return Reduced(model, {})
    held = lengthened(model.replace(**changes), len(space.start))
    direction = idle * np.linspace(1, 2, len(idle))
    for name in held.definition.design.derived:
        moves = changes_along(name, model.definition.design, space.start, direction[None])
        blank[name] = moves.ravel()[model.definition.design.derived[name].layout.rows] != 0
    for name in changes:
        layout = held.definition.design.space.quantities[name].layout
        blank[name] = np.broadcast_to(
            np.append(idle[space.entries[name]], False)[space.quantities[name].slot], layout.shape
        ).ravel()[layout.rows]
    return Reduced(held, blank)


def fitted_near(fit: Fit, models: Iterable[AbstractModel]) -> list[Fit]:
    """Fits of models with a little less data. With random effects, which are slow, they start from `fit`."""
    space, solution = fit.results.design.space, fit.results.solution
    if not space.integrated.any() or solution.covariance_factor is None:
        return fit_all(models)
    errors = np.linalg.norm(solution.covariance_factor, axis=0)
    firm = (errors > 0) & (solution.active_bounds == 0) & (space.share_set < 0) & (~space.linked | (errors < _FIRM))
    entries = space.outer[firm[space.outer]]
    by_name, fits = dict(zip(space.names(entries), entries.tolist(), strict=True)), []
    for model in models:
        design = model.definition.design
        theirs = np.array([by_name.get(name, -1) for name in design.space.names(design.space.outer)], int)
        known = np.flatnonzero((theirs >= 0) & design.space.free[design.space.outer])
        if not design.space.integrated.any() or len(np.unique(theirs[known])) < len(known):
            fits += fit_all([model])
            continue
        factor = solution.covariance_factor[:, theirs[known]]
        found = solve_near(design, known, solution.theta[theirs[known]], factor.T @ factor)
        fits.append(summarised(Fit, model, found, True))
    return fits
