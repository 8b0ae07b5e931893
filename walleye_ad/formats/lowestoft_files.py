"""The ICES Lowestoft format: which file of a folder is which, and what each holds."""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..io.stream import Stream
from ..io.text import read_text
from ..models.settings import MOST_AGES, MOST_YEARS

# SAM's name for each file, which may follow a prefix and a mark; the older ones; and the code in its second line.
_NAMES = {
    "catch": (2, ["cn", "canum"]),
    "survey": (0, ["survey", "fleet", "tun", "surveys"]),
    "natural_mortality": (5, ["nm", "natmor"]),
    "maturity": (6, ["mo", "matprop"]),
    "weight_at_age": (4, ["sw", "west"]),
    "catch_weight": (3, ["cw", "weca"]),
    "fishing_before_spawning": (7, ["pf", "fprop"]),
    "mortality_before_spawning": (8, ["pm", "mprop"]),
}
_COMMA = re.compile(r"(?<=[0-9.]),")  # between numbers. Were it a decimal mark, the rows would come out too long.


class Survey(NamedTuple):
    table: pd.DataFrame  # the catch for a unit of effort, by year and age
    timing: float
    spare: int  # columns beyond its ages


def _opened(path: Path, skipped: int = 2) -> Stream:
    """Past its title, which may be blank, and its line of codes."""
    return Stream(path, text="\n" * skipped + _COMMA.sub(" ", "".join(read_text(path).split("\n", skipped)[skipped:])))


def _range(stream: Stream, name: str, most: int, least: int = 0) -> np.ndarray:
    first, last = stream.wholes(f"the first and last {name}", 2, least=least, most=9999)
    if not 0 <= last - first < most:
        raise stream.fault(f"the {name}s run from {first} to {last}, but there must be from 1 to {most} of them.")
    return np.arange(first, last + 1)


def read_matrix(path: Path) -> tuple[pd.DataFrame, int]:
    """By year and age, with how many spare columns it has. It may give one row, one column, or one number for all."""
    stream = _opened(path)
    years, ages = _range(stream, "year", MOST_YEARS), _range(stream, "age", MOST_AGES)
    shapes = {1: (len(years), len(ages)), 2: (1, len(ages)), 3: (1, 1), 5: (len(years), 1)}
    if (code := stream.whole("the format code")) not in shapes:
        raise stream.fault(f"the format code must be one of {listing(shapes)}, not {code}.")
    values, spare = stream.table("the table", *shapes[code])
    stream.end()
    return pd.DataFrame(np.broadcast_to(values, shapes[1]), years, ages), spare


def read_surveys(path: Path) -> dict[str, Survey]:
    stream, found = _opened(path), dict[str, Survey]()
    while not stream.ended:
        name = stream.text()
        if name in found or not any(letter.isalpha() for letter in name.replace("NA", "")):
            raise stream.fault(f"a new survey's name is due here, not {name!r}. Check the years of the one before.")
        years, season = _range(stream, "year", MOST_YEARS), stream.array(f"the codes and season of {name}", 4)[2:]
        if not 0 <= season[0] <= season[1] <= 1:
            raise stream.fault(f"the season of {name} must be two shares of the year, from 0 to 1.")
        ages = _range(stream, "age", MOST_AGES, least=-1)
        ages = ages[:1] if ages[0] < 0 else ages
        rows, spare = stream.table(f"the table of {name}", len(years), 1 + len(ages))
        table = pd.DataFrame(rows[:, 1:] / np.where(rows[:, :1] > 0, rows[:, :1], np.nan), years, ages)
        found[name] = Survey(table, float(season.mean()), spare)
    return found


def _listed(path: Path) -> list[Path]:
    """The files beside it that an index file names."""
    beside = {each.name.lower(): each for each in path.parent.iterdir()}
    lines = (re.split(r"[\\/]", line.strip())[-1].lower() for line in read_text(path).split("\n")[2:])
    return [beside[line] for line in lines if line in beside]


def is_index(path: Path) -> bool:
    with suppress(InputError, OSError):
        return path.stat().st_size < 10_000 and len(_listed(path)) > 2
    return False


def _code(path: Path) -> int:
    """The kind of table that its second line states, where a survey file has 100 and how many surveys. Or -1."""
    words = [*read_text(path).split("\n", 2), "", ""][1].replace(",", " ").split()
    if len(words) == 1 and words[0].isdigit() and 100 < int(words[0]) < 200:
        return 0
    return int(words[1]) if len(words) > 1 and words[1].isdigit() else -1


def files_of(source: Path) -> dict[str, Path]:
    """Of a folder, or of an index file. A name wins, then an index file's choice, then what a file says of itself."""
    folder, found = source if source.is_dir() else source.parent, dict[str, Path]()
    every = [path for path in sorted(folder.iterdir()) if path.is_file()]
    indices = [path for path in every if is_index(path)] if source.is_dir() else [source]
    listed = _listed(indices[0]) if len(indices) == 1 else []
    every = [path for path in every if path.suffix.lower() in (".dat", ".txt") or path in listed]
    for key, (code, (short, *older)) in _NAMES.items():
        exact = [p for p in every if re.search(rf"(^|[-_. ]){short}$|({'|'.join(older)})$", p.stem.lower())]
        loose = [p for p in every if re.search(rf"(^|[-_. ])({'|'.join([short, *older])})[-_. ]", p.stem.lower())]
        stated = [p for p in (listed if code else every) if _code(p) == code and p not in found.values()]
        named = [p for p in (*exact, *loose) if p in listed]
        paths = named or exact or loose or (stated if not code or not _named(stated) else [])
        if len(paths) > 1 or (not paths and key in ("catch", "natural_mortality")):
            raise InputError(
                f"{folder}: it needs one file such as {short}.dat or {older[0]}.txt, and has "
                f"{listing(p.name for p in paths) or 'none'}."
                + " Move all but one away, or name it in an index file."
                * bool(paths),
                in_table=True,
            )
        found |= dict.fromkeys([key], paths[0]) if paths else {}
    return found


def _named(paths: list[Path]) -> bool:
    """Whether any has the name of some kind of file, which its code then cannot overrule."""
    names = [name for _, each in _NAMES.values() for name in each]
    return any(set(re.split(r"[-_. ]", path.stem.lower())) & set(names) for path in paths)
