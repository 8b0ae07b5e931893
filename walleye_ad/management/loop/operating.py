"""The operating model: true stocks, each conditioned on one posterior draw of an assessment."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

from ...engine.problem import Problem, Vector
from ...engine.programs.options import Tier
from ...engine.programs.program import Static, program
from ...engine.threads import in_blocks
from ...errors import InputError, amount, counted, listing, refuse_unknown
from ...labels import as_label, spans
from ...models.integrated.kernel import IntegratedKernel
from ...models.integrated.model import Integrated
from ...models.sca.future import LATELY, refuse_special
from ...models.sca.model import SCA
from ...models.sca.quantities import UNITS
from ...notes import Note, as_notes, caution, cautions_among, cautions_of
from ...population import spawning_output
from ...population.recruitment import steady_recruits
from ...results.estimates import marked
from ...results.fit import Fit
from ...results.posterior import Posterior
from ..curves import Curve
from ..rules import Status
from ..spread import flat
from ..state import Assessment, Reader, assessment_of, known_by_age
from ..uncertainty import take
from .dynamics import Settings, Truth


def _line(x: Array, y: Array) -> Array:
    """The intercept, slope and residual sd of least squares, passing over any y that is NaN."""
    x = jnp.where(jnp.isnan(y), jnp.nan, x)
    across, up = x - jnp.nanmean(x), y - jnp.nanmean(y)
    slope = jnp.nansum(across * up) / jnp.nansum(across**2)
    sd = jnp.sqrt(jnp.nansum((up - slope * across) ** 2) / ((~jnp.isnan(y)).sum() - 2))
    return jnp.stack([jnp.nanmean(y) - slope * jnp.nanmean(x), slope, sd])


def _truth(reader: Reader, settings: Settings, problem: Problem, facts: dict[str, Any], theta: Vector) -> Truth:
    """`facts` has each series' `latest` year, the years of `allocation`, and a `curve` that may be NaN."""
    state, values = reader.of_model(problem, theta), problem.parameters.values(theta)
    years, lag = len(state.recruits), facts["lag"].value
    kernel: Any = problem.kernel
    series, n = jnp.arange(len(facts["latest"])), len(settings.held)
    selectivity = values["selectivity"][series, ..., facts["latest"]]
    if isinstance(kernel, IntegratedKernel):
        selectivity = jax.vmap(flat)(kernel.placed(selectivity[..., None], len(state.spread.settled)))[..., 0]
    effort = problem.observed["effort"][:, :years]
    full = (values["catchability"][:n] * jnp.exp(values["effort_deviation"]))[:, :years] * jnp.nan_to_num(effort)
    full = jnp.where(settings.held[:, None] & facts["allocation"][None], full, 0.0)
    allocation = jnp.nanmean(full / full.sum(axis=0, keepdims=True), axis=1)
    abundance = problem.predict(theta).derived["total_abundance"][:years]

    parents = state.spawners[: years - lag]
    log_alpha, slope, sd = _line(parents, jnp.log(state.recruits[lag:] / parents))
    curve = jnp.where(jnp.isnan(facts["curve"]), jnp.stack([jnp.exp(log_alpha), -slope, sd]), facts["curve"])
    each = spawning_output(
        state.spread.per_recruit(state.natural, reader.plus_group), state.output, state.natural, state.timing
    )
    steady = jnp.where(curve[1] > 0, steady_recruits("ricker", each, curve[0], curve[1]), jnp.inf)
    timing = values["survey_timing"][series[n:] - n, facts["latest"][n:]] if len(series) > n else jnp.zeros(0)
    return Truth(
        state._replace(curve=curve),
        values["catchability"][series, facts["latest"]],
        selectivity,
        timing,
        allocation,
        jnp.where(settings.free[None], jax.vmap(_line, (None, 0), 1)(abundance, effort), 0.0),
        values.get("sigma", jnp.ones(())),
        each * jnp.clip(steady, 0, settings.most_recruits),
    )


