"""A folder of ICES input files, in the Lowestoft format, as a `wa.StateSpace`."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, counted, listing
from ..io.stream import Stream
from ..io.text import read_text
from ..labels import spans
from ..models.settings import MOST_AGES, MOST_YEARS
from .imported import Imported, known, long

# SAM's name for each file, which must be all of its stem, and the older ones, which need only end it.
_NAMES = {
    "catch": ("cn", "canum"),
    "survey": ("survey", "fleet", "tun", "surveys"),
    "natural_mortality": ("nm", "natmor"),
    "maturity": ("mo", "matprop"),
    "weight_at_age": ("sw", "west"),
    "catch_weight": ("cw", "weca"),
    "fished before spawning": ("pf", "fprop"),
    "dead before spawning": ("pm", "mprop"),
}
_COMMA = re.compile(r"(?<=[0-9.]),")  # between numbers. Were it a decimal mark, the rows would come out too long.


def _opened(path: Path) -> Stream:
    """Past its title, which may be blank, and its line of codes."""
    return Stream(path, text="\n\n" + _COMMA.sub(" ", "".join(read_text(path).split("\n", 2)[2:])))


def _range(stream: Stream, name: str, most: int, least: int = 0) -> np.ndarray:
    first, last = stream.wholes(f"the first and last {name}", 2, least=least, most=9999)
    if not 0 <= last - first < most:
        raise stream.fault(f"the {name}s run from {first} to {last}, but there must be from 1 to {most} of them.")
    return np.arange(first, last + 1)


def read_matrix(path: Path) -> pd.DataFrame:
    """By year and age. The file may give one row for all years, one column for all ages, or one number."""
    stream = _opened(path)
    years, ages = _range(stream, "year", MOST_YEARS), _range(stream, "age", MOST_AGES)
    shapes = {1: (len(years), len(ages)), 2: (1, len(ages)), 3: (1, 1), 5: (len(years), 1)}
    if (code := stream.whole("the format code")) not in shapes:
        raise stream.fault(f"the format code must be one of {listing(shapes)}, not {code}.")
    values = stream.array("the table", *shapes[code])
    stream.end()
    return pd.DataFrame(np.broadcast_to(values, shapes[1]), years, ages)


def read_surveys(path: Path) -> dict[str, tuple[pd.DataFrame, float]]:
    """Each survey's catch for a unit of effort by year and age, and the middle of its season."""
    stream, found = _opened(path), {}
    while not stream.ended:
        name = stream.text()
        if name in found or not any(letter.isalpha() for letter in name):
            raise stream.fault(f"a new survey's name is due here, not {name!r}. Check the years of the one before.")
        years, season = _range(stream, "year", MOST_YEARS), stream.array(f"the codes and season of {name}", 4)[2:]
        if not 0 <= season[0] <= season[1] <= 1:
            raise stream.fault(f"the season of {name} must be two shares of the year, from 0 to 1.")
        ages = _range(stream, "age", MOST_AGES, least=-1)
        rows = stream.array(f"the table of {name}", len(years), 1 + len(ages))
        found[name] = (
            pd.DataFrame(rows[:, 1:] / np.where(rows[:, :1] > 0, rows[:, :1], np.nan), years, ages),
            float(season.mean()),
        )
    return found


def _files(folder: Path) -> dict[str, Path]:
    found = dict[str, Path]()
    for key, (short, *older) in _NAMES.items():
        paths = [
            p
            for p in sorted(folder.iterdir())
            if p.suffix.lower() in (".dat", ".txt")
            and (p.stem.lower() == short or p.stem.lower().endswith(tuple(older)))
        ]
        if len(paths) > 1 or (not paths and key in ("catch", "natural_mortality")):
            raise InputError(
                f"{folder}: it needs one file such as {short}.dat or {older[0]}.txt, and has "
                f"{listing(p.name for p in paths) or 'none'}.",
                in_table=True,
            )
        found |= dict.fromkeys([key], paths[0]) if paths else {}
    return found


def _observed(table: pd.DataFrame, column: str, fleet: str, left: list[str]) -> pd.DataFrame:
    cells = long(table.to_numpy(), column, year=table.index, fleet=[fleet], age=table.columns)
    if lacking := int((~(cells[column] > 0)).sum()):
        left.append(f"{counted(lacking, 'cell')} of {fleet} that are 0 or negative, which have no log.")
    return cells[cells[column] > 0]


def import_lowestoft(folder: Path) -> Imported:
    files, left = _files(folder), list[str]()
    catch, surveys, timing = read_matrix(files["catch"]), [], []
    ages, years = catch.columns, catch.index
    for name, (table, middle) in read_surveys(files["survey"]).items() if "survey" in files else ():
        if len(outside := table.columns.difference(ages)):
            left.append(f"Ages {spans(outside)} of {name}, which the catch lacks. An age of -1 is an index of biomass.")
        if len(cells := _observed(table.drop(columns=outside), "index", name, left)):
            surveys.append(cells)
            timing.append({"where": {"fleet": name}, "value": middle})
            years = years.union(pd.Index(cells["year"].unique()))
    years = pd.Index(np.arange(years.min(), years.max() + 1))
    content: dict[str, Any] = {
        "model": "state_space",
        "title": folder.resolve().name,
        "ages": ages.tolist(),
        "catch_at_age": _observed(catch, "catch", "commercial", left),
    }
    content |= {"index_at_age": pd.concat(surveys), "survey_timing": timing} if surveys else {}
    values = {}
    for key in (key for key in files if key not in ("catch", "survey")):
        table = read_matrix(files[key])
        if len(ages.difference(table.columns)) or (table < 0).any(axis=None):
            raise InputError(
                f"{files[key]}: it needs a value of 0 or more for each of the catch's ages, {spans(ages)}.",
                in_table=True,
            )
        if len(lacking := years.difference(table.index)):
            left.append(f"{files[key].name} has nothing for {spans(lacking)}, so the nearest year's values stand in.")
        values[key] = table.reindex(years, method="nearest")[ages].to_numpy()
    shares = np.array([values.pop(key) for key in list(values) if key.endswith("spawning")])
    if "maturity" in values and "weight_at_age" not in values:
        left.append(f"{files['maturity'].name}, as there are no stock weights to go with it.")
        del values["maturity"]
    content |= {key: known(each, year=years, age=ages) for key, each in values.items()}
    if shares.size and "maturity" in values:
        content["spawning_timing"] = float(shares.mean())
        left += ["That the shares of F and M before spawning differ, or vary. Their mean stands for all."] * bool(
            np.ptp(shares)
        )
    content["report_ages"] = (ages[1:-1] if len(ages) > 2 else ages).tolist()
    if unused := [path.name for path in sorted(folder.iterdir()) if path.is_file() and path not in files.values()]:
        left.append(f"These files, which the model has no use for: {listing(unused, 20)}.")
    left.append(
        "SAM's configuration, which these files do not hold. The model has its defaults; set report_ages, and any "
        "shared sigma."
    )
    return Imported(f"the Lowestoft files in {folder.resolve().name}", content, left)
