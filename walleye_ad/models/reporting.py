"""Reporting rates from reward tags (Vandergoot 2014, chapter 2; Cadigan and Brattey 2008)."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from ..engine.padding import CellMaps, Padding
from ..engine.problem import AbstractKernel, Prediction
from ..errors import InputError, refuse_unknown
from ..inference.delta import Cells
from ..inference.design import Design, Source
from ..inference.fit import check_level
from ..inference.model import Rules
from ..io.table import TableLike, column_names
from ..labels import Layout, distinct
from ..likelihood import Binomial
from ..parameters.links import Link
from ..parameters.resolve import Quantity
from ..parameters.rules import Estimate, Fixed, RulesLike
from ..parameters.space import Guess
from .rows import RowModel, assembled, label_axis, row_axis

_KINDS = ("standard", "reward")
_COUNTS = (*_KINDS, *(f"{kind}_released" for kind in _KINDS))
_OF_RETURNS = ("year", "fleet", "region")  # every other column describes a release
# Table 2.5. "Fishery" there is the fleet, and "tagging year" the release year.
_CANDIDATES = (
    (),
    ("release_year",),
    ("basin",),
    ("agency",),
    ("fleet",),
    ("release_year", "basin"),
    ("release_year", "fleet"),
    ("basin", "fleet"),
    ("agency", "fleet"),
    ("release_year", "basin", "fleet"),
    ("release_year", "agency", "fleet"),
)


class _Kernel(AbstractKernel):
    odds: Float[Array, " row"]  # standard tags released for each reward tag
    returned: Float[Array, " row"]

    def predict(self, values: dict[str, Array], observed: dict[str, Any], states: Array | None = None) -> Prediction:
        standard = self.odds * values["reporting"]
        return Prediction(
            {"standard": Binomial(self.returned, standard / (standard + values["reward_reporting"]))}, {}, {}
        )

    def padded(self, pad: Padding, cells: CellMaps, observed: dict[str, Any]) -> tuple[Self, CellMaps, dict[str, Any]]:
        rows = pad.rows("row", len(self.odds))
        return rows(self), rows.cells(pad.estimable(cells)), rows(observed, fill=np.nan)


class TagReporting(RowModel):
    """The share of standard tags that are reported, from how often they come back beside high-reward tags.

    Given a row's total returns, those of standard tags are binomial. Reporting is estimated on the log scale, so
    this is a logistic regression, and an estimate can exceed 1.

    Args:
        returns: `standard` and `reward` tags returned, and `standard_released` and `reward_released`. `year`, `fleet`
            and `region` say where a release's tags came back, and any other column describes the release.
        reporting: By any of those columns. By default one estimate.
        reward_reporting: The share of high-reward tags that are reported; by default 1. The data cannot estimate it.
        integrate: Quantities to integrate out by the Laplace approximation, with no density but the model's own.
        reml: Whether to integrate out every parameter but the variances, or the quantities to treat so.
        title: A name for summaries and reports.
        simulated: Whether the data are simulated, so that every output says so.
        parts: Rules for the parts of random effects and curves, such as `reporting_sd`.
    """

    KEY, TITLE = "tag_reporting", "Tag reporting"
    TABLES = ("returns",)
    QUANTITIES = ("reporting", "reward_reporting")

    def __init__(
        self,
        *,
        returns: TableLike | None = None,
        reporting: RulesLike = None,
        reward_reporting: RulesLike = None,
        integrate: Sequence[str] | None = None,
        reml: bool | Sequence[str] = False,
        title: str | None = None,
        simulated: bool = False,
        **parts: RulesLike,
    ) -> None:
        self._take(locals())

    def _read(self) -> None:
        table = self._table
        table.expect(_COUNTS, None)
        self._axis = label_axis(table, [column for column in table.columns if column not in _COUNTS], ["row"])
        table.refuse_duplicates([positions for _, positions in self._axis], [each.name for each, _ in self._axis])
        self._counts = counts = {name: table.counts(name) for name in _COUNTS}
        first, self._release = distinct([at for each, at in self._axis if each.name not in _OF_RETURNS], len(table))
        for kind in _KINDS:
            released, returned = counts[f"{kind}_released"], np.bincount(self._release, counts[kind])[self._release]
            table.refuse(released == 0, f"{kind}_released is 0, so this release compares nothing. Leave it out.")
            table.refuse(
                released != released[first][self._release],
                f"{kind}_released differs from the first row of its release. Add a column that tells the "
                "releases apart.",
            )
            table.refuse(returned > released, f"this release has more {kind} tags returned than released.")
        if not counts["reward"].any():
            raise table.fault("no reward tag was returned, so nothing shows how many tags were caught.")

    def _assemble(self, rules: Rules) -> Design:
        counts, layout = self._counts, Layout.of(self._axis)
        odds, returned = counts["standard_released"] / counts["reward_released"], counts["standard"] + counts["reward"]
        quantities = [
            Quantity(
                "reporting", "Share of standard tags reported", layout, Link.LOG, Estimate(), reached=returned > 0
            ),
            Quantity("reward_reporting", "Share of reward tags reported", layout, Link.LOGIT, Fixed(1.0)),
        ]
        guess = Guess((counts["standard"].sum() + 0.5) / (counts["reward"] @ odds), returned / 5)
        cells = Layout.of([*row_axis(self._table), *self._axis]).only(returned > 0)
        source = Source(cells, "other", "standard tags returned", self._table, np.arange(len(odds)), given=returned)
        data = "standard", np.where(returned > 0, counts["standard"], np.nan), source
        return assembled(quantities, rules, {"reporting": guess}, self._room, _Kernel(odds, returned), data)

    def _receiving(self, source: Self, drawn: Mapping[str, Any]) -> Self:
        """Each row keeps its total of returns."""
        standard = np.nan_to_num(drawn["standard"])
        return self._with_counts(
            source, {"standard": standard, "reward": source._counts["standard"] + source._counts["reward"] - standard}
        )

    def ratio(self, by: str | Sequence[str] = (), *, level: float = 0.95) -> pd.DataFrame:
        """The ratio estimator (Pollock and others 1991): the return rate of standard tags over that of reward tags.

        It is multiplied by any known `reward_reporting`. Releases are pooled within each combination of `by` as Mantel
        and Haenszel do, so that they need not mix the two tags alike. The limits are formed on the log scale. With no
        returns of either kind there is no error, and with none of reward tags no estimate.
        """
        check_level(level)
        names, space = column_names(by), self._design.space
        refuse_unknown(names, [each.name for each, _ in self._axis], "column")
        if space.quantities["reward_reporting"].size:
            raise InputError("the ratio needs reward_reporting known, with no error. Use fit() instead.")
        rows = pd.DataFrame({each.name: each.array[at] for each, at in self._axis if each.name in names} | self._counts)
        rows["caught"] = rows["reward"] / np.broadcast_to(space.values("reward_reporting", space.start), len(rows))
        first, group = distinct([at for each, at in self._axis if each.name in names], len(rows))
        totals = dict.fromkeys((*_KINDS, "caught"), "sum") | dict.fromkeys(_COUNTS[2:], "first")
        each = rows.groupby([group, self._release]).agg(totals)
        standard, reward, plain, rich = (each[name] for name in _COUNTS)
        tags = plain + rich
        sums = (
            each.assign(
                above=standard * rich / tags,
                below=each["caught"] * plain / tags,
                returned=reward * plain / tags,
                spread=(plain * rich * (standard + reward) - standard * reward * tags)
                / tags**2,  # Greenland and Robins (1985)
            )
            .groupby(level=0)
            .sum()
        )
        seen = sums.where(sums > 0)
        estimate = sums["above"] / seen["below"]
        se = estimate * np.sqrt(sums["spread"] / seen["above"] / seen["returned"])
        table = rows.loc[first, names].reset_index(drop=True).join(sums[list(_COUNTS)].astype(int))
        table = table.assign(**Cells(estimate.to_numpy(), se.to_numpy()).columns(Link.LOG, level))
        table.attrs["simulated"] = self.simulated
        return table

    def candidates(self) -> dict[str, Self]:
        """The paper's eleven mixed models, by name. Each has a mean for every combination of its factors, as
        `reporting_mean`, and a random effect for each of those in each year.

        The table needs the columns `year`, `release_year`, `basin`, `agency` and `fleet`.
        """
        self._table.expect(["year", "release_year", "basin", "agency", "fleet"], None)
        models = {
            " x ".join(by) or "null": self.replace(reporting=Estimate(by=[*by, "year"], random="independent"))
            for by in _CANDIDATES
        }
        room = max(len(model._design.space.start) for model in models.values())
        return {name: model._with_room(room) for name, model in models.items()}
