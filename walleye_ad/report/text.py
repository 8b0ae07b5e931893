"""A fit's summary for a terminal."""

import textwrap
from typing import TYPE_CHECKING

import pandas as pd

from ..errors import CAUTION

if TYPE_CHECKING:
    from ..inference.fit import Fit

_MOST_ROWS = 12  # a longer table is only named in a summary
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


def headline(fit: "Fit") -> dict[str, str]:
    return {
        "Parameters": str(fit.n_parameters),
        "Log-likelihood": f"{fit.log_likelihood:,.3f}",
        "AIC": f"{fit.aic:,.3f}",
        "Objective": f"{fit.objective:,.3f}",
        "Largest gradient": f"{fit.max_gradient:.2g}",
    }


def components(fit: "Fit") -> pd.DataFrame:
    """Without their shares if they differ in sign, as those then say nothing."""
    table = fit.components
    return table.drop(columns="share") if (table["share"] < 0).any() else table


def brief_tables(fit: "Fit") -> tuple[dict[str, pd.DataFrame], list[str]]:
    """The estimated quantities that are short enough to show, and the names of the other results."""
    tables = {name: fit.table(name) for name, kind in fit.quantities.items() if kind == "estimated"}
    short = {name: rows for name, table in tables.items() if len(rows := table[table["se"] != 0]) <= _MOST_ROWS}
    return short, [name for name, kind in fit.quantities.items() if kind != "known" and name not in short]


def summary_text(fit: "Fit") -> str:
    short, others = brief_tables(fit)
    parts = [
        "\n".join([
            fit.title + (f" ({SIMULATED.lower()})" if fit.simulated else ""),
            wrapped(f"Status: {fit.status}"),
            "   ".join(f"{name} {value}" for name, value in headline(fit).items()),
            *(wrapped(note if note.startswith(CAUTION) else f"Note: {note}") for note in fit.notes),
        ]),
        table_text(components(fit)),
        *(f"{name}\n{table_text(table)}" for name, table in short.items()),
    ]  # fmt: skip
    return "\n\n".join(parts + ([wrapped(f"More with fit.table(name): {', '.join(others)}")] if others else []))
