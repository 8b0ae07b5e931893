"""From a row for each fish released and each tag returned, to tables of cohorts."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError, counted, whole_number
from ..io.reading import read_table
from ..io.table import FirstRow, Table, TableLike, column_names
from ..labels import as_label
from ..report import overlays
from ..results.analysis import Analysis, repeating_cautions


class Matched(NamedTuple):
    releases: Table
    returns: Table
    released: pd.DataFrame  # each fish's year, and its month and day if known
    returned: pd.DataFrame  # the same for each usable return, with its `row` and that of its `fish`
    problems: pd.DataFrame

    @property
    def finding(self) -> str:
        kinds = self.problems["problem"].value_counts(sort=False)
        words = (
            f"{len(self.releases):,} fish were released, and {len(self.returned):,} of "
            f"{counted(len(self.returns), 'return')} can be used."
        )
        listed = ", ".join(f"{count} {kind}" for kind, count in kinds.items())
        return words + (f" The table 'problems' lists each fault: {listed}." if listed else "")


def _when(table: Table) -> pd.DataFrame:
    """Each row's year, month and day, as far as they are given."""
    if "date" not in table:
        table.expect(["year"], None)
        parts = {name: table.numbers(name) for name in ("year", "month", "day")}
        for name, most in (("year", 9999), ("month", 12), ("day", 31)):
            bad = (parts[name] < 1) | (parts[name] > most) | (parts[name] % 1 > 0)
            table.refuse(bad, f"{name} must be a whole number from 1 to {most}.")
        return pd.DataFrame(parts)
    days = table.days("date")
    return pd.DataFrame(
        [(day.year, day.month, day.day) if day else [np.nan] * 3 for day in days],
        columns=["year", "month", "day"],
        dtype=float,
    )


def _tags(table: Table) -> pd.Series:
    """Tag numbers, in which case and spaces do not count."""
    table.expect(["tag"], None)
    cells = ["".join(str(as_label(cell)).upper().split()) for cell in table.columns["tag"]]
    return pd.Series(cells, dtype=object).mask(table.blank("tag"))


def matched(releases: TableLike, returns: TableLike, needed: Sequence[str]) -> Matched:
    """`needed` are the columns that a return cannot do without, if the table has them, or "month"."""
    first, second = read_table(releases, "releases"), read_table(returns, "returns")
    tags, seen, released, returned = _tags(first), _tags(second), _when(first), _when(second)
    first.refuse(tags.isna().to_numpy(), "tag is empty.")
    first.refuse(released["year"].isna().to_numpy(), "the release has no date or year.")
    twice, problems = tags.duplicated(keep=False), []
    problems += [
        ("duplicate release", first.place(row), tags[row], "Another fish has this tag. Both count as released.")
        for row in np.flatnonzero(twice).tolist()
    ]
    fish = seen.map(pd.Series(np.flatnonzero(~twice), tags[~twice]))
    lacking = seen.isna() | returned["year"].isna() | (returned["month"].isna() & ("month" in needed))
    for column in (name for name in needed if name in second):
        lacking |= second.blank(column)
    gap = returned - released.reindex(fish.to_numpy()).reset_index(drop=True)
    early = (gap["year"] < 0) | ((gap["year"] == 0) & ((gap["month"] < 0) | ((gap["month"] == 0) & (gap["day"] < 0))))
    faults = {
        "incomplete": (lacking, f"It lacks one of: tag, date, {', '.join(needed)}."),
        "ambiguous": (seen.isin(tags[twice]), "Two released fish have this tag."),
        "unmatched": (fish.isna(), "No fish was released with this tag."),
        "impossible": (early, "It came back before its release."),
    }
    usable = pd.Series(True, seen.index)
    for kind, (bad, cause) in faults.items():
        problems += [(kind, second.place(row), seen[row], cause) for row in np.flatnonzero(bad & usable).tolist()]
        usable &= ~bad
    returned = returned.assign(row=seen.index, fish=fish)[usable].sort_values(["year", "month", "day"], kind="stable")
    earliest = returned.groupby("fish")["row"].transform("first")
    for row, other in returned.assign(first=earliest).query("row != first")[["row", "first"]].to_numpy().tolist():
        problems.append(
            (
                "duplicate",
                second.place(row),
                seen[row],
                f"The tag's first return, at row {second.rows[other]}, is the one counted.",
            )
        )
    returned = returned[earliest == returned["row"]].astype({"fish": int, "year": int}).reset_index(drop=True)
    found = Matched(
        first,
        second,
        released.astype({"year": int}),
        returned,
        pd.DataFrame(problems, columns=["problem", "place", "tag", "cause"]),
    )
    if problems:
        warnings.warn(found.finding, stacklevel=3)
    return found


