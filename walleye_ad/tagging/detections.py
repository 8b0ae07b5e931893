"""From acoustic detections to encounter histories, by period and region."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from ..errors import InputError, amount, counted, listing, refuse_unknown, whole_number
from ..io.files import PathLike
from ..io.table import column_name, column_names
from ..labels import Dimension, as_label, folded, in_order
from ..notes import caution
from ..report import overlays
from ..results.analysis import Analysis, repeating_cautions
from .detection_files import ANIMAL, RELEASE, Detections, as_seconds, read_detections

_MONTHS_IN = {"year": 12, "quarter": 3, "month": 1}
_SITE, _LIFE, _DAY = "release_location", "est_tag_life", 86_400
_MOST_CELLS = 100_000_000


def _months(seconds: np.ndarray) -> np.ndarray:
    return seconds.astype("M8[s]").astype("M8[M]").astype(np.int32)


def _edges(period: Any, first: int, last: int, year_starts: int) -> np.ndarray:
    """The seconds at which each period starts, and the last ends."""
    if not isinstance(period, str):
        try:
            edges = pd.to_datetime(list(period), format="ISO8601").to_numpy("M8[s]").astype(np.int64)
        except (ValueError, TypeError):
            edges = np.zeros(0, np.int64)
        if len(edges) < 3 or (np.diff(edges) <= 0).any():
            raise InputError("period must list three dates or more in rising order, written as 2012-04-01.")
        return edges
    refuse_unknown([period], [*_MONTHS_IN, "week"], "period")
    if period == "week":
        return np.arange(first // _DAY * _DAY, last + 7 * _DAY + 1, 7 * _DAY)
    step, (one, other) = _MONTHS_IN[period], _months(np.array([first, last]))
    return (
        np.arange(one - (one - year_starts + 1) % step, other + step + 1, step)
        .astype("M8[M]")
        .astype("M8[s]")
        .astype(np.int64)
    )


def _regions(found: Detections, place: str, regions: Mapping[Any, Any] | bool) -> tuple[Dimension, dict[Any, int]]:
    """With the position of each place's, or -1 for a place that is to be passed over."""
    given = regions if isinstance(regions, Mapping) else {each: each if regions else 1 for each in found.places}
    region = Dimension("region", in_order(as_label(each) for each in given.values() if each is not None))
    at = {folded(key): -1 if each is None else region.find(each) for key, each in given.items()}
    if lacking := [each for each in found.places if folded(each) not in at]:
        raise InputError(
            f"regions has none for the {place} {listing(lacking)}. Give each a region, or None to pass it over."
        )
    if 0 in region.levels:
        raise InputError("no region can be called 0, which in a history means not detected.")
    return region, at


def _lives(found: Detections, tag_life: float | None) -> np.ndarray:
    """In seconds, or infinity."""
    if tag_life is not None:
        return np.full(len(found.animals), amount(tag_life, "tag_life", zero=False) * _DAY)
    written = found.animals.get(_LIFE, pd.Series(None, found.animals.index, object)).astype("string")
    days = pd.to_numeric(written.str.extract(r"(?i)^([0-9.]+) *(?:days?)?$")[0]).astype(float)
    for row in np.flatnonzero(days.isna() & written.notna())[:1]:
        raise InputError(f"{found.name}: {_LIFE} is {written[row]!r}, which is no number of days. Give tag_life.")
    return days.fillna(np.inf).to_numpy() * _DAY


def _releases(found: Detections, kept: np.ndarray) -> np.ndarray:
    """When each animal was released, or failing that first detected."""
    times = np.full(len(found.animals), np.iinfo(np.int64).max)
    np.minimum.at(times, found.animal[kept], found.seconds[kept])
    if RELEASE in found.animals and (dated := found.animals[RELEASE].notna().to_numpy()).any():
        try:
            times[dated] = as_seconds(pa.array(found.animals[RELEASE][dated].tolist()))
        except pa.ArrowInvalid:
            raise InputError(f"{found.name}: {RELEASE} must be written as 2012-04-29 01:48:37.") from None
    return times


