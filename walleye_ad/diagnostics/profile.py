"""Likelihood profiles, by component of the data, and the intervals that they give."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtri

from ..design.design import Design
from ..design.outcome import Outcome
from ..engine.batch.batching import Batching
from ..engine.solution import Solution
from ..errors import InputError, listing, refuse_unknown
from ..parameters.links import Link
from ..parameters.resolve import covered_cells
from ..parameters.rules import Estimate
from ..report import overlays
from ..results.analysis import Analysis, repeating_cautions
from ..results.estimates import check_level, refuse_inflated
from ..results.fit import Fit
from ..results.tables import components_of
from .pinned import Pinned
from .refits import near

_FURTHEST = 20.0  # from the estimate, on a log or logit scale, that a limit is looked for


def _freed(fit: Fit, name: str, where: Any) -> Fit:
    """The fit; or, if the cells chosen are known, that of the model in which they share one parameter."""
    space, rule = fit.results.design.space, Estimate(where=where)
    if name not in space.quantities:
        return fit
    resolved = space.quantities[name]
    layout = resolved.quantity.layout
    refuse_unknown(rule.where, layout.dimensions, f"dimension of {name}")
    cells = covered_cells(rule, layout, "where")
    if (np.broadcast_to(resolved.slot, layout.shape)[cells] >= 0).any():
        return fit
    if len(np.unique(np.broadcast_to(resolved.fixed, layout.shape)[cells])) != 1:
        raise InputError(f"the cells of {name} have different values. Choose some that share one, with where.")
    return fit.model.replace(**{name: (*fit.model.definition.rules_of(name), rule)}).fit(start=fit)


def _cell(fit: Fit, name: str, where: Any) -> tuple[int, int]:
    """The one cell or parameter that is chosen: its flat index, and its row of the table."""
    layout, space = fit.results.layout(name, False), fit.results.design.space
    whole, rule = fit.results.layout(name, True), Estimate(where=where)
    refuse_unknown(rule.where, whole.dimensions, f"dimension of {name}")
    covered = whole.only(covered_cells(rule, whole, "where")).collapse(layout.dimensions).present
    rows = np.flatnonzero(covered.ravel()[layout.rows])
    owners = layout.rows[rows]
    if name in space.quantities and space.quantities[name].quantity.link is not Link.SHARE:
        owners = space.quantities[name].slot.ravel()[owners]
    if len(np.unique(owners)) != 1:
        example = {each: layout.dimensions[each].levels[layout.at(each, layout.rows[-1])] for each in layout.shown}
        raise InputError(
            f"a profile is of one value, but {name} has {len(np.unique(owners))} here. Choose, as in where={example}."
        )
    return int(layout.rows[rows[0]]), int(rows[0])


def _components(design: Design, solution: Solution, by: str | None) -> dict[str, float]:
    """Minus each component's log density. A source that has the dimension `by` is split along it."""
    found, components = {}, components_of(design, solution, Outcome.at(design, solution.theta))
    for name, kind, _, value, _ in components.itertuples(index=False):
        source, observed = design.sources.get(name), design.problem.observed.get(name)
        if (
            kind != "data"
            or not source
            or source.prior
            or by not in source.layout.shown
            or not isinstance(observed, np.ndarray)
        ):
            found[f"prior on {name}" if kind == "prior" else name] = -value
            continue
        for position, level in enumerate(source.layout.dimensions[by].levels):
            if (cells := source.layout.present & (source.layout.positions[by] == position)).any():
                alone = replace(
                    design.problem, observed=design.problem.observed | {name: np.where(cells, observed, np.nan)}
                )
                found[f"{name}: {level}"] = -Outcome.at(replace(design, problem=alone), solution.theta).log_likelihoods[
                    name
                ]
    return found


class _Profile:
    """Values are on the scale of the cell's limits."""

    def __init__(self, fit: Fit, name: str, where: Any) -> None:
        cell, self.row = _cell(fit, name, where)
        self.fit, wald, solution = fit, fit.table(name).iloc[self.row], fit.results.solution
        self.label = " ".join(filter(None, [name, fit.results.layout(name, False).describe(cell)]))
        link = fit.results.quantities[name].link.for_limits
        self.best = float(link.scaled(wald["estimate"]))
        with np.errstate(divide="ignore", invalid="ignore"):
            error = float(wald["se"] / link.slope(np.asarray(wald["estimate"], float)))
        self.unit = max(abs(self.best), 1.0) if link is Link.IDENTITY else 1.0
        if np.isinf(self.unit):
            raise InputError(f"{self.label} is infinite under separation, so it has no profile.")
        self.error = error if 0 < error < (np.inf if link is Link.IDENTITY else 0.7) else self.unit / 2
        space = fit.results.design.space
        self.pinned, self.centre = Pinned(fit.results.design, name, cell, self.error), self.best
        if not np.isfinite(self.best):
            if self.pinned.entry < 0 and link is not Link.LOGIT:
                raise InputError(f"{self.label} is {wald['estimate']:g} in the limit, so it has no profile.")
            self.centre = space.start[self.pinned.entry] if self.pinned.entry >= 0 else 4 * np.sign(self.best)
        self._start = near(solution, space)
        self.pinned.level_with(solution, self.centre)
        self.solutions: dict[float, Solution] = {}

    def at(self, value: float) -> Solution:
        if value not in self.solutions:
            self.solutions[value] = self.pinned.at(value, self._start)
        return self.solutions[value]

    def limit(self, sign: int, reach: float) -> float:
        """Where the signed root of twice the rise reaches `reach`. The end of the range if it never does."""

        def excess(value: float) -> float:
            if (solution := self.at(value)).failure:
                raise ArithmeticError
            return float(np.sqrt(2 * max(solution.objective - self.fit.objective, 0.0))) - reach

        end = self.pinned.bounds[sign > 0]
        if sign * self.best >= sign * end:
            return end
        inside, step = self.best if np.isfinite(self.best) else self.centre - sign * _FURTHEST / 2, reach * self.error
        try:
            while step < 2 * _FURTHEST * max(self.unit, self.error):
                trial = float(np.clip(self.centre + sign * step, *self.pinned.bounds))
                if excess(trial) > 0:
                    return brentq(excess, inside, trial, xtol=1e-4 * self.error)
                inside, step = trial, 2 * step
        except (ArithmeticError, ValueError):
            return np.nan
        return end


