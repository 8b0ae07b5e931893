"""The Task Group's allowable harvest for 2005, from its own inputs and from this library's assessment."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..datasets import task_group
from ..datasets.catalogue import bundled
from ..io.files import csv_text, put_inputs
from ..management import ERIE_CATEGORIES, Advice, Stock, sliding_f
from ..models.files import fit_file
from ..report.html import Section
from .showing import publish


def inputs() -> dict[str, pd.DataFrame]:
    """Table 8 without its forecast, Table 9's index before rounding, Table 10's selectivity and 2004's shares."""
    numbers, young = task_group("abundance"), task_group("young_of_year")
    quotas = task_group("quotas").query("year == 2004 and area == 'quota'")
    return {
        "numbers_at_age": numbers.query("year < 2005 or age > 2"),
        "young_of_year": young[["year_class"]].assign(index=np.exp(young["log_index"])),
        "policy_selectivity": task_group("allowable_harvest")[["age", "selectivity"]].rename(
            columns={"selectivity": "value"}
        ),
        "shares": quotas[["jurisdiction"]].assign(share=quotas["allowable_catch"] / quotas["allowable_catch"].sum()),
    }


def _headline(advice: Advice) -> dict[str, Any]:
    names = ("abundance", "fishing_mortality", "allowable_harvest", "next_abundance")
    table = advice.table().set_index("quantity")
    return {name: getattr(advice, name) for name in names} | {
        "recruits": table.loc[["recruits"], "estimate"].tolist(),
        "allowable_harvest_limits": table.loc[["allowable_harvest"], ["lower", "upper"]].to_numpy()[0].tolist(),
        "chance_under_15_million": advice.table("risk")["chance_below"].tolist(),
    }


def run(out: Path) -> bool:
    tables = inputs()
    put_inputs(bundled("lake-erie") | {f"{name}.csv": csv_text(table).encode() for name, table in tables.items()}, out)
    young, fit = out / "young_of_year.csv", fit_file(out / "model.toml", out)
    stocks = {
        "report": Stock(
            out / "numbers_at_age.csv",
            natural_mortality=0.32,
            selectivity=out / "policy_selectivity.csv",
            young_of_year=young,
        ),
        "fit": Stock(fit, first_age=2, young_of_year=young),
    }
    shares, limit = dict(tables["shares"].to_numpy()), ERIE_CATEGORIES["rehabilitation"]
    theirs, ours = (
        stock.advise(sliding_f, shares=shares, limit=limit, categories=ERIE_CATEGORIES) for stock in stocks.values()
    )
    forecast = stocks["report"].forecast()
    caveat = (
        " This fit rests on one year of catch at age, and has seen the trawl index already, so it only "
        "shows the method."
    )
    sections = {
        "table_9": Section(
            "Recruits, as in Table 9", list(forecast.findings.charts.values()), forecast.table(), forecast.finding
        ),
        "table_10": Section("Allowable harvest, as in Table 10", [], theirs.table("at_age"), theirs.finding),
        "advice": Section("The same, with the errors of the forecast alone", [], theirs.table()),
        "allocation": Section("Its split, by the shares of 2004", [], theirs.table("shares")),
        "fit_advice": Section(
            "Advice from this library's fit", list(ours.findings.charts.values()), ours.table(), ours.finding + caveat
        ),
        "fit_categories": Section(
            "The chance of each of the plan's categories, by that fit", [], ours.table("categories")
        ),
    }
    publish(out, fit, sections, _headline(theirs) | {"from_fit": _headline(ours)})
    return fit.converged
