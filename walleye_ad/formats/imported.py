"""What an importer gives, and how it is written."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..io.files import csv_text


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return (
            "{ "
            + ", ".join(
                f"{key if key.isidentifier() and key.isascii() else _toml(key)} = {_toml(item)}"
                for key, item in value.items()
            )
            + " }"
            if value
            else "{}"
        )
    if isinstance(value, list):
        rules = len(value) > 0 and (isinstance(value[-1], Mapping) or len(str(value[0])) > 40)
        return (
            "[\n" + "".join(f"  {_toml(item)},\n" for item in value) + "]"
            if rules
            else f"[{', '.join(map(_toml, value))}]"
        )
    return json.dumps(value.item() if isinstance(value, np.generic) else value, ensure_ascii=False)


def long(values: np.ndarray, column: str, **labels: Any) -> pd.DataFrame:
    """An array, with the labels of each of its axes."""
    cells = pd.MultiIndex.from_product(list(labels.values()), names=list(labels)).to_frame(index=False)
    return cells.assign(**{column: np.ravel(values)})


def by_value(values: np.ndarray, where: Mapping[str, Any], name: str, levels: np.ndarray) -> list[dict]:
    """A rule for each distinct value, with the levels of one dimension that have it."""
    return [
        {"where": {**where, name: levels[values == value].tolist()}, "value": value}
        for value in dict.fromkeys(values.tolist())
    ]


def known(values: np.ndarray, **labels: Any) -> float | pd.DataFrame:
    """A number if the array is constant, and otherwise a table."""
    return float(values.flat[0]) if np.ptp(values) == 0 else long(values, "value", **labels)


@dataclass
class Imported:
    source: str  # what it was imported from, in words
    content: dict[str, Any]  # the model file's keys, with DataFrames for its tables
    left: list[str] = field(default_factory=list)  # what was passed over, but leaves the estimates as they would be
    loud: list[str] = field(default_factory=list)  # what was not carried over, and could change them

    def files(self) -> dict[str, bytes]:
        """The tables go in a folder of their own, so that no result can overwrite one."""
        tables = {key: value for key, value in self.content.items() if isinstance(value, pd.DataFrame)}
        content: dict[str, Any] = (
            {"not_carried_over": self.loud} | self.content | {key: f"data/{key}.csv" for key in tables}
        )
        opening = [
            f"Imported from {self.source}.",
            *["Also to know:"] * bool(self.left),
            *(f"- {each}" for each in self.left),
        ]
        lines = [
            *("# " + " ".join(line.split()) for line in opening),
            "",
            *(f"{key} = {_toml(value)}" for key, value in content.items() if not isinstance(value, list) or value),
        ]
        return {"model.toml": "\n".join([*lines, ""]).encode()} | {
            content[key]: csv_text(table).encode() for key, table in tables.items()
        }
