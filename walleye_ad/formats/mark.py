"""An input file of program MARK or RMark, as a `wa.Brownie`, `wa.CaptureHistories` or `wa.OpenPopulation`."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, counted
from ..io.stream import value_of
from ..io.text import read_text
from .imported import Imported

STUDIES = {
    "closed": "a CLOSED population, which is wrong for a study of survival",
    "cjs": "live recaptures in an open population",
    "popan": "an open population with abundance",
    "multistate": "live recaptures in several states",
    "known_fate": "known fates",
    "joint": "live recaptures with dead recoveries",
    "recoveries": "dead recoveries",
}
_RECOVERED = "(00)*(11|10((00)*01)?)(00)*"  # pairs of live and dead, with one release and at most one recovery

Statement = tuple[int, list[str]]  # a line, and the words from there


def _fault(path: Path, line: int, cause: str) -> InputError:
    return InputError(f"{path}, line {line}: {cause}", in_table=True)


def _statements(path: Path, text: str, end: str) -> list[Statement]:
    found, line, parts = [], 1, text.split(end)
    for part in parts:
        if words := part.split():
            found.append((line + part[: len(part) - len(part.lstrip())].count("\n"), words))
        line += (part + end).count("\n")
    if end == ";" and parts[-1].strip():
        raise _fault(path, found[-1][0], "this does not end with a semicolon.")
    return found


def _counts(path: Path, line: int, words: list[str], signed: bool = False) -> list[int]:
    for word in (word for word in words if not re.fullmatch("-?" * signed + "[0-9]{1,9}", word)):
        raise _fault(
            path,
            line,
            f"{word!r} is no count.",
        )
    return list(map(int, words))


def _brownie(
    path: Path, releases: pd.DataFrame, recoveries: pd.DataFrame, last: int, first_year: int | None
) -> Imported:
    groups, shift = (
        [column for column in releases if column not in ("year", "released")],
        (1 if first_year is None else first_year),
    )
    rule = {"by": [*groups, "year"]}
    left = [
        "The model, which MARK keeps elsewhere. Survival and the recovery rate vary by year"
        + " and group" * bool(groups)
        + ", in Brownie's form."
    ]
    left += [
        "Whether a group is of young, which are adults after a year. For that, call its column age, and list the ages."
    ] * bool(groups)
    left += ["The years, which are numbered from 1. Give --first-year."] * (first_year is None)
    content = {
        "model": "brownie",
        "title": path.stem,
        "releases": releases.assign(year=releases["year"] + shift),
        "recoveries": recoveries.assign(
            year=recoveries["year"] + shift, release_year=recoveries["release_year"] + shift
        ),
        "last_year": last + shift,
    }
    return Imported(f"the recoveries in {path.name}", content | {"survival": rule, "recovery_rate": rule}, left)


def _group(heading: Statement, otherwise: int) -> int:
    return int(found[1]) if (found := re.search(r"group=([0-9]{1,9})", "".join(heading[1]).lower())) else otherwise


def _matrices(path: Path, statements: list[Statement], first_year: int | None) -> Imported:
    """For each group: a heading, a triangle of recoveries, and the numbers released."""
    starts = [place for place, (_, words) in enumerate(statements) if words[0].lower() == "recovery"]
    releases, recoveries, widths = [], [], set()
    if len(starts) != len({_group(statements[start], n) for n, start in enumerate(starts, 1)}):
        raise _fault(path, statements[starts[-1]][0], "two matrices have the same group.")
    for place, (start, stop) in enumerate(zip(starts, [*starts[1:], len(statements)], strict=True), start=1):
        group = _group(statements[start], place)
        if stop - start < 3:
            raise _fault(path, statements[start][0], "a matrix needs its rows of recoveries, and then one of releases.")
        *rows, (last, released) = ((line, _counts(path, line, words)) for line, words in statements[start + 1 : stop])
        widths.add(width := len(rows[0][1]))
        for cohort, (line, counts) in enumerate(rows):
            if len(counts) != width - cohort or len(widths) > 1:
                raise _fault(
                    path,
                    line,
                    f"row {cohort + 1} of the triangle should have {max(widths - {width}, default=width) - cohort} "
                    f"counts, not {len(counts)}.",
                )
            recoveries += [(group, cohort, cohort + later, count) for later, count in enumerate(counts)]
        if len(released) != len(rows):
            raise _fault(
                path, last, f"{counted(len(released), 'release')} follow {counted(len(rows), 'row')} of recoveries."
            )
        releases += [(group, cohort, count) for cohort, count in enumerate(released)]
    tables = (
        pd.DataFrame(releases, columns=["group", "year", "released"]),
        pd.DataFrame(recoveries, columns=["group", "release_year", "year", "recovered"]),
    )
    first, second = (table.drop(columns=["group"] * (len(starts) == 1)) for table in tables)
    return _brownie(path, first, second, max(widths) - 1, first_year)


def _animals(
    path: Path, statements: list[Statement], groups: int | None, named: bool
) -> tuple[pd.DataFrame, list[str]]:
    """`history`, `count` and any other columns, and those of them that divide the animals into groups."""
    (line, first), rows = statements[0], list[list[Any]]()
    if named:
        first = ["freq" if name.lower() in ("freq", "frequency", "count") else name.lower() for name in first]
        if len({*first, "history", "year", "release_year"}) < len(first) + 3:
            raise _fault(path, line, "its columns need different names, and none can be history, year or release_year.")
        first = ["study_group" if name == "group" else name for name in first]
        statements, groups, names = (
            statements[1:],
            int("freq" in first),
            [name for name in first[1:] if name != "freq"],
        )
    elif groups is None and len(first) > 2:
        raise _fault(
            path,
            line,
            f"{len(first) - 1} numbers follow the history. Say how many are counts of groups, with --groups.",
        )
    else:
        groups = groups or 1
        names = [f"covariate_{number}" for number in range(1, len(first) - groups)]
    for line, words in statements:
        if len(words) != 1 + groups + len(names):
            raise _fault(
                path,
                line,
                f"it has {len(words)} items, where {1 + groups + len(names)} are due. Is a semicolon missing?",
            )
        history, *rest = (word.strip('"') for word in words)
        if not re.fullmatch("[0-9A-Za-z.]+", history) or len(history) != len(statements[0][1][0].strip('"')):
            raise _fault(path, line, f"the history {history!r} must be 0s and 1s or states, as many as in the first.")
        at = first.index("freq") - 1 if named and groups else 0
        counts, others = _counts(path, line, rest[at : at + groups], True) or [1], rest[:at] + rest[at + groups :]
        if not named and None in map(value_of, others):
            raise _fault(path, line, "a covariate is no number.")
        rows += [[history, count, group, *others] for group, count in enumerate(counts, start=1) if count]
    if not rows:
        raise _fault(path, line, "there are no animals.")
    table = pd.DataFrame(rows, columns=["history", "count", "group", *names]).drop(columns=["group"] * (groups < 2))
    return table, ["group"] * (groups > 1) + [name for name in names if None in map(value_of, table[name])]


def _guess(table: pd.DataFrame) -> str:
    histories = table["history"].str
    if not histories.fullmatch("[01.]+").all():
        return "multistate"
    if (table["count"] < 0).any() or histories.contains(".", regex=False).any():
        return "cjs"
    return "recoveries" if histories.fullmatch(_RECOVERED).all() and len(table["history"][0]) > 2 else "closed"


def import_mark(path: Path, groups: int | None, first_year: int | None, study: str | None) -> Imported:
    text = re.sub(r"/\*.*?\*/", lambda found: " " + "\n" * found[0].count("\n"), read_text(path), flags=re.DOTALL)
    named = re.match(r'\s*"?ch"?\s', text, re.IGNORECASE) is not None  # RMark's table, with a header
    if not (statements := _statements(path, text.replace('"', ""), "\n" if named else ";")):
        raise InputError(f"{path}: the file is empty.", in_table=True)
    if statements[0][1][0].lower() == "recovery":
        if study not in (None, "recoveries"):
            raise InputError(
                f"{path}: it holds matrices of recoveries, so its study cannot be {study!r}.", in_table=True
            )
        return _matrices(path, statements, first_year)
    table, by = _animals(path, statements, groups, named)
    others = [column for column in table.columns[2:] if column not in by]
    left = [f"The covariates {', '.join(others)}, which the model does not use."] * bool(others)
    kind = study or _guess(table)
    guessed = f"The kind of study, which a MARK file does not say. It is taken for {STUDIES[kind]}."
    loud = [f"{guessed} Import it again with --study, which takes {', '.join(STUDIES)}."] * (study is None)
    if kind in ("closed", "recoveries") and (table["count"] < 0).any():
        raise InputError(f"{path}: it has losses on capture, which need a study of an open population.", in_table=True)
    if kind not in ("closed", "recoveries"):
        content = {"model": "open_population", "title": path.stem, "variant": kind, "histories": table, "by": by}
        model = "The model, which MARK keeps elsewhere, and any unequal intervals. Here no rate varies with time."
        return Imported(f"the encounter histories in {path.name}", content, [model, *left], loud)
    if kind == "recoveries":
        if not table["history"].str.fullmatch(_RECOVERED).all():
            raise InputError(
                f"{path}: some animals are seen again alive. For that, the study is 'joint'.", in_table=True
            )
        bits = np.array([list(history) for history in table["history"]], int)
        table = table.assign(release_year=bits[:, ::2].argmax(axis=1), year=bits[:, 1::2].argmax(axis=1))
        releases = table.groupby([*by, "release_year"], as_index=False).agg(released=("count", "sum"))
        recoveries = (
            table.iloc[np.flatnonzero(bits[:, 1::2].any(axis=1))]
            .groupby([*by, "release_year", "year"], as_index=False)
            .agg(recovered=("count", "sum"))
        )
        found = _brownie(
            path, releases.rename(columns={"release_year": "year"}), recoveries, bits.shape[1] // 2 - 1, first_year
        )
        return Imported(found.source, found.content, found.left + left, loud)
    occasions = pd.DataFrame([list(history) for history in table.pop("history")]).rename(
        columns=lambda n: f"occasion_{n + 1}"
    )
    content = {
        "model": "capture_histories",
        "title": path.stem,
        "histories": occasions.join(table),
        "variant": "M0",
        "by": by,
    }
    model = "The model, which MARK keeps elsewhere. This one is M0, for a CLOSED population."
    return Imported(f"the capture histories in {path.name}", content, [model, *left], loud)
