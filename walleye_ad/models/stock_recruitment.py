"""A curve of recruits against spawners, fitted to a table of them or to an assessment's estimates."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from ..engine.padding import CellMaps, Padding
from ..engine.problem import AbstractKernel, Prediction
from ..errors import InputError, refuse_unknown, whole_number
from ..inference.design import Design, Source
from ..inference.fit import Fit
from ..inference.model import Rules
from ..io.table import TableLike
from ..labels import Layout
from ..likelihood import LogNormal
from ..parameters.links import Link
from ..parameters.resolve import Quantity
from ..parameters.rules import Estimate, RulesLike
from ..parameters.space import Guess
from ..population.recruitment import CURVES
from .rows import RowModel, assembled, label_axis, row_axis


def curve_quantities(prefix: str, layout: Layout) -> list[Quantity]:
    return [
        Quantity(prefix + "alpha", "Recruits for each spawner, when those are few", layout, Link.LOG, Estimate()),
        Quantity(prefix + "beta", "Ricker's density dependence, or the most recruits", layout, Link.LOG, Estimate()),
        Quantity(prefix + "sd", "Standard deviation of log recruits", layout, Link.LOG, Estimate(), variance=True),
    ]


def curve_guesses(curve: str, spawners: np.ndarray, recruits: np.ndarray) -> dict[str, Guess]:
    """A curve through the middle of the points, at half of what its first slope would give."""
    typical, usual = (np.exp(np.mean(np.log(each[each > 0]))) if each.any() else 1.0 for each in (spawners, recruits))
    return {
        "alpha": Guess(2 * usual / typical, 1.0),
        "beta": Guess(np.log(2) / typical if curve == "ricker" else 2 * usual, 1.0),
        "sd": Guess(0.7, 2.0),
    }


class _Kernel(AbstractKernel):
    spawners: Float[Array, " row"]
    curve: str = eqx.field(static=True)

    def predict(self, values: dict[str, Array], observed: dict[str, Any], states: Array | None = None) -> Prediction:
        median = CURVES[self.curve](self.spawners, values["alpha"], values["beta"])
        return Prediction({"recruits": LogNormal(median, values["sd"])}, {"expected_recruits": median}, {})

    def padded(self, pad: Padding, cells: CellMaps, observed: dict[str, Any]) -> tuple[Self, CellMaps, dict[str, Any]]:
        rows = pad.rows("row", len(self.spawners))
        return rows(self), rows.cells(pad.estimable(cells)), rows(observed, fill=np.nan)


class StockRecruitment(RowModel):
    """Recruits that are lognormal about a curve of their spawners S, which are taken as known.

    Ricker's curve is alpha S exp(-beta S). Beverton and Holt's is alpha S / (1 + alpha S / beta), so that `beta`
    is the most recruits. Either is the median, and not the mean.

    Args:
        data: `spawners`, in any unit, and the `recruits` that they gave. Any further column is a dimension for rules.
        curve: "ricker" or "beverton_holt".
        alpha: Recruits for each unit of spawners, when those are few. By default estimated.
        beta: Likewise.
        sd: Of the log recruits. Likewise.
        integrate: Quantities to integrate out by the Laplace approximation, with no density but the model's own.
        reml: Whether to integrate out every parameter but the variances, or the quantities to treat so.
        title: A name for summaries and reports.
        simulated: Whether the data are simulated, so that every output says so.
        parts: Rules for the parts of random effects, such as `alpha_sd`.
    """

    KEY, TITLE = "stock_recruitment", "Stock and recruitment"
    TABLES = ("data",)
    QUANTITIES = HEADLINE = ("alpha", "beta", "sd")

    def __init__(
        self,
        *,
        data: TableLike | None = None,
        curve: str = "ricker",
        alpha: RulesLike = None,
        beta: RulesLike = None,
        sd: RulesLike = None,
        integrate: list[str] | None = None,
        reml: bool | list[str] = False,
        title: str | None = None,
        simulated: bool = False,
        **parts: RulesLike,
    ) -> None:
        self._take(locals())

    @classmethod
    def of(cls, fit: Fit, *, age: int | None = None, skip_last: int = 0, **arguments: Any) -> Self:
        """The model of an assessment's estimates by year of spawning, less its latest `skip_last` year classes.

        Recruits are counted at `age`; by default the youngest.
        """
        if not isinstance(fit, Fit) or "spawning_biomass" not in fit.quantities:
            raise InputError("this needs the fit of an assessment that was given maturity.")
        if not fit.converged:
            raise InputError(f"these estimates cannot be used, as the fit has {fit.status}")
        spawners, numbers = fit.table("spawning_biomass"), fit.table("abundance")
        lag = int(numbers["age"].min()) if age is None else age
        refuse_unknown([lag], numbers["age"].unique().tolist()[:-1], "age")
        recruits = numbers.loc[numbers["age"] == lag, "estimate"].to_numpy()
        recruits = recruits[lag : max(len(recruits) - whole_number(skip_last, "skip_last"), 0)]
        data = spawners[: len(recruits)].assign(recruits=recruits, age=lag).rename(columns={"estimate": "spawners"})
        return cls(data=data[["year", "age", "spawners", "recruits"]], simulated=fit.simulated, **arguments)

    def _read(self) -> None:
        table = self._table
        refuse_unknown([self._settings["curve"]], CURVES, "curve")
        table.expect(["spawners", "recruits"], None)
        self._spawners, self._recruits = table.numbers("spawners", empty=False), table.numbers("recruits")
        table.refuse(self._spawners == 0, "spawners is 0, where the curve gives no recruits.")
        table.refuse(self._recruits == 0, "recruits is 0, which has no log. Empty the cell to leave it out.")
        if np.isnan(self._recruits).all():
            raise table.fault("it has no recruits.")
        columns = [column for column in table.columns if column not in ("spawners", "recruits")]
        self._axis = label_axis(table, columns, ["row"])
        if "year" in table:
            table.refuse_duplicates([positions for _, positions in self._axis], columns)

    def _assemble(self, rules: Rules) -> Design:
        curve, seen = self._settings["curve"], ~np.isnan(self._recruits)
        cells = Layout.of([*row_axis(self._table), *self._axis])
        source = Source(
            cells.only(seen),
            "spawners",
            "recruits",
            self._table,
            np.arange(len(seen)),
            given=self._spawners,
            beside={"spawners": self._spawners},
        )
        design = assembled(
            curve_quantities("", Layout.of(self._axis)),
            rules,
            curve_guesses(curve, self._spawners[seen], self._recruits[seen]),
            self._room,
            _Kernel(self._spawners, curve),  # type: ignore[arg-type]
            ("recruits", self._recruits, source),
        )
        shown = Layout.of(self._axis) if "year" in self._table else cells
        expected = Quantity("expected_recruits", "Median recruits by the curve", shown, Link.LOG)
        return replace(design, derived={expected.name: expected})

    def _receiving(self, source: Self, drawn: Mapping[str, Any]) -> Self:
        return self.replace(data=source._table.with_column("recruits", drawn["recruits"]), simulated=True)
