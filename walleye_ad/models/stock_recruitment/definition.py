"""How `wa.StockRecruitment` reads its tables and assembles its design."""

from dataclasses import replace

import numpy as np

from ...design.definition import Fitted
from ...design.design import Design, Source
from ...design.misfit import FEW_RESIDUALS, on_few, serial_correlation
from ...errors import counted, refuse_unknown
from ...io.suspicion import nearly_zero
from ...labels import Layout
from ...notes import Note, caution
from ...parameters.links import Link
from ...parameters.resolve import Quantity
from ...parameters.rules import Rules
from ...population.recruitment import RECRUITMENT_CURVES
from ..rows import RowDefinition, label_axis, row_axis
from .kernel import RecruitmentKernel
from .quantities import curve_guesses, curve_quantities


class RecruitmentDefinition(RowDefinition):
    def read(self) -> None:
        table = self.table
        refuse_unknown([self.settings["curve"]], RECRUITMENT_CURVES, "curve")
        table.expect(["spawners", "recruits"], None)
        self._spawners, self._recruits = table.numbers("spawners", empty=False), table.numbers("recruits")
        table.refuse(self._spawners == 0, "spawners is 0, where the curve gives no recruits.")
        table.refuse(self._recruits == 0, "recruits is 0, which has no log. Empty the cell to leave it out.")
        if np.isnan(self._recruits).all():
            raise table.fault("it has no recruits.")
        columns = [column for column in table.columns if column not in ("spawners", "recruits")]
        self.axis = label_axis(table, columns, ["row"])
        if "year" in table:
            table.refuse_duplicates([positions for _, positions in self.axis], columns)

    def assemble(self, rules: Rules) -> Design:
        curve, seen = self.settings["curve"], ~np.isnan(self._recruits)
        cells = Layout.of([*row_axis(self.table), *self.axis])
        source = Source(
            cells.only(seen),
            "spawners",
            "recruits",
            self.table,
            np.arange(len(seen)),
            given=self._spawners,
            beside={"spawners": self._spawners},
        )
        design = self.assembled(
            curve_quantities("", Layout.of(self.axis)),
            rules,
            curve_guesses(curve, self._spawners[seen], self._recruits[seen]),
            RecruitmentKernel(self._spawners, curve),  # type: ignore[arg-type]
            ("recruits", self._recruits, source),
        )
        shown = Layout.of(self.axis) if "year" in self.table else cells
        expected = Quantity("expected_recruits", "Median recruits by the curve", shown, Link.LOG)
        notes = (*design.notes, *nearly_zero(self.table, "recruits"), *nearly_zero(self.table, "spawners"))
        return replace(design, derived={expected.name: expected}, notes=notes)

    def doubts(self, fitted: Fitted) -> list[Note]:
        found, residuals = self.on_pooling(fitted, ["beta", "alpha"], counts=False), fitted.residuals("recruits")
        count = len(residuals)
        found += on_few(fitted, "sd", count + 1 - self.n_parameters, FEW_RESIDUALS, counted(count, "row"))
        one_series = "year" in residuals and residuals["year"].is_unique and "alpha" not in self.rules
        if one_series and (alike := serial_correlation(residuals.sort_values("year")["residual"].to_numpy())):
            finding = f"neighbouring years' recruits err alike (correlation {alike:.2f}), so the errors are too small."
            found.append(
                caution(finding, 'Give alpha=wa.Estimate(by="year", random="ar1"), or fit recent years alone.')
            )
        return found
