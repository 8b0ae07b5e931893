import numpy as np
import pandas as pd
import pytest

import walleye_ad as wa
from tests.support import grid, recovered, tag_data

RELEASES = pd.DataFrame(
    [
        ("A1", "2001-04-02", 3),
        ("A2", "2001-04-20", 3),
        ("A3", "2002-04-11", 2),
        ("A4", "2002-04-11", 2),
        ("A4", "2002-04-12", 2),
    ],
    columns=["tag", "date", "age"],
).assign(region="west", agency="ODNR", remarks="")
RETURNS = pd.DataFrame(
    [
        ("a1 ", "2003-06-01", "east"),
        ("A1", "2002-07-15", "west"),
        ("A2", "2001-04-19", "west"),
        ("A9", "2002-05-05", "west"),
        ("A3", "2002-08-01", None),
        ("A4", "2003-05-05", "west"),
        ("A2", "2001-09-09", "east"),
    ],
    columns=["tag", "date", "region"],
).assign(fleet="sport")


def test_every_return_is_counted_or_reported():
    with pytest.warns(UserWarning, match="5 fish were released, and 2 of 7 returns can be used"):
        found = wa.tagging.tables(RELEASES, RETURNS, by="agency")
    assert found.table("releases").values.tolist() == [[2001, "west", 3, "ODNR", 2], [2002, "west", 2, "ODNR", 3]]
    assert found.table("recoveries")[["year", "region", "recovered"]].values.tolist() == [
        [2001, "east", 1],
        [2002, "west", 1],
    ]
    problems = found.table("problems").set_index("place")["problem"]
    assert problems.filter(like="returns").rename(lambda place: int(place[-1])).to_dict() == {
        0: "duplicate",
        2: "impossible",
        3: "unmatched",
        4: "incomplete",
        5: "ambiguous",
    }
    assert problems.filter(like="releases").tolist() == ["duplicate release"] * 2
    with pytest.warns(UserWarning, match="can be used"):
        monthly = wa.tagging.tables(RELEASES, RETURNS, monthly=True)
    assert monthly.table("recoveries").iloc[0].tolist() == [2001, 2001, 9, "east", "sport", 1]
    with pytest.raises(wa.InputError, match="row 0: date '02/04/2001' could have its day or its month first"):
        wa.tagging.tables(RELEASES.assign(date="02/04/2001"), RETURNS)


def programme(selectivity):
    """Simulated fish, each with its own fate. Later years tag longer fish."""
    random, size = np.random.default_rng(1), 40_000
    year = random.integers(2001, 2006, size)
    fish = pd.DataFrame(
        {"tag": np.arange(size), "year": year, "length": random.uniform(300, 500, size) + 25 * (year - 2001)}
    )
    fishing = 0.3 * selectivity(fish)
    death = random.exponential(1 / (fishing + 0.2))
    back = (random.uniform(size=size) < 0.5 * fishing / (fishing + 0.2)) & (year + death < 2008)
    return fish, pd.DataFrame({"tag": fish["tag"], "year": (year + death).astype(int), "fleet": "net"})[back]


def test_records_lead_to_the_mortalities_that_made_them():
    found = wa.tagging.tables(*programme(lambda fish: np.ones(len(fish))), simulated=True)
    tables = {name: found.table(name) for name in ("releases", "recoveries")}
    fit = wa.Brownie(**tables, reporting=0.5, fishing_mortality=wa.Estimate()).fit()
    assert recovered(fit, "fishing_mortality", 0.3)
    assert recovered(fit, "natural_mortality", 0.2)


def test_selectivity_is_told_from_the_years_fishing():
    fish, returns = programme(lambda fish: np.where(fish["length"] < 400, 0.3, 1) * (fish["year"] - 2000) / 10)
    found = wa.tagging.selectivity(fish, returns, 100, simulated=True)
    table = found.table()
    assert table["length"].tolist() == [300, 400, 500]
    assert (table["estimate"].max(), table["se"].min()) == (1, 0)
    assert (np.abs(table["estimate"] - [0.3, 1, 1]) <= 3 * table["se"]).all()
    assert table["returned"][1] / table["released"][1] < 0.8 * table["returned"][2] / table["released"][2]
    assert found.plot().axes


