"""Ageing error, estimated from fish that were aged twice."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import ndtr

from ..errors import InputError, counted
from ..io.reading import read_table
from ..io.table import Table, TableLike
from ..labels import Dimension, Layout
from ..likelihood.base import count_times_log
from ..models.custom.model import Model
from ..models.custom.quantities import Parameter
from ..models.settings import ages_setting, span
from ..notes import placed
from ..parameters.rules import Estimate
from ..report import overlays
from ..results.analysis import Analysis, repeating_cautions
from ..results.fit import Fit

_GROUPS = ["fleet", "region", "year"]
_LEAST_SD = 0.1  # in years, at which every reading is right


def _shares(ages: Any, bias: Any, sd: Any) -> Any:
    """By true and read age, from the bias and sd at the first and last age."""
    along = (ages - ages[0]) / (ages[-1] - ages[0])
    mean, log_sd = (each[0] + (each[1] - each[0]) * along for each in (bias, jnp.log(sd)))
    below = ndtr((ages[None, :-1] + 0.5 - (ages + mean)[:, None]) * jnp.exp(-log_sd)[:, None])
    return jnp.diff(jnp.pad(below, ((0, 0), (1, 1)), constant_values=(0.0, 1.0)), axis=1)


def _readings(p: dict[str, Any], data: dict[str, Any]) -> Any:
    """Counts are by the known age or the second reading, and then by the reading."""
    chances = _shares(data["ages"], p["bias"], p["sd"])
    if "true_ages" in p:
        chances = chances.T @ (jax.nn.softmax(p["true_ages"])[:, None] * chances)
    return -count_times_log(data["counts"], chances + 1e-12).sum()


def _fitted(counts: np.ndarray, ages: np.ndarray, known: bool, simulated: bool) -> Fit:
    parameters = {
        "bias": Parameter(None if known else 0.0, "at"),
        "sd": Parameter(Estimate(by="at", bounds=(_LEAST_SD, np.inf)), "at", "log", 0.7),
    }
    if not known:
        seen = np.log(counts.sum(axis=0) + counts.sum(axis=1) + 1)
        most = {"value": 0.0, "where": {"age": int(ages[seen.argmax()])}}
        parameters["true_ages"] = Parameter(
            [Estimate(by="age", bounds=(-12, 12)), most], "age", start=seen - seen.max()
        )
    dimensions: Any = {"at": ["first age", "last age"], "age": ages}
    data = {"ages": 1.0 * ages, "counts": counts}
    return Model(_readings, parameters, data, dimensions=dimensions, title="Ageing error", simulated=simulated).fit()


def _counts(table: Table, other: str, ages: np.ndarray) -> np.ndarray:
    counts, at = (
        np.zeros((len(ages),) * 2),
        [np.clip(table.whole(n) - ages[0], 0, len(ages) - 1) for n in (other, "read_age")],
    )
    np.add.at(counts, tuple(at), table.counts("fish") if "fish" in table else 1)
    if (counts.sum(axis=1) > 0).sum() < 3:
        raise table.fault(f"it takes fish of at least three ages to show how the errors change, in each of {_GROUPS}.")
    return counts


@repeating_cautions
def ageing_error(readings: TableLike, *, ages: Sequence[int] | None = None, simulated: bool = False) -> Analysis:
    """The share of each true age that is read as each age. Its first table is for a model's `ageing_error`.

    A reading is normal, and rounded. Its bias and the log of its sd are straight lines from the first age to the last.

    Args:
        readings: A row for each fish, or with `fish` for so many. It has `read_age`, and either a trusted `age`, or a
            `second_age` by a like method. Two like readings cannot show a bias, so none is then supposed. Each
            `fleet`, `region` and `year` that it has gets a fit of its own.
        ages: The model's ages, of which the first and last take in any beyond them. By default those of the readings.
        simulated: Whether the readings are simulated, so that every output says so.
    """
    table = read_table(readings, "readings").without_remarks()
    other = "second_age" if "second_age" in table else "age"
    table.expect(["read_age", other], ["fish", *_GROUPS])
    if not len(table):
        raise table.fault("it has no rows.")
    given = ages_setting({"ages": None if ages is None else list(ages)})
    levels = np.array(given or span("age", [(table, other), (table, "read_age")]).levels)
    frame = table.frame().reset_index(drop=True)
    groups, fits, shares, parts = [name for name in _GROUPS if name in table], {}, [], []
    for key, rows in frame.groupby(groups, sort=False) if groups else [((), frame)]:
        labels, name = dict[str, Any](zip(groups, key, strict=True)), ", ".join(map(str, key)) or "all"
        counts = _counts(table.taken(rows.index.to_numpy()), other, levels)
        fits[name] = fit = _fitted(counts, levels, other == "age", simulated)
        if not fit.converged:
            raise InputError(f"{table.name}: the fit to {name} has {fit.status}")
        own = [fit.table(each, full=True).assign(**labels, quantity=each) for each in ("bias", "sd")]
        found = np.maximum(_shares(levels, *(each["estimate"].to_numpy() for each in own)), 0)
        shares.append(
            Layout.of(Dimension("age", tuple(levels.tolist())), Dimension("read_age", tuple(levels.tolist())))
            .frame(value=found)
            .assign(**labels)
        )
        parts += own
    right = {
        name: np.diag(each["value"].to_numpy().reshape(len(levels), -1))
        for name, each in zip(fits, shares, strict=True)
    }
    finding = (
        f"From {counted(table.counts('fish').sum() if 'fish' in table else len(table), 'fish', 'fish')}, "
        f"{np.min([*right.values()]):.0%} to {np.max([*right.values()]):.0%} of the readings at an age are right. "
        "An assessment takes these shares as known."
    ) + " Two like readings cannot show a bias, so none is supposed." * (other != "age")
    tables = {"shares": pd.concat(shares, ignore_index=True), "parameters": pd.concat(parts, ignore_index=True)}
    chart = overlays.curves(levels, right, "True age", "Share that is read right", whole=True)
    cautions = tuple(note for name, fit in fits.items() for note in placed(fit.cautions, name))
    return Analysis("Ageing error", finding, simulated, tables, {"agreement": chart}, fits, cautions=cautions)
