"""Real stocks, imported unedited or written as rules, against the results that their own programs published."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

import walleye_ad as wa
from tests.support import ROOT, SHARED, blocks

ASAP = (
    "gb_yellowtail_2019 gom_cod_2017 gom_haddock_2017 mackerel_2023 pollock_2017 snema_yellowtail_2017 us_herring_2015 "
    "wg_ccgom_yellowtail wg_gb_winter wg_iceland_herring wg_ns_cod white_hake_2017 witch_2016"
)
SAM = "ccgom_yellowtail gb_winter gom_cod plaice pollock snema_winter snema_yellowtail us_herring"


def stock(name):
    if not (path := SHARED / "data/stocks" / name).exists():
        pytest.skip("other people's data, which docs/outside_data.md says how to get")
    return path, json.loads((path / "reference.json").read_text())


def imported(name, folder):
    path, due = stock(name)
    source = next(each for each in path.iterdir() if each.suffix.lower() == ".dat") if name.startswith("asap") else path
    wa.import_model(source, folder)
    return wa.load(folder / "model.toml"), due


def reproduces(name, folder, agrees):
    model, due = imported(name, folder)
    fit = model.fit()
    assert (fit.converged, fit.cautions) == (True, ())
    for ours, theirs in (("spawning_biomass", "ssb"), ("recruitment", "recruitment")):
        found, printed = fit.table(ours).set_index("year")["estimate"][due["years"]], np.array(due[theirs])
        rounding = 0.5 * (printed % 1 == 0).all()
        agrees("Spawners and recruits", found - np.clip(found - printed, -rounding, rounding), printed, relative=1e-3)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.outside("13 North Atlantic stocks", "ASAP3")
@pytest.mark.parametrize("name", ASAP.split())
def test_asap(name, tmp_path, agrees):
    reproduces(f"asap_{name}", tmp_path, agrees)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.outside("8 North Atlantic stocks", "SAM")
@pytest.mark.parametrize("name", SAM.split())
def test_sam(name, tmp_path, agrees):
    reproduces(f"sam_{name}", tmp_path, agrees)


@pytest.mark.slow
def test_plaice_says_that_its_two_oldest_first_ages_cannot_be_told_apart(tmp_path):
    """No age sample parts them before they join the plus group, so the early spawners are not determined."""
    model, due = imported("asap_wg_plaice", tmp_path)
    fit = model.fit()
    assert {"initial_abundance[age=10]", "initial_abundance[age=11]"} <= set(fit.unidentified)
    np.testing.assert_allclose(fit.table("spawning_biomass")["estimate"][10:], due["ssb"][10:], 1e-3)


@pytest.mark.parametrize(
    ("name", "words"),
    [("sam_gom_haddock", "catches of 0"), ("sam_nea_haddock", "predVarObsLink"), ("sam_nss_herring", "corFlag 3")],
)
def test_what_is_left_is_a_caution_until_it_is_removed(name, words, tmp_path):
    model = imported(name, tmp_path)[0]
    (note,) = (each for each in model.definition.design.notes if "not carried over" in each)
    assert note.startswith("Caution")
    assert words in note
    assert "not carried over" not in str(model.replace(not_carried_over=None).definition.design.notes)


def _sharing(keys, fleets, ages, shift=0):
    return [
        wa.Estimate(
            where={"fleet": fleet, "age": [age + shift for age, each in zip(ages, row, strict=False) if each == key]}
        )
        for fleet, row in zip(fleets, keys, strict=True)
        for key in {each for each in row if each is not None and each >= 0}
    ]


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.outside("North Sea and western Baltic herring", "SAM")
@pytest.mark.parametrize("name", ["sam_ns_herring", "sam_wbss_herring_2026"])
def test_herring_with_their_configurations_as_rules(name, tmp_path, agrees):
    model, due = imported(name, tmp_path)
    keys, index, ages = due["configuration"], model.data["index_at_age"], range(9)
    fleets = ["commercial", *index["fleet"].unique()]
    rules = {
        "fishing_mortality": wa.Estimate(by=["age", "year"], groups={"age": [[7, 8]]}),
        "catchability": _sharing(keys["keyLogFpar"], fleets, ages),
        "sigma": _sharing(keys["keyVarObs"], fleets, ages),
        "fishing_correlation_form": "equal",
    }
    if name != "sam_ns_herring":
        cvs = pd.read_csv(stock(name)[0] / "WBSSher-trawlQ1CV.dat", sep=" ")[["3", "4", "5"]]
        # The published run took its rows of weights from an earlier fit, so the last year has none.
        index.loc[index["fleet"] == fleets[4], "weight"] = np.r_[
            np.ravel(cvs[:-1] / cvs.mean(axis=None)) ** -2, 1, 1, 1
        ]
        plus = index["age"] == index["fleet"].map({fleets[1]: 6, fleets[4]: 5})
        rules |= {
            "index_at_age": index.fillna({"weight": 1}).assign(age=index["age"].astype(str) + np.where(plus, "+", "")),
            "error_correlation": _sharing(keys["keyCorObs"], fleets, ages, shift=1),
            "fishing_correlation_form": None,
            "stock_recruitment": "hockey_stick",
            "sr_alpha": np.exp(17.78250 - 12.65671),
            "sr_beta": np.exp(17.78250),
        }
    fit = model.replace(**rules).fit()
    assert (fit.status, fit.cautions) == ("converged", ())
    agrees("Objective", fit.objective, due["objective"], absolute=1e-3)
    agrees("Spawners", fit.table("spawning_biomass")["estimate"], due["ssb"], relative=1e-3)


@pytest.mark.optimised
@pytest.mark.outside("Lake Michigan whitefish", "ADMB")
def test_whitefish_as_the_manual_writes_it(tmp_path, agrees):
    path, due = stock("whitefish_wfm03")
    for name in ("length_at_age", "maturity"):
        shutil.copy(path / f"{name}.csv", tmp_path)
    fished, weight = (
        pd.read_csv(path / "fisheries.csv"),
        pd.read_csv(path / "weight_at_age.csv", index_col=0).loc[:2017, "4":],
    )
    growth = np.maximum(np.log(weight.to_numpy()[1:, 1:] / weight.to_numpy()[:-1, :-1]), 0)[:, :-1]
    growth = np.pad(np.pad(growth, ((0, 1), (0, 1)), "edge"), ((0, 0), (0, 1)))
    growth[-1, -2] = 0
    weight, labels = weight * np.exp(0.338 * growth), fished[["year", "fleet"]]
    aged = pd.concat(pd.read_csv(path / f"proportions_{n}.csv").assign(fleet=n) for n in ("trap", "gill"))
    aged = aged.melt(["year", "fleet"], var_name="age", value_name="count")
    tables = {
        "catch": labels.assign(catch=fished["harvest_kg"] / fished["mean_weight_kg"], weight=1 / 1.5**2),
        "effort": labels.assign(effort=fished["effort"] * fished["effort_adjustment"], sd=0),
        "reporting": labels.assign(value=fished["reporting"]),
        "ages": aged.merge(labels.assign(sample_size=fished["effective_sample_size"])).query("sample_size > 0"),
        "spawning_weight": weight.reset_index(),
        "fecundity": (19937 * 0.4845 * weight).reset_index(),
    }
    for name, table in tables.items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    (tmp_path / "model.toml").write_text(blocks(ROOT / "docs/great_lakes.md", "toml")[0])
    fit = wa.load(tmp_path / "model.toml").fit()
    assert (fit.status, fit.n_parameters) == ("converged", 140)
    assert ["sigma is too low" in each for each in fit.cautions] == [True]
    agrees("Spawners and recruits", 2.2046 * fit.table("spawning_biomass")["estimate"], due["ssb"], relative=0.01)
    agrees("Spawners and recruits", fit.table("recruitment")["estimate"], due["recruitment"], relative=0.01)
    for ours, theirs in (("sigma", "log_sig"), ("natural_mortality", "lnM")):
        found = fit.table(ours).iloc[0]
        agrees("Sigma and M", found["estimate"], np.exp(due["parameters"][theirs]), relative=0.01)
        agrees("Standard errors", found["se"] / found["estimate"], due["standard_errors"][theirs], relative=0.02)
