"""A column means the same in a DataFrame, a CSV file and a workbook; and no formula can ask for endless work."""

import numpy as np
import pandas as pd
import pytest

import walleye_ad as wa

RANDOM = np.random.default_rng(1)
SETS = pd.DataFrame({"night": np.arange(60) % 2 == 1, "depth": RANDOM.uniform(2, 20, 60).round(1)}).assign(
    size=RANDOM.normal(3, 1, 60).round(3),
    padded=["01", "02", "10"] * 20,
    station=["1.1", "1.10", "1.2"] * 20,
    boat=["ann", "bea", None, "cal"] * 15,
)


@pytest.fixture(params=["frame", "csv", "xlsx"])
def sets(request, tmp_path):
    SETS.to_csv(tmp_path / "sets.csv", index=False, na_rep="NA")
    SETS.to_excel(tmp_path / "sets.xlsx", index=False, na_rep="NA")
    return SETS if request.param == "frame" else tmp_path / f"sets.{request.param}"


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("night:depth", [SETS["night"] * SETS["depth"], ~SETS["night"] * SETS["depth"]]),
        ("night * depth", [SETS["night"], SETS["depth"], SETS["night"] * SETS["depth"]]),
        ("I(night * depth)", [SETS["night"] * SETS["depth"]]),
        ("C(station)", [SETS["station"] == "1.1", SETS["station"] == "1.10"]),
        ("I(padded)", [SETS["padded"].astype(int)]),
    ],
)
def test_true_false_and_codes_as_least_squares_has_them(sets, terms, columns):
    squares = np.linalg.lstsq(np.column_stack([np.ones(60), *columns]).astype(float), SETS["size"])[1].item()
    assert wa.MixedModel(f"size ~ {terms}", sets).fit().log_likelihood == pytest.approx(
        -30 * (np.log(2 * np.pi * squares / 60) + 1)
    )


def test_true_and_false_as_a_response(sets):
    assert wa.MixedModel("night ~ 1", sets, "binomial").fit().log_likelihood == pytest.approx(60 * np.log(0.5))


@pytest.mark.parametrize(("terms", "cause"), [("(1 | boat)", "boat is empty"), ("padded", "numbers as text")])
def test_missing_labels_and_codes_are_refused_alike(sets, terms, cause):
    with pytest.raises(wa.InputError, match=cause):
        wa.MixedModel(f"size ~ {terms}", sets)


def test_na_can_be_a_label(tmp_path):
    (tmp_path / "ports.csv").write_text("port,value\nNA,1\nSA,2\n")
    assert wa.read(tmp_path / "ports.csv", missing=[]).frame()["port"].tolist() == ["NA", "SA"]


def test_a_skipped_row_is_a_caution_only_if_it_looks_like_data(tmp_path):
    (path := tmp_path / "index.csv").write_text(
        'year,fleet,index\n,,fish\n2001,net,"1,200.5"\n2002,net,7.5\nTotal,,9\n'
    )
    assert not wa.read(path, skip=[2, 5]).cautions
    assert "row 3 looks like data" in wa.read(path, skip=[2, 3, 5]).cautions[0]


@pytest.mark.parametrize(
    "terms",
    [
        "I(depth * 9^9^9)",
        "I(depth * I(9)^I(9)^I(9))",
        "I(depth * (1 << 99999999999))",
        "I(depth + [1] * 99999999999)",
        "C(station * 99999999999)",
        "C('%99999999999d' % 1)",
        "poly(depth, 99999999)",
        "bs(depth, df=abs(10^9))",
        "(depth + size)^99999999",
        " * ".join(f"I(depth + {n})" for n in range(30)),
        ":".join(f"poly(depth + {n}, 20)" for n in range(8)),
        "(" * 5000 + "depth" + ")" * 5000,
    ],
    ids=range(12),
)
def test_a_formula_cannot_hang(terms):
    with pytest.raises(wa.InputError, match="formula"):
        wa.MixedModel(f"size ~ {terms}", SETS.assign(station="a" + SETS["station"]))
