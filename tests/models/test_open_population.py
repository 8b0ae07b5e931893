"""On simulated animals, against plain loops and the truth."""

import itertools

import numpy as np
import pandas as pd
import pytest

import walleye_ad as wa
from tests.support import grid, one, recovered
from walleye_ad import Estimate

MOVES = grid(state="AB", to_state="AB").assign(value=[0.8, 0.2, 0.3, 0.7])


def releases(occasions=6, each=120, states="1", pairs=False):
    """A design: animals that are caught once, and whose later encounters a simulation draws."""
    cells = [("0" * t + s).ljust(occasions, "0") for t in range(occasions - 1) for s in states]
    cells = ["0".join(each) + "0" for each in cells] if pairs else cells
    return grid(history=cells, sex=["f", "m"]).assign(count=each)


def drawn(seed=1, design=None, variant="cjs", **truth):
    model = wa.OpenPopulation(histories=releases() if design is None else design, variant=variant)
    return model.simulate({"survival": 0.7, "capture": 0.5} | truth, seed=seed).data["histories"]


@pytest.fixture(scope="module")
def fish():
    return drawn()


def by_paths(history, lost, survival, capture, movement):
    """The sum over every way in which the animal could have lived."""
    seen = [t for t, cell in enumerate(history) if cell not in "0."]
    steps, total = range(seen[0], seen[-1] if lost else len(history) - 1), 0.0
    for path in itertools.product("AB+", repeat=len(steps)):
        chance, state = 1.0, history[seen[0]]
        for t, after in zip(steps, path, strict=True):
            lives = 0.0 if state == "+" else survival(state, t, t - seen[0])
            chance *= 1 - lives if after == "+" else lives and lives * movement[state, after]
            looked, cell = capture.get(after, 0.0) * (history[t + 1] != "."), history[t + 1]
            chance, state = chance * (1 - looked if cell in "0." else looked * (cell == after)), after
        total += chance
    return total


def test_the_likelihood_is_a_sum_over_paths_with_intervals_losses_gaps_and_time_since_marking():
    table = pd.DataFrame({"history": ["A0B00", "B.0A0", "0AB00", "A000.", "00BBA"], "count": [3, 2, -4, 5, 1]})
    movement, lengths = {("A", "A"): 0.8, ("A", "B"): 0.2, ("B", "A"): 0.4, ("B", "B"): 0.6}, [1, 0.5, 2, 1]
    fit = wa.OpenPopulation(
        histories=table,
        variant="multistate",
        intervals=lengths,
        survival=[0.8, wa.Fixed(0.7, {"state": "B"}), wa.Fixed(0.5, {"since_marking": 0})],
        capture=[0.6, Estimate(where={"state": "B"}, start=0.3)],
        movement=pd.DataFrame(
            [(*key, value) for key, value in movement.items()], columns=["state", "to_state", "value"]
        ),
    ).fit(max_steps=0, errors=False)

    def survival(state, t, since):
        return ({"A": 0.8, "B": 0.7}[state] if since else 0.5) ** lengths[t]

    due = [abs(n) * np.log(by_paths(h, n < 0, survival, {"A": 0.6, "B": 0.3}, movement)) for h, n in table.to_numpy()]
    assert fit.log_likelihood == pytest.approx(sum(due))


@pytest.mark.parametrize(
    ("variant", "design", "truth"),
    [
        ("cjs", releases(), {"survival": 0.7, "capture": 0.5}),
        ("multistate", releases(states="AB"), {"survival": 0.7, "capture": 0.5, "movement": MOVES}),
        ("joint", releases(pairs=True), {"survival": 0.7, "capture": 0.5, "reporting": 0.3, "fidelity": 0.8}),
        (
            "known_fate",
            pd.DataFrame({"history": ["10" * 6, "00" + "10" * 3 + "0000"], "count": 200}),
            {"survival": 0.9},
        ),
    ],
)
def test_the_truth_is_recovered_and_the_fit_is_good(variant, design, truth, tmp_path):
    fit = wa.OpenPopulation(histories=design, variant=variant).simulate(truth, seed=1).fit()
    assert (fit.status, fit.cautions, fit.simulated) == ("converged", (), True)
    assert all(recovered(fit, name, MOVES["value"] if name == "movement" else value) for name, value in truth.items())
    assert wa.diagnostics.goodness_of_fit(fit).table()["p_value"].item() > 0.01
    fit.report(tmp_path / "report.html")
    fit.save(tmp_path / "saved")
    assert wa.load_fit(tmp_path / "saved").simulate(seed=2).fit().converged


