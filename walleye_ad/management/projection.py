"""A stock carried forward under a policy, draw by draw, and the table by which policies are compared."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from ..engine.programs.program import Static, program
from ..errors import InputError, counted, listing
from ..labels import Dimension, Layout
from ..notes import Note, caution
from ..observation import baranov_catch, fishing_for_catch
from ..population import spawning_output, survival
from ..population.recruitment import RECRUITMENT_CURVES
from ..report import overlays
from ..results.analysis import Analysis
from .processes import Later
from .recruits import Recruits, capped
from .rules import Decision, Quota, Status, as_decision, as_rule, decide
from .spread import Regional
from .state import State, in_sequence
from .uncertainty import quantiles, take

MOST_FISHING = 3.0  # the fishing mortality at which a fleet gives up on its quota
_MOST_NUMBERS = 2e8
_ROUNDS = 6
_UNSTEADY = 0.1  # the Monte Carlo error of a mean catch from 1,000 draws, as a share of it
_CAPTIONS = {
    "abundance": "Abundance (fish)",
    "spawning_biomass": "Spawning biomass",
    "catch": "Catch",
    "fishing_mortality": "Fishing mortality (per year)",
}
Policy = Callable[[int, State], Sequence[Decision]]  # for each draw, given the year's number and the states then


def _year(state: State, rate: Any, quota: Any, by_weight: Any, plus_group: bool) -> tuple[Any, dict[str, Any]]:
    """One of `rate` and `quota` is NaN."""
    numbers, unit = state.numbers, jnp.where(by_weight, state.weight, 1.0)
    needed = fishing_for_catch(quota, state.kept(numbers * unit), state.selectivity, state.natural, MOST_FISHING)
    rate = jnp.where(jnp.isnan(quota), rate, needed)
    fishing = rate * state.selectivity
    caught, total = state.kept(baranov_catch(numbers, fishing[None], state.natural)[0]), fishing + state.natural
    spread, regional = state.spread, {}
    if isinstance(spread, Regional):
        regional = {"regional_abundance": spread.by_region(numbers), "regional_catch": spread.by_region(caught * unit)}
    return spread.older(numbers * survival(total), plus_group), regional | {
        "numbers": spread.by_age(numbers),
        "caught": spread.by_age(caught),
        "selectivity": spread.averaged(state.selectivity, numbers),
        "natural": spread.averaged(state.natural, numbers),
        "abundance": numbers.sum(),
        "spawning_biomass": spawning_output(numbers, state.output, total, state.timing),
        "parents": spawning_output(numbers, state.parents.output, total, state.parents.timing),
        "catch": caught @ unit,
        "fishing_mortality": rate,
        "shortfall": jnp.where(needed >= MOST_FISHING, quota - caught @ unit, 0.0),
    }


@program()
def _years(states: State, rates: Any, quotas: Any, by_weight: Any, plus_group: Static[bool]) -> Any:
    return jax.vmap(partial(_year, by_weight=by_weight, plus_group=plus_group.value))(states, rates, quotas)


@program()
def _median_recruits(curve: Static[str], spawners: Any, alpha: Any, beta: Any) -> Any:
    return RECRUITMENT_CURVES[curve.value](spawners, alpha, beta)


def as_arrays(decisions: Sequence[Decision]) -> np.ndarray:
    """The fishing mortalities, and the quotas, each with NaN for the other kind."""
    return np.array([(np.nan, each.catch) if isinstance(each, Quota) else (each, np.nan) for each in decisions]).T


def policy_of(option: Any, name: str, year: int, years: int, by_weight: bool = False) -> Policy:
    """From a fishing mortality, a quota, a list of these by year, or a rule, which then sees the true numbers."""
    if isinstance(option, list | tuple) or np.ndim(option) == 1:
        if len(option := in_sequence(option, range(year, year + years), name)) != years:
            raise InputError(f"{name} has {len(option)} decisions, for {counted(years, 'year')}.")
        schedule = [as_decision(each, name) for each in option]
        return lambda step, states: [schedule[step]] * len(states.numbers)
    if not callable(option):
        return policy_of([option] * years, name, year, years)
    rule, before = as_rule(option, name), dict[int, tuple[Status, Decision]]()

    def policy(step: int, states: State) -> list[Decision]:
        units = states.kept(states.weight if by_weight else np.ones_like(states.weight))
        rates = (states.spread.averaged(each, states.numbers) for each in (states.selectivity, states.natural, units))
        for draw, (numbers, selectivity, natural, weight) in enumerate(
            zip(states.spread.by_age(states.numbers), *rates, strict=True)
        ):
            previous, decided = before[draw] if step else (None, None)
            unit = weight if by_weight or states.landed is not None else 1.0
            status = Status(year + step, numbers, selectivity, natural, 1.0, previous, decided, unit)
            before[draw] = status, decide(rule, status)
        return [before[draw][1] for draw in range(len(states.numbers))]

    return policy


@dataclass(frozen=True, eq=False)
class Future:
    """Draws of a stock and of its recruitment, which every policy meets alike."""

    plan: Recruits
    plus_group: bool
    states: State
    recruits: np.ndarray  # draw, year; NaN where the curve gives them
    errors: np.ndarray  # of their logs about the curve
    region: Dimension | None
    later: Later

    @classmethod
    def of(
        cls,
        plan: Recruits,
        plus_group: bool,
        states: State,
        later: Later,
        random: np.random.Generator | None,
        region: Dimension | None,
    ) -> "Future":
        recruits, sd = plan.draw(states, later.states, random), states.curve[:, 2:]
        errors = np.zeros_like(recruits) if random is None else sd * random.normal(size=recruits.shape[::-1]).T
        return cls(plan, plus_group, states, recruits, capped(errors) if np.ptp(sd) > 0 else errors, region, later)

    def _by_curve(self, step: int, spawners: Sequence[np.ndarray]) -> np.ndarray:
        """`spawners` are those of the years before, and for recruits of age 0 of this year too."""
        plan, (alpha, beta, _), back = self.plan, self.states.curve.T, max(self.plan.lag, 1)
        if back > len(spawners) or np.isnan(spawners[-back]).any():
            year = plan.year + step
            raise InputError(
                f"the curve cannot give the recruits of {year} without the spawners of {year - plan.lag} before them. "
                "Give those recruits, or that year's numbers and fishing mortality."
            )
        return _median_recruits(Static(str(plan.curve)), spawners[-back], alpha, beta) * np.exp(self.errors[:, step])

    def _year(self, step: int, numbers: Any, recruits: Any, decisions: np.ndarray, by_weight: bool) -> tuple[Any, Any]:
        states = self._at(step, numbers, recruits).without_history()
        return _years(states, *decisions, by_weight, Static(self.plus_group))

    def _at(self, step: int, numbers: Any, recruits: Any) -> State:
        states = self.later.states[step]
        return states._replace(numbers=states.spread.recruited(numbers, recruits))

    def _of_age_0(self, step: int, numbers: Any, decisions: np.ndarray, by_weight: bool) -> np.ndarray:
        """Recruits from the same year's spawners. A quota makes those depend a little on the recruits in turn."""
        if self.states.spread.by_age(self.states.parents.output)[:, 0].any():
            raise InputError("recruits of age 0 come of the same year's spawners, so their maturity must be 0.")
        recruits = np.zeros(len(numbers))
        for _ in range(_ROUNDS if np.any(self.states.parents.timing) else 1):
            recruits = self._by_curve(step, [self._year(step, numbers, recruits, decisions, by_weight)[1]["parents"]])
        return recruits

    def under(self, policy: Policy, by_weight: bool = False) -> dict[str, np.ndarray]:
        """Arrays by draw and year."""
        numbers, spawners, years = self.states.numbers, list(np.asarray(self.states.parents.past).T), []
        decisions = as_arrays([0.0] * len(numbers))
        for step, recruits in enumerate(self.recruits.T):
            if self.later.survival is not None:
                numbers = numbers * self.later.survival[step]
            if (by_curve := np.isnan(recruits).any()) and self.plan.lag:
                recruits = self._by_curve(step, spawners)
            elif by_curve:  # a rule sees those that last year's decision would leave
                recruits = self._of_age_0(step, numbers, decisions, by_weight)
            decisions = as_arrays(policy(step, self._at(step, numbers, recruits)))
            if by_curve and not self.plan.lag:
                recruits = self._of_age_0(step, numbers, decisions, by_weight)
            numbers, found = self._year(step, numbers, recruits, decisions, by_weight)
            spawners.append(found["parents"])
            years.append(found)
        return jax.tree.map(lambda *each: np.stack(each, axis=1), *years)


