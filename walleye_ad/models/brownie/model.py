"""The Brownie model's arguments, quantities and assembly."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, Self

import numpy as np

from ...engine.problem import Problem
from ...errors import InputError, refuse_unknown
from ...inference.design import Design, Sampling, Source
from ...inference.model import Rules
from ...io.table import TableLike
from ...labels import Label
from ...likelihood.tag_returns import tally
from ...parameters.rules import Estimate, Fixed, Rule, RulesLike
from ...parameters.space import build_space
from ..builtin import BuiltInModel
from .data import read_tags, without_cohorts
from .kernel import LIKELIHOODS, BrownieKernel
from .quantities import CLASSICAL, INSTANTANEOUS, RETENTION, Rates
from .start import guesses


class Brownie(BuiltInModel):
    """A tag-return model with ages, regions, fleets and movement (Vandergoot 2014, chapters 3 and 4).

    Tables are DataFrames or file names, and quantities take rules. A column with one level may be left out.

    Args:
        releases: year, region, age, `released`. Any further column is a dimension that every quantity may use.
        recoveries: release_year, release_region, release_age, the further columns, year, region, fleet,
            `recovered`. A missing row is zero. Leave it out of a model that is only to simulate.
        reporting: The share of caught tags that are reported. It has no default.
        fishing_mortality: Per year, when fully selected. By default estimated by year, region and fleet.
        natural_mortality: Per year. By default one estimate.
        selectivity: From 0 to 1; by default 1.
        movement: The share of fish that go from `region` to `to_region` each year. By default estimated.
        initial_retention: The share of tags that survive tagging; by default 1.
        shedding: The instantaneous annual rate of tag loss; by default 0.
        effort: year, region, fleet, `effort`. With it, fishing mortality is catchability x effort.
        catchability: Per unit of effort. By default estimated by region and fleet.
        release_timing: The share of the year that has passed at release; by default 0.
        mixing: Fishing mortality in the year of release, as a multiple of that on tags that have mixed; by default 1.
        catch_mortality: The share of a fleet's fish that die, where some are let go without their tags. It changes
            no fit, and gives the `total_mortality` of fish.
        survival: Annual survival. This or `recovery_rate` gives the classical form, with no instantaneous rates.
        recovery_rate: The share of tags alive at the start of a year that are caught and reported in it.
        movement_timing: "before_fishing", in every year including that of release, or "after_fishing".
        likelihood: "multinomial"; "conditional" on each cohort's number of returns; or "dirichlet_multinomial".
        dispersion: Of the last: returns have about 1 + dispersion times the multinomial variance.
        follow_up: How many years a cohort is observed, its release year included.
        last_year: The last year of releases and recoveries; by default that of the data.
        regions: All of the regions, where the tables do not show them all.
        fleets: Likewise the fleets.
        ages: Likewise the ages, or names of stages that last a year each. The oldest is a plus group.
        integrate: Quantities to integrate out by the Laplace approximation, with no density but the model's own.
        reml: Whether to integrate out every parameter but the variances, or the quantities to treat so.
        title: A name for summaries and reports.
        simulated: Whether the data are simulated, so that every output says so.
        parts: Rules for the parts of random effects and curves, such as `natural_mortality_sd`.
    """

    KEY, TITLE = "brownie", "Brownie tag-return model"
    TABLES = ("releases", "recoveries", "effort")
    QUANTITIES = (*INSTANTANEOUS, *CLASSICAL, "movement", *RETENTION, "dispersion")
    HEADLINE = ("natural_mortality", "fishing_mortality", "survival")

    def __init__(
        self,
        *,
        releases: TableLike | None = None,
        recoveries: TableLike | None = None,
        reporting: RulesLike = None,
        fishing_mortality: RulesLike = None,
        natural_mortality: RulesLike = None,
        selectivity: RulesLike = None,
        movement: RulesLike = None,
        initial_retention: RulesLike = None,
        shedding: RulesLike = None,
        effort: TableLike | None = None,
        catchability: RulesLike = None,
        release_timing: RulesLike = None,
        mixing: RulesLike = None,
        catch_mortality: RulesLike = None,
        survival: RulesLike = None,
        recovery_rate: RulesLike = None,
        movement_timing: str = "before_fishing",
        likelihood: str = "multinomial",
        dispersion: RulesLike = None,
        follow_up: int | None = None,
        last_year: int | None = None,
        regions: Sequence[Label] | None = None,
        fleets: Sequence[Label] | None = None,
        ages: Sequence[Label] | None = None,
        integrate: Sequence[str] | None = None,
        reml: bool | Sequence[str] = False,
        title: str | None = None,
        simulated: bool = False,
        **parts: RulesLike,
    ) -> None:
        self._take(locals())

    def _read(self) -> None:
        given, settings = self._rules.keys() | self._tables.keys(), self._settings
        if "releases" not in given:
            raise InputError("a Brownie model needs a table of releases.")
        refuse_unknown([settings["likelihood"]], LIKELIHOODS, "likelihood")
        refuse_unknown([settings["movement_timing"]], ["before_fishing", "after_fishing"], "movement_timing")
        classical = given & set(CLASSICAL)
        for one, other in (*product(classical, given & {*INSTANTANEOUS, "effort"}), ("effort", "fishing_mortality")):
            if {one, other} <= given:
                raise InputError(f"{one} and {other} describe the same thing in different ways. Give one.", word=other)
        for name, needed, met in (
            ("catchability", "a table of effort", "effort" in given),
            ("dispersion", 'likelihood = "dirichlet_multinomial"', settings["likelihood"] == "dirichlet_multinomial"),
        ):
            if name in given and not met:
                raise InputError(f"{name} needs {needed}.", word=name)
        if "reporting" not in given and not classical and settings["likelihood"] != "conditional":
            raise InputError(
                "a Brownie model needs reporting: the share of caught tags that are reported, or a rule to estimate it."
            )
        self._data = read_tags(self._tables["releases"], self._tables.get("recoveries"), settings)

    def _refuse_unfittable(self) -> None:
        if not self._data.returns.any():
            table = self._tables.get("recoveries")
            raise (
                InputError("there is no table of recoveries to fit.")
                if table is None
                else table.fault("it has no returns to fit.")
            )

    def _assemble(self, rules: Rules) -> Design:
        data, likelihood = self._data, self._settings["likelihood"]
        rules, moves_first = {**self._when_absent(), **rules}, self._settings["movement_timing"] == "before_fishing"
        rates = Rates(data, rules, self._tables.get("effort"), likelihood, moves_first)
        resolved, cohorts = rates.resolved, rates.cohorts()
        space = build_space(resolved.values(), guesses(data, resolved, rates.group), rules, self._room)
        cells, kernel = rates.cells(space), BrownieKernel(cohorts, likelihood, moves_first)
        problem = Problem(space.mapping(cells), kernel, {"recoveries": tally(data.returns, cohorts, np)})
        totals = None if likelihood == "conditional" else data.released
        size = int(data.returns.sum() if totals is None else totals.sum())
        sampling = Sampling(np.arange(len(data.released)), True, totals)
        source = Source(data.layout, "returns", "Tags returned", data.table, data.rows, size, sampling=sampling)
        notes = (*data.notes, *(note for each in resolved.values() for note in each.notes))
        return Design(problem, space, rates.derived(cells), {"recoveries": source}, notes)

    def _when_absent(self) -> Rules:
        if self._rules.keys() & set(CLASSICAL):
            yearly = {"survival": ["year", "age", "region"], "recovery_rate": ["year", "age", "region", "fleet"]}
            return {name: (Estimate(by=by),) for name, by in yearly.items()} | {"movement": (Estimate(),)}
        return {
            "fishing_mortality": (Estimate(by=["year", "region", "fleet"]),),
            "catchability": (Estimate(by=["region", "fleet"]),),
            "natural_mortality": (Estimate(),),
            "movement": (Estimate(),),
            "reporting": (Fixed(1.0),),  # only given the number of returns, where it cancels
        }

    def _ranges(self) -> dict[str, Any]:
        """The settings that keep this model's years, regions and fleets whatever its recoveries show."""
        data = self._data
        levels = {f"{each.name}s": list(each.levels) for each in (data.region, data.fleet) if each.shown}
        return {"last_year": data.year.levels[-1], **levels}

    def _receiving(self, source: Self, drawn: Mapping[str, Any]) -> Self:
        if source._settings["likelihood"] == "conditional" and not source._data.returns.any():
            raise InputError("a conditional model keeps each cohort's number of returns. Simulate the multinomial one.")
        returns = drawn["recoveries"].returns
        recoveries = source._data.layout.only(returns > 0).frame(recovered=returns.round().astype(np.int64))
        settings = source._ranges() | self._settings | self._rules_within() | {"simulated": True}
        return self.replace(releases=source._tables["releases"], recoveries=recoveries, **settings)

    def _rules_of(self, name: str) -> tuple[Rule, ...]:
        return {**self._when_absent(), **self._rules}.get(name, ())

    def _years(self) -> Sequence[int]:
        return self._data.year.array.tolist()

    def _peeled(self, year: int) -> Self:
        return self.replace(**self._ranges() | {"last_year": year})

    def _omissible(self) -> list[dict[str, Any]]:
        regions = self._data.marks["release_region"][0].array[np.unique(self._data.of_cohorts("release_region"))]
        return [{"release_region": region} for region in regions.tolist() if len(regions) > 1]

    def _without(self, source: str | None, where: Mapping[str, Sequence]) -> Self:
        refuse_unknown(where, self._data.marks, "column of releases")
        return self.replace(**without_cohorts(self._tables, where), **self._ranges())