def test_popan_finds_the_animals_of_a_lake_simulated_one_by_one():
    random, alive, seen = np.random.default_rng(1), np.arange(500), np.zeros((3000, 8), int)
    for t in range(8):
        seen[alive, t] = random.uniform(size=500) < 0.4
        kept = alive[random.uniform(size=500) < 0.6]
        alive = np.append(kept, alive.max() + 1 + np.arange(500 - len(kept)))
    table = pd.DataFrame(seen[seen.any(axis=1)], columns=range(2011, 2019))
    fit = wa.OpenPopulation(histories=table, variant="popan").fit()
    assert all(recovered(fit, *each) for each in [("abundance", 500), ("entries", 200), ("survival", 0.6)])
    assert recovered(fit.simulate(seed=1).fit(), "superpopulation", one(fit, "superpopulation"))
    yearly = fit.model.replace(survival=Estimate(by="occasion"), capture=Estimate(by="occasion")).fit()
    assert (yearly.converged, yearly.n_parameters) == (True, 3 * 8 - 3)
    closed = wa.CaptureHistories(histories=table.set_axis(range(1, 9), axis=1).add_prefix("occasion_")).fit()
    assert "closed population" in closed.cautions[0]
    assert wa.diagnostics.closure(closed).table()["p_value"].item() < 0.001


def test_the_last_occasion_is_named_and_counted_once(fish):
    both = dict.fromkeys(["survival", "capture"], Estimate(by="occasion"))
    fits = {
        "time": wa.OpenPopulation(histories=fish, **both).fit(),
        "sex": wa.OpenPopulation(histories=fish, survival="~ sex").fit(),
    }
    assert (fits["time"].converged, fits["time"].n_parameters) == (True, 9)
    assert fits["time"].unidentified == ("survival[occasion=5]", "capture[occasion=6]")
    assert fits["time"].table("survival")["se"].isna().tolist() == [False] * 4 + [True]
    ranks = wa.compare(fits, "aicc")
    size = fish["count"] @ fish.filter(like="occasion").iloc[:, :-1].sum(axis=1)
    assert ranks.table().set_index("model")["aicc"]["time"] == pytest.approx(
        18 * size / (size - 10) - 2 * fits["time"].log_likelihood
    )
    assert len(ranks.average("survival")) == 10


def test_a_formula_gives_what_rules_do(fish):
    ruled = wa.OpenPopulation(histories=fish, survival=Estimate(by=["sex", "occasion"])).fit().table("survival")
    stated = wa.OpenPopulation(histories=fish, survival="~ sex * time").fit().table("survival")
    pd.testing.assert_frame_equal(stated, ruled, rtol=1e-5)


def test_covariates_of_animals_and_occasions_and_ages_are_recovered():
    random = np.random.default_rng(1)
    design = (
        releases(each=1)
        .sample(2000, replace=True, random_state=1)
        .assign(length=random.normal(450, 60, 2000).round(), release_age=random.integers(1, 4, 2000))
    )
    effort = pd.DataFrame({"occasion": range(2, 7), "effort": [1, 3, 2, 5, 4]})
    model = wa.OpenPopulation(
        histories=design, occasions=effort, survival="~ length + I(age > 2)", capture="~ log(effort)"
    )
    truth = {"survival_coefficient": [-2, 0.005, 0.8], "capture_coefficient": [-1, 1.0]}
    terms = {
        name: model.definition.design.space.quantities[name].layout.frame(value=np.array(each))
        for name, each in truth.items()
    }
    fit = model.simulate(terms, seed=1).fit()
    assert all(recovered(fit, name, each) for name, each in truth.items())
    beta, table = fit.table("survival_coefficient")["estimate"], fit.table("survival").set_index("age")["estimate"]
    assert table[3] == pytest.approx(1 / (1 + np.exp(-beta @ [1, design["length"].mean(), 1])))


