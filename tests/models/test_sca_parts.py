"""The optional parts of the catch-at-age models, all at once against a plain loop, and then for their truth."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import walleye_ad as wa
from tests.support import STOCK_TRUTH, YEARS, by_age, grid, operating, recovered, stock_study
from walleye_ad.datasets.simulated_whitefish import simulated
from walleye_ad.examples.berger_models import VARIANTS
from walleye_ad.likelihood.serial import SerialLogNormal
from walleye_ad.parameters.space import ParameterSpace

AGES, COUNT = np.arange(2, 6), len(YEARS)
LENGTH = 700 * -np.expm1(-0.3 * AGES) * np.linspace(1, 0.9, COUNT)[:, None]
LAMPREYS = np.outer(np.linspace(0, 0.2, COUNT), [0, 0.5, 1, 1])
SCALES = np.array([[0.9, 0.1, 0, 0], [0.1, 0.8, 0.1, 0], [0, 0.3, 0.6, 0.1], [0, 0.1, 0.3, 0.6]])
RELEASED, MATURE, WEIGHT, EGGS = map(np.array, ([0.8, 0.3, 0.1, 0.1], [0.2, 0.7, 1, 1], [0.5, 1, 1.4, 2], [1, 3, 6, 9]))
FISHED_FIRST = np.array([0.1, 0.2, 0.3, 0.4])
STEPS = np.random.default_rng(4).normal(0, 0.1, COUNT).cumsum()
EFFORT = stock_study().data["effort"]
RECRUITS, FIRST = STOCK_TRUTH["recruitment"]["value"].to_numpy(), [6e5, 3e5, 3e5]


def by_year(values):
    return grid(year=YEARS, age=AGES).assign(value=np.ravel(values))


TRUTH = {
    "recruitment": STOCK_TRUTH["recruitment"],
    "initial_abundance": STOCK_TRUTH["initial_abundance"],
    "catchability": [
        STOCK_TRUTH["catchability"],
        wa.Fixed(1e-5, where={"fleet": "eggs"}),
        grid(year=YEARS).assign(fleet="net", value=2e-4 * np.exp(STEPS)),
    ],
    "selectivity_peak": 450,
    "selectivity_width": 0.3,
    "selectivity_midpoint": 2.5,
    "error_correlation": 0.6,
    "catchability_power": wa.Fixed(0.8, where={"fleet": "trawl"}),
}


def everything(kind=wa.SCA, **changes):
    """Nets have exact effort and misread ages, rods release fish, and the trawl's oldest age is 4+."""
    fleets = ["net", "rod", "thrown"]
    arguments = {
        "catch": grid(year=YEARS, fleet=fleets).assign(catch=1e5 + np.arange(3 * COUNT) ** 3, sd=0.1),
        "effort": EFFORT.assign(sd=np.where(EFFORT["fleet"] == "net", 0, 0.15)),
        "index": grid(year=YEARS, fleet=["eggs"]).assign(index=10.0, sd=0.15),
        "index_at_age": grid(year=YEARS, fleet=["trawl"], age=[2, 3, "4+"]).assign(index=1.0, sd=0.15).drop(index=4),
        "age_composition": grid(year=YEARS, fleet=fleets, age=AGES).assign(count=1, sample_size=400),
        "ageing_error": grid(fleet=["net"], year=YEARS[:8], age=AGES, read_age=AGES).assign(
            value=np.tile(SCALES.ravel(), 8)
        ),
        "composition_constant": 1e-4,
        "natural_mortality": 0.3,
        "other_mortality": by_year(LAMPREYS),
        "catch_reporting": wa.Fixed(0.8, where={"fleet": "net"}),
        "released": wa.Fixed(by_age(RELEASED), where={"fleet": "rod"}),
        "release_mortality": 0.4,
        "discards": {"thrown": "rod"},
        "catchability": wa.Estimate(by="year", where={"fleet": "net"}, penalty="walk"),
        "catchability_sd": wa.Estimate(multiple=2, of="sigma"),
        "sigma": 0.05,
        "selectivity": [
            wa.Estimate(where={"fleet": "net"}, curve="lognormal", covariate=by_year(LENGTH), relative_to=500),
            wa.Estimate(where={"fleet": "rod"}, curve="double_logistic", relative_to="highest"),
        ],
        "selectivity_slope": 2,
        "selectivity_falling_midpoint": 5.5,
        "selectivity_falling_slope": 1,
        "survey_timing": 0.5,
        "spawning_surveys": ["eggs"],
        "error_correlation": wa.Estimate(),
        "catchability_power": wa.Estimate(where={"fleet": "trawl"}),
        "maturity": by_age(MATURE),
        "weight_at_age": by_age(WEIGHT),
        "fishing_before_spawning": by_age(FISHED_FIRST),
        "mortality_before_spawning": 0.6,
        "fecundity": by_age(EGGS),
        "egg_timing": 0.8,
        "recruitment_lag": 3,
        "stock_recruitment": "hockey_stick",
        "sr_alpha": 0.7,
        "sr_beta": 1.1e6,
        "sr_sd": 0.6,
    }
    return kind(**arguments | changes)


