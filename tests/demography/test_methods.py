import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import walleye_ad as wa
from tests.support import grid, stock_study, tag_data

FSA = pytest.mark.outside("Its examples of everyday methods", "FSA")


def numbers(found, columns=("estimate", "se")):
    return found.table().set_index("quantity")[list(columns)]


@FSA
def test_catch_curves(agrees):
    tables, due = tag_data("fsa_methods")
    due, found = (
        due["catch_curve"],
        {
            m: wa.catch_curve(tables["BrookTroutTH"], method=m, first_age=2)
            for m in ("regression", "weighted", "chapman_robson")
        },
    )
    rates = [numbers(each).loc["total_mortality"] for each in found.values()]
    # FSA divides its chi-squared by one less than all seven ages in the table, and not than the five that are used.
    rates[2] = rates[2] * [1, np.sqrt(4 / 6)]
    agrees("Z and its error", rates, [due["Z"], due["Z_weighted"], due["chapman_robson_Z"]], relative=1e-5)
    agrees("Survival", numbers(found["chapman_robson"]).loc["survival"], due["chapman_robson_S"], relative=1e-5)
    agrees("Limits of Z", numbers(found["regression"], ["lower", "upper"]).iloc[0], due["Z_limits"], relative=1e-5)


@FSA
def test_depletion_and_removal(agrees):
    tables, due = tag_data("fsa_methods")
    for name in ("leslie", "leslie_ricker", "delury"):
        found = wa.depletion(tables["SMBassLS"], method=name[:6], ricker=name.endswith("ricker"))
        agrees("Depletion, with errors", numbers(found), [*due["depletion"][name].values()], relative=1e-5)
    own = due["removal"]
    for name in ("carle_strub", "burnham"):
        agrees(
            "Removal, with errors",
            numbers(wa.removal(own["catches"], method=name)),
            [*own[name].values()],
            relative=1e-5,
        )
    moran = wa.removal(own["catches"], method="moran").table()
    agrees("Moran's estimate", moran["estimate"], [own["moran"]["N"], own["moran"]["p"]], relative=1e-5)
    agrees("Its limits", moran.loc[0, ["lower", "upper"]], own["moran"]["N_limits"], absolute=0.1)
    for each in due["removal_textbook"]["carle_strub"]:
        agrees(
            "Textbook removals", wa.removal(each["catches"]).table()["estimate"], [each["N"], each["p"]], absolute=5e-4
        )


@FSA
def test_growth(agrees):
    tables, due = tag_data("fsa_methods")
    names = {"tlV": "length", "tlS": "length", "tlR": "length", "tlM": "release_length", "deltat": "years_at_liberty"}
    tables["GrowthData1"] = tables["GrowthData1"][["age", "tlV"]]
    for number, name in enumerate(["von_bertalanffy", "seasonal", "fabens"], start=1):
        found = wa.growth(tables[f"GrowthData{number}"].rename(columns=names), seasonal=name == "seasonal").table()
        values = np.array([*due["growth"][name].values()][1:])
        agrees("Growth", found["estimate"], values[:, 0], relative=1e-4)
        exact = np.arange(2 * len(found)) != 7  # see the next test
        agrees(
            "Its profile limits",
            found[["lower", "upper"]].to_numpy().ravel()[exact],
            values[:, 1:].ravel()[exact],
            relative=1e-3,
        )


def test_the_upper_limit_of_the_amplitude_is_on_the_profile_where_fsas_is_interpolated():
    fish = tag_data("fsa_methods")[0]["GrowthData2"].rename(columns={"tlS": "length"})
    found, (age, length) = wa.growth(fish, seasonal=True).table(), fish.to_numpy().T

    def squares(amplitude):
        def total(p):
            swing = np.sin(2 * np.pi * (age - p[3])) - np.sin(2 * np.pi * (p[2] - p[3]))
            return np.square(length - p[0] * (1 - np.exp(-p[1] * (age - p[2] + amplitude * swing / 2 / np.pi)))).sum()

        return optimize.minimize(total, [450, 0.5, -0.4, 0.1], method="Nelder-Mead", tol=1e-9).fun

    ours, theirs = (
        (squares(each) / squares(found["estimate"][3]) - 1) * (len(age) - 5) for each in (found["upper"][3], 1.1529083)
    )
    assert ours == pytest.approx(stats.f.ppf(0.95, 1, len(age) - 5), 1e-4)
    assert theirs > 1.02 * ours


def test_growth_by_group_recovers_its_truth_and_feeds_selectivity():
    fish = grid(sex=["f", "m"], age=range(1, 11), n_=range(20))
    fish["length"] = np.where(fish["sex"] == "f", 700, 580) * -np.expm1(-0.3 * (fish["age"] + 0.5))
    found = wa.growth(
        fish.assign(length=fish["length"] * np.random.default_rng(1).lognormal(0, 0.08, 400)),
        by="sex",
        errors="lognormal",
        ages=range(2, 6),
    )
    table = found.table()
    assert (np.abs(table["estimate"] - [700, 0.3, -0.5, 580, 0.3, -0.5]) < 3 * table["se"]).all()
    assert "groups differ" in found.finding
    lengths = found.table("length_at_age").query("sex == 'f'").drop(columns="sex")
    assert "selectivity_midpoint" in repr(stock_study(selectivity=wa.Estimate(curve="logistic", covariate=lengths)))
    assert len(found.plot().axes) == 2


def test_tag_loss_scales_a_petersen_estimate_and_widens_it():
    plain, lossy = wa.chapman(1338, 130, 30), wa.chapman(1338, 130, 30, retention=(0.8, 0.08))
    assert lossy.estimate == pytest.approx(0.8 * plain.estimate)
    assert (lossy.se / lossy.estimate) ** 2 == pytest.approx((plain.se / plain.estimate) ** 2 + 0.01)
    assert lossy.upper / lossy.lower > plain.upper / plain.lower
    carried = pd.DataFrame({"value": [0.8], "error_a": 0.048, "error_b": 0.064})
    assert wa.chapman(1338, 130, 30, retention=carried).se == pytest.approx(lossy.se)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: wa.removal([10, 20, 40], method="moran"), "does not fall"),
        (lambda: wa.removal([10]), "two passes"),
        (lambda: wa.depletion(pd.DataFrame({"catch": [5, 5, 5], "effort": 1})), "does not fall"),
        (lambda: wa.catch_curve(pd.DataFrame({"age": [1, 2, 3], "catch": [1, 5, 9]})), "too few fish"),
        (lambda: wa.catch_curve(pd.DataFrame({"age": [1, 2, "3+"], "catch": [9, 5, 3]}), last_age=3), "plus group"),
        (lambda: wa.growth(pd.DataFrame({"age": range(1, 9), "length": np.arange(1, 9) ** 2})), "do not level off"),
        (lambda: wa.chapman(100, 100, 10, retention=80), "share from 0 to 1"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(wa.InputError, match=message):
        call()


def test_delury_says_how_far_too_low_it_is_without_rickers_correction():
    catches = pd.DataFrame({"catch": 1000 * 0.2 * 0.8 ** np.arange(6), "effort": 1})
    plain, corrected = (wa.depletion(catches, method="delury", ricker=each) for each in (False, True))
    assert [each.table()["estimate"][0] for each in (plain, corrected)] == pytest.approx([896, 1000], rel=0.003)
    assert "about 11% too low" in plain.cautions[0]
    assert not corrected.cautions
