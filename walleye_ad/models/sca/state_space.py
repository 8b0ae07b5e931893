"""A catch-at-age model whose numbers and fishing mortalities are states (Nielsen and Berg 2014)."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...errors import InputError
from ...inference.design import Design
from ...inference.model import Rules
from ...inference.problem import AbstractKernel, Prediction, Problem
from ...io.table import TableLike
from ...labels import Layout
from ...likelihood import LogNormal
from ...observation import baranov_catch, survey_index
from ...parameters.links import Link
from ...parameters.resolve import Quantity, Resolved
from ...parameters.rules import Estimate, Fixed, RulesLike
from ...parameters.space import Guess, build_space
from ...population import grow_older, survival, total_mortality
from .base import CatchModel
from .data import CatchData, read_catches
from .kernel import Error, summaries
from .quantities import BIOLOGY, by_series, common, part_of, states, yearly

_FISHING = 0.4  # assumed, for starting values


def _by_term(numbers: Any, fishing: Any, younger: Any, xp: ModuleType) -> list[Any]:
    """The states that meet in one term of the data, of survival and of the walk in F. Each array is of such sets."""
    cells, ages = xp.concatenate([numbers[None], fishing]), xp.arange(len(numbers))[:, None]
    before = cells[..., :-1]
    survival = xp.concatenate([numbers[None, :, 1:], xp.concatenate([before[:, :1], before[:, :-1]], axis=1), before])
    steps = xp.stack([fishing[..., 1:], fishing[..., :-1]])
    neighbours = xp.where(younger[:, :, None] == ages, steps[:, :, None], 0).sum(axis=3)
    return [cells, survival, xp.concatenate([steps, neighbours])]


class _Kernel(AbstractKernel):
    errors: dict[str, Error]
    steps: Bool[Array, "fishery age year-1"]  # the changes in F that have a density: one for each state
    younger: Int[Array, "fishery age year-1"]  # the age of the state before that, or -1
    reported: Float[Array, " age"] | None
    plus_group: bool = eqx.field(static=True)

    def _data(self, values: dict[str, Array], observed: dict[str, Any], states: Array) -> dict[str, Any]:
        numbers, fishing, natural = states[0], states[1:], values["natural_mortality"]
        medians = {"catch_at_age": baranov_catch(numbers, fishing, natural) / values["catch_scale"]}
        if "index_at_age" in observed:
            total, timing = total_mortality(fishing, natural), values["survey_timing"][:, None]
            medians["index_at_age"] = survey_index(numbers, total, values["catchability"], timing)
        sigma = {"catch_at_age": values["sigma"][: len(fishing)], "index_at_age": values["sigma"][len(fishing) :]}
        return {name: LogNormal(medians[name], self.errors[name].sd(sigma[name])) for name in medians}

    def _survival(self, values: dict[str, Array], states: Array) -> Float[Array, ""]:
        """The states are this year's numbers, and last year's numbers and F: of the age before, then of the same."""
        (younger, same), natural = jnp.split(states[1:], 2), values["natural_mortality"][:, :-1]
        aged = younger[0, 1:] * survival(total_mortality(younger[1:, 1:], natural[:-1]))
        kept = same[0, -1:] * survival(total_mortality(same[1:, -1:], natural[-1:]))
        expected = grow_older(jnp.concatenate([aged, kept]), younger[0, 0], self.plus_group)
        return -LogNormal(expected, values["process_sd"][:, None]).log_density(states[0])

    def _walk(self, values: dict[str, Array], states: Array) -> Float[Array, ""]:
        """The yearly changes in log F are AR(1) across each fishery's ages. The states are two years' of two ages."""
        sd, follows = values["fishing_sd"][..., None], self.younger >= 0
        theirs = jnp.where(self.younger[:, :, None] == jnp.arange(sd.shape[1])[:, None], sd[:, None], 0.0).sum(axis=2)
        own, neighbour = (
            jnp.log(jnp.where(used, after, 1.0) / jnp.where(used, before, 1.0)) / jnp.where(used, size, 1.0)
            for (after, before), used, size in ((states[:2], self.steps, sd), (states[2:], follows, theirs))
        )
        kept = jnp.where(follows, values["fishing_correlation"][:, None, None], 0.0)
        variance = (1 - kept**2) * jnp.where(self.steps, sd, 1.0) ** 2
        terms = (own - kept * neighbour) ** 2 / (1 - kept**2) + jnp.log(2 * math.pi * variance)
        return jnp.where(self.steps, terms, 0.0).sum() / 2

    def separate_terms(self, values: dict[str, Array], observed: dict[str, Any]) -> list[tuple[Callable, Array]]:
        def data(states: Array) -> Array:
            found = self._data(values, observed, states)
            return -sum((each.log_density(observed[name]) for name, each in found.items()), jnp.zeros(()))

        terms = data, partial(self._survival, values), partial(self._walk, values)
        return list(
            zip(terms, _by_term(values["abundance"], values["fishing_mortality"], self.younger, jnp), strict=True)
        )

    def predict(self, values: dict[str, Array], observed: dict[str, Any], states: Array | None = None) -> Prediction:
        numbers, fishing = values["abundance"], values["fishing_mortality"]
        cells, surviving, walking = _by_term(numbers, fishing, self.younger, jnp)
        return Prediction(
            self._data(values, observed, cells),
            {"recruitment": numbers[0]} | summaries(values, numbers, fishing, self.reported),
            {"fishing_process": self._walk(values, walking), "survival_process": self._survival(values, surviving)},
        )


def _quantities(data: CatchData, given: Rules) -> list[Quantity]:
    fisheries, surveys, (numbers, fishing) = part_of(data, "catch"), part_of(data, "index"), states(data)
    fleets, each_fleet = data.series.axis(fisheries), Estimate(by=["fleet", "region"])
    caught, indexed = data.measured["catch_at_age"], data.measured["index_at_age"]
    every, recruits = by_series(data, slice(None), ages=True), data.age.levels[0]
    processes = Estimate(by=["age"], groups={"age": [data.age.levels[1:]]})
    found = [
        replace(numbers, default=Estimate(by=["age", "year"])),
        replace(fishing, default=Estimate(by=["fleet", "region", "age", "year"])),
        *common(data, given),
        Quantity(
            "catch_scale", "True catch over that reported", by_series(data, fisheries, ages=True), Link.LOG, Fixed(1.0)
        ),
        Quantity(
            "sigma",
            "Standard deviation of the data's logs",
            every.only(caught.weighted | indexed.weighted),
            Link.LOG,
            each_fleet,
            variance=True,
        ),
        Quantity(
            "process_sd",
            f"Standard deviation of log recruits' steps (age {recruits}) and of log survival",
            Layout.of(data.age),
            Link.LOG,
            processes,
            variance=True,
        ),
        Quantity(
            "fishing_sd",
            "Standard deviation of log F's steps",
            Layout.of(fleets, data.age),
            Link.LOG,
            each_fleet,
            variance=True,
        ),
        Quantity(
            "fishing_correlation",
            "Correlation of those steps at neighbouring ages",
            Layout.of(fleets),
            Link.CORRELATION,
            each_fleet,
            variance=True,
        ),
    ]
    if indexed.seen.any():
        seen = by_series(data, surveys, ages=True).only(indexed.seen[surveys])
        found.append(Quantity("catchability", "Catchability", seen, Link.LOG, Estimate(by=["fleet", "region", "age"])))
    return found


def _guesses(data: CatchData, resolved: Mapping[str, Resolved]) -> dict[str, Guess]:
    """The numbers that would yield the catches at a middling F, with an age's mean for any year unseen."""
    n, caught = data.series.fisheries, data.measured["catch_at_age"].value
    total = resolved["natural_mortality"].filled(0.25) + _FISHING
    summed = np.nansum(caught, axis=0)
    logs = np.ma.log(np.ma.masked_equal(summed, 0) * total / _FISHING / -np.expm1(-total))
    usual = logs.mean(axis=1, keepdims=True).filled(logs.max())
    numbers = np.exp(np.where(np.ma.getmaskarray(logs), usual, logs.data))
    return {
        "abundance": Guess(numbers, 30.0),
        "fishing_mortality": Guess(np.full((n, *numbers.shape), _FISHING / n), 30.0),
        "natural_mortality": Guess(total - _FISHING, 1.0),
        "catchability": Guess(data.measured["index_at_age"].value[n:] / numbers, 5.0),
        "catch_scale": Guess(1.0, 10.0),
        "sigma": Guess(np.full((len(caught), *numbers.shape), 0.4), 1.0),
        "process_sd": Guess(np.r_[0.7, np.full(len(numbers) - 1, 0.2)], len(data.year) / 2),
        "fishing_sd": Guess(np.full((n, len(numbers)), 0.2), len(data.year) / 4),
        "fishing_correlation": Guess(np.full(n, 0.5), len(data.year) / 2),
    }