def plain(p, data):
    """Minus the log-likelihood by component, and the years' numbers, F, spawners and eggs, from the estimates `p`."""
    net = np.exp(-(np.log(LENGTH / p["peak"]) ** 2 - np.log(500 / p["peak"]) ** 2) / 2 / p["width"] ** 2)
    rod = 1 / (1 + np.exp(-2 * (AGES - p["midpoint"]))) / (1 + np.exp(AGES - 5.5))
    effort, catch = (data[n].pivot(index="year", columns="fleet", values=n) for n in ("effort", "catch"))
    numbers, due, years = (
        np.r_[0, p["initial"]],
        dict.fromkeys(["catch", "index", "index_at_age", "age_composition"], 0),
        [],
    )
    for t, year in enumerate(YEARS):
        numbers[0], natural = p["recruits"][t], 0.3 + LAMPREYS[t]
        met = p["q"]["rod"][t] * effort["rod"][year] * np.exp(p["deviations"][t]) * rod / rod.max()
        rates = {
            "net": p["q"]["net"][t] * effort["net"][year] * net[t],
            "rod": met * (1 - RELEASED),
            "thrown": met * RELEASED * 0.4,
        }
        total = natural + (fishing := sum(rates.values()))
        for fleet, rate in rates.items():
            caught = numbers * rate / total * (1 - np.exp(-total))
            due["catch"] -= stats.norm.logpdf(
                np.log(catch[fleet][year] / caught.sum() / (0.8 if fleet == "net" else 1)), 0, 0.1
            )
            shares = (caught @ SCALES if fleet == "net" and t < 8 else caught) / caught.sum() + 1e-4
            counts = data["age_composition"].query("year == @year and fleet == @fleet")["count"]
            due["age_composition"] -= counts @ np.log(shares / shares.sum())
        spawners = numbers * MATURE * WEIGHT @ np.exp(-FISHED_FIRST * fishing - 0.6 * natural)
        due["index"] -= stats.norm.logpdf(np.log(data["index"]["index"][t] / p["q"]["eggs"][t] / spawners), 0, 0.15)
        seen, rows = (
            p["q"]["trawl"][t] * (numbers * np.exp(-total / 2)) ** p["power"],
            data["index_at_age"].query("year == @year"),
        )
        at = np.array([int(str(age)[0]) - 2 for age in rows["age"]])
        errors = np.log(rows["index"] / np.r_[seen[:2], seen[2:].sum()][at])
        due["index_at_age"] -= stats.multivariate_normal.logpdf(
            errors, cov=0.15**2 * p["rho"] ** np.abs(at[:, None] - at)
        )
        years.append((numbers, fishing, spawners, numbers * MATURE * EGGS @ np.exp(-0.8 * total), met))
        alive = numbers * np.exp(-total)
        numbers = np.r_[0, alive[:2], alive[2:].sum()]
    eggs = np.array([each[3] for each in years])
    due["stock_recruitment"] = -stats.norm.logpdf(
        np.log(p["recruits"][3:] / np.minimum(0.7 * eggs[:-3], 1.1e6)), 0, 0.6
    ).sum()
    due["effort"] = -stats.norm.logpdf(p["deviations"], 0, 0.15).sum()
    due["catchability"] = -stats.norm.logpdf(np.diff(np.log(p["q"]["net"])), 0, 0.1).sum()
    return due, years, numbers


