"""The abundance of a closed population, from capture histories (Otis and others 1978; Huggins 1989)."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from ..engine.curvature.delta import OWN_VARIANCE
from ..engine.padding import CellMaps, Padding
from ..engine.problem import AbstractKernel, Prediction
from ..errors import InputError, counted, refuse_unknown
from ..inference.design import Design, Source
from ..inference.model import Rules
from ..io.table import Table, TableLike, column_names
from ..labels import Dimension, Layout, distinct
from ..likelihood.histories import Histories
from ..parameters.links import Link
from ..parameters.resolve import Quantity
from ..parameters.rules import Estimate, RulesLike
from ..parameters.space import Guess
from .mixed.formula import read_regression
from .rows import RowModel, assembled, label_axis

_VARIANTS = {"M0": [], "Mt": ["occasion"], "Mb": [], "Mh": ["class"]}
_FEW = 7
_MOST_CELLS = 5_000_000


class _Kernel(AbstractKernel):
    members: Float[Array, "group animal"]
    covariates: Float[Array, "animal term"] | None

    def predict(self, values: dict[str, Array], observed: dict[str, Any], states: Array | None = None) -> Prediction:
        chances = values["capture"], values.get("recapture", values["capture"])
        if self.covariates is not None:
            odds = jnp.exp(self.covariates @ values["coefficient"])[None, :, None]
            chances = jax.tree.map(lambda chance: chance * odds / (1 - chance + chance * odds), chances)
        shares = (
            jnp.stack([values["mixture"], 1 - values["mixture"]])
            if "mixture" in values
            else jnp.ones_like(self.members[:1])
        )
        family = Histories(chances[0], chances[1], shares, values.get("uncaught"), self.members)
        derived = {"abundance": family.abundance()}
        if family.uncaught is None:  # which animals happened to be seen is a chance of its own
            derived["abundance" + OWN_VARIANCE] = self.members @ ((1 - family.seen()) / family.seen() ** 2)
        return Prediction({"histories": family}, derived, {})

    def padded(self, pad: Padding, cells: CellMaps, observed: dict[str, Any]) -> tuple[Self, CellMaps, dict[str, Any]]:
        """The spare animals are of no group."""
        animals = pad.rows("animal", self.members.shape[1])
        axes = {"capture": 1, "recapture": 1, "mixture": 0}
        cells = {name: animals(each, axes[name]) if name in axes else each for name, each in cells.items()}
        kernel = replace(self, members=animals(self.members, fill=0.0), covariates=animals(self.covariates, 0))
        return kernel, pad.estimable(cells, but=["mixture"]), animals(observed, 0)

    def observing(self, drawn: dict[str, Any], observed: dict[str, Any]) -> None:
        """Each study catches a different number of animals."""


def _captures(table: Table) -> tuple[np.ndarray, list[str]]:
    """The histories, and the columns that hold them."""
    if "history" in table:
        texts = [str(cell).strip() for cell in table.columns["history"]]
        bad = np.array([not re.fullmatch("[01]+", text) or len(text) != len(texts[0]) for text in texts])
        cause = "but must be 0s and 1s, as long as the first. Keep the column as text, or its leading zeros are lost."
        table.refuse(bad, lambda row: f"history is {texts[row]!r}, {cause}")
        return np.array([list(text) for text in texts], float), ["history"]
    columns = [f"occasion_{number}" for number in range(1, 1 + sum(c.startswith("occasion") for c in table.columns))]
    if not columns:
        raise table.fault("it needs the columns occasion_1, occasion_2..., or a column 'history' such as 0110.")
    table.expect(columns, None)
    for column in columns:
        table.refuse(table.counts(column) > 1, f"{column} must be 1 if the animal was caught, or else 0.")
    return np.column_stack([table.counts(column) for column in columns]), columns


class CaptureHistories(RowModel):
    """The abundance of a closed population whose animals were marked individually.

    Args:
        histories: A row for each animal, with `occasion_1`, `occasion_2`... or a `history` such as "0110". `count`
            repeats a row, `animal` names it, and other columns are covariates.
        variant: "M0", one chance of capture; "Mt", one for each occasion; "Mb", another once caught; or "Mh", two
            classes of animal with their own.
        likelihood: "full", or "huggins", which is given the animals seen and is the default with `covariates`.
        covariates: A formula's terms, such as "length + sex", that add to the logit of capture. They are centred.
        by: Columns that divide the population, each part having its own abundance.
        capture: The chance of capture, by `occasion`, `class` and the columns of `by`. The variant sets its default.
        recapture: The same once an animal has been caught. Giving it adds a behavioural response to any variant.
        mixture: For "Mh", the share of animals in class 1.
        coefficient: By `term` of the covariates.
        uncaught: In the full likelihood, the number of animals that were never seen.
        title: A name for summaries and reports.
        simulated: Whether the data are simulated, so that every output says so.
        parts: Rules for the parts of random effects and curves, such as `capture_sd`.
    """

    KEY, TITLE = "capture_histories", "Closed-population abundance"
    TABLES = ("histories",)
    QUANTITIES = ("capture", "recapture", "mixture", "coefficient", "uncaught")
    HEADLINE = ("abundance",)

    def __init__(
        self,
        *,
        histories: TableLike | None = None,
        variant: str = "M0",
        likelihood: str | None = None,
        covariates: str | None = None,
        by: Sequence[str] = (),
        capture: RulesLike = None,
        recapture: RulesLike = None,
        mixture: RulesLike = None,
        coefficient: RulesLike = None,
        uncaught: RulesLike = None,
        title: str | None = None,
        simulated: bool = False,
        **parts: RulesLike,
    ) -> None:
        self._take(locals())

    def _read(self) -> None:
        table, settings = self._table, self._settings
        self._likelihood = settings.get("likelihood", "huggins" if "covariates" in settings else "full")
        refuse_unknown([settings["variant"]], _VARIANTS, "variant")
        refuse_unknown([self._likelihood], ["full", "huggins"], "likelihood")
        if "covariates" in settings and self._likelihood == "full":
            raise InputError("the covariates of animals never seen are unknown, so they need the huggins likelihood.")
        captures, self._columns = _captures(table)
        counts = table.repeats()
        if counts.sum() * captures.shape[1] > _MOST_CELLS:
            raise table.fault(
                f"{counted(counts.sum(), 'animal')} x {captures.shape[1]} occasions is over the limit of "
                f"{_MOST_CELLS:,}."
            )
        table.refuse(
            ~captures.any(axis=1) & (counts > 0), "this animal was never caught, so nothing can be known of it."
        )
        if "animal" in table:
            table.refuse_duplicates([table.labels("animal")[0]], ["animal"])
        self._rows = np.arange(len(table)).repeat(counts.astype(int))
        self._histories, animals = captures[self._rows], table.taken(self._rows)
        if not len(animals):
            raise table.fault("it has no animals.")
        by = column_names(settings.get("by"))
        table.expect(by, None)
        self._axis, self._matrix, self._terms = label_axis(animals, by, ["occasion", "class"]), None, tuple[str, ...]()
        if "covariates" in settings:
            given = settings["covariates"]
            formula = " + ".join(map(str, given)) if isinstance(given, list) else str(given).split("~")[-1]
            response = self._columns[0]  # a formula needs one
            terms = read_regression(f"{response} ~ {formula}", animals.with_column(response, np.ones(len(animals))))
            if terms.groups or terms.offsets or terms.columns[0] != "Intercept" or len(terms.columns) < 2:
                raise InputError("covariates must be plain terms that vary, such as 'length + sex'.", word="covariates")
            self._matrix, self._terms = (terms.matrix - terms.matrix.mean(axis=0))[:, 1:], terms.columns[1:]

    def _refuse_unfittable(self) -> None:
        if self._histories.sum() == len(self._histories):
            raise self._table.fault("no animal was caught twice, so the data set no upper limit to the abundance.")
        capture, twice = self._design.space.quantities["capture"], self._histories.sum(axis=1) > 1
        slots = np.broadcast_to(capture.slot, capture.quantity.layout.shape).swapaxes(0, 1).reshape(len(twice), -1)
        alone = (slots >= 0).all(axis=1) & ~np.isin(slots, slots[twice]).any(axis=1)
        if not any(rule.prior or rule.random for rule in capture.rules):
            cause = "no animal that shares this one's chance of capture was caught twice, so their number has no limit."
            self._table.refuse(np.isin(np.arange(len(self._table)), self._rows[alone]), cause + " Pool the groups.")

    def _quantities(self, rules: Rules, groups: Layout) -> list[Quantity]:
        variant, (animals, occasions) = self._settings["variant"], self._histories.shape
        classes = Dimension("class", (1, 2)) if variant == "Mh" else Dimension.implied("class")
        each = Layout.of(self._axis or [(Dimension.implied("animal"), np.zeros(animals, int))])
        chances = Layout.of(
            classes,
            [(d, each.positions[n]) for n, d in each.dimensions.items()],
            Dimension("occasion", tuple(range(1, occasions + 1))),
        )
        found = [Quantity("capture", "Chance of capture", chances, Link.LOGIT, Estimate(by=_VARIANTS[variant]))]
        if variant == "Mb" or "recapture" in rules:
            later = chances.only(chances.positions["occasion"] > 0)
            found.append(Quantity("recapture", "Chance of recapture", later, Link.LOGIT, Estimate()))
        if variant == "Mh":
            found.append(Quantity("mixture", "Share of animals in class 1", each, Link.LOGIT, Estimate()))
        if self._matrix is not None:
            found.append(
                Quantity(
                    "coefficient",
                    "Coefficient",
                    Layout.of(Dimension("term", self._terms)),
                    Link.IDENTITY,
                    Estimate(by=["term"]),
                )
            )
        if self._likelihood == "full":
            found.append(
                Quantity("uncaught", "Animals never seen", groups, Link.LOG, Estimate(by=list(groups.dimensions)))
            )
        for name in rules.keys() & set(self.QUANTITIES) - {quantity.name for quantity in found}:
            raise InputError(f"{name} is given, but this variant and likelihood have none.", word=name)
        return found

    def _assemble(self, rules: Rules) -> Design:
        histories, (animals, occasions) = self._histories, self._histories.shape
        first, group = distinct([positions for _, positions in self._axis], animals)
        groups, members = (
            Layout.of([(d, positions[first]) for d, positions in self._axis]),
            1.0 * (group == np.arange(len(first))[:, None]),
        )
        again = histories.sum() - animals
        chance = np.clip((again + 0.5) / ((np.cumsum(histories, axis=1) - histories > 0).sum() + 1), 0.005, 0.8)
        missed, spread = (1 - chance) ** occasions, np.array([0.5, 2.0] if self._settings["variant"] == "Mh" else [1.0])
        guesses = {
            "capture": Guess(
                1 / (1 + (1 / chance - 1) / spread[:, None, None]),
                chance * np.ones((1, animals, occasions)) / len(spread),
            ),
            "recapture": Guess(chance, chance * np.ones((1, animals, occasions)) / 2),
            "mixture": Guess(0.6, np.full(animals, 0.05)),
            "uncaught": Guess(members.sum(axis=1) * missed / (1 - missed) + 0.5, members.sum(axis=1) * missed),
        }
        if self._matrix is not None:
            guesses["coefficient"] = Guess(0.0, np.square(self._matrix).sum(axis=0) * chance * occasions / 2)
        layout = Layout.of(
            Dimension("animal", tuple(range(1, animals + 1))), Dimension("occasion", tuple(range(1, occasions + 1)))
        )
        source = Source(
            layout,
            "histories",
            "Animals caught",
            self._table,
            np.broadcast_to(self._rows[:, None], histories.shape),
            given=group if self._likelihood == "full" else None,  # that likelihood counts the ways to choose each group
        )
        kernel = _Kernel(members, self._matrix)
        design = assembled(
            self._quantities(rules, groups), rules, guesses, self._room, kernel, ("histories", histories, source)
        )
        abundance = Quantity("abundance", "Abundance (animals)", groups, Link.LOG, floor=members.sum(axis=1))
        few = [
            f"With only {counted(count, 'recapture')}{f' for {groups.describe(cell)}' * bool(self._axis)}, under "
            f"{_FEW}, the abundance is barely determined and its limits are rough."
            for cell, count in enumerate(members @ (histories.sum(axis=1) - 1))
            if count < _FEW
        ]
        return replace(design, derived={"abundance": abundance}, notes=(*design.notes, *few))

    def _receiving(self, source: Self, drawn: Mapping[str, Any]) -> Self:
        histories, like, count = drawn["histories"]
        if count > len(histories):
            raise InputError(
                f"{counted(count, 'animal')} would be caught, too many for a table that has {len(source._rows)}. "
                "Raise its counts."
            )
        others = source._table.frame().drop(columns=[*source._columns, "animal", "count"], errors="ignore")
        captures = pd.DataFrame(histories[: int(count)].astype(int), columns=range(1, histories.shape[1] + 1))
        table = (
            others.iloc[source._rows[like[: int(count)]]].reset_index(drop=True).join(captures.add_prefix("occasion_"))
        )
        return self.replace(histories=table, simulated=True)