def _walk(fishing: Resolved) -> tuple[np.ndarray, np.ndarray]:
    """The kernel's `steps` and `younger`. Ages that share a state count once, at the youngest."""
    slot = np.broadcast_to(fishing.slot, fishing.quantity.layout.shape)
    leads = (slot >= 0) & (slot != np.pad(slot, ((0, 0), (1, 0), (0, 0)), constant_values=-1)[:, :-1])
    if leads.sum() != fishing.size or any(rule._form or rule.prior or rule.zero_sum for rule in fishing.rules):
        raise InputError(
            "fishing_mortality is a random walk, so each estimate must be for one series and year, and only "
            "neighbouring "
            'ages can share: by = ["fleet", "age", "year"], groups = { age = [[6, 7]] }.',
            word="fishing_mortality",
        )
    steps = leads[..., 1:] & (slot[..., :-1] >= 0)
    latest = np.maximum.accumulate(np.where(steps, np.arange(slot.shape[1])[:, None], -1), axis=1)
    return steps, np.where(steps, np.pad(latest, ((0, 0), (1, 0), (0, 0)), constant_values=-1)[:, :-1], -1)


class StateSpace(CatchModel):
    """A state-space assessment like SAM's, in which F takes a random walk and survival has process error.

    The numbers and F at each age and year are integrated out. The first year's have no density of their own.

    Args:
        catch_at_age: year, fleet, region, age, `catch` in fish. An `sd` is known; a `weight` divides sigma by its root.
        index_at_age: Likewise for surveys, with `index`.
        natural_mortality: Per year. It has no default.
        fishing_mortality: By default a state for each series, age and year. Rules may join ages, or fix cells at 0.
        catchability: Of surveys, by fleet, region, year and age. By default estimated for each series and age.
        survey_timing: The share of the year that has passed when a survey is made; by default 0.
        catch_scale: The true catch over that reported, by fleet, region, year and age; by default 1.
        sigma: The standard deviation of the data's logs, by the same. By default estimated for each series.
        process_sd: By age: of the steps in log recruits, and then of log survival. By default one estimate for each.
        fishing_sd: Of the steps in log F, by fleet, region and age. By default estimated for each series.
        fishing_correlation: Of those steps at neighbouring ages, which fades with distance. Likewise.
        weight_at_age: As for `wa.SCA`, like all that follow.
        catch_weight: For `total_catch`.
        maturity: For `spawning_biomass`.
        spawning_weight: By default `weight_at_age`.
        spawning_timing: By default 0.
        plus_group: Whether the oldest age keeps its own survivors.
        report_ages: The ages over which `mean_fishing_mortality` is taken.
        first_year: The model's first year; by default that of the data.
        last_year: Likewise its last.
        ages: Every age; by default those of the tables.
        title: A name for summaries and reports.
        simulated: Whether the data are simulated, so that every output says so.
        parts: Rules for the parts of random effects and curves, such as `catchability_sd`.
    """

    KEY, TITLE = "state_space", "State-space assessment"
    TABLES = ("catch_at_age", "index_at_age")
    QUANTITIES = (
        "natural_mortality",
        "fishing_mortality",
        "catchability",
        "survey_timing",
        "catch_scale",
        "sigma",
        "process_sd",
        "fishing_sd",
        "fishing_correlation",
        *BIOLOGY,
        "catch_weight",
        "spawning_timing",
    )
    HEADLINE = ("spawning_biomass", "mean_fishing_mortality", "total_abundance", "recruitment")

    def __init__(
        self,
        *,
        catch_at_age: TableLike | None = None,
        index_at_age: TableLike | None = None,
        natural_mortality: RulesLike = None,
        fishing_mortality: RulesLike = None,
        catchability: RulesLike = None,
        survey_timing: RulesLike = None,
        catch_scale: RulesLike = None,
        sigma: RulesLike = None,
        process_sd: RulesLike = None,
        fishing_sd: RulesLike = None,
        fishing_correlation: RulesLike = None,
        weight_at_age: RulesLike = None,
        catch_weight: RulesLike = None,
        maturity: RulesLike = None,
        spawning_weight: RulesLike = None,
        spawning_timing: RulesLike = None,
        plus_group: bool = True,
        report_ages: Sequence[int] | None = None,
        first_year: int | None = None,
        last_year: int | None = None,
        ages: Sequence[int] | None = None,
        title: str | None = None,
        simulated: bool = False,
        **parts: RulesLike,
    ) -> None:
        self._take(locals())

    def _read(self) -> None:
        if "catch_at_age" not in self._tables:
            raise InputError("a state-space model needs a table of catch_at_age.")
        self._check_biology()
        tables = {
            name: table if "sd" in table or "weight" in table else table.with_column("weight", np.ones(len(table)))
            for name, table in self._tables.items()
        }
        self._data = read_catches(tables, self._settings, closures=False)

    def _assemble(self, rules: Rules) -> Design:
        data, resolved = self._data, self._resolved(_quantities(self._data, rules), rules)
        space = build_space(resolved.values(), _guesses(data, resolved), rules, self._room)
        cells = {name: space.cells(name).widened(each.quantity.layout.shape) for name, each in resolved.items()}
        observed, errors, sources = self._measurements()
        arrays: Any = *_walk(resolved["fishing_mortality"]), self._reported()
        kernel = _Kernel(errors, *arrays, self._settings["plus_group"])  # type: ignore[call-arg]
        numbers, fishing = (cells[name].slot for name in ("abundance", "fishing_mortality"))
        if fishing is None:
            raise InputError("fishing_mortality has no state to estimate.", word="fishing_mortality")
        meeting = [each - 1 for each in _by_term(numbers + 1, fishing + 1, arrays[1], np)]
        meeting[1][-len(meeting[0]) :, :-1] = -1  # only the oldest age keeps its own survivors
        latent = np.array(space.latent)
        for name in ("abundance", "fishing_mortality"):
            latent[space.entries[name]] = space.free[space.entries[name]]
        notes = [*data.notes, *(note for each in resolved.values() for note in each.notes)]
        notes += ["survey_timing was not given, so it is 0, the start of the year."] * (
            "survey_timing" in resolved.keys() - rules
        )
        derived = [
            Quantity("recruitment", "Recruits (fish)", Layout.of(data.year), Link.LOG),
            *yearly(data, {*rules, *self._settings}),
        ]
        return Design(
            Problem(space.mapping(cells), kernel, observed),
            replace(space, latent=latent),
            {each.name: each for each in derived},
            sources,
            tuple(notes),
            penalties={"fishing_process": "fishing_mortality", "survival_process": "abundance"},
            hidden=tuple(name for name, each in resolved.items() if not each.layout.present.any()),
            steps=space.sole_level("year"),
            meeting=meeting if space.effects is None else None,
        )

    def simulate(self, values: Mapping[str, Any] | None = None, /, *, seed: int, **more: Any) -> Any:
        """Not offered, as the first year's states have no distribution. A fit's `simulate` draws about its states."""
        raise InputError("a state-space model simulates only from a fit, about its states: use fit.simulate(seed=1).")
