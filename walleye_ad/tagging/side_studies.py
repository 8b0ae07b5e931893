"""From a row for each fish, to the tables of the shedding and reporting models."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..errors import InputError, listing
from ..io.table import Table, TableLike, column_names
from ..report import overlays
from ..results.analysis import Analysis, repeating_cautions
from .records import labels_of, matched, tag_years


def _kinds(table: Table, rows: np.ndarray) -> list[tuple[str, ...]]:
    """The tags that each row lists, such as "jaw + PIT"."""
    return [
        tuple(sorted(re.findall(r"\w+", str(cell).lower().replace(" and ", " "))))
        for cell in labels_of(table, "tags", rows)
    ]


@repeating_cautions
def double_tags(
    releases: TableLike, returns: TableLike, *, by: str | Sequence[str] = (), simulated: bool = False
) -> Analysis:
    """Build the table "recaptures" for `wa.TagShedding`. Faulty returns are listed as they are by `tables`.

    Args:
        releases: A row for each fish: `tag`, which names it; `date`; and its `tags`, as 2 or as "jaw + pit".
            A fish with one tag is passed over.
        returns: A row for each recapture: `tag`; `date`; and the `tags` that it still had, as 1 or 2, or by name.
        by: Further columns of releases to keep.
        simulated: Whether the data are simulated, so that every output says so.
    """
    found = matched(releases, returns, ["tags", "month"])
    fish, rows = found.returned["fish"].to_numpy(), found.returned["row"].to_numpy()
    given, left = _kinds(found.releases, fish), _kinds(found.returns, rows)
    pairs = {each for each in given if len(each) == 2 or each == ("2",)}
    if len(pairs) != 1:
        raise found.releases.fault(
            f"the fish that came back must have had one kind of pair, not {listing(pairs) or 'none'}."
        )
    (pair,), table = pairs, found.returns.taken(rows)
    alike = len(set(pair)) == 1
    fates: dict[tuple[str, ...], str] = {pair: "both"} | (
        {("1",): "one", ("2",): "both", pair[:1] if len(pair) > 1 else ("1",): "one"}
        if alike
        else {(each,): f"{each}_only" for each in pair}
    )
    doubled = np.array([each == pair for each in given])
    table.refuse(
        doubled & np.array([each not in fates for each in left]), f"tags must be what is left of {' + '.join(pair)}."
    )
    gap = found.returned[["year", "month", "day"]] - found.released.iloc[fish].reset_index(drop=True)
    found.releases.taken(fish).refuse(doubled & gap["month"].isna().to_numpy(), "the release needs a date, or a month.")
    years = (gap["year"] + gap["month"] / 12 + gap["day"].fillna(0) / 365.25).clip(lower=0).round(2)
    keys = {name: labels_of(found.releases, name, fish) for name in column_names(by)} | {"years_at_liberty": years}
    each = pd.DataFrame(
        keys | {fate: [1 * (fates.get(own) == fate) for own in left] for fate in dict.fromkeys(fates.values())}
    )[doubled]
    counts = each.groupby(list(keys), as_index=False).sum()
    yearly = each.groupby(each["years_at_liberty"] // 1 + 0.5)["both"].mean()
    chart = overlays.curves(yearly.index, {"with both tags": yearly}, "Years at liberty", "Share of recaptures")
    finding = f"{found.finding} Of those, {doubled.sum():,} had been given two tags."
    return Analysis(
        "Double tags", finding, simulated, {"recaptures": counts, "problems": found.problems}, {"retention": chart}
    )


@repeating_cautions
def reward_tags(
    releases: TableLike,
    returns: TableLike,
    *,
    by: str | Sequence[str] = (),
    year_starts: int = 1,
    simulated: bool = False,
) -> Analysis:
    """Build the table "returns" for `wa.TagReporting`. Faulty returns are listed as they are by `tables`.

    Args:
        releases: A row for each fish: `tag`; `date` or `year`; and `reward`, as true and false, or the sum offered,
            of which the highest marks the reward tags.
        returns: A row for each tag returned: `tag`; `date` or `year`; and any `region` and `fleet`.
        by: Further columns of releases to keep. Reward tags are compared only with tags of the same year and labels.
        year_starts: The month, from 1 to 12, in which a tag year starts.
        simulated: Whether the data are simulated, so that every output says so.
    """
    found = tag_years(matched(releases, returns, ["region", "fleet", *["month"] * (year_starts != 1)]), year_starts)
    table, rows = found.releases, found.returned["row"].to_numpy()
    table.expect(["reward"], None)
    offered = table.numbers("reward", empty=False) if (flags := table.flags("reward")) is None else 1 * flags
    if len(np.unique(offered)) != 2:
        raise table.fault(
            f"reward must have two values, for standard and reward tags, not {listing(np.unique(offered))}."
        )
    for name in {"year", "fleet", "region", "reward"}.intersection(column_names(by)):
        raise InputError(f"by cannot name {name!r}, which has another meaning here. Rename it, as in release_{name}.")
    keys = {"release_year": found.released["year"]} | {name: labels_of(table, name) for name in column_names(by)}
    fish = pd.DataFrame(keys | {"standard": 1 * (offered < offered.max()), "reward": 1 * (offered == offered.max())})
    places = {name: labels_of(found.returns, name, rows) for name in ("fleet", "region") if name in found.returns}
    caught = fish.iloc[found.returned["fish"]].assign(year=found.returned["year"].to_numpy(), **places)
    released = fish.groupby(list(keys)).sum()
    paired = released[(released > 0).all(axis=1)].add_suffix("_released").reset_index()
    counts = caught.groupby([*keys, "year", *places], as_index=False).sum().merge(paired)
    if counts.empty:
        raise table.fault("no tag came back from a release that had both standard and reward tags.")
    rates = counts.groupby("release_year")[["standard", "reward"]].sum() / paired.groupby("release_year").sum().filter(
        like="_released"
    ).rename(columns=lambda name: name.removesuffix("_released"))
    chart = overlays.curves(rates.index, dict(rates.fillna(0).items()), "Year of release", "Share returned", whole=True)  # type: ignore[arg-type]
    alone = len(released) - len(paired)
    finding = (
        found.finding
        + f" {alone} of {len(released)} releases had only one kind of tag, and are left out." * bool(alone)
    )
    return Analysis(
        "Reward tags", finding, simulated, {"returns": counts, "problems": found.problems}, {"returns": chart}
    )
