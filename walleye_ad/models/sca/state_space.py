"""A catch-at-age model whose numbers and fishing mortalities are states (Nielsen and Berg 2014)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...engine.problem import Problem
from ...errors import InputError
from ...inference.design import Design
from ...inference.model import Rules
from ...io.table import TableLike
from ...labels import Layout
from ...parameters.links import Link
from ...parameters.resolve import Quantity, Resolved
from ...parameters.rules import Estimate, Fixed, RulesLike
from ...parameters.space import Guess, build_space
from .base import CatchModel
from .data import CatchData, read_catches
from .quantities import BIOLOGY, by_series, common, part_of, states, yearly
from .state_space_kernel import StateSpaceKernel

_FISHING = 0.4  # assumed, for starting values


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
        arrays: Any = *_walk(resolved["fishing_mortality"]), np.ones(len(data.year) - 1, bool), self._reported()
        kernel = StateSpaceKernel(errors, *arrays, self._settings["plus_group"])  # type: ignore[call-arg]
        if cells["fishing_mortality"].slot is None:
            raise InputError("fishing_mortality has no state to estimate.", word="fishing_mortality")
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
        )

    def simulate(self, values: Mapping[str, Any] | None = None, /, *, seed: int, **more: Any) -> Any:
        """Not offered, as the first year's states have no distribution. A fit's `simulate` draws about its states."""
        raise InputError("a state-space model simulates only from a fit, about its states: use fit.simulate(seed=1).")
