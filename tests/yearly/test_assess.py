import hashlib
import json
import shutil

import numpy as np
import pandas as pd
import pytest

import walleye_ad as wa
from walleye_ad.cli import main
from walleye_ad.io.workbook import workbook_bytes
from walleye_ad.yearly.bridge import largest_step


def edit(folder, change):
    sheets = pd.read_excel(folder / "data.xlsx", sheet_name=None)
    (folder / "data.xlsx").write_bytes(workbook_bytes({name: change(name, each) for name, each in sheets.items()}))


def rewrite(folder, old, new):
    text = (folder / "model.toml").read_text()
    assert old in text
    (folder / "model.toml").write_text(text.replace(old, new))


@pytest.fixture(scope="module")
def years(tmp_path_factory):
    """Last year had a year less, another M and another rule, and one of its catches has since been revised."""
    new, old = (tmp_path_factory.mktemp(name) for name in ("new", "old"))
    for folder in (new, old):
        assert main(["new", "sca", "--out", str(folder)]) == 0
    edit(old, lambda _, table: table[table["Year"] < 2024] if "Year" in table else table)
    edit(old, lambda name, t: t.assign(Catch=t["Catch"].mask(t["Year"] == 2022, 9000)) if name == "Catch" else t)
    rewrite(old, "natural_mortality = 0.25", "natural_mortality = 0.3")
    rewrite(old, 'rule = "F40%"', "rule = 0.2")
    assert main(["assess", str(old / "model.toml"), "--out", str(old / "out")]) == 0
    return old, new, wa.assess(new / "model.toml", previous=old / "out", out=new / "out")


def test_the_advice_is_baranovs_catch_at_the_f_that_leaves_40_percent(years):
    _, new, found = years
    fit, summary = found.fit, json.loads((new / "out/summary.json").read_text())
    fishing = fit.table("fishing_mortality").query("year == 2024")["estimate"].to_numpy()
    selectivity, rate = fishing / fishing.max(), found.advice.fishing_mortality
    output = fit.table("weight_at_age")["estimate"].to_numpy() * [0.1, 0.5, 0.9, 1, 1, 1, 1]

    def spawners(rate):
        ages = np.minimum(np.arange(300), 6)
        return np.exp(-np.r_[0, np.cumsum(0.25 + rate * selectivity[ages])[:-1]]) @ output[ages]

    assert spawners(rate) / spawners(0) == pytest.approx(0.4, abs=1e-6)
    numbers, total = found.advice.table("at_age")["abundance"], 0.25 + rate * selectivity
    due = (numbers * rate * selectivity / total * (1 - np.exp(-total))).sum()
    assert summary["allowable_harvest"] == pytest.approx(due)
    weights = fit.table("weight_at_age")["estimate"]
    assert found.advice.harvest_weight == pytest.approx(found.advice.table("at_age")["harvest"] @ weights)
    assert [each["allowable_harvest"] for each in summary["advice"]["shares"]] == pytest.approx([0.6 * due, 0.4 * due])


def test_total_f_z_and_exploitation(years):
    fit = years[2].fit
    fishing, numbers = (
        fit.table(name)["estimate"].to_numpy().reshape(20, 7) for name in ("fishing_mortality", "abundance")
    )
    killed = numbers * fishing / (fishing + 0.25) * (1 - np.exp(-fishing - 0.25))
    due = {
        "total_fishing_mortality": fishing.max(1),
        "total_mortality": fishing.max(1) + 0.25,
        "exploitation": killed.sum(1) / numbers.sum(1),
    }
    for name, values in due.items():
        np.testing.assert_allclose(fit.table(name)["estimate"], values)
    oldest = fit.table("fishing_mortality").query("age == 8")
    np.testing.assert_allclose(fit.table("total_fishing_mortality")["se"], oldest["se"])


def test_sources_that_swing_the_advice_back_and_forth_count_as_one_step():
    table = pd.DataFrame({"step": ["last", "new catch", "new index", "changed rule"], "change": [None, -8, 9, -5]})
    assert largest_step(table) == ("changed rule", -5)
    assert largest_step(table.assign(change=[None, 2, 9, -5])) == ("new data", 11)


def test_the_bridge_takes_one_change_at_a_time_from_the_old_advice_to_the_new(years):
    old, new, found = years
    bridge = found.since["bridge"].table().set_index("step")["allowable_harvest"]
    assert bridge.index.tolist() == [
        *("the last assessment", "revised catch", "changed natural mortality", "new catch, effort"),
        *("new index", "new age composition", "changed rule for advice"),
    ]
    assert bridge.iloc[0] == json.loads((old / "out/summary.json").read_text())["allowable_harvest"]
    assert bridge.iloc[-1] == found.allowable_harvest
    for step, model in (
        ("changed natural mortality", found.fit.model.replace(last_year=2023)),
        ("new age composition", found.fit.model),
    ):
        assert bridge[step] == pytest.approx(wa.management.Stock(model.fit()).advise(0.2).allowable_harvest, rel=1e-3)
    cells = found.since["changes"].table("cells").query("change == 'revised'")
    assert cells[["source", "row", "column", "before"]].to_numpy().tolist() == [
        ["catch", "year 2022, fleet angling", "catch", 9000]
    ]
    assert set(found.since["changes"].table().query("change == 'added'")["years"]) == {"2024"}
    assert "largest step" in (new / "out/report.html").read_text().partition("</header>")[0]


