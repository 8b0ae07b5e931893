"""Each fault gets one message that names the file, the row and the cause."""

import shutil

import pytest

import walleye_ad as wa
from tests.support import BERGER, ERIE_TAGS

TAGS, STOCK = ERIE_TAGS, BERGER
FIRST_RETURN = "1990,1,3,OMNR,1990,1,commercial,3"
FAULTS = [
    (TAGS, "recoveries.csv", FIRST_RETURN, "1990,1,3,OMNR,1990,1,Total,3", "row 2: fleet 'Total'", "count them twice"),
    (
        TAGS,
        "recoveries.csv",
        FIRST_RETURN,
        FIRST_RETURN + "000",
        "recoveries.csv, row 2: more returns than releases",
        "releases.csv, row 3",
    ),
    (
        TAGS,
        "recoveries.csv",
        FIRST_RETURN,
        "1991,1,3,OMNR,1990,1,commercial,3",
        "row 2: a return in 1990, before its release in 1991",
        "",
    ),
    (
        TAGS,
        "recoveries.csv",
        FIRST_RETURN,
        "1990,3,3,OMNR,1990,1,commercial,3",
        "row 2: a return from no cohort",
        "release_region=3",
    ),
    (
        TAGS,
        "recoveries.csv",
        FIRST_RETURN,
        "1990,1,3,OMRN,1990,1,commercial,3",
        "row 2: a return from no cohort",
        "Did you mean 'OMNR'?",
    ),
    (
        TAGS,
        "recoveries.csv",
        FIRST_RETURN,
        FIRST_RETURN[:-1] + "-3",
        "recoveries.csv, row 2: recovered is negative",
        "",
    ),
    (TAGS, "recoveries.csv", FIRST_RETURN, FIRST_RETURN + ".5", "row 2: recovered is 3.5", "not a whole number"),
    (TAGS, "recoveries.csv", FIRST_RETURN, FIRST_RETURN[:-1], "row 2: recovered is empty", ""),
    (
        TAGS,
        "recoveries.csv",
        FIRST_RETURN,
        f"{FIRST_RETURN}\n\n{FIRST_RETURN}",
        "recoveries.csv, row 4: duplicate of row 2",
        "",
    ),
    (
        TAGS,
        "recoveries.csv",
        FIRST_RETURN,
        "1990,1,3,OMNR,1990,6,commercial,3",
        "recoveries.csv, row 2: unknown region 6",
        "has 1-5",
    ),
    (
        TAGS,
        "recoveries.csv",
        FIRST_RETURN,
        "1990,1,3,OMNR,1990,1,comercial,3",
        "no rule covers",
        "recoveries.csv, row 2",
    ),
    (
        TAGS,
        "recoveries.csv",
        FIRST_RETURN,
        "1990,1,3,OMNR,1990,1,commercial.,3",
        "differs only in a final stop",
        "recoveries.csv, row 2",
    ),
    (
        TAGS,
        "recoveries.csv",
        FIRST_RETURN,
        "1990,1,3,OMNR,1990,2,commercial,3",
        "recoveries.csv, row 2: 3 is observed",
        "expects 0",
    ),
    (TAGS, "recoveries.csv", FIRST_RETURN, "1990,1,3,OMNR,19990,1,commercial,3", "row 2: year is 19990", ""),
    (
        TAGS,
        "recoveries.csv",
        FIRST_RETURN,
        "1990,1,3,OMNR,2990,1,commercial,3",
        "row 2: with year 2990",
        "limit is 500",
    ),
    (
        TAGS,
        "recoveries.csv",
        "recovered",
        "recoverd",
        "recoveries.csv: unknown column 'recoverd'",
        "Did you mean 'recovered'?",
    ),
    (
        TAGS,
        "releases.csv",
        "1990,1,2,OMNR,4\n",
        "1990,1,2,OMNR,4\n1990,1,2,OMNR,9\n",
        "releases.csv, row 3: duplicate of row 2",
        "",
    ),
    (TAGS, "releases.csv", "1990,1,2,OMNR,4\n", "1990,7,2,OMNR,4\n", "releases.csv, row 2: unknown region 7", ""),
    (TAGS, "releases.csv", "1990,1,2,OMNR,4\n", "1990,1,2+,OMNR,4\n", "releases.csv, row 2: only the oldest age", ""),
    (TAGS, "known_reporting.csv", "0.17", "17", "known_reporting.csv, row 2: value is 17", "from 0 to 1"),
    (
        TAGS,
        "model.toml",
        "shedding =",
        "sheding =",
        "model.toml, line 10: unknown key 'sheding'",
        "Did you mean 'shedding'?",
    ),
    (
        TAGS,
        "model.toml",
        'fleet = "commercial"',
        'fleet = "comercial"',
        "model.toml, line 17: fishing_mortality, rule 2",
        "'commercial'?",
    ),
    (TAGS, "model.toml", '"brownie"', '"browny"', "model.toml, line 2: unknown model", "Did you mean 'brownie'?"),
    (TAGS, "model.toml", '"releases.csv"', '"release.csv"', "release.csv: cannot be read", ""),
    (TAGS, "model.toml", "regions = [", "regions = ", "model.toml: it is not valid TOML", "line 4"),
    (TAGS, "model.toml", 'reporting = "known_reporting.csv"', "", "model.toml: a Brownie model needs reporting", ""),
    (
        STOCK,
        "effort.csv",
        "1978,commercial,west,5253,0.89\n",
        "",
        "catch.csv, row 2: catch without effort",
        "year=1978",
    ),
    (STOCK, "effort.csv", "west,5253", "west,0", "catch.csv, row 2: catch without effort", ""),
    (STOCK, "catch.csv", "west,213203", "west,0", "catch.csv, row 2: there was fishing, but the catch is 0", ""),
    (STOCK, "catch.csv", "west,213203", "west,-999", "catch.csv, row 2: catch is -999", ""),
    (
        STOCK,
        "catch.csv",
        "west,213203",
        'west,"213,203"',
        "catch.csv, row 2: '213,203' could be a decimal or thousands",
        "Give decimal=",
    ),
    (STOCK, "catch.csv", "213203,0.91", "213203,", "catch.csv, row 2: catch needs an sd or a weight", ""),
    (STOCK, "catch.csv", "1978,commercial,central", "1978,commercial,west", "catch.csv, row 3: duplicate of row 2", ""),
    (STOCK, "index.csv", "west,66.27", "west,0", "index.csv, row 2: the index is 0", ""),
    (
        STOCK,
        "index.csv",
        "1983,us_survey,west",
        "1983,ohio,west",
        "index.csv, row 2: this fleet has catch or effort too",
        "",
    ),
    (
        STOCK,
        "age_composition.csv",
        "1978,ohio,west,2",
        "1978,ohoi,west,2",
        "age_composition.csv, row 2: unknown fleet",
        "'ohio'?",
    ),
    (
        STOCK,
        "age_composition.csv",
        "1978,ohio,west,2",
        "1978,ohio,wset,2",
        "row 2: unknown region for this fleet",
        "'west'?",
    ),
    (
        STOCK,
        "age_composition.csv",
        "1978,ohio,west,2",
        "1978,ohio,west,1",
        "row 2: age 1 is below the model's first age",
        "",
    ),
    (STOCK, "age_composition.csv", "west,3,101,156", "west,3,101,165", "row 3: sample_size is 165 here, but 156", ""),
    (STOCK, "age_composition.csv", "count", "proportion", "row 2: this sample's proportions sum to 156", ""),
    (
        STOCK,
        "model.toml",
        "age = 4 }, value = 1",
        "age = 4 }, value = 0",
        "age_composition.csv, row",
        "the model expects 0",
    ),
    (STOCK, "model.toml", "[2, 3, 4, 5, 6, 7]", "[2, 7]", "model.toml, line 6: ages must list every age", ""),
]


@pytest.mark.parametrize(("case", "file", "old", "new", "place", "cause"), FAULTS, ids=[fault[4] for fault in FAULTS])
def test_the_message_names_the_place_and_the_cause(case, file, old, new, place, cause, tmp_path):
    folder = shutil.copytree(case, tmp_path / case.name)
    text = (folder / file).read_text()
    assert old in text
    (folder / file).write_text(text.replace(old, new, 1))
    with pytest.raises(wa.InputError) as caught:
        wa.load(folder / "model.toml").fit(errors=False)
    assert place in str(caught.value)
    assert cause in str(caught.value)
    assert "\n" not in str(caught.value)


def test_a_dataframes_row_is_named_by_its_index():
    model = wa.load(TAGS / "model.toml")
    releases = model.data["releases"].set_axis(range(100, 387))
    releases.loc[105, "released"] = -1
    with pytest.raises(wa.InputError, match="the releases table, row 105: released is negative"):
        model.replace(releases=releases)


def test_a_misspelt_argument_suggests_the_right_one():
    with pytest.raises(wa.InputError, match=r"unknown key 'natural_mortalty'. Did you mean 'natural_mortality'"):
        wa.load(STOCK / "model.toml").replace(natural_mortalty=0.2)
