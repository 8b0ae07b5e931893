"""An assessment with years to come, which are sampled as the last were, for a closed loop to fill."""

import numpy as np

from ...errors import InputError, listing
from ...parameters.rules import PENALTIES, continued, form_of
from .base import CatchDefinition
from .data import AT_AGE
from .model import SCA
from .series import FISHERY

LATELY = 3  # a source that a series has lacked for this many years has ended


_NOT_CARRIED_ON = (
    *("ageing_error", "catch_reporting", "catchability_power", "error_correlation", "fecundity", "initial_sd"),
    *(
        "median_penalty",
        "outlier_share",
        "recruitment_lag",
        "released",
        "spawning_surveys",
        "sr_steepness",
        "sr_zero_sum",
    ),
)


def refuse_special(definition: CatchDefinition) -> None:
    measured, found = definition.data.measured, [name for name in _NOT_CARRIED_ON if name in definition.arguments]
    for name, rules in definition.rules.items():
        found += [f"a penalty on {name}"] * any(form_of(rule) in PENALTIES for rule in rules)
    found += ["effort with an sd of 0"] * bool(measured["effort"].exact.any())
    found += [f"a plus group in {name}" for name in measured if name.endswith(AT_AGE) and measured[name].plus.any()]
    if found:
        raise InputError(f"a closed loop cannot yet take an assessment with {listing(found)}. Give it one without.")


def with_future(model: SCA, count: int, surveys_every: int) -> SCA:
    """The new rows repeat each series' latest, as placeholders. Surveys are made in every so many of the new years."""
    refuse_special(model.definition)
    data, last = model.definition.data, model.definition.years()[-1]
    years, tables = np.arange(last + 1, last + count + 1), {}
    for name, source in model.definition.design.sources.items():
        assert source.table is not None
        assert source.rows is not None
        table, series, year = source.table, data.series.of_rows[name], source.table.whole("year")
        cell = series * len(data.age) + (table.whole("age") - data.age.array[0] if name.endswith(AT_AGE) else 0)
        latest, used = np.zeros(cell.max() + 1, int), source.rows[source.layout.present]
        np.maximum.at(latest, cell[used], year[used])
        rows = np.flatnonzero((year == latest[cell]) & (year > last - LATELY))
        rows, later = np.tile(rows, count), years.repeat(len(rows))
        made = (name in FISHERY) | (series[rows] < data.series.fisheries) | ((later - last) % surveys_every == 0)
        longer = table.taken(np.concatenate([np.arange(len(table)), rows[made]]))
        tables[name] = longer.with_column("year", np.concatenate([year, later[made]]))
    rules = {
        name: [continued(rule, last, years.tolist()) for rule in each]
        for name, each in {**model.definition.rules, **model.definition.rules_within()}.items()
    }
    try:
        return model.replace(**tables, **rules, **model.definition.ranges() | {"last_year": int(years[-1])})
    except InputError as error:
        raise InputError(f"the assessment cannot be carried on to {years[-1]}: {error}") from None