@program(tier=Tier.TUNED)
def _truths(reader: Reader, settings: Settings, problem: Problem, facts: dict[str, Any], thetas: Any) -> Truth:
    return jax.vmap(partial(_truth, reader, settings, problem, facts))(thetas)


def _assessed_by(model: Assessment, assessment: Any) -> SCA:
    if isinstance(model, Integrated) != (assessment is not None):
        raise InputError("assessment must be given for a fit of wa.Integrated, and for no other.")
    chosen = model if assessment is None else assessment
    refuse_special(model.definition)
    if not (isinstance(chosen, SCA) and chosen.definition.data.driven.all()) or {
        *model.definition.rules,
        *chosen.definition.rules,
    } & {*UNITS}:
        raise InputError("an operating model needs a wa.SCA with effort for every fishery, and totals in fish.")
    refuse_special(chosen.definition)
    if model.definition.data.unobserved.any() or chosen.definition.data.unobserved.any():
        raise InputError("an operating model cannot have unobserved years, as it needs each year's effort.")
    ours, theirs = (
        (d.year.levels, d.age.levels, [*map(d.series.name, range(len(d.series)))], d.active.tolist(), d.driven.tolist())
        for d in (model.definition.data, chosen.definition.data)
    )
    if ours != theirs:
        raise InputError("assessment must have the same years, ages, fisheries and surveys as the integrated model.")
    return chosen


class Conditioning(NamedTuple):
    """What a closed loop takes from an operating model."""

    model: SCA  # whose errors and sample sizes the new data have
    settings: Settings
    forecast_sd: float
    mode: Truth  # the stock at the posterior mode
    truths: Truth  # one for each draw
    numbers: np.ndarray  # by past year and cell, at the mode
    mortality: np.ndarray  # likewise the total mortality
    usual: Status  # the stock of an average past year

    def identity(self) -> Any:
        """To single precision, so that the same draws worked on another machine are the same truth."""
        arrays = jax.tree.leaves((self.truths, self.settings, self.forecast_sd))
        return [self.model.definition.identity(), *(np.asarray(each, np.float32) for each in arrays)]


