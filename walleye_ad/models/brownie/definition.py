"""How `wa.Brownie` reads its tables and assembles its design."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, Self

import numpy as np

from ...design.definition import Arguments, Fitted, some
from ...design.design import Design, Sampling, Source
from ...design.misfit import INFLATE, differ, on_returns
from ...engine.problem import Problem
from ...errors import InputError, listing, refuse_unknown
from ...labels import distinct
from ...likelihood.tag_returns import tally
from ...notes import Note, caution
from ...parameters.resolve import resolve
from ...parameters.rules import Estimate, Fixed, Rule, Rules, dimensions_of
from ..open_population.tracks import Tracks, ages_of, read_tracks
from ..tabular import TabularDefinition
from .data import OWN, read_tags, without_cohorts
from .kernel import LIKELIHOODS, BrownieKernel
from .quantities import CLASSICAL, INSTANTANEOUS, Rates
from .start import guesses


class BrownieDefinition(TabularDefinition):
    tracks: Tracks | None = None

    def read(self) -> None:
        given, settings = self.rules.keys() | self.tables.keys(), self.settings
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
            ("detection", "a table of histories", "histories" in given),
            ("dispersion", 'likelihood = "dirichlet_multinomial"', settings["likelihood"] == "dirichlet_multinomial"),
        ):
            if name in given and not met:
                raise InputError(f"{name} needs {needed}.", word=name)
        if "reporting" not in given and not classical and settings["likelihood"] != "conditional":
            raise InputError(
                "a Brownie model needs reporting: the share of caught tags that are reported, or a rule to estimate it."
            )
        self.data = read_tags(self.tables["releases"], self.tables.get("recoveries"), settings)

    def _tracks(self, rates: Rates) -> Tracks:
        """An acoustic tag meets the rates of a row of releases, of its own year, age and further columns."""
        data = self.data
        own, notes = read_tracks(self.tables["histories"], data.year, data.region)
        year, age, table = np.array(own.occasions)[own.first], ages_of(own, data.age), own.table
        codes = {name: table.find(name, data.marks[name][0]) for name in data.extras}
        codes |= {
            "release_age": age,
            "release_year": np.array([data.marks["release_year"][0].find(each) for each in year]),
        }
        if any("release_region" in dimensions_of(rule) for rules in self.rules.values() for rule in rules):
            codes["release_region"] = own.caught[np.arange(len(table)), own.first]
        both = [np.append(data.of_cohorts(name), each) + 1 for name, each in codes.items()]
        first, member = distinct(both, len(data.released) + len(table))
        cohort, idle = first[member[len(data.released) :]], own.first == own.intervals
        cause = "the model has no rates for this fish. Add a row to releases for its year and age, with 0 released."
        table.refuse((cohort >= len(data.released)) & ~idle, cause)
        within = np.arange(len(own.occasions)) < own.first[:, None] + len(data.returns)
        table.refuse((own.watched & ~within).any(axis=1), "it is watched for longer than follow_up. Empty those cells.")
        return Tracks.of(own, notes, data.year, rates.life_of(np.where(idle, 0, cohort)), age, len(data.age))

    def refuse_unfittable(self) -> None:
        if not self.data.returns.any():
            table = self.tables.get("recoveries")
            raise (
                InputError("there is no table of recoveries to fit.")
                if table is None
                else table.fault("it has no returns to fit.")
            )

    def assemble(self, rules: Rules) -> Design:
        data, likelihood = self.data, self.settings["likelihood"]
        fitted = rules is self.rules
        rules, moves_first = {**self._when_absent(), **rules}, self.settings["movement_timing"] == "before_fishing"
        rates = Rates(data, rules, self.tables.get("effort"), likelihood, moves_first)
        resolved, cohorts = rates.resolved, rates.cohorts()
        tracks = self._tracks(rates) if "histories" in self.tables else None
        self.tracks = tracks if fitted else self.tracks
        guessed, observed = (
            guesses(data, resolved, rates.group),
            dict[str, Any](recoveries=tally(data.returns, cohorts, np)),
        )
        if tracks:
            resolved = resolved | {"detection": resolve(tracks.quantity(), rules.get("detection", ()))}
            guessed["detection"], observed["histories"] = tracks.guess(), tracks.observed()
        space = self.parameter_space(resolved.values(), guessed, rules)
        cells = rates.cells(space) | (
            {"detection": space.cells("detection").widened(tracks.layout.shape)} if tracks else {}
        )
        kernel = BrownieKernel(cohorts, likelihood, moves_first, tracks.tracked if tracks else None)
        problem = Problem(space.mapping(cells), kernel, observed)
        totals = None if likelihood == "conditional" else data.released
        size = int(data.returns.sum() if totals is None else totals.sum())
        sampling = Sampling(np.arange(len(data.released)), True, totals)
        source = Source(data.layout, "returns", "Tags returned", data.table, data.rows, size, sampling=sampling)
        notes = (
            *data.notes,
            *(tracks.notes if tracks else ()),
            *(note for each in resolved.values() for note in each.notes),
        )
        sources = {"recoveries": source} | ({"histories": tracks.source()} if tracks else {})
        return Design(problem, space, rates.derived(cells), sources, notes)

    def doubts(self, fitted: Fitted) -> list[Note]:
        if self.settings["likelihood"] == "dirichlet_multinomial":
            return super().doubts(fitted)
        named = {name for rules in self.rules.values() for rule in rules for name in dimensions_of(rule)}
        residuals = fitted.residuals("recoveries")
        marks = [name for name in ("release_age", *self.data.extras) if not named & {name, OWN.get(name)}]
        unlike = [name for name in marks if name in residuals and differ(residuals, [name])]
        unlike = unlike if fitted.solution.inflation == 1 and not self.rules.keys() & set(CLASSICAL) else []
        finding = f"no rate varies by {listing(unlike)}, but the share of tags returned plainly does."
        remedy = "Let reporting, selectivity or a rate of mortality vary by it."
        return super().doubts(fitted) + ([caution(finding, remedy)] if unlike else on_returns(fitted, INFLATE))

    def _when_absent(self) -> Rules:
        if self.rules.keys() & set(CLASSICAL):
            yearly = {"survival": ["year", "age", "region"], "recovery_rate": ["year", "age", "region", "fleet"]}
            return {name: (Estimate(by=by),) for name, by in yearly.items()} | {"movement": (Estimate(),)}
        return {
            "fishing_mortality": (Estimate(by=["year", "region", "fleet"]),),
            "catchability": (Estimate(by=["region", "fleet"]),),
            "natural_mortality": (Estimate(),),
            "movement": (Estimate(),),
            "reporting": (Fixed(1.0),),  # only given the number of returns, where it cancels
        }

    def ranges(self) -> dict[str, Any]:
        """The settings that keep this model's years, regions and fleets whatever its recoveries show."""
        data = self.data
        levels = {f"{each.name}s": list(each.levels) for each in (data.region, data.fleet) if each.shown}
        return {"last_year": data.year.levels[-1], **levels}

    def taking_draws(self, source: Self, drawn: Mapping[str, Any]) -> Arguments:
        if source.settings["likelihood"] == "conditional" and not source.data.returns.any():
            raise InputError("a conditional model keeps each cohort's number of returns. Simulate the multinomial one.")
        returns = drawn["recoveries"].returns
        recoveries = source.data.layout.only(returns > 0).frame(recovered=returns.round().astype(np.int64))
        settings = source.ranges() | self.settings | self.rules_within() | {"simulated": True}
        if self.tracks:
            if not source.tracks:
                raise InputError("the generating model has no histories to simulate.")
            settings["histories"] = source.tracks.redrawn(drawn)
        return dict(releases=source.tables["releases"], recoveries=recoveries, **settings)

    def rules_of(self, name: str) -> tuple[Rule, ...]:
        return {**self._when_absent(), **self.rules}.get(name, ())

    def years(self) -> Sequence[int]:
        return self.data.year.array.tolist()

    def peeling(self, year: int) -> Arguments:
        return dict(**self.ranges() | {"last_year": year})

    def omissible(self) -> list[dict[str, Any]]:
        regions = self.data.marks["release_region"][0].array[np.unique(self.data.of_cohorts("release_region"))]
        return [{"release_region": region} for region in regions.tolist() if len(regions) > 1] + [
            {"source": "histories"}
        ] * bool(self.tracks)

    def leaving_out(self, source: str | None, where: Mapping[str, Sequence]) -> Arguments:
        if source == "histories":
            kept = self.tables[source].subset(~some(self.tables[source].matching(where), where))
            return {source: kept} if where else {source: None, "detection": None}
        refuse_unknown(where, self.data.marks, "column of releases")
        return dict(**without_cohorts(self.tables, where), **self.ranges())
