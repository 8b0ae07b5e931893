"""Which animals share their rates, and the labels that rules and formulas may use of them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...labels import Dimension, Layout, distinct
from ...parameters.rules import Rules, dimensions_of
from ..linear import named_in
from ..mixed.terms import plain_name
from ..rows import label_axis
from .histories import Histories

OF_MARKING = ("release_occasion", "since_marking", "age")
_RESERVED = ("occasion", "state", "to_state", "release_occasion", "since_marking", "marked", "outcome", "trend")
_MOST_LEVELS = 200  # a column with more is shown at its mean, or not at all


class Kinds:
    """Animals are of a kind if they agree in every column that is named, and were watched on the same occasions."""

    def __init__(
        self, own: Histories, by: Sequence[str], rules: Rules, formulas: Mapping[str, str], lengths: np.ndarray
    ) -> None:
        table, self.own, self._times = own.table, own, np.append(0.0, np.cumsum(lengths))
        table.expect(by, None)
        ruled = {*by, *(name for each in rules.values() for rule in each for name in dimensions_of(rule))}
        self.in_formulas = set[str]().union(*map(named_in, formulas.values()))
        self.ageing = "release_age" in table and "age" not in table
        named = ruled | self.in_formulas
        self.by_marking = bool(named & {*OF_MARKING[: 2 + self.ageing]})
        named |= {"release_age"} if self.ageing and "age" in named else set()
        columns = [name for name in own.others if name in named or plain_name(name) in named]
        text = " ".join(formulas.values()).lower().replace("factor(", "c(")
        self.measured = []
        for name in (name for name in columns if name not in (*ruled, "release_age")):
            if numbers := table.numeric(name)[0].mean() > 0.5 and f"c({name}" not in text and f"| {name}" not in text:
                table.numbers(name, negative=True, empty=False)  # so that one stray word cannot make it a factor
            if numbers or len(table.factor(name)[1]) > _MOST_LEVELS:
                self.measured.append(name)
        labels = label_axis(table, [name for name in columns if name not in self.measured], _RESERVED)
        codes, rows = [at for _, at in labels], len(table)
        leaders, self.group = distinct(codes, rows)
        self.groups = [(dimension, at[leaders]) for dimension, at in labels]
        shown = [self.group, own.first * self.by_marking]
        further = [*(table.factor(name)[0] + 1 for name in self.measured), *(1 * own.watched_after.T)]
        self.leaders, self.kind = distinct([*shown, *further], rows)
        self.shown = distinct([each[self.leaders] for each in shown], len(self.leaders))[0]
        self._labels = [(dimension, at[self.leaders]) for dimension, at in labels]
        self._first = own.first[self.leaders]
        self.earliest = np.full(len(self.leaders), len(own.occasions))
        np.minimum.at(self.earliest, self.kind[own.count > 0], own.first[own.count > 0])

    def layout(self, occasions: slice, *more: Dimension, shown: bool = False) -> Layout:
        """By kind and these occasions. With `shown`, only the first of the kinds that have the same labels."""
        own, kinds = self.own, self.shown if shown else np.arange(len(self.leaders))
        axis = [(each, at[kinds]) for each, at in self._labels] or [
            (Dimension.implied("group"), np.zeros(len(kinds), int))
        ]
        axis += [(Dimension("release_occasion", own.occasions), self._first[kinds])] * self.by_marking
        found = Layout.of(axis, Dimension("occasion", own.occasions[occasions]), *more)
        if not self.by_marking:
            return found
        now, first = found.positions["occasion"] + (occasions.start or 0), found.positions["release_occasion"]
        numbers = {"since_marking": np.maximum(now - first, 0)}
        if "release_age" in found.dimensions and self.ageing:
            ages = own.table.whole("release_age")[self.leaders[kinds]].reshape(first.shape)
            numbers["age"] = ages + np.floor(np.maximum(self._times[now] - self._times[first], 0) + 1e-9).astype(int)
        dimensions = {name: Dimension(name, tuple(range(each.max() + 1))) for name, each in numbers.items()}
        found = replace(found, dimensions={**found.dimensions, **dimensions}, positions={**found.positions, **numbers})
        return found.only(now - (occasions.start or 0) >= first)

    def variables(self, layout: Layout, occasions: slice, of_occasions: Mapping[str, np.ndarray]) -> dict[str, Any]:
        """What a formula may use at the cells of a layout."""
        table, now = self.own.table, layout.positions["occasion"] + (occasions.start or 0)
        frame, shape = table.taken(self.leaders).frame(), (-1, *[1] * (len(layout.shape) - 1))
        return {
            **{name: frame[name].to_numpy().reshape(shape) for name in self.own.others},
            **{name: layout.dimensions[name].array[layout.positions[name]] for name in layout.shown},
            **{name: each[now] for name, each in of_occasions.items()},
            "trend": self._times[now],
        }

    def means(self) -> dict[str, float]:
        """Of the measurements, over the animals. A column of many labels has its first."""
        table, found = self.own.table, dict[str, Any]()
        for name in self.measured:
            numeric = table.numeric(name)[0].all() and name != "animal"
            values = table.numbers(name, negative=True) if numeric else table.columns[name]
            found[plain_name(name)] = float(np.average(values, weights=self.own.count)) if numeric else values[0]
        return found
