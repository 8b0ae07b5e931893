"""How `wa.SCA` reads its tables and assembles its design."""

import numpy as np

from ...design.definition import Arguments
from ...design.design import Design
from ...engine.curvature.by_year import ByYear
from ...engine.curvature.dense import Dense
from ...engine.problem import Problem
from ...errors import InputError
from ...parameters.rules import Rules
from .base import CatchDefinition
from .data import read_catches
from .quantities import ruled, states, yearly
from .series import SURVEY
from .start import guesses


class SCADefinition(CatchDefinition):
    def read(self) -> None:
        if not self.tables.keys() & {"catch", "catch_at_age"}:
            raise InputError("a catch-at-age model needs a table of catch, or of catch_at_age.")
        self._check_biology()
        self._check_forms()
        self.data = read_catches(self.tables, self.settings)

    def assemble(self, rules: Rules) -> Design:
        data, curve = self.data, self.settings.get("stock_recruitment")
        resolved = self._resolved(ruled(data, rules, self.settings), rules)
        space = self.parameter_space(resolved.values(), guesses(data, resolved, curve), rules)
        cells = {name: space.cells(name).widened(each.quantity.layout.shape) for name, each in resolved.items()}

        kernel, observed, sources, notes = self._catches(resolved, rules)
        years = space.sole_level("year")
        years[space.entries["initial_abundance"]] = 0
        independent = (
            space.effects is None and not self.penalties
        )  # the years then meet only through the numbers at age
        return Design(
            Problem(space.mapping(cells), kernel, observed),
            space,
            {each.name: each for each in (*yearly(data, {*rules, *self.settings}), *states(data))},
            sources,
            tuple(notes),
            structure=ByYear(len(data.age) - 1, len(data.year), years) if independent else Dense(),
            hidden=tuple(name for name, each in resolved.items() if not each.layout.present.any()),
            penalties=self.penalties,
        )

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
