"""The ratio estimator of reporting, pooled as Mantel and Haenszel do."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ...errors import InputError, refuse_unknown
from ...io.table import column_names
from ...labels import distinct
from ...parameters.links import Link
from ...results.delta import Cells
from ...results.estimates import check_level
from .definition import COUNTS, TAGS, ReportingDefinition


def ratio_table(definition: ReportingDefinition, by: str | Sequence[str], level: float) -> pd.DataFrame:
    check_level(level)
    names, space = column_names(by), definition.design.space
    refuse_unknown(names, [each.name for each, _ in definition.axis], "column")
    if space.quantities["reward_reporting"].size:
        raise InputError("the ratio needs reward_reporting known, with no error. Use fit() instead.")
    rows = pd.DataFrame(
        {each.name: each.array[at] for each, at in definition.axis if each.name in names} | definition.counts
    )
    rows["caught"] = rows["reward"] / np.broadcast_to(space.values("reward_reporting", space.start), len(rows))
    first, group = distinct([at for each, at in definition.axis if each.name in names], len(rows))
    totals = dict.fromkeys((*TAGS, "caught"), "sum") | dict.fromkeys(COUNTS[2:], "first")
    each = rows.groupby([group, definition.release]).agg(totals)
    standard, reward, plain, rich = (each[name] for name in COUNTS)
    tags = plain + rich
    sums = (
        each.assign(
            above=standard * rich / tags,
            below=each["caught"] * plain / tags,
            returned=reward * plain / tags,
            spread=(plain * rich * (standard + reward) - standard * reward * tags)
            / tags**2,  # Greenland and Robins (1985)
        )
        .groupby(level=0)
        .sum()
    )
    seen = sums.where(sums > 0)
    estimate = sums["above"] / seen["below"]
    se = estimate * np.sqrt(sums["spread"] / seen["above"] / seen["returned"])
    table = rows.loc[first, names].reset_index(drop=True).join(sums[list(COUNTS)].astype(int))
    table = table.assign(**Cells(estimate.to_numpy(), se.to_numpy()).columns(Link.LOG, level))
    table.attrs["simulated"] = definition.simulated
    return table