class OperatingModel:
    """The true stocks on which procedures are tried, with their fisheries and the errors in what is seen of them.

    Each posterior draw gives one stock: its numbers, catchability, selectivity and sigma, a Ricker curve fitted to
    its spawners and recruits, and a line of effort against abundance for each fishery that has no quota.

    Args:
        source: The posterior of a `wa.SCA` or `wa.Integrated`. A fit gives only one stock, at its estimates.
        quota_fleet: The fleet, or fleets, held to the quota. Every other is a sport fleet, and regulates itself.
        quota_share: Their share of the total allowable catch.
        assessment: For a `wa.Integrated`: the `wa.SCA` of the same catches and surveys, which ignores space. The new
            data have its errors and sample sizes, and procedures fit it unless they have their own model.
        allocation_years: The years whose split of that fleet's F among its series goes on. By default all.
        most_recruits: A cap on recruitment, in fish.
        curve: A Ricker `Curve` for every stock, in place of its own.
        sport_effort: Whether the sport fleets fish at all.
        weight_at_age: As for `Stock`, like the next three. Maturity is needed, here or in the assessment.
        maturity: By age.
        spawning_weight: By age.
        spawning_timing: The share of the year that has passed at spawning.
        observation_error: A multiple of every error in the data. At 1, totals have the assessment's own.
        composition_sd: Of the log of each age's share of a sample.
        forecast_sd: Of the log of the recruits that an assessment is told to expect.
        implementation_sd: Of the log of the quota fleet's F.
    """

    def __init__(
        self,
        source: Posterior | Fit,
        *,
        quota_fleet: str | Sequence[str],
        quota_share: float,
        assessment: SCA | None = None,
        allocation_years: Sequence[int] | None = None,
        most_recruits: float = math.inf,
        curve: Curve | None = None,
        sport_effort: bool = True,
        weight_at_age: Any = None,
        maturity: Any = None,
        spawning_weight: Any = None,
        spawning_timing: float | None = None,
        observation_error: float = 1.0,
        composition_sd: float = 0.2,
        forecast_sd: float = 0.38,
        implementation_sd: float = 0.05,
    ) -> None:
        fit, model = assessment_of(source)
        assessed = _assessed_by(model, assessment)
        data = assessed.definition.data
        n = data.series.fisheries
        biology = {"weight_at_age": weight_at_age, "maturity": maturity, "spawning_weight": spawning_weight}
        known = known_by_age(biology | {"spawning_timing": spawning_timing}, data.age, model)
        if not {"maturity", "weight_at_age"} <= {*known, *model.definition.rules}:
            raise InputError("an operating model needs maturity and weight_at_age, here or in the assessment.")
        if not 0 < data.age.array[0] <= len(data.year) - 5:
            raise InputError("an operating model needs recruits of age 1 or more, and 5 years of them with spawners.")
        if not 0 < amount(quota_share, "quota_share") <= 1:
            raise InputError(f"quota_share must be above 0 and at most 1, not {quota_share}.")
        if curve is not None and not (isinstance(curve, Curve) and curve.form == "ricker"):
            raise InputError('curve must be a Curve of the form "ricker".')

        fleets, fishing = data.series.fleet.array[data.series.positions[:n, 0]], data.active[:n, -LATELY:].any(axis=1)
        named = [as_label(name) for name in np.atleast_1d(np.array(quota_fleet, object))]
        refuse_unknown(
            named or [None],
            dict.fromkeys(fleets[fishing].tolist()),
            "fleet that fished lately",
            "quota_fleet",
        )
        held: Any = np.isin(fleets, named) & fishing
        free = ~held & fishing & bool(sport_effort)
        for number in np.flatnonzero(free & (data.active[:n].sum(axis=1) < 3)).tolist():
            raise InputError(f"{data.series.name(number)} has under 3 years of effort, too few to relate to abundance.")
        years = data.year.levels if allocation_years is None else np.atleast_1d(allocation_years).tolist()
        chosen = np.isin(np.arange(len(data.year)), data.year.positions(years, "allocation_years"))
        if not data.active[:n][held][:, chosen].any():
            raise InputError(f"allocation_years: {listing(named)} did not fish in {spans(years)}.")
        settings = Settings(
            float(quota_share),
            math.inf if most_recruits == math.inf else amount(most_recruits, "most_recruits", zero=False),
            amount(implementation_sd, "implementation_sd"),
            amount(observation_error, "observation_error"),
            amount(composition_sd, "composition_sd"),
            held,
            free,
            model.definition.settings["plus_group"],
        )
        forecast_sd = amount(forecast_sd, "forecast_sd")

        facts = {
            "latest": len(data.year) - 1 - data.active[:, ::-1].argmax(axis=1),
            "allocation": chosen,
            "lag": Static(model.definition.lag),
            "curve": np.array([curve.alpha, curve.beta, curve.sd], float) if curve else np.full(3, np.nan),
        }
        mode = fit.results.solution.theta[None]
        thetas = source.record["theta"].reshape(-1, mode.shape[1]) if isinstance(source, Posterior) else mode
        reader = Reader(known, 0, len(data.year), 1, settings.plus_group)
        program = _truths.given(reader, settings, fit.results.design.problem, facts)
        both = in_blocks(program, np.vstack([mode, thetas]), 64)
        at_mode, truths = take(both, 0), take(both, slice(1, None))
        numbers, fishing = (fit.results.derived[name].estimate for name in ("abundance", "fishing_mortality"))
        if isinstance(kernel := fit.results.design.problem.kernel, IntegratedKernel):
            numbers, fishing = flat(numbers), np.array([flat(each) for each in kernel.placed(fishing, len(numbers))])
        state, numbers = at_mode.state, numbers.T[: len(data.year)]
        mortality = state.natural + fishing.sum(axis=0).T[: len(data.year)]
        usual = numbers.mean(axis=0)
        selectivity, natural = (state.spread.averaged(each, usual) for each in (state.selectivity, state.natural))
        status = Status(
            assessed.definition.years()[-1] + 1,
            state.spread.by_age(usual),
            selectivity / selectivity.max(),
            natural,
            float(quota_share),
        )
        self.conditioning = Conditioning(assessed, settings, forecast_sd, at_mode, truths, numbers, mortality, status)
        self._basis, self._simulated = model.title, model.simulated
        self.notes = as_notes([*cautions_of(source), *self._notes(fit)])

    @property
    def cautions(self) -> tuple[Note, ...]:
        """The notes that cast doubt on its stocks, those of its assessment included. A closed loop repeats them."""
        return cautions_among(self.notes)

    def _notes(self, fit: Fit) -> tuple[str, ...]:
        truths, notes = self.conditioning.truths, list[str]()
        processes = fit.model.definition.processes(fit.results.design)
        if held := [name for name in (*processes.carried, *processes.held) if name != "recruitment"]:
            words = (
                f"the true stocks keep the last year's {listing(held)}, which the assessment found to vary at random."
            )
            notes.append(caution(words, "Take the risks as too low, or try other fixed values."))
        if unbounded := (truths.state.curve[:, 1] <= 0).sum():
            words = (
                f"In {unbounded:,} of {counted(len(truths.sigma), 'stock')}, recruits for each spawner do not fall "
                "as spawners rise"
            )
            if self.conditioning.settings.most_recruits == math.inf:
                raise InputError(f"{words}, so the stock would grow without end. Give most_recruits, or a curve.")
            notes.append(f"{words}, so only the cap holds them.")
        if dying := int((truths.unfished == 0).sum()):
            notes.append(f"{counted(dying, 'stock')} would die out even unfished.")
        data = self.conditioning.model.definition.data
        if ended := [data.series.name(n) for n in np.flatnonzero(~data.active[:, -LATELY:].any(axis=1)).tolist()]:
            notes.append(f"With no data in the last {LATELY} years, these have ended: {listing(ended)}.")
        falling = np.flatnonzero(self.conditioning.mode.effort_line[1] < 0).tolist()
        if names := [data.series.name(number) for number in falling]:
            notes.append(f"Effort falls as abundance rises for {listing(names)}, which so does not regulate itself.")
        return tuple(notes)

    @property
    def simulated(self) -> bool:
        """Whether the data that it is conditioned on were simulated."""
        return self._simulated

    @property
    def stocks(self) -> pd.DataFrame:
        """For each: its Ricker curve, unfished spawning biomass and sigma, and its older fish at the start."""
        truths = self.conditioning.truths
        table = pd.DataFrame(truths.state.curve, columns=["alpha", "beta", "sd"]).assign(
            unfished_spawning_biomass=np.asarray(truths.unfished),
            sigma=np.asarray(truths.sigma),
            survivors=np.nansum(truths.state.numbers, axis=1),
        )
        return marked(self.simulated, table)

    @property
    def fisheries(self) -> pd.DataFrame:
        """At the mode: each series' share of the quota fleet's F, or else its line of effort against abundance."""
        series, (intercept, slope, sd) = (
            self.conditioning.model.definition.data.series,
            self.conditioning.mode.effort_line,
        )
        table = pd.DataFrame(
            {"series": map(series.name, range(series.fisheries)), "allocation": self.conditioning.mode.allocation}
        )
        return marked(self.simulated, table.assign(intercept=intercept, slope=slope, sd=sd))

    def __repr__(self) -> str:
        basis = f"{self._basis}{' (simulated data)' * self.simulated}"
        return " ".join(
            [f"Operating model of {counted(len(self.conditioning.truths.sigma), 'stock')}, from {basis}.", *self.notes]
        )