def estimates(fit):
    names = {"peak": "selectivity_peak", "width": "selectivity_width", "midpoint": "selectivity_midpoint"}
    found = {key: fit.table(name)["estimate"].iloc[0] for key, name in (names | {"rho": "error_correlation"}).items()}
    names = {"recruits": "recruitment", "initial": "initial_abundance", "deviations": "effort_deviation"}
    found |= {key: fit.table(name)["estimate"].to_numpy() for key, name in names.items()}
    found["q"] = {
        fleet: rows["estimate"].to_numpy() for fleet, rows in fit.table("catchability", full=True).groupby("fleet")
    }
    return found | {"power": fit.table("catchability_power").query("fleet == 'trawl'")["estimate"].item()}


@pytest.fixture(scope="module")
def fit():
    return everything().simulate(TRUTH, seed=1).fit()


def test_every_part_is_as_in_a_plain_loop(fit):
    due, years, _ = plain(estimates(fit), fit.model.data)
    found = fit.components.set_index("component")["log_density"]
    assert (-found).to_dict() == pytest.approx(due, rel=1e-9)
    assert fit.objective == pytest.approx(sum(due.values()), rel=1e-10)
    for name, column in (("spawning_biomass", 2), ("eggs", 3)):
        np.testing.assert_allclose(fit.table(name)["estimate"], [each[column] for each in years], 1e-9)


def test_every_part_recovers_its_truth(fit, tmp_path):
    assert (fit.status, fit.cautions) == ("converged", ())
    truth = {
        name: TRUTH[name]
        for name in ("selectivity_peak", "selectivity_width", "selectivity_midpoint", "error_correlation")
    }
    for name, value in (
        truth | {"catchability_power": 0.8, "recruitment": RECRUITS, "initial_abundance": FIRST}
    ).items():
        assert recovered(fit, name, value), name
    assert (
        fit.model.data["effort"].query("sd == 0")["effort"].tolist()
        == EFFORT.query("fleet == 'net'")["effort"].tolist()
    )
    fit.save(tmp_path / "fit")
    assert wa.load_fit(tmp_path / "fit").model.fit(start=fit).objective == pytest.approx(fit.objective)
    fit.write(tmp_path)
    assert all(each.converged for each in wa.diagnostics.retrospective(fit, 1).fits.values())
    assert fit.simulate(seed=2, new_states=True).fit().converged


def test_the_integrated_model_has_the_same_parts(fit):
    tables = {name: table.assign(region="lake") for name, table in fit.model.data.items()}
    found = everything(wa.Integrated, **tables).fit()
    assert found.objective == pytest.approx(fit.objective, abs=1e-6)
    np.testing.assert_allclose(found.table("eggs")["se"], fit.table("eggs")["se"], 1e-4)
    harvests = [wa.management.Stock(each).advise(0.3, draws=10).allowable_harvest for each in (found, fit)]
    assert harvests[0] == pytest.approx(harvests[1], rel=1e-5)


