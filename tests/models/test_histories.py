import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import walleye_ad as wa
from tests.support import one, recovered, tag_data


@pytest.mark.parametrize("likelihood", ["full", "huggins"])
@pytest.mark.parametrize("folder", ["cottontail_rabbits", "snowshoe_hare"])
@pytest.mark.outside("Rabbit and hare histories", "Independent fits")
def test_real_trapping_studies(folder, likelihood, agrees):
    data, reference = tag_data(folder)
    for name, due in reference["full_likelihood" if likelihood == "full" else likelihood].items():
        fit = wa.CaptureHistories(histories=data["histories"], variant=name[:2], likelihood=likelihood).fit()
        flat, found = name == "Mh2", fit.table("abundance").iloc[0]
        assert (fit.converged, fit.n_parameters) == (True, due["n_parameters"])
        assert fit.log_likelihood == pytest.approx(due["log_likelihood"], abs=1e-3)
        assert wa.compare([fit], "aicc").table()["aicc"].item() == pytest.approx(due["aicc"], abs=2e-3)
        which, limits = ", of Mh" * flat, found[["estimate", "lower", "upper"]]
        agrees(f"Abundance and limits{which}", limits, [due["N"], *due["N_ci95"]], absolute=0.1 if flat else 0.01)
        agrees(f"Standard errors{which}", found["se"], due["N_se"], relative=0.02 if flat else 0.005)


def trapped(seed=1):
    """Simulated: 900 males and 600 females, of which the long and the male are caught more easily."""
    random = np.random.default_rng(seed)
    fish = pd.DataFrame({"sex": ["male"] * 900 + ["female"] * 600, "length": random.normal(50, 8, 1500)})
    chance = expit(-1.8 + 0.06 * (fish["length"] - 50) + 0.7 * (fish["sex"] == "male")).to_numpy()
    fish["history"] = [
        "".join(row) for row in (random.uniform(size=(1500, 5)) < chance[:, None]).astype(int).astype(str)
    ]
    return fish.query("history != '00000'")


@pytest.mark.slow
def test_huggins_with_covariates_recovers_each_sex(tmp_path):
    fit = wa.CaptureHistories(histories=trapped(), covariates="length + sex", by=["sex"], simulated=True).fit()
    assert recovered(fit, "coefficient", [0.06, 0.7])
    assert recovered(fit, "abundance", [600, 900])
    assert wa.diagnostics.quantile_residuals(fit).table()["p_value"].item() > 0.01
    again = fit.simulate(seed=1).fit()
    assert recovered(again, "coefficient", fit.table("coefficient")["estimate"])
    assert recovered(again, "abundance", fit.table("abundance")["estimate"])
    fit.save(tmp_path / "fit")
    pd.testing.assert_frame_equal(wa.load_fit(tmp_path / "fit").table("abundance"), fit.table("abundance"))
    fit.write(tmp_path)


@pytest.mark.parametrize(
    ("variant", "truth"),
    [
        ("Mt", {"capture": pd.DataFrame({"occasion": range(1, 9), "value": np.linspace(0.05, 0.3, 8)})}),
        ("Mb", {"capture": 0.2, "recapture": 0.45}),
        ("Mh", {"capture": pd.DataFrame({"class": [1, 2], "value": [0.12, 0.55]}), "mixture": 0.7}),
    ],
)
def test_each_variant_recovers_its_own_simulation(variant, truth):
    design = wa.CaptureHistories(histories=pd.DataFrame({"history": ["11000000"], "count": 1500}), variant=variant)
    fit = design.simulate(truth, uncaught=500, seed=1).fit()
    assert recovered(fit, "abundance", 2000)
    for name, value in truth.items():
        assert recovered(fit, name, value["value"] if isinstance(value, pd.DataFrame) else value)


def test_too_few_recaptures_are_said_plainly():
    table = pd.DataFrame({"history": ["10", "01", "11"], "count": [30, 20, 3]})
    fit = wa.CaptureHistories(histories=table, variant="Mt", likelihood="huggins").fit()
    assert one(fit, "abundance") == pytest.approx(33 * 23 / 3)  # Petersen's estimate
    assert "only 3 recaptures" in fit.notes[0]
    with pytest.raises(wa.InputError, match="no animal was caught twice"):
        wa.CaptureHistories(histories=table[:2]).fit()


