from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import walleye_ad as wa
from tests.support import STOCK_TRUTH, TAG_TRUTH, gillnets, operating, python, regression, stock_study, tag_study
from walleye_ad.engine.batch import lockstep
from walleye_ad.engine.programs.program import _Entry, program


@pytest.fixture(scope="module")
def models():
    return [tag_study().simulate(TAG_TRUTH, seed=seed) for seed in range(20)]


def numbers(fits):
    return np.array([fit.parameters[["estimate", "se"]] for fit in fits])


@pytest.mark.parametrize("method", ["threads", "vmap"])
def test_a_batch_gives_what_single_fits_do(models, method):
    single, batch = [model.fit() for model in models], wa.fit_all(iter(models), method=method)
    assert [fit.status for fit in batch] == ["converged"] * 20
    assert all(fit.model is model for fit, model in zip(batch, models, strict=True))
    np.testing.assert_allclose(numbers(batch), numbers(single), rtol=2e-5)
    rough = wa.fit_all(models, errors=False, method=method)
    assert all(fit.converged and "curvature was not checked" in fit.status for fit in rough)
    np.testing.assert_allclose([fit.objective for fit in rough], [fit.objective for fit in single], atol=1e-6, rtol=0)


def test_order_and_workers_change_no_digit(models):
    forwards, backwards = wa.fit_all(models, errors=False, workers=1), wa.fit_all(models[::-1], errors=False, workers=3)
    np.testing.assert_array_equal(numbers(forwards), numbers(backwards[::-1]))


@pytest.mark.parametrize("method", ["threads", "vmap"])
def test_one_failure_neither_stops_nor_changes_the_others(models, method):
    impossible = models[0].replace(reporting=[0, wa.Estimate(where={"reward": "low"})])
    fits = wa.fit_all([*models[:7], impossible, *models[7:]], errors=False, method=method)
    failed = fits.pop(7)
    assert not failed.converged
    assert "the recoveries table, row 0" in failed.status
    np.testing.assert_array_equal(numbers(fits), numbers(wa.fit_all(models, errors=False, method=method)))


@pytest.mark.slow
def test_models_of_any_kinds_can_be_mixed(models):
    bounded = regression(slope=wa.Estimate(bounds=(0, 0.3), phase=2))
    mixed = [
        bounded,
        models[0],
        stock_study().simulate(STOCK_TRUTH, seed=1),
        bounded.simulate(intercept=1, slope=0.1, sd=1, seed=1),
    ]
    for method in ("threads", "vmap"):
        fits = wa.fit_all(mixed, method=method)
        assert [fit.on_boundary for fit in fits] == [("slope",), (), (), ()]
        assert all(fit.converged for fit in fits)
        np.testing.assert_allclose(
            [fit.objective for fit in fits], [model.fit().objective for model in mixed], rtol=1e-11
        )
    assert wa.fit_all([]) == []


def test_a_second_batch_of_one_shape_compiles_nothing(models, caplog):
    wa.fit_all(models[:17], errors=False)
    with jax.log_compiles():
        wa.fit_all(models[3:], errors=False, workers=1)
    assert not caplog.records


@pytest.fixture
def traffic(monkeypatch):
    """The programs that are run from now on, the batched ones with their arguments, and the transfers."""
    seen = SimpleNamespace(calls=0, transfers=0, batched={})
    dispatch, put, for_all = _Entry.dispatch, jax.device_put, lockstep.for_all

    def counting(name, function):
        def counted(*arguments, **named):
            setattr(seen, name, getattr(seen, name) + 1)
            return function(*arguments, **named)

        return counted

    def watched(called, *arguments):
        seen.batched[called.value[0].__name__] = called, *arguments
        return for_all(called, *arguments)

    monkeypatch.setattr(_Entry, "dispatch", counting("calls", dispatch))
    monkeypatch.setattr(jax, "device_put", counting("transfers", put))
    monkeypatch.setattr(lockstep, "for_all", watched)
    seen.traced = lambda name: wa.jit(for_all.function).program.trace(*seen.batched[name])
    return seen


def tags_on_a_boundary():
    """In about half of the replicates, natural mortality at age 3 is estimated at 0."""
    known = tag_study(**TAG_TRUTH | {"reporting": [1, TAG_TRUTH["reporting"]], "natural_mortality": 0.01})
    return known, tag_study()


def study_of_tags(count):
    return wa.Study(*tags_on_a_boundary(), replicates=count).run(method="vmap", progress=False).convergence()


def study_of_stocks(count):
    fit = stock_study().simulate(STOCK_TRUTH, seed=1).fit()
    return (
        wa.Study(fit, replicates=count, quantities=["total_abundance"]).run(method="vmap", progress=False).convergence()
    )


def study_of_effects(count):
    model = wa.MixedModel("count ~ depth + (1 | year) + (1 | basin:week)", gillnets(), "poisson", simulated=True)
    return wa.Study(model.fit(), replicates=count).run(method="vmap", progress=False).convergence()


