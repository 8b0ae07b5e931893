"""How `wa.StateSpace` reads its tables and assembles its design."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...design.definition import Fitted
from ...design.design import Design
from ...engine.problem import Problem
from ...errors import InputError, refuse_unknown
from ...labels import Layout
from ...notes import Note, caution
from ...parameters.forecast import Processes
from ...parameters.links import Link
from ...parameters.resolve import Quantity, Resolved
from ...parameters.rules import Rules, form_of
from ..sca.base import CatchDefinition
from ..sca.data import read_catches
from ..sca.options import reading_of
from ..sca.quantities import yearly
from .kernel import StateSpaceKernel
from .quantities import ruled
from .start import guesses


def _walk(fishing: Resolved) -> tuple[np.ndarray, np.ndarray]:
    """The kernel's `steps` and `younger`. Ages that share a state count once, at the youngest."""
    slot = np.broadcast_to(fishing.slot, fishing.quantity.layout.shape)
    leads = (slot >= 0) & (slot != np.pad(slot, ((0, 0), (1, 0), (0, 0)), constant_values=-1)[:, :-1])
    if leads.sum() != fishing.size or any(form_of(rule) or rule.prior or rule.zero_sum for rule in fishing.rules):
        raise InputError(
            "fishing_mortality is a random walk, so each estimate must be for one series and year, and only "
            "neighbouring "
            'ages can share: by = ["fleet", "age", "year"], groups = { age = [[6, 7]] }.',
            word="fishing_mortality",
        )
    steps = leads[..., 1:] & (slot[..., :-1] >= 0)
    latest = np.maximum.accumulate(np.where(steps, np.arange(slot.shape[1])[:, None], -1), axis=1)
    return steps, np.where(steps, np.pad(latest, ((0, 0), (1, 0), (0, 0)), constant_values=-1)[:, :-1], -1)


class StateSpaceDefinition(CatchDefinition):
    def read(self) -> None:
        if "catch_at_age" not in self.tables:
            raise InputError("a state-space model needs a table of catch_at_age.")
        self._check_biology()
        self._check_forms()
        refuse_unknown([self.settings.get("fishing_correlation_form", "ar1")], ["ar1", "equal"], "form of correlation")
        tables = {
            name: table
            if {"sd", "weight", "read_age"} & set(table.columns)
            else table.with_column("weight", np.ones(len(table)))
            for name, table in self.tables.items()
        }
        self.data = read_catches(tables, self.settings, closures=False)

    def assemble(self, rules: Rules) -> Design:
        curve, equal = self.settings.get("stock_recruitment"), self.settings.get("fishing_correlation_form") == "equal"
        data, resolved = self.data, self._resolved(ruled(self.data, rules, curve), rules)
        space = self.parameter_space(resolved.values(), guesses(data, resolved, curve), rules)
        cells = {name: space.cells(name).widened(each.quantity.layout.shape) for name, each in resolved.items()}
        observed, errors, sources = self._measurements()
        arrays: Any = *_walk(resolved["fishing_mortality"]), np.ones(len(data.year) - 1, bool), self.report_weights()
        arrays += reading_of(data, self.settings), self.settings["plus_group"], curve, self.lag, equal
        kernel = StateSpaceKernel(errors, *arrays)
        if cells["fishing_mortality"].slot is None:
            raise InputError("fishing_mortality has no state to estimate.", word="fishing_mortality")
        latent = np.array(space.latent)
        for name in ("abundance", "fishing_mortality"):
            latent[space.entries[name]] = space.free[space.entries[name]]
        notes = [*data.notes, *(note for each in resolved.values() for note in each.notes)]
        notes += self._idle(resolved, rules)
        notes += ["survey_timing was not given, so it is 0, the start of the year."] * (
            "survey_timing" in resolved.keys() - rules
        )
        derived = [
            Quantity("recruitment", "Recruits (fish)", Layout.of(data.year), Link.LOG),
            *yearly(data, {*rules, *self.settings}),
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

    def doubts(self, fitted: Fitted) -> list[Note]:
        held = fitted.solution.active_bounds[fitted.design.space.entries["fishing_correlation"]] > 0
        finding = (
            "fishing_correlation is at 1, so the errors take selectivity as never changing. Those of reference points "
            "are then too small."
        )
        return super().doubts(fitted) + [caution(finding, "Give it a prior, or a value under 1.")] * bool(held.any())

    def _drawn(self, design: Design, thetas: np.ndarray, name: str) -> np.ndarray:
        """A quantity's cells, with a last axis for the rows."""
        cells, space = design.problem.parameters.cells[name], design.space
        return np.stack([cells.values(space.natural(theta), np) for theta in thetas], axis=-1)

    def a_year_on(self, design: Design, thetas: np.ndarray, random: np.random.Generator | None) -> np.ndarray:
        found, cells = super().a_year_on(design, thetas, random), design.problem.parameters.cells
        recruits = cells["abundance"].slot[0, -1]
        if recruits >= 0 and "sr_mean" in cells:
            found[:, recruits] = np.log(self._drawn(design, thetas, "sr_mean"))
        if random is not None:
            kernel: Any = design.problem.kernel
            sd, correlation = (self._drawn(design, thetas, name) for name in ("fishing_sd", "fishing_correlation"))
            steps = kernel.steps_from(random.normal(size=sd.shape), sd, correlation, slice(-1, None), np)
            walking = kernel.steps[..., -1]
            found[:, cells["fishing_mortality"].slot[..., -1][walking]] += steps[walking].T
            if recruits >= 0:
                found[:, recruits] += self._drawn(design, thetas, "process_sd")[0] * random.normal(size=len(thetas))
        return found

    def processes(self, design: Design) -> Processes:
        found = super().processes(design)
        return found._replace(carried=("recruitment", "survival", "fishing_mortality", *found.carried))

    def survival_sd(self, design: Design, thetas: np.ndarray) -> np.ndarray:
        return self._drawn(design, thetas, "process_sd").T * (np.arange(len(self.data.age)) > 0)