def check_size(draws: int, years: int, state: State) -> None:
    if draws * (years + len(state.recruits)) * len(state.numbers) > _MOST_NUMBERS:
        raise InputError(f"{draws:,} draws of {counted(years, 'year')} would not fit in memory. Take fewer.")


def by_region(future: Future, amounts: Mapping[str, np.ndarray], level: float) -> pd.DataFrame:
    """The medians and limits of amounts by draw, year and region."""
    assert future.region is not None
    tables = []
    for name, values in amounts.items():
        year = Dimension("year", tuple(range(future.plan.year, future.plan.year + values.shape[1])))
        tables.append(Layout.of(year, future.region).frame(**quantiles(values, level)))
        tables[-1].insert(0, "quantity", name)
    return pd.concat(tables, ignore_index=True)


def _outcomes(paths: Mapping[str, np.ndarray], limits: Mapping[str, float]) -> dict[str, float]:
    row = {"mean_catch": paths["catch"].mean(), "mean_fishing_mortality": paths["fishing_mortality"].mean()}
    row |= {
        f"final_{name}": np.median(paths[name][:, -1]) for name in ("abundance", "spawning_biomass") if name in paths
    }
    row |= {f"chance_of_low_{name}": (paths[name] < limit).any(axis=1).mean() for name, limit in limits.items()}
    catches = paths["catch"].mean(axis=1)
    row["chance_of_shortfall"] = (paths["shortfall"] > 0).any(axis=1).mean()
    return row | {"mean_catch_mc_se": catches.std() / np.sqrt(len(catches)), "median_catch": np.median(catches)}


