"""Invented records, small enough to work out by hand."""

import jax.numpy as jnp
import pandas as pd
import pytest

import walleye_ad as wa
from tests.support import TAG_TRUTH, tag_study

RELEASES = pd.DataFrame(
    {"tag": list("abcd"), "date": "2010-04-10", "reward": [0, 0, 0, 100], "tags": ["jaw + PIT"] * 3 + ["jaw"]}
)
RETURNS = pd.DataFrame(
    {"tag": list("abd"), "date": ["2011-03-10", "2011-04-10", "2010-10-10"], "tags": ["pit and jaw", "pit", "jaw"]}
)


def test_a_tag_year_can_start_in_april():
    found = wa.tagging.tables(RELEASES, RETURNS, year_starts=4).table("recoveries")
    assert found.to_numpy().tolist() == [[2010, 2010, 2], [2010, 2011, 1]]


def test_records_become_the_tables_of_shedding_and_reporting():
    doubles = wa.tagging.double_tags(RELEASES, RETURNS).table()
    assert doubles.to_dict("list") == {
        "years_at_liberty": [0.92, 1],
        "both": [1, 0],
        "jaw_only": [0, 0],
        "pit_only": [0, 1],
    }
    rewards = wa.tagging.reward_tags(RELEASES, RETURNS).table()
    assert wa.TagReporting(returns=rewards).ratio()["estimate"].item() == pytest.approx(2 / 3)


def test_annual_rates_are_those_of_the_formula():
    fit = tag_study().simulate(TAG_TRUTH, seed=1).fit()

    def exploitation(q):
        fishing = q["fishing_mortality"].sum(axis=1)[None] * q["selectivity"][:, None]
        total = fishing + q["natural_mortality"][:, None]
        return jnp.stack([fishing * (1 - jnp.exp(-total)) / total, jnp.exp(-total)])

    found = pd.concat(map(wa.tagging.annual_rates(fit).table, ["exploitation", "survival"]))
    assert found[["estimate", "se"]].to_numpy() == pytest.approx(
        fit.derive(exploitation)[["estimate", "se"]].to_numpy()
    )


DETECTIONS = pd.DataFrame(
    [
        (fish, f"{day} 0{hour}:00:00", array, "2012-04-01 12:00:00", "Maumee", life)
        for fish, life, day, array, hours in [
            (7, "1338 days", "2012-03-01", "BUF", (1, 2)),  # before its release
            (7, "1338 days", "2013-04-05", "BUF", (1, 2, 3)),
            (7, "1338 days", "2013-05-05", "DRF", (1, 2)),
            (7, "1338 days", "2014-04-05", "DRF", (1, 5)),  # both lone
            (7, "1338 days", "2015-04-05", "DRF", (1, 2)),
            (9, "500 days", "2013-09-05", "BUF", (1, 2)),  # out of season
        ]
        for hour in hours
    ],
    columns=[
        "animal_id",
        "detection_timestamp_utc",
        "glatos_array",
        "utc_release_date_time",
        "release_location",
        "est_tag_life",
    ],
)


@pytest.mark.parametrize("form", ["frame", "times", "csv", "parquet", "unicode text", "semicolons"])
def test_detections_become_histories(form, tmp_path):
    source = DETECTIONS.sample(frac=1, random_state=1)
    if form == "times":
        source["detection_timestamp_utc"] = pd.to_datetime(source["detection_timestamp_utc"], utc=True)
    elif form in ("unicode text", "semicolons"):
        separator, encoding = ("\t", "utf-16") if form == "unicode text" else (";", "utf-8-sig")
        text, source = source.to_csv(index=False, sep=separator), tmp_path / "detections.txt"
        source.write_text(f"{text}  \n", encoding)
    elif form != "frame":
        getattr(source, f"to_{form}")(source := tmp_path / f"detections.{form}", index=False)
    found = wa.tagging.histories(source, regions={"BUF": "east", "DRF": "west", "Maumee": "west"}, months=[4, 5])
    table = found.table("histories").sort_values("animal").fillna("")
    assert table.to_numpy().tolist() == [["7", "west", "east", 0, "west"], ["9", "west", 0, "", ""]]
    assert "2 lone, and so taken for false, 2 before release, 2 in other months" in found.finding


def test_faulty_detections_are_refused():
    for change, message in [
        ({"detection_timestamp_utc": "5/4/2013"}, "written as 2012"),
        ({"glatos_array": None}, "row 0: glatos_array is empty"),
    ]:
        with pytest.raises(wa.InputError, match=message):
            wa.tagging.histories(DETECTIONS.assign(**change))
    with pytest.raises(wa.InputError, match="none for the glatos_array DRF"):
        wa.tagging.histories(DETECTIONS, regions={"BUF": "east"})
