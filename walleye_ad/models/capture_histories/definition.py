"""How `wa.CaptureHistories` reads its tables and assembles its design."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from ...design.definition import Arguments, Fitted
from ...design.design import Design, Source
from ...errors import InputError, counted, listing, refuse_unknown
from ...io.table import Table, column_names
from ...labels import Dimension, Layout, distinct
from ...notes import Note, caution
from ...parameters.links import Link
from ...parameters.resolve import Quantity
from ...parameters.rules import Estimate, Rules
from ...parameters.space import Guess
from ..linear import Formula, named_in, occasion_covariates
from ..mixed.formula import read_regression
from ..mixed.terms import plain_name
from ..rows import RowDefinition, label_axis
from .closure import OPEN, plainly_open
from .doubts import unequal_capture
from .kernel import HistoriesKernel

_VARIANTS = {"M0": [], "Mt": ["occasion"], "Mb": [], "Mh": ["class"]}
_FEW = 7
_MOST_CELLS = 5_000_000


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


class HistoriesDefinition(RowDefinition):
    def read(self) -> None:
        table, settings = self.table, self.settings
        self._formula, by = settings.get("capture", ""), column_names(settings.get("by"))
        self._named = [name for name in table.columns if plain_name(name) in named_in(self._formula) and name not in by]
        for name in {"recapture", "mixture", "coefficient", "uncaught"} & settings.keys():
            raise InputError(f"{name} takes no formula. That of capture can use caught_before and class.", word=name)
        for name in {"recapture", "covariates"} & {*settings, *self.rules} if self._formula else ():
            raise InputError(
                f"capture has a formula, so put {name} in that, as in '~ caught_before + length'.", word=name
            )
        measured = "covariates" in settings or bool(self._named)
        self._likelihood = settings.get("likelihood", "huggins" if measured else "full")
        refuse_unknown([settings["variant"]], _VARIANTS, "variant")
        refuse_unknown([self._likelihood], ["full", "huggins"], "likelihood")
        if measured and self._likelihood == "full":
            raise InputError("the covariates of animals never seen are unknown, so they need the huggins likelihood.")
        captures, self.columns = _captures(table)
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
        self.rows = np.arange(len(table)).repeat(counts.astype(int))
        self.histories, animals = captures[self.rows], table.taken(self.rows)
        if not len(animals):
            raise table.fault("it has no animals.")
        table.expect(by, None)
        self.axis, self._matrix, self._terms = label_axis(animals, by, ["occasion", "class"]), None, tuple[str, ...]()
        if "covariates" in settings:
            given = settings["covariates"]
            formula = " + ".join(map(str, given)) if isinstance(given, list) else str(given).split("~")[-1]
            response = self.columns[0]  # a formula needs one
            terms = read_regression(f"{response} ~ {formula}", animals.with_column(response, np.ones(len(animals))))
            if terms.groups or terms.offsets or terms.columns[0] != "Intercept" or len(terms.columns) < 2:
                raise InputError("covariates must be plain terms that vary, such as 'length + sex'.", word="covariates")
            self._matrix, self._terms = (terms.matrix - terms.matrix.mean(axis=0))[:, 1:], terms.columns[1:]

    @property
    def _responds(self) -> bool:
        """Whether capture changes an animal's chances. The abundance then rests on how first captures fall off."""
        return (
            self.settings["variant"] == "Mb" or "recapture" in self.rules or "caught_before" in named_in(self._formula)
        )

    def refuse_unfittable(self) -> None:
        first = np.bincount(self.histories.argmax(axis=1), minlength=self.histories.shape[1])
        if self._responds and self.histories.sum() == len(self.histories):
            if first @ np.arange(len(first)) >= first.sum() * (len(first) - 1) / 2:
                raise self.table.fault(
                    "first captures do not fall off, so the data set no upper limit to the abundance."
                )
            return
        if self.histories.sum() == len(self.histories):
            raise self.table.fault("no animal was caught twice, so the data set no upper limit to the abundance.")
        if self._formula:
            return
        capture, twice = self.design.space.quantities["capture"], self.histories.sum(axis=1) > 1
        slots = np.broadcast_to(capture.slot, capture.quantity.layout.shape).swapaxes(0, 1).reshape(len(twice), -1)
        alone = (slots >= 0).all(axis=1) & ~np.isin(slots, slots[twice]).any(axis=1)
        if not any(rule.prior or rule.random for rule in capture.rules):
            cause = "no animal that shares this one's chance of capture was caught twice, so their number has no limit."
            self.table.refuse(np.isin(np.arange(len(self.table)), self.rows[alone]), cause + " Pool the groups.")

    def _quantities(self, rules: Rules, groups: Layout) -> list[Quantity]:
        variant, (animals, occasions) = self.settings["variant"], self.histories.shape
        classes = Dimension("class", (1, 2)) if variant == "Mh" else Dimension.implied("class")
        each = Layout.of(self.axis or [(Dimension.implied("animal"), np.zeros(animals, int))])
        chances = Layout.of(
            classes,
            [(d, each.positions[n]) for n, d in each.dimensions.items()],
            Dimension("occasion", tuple(range(1, occasions + 1))),
        )
        found = [Quantity("capture", "Chance of capture", chances, Link.LOGIT, Estimate(by=_VARIANTS[variant]))]
        if self._formula:
            found = []
        elif variant == "Mb" or "recapture" in rules:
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
        for name in rules.keys() & set(self.kind.quantities) - {quantity.name for quantity in found}:
            raise InputError(f"{name} is given, but this variant and likelihood have none.", word=name)
        return found

    def _stated(self, groups: Layout, first: np.ndarray) -> tuple[Formula, Any, list[Quantity]]:
        """The formula of capture; its linear predictors for the animals and the groups; and the tables of those."""
        animals, occasions = self.table.taken(self.rows), tuple(range(1, self.histories.shape[1] + 1))
        classes = Dimension("class", (1, 2)) if self.settings["variant"] == "Mh" else Dimension.implied("class")
        own, named = animals.frame().drop(columns=[*self.columns, "count"], errors="ignore"), named_in(self._formula)
        of_occasions = occasion_covariates(self.tables.get("occasions"), occasions, named)
        variables = {name: cells.to_numpy()[:, None] for name, cells in own.items()} | of_occasions
        variables |= {
            "occasion": np.array(occasions),
            "trend": np.arange(len(occasions)),
            "caught_before": np.arange(2).reshape(2, 1, 1, 1),
        }
        variables |= {"class": classes.array.reshape(-1, 1, 1)} if classes.shown else {}
        used = np.ones((2, len(classes), *self.histories.shape), bool)
        used[1, ..., 0] = False
        formula = Formula.of("capture", self._formula, variables, used, {"occasion", "class_", *groups.dimensions})  # type: ignore[arg-type]
        factors = {plain_name(name) for name in formula.regression.categorical}
        typical = {plain_name(n): own[n].mode()[0] if plain_name(n) in factors else own[n].mean() for n in self._named}
        axis = [(each, groups.positions[name]) for name, each in groups.dimensions.items()]
        shown = Layout.of(classes, axis, Dimension("occasion", occasions))
        derived = [Quantity("capture", "Chance of capture", shown, Link.LOGIT)]
        derived += [
            Quantity("recapture", "Chance of recapture", shown.only(used[1, :, :1]), Link.LOGIT)
        ] * self._responds
        return formula, (formula.linear(), formula.at_means(typical, first, 2)), derived

    def assemble(self, rules: Rules) -> Design:
        histories, (animals, occasions) = self.histories, self.histories.shape
        first, group = distinct([positions for _, positions in self.axis], animals)
        groups, members = (
            Layout.of([(d, positions[first]) for d, positions in self.axis]),
            1.0 * (group == np.arange(len(first))[:, None]),
        )
        again = histories.sum() - animals
        chance = np.clip((again + 0.5) / ((np.cumsum(histories, axis=1) - histories > 0).sum() + 1), 0.005, 0.8)
        chance = 0.3 if self._responds and not again else chance
        missed, spread = (1 - chance) ** occasions, np.array([0.5, 2.0] if self.settings["variant"] == "Mh" else [1.0])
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
            self.table,
            np.broadcast_to(self.rows[:, None], histories.shape),
            given=group if self._likelihood == "full" else None,  # that likelihood counts the ways to choose each group
        )
        quantities, linear, derived, hidden = self._quantities(rules, groups), None, list[Quantity](), dict[str, Any]()
        if self._formula:
            formula, linear, derived = self._stated(groups, first)
            quantities, hidden = [*formula.quantities(), *quantities], dict(formula.centred())
            guesses |= formula.guesses(guesses["capture"].value, np.divide(guesses["capture"].information, 2))
        kernel = HistoriesKernel(members, self._matrix, linear)
        design = self.assembled(quantities, {**rules, **hidden}, guesses, kernel, ("histories", histories, source))
        for name in (
            name for name in rules if name not in design.space.quantities and name.endswith(("_coefficient", "_sd"))
        ):
            raise InputError(f"{name} is given, but no formula or random effect has it.", word=name)
        if self._formula:
            design = replace(design, space=formula.with_boundaries(design.space), hidden=tuple(hidden))
        abundance = Quantity("abundance", "Abundance (animals)", groups, Link.LOG, floor=members.sum(axis=1))
        shown = [f"The table of capture is at the mean, or the commonest value, of {listing(self._named)}."] * bool(
            self._named
        )
        few = [
            caution(
                f"With only {counted(count, 'recapture')}{f' for {groups.describe(cell)}' * bool(self.axis)}, under "
                f"{_FEW}, the abundance is barely determined and its limits are rough.",
                "Pool groups, or sample again.",
            )
            for cell, count in enumerate(members @ (histories.sum(axis=1) - 1))
            if count < _FEW and (again or not self._responds)
        ]
        return replace(
            design, derived={each.name: each for each in (abundance, *derived)}, notes=(*design.notes, *shown, *few)
        )

    def doubts(self, fitted: Fitted) -> list[Note]:
        if not self._responds and plainly_open(self.histories):
            return [caution(*OPEN)]
        if "capture" in self.rules or self._formula:
            return []
        animals, covariates = self.table.taken(self.rows), str(self.settings.get("covariates", "")).lower()
        others = [c for c in animals.columns if c not in (*self.columns, "animal", "count") and c not in covariates]
        columns = {name: animals.factor(name)[0] for name in others}
        chances = fitted.residuals("histories")["expected"].to_numpy().reshape(self.histories.shape)
        plain = "recapture" not in fitted.design.space.quantities and self.settings["variant"] != "Mh"
        by = column_names(self.settings.get("by"))
        return unequal_capture(self.histories, chances, columns, by, self.settings["variant"], plain and not covariates)

    def taking_draws(self, source: Self, drawn: Mapping[str, Any]) -> Arguments:
        histories, like, count = drawn["histories"]
        if count > len(histories):
            raise InputError(
                f"{counted(count, 'animal')} would be caught, too many for a table that has {len(source.rows)}. "
                "Raise its counts."
            )
        others = source.table.frame().drop(columns=[*source.columns, "animal", "count"], errors="ignore")
        captures = pd.DataFrame(histories[: int(count)].astype(int), columns=range(1, histories.shape[1] + 1))
        table = (
            others.iloc[source.rows[like[: int(count)]]].reset_index(drop=True).join(captures.add_prefix("occasion_"))
        )
        return {"histories": table, "simulated": True}
