"""Tables and a fit's summary, as text for a terminal."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from ..notes import Note, announced

_DECIMALS = {"log_density", "log_likelihood", "objective", "aic", "aicc", "qaic", "qaicc", "dic", "delta", "weight"}
SIMULATED = "Simulated data"


def number(value: float) -> str:
    """Four figures, with thousands marked."""
    return "-" if pd.isna(value) else f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def cells(table: pd.DataFrame) -> list[list[str]]:
    """As text. Labels stay as they are, and likelihoods keep the decimals by which models differ."""

    def decimals(value: float) -> str:
        return "-" if pd.isna(value) else f"{round(value, 3) + 0.0:,.3f}"

    formats = [str if table[name].dtype.kind != "f" else decimals if name in _DECIMALS else number for name in table]
    return [[form(cell) for form, cell in zip(formats, row, strict=True)] for row in table.itertuples(index=False)]


def table_text(table: pd.DataFrame) -> str:
    return pd.DataFrame(cells(table), columns=table.columns).to_string(index=False)


def wrapped(text: str) -> str:
    return textwrap.fill(text, 110, subsequent_indent="  ", break_on_hyphens=False)


class Summary(NamedTuple):
    """What opens every account of a fit."""

    title: str
    simulated: bool
    converged: bool
    status: str
    notes: tuple[Note, ...]
    headline: dict[str, str]
    components: pd.DataFrame


def summary_text(fit: Summary, short: Mapping[str, pd.DataFrame], others: Sequence[str]) -> str:
    """`short` are tables to show, and `others` the names of more."""
    parts = [
        "\n".join([
            fit.title + (f" ({SIMULATED.lower()})" if fit.simulated else ""),
            wrapped(f"Status: {fit.status}"),
            "   ".join(f"{name} {value}" for name, value in fit.headline.items()),
            *(wrapped(announced(note)) for note in fit.notes),
        ]),
        table_text(fit.components),
        *(f"{name}\n{table_text(table)}" for name, table in short.items()),
    ]  # fmt: skip
    return "\n\n".join(parts + ([wrapped(f"More with fit.table(name): {', '.join(others)}")] if others else []))