def test_an_unchanged_assessment_says_so(years):
    again = wa.assess(years[2].fit, years[2].policy.given, previous=years[1] / "out")
    assert "This one advises the same. The data and the settings are those" in " ".join(str(again).split())


def test_the_folder_has_the_saved_fit_the_workbook_and_the_record(years):
    _, new, found = years
    pd.testing.assert_frame_equal(wa.load_fit(new / "out").table("abundance"), found.fit.table("abundance"))
    sheets = pd.read_excel(new / "out/results.xlsx", sheet_name=None)
    assert {"advice", "bridge", "projections", "retrospective", *found.fit.quantities} <= sheets.keys()
    pd.testing.assert_frame_equal(sheets["recruitment"], found.fit.table("recruitment"))
    assert "Simulated data" in sheets["About"].iloc[0, 0]
    assert (new / "out/SIMULATED.txt").exists()
    record = json.loads((new / "out/record.json").read_text())
    assert record["input_sha256"] == {
        name: hashlib.sha256((new / name).read_bytes()).hexdigest() for name in ("data.xlsx", "model.toml")
    }
    assert (record["version"], record["settings"]["advice"]["rule"]) == (wa.__version__, "F40%")


@pytest.mark.parametrize(
    ("rule", "figure", "due"),
    [
        ({"quota": 15000}, "allowable_harvest", lambda _: 15000),
        (
            {"abundance": [1e5, 2e5], "fishing_mortality": [0.1, 0.3]},
            "fishing_mortality",
            lambda fish: 2e-6 * fish - 0.1,
        ),
    ],
)
def test_a_quota_and_a_sliding_table(years, rule, figure, due):
    found = wa.assess(years[2].fit, {"rule": rule, "peels": 0, "draws": 100})
    assert found.figures[figure] == pytest.approx(due(found.advice.abundance))


def test_no_advice_comes_of_a_failed_fit_or_without_a_rule(years):
    failed = wa.assess(years[2].fit.model.fit(max_steps=2), {"rule": 0.2})
    assert failed.allowable_harvest is None
    assert "No advice is given" in str(failed)
    assert "Add a section [advice]" in " ".join(str(wa.assess(years[2].fit, {"peels": 0})).split())


def test_last_years_results_are_not_overwritten(years, capsys):
    old, new, _ = years
    assert main(["assess", str(new / "model.toml"), "--out", str(old / "out"), "--previous", str(old / "out")]) == 2
    assert "would overwrite" in capsys.readouterr().err


def test_any_fits_can_be_overlaid(years, berger):
    found = wa.diagnostics.overlay({"old": years[0] / "out", "new": years[2].fit, "berger": berger})
    rows = found.table("total_abundance").groupby("fit")["estimate"].apply(list)
    assert rows["berger"] == berger.table("total_abundance")["estimate"].tolist()
    assert (len(rows["old"]), len(rows["new"])) == (19, 20)
    assert len(found.plot().axes[0].lines) >= 3


def test_check_lists_every_fault_at_once_and_compiles_nothing(years, tmp_path, compiled, capsys):
    folder = shutil.copytree(years[1], tmp_path / "lake", ignore=shutil.ignore_patterns("out"))
    assert wa.check(folder / "model.toml").tables["index"][-1] == "gillnet: 2005-2024"

    def spoilt(name, table):
        table = table.astype(object)
        for row, column, value in {
            "Catch": [(1, "Catch", "lost"), (4, "Catch", -5), (4, "SD", "?")],
            "Effort": [(7, "Effort", "n/k")],
            "Index": [(3, "Index", 0), (9, "Year", 2013)],
            "Age composition": [(30, "Fleet", "gilnet")],
        }.get(name, ()):
            table.loc[row, column] = value
        return table.drop(columns="SD") if name == "Effort" else table

    edit(folder, spoilt)
    for old, new in (
        ("survey_timing", "survey_timming"),
        ("0.9, 1, 1, 1, 1]", "0.9]"),
        ("[2, 3]", "[1, 2]"),
        ("0.4 }", "0.5 }"),
        ("years = 5", "yeers = 5"),
    ):
        rewrite(folder, old, new)
    due = ["'lost'", "negative", "'?'", "'n/k'", "needs a column 'sd'", "duplicate", "index is 0", "gilnet"]
    due += ["survey_timming", "has 3 values", "unknown age 1", "sum to 1", "yeers"]
    faults = wa.check(folder / "model.toml").faults
    assert [sum(words in fault for fault in faults) for words in due] == [1] * len(due), faults
    assert len(faults) == len(due), faults
    assert main(["check", str(folder / "model.toml")]) == 2
    assert f"{len(due)} faults" in capsys.readouterr().out
    assert not compiled


def test_check_does_not_blame_a_skip_that_was_never_written(tmp_path):
    (tmp_path / "catch.csv").write_text("year,catch\n2001,120\n2002,1O0\n2003,90\n2004,80\n")
    (tmp_path / "model.toml").write_text('model = "sca"\ncatch = "catch.csv"\nnatural_mortality = 0.2\n')
    found = wa.check(tmp_path / "model.toml")
    assert "row 3: catch is '1O0'" in found.faults[0]
    assert "by skip" not in str(found)