def test_advice_honours_discards_lampreys_and_eggs(fit):
    _, years, numbers = plain(estimates(fit), fit.model.data)
    (_, fishing, _, _, met), natural, stock = years[-1], 0.3 + LAMPREYS[-1], wa.management.Stock(fit)
    landed, numbers[0] = 1 - met * RELEASED * 0.4 / fishing, min(0.7 * years[-3][3], 1.1e6)

    def caught(numbers, rate):
        return numbers * landed * rate / (rate + natural) @ -np.expm1(-rate - natural)

    advice = stock.advise(0.3, draws=10)
    assert advice.allowable_harvest == pytest.approx(caught(numbers, 0.3 * fishing / fishing.max()), rel=1e-7)
    assert stock.advise(wa.management.Quota(advice.allowable_harvest), draws=10).fishing_mortality == pytest.approx(0.3)
    point = stock.reference_points().table().query("point == 'F40%'").set_index("quantity")["estimate"]

    def per_recruit(rate):
        alive = np.exp(-np.r_[0, (rate + natural)[:-1]].cumsum()) / np.r_[1, 1, 1, -np.expm1(-rate - natural)[-1]]
        return alive, alive * MATURE * WEIGHT @ np.exp(-FISHED_FIRST * rate - 0.6 * natural)

    alive, spawners = per_recruit(rate := point["fishing_mortality"] * fishing / fishing.max())
    assert spawners / per_recruit(0 * rate)[1] == pytest.approx(0.4)
    assert point["yield_per_recruit"] == pytest.approx(caught(alive * WEIGHT, rate))
    assert point["recruits"] == (1.1e6 if 0.7 * alive * MATURE * EGGS @ np.exp(-0.8 * (rate + natural)) >= 1 else 0)


def test_a_closed_loop_refuses_by_name_what_it_cannot_carry_on(fit):
    with pytest.raises(wa.InputError, match="ageing_error, catch_reporting, catchability_power"):
        operating(fit)


def test_a_closed_loop_takes_further_mortality_as_natural():
    model = stock_study().simulate(STOCK_TRUTH, seed=1)
    one, other = (
        operating(each.fit()).stocks for each in (model, model.replace(natural_mortality=0.2, other_mortality=0.1))
    )
    pd.testing.assert_frame_equal(one, other, rtol=1e-6)


def test_steepness_a_zero_sum_and_an_equilibrium_are_as_in_a_plain_loop():
    parts = {"stock_recruitment": "beverton_holt", "sr_steepness": 0.7, "sr_sd": 0.6, "initial_sd": 0.5}
    parts |= {
        "sr_zero_sum": True,
        "sr_from_first_year": True,
        "median_penalty": {"recruitment": 1, "initial_abundance": 0.5},
    }
    model = stock_study().simulate(STOCK_TRUTH, seed=1)
    fit = model.replace(**parts, maturity=by_age(MATURE), weight_at_age=by_age(WEIGHT)).fit()
    numbers, level = (
        fit.table("abundance")["estimate"].to_numpy().reshape(COUNT, 4),
        fit.table("sr_unfished_recruits")["estimate"].item(),
    )

    def per_recruit(total):
        return np.exp(-np.r_[0, total[:-1]].cumsum()) / np.r_[1, 1, 1, 1 - np.exp(-total[-1])]

    spawners, unfished = numbers @ (MATURE * WEIGHT), level * per_recruit(np.full(4, 0.3)) @ (MATURE * WEIGHT)
    parents = np.r_[spawners[0] - numbers[0, 0] * MATURE[0] * WEIGHT[0], spawners[0], spawners[:-2]]
    medians = 4 * 0.7 * level * parents / (unfished * 0.3 + parents * 2.5)
    fishing = fit.table("fishing_mortality").query("year == 1991").groupby("age")["estimate"].sum().to_numpy()
    steady, deviations = medians[0] * per_recruit(0.3 + fishing), np.log(numbers[:, 0] / medians)
    found = fit.components.set_index("component")["log_density"]
    assert abs(deviations.sum()) < 1e-3
    assert found["stock_recruitment"] == pytest.approx(stats.norm.logpdf(deviations, 0, 0.6).sum(), abs=1e-3)
    assert found["initial_equilibrium"] == pytest.approx(stats.norm.logpdf(np.log(numbers[0] / steady), 0, 0.5).sum())
    assert -found["median_penalty"] == pytest.approx(np.log(medians).sum() + 0.5 * np.log(steady).sum())
    points = wa.management.Stock(fit).reference_points().table().query("point == 'unfished' and quantity == 'recruits'")
    assert points["estimate"].item() == pytest.approx(level)
    assert recovered(fit, "recruitment", RECRUITS)


