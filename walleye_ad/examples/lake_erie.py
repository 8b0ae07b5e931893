"""Lake Erie walleye from the Walleye Task Group's 2005 report, set beside the group's own assessment."""

import textwrap
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..datasets import task_group
from ..datasets.catalogue import bundled
from ..io.files import csv_text, put_inputs
from ..report.chart import COLOURS, Axis, Chart, Mark, Panel
from ..report.figure import to_figure
from ..report.html import Section
from ..results.fit import Fit
from ..results.writing import write_fit
from ..yearly.assessment import assess


def beside_table_8(fit: Fit) -> pd.DataFrame:
    """The abundance of age 2, and of ages 2 and older, by this fit and by Table 8."""
    theirs = task_group("abundance")
    ours = fit.table("abundance").query("age == 2").drop(columns="age").reset_index(drop=True)
    older = fit.derive(lambda q: q["abundance"][:, 1:].sum(axis=1), scale="log").assign(year=ours["year"])
    parts = [
        frame.assign(ages=ages, table_8=frame["year"].map(rows.groupby("year")["abundance"].sum()))
        for ages, frame, rows in (("2", ours, theirs.query("age == 2")), ("2+", older, theirs))
    ]
    return pd.concat(parts, ignore_index=True)[["ages", "year", "estimate", "se", "lower", "upper", "table_8"]]


def agreement(comparison: pd.DataFrame) -> dict[str, float]:
    young, total = (
        np.log(comparison.loc[comparison["ages"] == ages, ["estimate", "table_8"]].to_numpy()).T for ages in ("2", "2+")
    )
    return {
        "correlation_log_age_2": float(np.corrcoef(young)[0, 1]),
        "correlation_log_total": float(np.corrcoef(total)[0, 1]),
        "ratio_of_totals": float(np.exp(np.mean(total[0] - total[1]))),
    }


def _chart(comparison: pd.DataFrame) -> Chart:
    panels = []
    for ages, title in (("2", "Age 2"), ("2+", "Ages 2 and older")):
        rows = comparison[comparison["ages"] == ages]
        year, estimate, lower, upper, theirs = rows[["year", "estimate", "lower", "upper", "table_8"]].to_numpy(float).T
        marks = [
            Mark("band", year, lower, extra=upper),
            Mark("line", year, estimate),
            Mark("points", year, theirs, COLOURS[1]),
        ]
        panels.append(Panel(title, marks))
    legend = [
        ("this fit, with its 95% interval", COLOURS[0], "line"),
        ("Task Group, Table 8", COLOURS[1], "points"),
    ]
    return Chart(
        Axis("Year", whole=True),
        Axis("Abundance (fish)", from_zero=True),
        panels,
        legend,
        "Table 8 is not an input to this fit.",
    )


def run(out: Path) -> bool:
    put_inputs(bundled("lake-erie"), out)
    assessment = assess(out / "model.toml")
    comparison = beside_table_8(fit := assessment.fit)
    found, chart = agreement(comparison), _chart(comparison)
    text = (
        "This fit is independent of the Task Group's own assessment (Table 8 of its 2005 report). The two correlate at "
        "{correlation_log_age_2:.2f} in log age-2 abundance and {correlation_log_total:.2f} in log total abundance of "
        "ages 2 and older, and this fit's totals run {ratio_of_totals:.2f} times as high. They differ because the "
        "report prints catch at age for only one year, 2004. The Task Group fitted every year's; here mean ages, a "
        "trawl index and priors have to carry the year classes and the scale of the stock."
    ).format(**found)
    to_figure(chart, False).savefig(picture := BytesIO(), format="png", dpi=130)
    files = assessment.files({"table_8": found}, [Section("This fit and the Task Group's", [chart], comparison, text)])
    more: dict[str, Any] = {
        "table_8_comparison.csv": csv_text(comparison),
        "table_8_comparison.png": picture.getvalue(),
    }
    write_fit(fit, out, files | more)
    print(f"{assessment}\n\n{textwrap.fill(text, 110)}\n\nOpen {out / 'report.html'}")
    return fit.converged
