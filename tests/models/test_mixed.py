"""Mixed models, against lme4 and glmmTMB."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special

import walleye_ad as wa
from tests.support import SHARED, gillnets, one

PCOD = SHARED / "data/surveys/pcod_trawl"
TERMS = "0 + C(year) + depth_scaled + I(depth_scaled^2) + (1 | block) + (1 | year_stratum)"
# The other four models are the crossed one with some terms at 0, so that all five share a compilation.
REDUCED = {
    "crossed": {},
    "block": {"year_stratum_sd": 0},
    "year_stratum": {"block_sd": 0},
    "crossed_linear_depth": {"coefficient": wa.Fixed(0, where={"term": "I(depth_scaled ** 2)"})},
}


@pytest.fixture(scope="module")
def pcod():
    if not PCOD.exists():
        pytest.skip("other people's data, which docs/outside_data.md says how to get")
    return pd.read_csv(PCOD / "tows.csv"), json.loads((PCOD / "reference.json").read_text())["models"]


def part(tows, name):
    if name == "binomial_laplace":
        return wa.MixedModel(f"I(density > 0) ~ {TERMS}", tows, family="binomial")
    return wa.MixedModel(f"log(density) ~ {TERMS}", tows.query("present == 1"), reml=name.endswith("reml"))


@pytest.mark.optimised
@pytest.mark.parametrize(
    "name",
    ["binomial_laplace", *(pytest.param(f"lognormal_{each}", marks=pytest.mark.slow) for each in ("ml", "reml"))],
)
@pytest.mark.outside("Pacific cod survey", "lme4, glmmTMB")
def test_the_pacific_cod_survey(pcod, name, agrees):
    modes = pd.read_csv(PCOD / "random_effect_modes.csv")
    for model, changes in REDUCED.items():
        fit, due = part(pcod[0], name).replace(**changes).fit(), pcod[1][model][name]
        assert fit.converged
        found = fit.table("coefficient").query("se > 0")
        for peer in (due["lme4"], due["glmmTMB"]):
            ours = [fit.log_likelihood, *found["estimate"], *(one(fit, f"{g}_sd") for g in peer["random_sd"])]
            theirs = [peer["log_likelihood"], *peer["beta"], *peer["random_sd"].values()]
            agrees("Log-likelihoods, coefficients, sds", ours, theirs, absolute=1e-3)
            if "residual_sd" in peer:
                assert one(fit, "residual_sd") == pytest.approx(peer["residual_sd"], abs=1e-3)
        agrees("Standard errors", found["se"], due["glmmTMB"]["beta_se"], relative=0.01)
        assert fit.on_boundary == (("year_stratum_sd",) if due["lme4"]["singular"] else ())
        for factor, rows in modes.query("model == @model and part == @name").groupby("factor"):
            ours = fit.table(factor).set_index(factor).loc[rows["level"]]
            np.testing.assert_allclose(ours["estimate"], rows["mode"], atol=1e-3)
        if name == "lognormal_ml":  # for which lme4 takes the variances as known
            known = fit.model.replace(**{f"{g}_sd": one(fit, f"{g}_sd") for g in ("block", "year_stratum")}).fit()
            np.testing.assert_allclose(
                known.table("coefficient").query("se > 0")["se"], due["lme4"]["beta_se"], rtol=0.01
            )


@pytest.mark.optimised
@pytest.mark.outside("Pacific cod survey", "lme4, glmmTMB")
@pytest.mark.slow
def test_the_pacific_cod_index(pcod, agrees):
    index = wa.standardise(f"density ~ {TERMS}", pcod[0], at={"depth_scaled": 0}, correction="residual_sd")
    table, due = index.table(), pcod[1]["crossed"]["index"]
    assert index.converged
    np.testing.assert_allclose(table["probability"], due["encounter_probability"], atol=1e-4)
    agrees("Delta-lognormal index", table["estimate"], due["index"], relative=1e-3)
    agrees("Standard errors", table["log_se"], due["log_index_se"], relative=0.01)
    np.testing.assert_allclose(table["nominal"], pcod[0].groupby("year")["density"].mean())


COUNTS = "count ~ basin + depth + offset(log(hours)) + (1 | year:week)"
# From glmmTMB 1.1.5: the log-likelihood, depth's coefficient and error, and the sd of the effects; then sigma().
GLMMTMB = {
    "poisson": (COUNTS, [-1285.03813, -0.13822485, 0.00713920, 0.4500910], None),
    "truncated_negative_binomial": (COUNTS, [-1028.32000, -0.13371020, 0.01234063, 0.4319798], 1 / 3.897313),
    "gamma": (
        "weight ~ basin + depth + (1 | year:week)",
        [-1479.1983, -0.13315258, 0.00787568, 0.4002561],
        0.5017227**2,
    ),
}


@pytest.mark.parametrize("family", GLMMTMB)
@pytest.mark.outside("Gillnet sets, simulated", "glmmTMB")
@pytest.mark.slow
def test_the_other_families_match_glmmtmb_on_simulated_sets(family, agrees):
    formula, due, dispersion = GLMMTMB[family]
    sets = gillnets().query("count > 0") if family.startswith("truncated") else gillnets()
    fit = wa.MixedModel(formula, sets, family, simulated=True).fit()
    assert fit.status == "converged"
    depth = fit.table("coefficient").iloc[2]
    found = [fit.log_likelihood, depth["estimate"], depth["se"], one(fit, "year_week_sd")]
    agrees("Poisson, truncated and gamma fits", found, due, absolute=1e-4)
    assert dispersion is None or one(fit, "dispersion") == pytest.approx(dispersion, rel=1e-4)


@pytest.mark.slow
def test_nested_effects_and_slopes_match_glmmtmb_from_a_model_file(tmp_path):
    gillnets().rename(columns={"depth": "Depth"}).to_csv(tmp_path / "sets.csv", index=False)
    formula = "log(weight) ~ basin + (1 | year/week) + Depth + (0 + secchi | net)"
    (tmp_path / "model.toml").write_text(
        f'model = "mixed"\ndata = "sets.csv"\nreml = true\nformula = "{formula}"\nsimulated = true\n'
    )
    fit = wa.load(tmp_path / "model.toml").fit()
    assert fit.on_boundary == ("secchi_by_net_sd",)
    found = [fit.log_likelihood, *(one(fit, f"{name}_sd") for name in ("year", "year_week", "residual"))]
    assert found == pytest.approx([-419.893306, 0.2515195, 0.3260105, 0.5402569], abs=1e-4)
    fit.write(tmp_path / "out")
    assert list(pd.read_csv(tmp_path / "out/year_week.csv"))[:3] == ["year", "week", "estimate"]
    fit.save(tmp_path / "fit")
    again = wa.load_fit(tmp_path / "fit").simulate(seed=1)
    assert again.formula.startswith("log_weight ~ basin")
    assert again.data["data"]["log_weight"].std() == pytest.approx(np.log(gillnets()["weight"]).std(), rel=0.25)


@pytest.mark.parametrize("start", ["0", "1"])
def test_a_year_that_always_catches_is_separated_and_the_others_keep_their_odds(start):
    sets = gillnets().assign(present=lambda t: (t["cpe"] > 0) | (t["year"] == 2001))
    fit = wa.MixedModel(f"present ~ {start} + C(year)", sets, "binomial", simulated=True).fit()
    assert "complete separation" in fit.status
    assert (fit.converged, fit.n_parameters) == (True, 6)
    assert fit.table("coefficient")["estimate"][0] == np.inf
    shares = sets.groupby("year")["present"].mean()
    assert fit.log_likelihood == pytest.approx(-80 * (special.entr(shares) + special.entr(1 - shares)).sum())
    np.testing.assert_allclose(fit.residuals("present")["expected"], sets["year"].map(shares))


def test_separation_by_a_covariate_and_by_a_year_of_zeros():
    sets = gillnets().assign(deep=lambda t: t["depth"] > 14, count=lambda t: t["count"] * (t["year"] != 2003))
    fit = wa.MixedModel("deep ~ depth", sets, "binomial").fit()
    assert fit.table("coefficient")["estimate"].tolist() == [-np.inf, np.inf]
    assert fit.log_likelihood == pytest.approx(0, abs=1e-9)
    fit = wa.MixedModel("count ~ 0 + C(year)", sets, "negative_binomial").fit()
    assert fit.on_boundary == ("coefficient[term=C(year)[2003]]",)
    np.testing.assert_allclose(np.exp(fit.table("coefficient")["estimate"]), sets.groupby("year")["count"].mean())


def test_arithmetic_in_a_formula_is_that_of_r():
    sets = gillnets().rename(columns={"secchi": "Secchi depth", "hours": "soak.time"})
    formula = (
        "log(weight) - log(soak.time) ~ I(-depth^2) + exp(-2^`Secchi depth`^2) + log(1e-3 * (depth + 1), 10) "
        "+ basin/depth"
    )
    data, depth = wa.MixedModel(formula, sets).definition.data, sets["depth"]
    np.testing.assert_allclose(data.response, np.log(sets["weight"] / sets["soak.time"]))
    west = sets["basin"] == "west"
    columns = [1 + 0 * depth, -(depth**2), np.exp(-(2 ** sets["Secchi depth"] ** 2)), np.log10((depth + 1) / 1e3), west]
    np.testing.assert_allclose(data.matrix.T, [*columns, ~west * depth, west * depth])
    np.testing.assert_array_equal(
        wa.MixedModel(data.written(list(data.terms), []), sets).definition.data.matrix, data.matrix
    )


def test_only_fits_to_the_same_response_compare_and_a_moved_reference_is_pointed_out():
    sets = gillnets()
    fit, shuffled = (
        wa.MixedModel("weight ~ C(year)", each).fit()
        for each in (sets, sets.assign(weight=sets["weight"][::-1].to_numpy()))
    )
    with pytest.raises(wa.InputError, match="different data"):
        wa.compare([fit, shuffled])
    assert "do not mean the same" in wa.diagnostics.leave_out(fit, [{"year": 2001}]).finding
    assert "do not mean the same" not in wa.diagnostics.retrospective(fit, 1).finding


def test_repeated_columns_and_missing_responses_are_noted():
    sets = gillnets().assign(metres=lambda t: t["depth"] * 0.3048, weight=lambda t: t["weight"].mask(t.index < 3))
    fit = wa.MixedModel("weight ~ depth + metres", sets).fit()
    assert "3 rows with no weight went unused" in fit.notes[0]
    assert "Held at 0, as earlier columns determine theirs or no row has them: coefficient[term=metres]" in fit.notes[1]
    slope, intercept = np.polyfit(sets["depth"][3:], sets["weight"][3:], 1)
    np.testing.assert_allclose(fit.table("coefficient")["estimate"], [intercept, slope, 0])


@pytest.mark.parametrize(
    ("formula", "changes", "message"),
    [
        ("cpe ~ dept", {}, "the formula uses 'dept', which is not a column. Did you mean 'depth'"),
        ("log(cpe) ~ depth", {}, r"row \d+: log\(cpe\) is not a finite number"),
        ("cpe ~ gappy", {}, "row 7: gappy is empty"),
        ("cpe ~ typed", {}, "row 7: typed is '1O', which is not a plain number"),
        ("basin ~ depth", {}, "row 0: basin is 'central', which is not a plain number"),
        ("cpe ~ os.getcwd()", {}, "unknown function 'os_getcwd'"),
        ("cpe ~ I((depth).real)", {}, "has more than arithmetic and functions"),
        ("cpe ~ (1 | I(week > 2))", {}, "must be grouped by columns"),
        ("cpe ~ coded", {}, r"coded holds numbers as text or categories. Write C\(coded\)"),
        ("cpe ~ depth +", {}, "formula: it cannot be used"),
        ("cpe depth", {}, "formula must be like"),
        ("cpe ~ depth", {"family": "poisson"}, r"row \d+: cpe is .*needs whole counts of 0 or more"),
        ("count ~ depth", {"family": "truncated_poisson"}, "count is 0, but .* whole counts of 1 or more"),
        ("count ~ depth", {"family": "binomial"}, "needs 0 or 1"),
        ("cpe ~ depth", {"family": "gama"}, "Did you mean 'gamma'"),
        ("cpe ~ (1 | year)", {"yeer_sd": 1}, "Did you mean 'year_sd'"),
    ],
)
def test_bad_input_is_named(formula, changes, message):
    sets = gillnets().assign(coded=lambda t: t["week"].astype("category"))
    sets = sets.assign(
        gappy=sets["depth"].mask(sets.index == 7), typed=sets["net"].astype(str).mask(sets.index == 7, "1O")
    )
    with pytest.raises(wa.InputError, match=message):
        wa.MixedModel(formula, sets, **changes)