@pytest.mark.outside("Snapper age-length key", "FSA")
def test_the_snapper_key(agrees):
    data, reference = tag_data("snapper_age_length")
    found = wa.tagging.AgeLengthKey(data["ages"]).proportions(data["lengths"])
    assert found["age"].tolist() == reference["ages"]
    for column in ("proportion", "se"):
        agrees("Proportions, errors", found[column], reference["FSA"][column], absolute=1e-8)


AGED = pd.DataFrame(
    [("f", 410, 2, 1), ("f", 419, 3, 3), ("f", 455, 9, 2), ("m", 412, 4, 5), ("m", 431, 4, 1)],
    columns=["sex", "length", "age", "aged"],
)


def test_ages_are_dealt_in_the_keys_shares_within_each_stratum():
    key = wa.tagging.AgeLengthKey(AGED, "sex", width=10, oldest=5)
    fish = grid(sex=["f", "m"], length=[410.0, 419.9], fish=range(50)).assign(age=np.nan)
    fish.loc[199, "age"] = 7
    ages = key.assign(fish).groupby(["sex", "age", "age_source"]).size()
    assert ages.to_dict() == {("f", 2, "key"): 25, ("f", 3, "key"): 75, ("m", 4, "key"): 99, ("m", 5, "read"): 1}
    assert np.mean([key.assign(fish[:1], seed=seed)["age"].item() for seed in range(200)]) == pytest.approx(
        2.75, abs=0.1
    )
    assert key.table()["share"].tolist() == [0.25, 0.75, 1, 1, 1]


def test_a_length_that_the_key_lacks_is_refused_or_marked():
    fish = pd.DataFrame({"sex": ["m", "f"], "length": [412, 439]})
    with pytest.raises(wa.InputError, match=r"row 1: the key has no aged fish .* It lacks: sex=f, length=430"):
        wa.tagging.AgeLengthKey(AGED, "sex", width=10).assign(fish)
    pooled = wa.tagging.AgeLengthKey(AGED, "sex", width=10, missing="pool").assign(fish)
    assert pooled.iloc[1].tolist() == ["f", 439, 4, "pooled"]
    nearest = wa.tagging.AgeLengthKey(AGED, "sex", width=10, missing="nearest").assign(fish.assign(length=441))
    assert nearest[["age", "age_source"]].values.tolist() == [[4, "nearest"], [9, "nearest"]]


def test_assigned_ages_keep_the_callers_index_and_columns_and_slips_are_refused():
    key = wa.tagging.AgeLengthKey(AGED.rename(columns={"aged": "count"}), "sex", width=10, missing="pool")
    fish = pd.DataFrame({"Tag": ["985.120", "3E12"], "sex": ["m", "f"], "length": [412, 455]}, index=[7, 3])
    pd.testing.assert_frame_equal(key.assign(fish), fish.assign(age=[4, 9], age_source="key"), check_dtype=False)
    assert key.table()["share"][0] == 0.25
    assert key.assign(fish.assign(sex=["M", "F"]))["age_source"].tolist() == ["key", "key"]
    with pytest.raises(wa.InputError, match="if 'n' counts the fish"):
        key.proportions(fish.assign(n=20))


@pytest.mark.parametrize(
    ("cells", "due"),
    [
        ([(1, 400, 200, 10), (1, 450, 200, 40), (2, 450, 100, 0), (2, 500, 100, 0)], [0.25, 1, np.nan]),
        ([(1, 400, 200, 0), (1, 450, 40, 8), (1, 500, 40, 4)], [0, 1, 0.5]),
        ([(1, 400, 200, 10), (1, 450, 200, 10), (2, 500, 200, 20), (2, 550, 200, 40)], [np.nan, np.nan, 0.5, 1]),
    ],
)
def test_selectivity_is_given_only_for_classes_that_can_be_compared(cells, due):
    rows = [(2000 + year, length, n < back) for year, length, count, back in cells for n in range(count)]
    fish = pd.DataFrame(rows, columns=["year", "length", "back"]).rename_axis("tag").reset_index()
    found = wa.tagging.selectivity(fish, fish.loc[fish["back"], ["tag", "year"]], 50)
    np.testing.assert_allclose(found.table()["estimate"], due, rtol=1e-6)
