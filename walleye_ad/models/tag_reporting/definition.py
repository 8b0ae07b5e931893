"""How `wa.TagReporting` reads its tables and assembles its design."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from ...design.definition import Arguments, Fitted
from ...design.design import Design, Source
from ...labels import Layout, distinct
from ...notes import Note
from ...parameters.links import Link
from ...parameters.resolve import Quantity
from ...parameters.rules import Estimate, Fixed, Rules
from ...parameters.space import Guess
from ..rows import RowDefinition, label_axis, row_axis
from .kernel import ReportingKernel

TAGS = ("standard", "reward")
COUNTS = (*TAGS, *(f"{kind}_released" for kind in TAGS))
_OF_RETURNS = ("year", "fleet", "region")  # every other column describes a release


class ReportingDefinition(RowDefinition):
    def read(self) -> None:
        table = self.table
        table.expect(COUNTS, None)
        self.axis = label_axis(table, [column for column in table.columns if column not in COUNTS], ["row"])
        table.refuse_duplicates([positions for _, positions in self.axis], [each.name for each, _ in self.axis])
        self.counts = counts = {name: table.counts(name) for name in COUNTS}
        first, self.release = distinct([at for each, at in self.axis if each.name not in _OF_RETURNS], len(table))
        for kind in TAGS:
            released, returned = counts[f"{kind}_released"], np.bincount(self.release, counts[kind])[self.release]
            table.refuse(released == 0, f"{kind}_released is 0, so this release compares nothing. Leave it out.")
            table.refuse(
                released != released[first][self.release],
                f"{kind}_released differs from the first row of its release. Add a column that tells the "
                "releases apart.",
            )
            table.refuse(returned > released, f"this release has more {kind} tags returned than released.")
        if not counts["reward"].any():
            raise table.fault("no reward tag was returned, so nothing shows how many tags were caught.")

    def assemble(self, rules: Rules) -> Design:
        counts, layout = self.counts, Layout.of(self.axis)
        odds, returned = counts["standard_released"] / counts["reward_released"], counts["standard"] + counts["reward"]
        quantities = [
            Quantity(
                "reporting", "Share of standard tags reported", layout, Link.LOG, Estimate(), reached=returned > 0
            ),
            Quantity("reward_reporting", "Share of reward tags reported", layout, Link.LOGIT, Fixed(1.0)),
        ]
        guess = Guess((counts["standard"].sum() + 0.5) / (counts["reward"] @ odds), returned / 5)
        cells = Layout.of([*row_axis(self.table), *self.axis]).only(returned > 0)
        source = Source(cells, "other", "standard tags returned", self.table, np.arange(len(odds)), given=returned)
        data = "standard", np.where(returned > 0, counts["standard"], np.nan), source
        return self.assembled(quantities, rules, {"reporting": guess}, ReportingKernel(odds, returned), data)

    def doubts(self, fitted: Fitted) -> list[Note]:
        return self.on_pooling(fitted, ["reporting"])

    def taking_draws(self, source: Self, drawn: Mapping[str, Any]) -> Arguments:
        """Each row keeps its total of returns."""
        standard = np.nan_to_num(drawn["standard"])
        return self.taking_counts(
            source, {"standard": standard, "reward": source.counts["standard"] + source.counts["reward"] - standard}
        )
