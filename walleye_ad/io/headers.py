"""An agency's own headers, put in the library's terms: other names, units, footnote marks and errors."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import listing
from .cells import age_label, number, plain, spelt_age
from .table import REMARKS, Table

_YEAR = ("yr", "years", "calendar_year", "survey_year", "sample_year", "fishing_year", "harvest_year")
_CATCH = ("harvest", "landings", "landed", "total_catch", "total_harvest", "harvested", "number_harvested", "yield")
_INDEX = ("cpue", "cpe", "catch_rate", "catch_per_effort", "mean_cpue", "mean_cpe", "abundance_index")
_MEASURES = {
    "catch": _CATCH,
    "effort": ("total_effort", "angler_hours", "angler_effort", "fishing_effort", "hours", "rod_hours"),
    "index": _INDEX,
    "mean_age": ("average_age", "avg_age"),
}
_TAG_YEAR = ("tag_year", "tagging_year", "year_tagged", "year_released", "release_yr")
_ERRORS = {
    "sd": ("log_sd", "sd_log", "log_se", "se_log", "sdlog", "logsd"),
    "cv": ("rse", "coefficient_of_variation"),
    "se": ("standard_error", "std_error", "std_err", "stderr", "s.e", "sem"),
}
_SERIES = {
    "year": _YEAR,
    "fleet": ("gear", "fishery", "gear_type", "sector", "survey"),
    "region": ("area", "basin", "zone", "management_unit", "mu"),
    "age": ("ages", "age_class", "age_group"),
}
_SAMPLE = {
    "count": ("counts", "number", "frequency", "freq", "fish", "number_aged", "no", "num"),
    "proportion": ("proportions", "prop", "share", "percent", "percentage", "pct", "%"),
    "sample_size": ("ess", "neff", "n_eff", "effective_n", "effective_sample_size"),
}


class Form(NamedTuple):
    """What a kind of table holds."""

    measure: str
    names: Mapping[str, tuple[str, ...]]  # each column, with the other names that it goes by
    closed: bool = True  # whether any other column is spare


def _measuring(measure: str) -> Form:
    return Form(measure, _SERIES | {measure: _MEASURES[measure]} | _ERRORS | {"weight": (), "month": ()})


FORMS = {name: _measuring(name.removesuffix("_at_age")) for name in (*_MEASURES, "catch_at_age", "index_at_age")} | {
    "age_composition": Form("count", _SERIES | _SAMPLE),
    "young_of_year": Form("index", {"year_class": ("yearclass", "cohort", "yc"), "index": _INDEX}),
    "releases": Form(
        "released", {"year": (*_YEAR, *_TAG_YEAR), "released": ("tagged", "number_tagged", "tags_released")}, False
    ),
    "recoveries": Form(
        "recovered",
        {
            "year": (*_YEAR, "recovery_year", "return_year", "recapture_year"),
            "release_year": _TAG_YEAR,
            "recovered": ("returns", "returned", "recoveries", "recaptures", "recaptured", "tags_returned"),
        },
        False,
    ),
}
MEASURE_OF = {word: measure for measure, others in _MEASURES.items() for word in (measure, *others)}
_FISH = {"no", "nos", "n", "number", "numbers", "fish", "#", "count", "individuals", "of", "in", "x"}
_WEIGHT = {"kg", "kgs", "kilograms", "lb", "lbs", "pounds", "t", "mt", "tonnes", "tons", "g", "grams", "biomass"}
_TIMES = {1e3: {"thousand", "thousands", "000", "000s", "1000", "1000s", "k"}, 1e6: {"million", "millions"}}
_UNIT_WORDS = _FISH | _WEIGHT | _TIMES[1e3] | _TIMES[1e6] | {"%", "percent", "hours", "hrs", "h", "km", "years", "yrs"}
_MARKS = "*\u2020\u2021\u00a7"
_RAISED = "\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079"
_WRITTEN = re.compile(r"[-+]?[0-9.][0-9., ']*\+?")
_LEAST_CV, _MOST_CV = 0.002, 2.5  # of a median that is believed


def _apart(header: str) -> tuple[str, str]:
    """A header's name, and its unit or ""."""
    header = header.rstrip(f"{_MARKS}{_RAISED}_:")
    if found := re.fullmatch(r"(.+?)_?(?:[(\[](.*)[)\]]|,_(.+)|(%))", header):
        return found[1].rstrip("."), (found[2] or found[3] or found[4] or "").replace("_", " ")
    words, unit = header.rstrip(".").split("_"), list[str]()
    while len(words) > 1 and words[-1] in _UNIT_WORDS:
        unit.insert(0, words.pop())
    return "_".join(words), " ".join(unit)


