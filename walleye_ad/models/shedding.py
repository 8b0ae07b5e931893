"""Tag loss from double tagging (Vandergoot 2014, chapter 2; Barrowman and Myers 1996)."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..engine.padding import CellMaps, Padding
from ..engine.problem import AbstractKernel, Prediction
from ..errors import counted
from ..inference.design import Design, Source
from ..inference.model import Rules
from ..io.table import TableLike, column_name
from ..labels import Dimension, Layout
from ..likelihood import Multinomial
from ..observation import tag_retention
from ..parameters.links import Link
from ..parameters.resolve import Quantity
from ..parameters.rules import Estimate, RulesLike
from ..parameters.space import Guess
from .builtin import levels_setting
from .rows import RowModel, assembled, label_axis, row_axis

_TIME = "years_at_liberty"


class _Kernel(AbstractKernel):
    years: Float[Array, " row"]

    def predict(self, values: dict[str, Array], observed: dict[str, Any], states: Array | None = None) -> Prediction:
        kept = tag_retention(values["initial_retention"], values["shedding"], self.years[None])
        first, second = kept[0], kept[-1]
        alone = [first * (1 - second), second * (1 - first)]
        weights = jnp.stack([first * second, *(alone if len(kept) == 2 else [alone[0] + alone[1]])])
        return Prediction({"recaptures": Multinomial(weights, axis=0)}, {"retention": kept}, {})

    def padded(self, pad: Padding, cells: CellMaps, observed: dict[str, Any]) -> tuple[Self, CellMaps, dict[str, Any]]:
        rows = pad.rows("row", len(self.years))
        return rows(self), rows.cells(pad.estimable(cells)), rows(observed, fill=0)


class TagShedding(RowModel):
    """Immediate and chronic tag loss, from fish that were given two tags and recaptured with at least one.

    A tag is still on after t years with chance initial_retention x exp(-shedding x t), independently of the other.

    Args:
        recaptures: `years_at_liberty`, and the numbers recaptured with `both` tags and with one: as `jaw_only` and
            `pit_only` for unlike tags, or as `one` for identical tags. Any further column is a dimension for rules.
        tags: The names of two unlike tags; by default from the columns.
        initial_retention: By `tag` and the further columns. By default estimated for each tag.
        shedding: The instantaneous annual rate, likewise.
        integrate: Quantities to integrate out by the Laplace approximation, with no density but the model's own.
        reml: Whether to integrate out every parameter but the variances, or the quantities to treat so.
        title: A name for summaries and reports.
        simulated: Whether the data are simulated, so that every output says so.
        parts: Rules for the parts of random effects and curves, such as `shedding_sd`.
    """

    KEY, TITLE = "tag_shedding", "Tag shedding"
    TABLES = ("recaptures",)
    QUANTITIES = HEADLINE = ("initial_retention", "shedding")

    def __init__(
        self,
        *,
        recaptures: TableLike | None = None,
        tags: Sequence[str] | None = None,
        initial_retention: RulesLike = None,
        shedding: RulesLike = None,
        integrate: Sequence[str] | None = None,
        reml: bool | Sequence[str] = False,
        title: str | None = None,
        simulated: bool = False,
        **parts: RulesLike,
    ) -> None:
        self._take(locals())

    def _read(self) -> None:
        table = self._table
        tags = levels_setting(self._settings, "tags") or tuple(
            c.removesuffix("_only") for c in table.columns if c.endswith("_only")
        )
        if len(tags) not in (0, 2) or (not tags and "one" not in table):
            raise table.fault("it needs a column 'one' for identical tags, or two such as 'jaw_only' and 'pit_only'.")
        self._fates = ["both", *([f"{column_name(tag)}_only" for tag in tags] or ["one"])]
        table.expect([_TIME, *self._fates], None)
        for column in table.columns.keys() - self._fates:
            if column == "one" or column.endswith("_only"):
                raise table.fault(f"its column {column!r} is not among the counts, which are {', '.join(self._fates)}.")
        self._tag = Dimension("tag", tags) if tags else Dimension.implied("tag")
        self._counts, self._time = (
            np.array([table.counts(name) for name in self._fates]),
            table.numbers(_TIME, empty=False),
        )
        if not self._counts.any():
            raise table.fault("it has no recaptures.")
        self._axis = label_axis(
            table, [*(c for c in table.columns if c not in (_TIME, *self._fates)), _TIME], ["tag", "tags", "row"]
        )

    def _assemble(self, rules: Rules) -> Design:
        layout, counts = Layout.of(self._tag, self._axis), self._counts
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
            Dimension("tags", tuple(self._fates)),
            [*row_axis(self._table), *self._axis],
            order=["row", *self._table.columns],
        )
        rows = np.broadcast_to(np.arange(len(fish)), counts.shape)
        source = Source(cells.only(fish[None] > 0), "other", "recaptures", self._table, rows, int(fish.sum()))
        design = assembled(quantities, rules, guesses, self._room, _Kernel(self._time), ("recaptures", counts, source))  # type: ignore[arg-type]
        whole = self._table.frame()[fish > 1]
        if twice := int(whole.duplicated().sum()):
            note = f"{self._table.name}: {counted(twice, 'row')} of several fish only repeat another. Check for a slip."
            design = replace(design, notes=(*design.notes, note))
        varied = [design.space.quantities[name].layout for name in self.QUANTITIES]
        curve = layout.only(fish[None] > 0).collapse(
            ["tag", _TIME, *(name for each in varied for name in each.dimensions)]
        )
        return replace(
            design, derived={"retention": Quantity("retention", "Share of tags still attached", curve, Link.LOGIT)}
        )

    def _receiving(self, source: Self, drawn: Mapping[str, Any]) -> Self:
        return self._with_counts(source, dict(zip(source._fates, drawn["recaptures"], strict=True)))