def closed_loop(count):
    truth = operating(stock_study().simulate(STOCK_TRUTH, seed=1).fit())
    loop = wa.management.ClosedLoop(truth, {"F": wa.management.Procedure(0.2)}, limit=1e6, years=4, replicates=count)
    return loop.run(method="vmap", progress=False).performance()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("run", "programs"),
    [
        (study_of_tags, {"_draw_one", "compiled_search", "compiled_values", "hessian_products"}),
        (study_of_stocks, {"_draw_one", "compiled_search", "_curvatures", "derived_changes"}),
        (study_of_effects, {"_draw_one", "compiled_search", "compiled_values", "_products"}),
        (closed_loop, {"_refit_one"}),
    ],
)
def test_a_larger_chunk_takes_no_more_calls_and_each_lowers_for_cuda(run, programs, traffic):
    counts = []
    for count in (8, 64):
        traffic.calls = traffic.transfers = 0
        run(count)
        counts.append(np.array([traffic.calls, traffic.transfers]))
    # The slowest of more fits may take a few more steps, but 56 more fits take less than one call each.
    assert (counts[1] - counts[0] < 56).all()
    assert traffic.batched.keys() >= programs
    for name in traffic.batched:
        text = traffic.traced(name).lower(lowering_platforms=("cuda",)).as_text()
        assert not any(word in text for word in ("callback", "lapack", "infeed", "outfeed", "stablehlo.send"))


def test_boundaries_are_found_in_a_batch_as_they_are_alone():
    known, estimating = tags_on_a_boundary()
    batch = [wa.Study(known, estimating).model(number) for number in range(8)]
    together, alone = wa.fit_all(batch, method="vmap"), [model.fit() for model in batch]
    assert [fit.status for fit in together] == [fit.status for fit in alone]
    assert 0 < sum(bool(fit.on_boundary) for fit in alone) < 8
    np.testing.assert_allclose(numbers(together), numbers(alone), rtol=1e-4)


def test_a_fit_that_outlasts_its_chunk_finishes_alone(traffic):
    doubled = program()(lambda x: 2 * x)

    def job(times):
        return sum(float(doubled(np.float64(each))) for each in range(times))

    assert lockstep.in_lockstep([partial(job, 150), *[partial(job, 2)] * 31], 32) == [150 * 149, *[2] * 31]
    assert traffic.transfers < 110 < traffic.calls


def test_chunks_keep_within_the_memory_limit(models, traffic):
    limit = 20 * 2**20
    assert 1 < lockstep.chunk_size(models[0].definition.design, 1000, True, limit) < 20
    wa.fit_all(models, method="vmap", memory_gb=limit / 2**30)
    for name in traffic.batched:
        used = traffic.traced(name).lower().compile().memory_analysis()
        assert used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes < limit
    with pytest.raises(wa.InputError, match="more than memory_gb allows"):
        wa.fit_all(models, method="vmap", memory_gb=1e-6)


SHARDED = """
import numpy as np
import walleye_ad as wa
from tests.support import STOCK_TRUTH, TAG_TRUTH, gillnets, operating, stock_study, tag_study
from walleye_ad.engine.batch import lockstep

program, devices = lockstep.for_all, []
def watched(called, mesh, arrays, rows):
    devices.append(max(len({str(shard.index) for shard in each.addressable_shards}) for each in arrays))
    return program(called, mesh, arrays, rows)
lockstep.for_all = watched

mixed = wa.MixedModel("count ~ depth + (1 | year) + (1 | basin:week)", gillnets(), "poisson", simulated=True).fit()
models = [tag_study().simulate(TAG_TRUTH, seed=seed) for seed in range(14)] + [mixed.simulate(seed=n) for n in range(4)]
sharded, plain = wa.fit_all(models, method="vmap", memory_gb=0.02), wa.fit_all(models, method="threads")
assert all(fit.converged for fit in sharded)
for ours, theirs in zip(sharded, plain):
    np.testing.assert_allclose(ours.parameters[["estimate", "se"]], theirs.parameters[["estimate", "se"]], rtol=2e-5)

truth = operating(stock_study().simulate(STOCK_TRUTH, seed=1).fit())
loop = wa.management.ClosedLoop(truth, {"F": wa.management.Procedure(0.2)}, limit=1e6, years=4, replicates=5)
both = (loop.run(method=each, progress=False).performance().select_dtypes("number") for each in ("vmap", "threads"))
np.testing.assert_allclose(*both, rtol=1e-3)
assert set(devices) == {3}, devices
print("agreed")
"""


@pytest.mark.slow
def test_three_devices_agree_with_one():
    assert python("-c", SHARDED, JAX_NUM_CPU_DEVICES="3").stdout == "agreed\n"


def test_order_changes_no_digit_for_models_whose_starts_ignore_their_data():
    models = [regression().simulate(intercept=2, slope=0.5, sd=1.5, seed=seed) for seed in range(16)]
    forwards, backwards = (wa.fit_all(ordered, errors=False) for ordered in (models, models[::-1]))
    np.testing.assert_array_equal(numbers(forwards), numbers(backwards[::-1]))