def _words(unit: str) -> set[str]:
    return set(re.findall(r"[a-z0-9#%]+", re.sub(r"(?<=[0-9])[,'](?=[0-9s])|x(?=1)", "", unit)))


def _meaning(header: str, form: Form) -> tuple[str, str] | None:
    """The column that a header stands for, and its unit."""
    for stem, unit in ((header.rstrip(f"{_MARKS}{_RAISED}."), ""), _apart(header)):
        own = "|".join((form.measure, *form.names[form.measure]))
        for each in (stem, re.sub(rf"^({own})_|_(of_)?({own})$", "", stem) if "se" in form.names else stem):
            for name, others in form.names.items():
                if (each == name or each in others) and (each == stem or name in _ERRORS):
                    return name, unit
    return ("cv", "%") if header == "pse" and "cv" in form.names else None


def measure_in(header: str) -> str | None:
    """Which of catch, effort, index and mean age a header names, if any."""
    return MEASURE_OF.get(header) or MEASURE_OF.get(_apart(header)[0])


def _without_marks(table: Table, column: str) -> Table:
    """A raised digit is taken for a mark only after a year, as elsewhere it could be a power."""
    if table.columns[column].dtype != object:
        return table
    cells, marks = table.factor(column)[1], _MARKS + _RAISED * column.endswith("year")
    new = [
        bare if isinstance(cell, str) and _WRITTEN.fullmatch(bare := cell.strip().rstrip(marks).strip()) else cell
        for cell in cells
    ]
    marked = [repr(cell) for cell, bare in zip(cells, new, strict=True) if plain(cell) != plain(bare)]
    note = f"the footnote mark on {listing(marked, 4)} was passed over, and the number kept."
    return table.with_cells(column, new).noting(note) if marked else table


def _with_ages(table: Table) -> Table:
    """With ages such as "IV" and ">=6" written plainly, across the top or down the column `age`."""
    across = {name: age for name in table.columns if (age := spelt_age(name))}
    if across and len(across) + sum(bool(age_label(name)) for name in table.columns) > 1:
        table = table.renamed(across).noting(_read_as({name.upper(): age for name, age in across.items()}, "the age"))
    if "age" in table and table.columns["age"].dtype == object:
        cells = table.factor("age")[1]
        if down := {cell: age for cell in cells if (age := spelt_age(cell))}:
            table = table.with_cells("age", [down.get(cell, cell) for cell in cells]).noting(_read_as(down, "the age"))
    return table


def _read_as(changes: Mapping[str, str], what: str) -> str:
    return f"{what} {listing((f'{old!r} was read as {new!r}' for old, new in changes.items()), 6)}."


def with_known_headers(table: Table, name: str, wide: str | None = None) -> Table:
    """With the columns of this kind of table under their own names. Their units are kept, for `converted`."""
    if name not in FORMS:
        return table
    form, claims = FORMS[name], dict[str, dict[str, str]]()
    for header in table.columns:
        # Fleets across the top may have any names, and a weight with a unit is no inverse variance.
        found = _meaning(header, form)
        if found and (wide in (None, "age", "year") or found[0] == "year") and not (found[0] == "weight" and found[1]):
            claims.setdefault(found[0], {})[header] = found[1]
    names, units = {}, dict(table.units)
    for column, headers in claims.items():
        if len(headers) > 1 and form.closed and (column not in headers or column == form.measure):
            raise table.fault(
                f"its columns {listing(map(repr, headers))} could each be the {column}. Leave one, and give ignore= "
                "for the rest."
            )
        if column not in headers and len(headers) == 1:
            ((header, units[column]),) = headers.items()
            names[header] = column
    if names:
        table = replace(table.renamed(names), units=units).noting(_read_as(names, "the column"))
    table = _with_ages(table) if form.closed else table
    for column in table.columns:
        if (column in form.names and column not in ("fleet", "region")) or age_label(column) or column.isdigit():
            table = _without_marks(table, column)
    return table


def _scaled(table: Table, column: str, unit: str) -> Table:
    for times, words in _TIMES.items():
        if _words(unit) & words:
            scaled = table.with_column(column, times * table.numbers(column))
            return scaled.noting(f"its {column} is in {unit}, and was multiplied by {times:,.0f}.")
    return table


