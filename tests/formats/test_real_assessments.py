"""Other programs' inputs, imported and fitted from ordinary starting values, against those programs' results."""

import numpy as np
import pandas as pd
import pytest

import walleye_ad as wa
from tests.support import ROOT, SHARED, assessment_data, blocks, grid, tag_data
from walleye_ad.cli import main


@pytest.mark.optimised
@pytest.mark.outside("Georges Bank haddock", "ASAP3")
def test_haddock_from_the_command_line(tmp_path, agrees):
    path, due = assessment_data("asap3_gb_haddock")
    assert main(["import", str(path / "BASE_3.DAT"), "--out", str(tmp_path)]) == 0
    assert main(["fit", str(tmp_path / "model.toml"), "--out", str(tmp_path), "--admb"]) == 0
    names = {"SSB": "spawning_biomass", "Freport": "mean_fishing_mortality", "recruits": "recruitment"}
    for theirs, ours in (names | {"TotJan1B": "biomass"}).items():
        found, series = pd.read_csv(tmp_path / f"{ours}.csv"), due["time_series"][theirs]
        agrees("Spawners, F, recruits, biomass", found["estimate"], series["estimate"], relative=1e-3)
        agrees("Standard errors", found["se"], series["se"], relative=0.01)
    agrees(
        "Numbers at age", wa.admb.read_rep(tmp_path / "model.rep")["abundance"], due["numbers_at_age"], relative=1e-3
    )
    fit = wa.load(tmp_path / "model.toml").fit(start=wa.admb.read_par(tmp_path / "model.par"))
    points = wa.management.Stock(fit).reference_points().table().query("quantity == 'fishing_mortality'")
    rates = points.set_index("point")["estimate"][[name.removesuffix("SPR") for name in due["reference_points"]]]
    agrees("F0.1, Fmax, F30%, F40%", rates, [*due["reference_points"].values()], absolute=1e-4)


@pytest.mark.parametrize("name", ["ex1_SNEMAYT.dat", "ex2_SNEMAYT.dat"])
@pytest.mark.slow
def test_yellowtail_keeps_its_totals_and_converges(name, tmp_path):
    path, reference = assessment_data("asap3_inputs")
    wa.import_model(path / name, tmp_path)
    model, due = wa.load(tmp_path / "model.toml"), reference["files"][name]
    assert model.data["catch"]["catch"].sum() == pytest.approx(due["sum_catch_weight"], rel=1e-8)
    indices = model.data["index"].groupby("fleet", sort=False)["index"]
    assert indices.size().tolist() == due["n_positive_index_years"]
    fit = model.fit()
    assert fit.converged
    assert fit.table("natural_mortality", full=True)["estimate"].sum() == pytest.approx(due["sum_M"], rel=1e-8)
    assert "selectivity_slope" not in str(fit.on_boundary)  # a knife edge is a far worse optimum


