"""How `wa.TagShedding` reads its tables and assembles its design."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ...design.definition import Arguments, Fitted
from ...design.design import Design, Source
from ...errors import counted
from ...io.table import column_name
from ...labels import Dimension, Layout
from ...notes import Note
from ...parameters.links import Link
from ...parameters.resolve import Quantity
from ...parameters.rules import Estimate, Rules
from ...parameters.space import Guess
from ..rows import RowDefinition, label_axis, row_axis
from ..settings import levels_setting
from .kernel import SheddingKernel

_TIME = "years_at_liberty"


class SheddingDefinition(RowDefinition):
    def read(self) -> None:
        table = self.table
        tags = levels_setting(self.settings, "tags") or tuple(
            c.removesuffix("_only") for c in table.columns if c.endswith("_only")
        )
        if len(tags) not in (0, 2) or (not tags and "one" not in table):
            raise table.fault("it needs a column 'one' for identical tags, or two such as 'jaw_only' and 'pit_only'.")
        self.fates = ["both", *([f"{column_name(tag)}_only" for tag in tags] or ["one"])]
        table.expect([_TIME, *self.fates], None)
        for column in table.columns.keys() - self.fates:
            if column == "one" or column.endswith("_only"):
                raise table.fault(f"its column {column!r} is not among the counts, which are {', '.join(self.fates)}.")
        self._tag = Dimension("tag", tags) if tags else Dimension.implied("tag")
        self.counts, self._time = (
            np.array([table.counts(name) for name in self.fates]),
            table.numbers(_TIME, empty=False),
        )
        if not self.counts.any():
            raise table.fault("it has no recaptures.")
        self.axis = label_axis(
            table, [*(c for c in table.columns if c not in (_TIME, *self.fates)), _TIME], ["tag", "tags", "row"]
        )

    def assemble(self, rules: Rules) -> Design:
        layout, counts = Layout.of(self._tag, self.axis), self.counts
        fish, default = counts.sum(axis=0), Estimate(by=["tag"])
        quantities = [
            Quantity(
                "initial_retention",
                "Share of tags retained at first",
                layout,
                Link.LOGIT,
                default,
                reached=fish[None] > 0,
            ),
            Quantity("shedding", "Tag shedding (per year)", layout, Link.LOG, default, reached=fish[None] > 0),
        ]
        lost = counts[:0:-1] + 0.05 * (fish > 0)  # each tag is lost from the fish that keep only the other
        share, typical = lost.sum(axis=1, keepdims=True) / fish.sum(), np.average(self._time, weights=fish) + 1e-3
        guesses = {
            "initial_retention": Guess(1 - share / 3, lost / 3),
            "shedding": Guess(share / 2 / typical, lost / 2),
        }
        cells = Layout.of(
            Dimension("tags", tuple(self.fates)),
            [*row_axis(self.table), *self.axis],
            order=["row", *self.table.columns],
        )
        rows = np.broadcast_to(np.arange(len(fish)), counts.shape)
        source = Source(cells.only(fish[None] > 0), "other", "recaptures", self.table, rows, int(fish.sum()))
        design = self.assembled(quantities, rules, guesses, SheddingKernel(self._time), ("recaptures", counts, source))  # type: ignore[arg-type]
        whole = self.table.frame()[fish > 1]
        if twice := int(whole.duplicated().sum()):
            note = f"{self.table.name}: {counted(twice, 'row')} of several fish only repeat another. Check for a slip."
            design = replace(design, notes=(*design.notes, note))
        varied = [design.space.quantities[name].layout for name in self.kind.quantities]
        curve = layout.only(fish[None] > 0).collapse(
            ["tag", _TIME, *(name for each in varied for name in each.dimensions)]
        )
        return replace(
            design, derived={"retention": Quantity("retention", "Share of tags still attached", curve, Link.LOGIT)}
        )

    def doubts(self, fitted: Fitted) -> list[Note]:
        return self.on_pooling(fitted, ["initial_retention", "shedding"], ["tags"])

    def taking_draws(self, source: Self, drawn: Mapping[str, Any]) -> Arguments:
        return self.taking_counts(source, dict(zip(source.fates, drawn["recaptures"], strict=True)))