@pytest.mark.parametrize(
    ("table", "arguments", "message"),
    [
        ({"history": [110, 11]}, {}, "row 1: history is '11', but must be 0s and 1s, as long as the first"),
        ({"history": ["110", "000"]}, {}, "row 1: this animal was never caught"),
        ({"occasion_1": [1, 2], "occasion_2": 1}, {}, "row 1: occasion_1 must be 1 if"),
        ({"occasion_1": [1], "occasion_3": 1}, {}, "no column 'occasion_2'"),
        ({"history": ["11", "10"], "animal": 7}, {}, "row 1: duplicate of row 0"),
        ({"history": ["11"]}, {"covariates": "x", "likelihood": "full"}, "need the huggins likelihood"),
        ({"history": ["11"]}, {"mixture": 0.5}, "this variant and likelihood have none"),
    ],
)
def test_bad_input_is_named(table, arguments, message):
    with pytest.raises(wa.InputError, match=message):
        wa.CaptureHistories(histories=pd.DataFrame(table), **arguments)


SEEN = pd.DataFrame({"history": ["100", "010", "001", "110", "101", "011"], "count": [60, 75, 52, 21, 14, 19]})
BOTH = pd.concat([SEEN.assign(sex="m"), SEEN.assign(sex="f")])


def test_what_would_mislead_about_groups_is_refused():
    fits = [wa.CaptureHistories(histories=BOTH, by=by).fit() for by in ("sex", None)]
    with pytest.raises(wa.InputError, match="different data"):
        wa.compare(fits)
    with pytest.raises(wa.InputError, match="if 'freq' counts the fish"):
        wa.CaptureHistories(histories=SEEN.rename(columns={"count": "freq"}))
    lopsided = wa.CaptureHistories(histories=BOTH[:9], by="sex")
    assert "only 0 recaptures for sex=f" in lopsided.definition.design.notes[0]
    with pytest.raises(wa.InputError, match="no animal that shares this one's chance of capture was caught twice"):
        lopsided.replace(capture=wa.Estimate(by=["sex"])).fit()


def test_derived_and_carried_abundances_keep_the_whole_of_hugginss_error():
    fit = wa.CaptureHistories(histories=BOTH, by="sex", likelihood="huggins", capture=wa.Estimate(by=["sex"])).fit()
    se = fit.table("abundance")["se"]
    assert fit.derive(lambda q: q["abundance"].sum())["se"].item() == pytest.approx(np.hypot(*se))
    np.testing.assert_allclose(np.linalg.norm(fit.carry("abundance").filter(like="error"), axis=1), se)


def test_removals_alone_give_an_abundance():
    removed = pd.DataFrame({"history": ["100", "010", "001"], "count": [77, 50, 37]})
    fit = wa.CaptureHistories(histories=removed, variant="Mb", recapture=0).fit()
    assert (fit.table("abundance")["estimate"].item(), fit.cautions) == (pytest.approx(237.597, abs=0.01), ())
    with pytest.raises(wa.InputError, match="do not fall off"):
        fit.model.replace(histories=removed.assign(count=[37, 50, 77])).fit()


@pytest.mark.parametrize("classes", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_additive_mtb_and_mtbh_recover_their_truth(classes):
    random, caught, effort = np.random.default_rng(1), np.zeros((3000, 8), int), np.array([1, 2, 1, 3, 2, 1, 2, 3])
    for t in range(8):
        linear = -2 + np.log(effort[t]) + 0.6 * caught.any(axis=1) + classes * 2 * (np.arange(3000) < 1000)
        caught[:, t] = random.uniform(size=3000) < 1 / (1 + np.exp(-linear))
    table = pd.DataFrame(caught[caught.any(axis=1)], columns=range(1, 9)).add_prefix("occasion_")
    model = wa.CaptureHistories(
        histories=table,
        variant="Mh" if classes else "M0",
        occasions=pd.DataFrame({"occasion": range(1, 9), "effort": effort}),
    )
    for when in ("occasion", "log(effort)"):
        fit = model.replace(capture=f"~ caught_before + {when}" + " + class" * classes).fit()
        response = fit.table("capture_coefficient").set_index("term").loc["caught_before"]
        assert recovered(fit, "abundance", 3000)
        assert abs(response["estimate"] - 0.6) < 3 * response["se"]


def test_unlike_animals_and_occasions_do_not_fail_the_test_of_closure():
    random = np.random.default_rng(1)
    caught = random.uniform(size=(600, 7)) < 1 / (
        1 + np.exp(1 - random.normal(size=(600, 1)) - [-1, 0, 1, 2, 1, 0, -1])
    )
    table = pd.DataFrame(1 * caught[caught.any(axis=1)], columns=range(1, 8)).add_prefix("occasion_")
    assert (
        wa.diagnostics.closure(wa.CaptureHistories(histories=table, variant="Mt").fit()).table()["p_value"].item()
        > 0.05
    )
