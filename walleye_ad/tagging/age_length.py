"""Age-length keys."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from ..errors import InputError, amount, listing, refuse_unknown, whole_number
from ..io.reading import read_table
from ..io.table import Table, TableLike, column_name, column_names
from ..labels import folded
from .records import labels_of

Missing = Literal["error", "pool", "nearest"]


def length_classes(table: Table, width: Any) -> np.ndarray:
    """The lower end of each row's class."""
    width = amount(width, "width", zero=False)
    table.expect(["length"], None)
    return (np.floor(table.numbers("length", empty=False) / width + 1e-9) * width).round(9)


class AgeLengthKey:
    """The share of each length class that is of each age, from a sample of aged fish.

    Args:
        aged: `length`, `age` and the columns of `by`; a row for each fish, or with a `count`.
        by: Columns, such as year, sex and basin, each combination of which has a key of its own.
        width: Of the length classes, which start at its multiples.
        oldest: An age that pools all older ones.
        missing: What to do for a length class in which its key has no fish: "error"; "pool", which takes that class
            from all strata together; or "nearest", which takes the nearest class of its own key, the shorter if tied.
    """

    def __init__(
        self,
        aged: TableLike,
        by: str | Sequence[str] = (),
        *,
        width: float = 1,
        oldest: int | None = None,
        missing: Missing = "error",
    ) -> None:
        refuse_unknown([missing], ["error", "pool", "nearest"], "choice for missing")
        table, self._by = read_table(aged, "aged"), column_names(by)
        if {"age", "length"}.intersection(self._by):
            raise InputError("by names the strata, such as year and sex, and not age or length.")
        table.expect(["length", "age"], None)
        self._width, self._missing = width, missing
        self._oldest = np.inf if oldest is None else whole_number(oldest, "oldest")
        fish = self._classes(table).assign(
            age=np.minimum(table.whole("age"), self._oldest).astype(int),
            aged=table.repeats("aged").astype(int),
        )
        if not fish["aged"].any():
            raise table.fault("it has no aged fish.")
        self._counts = fish[fish["aged"] > 0].pivot_table("aged", [*self._by, "length"], "age", "sum", fill_value=0)

    def _classes(self, table: Table) -> pd.DataFrame:
        return pd.DataFrame(
            {**{name: labels_of(table, name) for name in self._by}, "length": length_classes(table, self._width)}
        )

    def table(self) -> pd.DataFrame:
        """For each stratum, length class and age: the fish `aged`, and their `share` of the class."""
        fish = self._counts.melt(value_name="aged", ignore_index=False).reset_index().query("aged > 0")
        fish = fish.assign(share=fish["aged"] / fish.groupby([*self._by, "length"])["aged"].transform("sum"))
        return fish.sort_values([*self._by, "length", "age"], ignore_index=True)

    def _lookup(self, table: Table) -> tuple[pd.DataFrame, np.ndarray, np.ndarray, np.ndarray]:
        """The distinct classes of a table, each row's, the fish aged that serve each, and where those came from."""
        rows, known = self._classes(table), self._counts.index.to_frame(index=False)
        for name in self._by:
            spelt = {folded(label): label for label in known[name]}
            rows[name] = [spelt.get(folded(label), label) for label in rows[name]]
        member = rows.groupby(list(rows.columns)).ngroup().to_numpy()
        classes = rows.iloc[np.unique(member, return_index=True)[1]].reset_index(drop=True)
        counts, sources = np.zeros((len(classes), self._counts.shape[1])), np.full(len(classes), "key", object)
        for number, wanted in enumerate(classes.itertuples(index=False)):
            same = (known[self._by] == list(wanted[:-1])).all(axis=1).to_numpy()
            distance = np.abs(known["length"].to_numpy() - wanted[-1])
            chosen = same & (distance == 0)
            if not chosen.any() and self._missing == "pool":
                chosen, sources[number] = distance == 0, "pooled"
            elif not chosen.any() and self._missing == "nearest" and same.any():
                chosen, sources[number] = np.arange(len(known)) == np.where(same, distance, np.inf).argmin(), "nearest"
            counts[number] = self._counts.to_numpy()[chosen].sum(axis=0)
        lacking = counts.sum(axis=1) == 0
        names = listing(
            ", ".join(f"{name}={label}" for name, label in row.items()) for row in classes[lacking].to_dict("records")
        )
        others = " or ".join(f'missing="{way}"' for way in ("pool", "nearest") if way != self._missing)
        table.refuse(
            lacking[member],
            f"the key has no aged fish for this row's class. It lacks: {names}. Widen the classes, or try {others}.",
        )
        return classes, member, counts, sources

    def assign(self, fish: TableLike, *, seed: int = 1) -> pd.DataFrame:
        """The table of fish with an `age` for each, and its `age_source`: "read", "key", "pooled" or "nearest".

        Each class gets the key's shares as nearly as whole fish allow, and chance decides the rest and which fish are
        which. An age that the table already has is kept, like its index and other columns.
        """
        table, random = read_table(fish, "fish"), np.random.default_rng(whole_number(seed, "seed"))
        if "count" in table:
            raise table.fault("each row gets one age, so it must be one fish. For rows with a count, use proportions.")
        unread = table.blank("age") if "age" in table else np.ones(len(table), bool)
        ages, source = np.zeros(len(table), int), np.full(len(table), "read", object)
        if not unread.all():
            ages[~unread] = np.minimum(table.subset(~unread).whole("age"), self._oldest)
        if unread.any():
            _, member, counts, sources = self._lookup(table.subset(unread))
            for number, row in enumerate(counts):
                rows = np.flatnonzero(unread)[member == number]
                places = (random.permutation(len(rows)) + random.uniform()) / len(rows)
                ages[rows] = self._counts.columns.to_numpy()[
                    np.searchsorted(np.cumsum(row) / row.sum(), places, side="right")
                ]
            source[unread] = sources[member]
        given = (
            fish
            if isinstance(fish, pd.DataFrame)
            else pd.DataFrame({**table.columns, "length": table.numbers("length")})
        )
        return given.rename(columns=lambda name: "age" if column_name(name) == "age" else name).assign(
            age=ages, age_source=source
        )

    def proportions(self, lengths: TableLike) -> pd.DataFrame:
        """The age composition of a measured sample in each stratum, with the errors of both samples.

        `lengths` has `length` and the columns of `by`; a row for each fish, or with a `count`. The variance is
        that of Quinn and Deriso (1999), in which a class with one aged fish adds nothing for its key.
        """
        table = read_table(lengths, "lengths")
        measured = table.repeats("measured")
        if not measured.any():
            raise table.fault("it has no measured fish.")
        classes, member, counts, _ = self._lookup(table.subset(measured > 0))
        fish, aged, parts = np.bincount(member, measured[measured > 0])[:, None], counts.sum(axis=1, keepdims=True), []
        strata = classes.groupby(self._by).ngroup().to_numpy() if self._by else np.zeros(len(classes), int)
        for stratum in np.unique(strata):
            rows = strata == stratum
            share, key = fish[rows] / fish[rows].sum(), counts[rows] / aged[rows]
            mean = (share * key).sum(axis=0)
            variance = (
                share**2 * key * (1 - key) / np.maximum(aged[rows] - 1, 1)
                + share * (key - mean) ** 2 / fish[rows].sum()
            )
            labels = {name: classes.loc[rows, name].iloc[0] for name in self._by}
            parts.append(
                pd.DataFrame(
                    {**labels, "age": self._counts.columns, "proportion": mean, "se": np.sqrt(variance.sum(axis=0))}
                )
            )
        return pd.concat(parts, ignore_index=True)