@pytest.mark.optimised
@pytest.mark.outside("North Sea cod", "SAM")
@pytest.mark.slow
def test_cod_as_the_manual_configures_it(tmp_path, agrees):
    path, due = assessment_data("ices_nscod")
    assert "dw.dat, lf.dat, lw.dat" in " ".join(wa.import_model(path, tmp_path))
    file = tmp_path / "model.toml"
    file.write_text("".join([*file.read_text().splitlines(True)[:-1], *blocks(ROOT / "docs/state_space.md", "toml")]))
    fit = wa.load(file).fit()
    assert (fit.status, fit.n_parameters) == ("converged", 34)
    agrees("Objective", fit.objective, due["objective"], absolute=1e-4)
    fixed = {"logFpar": "catchability", "logSdLogFsta": "fishing_sd", "logSdLogN": "process_sd"}
    for theirs, ours in (fixed | {"logSdLogObs": "sigma", "logScale": "catch_scale"}).items():
        found, wanted = fit.table(ours).query("se > 0").drop_duplicates("estimate"), due["fixed_parameters"][theirs]
        agrees("Parameters, as estimated", np.log(found["estimate"]), wanted["estimate"], absolute=1e-3)
        agrees("Standard errors", found["se"] / found["estimate"], wanted["se"], relative=0.01)
    correlation = np.arctanh(fit.table("fishing_correlation")["estimate"])
    agrees("Parameters, as estimated", correlation, due["fixed_parameters"]["itrans_rho"]["estimate"], absolute=1e-3)
    series = {"logssb": "spawning_biomass", "logfbar": "mean_fishing_mortality", "logR": "recruitment"}
    series |= {"logtsb": "biomass", "logCatch": "total_catch", "logN": "abundance", "logF": "fishing_mortality"}
    for theirs, ours in series.items():
        wanted = (due["log_time_series"] | due["states"])[theirs]
        found = fit.table(ours).sort_values("year", kind="stable")[: np.size(wanted["se"])]
        agrees("Time series and states", found["estimate"], np.exp(wanted["estimate"]), relative=1e-3)
        agrees("Standard errors", found["se"] / found["estimate"], wanted["se"], relative=0.01)


@pytest.mark.outside("NOAA's comparison, simulated", "Its truth")
def test_noaas_truth_is_within_the_intervals(agrees):
    path, _ = assessment_data("noaa_comparison_c1")
    biology, seen, truth = (pd.read_csv(path / f"{n}.csv") for n in ("biology", "observations", "true_time_series"))
    aged = [
        wa.read(path / f"{n}_age_comp.csv", name="age_composition", add={"fleet": n}) for n in ("landings", "survey")
    ]
    weight = grid(age=biology["age"]).assign(value=biology["weight_mt"])
    fit = wa.SCA(
        catch=seen[["year"]].assign(fleet="landings", catch=seen["landings_mt"], sd=np.sqrt(np.log1p(0.01**2))),
        index=seen[["year"]].assign(fleet="survey", index=seen["survey_index"], sd=np.sqrt(np.log1p(0.2**2))),
        age_composition=pd.concat(table.frame() for table in aged).assign(sample_size=200),
        natural_mortality=0.2,
        selectivity=wa.Estimate(by="fleet", curve="logistic"),
        catch_weight=weight,
        weight_at_age=weight,
        maturity=weight.assign(value=biology["maturity"] / 2),
        stock_recruitment="beverton_holt",
        sr_sd=0.4,
        simulated=True,
    ).fit()
    assert fit.converged
    names = {"spawning_biomass": "SSB_mt", "full_fishing_mortality": "F", "recruitment": "recruitment"}
    for name, column in names.items():
        found = fit.table(name)
        scaled = (np.log(each) * found["estimate"] / found["se"] for each in (found["estimate"], truth[column]))
        agrees("Fitted spawners, F and recruits, in standard errors", *scaled, absolute=1.96)


def test_mark_files_give_the_tidy_tables_of_the_same_studies(tmp_path):
    mallards, rabbits = tag_data("mallard_san_luis_valley"), tag_data("cottontail_rabbits")
    for name in ("brownadt", "brownie"):
        wa.import_model(SHARED / f"data/tags/mallard_san_luis_valley/{name}.inp", tmp_path / name, first_year=1963)
        tables = wa.load(tmp_path / name / "model.toml").data
        for key, column in (("releases", "released"), ("recoveries", "recovered")):
            due = mallards[0][key]
            due = due if name == "brownie" else due[due.filter(like="age").iloc[:, 0] == "adult"]
            assert tables[key].groupby("year")[column].sum().equals(due.groupby("year")[column].sum())
    wa.import_model(SHARED / "data/tags/cottontail_rabbits/edwardsandeberhardt.inp", tmp_path)
    found = wa.load(tmp_path / "model.toml").fit().table("abundance")["estimate"].item()
    assert found == pytest.approx(rabbits[1]["full_likelihood"]["M0"]["N"], abs=0.01)
