"""An assessment with years to come, which are sampled as the last were, for a closed loop to fill."""

import numpy as np

from ...errors import InputError
from ...parameters.rules import continued
from .data import AT_AGE
from .model import SCA
from .series import FISHERY

LATELY = 3  # a source that a series has lacked for this many years has ended


def with_future(model: SCA, count: int, surveys_every: int) -> SCA:
    """The new rows repeat each series' latest, as placeholders. Surveys are made in every so many of the new years."""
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