def tag_years(found: Matched, month: int) -> Matched:
    """With each year running from the start of this month, and named for the year in which it starts."""
    if whole_number(month, "year_starts", 1) > 12:
        raise InputError(f"year_starts must be a month from 1 to 12, not {month}.")
    if month == 1:
        return found
    found.releases.refuse(
        found.released["month"].isna().to_numpy(), "year_starts needs the date or month of each release."
    )
    released, returned = (
        each.assign(year=each["year"] - (each["month"] < month)) for each in (found.released, found.returned)
    )
    return found._replace(released=released, returned=returned)


def labels_of(table: Table, column: str, rows: np.ndarray | None = None) -> np.ndarray:
    table.expect([column], None)
    table = table if rows is None else table.taken(rows)
    FirstRow([(table, column)]).labels()
    codes, labels = table.labels(column)
    return pd.Series(labels, dtype=object).infer_objects().to_numpy()[codes]


@repeating_cautions
def tables(
    releases: TableLike,
    returns: TableLike,
    *,
    by: str | Sequence[str] = (),
    monthly: bool = False,
    year_starts: int = 1,
    simulated: bool = False,
) -> Analysis:
    """Build the tables "releases" and "recoveries" for `wa.Brownie`, or with `monthly` for `wa.TagDistribution`.

    A return that is incomplete, unmatched, impossible or a duplicate is not counted. It is listed in the table
    "problems", with its row, and there is a warning.

    Args:
        releases: A row for each fish: `tag`; `date` as 2004-03-31, or `year`; and any `region` and `age`.
        returns: A row for each tag returned: `tag`; `date`, or `year` and `month`; and any `region` and `fleet`.
        by: Further columns of releases to keep, such as `agency` or `reward`. Other columns are passed over.
        monthly: Whether to count returns by month, and pool the releases over regions and ages.
        year_starts: The month, from 1 to 12, in which a tag year starts. It is named for the year in which it starts.
        simulated: Whether the data are simulated, so that every output says so.
    """
    if monthly and year_starts != 1:
        raise InputError("monthly tables keep the calendar's years, so they take no year_starts.")
    found = tag_years(
        matched(releases, returns, ["region", "fleet", *["month"] * (monthly or year_starts != 1)]), year_starts
    )
    extras = column_names(by)
    for name in {"year", "month", "fleet", "released", "recovered"}.intersection(extras):
        raise InputError(f"by cannot name {name!r}, as the tables have that column already.")
    own = [name for name in ("region", "age") if name in found.releases and not monthly and name not in extras]
    fish = pd.DataFrame(
        {"year": found.released["year"], **{name: labels_of(found.releases, name) for name in (*own, *extras)}}
    )
    rows = found.returned["row"].to_numpy()
    caught = fish.iloc[found.returned["fish"]].rename(columns={name: f"release_{name}" for name in ("year", *own)})
    caught = caught.reset_index(drop=True).join(found.returned[["year", *["month"] * monthly]].astype(int))
    caught = caught.assign(
        **{name: labels_of(found.returns, name, rows) for name in ("region", "fleet") if name in found.returns}
    )
    cohorts, recoveries = (
        rows.value_counts(sort=False).sort_index().reset_index(name=name)
        for rows, name in ((fish, "released"), (caught, "recovered"))
    )
    summary = cohorts.groupby("year", as_index=False)[["released"]].sum()
    summary["recovered"] = (
        summary["year"].map(recoveries.groupby("release_year")["recovered"].sum()).fillna(0).astype(int)
    )
    chart = overlays.curves(
        summary["year"],
        {"returned so far": summary["recovered"] / summary["released"]},
        "Year of release",
        "Share of tags",
        whole=True,
    )
    results = {"summary": summary, "releases": cohorts, "recoveries": recoveries, "problems": found.problems}
    return Analysis("Tag records", found.finding, simulated, results, {"returns": chart})