def compare_options(
    future: Future,
    options: Mapping[Any, Any],
    limits: Mapping[str, float],
    by_weight: bool,
    level: float,
    note: str,
    simulated: bool,
    cautions: tuple[Note, ...],
    history: Mapping[str, pd.DataFrame],
) -> Analysis:
    """`history` has the assessment's own estimates of any of the quantities."""
    (draws, years), first = future.recruits.shape, future.plan.year
    shown = [name for name in _CAPTIONS if name != "spawning_biomass" or not np.isnan(future.states.output).all()]
    decisions, trajectories, short, regional = [], [], [], {}
    for name, option in options.items():
        found = future.under(policy_of(option, f"the option {name!r}", first, years, by_weight), by_weight)
        paths = {key: found[key] for key in (*shown, "shortfall")}
        start = paths["abundance"][:, 0]
        low, high = np.quantile(start, [0.25, 0.75])
        states = {"all": start >= 0}
        if low < high:
            states |= {"low": start <= low, "middle": (start > low) & (start < high), "high": start >= high}
        decisions += [
            {"option": name, "state": state, "chance": rows.mean(), **_outcomes(take(paths, rows), limits)}
            for state, rows in states.items()
            if rows.any()
        ]
        labels = {"option": [name] * years, "year": np.arange(first, first + years)}
        for key, values in paths.items():
            below = (values < limits[key]).mean(axis=0) if key in limits else np.nan
            columns = {"quantity": key, **quantiles(values, level), "mean": values.mean(axis=0), "chance_below": below}
            trajectories.append(pd.DataFrame(labels | columns))
        if future.region:
            regional[name] = by_region(future, {key: found[f"regional_{key}"] for key in ("abundance", "catch")}, level)
        short += [name] * bool(paths["shortfall"].any())
    table = pd.concat(trajectories, ignore_index=True).drop(columns=[] if limits else "chance_below")
    captions = _CAPTIONS | {"catch": f"Catch ({'weight' if by_weight else 'fish'})"}
    charts = {
        key: overlays.overlaid(
            {
                name: rows[["year", "estimate", "lower", "upper"]]
                for name, rows in table[table["quantity"] == key].groupby("option", sort=False)
            },
            captions[key],
            limits=len(options) <= 3,
            note=f"Lines are medians, and bands hold {100 * level:g}% of the draws.",
        )
        for key in shown
    }
    charts = {key: overlays.after(chart, history.get(key), limits.get(key)) for key, chart in charts.items()}
    finding = (
        f"{counted(draws, 'draw')} of {first}-{first + years - 1}, the same for every option. "
        f"{future.plan.sentence(years)} {note} "
        f"The low and high states are the quarters of the draws with the fewest and most fish in {first}. "
        "Final values are "
        "medians for the last year, and a chance is of it happening in any year."
    )
    if short:
        finding += f" Under {listing(short)}, some draws could not yield the catch even at F = {MOST_FISHING:g}."
    tables = {"decision": pd.DataFrame(decisions), "trajectories": table}
    if regional:
        tables["regions"] = pd.concat(regional, names=["option"]).reset_index(level=0).reset_index(drop=True)
    whole = tables["decision"].query("state == 'all'")
    if len(
        rough := whole[whole["mean_catch_mc_se"] * np.sqrt(min(draws, 1000) / 1000) > _UNSTEADY * whole["mean_catch"]]
    ):
        words = (
            f"a few huge futures decide the mean catch under {listing(rough['option'])}, so it changes with the seed."
        )
        cautions += (caution(words, "Go by median_catch, or give recruit_years, fewer years or more draws."),)
    return Analysis("Projections", finding, simulated, tables, charts, cautions=cautions)
