"""How `wa.Brownie` reads its tables and assembles its design."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, Self

import numpy as np

from ...design.definition import Arguments, Fitted
from ...design.design import Design, Sampling, Source
from ...design.misfit import INFLATE, differ, on_returns
from ...engine.problem import Problem
from ...errors import InputError, listing, refuse_unknown
from ...likelihood.tag_returns import tally
from ...notes import Note, caution
from ...parameters.rules import Estimate, Fixed, Rule, Rules, dimensions_of
from ..tabular import TabularDefinition
from .data import OWN, read_tags, without_cohorts
from .kernel import LIKELIHOODS, BrownieKernel
from .quantities import CLASSICAL, INSTANTANEOUS, Rates
from .start import guesses


class BrownieDefinition(TabularDefinition):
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
            ("dispersion", 'likelihood = "dirichlet_multinomial"', settings["likelihood"] == "dirichlet_multinomial"),
        ):
            if name in given and not met:
                raise InputError(f"{name} needs {needed}.", word=name)
        if "reporting" not in given and not classical and settings["likelihood"] != "conditional":
            raise InputError(
                "a Brownie model needs reporting: the share of caught tags that are reported, or a rule to estimate it."
            )
        self.data = read_tags(self.tables["releases"], self.tables.get("recoveries"), settings)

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
        rules, moves_first = {**self._when_absent(), **rules}, self.settings["movement_timing"] == "before_fishing"
        rates = Rates(data, rules, self.tables.get("effort"), likelihood, moves_first)
        resolved, cohorts = rates.resolved, rates.cohorts()
        space = self.parameter_space(resolved.values(), guesses(data, resolved, rates.group), rules)
        cells, kernel = rates.cells(space), BrownieKernel(cohorts, likelihood, moves_first)
        problem = Problem(space.mapping(cells), kernel, {"recoveries": tally(data.returns, cohorts, np)})
        totals = None if likelihood == "conditional" else data.released
        size = int(data.returns.sum() if totals is None else totals.sum())
        sampling = Sampling(np.arange(len(data.released)), True, totals)
        source = Source(data.layout, "returns", "Tags returned", data.table, data.rows, size, sampling=sampling)
        notes = (*data.notes, *(note for each in resolved.values() for note in each.notes))
        return Design(problem, space, rates.derived(cells), {"recoveries": source}, notes)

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
        return dict(releases=source.tables["releases"], recoveries=recoveries, **settings)

    def rules_of(self, name: str) -> tuple[Rule, ...]:
        return {**self._when_absent(), **self.rules}.get(name, ())

    def years(self) -> Sequence[int]:
        return self.data.year.array.tolist()

    def peeling(self, year: int) -> Arguments:
        return dict(**self.ranges() | {"last_year": year})

    def omissible(self) -> list[dict[str, Any]]:
        regions = self.data.marks["release_region"][0].array[np.unique(self.data.of_cohorts("release_region"))]
        return [{"release_region": region} for region in regions.tolist() if len(regions) > 1]

    def leaving_out(self, source: str | None, where: Mapping[str, Sequence]) -> Arguments:
        refuse_unknown(where, self.data.marks, "column of releases")
        return dict(**without_cohorts(self.tables, where), **self.ranges())
