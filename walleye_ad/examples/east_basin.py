"""The Task Group's east-basin assessment, on data simulated from its Table 11."""

from pathlib import Path
from typing import cast

import numpy as np
import pandas as pd

from ..datasets import task_group
from ..datasets.catalogue import bundled
from ..io.files import csv_text, put_inputs
from ..models.files import load
from ..models.sca.model import SCA
from ..parameters.rules import Fixed
from ..report import overlays
from ..report.html import Section
from .showing import publish

# Assumptions of this example: each fishery's share of F, the surveys' selectivity at ages 2-4, and every error.
_FISHERIES = {"ontario_commercial": 0.45, "pennsylvania_sport": 0.35, "new_york_sport": 0.2}
_SURVEYS = {"ontario_survey": (1.2, 1.1, 1.0), "new_york_survey": (0.6, 0.9, 1.0)}
_SIGMA, _WEIGHTS = 0.2, {"ontario_survey": 0.5, "new_york_survey": 0.2}


def truth() -> SCA:
    """A model in which everything is known, and the numbers at age are those of Table 11."""
    numbers = task_group("east_basin").pivot(index="year", columns="age", values="abundance")
    fishing = np.log(numbers.to_numpy()[:-1, :-1] / numbers.to_numpy()[1:, 1:]) - 0.16
    fishing = pd.DataFrame(
        np.pad(fishing, (0, 1), "edge"), numbers.index, numbers.columns
    )  # which the table cannot show
    full, cells = fishing[10], fishing.div(fishing[10], axis=0).melt(ignore_index=False).reset_index()

    def each(fleets: dict, column: str) -> pd.DataFrame:
        rows = [
            cells[["year", "age"]].assign(fleet=fleet, **{column: 1.0}, weight=_WEIGHTS.get(fleet, 1.0))
            for fleet in fleets
        ]
        return pd.concat(rows, ignore_index=True)

    effort = [
        (1000 * share * full).reset_index(name="effort").assign(fleet=name, weight=1.0)
        for name, share in _FISHERIES.items()
    ]
    return SCA(
        catch_at_age=each(_FISHERIES, "catch"),
        index_at_age=each(_SURVEYS, "index"),
        effort=pd.concat(effort, ignore_index=True),
        plus_group=False,
        natural_mortality=0.16,
        survey_timing=0.75,
        sigma=_SIGMA,
        recruitment=numbers[2].reset_index(name="value"),
        initial_abundance=numbers.iloc[0, 1:].reset_index(name="value"),
        catchability=[1e-3, Fixed(1e-5, where={"fleet": list(_SURVEYS)})],
        selectivity=[
            Fixed(cells, where={"fleet": list(_FISHERIES)}),
            *(
                Fixed(pd.DataFrame({"age": [2, 3, 4], "value": young}), where={"fleet": name})
                for name, young in _SURVEYS.items()
            ),
        ],
        simulated=True,
    )


def run(out: Path) -> bool:
    tables = truth().simulate(seed=1).data
    tables["index_at_age"]["weight"] = 1.0
    put_inputs(bundled("east-basin") | {f"{name}.csv": csv_text(table).encode() for name, table in tables.items()}, out)
    weighed = cast(SCA, load(out / "model.toml")).weigh_surveys()
    fit, weights = weighed.fit or weighed.fits[0], weighed.table()
    found = fit.table("total_abundance")
    printed = task_group("east_basin").groupby("year")["abundance"].sum().to_numpy()
    both = {"this fit": found, "Table 11": found.assign(estimate=printed, lower=printed, upper=printed)}
    lead = (
        "The data are simulated from Table 11, with assumed effort, selectivities and errors, so that table is "
        "the truth here."
    )
    sections = {
        "table_11_comparison": Section(
            "Abundance", [overlays.overlaid(both, "Abundance (fish)")], found.assign(table_11=printed), lead
        ),
        "weights": Section(
            "Variance ratios", [], weights.assign(true_weight=weights["series"].map(_WEIGHTS)), weighed.finding
        ),
    }
    publish(out, fit, sections)
    return weighed.fit is not None
