"""Tables and a fit's summary, as text for a terminal."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from ..notes import Note, announced

_DECIMALS = {"log_density", "log_likelihood", "objective", "aic", "aicc", "qaic", "qaicc", "dic", "delta", "weight"}
_NAMING = ("quantity", "component", "source")  # columns that hold names
SIMULATED = "Simulated data"


def number(value: float) -> str:
    """Four figures, with thousands marked."""
    return "-" if pd.isna(value) else f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def rounded(value: float) -> str:
    """Three figures, as in a sentence."""
    if not abs(value) >= 1000:
        return "unknown" if pd.isna(value) else f"{float(f'{value:.3g}'):g}"
    for size, word in ((1e9, "billion"), (1e6, "million")):
        if size <= abs(float(f"{value:.3g}")) < 1e3 * size:
            return f"{value / size:.3g} {word}"
    return f"{float(f'{value:.3g}'):,.0f}" if abs(value) < 1e12 else f"{value:.3g}"


def cells(table: pd.DataFrame) -> list[list[str]]:
    """As text. Labels stay as they are, and likelihoods keep the decimals by which models differ."""

    def decimals(value: float) -> str:
        return "-" if pd.isna(value) else f"{round(value, 3) + 0.0:,.3f}"

    def label(value: object) -> str:
        return "-" if isinstance(value, float) and math.isnan(value) else str(value)

    formats = [
        label if table[name].dtype.kind != "f" else decimals if str(name).replace(" ", "_") in _DECIMALS else number
        for name in table
    ]
    return [[form(cell) for form, cell in zip(formats, row, strict=True)] for row in table.itertuples(index=False)]


def worded(table: pd.DataFrame, oldest: int | None = None) -> pd.DataFrame:
    """For a report: with spaces in the library's own names, and a plus sign on the `oldest` age."""
    names = {name: table[name].astype(str).str.replace("_", " ") for name in _NAMING if name in table}
    if oldest is not None and "age" in table:
        names["age"] = table["age"].astype(str).replace(str(oldest), f"{oldest}+")
    return table.assign(**names).rename(columns=lambda name: str(name).replace("_", " "))


def table_text(table: pd.DataFrame) -> str:
    return pd.DataFrame(cells(table), columns=table.columns).to_string(index=False)


def wrapped(text: str) -> str:
    return textwrap.fill(text, 110, subsequent_indent="  ", break_on_hyphens=False)


class Foremost(str):
    """An answer that a report sets in bold."""


class Summary(NamedTuple):
    """What opens every account of a fit."""

    title: str
    simulated: bool
    converged: bool
    status: str
    notes: tuple[Note, ...]
    headline: dict[str, str]
    components: pd.DataFrame
    answers: Sequence[str]  # what the model is for, in sentences


def summary_text(fit: Summary, short: Mapping[str, pd.DataFrame], others: Sequence[str]) -> str:
    """`short` are tables to show, and `others` the names of more."""
    parts = [
        "\n".join([
            fit.title + (f" ({SIMULATED.lower()})" if fit.simulated else ""),
            wrapped(f"Status: {fit.status}"),
            *map(wrapped, fit.answers),
            *(wrapped(announced(note)) for note in sorted(fit.notes, key=lambda note: note.severity)),
        ]),
        *(f"{name}\n{table_text(table)}" for name, table in short.items()),
        "   ".join(f"{name} {value}" for name, value in fit.headline.items()) + f"\n{table_text(fit.components)}",
    ]  # fmt: skip
    return "\n\n".join(parts + ([wrapped(f"More with fit.table(name): {', '.join(others)}")] if others else []))