def test_a_second_start_is_kept_only_where_it_is_better(monkeypatch):
    monkeypatch.setattr(ParameterSpace, "with_level_curves", lambda *_: None)
    curve = {"selectivity": wa.Estimate(curve="lognormal", where={"fleet": "net"}), "selectivity_width": 0.4}
    model = stock_study(**curve).simulate(STOCK_TRUTH | {"selectivity": [], "selectivity_peak": 3.2}, seed=1)
    best, poor = model.fit(), model.replace(selectivity_peak=wa.Estimate(start=5e3))
    assert not poor.fit(max_steps=150).converged
    assert poor.replace(second_start={"selectivity_peak": 3}).fit(max_steps=150).objective == pytest.approx(
        best.objective
    )
    assert model.replace(second_start={"selectivity_peak": 5e3}).fit(max_steps=150).objective == pytest.approx(
        best.objective
    )


@pytest.mark.slow
@pytest.mark.parametrize(("variant", "best"), [(8, 38256.0133), (9, 38307.2627)])
def test_gamma_curves_find_the_best_optimum_of_jittered_starts(variant, best):
    model = VARIANTS[variant].of(wa.datasets.model("berger"))
    assert model.fit().objective == pytest.approx(best, abs=1e-3)


def test_outliers_have_the_density_draws_and_residuals_of_a_mixture():
    family, errors = SerialLogNormal(2.0, 0.5, 0.0, 0.2), np.array([[-9.0], [0.3], [2.0]])
    seen = 2 * np.exp(0.5 * errors)
    assert family.log_density(seen) == pytest.approx(
        np.log((0.8 * stats.norm.pdf(errors) + 0.2 * stats.t.pdf(errors, 3)) / 0.5).sum()
    )
    np.testing.assert_allclose(family.cumulative(seen)[0], 0.8 * stats.norm.cdf(errors) + 0.2 * stats.t.cdf(errors, 3))
    family = SerialLogNormal(2.0, 0.5, 0.7, 0.2)
    drawn = family.sample(jax.random.key(1), np.ones((3, 5000)))
    assert stats.kstest(np.ravel(family.cumulative(drawn)[0]), "uniform").pvalue > 0.01


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"catchability_sd": None}, "a penalty cannot estimate its own sd"),
        ({"release_mortality": None}, "released needs release_mortality"),
        ({"discards": {"thrown": "road"}}, "road.*rod"),
        ({"spawning_surveys": ["net"]}, "unknown survey"),
        ({"sr_steepness": 0.7}, "sr_steepness or sr_alpha"),
        ({"recruitment_lag": 30}, "no recruits have their parents"),
        ({"ageing_error": grid(age=AGES, read_age=AGES).assign(value=0.2)}, "sum to 0.8 over read_age"),
        ({"ageing_error": grid(age=[2], read_age=[2, 3]).assign(value=0.5)}, "no row for age 3-5"),
        ({"ageing_error": grid(year=[1991, 2000], age=AGES).assign(read_age=3, value=1)}, "skips 1992-1999"),
        ({"index_at_age": grid(year=YEARS, fleet=["trawl"], age=["3+", 4]).assign(index=1, sd=0.1)}, "a younger age"),
        ({"not_carried_over": "all"}, "a list of sentences"),
    ],
)
def test_a_part_that_cannot_hold_is_refused(changes, message):
    with pytest.raises(wa.InputError, match=message):
        everything(**changes)


def test_the_bundled_whitefish_are_their_simulation_and_recover_it():
    (tables, truth), fit = simulated(), wa.datasets.model("whitefish").fit()
    for name in ("catch", "age_composition"):
        pd.testing.assert_frame_equal(fit.model.data[name], tables[name], check_dtype=False)
    assert (fit.status, fit.cautions, fit.simulated) == ("converged", (), True)
    true = truth.fit(errors=False)
    for name in ("spawning_biomass", "selectivity_midpoint", "selectivity_peak", "sr_alpha"):
        assert recovered(fit, name, true.table(name)["estimate"]), name