@repeating_cautions
def profile(
    fit: Fit,
    quantity: str,
    where: Mapping[str, Any] | None = None,
    *,
    values: Sequence[float] | None = None,
    by: str | None = None,
    level: float = 0.95,
) -> Analysis:
    """Hold one value of a quantity at each of `values`, refit the rest, and show what each source of data prefers.

    Args:
        fit: It need not have converged: a flat profile shows what the data cannot determine.
        quantity: Estimated, derived, or known, in which case it is first estimated.
        where: Labels that choose one cell or parameter, as in `{"year": 2008}`.
        values: On the natural scale. By default eleven, to three standard errors on each side.
        by: A dimension, such as "fleet", by which to split the components that have it.
        level: Of the profile interval. Priors count in the objective that it is drawn from.
    """
    refuse_unknown([quantity], fit.quantities, "quantity")
    dimensions = {name for source in fit.results.design.sources.values() for name in source.layout.shown}
    dimensions -= {"age", "to_region", "tags"}  # the outcomes of one sample
    refuse_unknown([by] if by else [], dimensions, "dimension to split by")
    check_level(level)
    refuse_inflated(fit, "a profile")
    base = _freed(fit, quantity, where)
    line, design = _Profile(base, quantity, where), base.results.design
    link, bounds = line.pinned.link, line.pinned.bounds
    grid = (
        np.clip(line.centre + line.error * np.linspace(-3, 3, 11), *bounds) if values is None else link.scaled(values)
    )
    if not len(grid) or not (np.isfinite(grid) & (grid >= bounds[0]) & (grid <= bounds[1])).all():
        raise InputError("values must lie strictly between {:g} and {:g}.".format(*link.natural(bounds)))
    grid = np.unique(grid).tolist()
    solutions = [line.at(grid[0]), *Batching().map(line.at, grid[1:])]
    reach = ndtri(0.5 + level / 2)
    lower, upper = link.natural([line.limit(sign, reach) for sign in (-1, 1)])
    ok = np.array([not solution.failure for solution in solutions])
    parts = pd.DataFrame(
        [_components(design, each, by) if good else {} for each, good in zip(solutions, ok, strict=True)]
    )
    total = np.where(ok, [solution.objective - base.objective for solution in solutions], np.nan)
    table = pd.DataFrame({"value": link.natural(grid), "converged": ok, "total": total}).join(parts - parts.min())
    wald = base.table(quantity, level=level).iloc[line.row]
    limits = {"lower": lower, "upper": upper, "wald_lower": wald["lower"], "wald_upper": wald["upper"]}
    finding = (
        f"The estimate is {wald['estimate']:.4g}, with a {100 * level:g}% profile interval of {lower:.4g} to "
        f"{upper:.4g}."
    )
    if base is not fit:
        finding += " The model takes it as known, so it was freed for this profile."
    if failed := sorted(value for value, each in line.solutions.items() if each.failure):
        finding += f" The refit did not converge at {listing(f'{value:.4g}' for value in link.natural(failed))}."
    lowest = min((each.objective for each in line.solutions.values() if not each.failure), default=np.inf)
    if lowest < base.objective - 0.01:
        finding += f" The fit is not the best: the profile reaches an objective lower by {base.objective - lowest:.3g}."
    chart = overlays.curves(
        table["value"],
        {name: table[name] for name in ["total", *parts.columns]},
        base.results.quantities[quantity].caption,
        "Rise in the objective",
        "Each component is shown above its own least value. The interval ends where the total crosses the grey line.",
        reach**2 / 2,
    )
    tables = {"profile": table, "interval": pd.DataFrame([{"estimate": wald["estimate"], **limits}])}
    return Analysis(f"Profile of {line.label}", finding, fit.simulated, tables, {"profile": chart}, fit=base)
