import numpy as np
import pandas as pd
import pytest

import walleye_ad as wa
from tests.support import tag_data

INTERVALS = {
    "normal": "normal",
    "binomial_wilson": "binomial",
    "poisson_exact": "poisson",
    "hypergeometric": "hypergeometric",
}


@pytest.mark.outside("Brevoort Lake", "Powell and Clark")
def test_brevoort_lake(agrees):
    assert wa.chapman(1338, 130, 30).estimate == pytest.approx(5657.35, abs=0.005)
    plain = wa.chapman(1338, 130, 30, subtract_one=False)
    printed = wa.corrected_chapman(1338, 130, 30, acres=4315, subtract_one=False)
    agrees("Plain and corrected estimates", [plain.estimate, printed.estimate], [5658.35, 6000.28], absolute=0.005)
    agrees("Bootstrap interval", printed.interval(), (4125, 9242), relative=0.01)
    assert wa.corrected_chapman(1338, 130, 30, acres=4315).estimate == pytest.approx(5999.2, abs=0.05)


@pytest.mark.outside("Eight textbook censuses", "FSA")
def test_textbook_examples(agrees):
    data, reference = tag_data("petersen_examples")
    for example, *counts in data["two_sample"].itertuples(index=False):
        due = reference["two_sample"][example]["program"]
        for method in ("petersen", "chapman", "bailey"):
            found = wa.chapman(*counts, method=method)
            agrees(
                "Estimates, errors", (found.estimate, found.se), (due[method]["N"], due[method]["se"]), relative=1e-8
            )
        for key, name in INTERVALS.items():
            limits = wa.chapman(*counts).interval(name), due["chapman"]["ci95"][key]
            if name == "hypergeometric":
                agrees("Hypergeometric intervals", *limits, absolute=1)
            else:
                agrees("Other intervals", *limits, relative=1e-4)
    for example, rows in data["multi_sample"].groupby("example"):
        for key in ("schnabel", "schnabel_chapman", "schumacher_eschmeyer"):
            due = reference["multi_sample"][example]["program"][key]
            found = wa.schnabel(
                rows["caught"], rows["recaptured"], rows["returned_marked"], method=key.removeprefix("schnabel_")
            )
            agrees("Estimates, errors", found.estimate, due["N"], relative=1e-8)
            agrees("Other intervals", found.interval("t"), due["ci95_t"], relative=1e-4)
            if "poisson" in found.intervals:
                agrees("Other intervals", found.interval(), due["ci95_poisson_exact"], relative=1e-4)


def test_stratifying_by_sex_removes_the_bias_of_pooling_and_its_interval_covers():
    random, sizes, shares = np.random.default_rng(1), np.array([3000, 3000]), np.array([0.3, 0.1])
    marked = caught = (sizes * shares).astype(int)
    recaptures = random.hypergeometric(marked, sizes - marked, caught, (1000, 2))
    stratified = [
        wa.chapman(*(dict(zip("mf", each, strict=True)) for each in (marked, caught, row))) for row in recaptures
    ]
    assert np.mean([each.estimate for each in stratified]) == pytest.approx(6000, rel=0.01)
    assert np.mean([each.lower < 6000 < each.upper for each in stratified]) == pytest.approx(0.95, abs=0.02)
    assert wa.chapman(marked.sum(), caught.sum(), recaptures.sum(axis=1).mean().round()).upper < 5500
    assert stratified[0].table()["stratum"].tolist() == ["m", "f", "all"]


@pytest.mark.slow
def test_the_correction_is_recovered_from_simulated_lakes():
    random = np.random.default_rng(2)
    lake = np.r_[np.arange(60), random.integers(60, size=140)]
    density, acres = random.lognormal(1, 0.7, 200), random.uniform(100, 3000, 60)[lake]
    true = 1.1 + random.normal(0, 0.1, 60)[lake] + 0.95 * (np.log(density) - 1) + random.normal(0, 0.12, 200)
    surveys = pd.DataFrame(
        {"lake": [f"L{n}" for n in lake], "acres": acres, "pooled": density * acres, "stratified": np.exp(true) * acres}
    )
    found = wa.fit_pooling_correction(surveys, simulated=True)
    table, lakes = found.table().set_index("coefficient"), found.table("lakes")
    due = [1.1 + 0.95 * (np.log(density).mean() - 1), 0.95, np.log(density).mean(), 0.1, 0.12]
    np.testing.assert_allclose(table["multilevel"], due, atol=0.035)
    assert table["complete_pooling"].iloc[[1, 0]].tolist() == pytest.approx(
        np.polyfit(np.log(density) - due[2], true, 1)
    )
    misses = (
        pd.Series(true - table.loc["slope", "no_pooling"] * (np.log(density) - due[2])).groupby(surveys["lake"]).mean()
    )
    np.testing.assert_allclose(lakes["no_pooling"], misses[lakes["lake"]])
    assert lakes["multilevel"].std() < lakes["no_pooling"].std()
    assert np.corrcoef(lakes["multilevel"], lakes["no_pooling"])[0, 1] > 0.9
    own = wa.corrected_chapman(1338, 130, 30, 4315, correction=found)
    assert own.estimate == pytest.approx(4315 * np.exp(1.1 + 0.95 * (np.log(5657.35 / 4315) - 1)), rel=0.05)
    assert len(found.plot("lakes").axes) == 2


def test_too_few_recaptures_are_said_plainly():
    with pytest.warns(UserWarning, match="Only 3 recaptures in stratum 'female'"):
        assert "Caution: Only 3" in repr(
            wa.chapman({"male": 500, "female": 40}, {"male": 90, "female": 30}, {"male": 30, "female": 3})
        )
    for call, message in (
        (lambda: wa.chapman(100, 50, 0), "no marked fish was recaptured"),
        (lambda: wa.chapman(100, 50, 51), "51 recaptured is more than"),
        (lambda: wa.chapman(100, 50.5, 9), "caught must be a whole number"),
        (lambda: wa.chapman([100, 80], [50], [9, 9]), "one count for every stratum"),
        (lambda: wa.schnabel([10, 20], [0, 0]), "no marked fish was recaptured"),
        (lambda: wa.schnabel([10, 20], [0, 11]), "sample 2: 11 recaptured"),
        (lambda: wa.corrected_chapman(100, 50, 9, acres=0), "acres must be an area above 0"),
    ):
        with pytest.raises(wa.InputError, match=message):
            call()


def test_a_total_is_no_stratum_and_no_limit_lies_under_the_fish_handled():
    with pytest.raises(wa.InputError, match="'Total' looks like a sum"):
        wa.chapman(*({"male": n, "female": n, "Total": 2 * n} for n in (500, 100, 25)))
    assert wa.chapman(40, 200, 36).lower == 40 + 200 - 36


@pytest.mark.slow
def test_each_lake_keeps_its_own_intercept_whatever_its_label():
    lakes, lift = np.repeat(["01", "10", "9", "2.5"], 3), np.repeat([0.0, 0.3, 0.6, 0.9], 3)
    pooled = np.tile([1000.0, 2000, 4000], 4)
    stratified = pooled * np.exp(lift + np.tile([0.01, -0.02, 0.01], 4))
    surveys = pd.DataFrame({"lake": lakes, "acres": 100, "pooled": pooled, "stratified": stratified})
    found = wa.fit_pooling_correction(surveys, simulated=True).table("lakes").astype({"lake": str}).set_index("lake")
    np.testing.assert_allclose(found["no_pooling"][lakes[::3]], np.log(20) + lift[::3], atol=1e-6)
