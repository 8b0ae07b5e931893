"""How `wa.SCA` reads its tables and assembles its design."""

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from ...design.definition import Arguments
from ...design.design import Design
from ...engine.curvature.by_year import ByYear
from ...engine.curvature.dense import Dense
from ...engine.problem import Problem
from ...engine.solution import Solution
from ...errors import InputError, refuse_unknown
from ...labels import Layout
from ...parameters.resolve import resolve
from ...parameters.rules import Estimate, Fixed, Rule, Rules, as_rules, without_labels
from ..stock_recruitment.quantities import curve_quantities
from .base import CatchDefinition
from .data import read_catches
from .quantities import ruled, states, yearly
from .series import SURVEY
from .start import guesses


def _within_range(rule: Rule, curve: str | None) -> Rule:
    """A rule for steepness."""
    most = np.inf if curve == "ricker" else 1.0
    given = [rule.value] if isinstance(rule, Fixed) else rule.bounds or []
    if not all(isinstance(each, Real) and 0.2 <= float(each) <= most for each in given):
        raise InputError(f"sr_steepness must be from 0.2 to {most:g}, not {given}.", word="sr_steepness")
    if isinstance(rule, Fixed):
        return rule
    low, high = rule.bounds or (0.2, most)
    return replace(rule, bounds=(max(low, 0.20001), high))


class SCADefinition(CatchDefinition):
    def read(self) -> None:
        if not self.tables.keys() & {"catch", "catch_at_age"}:
            raise InputError("a catch-at-age model needs a table of catch, or of catch_at_age.")
        self._check_biology()
        self._check_forms()
        self.data = read_catches(self.tables, self.settings)

    def assemble(self, rules: Rules) -> Design:
        data, curve = self.data, self.settings.get("stock_recruitment")
        if "sr_steepness" in rules:
            rules = {**rules, "sr_steepness": tuple(_within_range(rule, curve) for rule in rules["sr_steepness"])}
        resolved = self._resolved(ruled(data, rules, self.settings), rules)
        space = self.parameter_space(resolved.values(), guesses(data, resolved, curve), rules)
        cells = {name: space.cells(name).widened(each.quantity.layout.shape) for name, each in resolved.items()}

        kernel, observed, sources, notes = self._catches(resolved, rules)
        by_steepness = curve_quantities("sr_", Layout.of())[:2] if "sr_steepness" in resolved else []
        years = space.sole_level("year")
        years[space.entries["initial_abundance"]] = 0
        independent = (
            space.effects is None and space.penalties is None and not self.penalties
        )  # the years then meet only through the numbers at age
        return Design(
            Problem(space.mapping(cells), kernel, observed),
            space,
            {each.name: each for each in (*yearly(data, {*rules, *self.settings}), *states(data), *by_steepness)},
            sources,
            tuple(notes),
            structure=ByYear(len(data.age) - 1, len(data.year), years) if independent else Dense(),
            hidden=tuple(name for name, each in resolved.items() if not each.layout.present.any()),
            penalties=self.penalties,
        )

    def build(self) -> None:
        super().build()
        self._second_start = self._started(self.settings.get("second_start"))

    def other_starts(self, first: Solution) -> list[np.ndarray]:
        return [*super().other_starts(first), *self._second_start]

    def _started(self, given: Any) -> list[np.ndarray]:
        if given is None:
            return []
        if not isinstance(given, Mapping):
            raise InputError("second_start must name quantities, as in { selectivity = 0.5 }.", word="second_start")
        space = self.design.space
        theta = np.array(space.realised(space.start))
        refuse_unknown(given, space.quantities, "quantity", "second_start")
        for name, value in given.items():
            own, rules = space.quantities[name], as_rules(value, f"second_start of {name}")
            if not all(isinstance(rule, Fixed) for rule in rules):
                raise InputError(f"second_start of {name} must be known values.", word="second_start")
            kept = [
                each
                for rule in rules
                if (each := without_labels(rule, {k: d.cut for k, d in own.quantity.layout.dimensions.items()}))
            ]
            found = resolve(replace(own.quantity, default=Estimate()), kept)
            slot, other, scaled = np.broadcast_arrays(own.slot, found.slot, own.quantity.link.scaled(found.fixed))
            used = (slot >= 0) & (other < 0) & np.isfinite(scaled)
            theta[space.entries[name].start + slot[used]] = scaled[used]
        return [space.standardised(space.inside(theta))]

    def taking_sample_sizes(self, sizes: np.ndarray) -> Arguments:
        table, by_row = self.by_row("age_composition", sizes)
        return dict(age_composition=table.with_column("sample_size", by_row), **self.ranges())

    def scaling_survey_weights(self, multipliers: np.ndarray) -> Arguments:
        tables, by_year = {}, np.broadcast_to(multipliers[:, None], self.data.active.shape)
        for name in self.design.sources.keys() & SURVEY:
            table, by_row = self.by_row(name, by_year)
            if "weight" in table:
                tables[name] = table.with_column("weight", table.numbers("weight") * by_row)
        return dict(**tables, **self.ranges())