@repeating_cautions
def histories(
    detections: pd.DataFrame | PathLike,
    *,
    period: Literal["year", "quarter", "month", "week"] | Sequence[str] = "year",
    regions: Mapping[Any, Any] | bool = False,
    place: str = "glatos_array",
    months: Sequence[int] | None = None,
    year_starts: int = 1,
    tag_life: float | None = None,
    min_lag: float | None = 3600,
    by: str | Sequence[str] = (),
    simulated: bool = False,
) -> Analysis:
    """Build the table "histories" from acoustic detections, for `wa.OpenPopulation`, `wa.Brownie` or `wa.Integrated`.

    A fish's history starts in the period of its release. Its region in a period is that with most of its detections.

    Args:
        detections: A CSV or Parquet file, or a DataFrame, with `animal_id`, `detection_timestamp_utc` and the column
            `place`. It uses any `utc_release_date_time`, `release_location`, `est_tag_life` and `min_lag` too.
        period: The length of an occasion, or the dates on which they start and the last ends.
        regions: The region of each place and release location, as in `{"DRF": "west"}`, or None to pass one over.
            True makes each place a region. By default there is one.
        place: The column that says where a detection was.
        months: Those in which detections count, such as [4, 5]. The models suppose that few die within an occasion.
        year_starts: The month in which a year starts. It is named for the year in which it starts.
        tag_life: In days; by default `est_tag_life`. A period that the battery may not outlast is left empty.
        min_lag: A detection is false if its receiver has no other of that tag within so many seconds. None keeps all.
        by: Further columns that describe each fish, such as "sex", to keep.
        simulated: Whether the data are simulated, so that every output says so.
    """
    if whole_number(year_starts, "year_starts", 1) > 12 or not set(months or ()) <= set(range(1, 13)):
        raise InputError("year_starts and months must be from 1 to 12.")
    found = read_detections(
        detections, place := column_name(place), column_names(by), [RELEASE, _SITE, _LIFE], min_lag is not None
    )
    (region, at), animal, seconds = _regions(found, place, regions), found.animal, found.seconds
    where, lives = np.array([at[folded(each)] for each in found.places], np.int32)[found.place], _lives(found, tag_life)
    kept, dropped = np.ones(len(animal), bool), {}

    def drop(reason: str, gone: np.ndarray) -> None:
        dropped[reason] = int((kept & gone).sum())
        kept[gone] = False

    if found.lag is not None:
        drop("lone, and so taken for false", found.lag > amount(min_lag, "min_lag", zero=False))
    drop("at places passed over", where < 0)
    released = _releases(found, kept)
    drop("before release", seconds < released[animal])
    if not kept.any():
        raise InputError(f"{found.name}: none of its {len(kept):,} detections can be used.")
    edges = _edges(period, released.min(), seconds[kept].max(), year_starts)
    count, first = len(edges) - 1, np.searchsorted(edges, released, "right") - 1
    if len(released) * count * len(region) > _MOST_CELLS:
        raise InputError(
            f"{count:,} periods and {len(region)} regions are too many. Use longer periods, or fewer regions."
        )
    order = np.flatnonzero(kept)
    earliest = np.full(len(released), np.iinfo(np.int64).max)
    np.minimum.at(earliest, animal[order], seconds[order] * len(region) + where[order])
    drop("outside the periods", (seconds < edges[0]) | (seconds >= edges[-1]))
    if months:
        drop("in other months", ~np.isin(_months(seconds) % 12 + 1, months))
    cell = (animal[kept].astype(np.int64) * count + np.searchsorted(edges, seconds[kept], "right") - 1) * len(
        region
    ) + where[kept]
    tally = np.bincount(cell, minlength=len(released) * count * len(region)).reshape(-1, count, len(region))
    state = np.where(tally.any(axis=2), tally.argmax(axis=2), -1)
    sites = np.array([at.get(folded(each), -1) for each in found.animals.get(_SITE, [None] * len(released))])
    heard = earliest < np.iinfo(np.int64).max
    start = np.where(sites >= 0, sites, np.where(heard | (len(region) == 1), earliest % len(region), -1))
    used = (start >= 0) & (first >= 0) & (first < count)
    state[used, first[used]] = start[used]
    ends = edges[1:]
    if months:
        every = np.arange(_months(edges[:1])[0], _months(edges[-1:])[0] + 1)
        closing = (every[np.isin(every % 12 + 1, months)] + 1).astype("M8[M]").astype("M8[s]").astype(np.int64)
        ends = np.minimum(ends, np.append(0, closing)[np.searchsorted(closing, ends, "right")])
    silent = (ends > (released + lives)[:, None]) & (np.arange(count) > first[:, None])
    dropped["after the tag's life"] = int(tally[silent].sum())
    names = (
        1970 + _months(edges[:-1]) // 12 if isinstance(period, str) and period == "year" else np.arange(1, count + 1)
    )
    cells = np.where(silent, None, np.array([*region.levels, 0], object)[state])  # type: ignore[call-overload]
    fish = found.animals[[ANIMAL, *column_names(by)]].rename(columns={ANIMAL: "animal"})
    table = fish.join(pd.DataFrame(cells, columns=[f"occasion_{each}" for each in names]))[used].reset_index(drop=True)
    periods = pd.DataFrame(
        {"occasion": names, "start": edges[:-1].astype("M8[s]"), "released": np.bincount(first[used], minlength=count)}
    )
    periods["detected"] = (tally.any(axis=2) & ~silent)[used].sum(axis=0)
    left = ", ".join(f"{number:,} {reason}" for reason, number in dropped.items() if number)
    finding = (
        f"{counted(len(kept), 'detection')} give the histories of {counted(used.sum(), 'fish', 'fish')} over "
        f"{counted(count, 'period')}."
    )
    finding += f" Detections left out: {left}." * bool(
        left
    ) + f" {(~used).sum()} fish have no release within the periods and regions." * (not used.all())
    finding += (
        " A fish that was never detected is in no such file. Add its row, or survival after release will be too high."
    )
    cautions = [
        caution("the tags' life is unknown, so a dead battery will pass for a dead fish.", "Give tag_life.")
    ] * bool(np.isinf(lives[used]).any())
    chart = overlays.curves(
        names, {name: periods[name] for name in ("detected", "released")}, "Occasion", "Fish", whole=True
    )
    return Analysis(
        "Acoustic detections",
        finding,
        simulated,
        {"periods": periods, "histories": table},
        {"fish": chart},
        cautions=tuple(cautions),
    )