@pytest.mark.slow
def test_random_effects_by_rule_and_by_formula_agree():
    yearly = grid(occasion=range(1, 10)).assign(value=1 / (1 + np.exp(-np.random.default_rng(1).normal(0.8, 0.6, 9))))
    table = drawn(design=releases(10), survival=yearly)
    ruled, stated = (
        wa.OpenPopulation(histories=table, survival=each).fit()
        for each in (Estimate(by="occasion", random="independent"), "~ (1 | occasion)")
    )
    assert recovered(ruled, "survival_sd", 0.6)
    assert one(stated, "survival_occasion_sd") == pytest.approx(one(ruled, "survival_sd"), 1e-5)


def test_transients_fail_the_test_of_fit_until_they_are_modelled():
    table = drawn(design=releases(each=400), survival=[0.85, wa.Fixed(0.4, {"since_marking": 0})])
    plain = wa.OpenPopulation(histories=table).fit()
    assert "fits badly" in plain.cautions[0]
    assert wa.diagnostics.goodness_of_fit(plain).table()["overdispersion"].item() > 3
    right = plain.model.replace(survival=[Estimate(), Estimate(where={"since_marking": 0})]).fit()
    assert wa.diagnostics.goodness_of_fit(right).table()["p_value"].item() > 0.01
    assert wa.diagnostics.quantile_residuals(right).table()["p_value"].item() > 0.01


@pytest.mark.slow
def test_studies_and_peels(fish):
    fit = wa.OpenPopulation(histories=fish).fit()
    assert wa.diagnostics.self_test(fit, 60, progress=False).table()["coverage"].item() > 0.87
    assert abs(wa.diagnostics.retrospective(fit, 2).table()["rho"].item()) < 0.1


@pytest.mark.parametrize(
    ("histories", "more", "message"),
    [
        (["110", "10"], {}, "as long as the first"),
        (["110", "1A0"], {}, 'give variant="multistate"'),
        (["110", "000"], {}, "row 1: this animal was never caught"),
        (["11.", "1.1"], {}, "empty cells and no zeros"),
        (["1110", "1000"], {"variant": "joint"}, "alive after its death"),
        (["1001", "1010"], {"variant": "known_fate"}, "01 has no meaning"),
        (["100", "010"], {}, "no animal was met again"),
        (["110", "101"], {"intervals": [1]}, "lengths of all 2"),
        (["110", "101"], {"survival": "~ weight"}, "survival: .*'weight'.*can use occasion"),
        (["110", "101"], {"fidelity": 0.5}, "variant 'cjs' has none"),
    ],
)
def test_bad_input(histories, more, message):
    with pytest.raises(wa.InputError, match=message):
        wa.OpenPopulation(histories=pd.DataFrame({"history": histories}), **more).fit()


@pytest.mark.parametrize("cell", ["#DIV/0!", "about 450", "inf"])
def test_a_stray_word_never_turns_a_covariate_into_a_factor(cell):
    fish = pd.DataFrame({"history": ["0110", "1010", "1100", "0011"], "count": 9, "length": [cell, 430, 510, 399]})
    with pytest.raises(wa.InputError, match=r"row 0: length is .* not a plain number"):
        wa.OpenPopulation(histories=fish, survival="~ length")
    with pytest.raises(wa.InputError, match=r"length is .* not a plain number"):
        wa.CaptureHistories(histories=fish, capture="~ length")
    floods = pd.DataFrame({"occasion": [1, 2, 3, 4], "flow": [cell, 2.0, 3.5, 1.0]})
    with pytest.raises(wa.InputError, match=r"flow is .* not a plain number"):
        wa.OpenPopulation(histories=fish.drop(columns="length"), occasions=floods, survival="~ flow")
