import jax
import numpy as np
import pytest
from jax.sharding import Mesh

import walleye_ad as wa
from tests.support import STOCK_TRUTH, TAG_TRUTH, gillnets, python, regression, stock_study, tag_study
from walleye_ad.engine.batch import vectorised
from walleye_ad.engine.fitting import objective_of
from walleye_ad.engine.programs.program import Static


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


def searched(model, errors=True):
    objective = objective_of(model.definition.design, batched=True)
    return vectorised.in_phases(objective, objective.space.start, errors)


def batch_program(models, errors, count):
    arguments = vectorised.stacked([searched(model, errors) for model in models[:count]])
    mesh = Mesh(np.array(jax.devices()), ("fits",))
    return wa.jit(vectorised.whole_fits.function).program.trace(*arguments, Static(mesh), Static(4 * errors))


def test_the_vmap_path_lowers_for_cuda_with_no_call_back_to_the_host(models):
    for batch in (models, [stock_study().simulate(STOCK_TRUTH, seed=1)] * 2, [regression()] * 2):
        text = batch_program(batch, True, 2).lower(lowering_platforms=("cuda",)).as_text()
        assert "stablehlo.while" in text
        assert not any(word in text for word in ("callback", "custom_call @", "infeed", "outfeed", "stablehlo.send"))


@pytest.mark.slow
def test_random_effects_lower_for_cuda_too():
    model = wa.MixedModel("count ~ depth + (1 | year) + (1 | basin:week)", gillnets(), "poisson", simulated=True)
    text = batch_program([model] * 2, True, 2).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert not any(word in text for word in ("callback", "lapack", "infeed", "outfeed", "stablehlo.send"))


def test_chunks_keep_within_the_memory_limit(models):
    limit = 20 * 2**20
    count, _ = vectorised.plan(*searched(models[0]), 1000, True, limit)
    used = batch_program(models, True, count).lower().compile().memory_analysis()
    assert 1 < count < 20
    assert used.temp_size_in_bytes + used.argument_size_in_bytes + used.output_size_in_bytes < limit
    with pytest.raises(wa.InputError, match="more than memory_gb allows"):
        wa.fit_all(models, method="vmap", memory_gb=1e-6)


SHARDED = """
import jax, numpy as np
import walleye_ad as wa
from tests.support import TAG_TRUTH, tag_study
from walleye_ad.engine.batch import vectorised

program, devices = vectorised.whole_fits, []
def watched(*arguments, **settings):
    found = program(*arguments, **settings)
    devices.append(len({shard.index[0].start for shard in arguments[1].start.addressable_shards}))
    return found
vectorised.whole_fits = watched

models = [tag_study().simulate(TAG_TRUTH, seed=seed) for seed in range(14)]
sharded, plain = wa.fit_all(models, method="vmap", memory_gb=0.005), wa.fit_all(models, method="threads")
assert len(devices) > 1 and set(devices) == {3}, devices
assert all(fit.converged for fit in sharded)
for ours, theirs in zip(sharded, plain):
    np.testing.assert_allclose(ours.parameters[["estimate", "se"]], theirs.parameters[["estimate", "se"]], rtol=2e-5)
print("agreed")
"""


@pytest.mark.slow
def test_the_vmap_path_shards_its_chunks_over_three_devices():
    assert python("-c", SHARDED, JAX_NUM_CPU_DEVICES="3").stdout == "agreed\n"


def test_order_changes_no_digit_for_models_whose_starts_ignore_their_data():
    models = [regression().simulate(intercept=2, slope=0.5, sd=1.5, seed=seed) for seed in range(16)]
    forwards, backwards = (wa.fit_all(ordered, errors=False) for ordered in (models, models[::-1]))
    np.testing.assert_array_equal(numbers(forwards), numbers(backwards[::-1]))
