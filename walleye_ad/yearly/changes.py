"""How one year's model differs from the last's: in its data, and in its settings."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..io.digest import digest
from ..labels import as_label, spans

_LABELS = ("release_year", "year", "year_class", "month", "fleet", "region", "age", "read_age", "occasion", "sex")
_NUMBERS = ("catch", "effort", "index", "mean_age", "count", "proportion", "sample_size", "sd", "weight", "value")
COLUMNS = ["source", "change", "row", "column", "before", "now"]


def _keyed(table: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    """With each row's labels as text. Rows that share them are told apart by their order."""
    parts = [f"{key} " + table[key].map(lambda cell: str(as_label(cell))) for key in keys]
    row = pd.Series([", ".join(each) for each in zip(*parts, strict=True)] if parts else "", table.index, str)
    repeat = row.groupby(row).cumcount()
    return table.set_axis(row.where(repeat == 0, row + " #" + (repeat + 1).astype(str)))


def cell_changes(name: str, old: pd.DataFrame | None, new: pd.DataFrame | None) -> pd.DataFrame:
    """Each row that was added or removed, and each cell that was revised, with its year."""
    old, new = (pd.DataFrame(columns=b.columns) if a is None else a for a, b in ((old, new), (new, old)))  # type: ignore[union-attr]
    keys = [
        key
        for key in new.columns
        if key in old
        and key not in _NUMBERS
        and (key in _LABELS or key.startswith(("release_", "to_")) or new[key].dtype.kind not in "iuf")
    ]
    old, new = _keyed(old, keys), _keyed(new, keys)
    both, found = new.index[new.index.isin(old.index)], []

    def rows(change: str, table: pd.DataFrame, index: pd.Index, **more: Any) -> pd.DataFrame:
        year = table.loc[index, "year"].to_numpy() if "year" in table else np.nan
        return pd.DataFrame({"source": name, "change": change, "row": index, "year": year, **more})

    for column in dict.fromkeys(each for each in (*old.columns, *new.columns) if each not in keys):
        before, now = (each.reindex(columns=[column]).loc[both, column] for each in (old, new))
        same = (before == now) | (before.isna() & now.isna())
        if before.dtype.kind in "iuf" and now.dtype.kind in "iuf":
            same |= np.isclose(before, now, rtol=1e-12, atol=0)
        found.append(
            rows("revised", new, both[~same], column=column, before=before[~same].values, now=now[~same].values)
        )
    found += [rows("added", new, new.index.drop(both)), rows("removed", old, old.index.drop(both))]
    return pd.concat([each for each in found if len(each)] or found[:1]).reindex(columns=[*COLUMNS, "year"])


def tables_in(written: Mapping[str, Any]) -> dict[str, pd.DataFrame]:
    """A model's tables, and those in its rules."""
    found = dict[str, pd.DataFrame]()
    for key, value in written.items():
        rules = value if isinstance(value, list) else [{"value": value}]
        held = [
            each
            for rule in rules
            if isinstance(rule, Mapping)
            for each in rule.values()
            if isinstance(each, pd.DataFrame)
        ]
        found |= {f"{key} {n}" if len(held) > 1 else key: each for n, each in enumerate(held, start=1)}
    return found


class Differences(NamedTuple):
    cells: pd.DataFrame  # every one
    brief: pd.DataFrame  # a row for each source and kind of change
    settings: list[str]  # the other keys that differ

    @classmethod
    def between(cls, old: Mapping[str, Any], new: Mapping[str, Any]) -> "Differences":
        """Of two models, or two sections of advice, as they are written."""
        before, now = tables_in(old), tables_in(new)
        parts = [cell_changes(name, before.get(name), now.get(name)) for name in now | before]
        cells = pd.concat([each for each in parts if len(each)] or [pd.DataFrame(columns=[*COLUMNS, "year"])])
        brief = [
            (source, change, rows["row"].nunique(), spans(sorted({int(year) for year in rows["year"].dropna()})))
            for (source, change), rows in cells.groupby(["source", "change"], sort=False)
        ]
        keys = [key for key in {**new, **old} if digest(_shape(old.get(key))) != digest(_shape(new.get(key)))]
        settings = [
            key
            for key in keys
            if key not in ("title", "remark") and not isinstance(new.get(key, old.get(key)), pd.DataFrame)
        ]
        summed = pd.DataFrame(brief, columns=["source", "change", "rows", "years"])
        return cls(cells[COLUMNS].reset_index(drop=True), summed, settings)


def _shape(value: Any) -> Any:
    """A setting without the content of its tables."""
    if isinstance(value, Mapping):
        return {key: _shape(each) for key, each in value.items() if each is not None}
    if isinstance(value, list | tuple):
        return [*map(_shape, value)]
    return "table" if isinstance(value, pd.DataFrame) else float(value) if type(value) is int else value