def _with_sd(table: Table, measure: str, units: Mapping[str, str]) -> Table:
    """From a CV or a standard error."""
    if "sd" in table or not (given := [name for name in ("cv", "se") if name in table]):
        return table
    value, cvs = table.numbers(measure) if measure in table else np.full(len(table), np.nan), []
    for name in given:
        percent = bool(_words(units.get(name, "")) & {"%", "percent"})
        by = 100 if percent else 1 if name == "cv" else np.where(value > 0, value, np.nan)
        cvs.append(table.numbers(name) / by)
        usual = np.median(cvs[-1][cvs[-1] > 0]) if (cvs[-1] > 0).any() else 0.1
        if usual > _MOST_CV or (usual < _LEAST_CV and name == "se"):
            hint = "If it is a percentage, head it 'CV (%)'" if name == "cv" else "If it is of the logs, call it 'sd'"
            raise table.fault(f"its {name} would be {usual:.2g} times its {measure}, which cannot be meant. {hint}.")
    table.refuse(np.abs(cvs[0] - cvs[-1]) > 0.01 + 0.1 * cvs[0], "its cv and its se disagree. Give ignore= for one.")
    if measure == "mean_age":
        sd, how = cvs[0] * value, "in years"
    else:
        sd, how = (
            np.sqrt(np.log1p(cvs[0] ** 2)),
            f"of the logs, as sqrt(log(1 + {'(se / estimate)' if given[0] == 'se' else 'cv'}^2))",
        )
    return table.without(given).with_column("sd", sd).noting(f"its {given[0]} gave the sd {how}.")


def _refuse_shared_error(table: Table, measure: str) -> None:
    """In a sheet of both catch and effort, an error belongs to the column before it, if to any."""
    if measure not in table or not any(measure_in(name) for name in table.columns if name != measure):
        return
    last = None
    for name in (name for name in table.columns if name not in table.stated):
        if (last := measure_in(name) or last) != measure and name in _ERRORS:
            raise table.fault(
                f"its {name} could belong to another column than the {measure}. Put it straight after that, or give "
                f"ignore=[{name!r}] and another."
            )


def converted(table: Table, name: str) -> Table:
    """With its measure in plain units, and its error as an `sd`."""
    if name not in FORMS or not FORMS[name].closed:
        return table
    measure, units = FORMS[name].measure, table.units
    unit, table = units.get(measure, ""), replace(table, units={}) if units else table
    words, scales = _words(unit), _TIMES[1e3] | _TIMES[1e6]
    if measure == "catch" and (words - _FISH - _WEIGHT - scales):
        raise table.fault(
            f"its catch is headed {unit!r}, which is no unit of fish or weight. Give rename= if it is one."
        )
    if _words(units.get("sd", "")) - {"log", "logs", "ln", "scale", "of", "years", "yrs"}:
        raise table.fault(f"its sd is in {units['sd']}, but must be that of the logs. Call a standard error 'se'.")
    if measure in ("catch", "index") and words & _WEIGHT:
        fleets = table.labels("fleet")[1] if "fleet" in table else [None]
        table = replace(table, in_weight=frozenset(fleets)).noting(f"its {measure} is a weight, in {unit}.")
    if "se" not in FORMS[name].names or measure not in table:
        return table
    _refuse_shared_error(table, measure)
    if measure != "catch":  # whose unit is then its catchability's affair
        return _with_sd(table, measure, units)
    if "se" in table and _words(units.get("se", "")) - {"%", "percent"}:
        return _with_sd(_scaled(_scaled(table, "se", units["se"]), measure, unit), measure, units)
    return _scaled(_with_sd(table, measure, units), measure, unit)


def with_values(table: Table) -> Table:
    """A table of known values, whose one column of numbers may have any name."""
    if "value" in table:
        return table
    labels = {name: column for name in table.columns if (column := label_in(name))}
    others = [
        name for name in table.columns if name not in (*labels, *REMARKS) and not name.startswith(("to_", "release_"))
    ]
    if len(others) != 1 or not table.numeric(others[0])[0].any() or others[0] in ("se", "sd", "month"):
        return table
    names = {old: new for old, new in labels.items() if old != new} | {others[0]: "value"}
    table = _with_ages(table.renamed(names).noting(_read_as(names, "the column")))
    if _words(_apart(others[0])[1]) & {"%", "percent"}:
        return table.with_column("value", table.numbers("value") / 100).noting("its percentages were read as shares.")
    return table


def label_in(header: str) -> str | None:
    """Which of year, age, fleet and region a header names, if any."""
    stem = header if any(header in others for others in _SERIES.values()) else _apart(header)[0]
    return next((name for name, others in _SERIES.items() if stem == name or stem in others), None)


def with_plain_levels(table: Table) -> Table:
    """For any table with a column for each age, whose other headers need no more than a year."""
    if len(spelt := [name for name in table.columns if spelt_age(name) or age_label(name) or number(name)]) < 2:
        return table
    years = [name for name in table.columns if name not in spelt and label_in(name) == "year"]
    if len(years) == 1 and years != ["year"]:
        table = table.renamed({years[0]: "year"}).noting(_read_as({years[0]: "year"}, "the column"))
    return table if "age" in table else _with_ages(table)
