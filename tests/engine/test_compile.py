import ast
import platform
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import walleye_ad as wa
from tests.support import ROOT, STOCK_TRUTH, one, python, regression, stock_study
from walleye_ad.engine import fitting
from walleye_ad.engine.direct import Direct, Tuned
from walleye_ad.engine.programs import options, program, room
from walleye_ad.engine.programs.background import wait_for_background

pytestmark = pytest.mark.optimised

YEARS, AGES = 53, 6
NATURAL = np.random.default_rng(0).uniform(0.2, 0.4, (YEARS, AGES))


def survival_errors(state):
    """XLA's CPU fusion emitters get this gradient wrong by about 6."""
    log_f, log_n = state.reshape(2, YEARS, AGES)
    left = (log_n - (jnp.exp(log_f) + NATURAL))[:-1]
    plus_group = jnp.log(jnp.exp(left[:, 4]) + jnp.exp(left[:, 5]))
    return jnp.sum((log_n[1:] - jnp.column_stack([log_n[:-1, 0], left[:, :4], plus_group])) ** 2)


def test_the_recursion_that_the_default_compiler_gets_wrong_is_right():
    state = np.random.default_rng(1).normal(0, 0.3, 2 * YEARS * AGES)
    steps, values = 1e-5 * np.eye(state.size), jax.vmap(survival_errors)
    differences = (values(state + steps) - values(state - steps)) / 2e-5
    np.testing.assert_allclose(wa.jit(jax.grad(survival_errors))(state), differences, atol=1e-6)
    np.testing.assert_allclose(
        wa.jit(jax.hessian(survival_errors))(state), jax.hessian(survival_errors)(state), atol=1e-10
    )


def test_nothing_is_compiled_anywhere_else():
    """A bare jax.jit may only decorate a function inside another, where the outer compilation governs it."""
    for path in (ROOT / "walleye_ad").rglob("*.py"):
        tree = ast.parse(path.read_text())
        inner = [f for outer in tree.body if isinstance(outer, ast.FunctionDef) for f in outer.body]
        allowed = {id(d) for f in inner if isinstance(f, ast.FunctionDef) for d in f.decorator_list}
        uses = [n for n in ast.walk(tree) if isinstance(n, ast.Attribute) and n.attr in ("jit", "filter_jit", "pmap")]
        assert path.parent.name == "programs" or all(id(use) in allowed for use in uses), path


UNDER_AVX2 = """
import walleye_ad as wa
import jax, numpy as np
from tests.engine.test_compile import AGES, YEARS, survival_errors
from walleye_ad.engine.programs import options
from walleye_ad.engine.programs.program import Program

assert options.miscompiles({}), "the fault no longer shows, so this test proves nothing"
state, gradient = np.random.default_rng(1).normal(0, 0.3, 2 * YEARS * AGES), jax.grad(survival_errors)
jax.default_backend = lambda: "gpu"  # as on a machine that has one
with jax.default_device(jax.devices("cpu")[0]):
    found = [wa.jit(gradient)(state), *(Program(gradient, tier=tier)(state) for tier in options.Tier)]
np.testing.assert_allclose(found, [gradient(state)] * 3, atol=1e-9)

options.CURE = {"xla_an_option_that_has_gone": False}
options._unknown.cache_clear()
try:
    wa.jit(gradient)(state)
except RuntimeError as error:
    print(error)
"""


@pytest.mark.skipif(platform.machine().lower() not in ("x86_64", "amd64"), reason="the fault is known only there")
def test_under_avx2_the_fault_shows_every_route_cures_it_and_a_jaxlib_without_the_cure_is_refused():
    said = python("-c", UNDER_AVX2, XLA_FLAGS="--xla_cpu_max_isa=AVX2").stdout
    assert "compiles wrong derivatives on this processor" in said


def test_the_cure_goes_with_programs_for_any_device():
    assert options.compiler_options(options.Tier.TUNED, "gpu") == options.CURE


@pytest.mark.parametrize("table", ["CURE", "_FOR_SPEED"])
def test_an_option_that_jaxlib_does_not_know_is_dropped_if_no_fault_shows(table, monkeypatch):
    monkeypatch.setitem(getattr(options, table), "xla_no_such_option", 1)
    monkeypatch.setattr(options, "_unknown", cache(options._unknown.__wrapped__))
    found = options.compiler_options(options.Tier.TUNED, "cpu")
    assert "xla_no_such_option" not in found
    assert found["xla_cpu_use_fusion_emitters"] is False


def test_a_single_fit_compiles_only_derivatives_and_a_shape_that_keeps_coming_back_is_tuned(compiled, monkeypatch):
    monkeypatch.setattr(fitting, "_LONG", 0.0)
    model = regression().replace(data={name: each[:23] for name, each in regression().data.items()})
    first = model.fit()
    assert set(compiled) - {"<lambda>"} == {"value_and_gradient", "hessian_products", "derived_changes"}
    for _ in range(fitting._OFTEN - 1):
        assert type(fitting.objective_of(model.definition.design)) is Direct
        model.fit()
    wait_for_background()
    assert type(fitting.objective_of(model.definition.design)) is Tuned
    compiled.clear()
    assert one(model.fit(), "at_ten", "se") == pytest.approx(one(first, "at_ten", "se"), rel=1e-7)
    assert not compiled


def test_a_program_that_has_run_for_long_is_tuned_in_the_background(compiled, monkeypatch):
    cube = program.Program(lambda x: x**3)
    assert cube(2.0) == cube(2.0) == 8
    wait_for_background()
    compiled.clear()
    (entry,) = cube._entries.values()
    monkeypatch.setattr(entry, "_seconds", 1e6)
    assert cube(3.0) == 27
    wait_for_background()
    assert cube(4.0) == 64
    assert len(compiled) == 1


def test_a_fit_imports_only_what_it_needs():
    code = "import sys, walleye_ad as wa; wa.datasets.model('berger').fit().table('abundance'); print(*sys.modules)"
    found = {name.partition(".")[0] for name in python("-c", code).stdout.split()}
    assert not found & {"scipy", "optax", "blackjax", "matplotlib", "jinja2", "formulaic", "tqdm"}


def test_a_file_that_a_script_leaves_open_is_still_written_at_exit(tmp_path):
    code = "import walleye_ad as wa; wa.Fit; loop = [open('left', 'w')]; loop += [loop]; loop[0].write('all of it')"
    python("-c", code, cwd=tmp_path)
    assert (tmp_path / "left").read_text() == "all of it"


def test_float32_is_refused():
    model = regression()
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="needs float64"):
        model.fit()


def test_the_hessian_by_year_is_the_plain_hessian():
    model = stock_study().simulate(STOCK_TRUTH, seed=1)
    model = model.replace(
        natural_mortality=wa.Estimate(by=["age"], blocks=[1992, 2000], prior=wa.LogNormal(0.3, 0.3)),
        selectivity=[
            wa.Estimate(where={"age": 2}, by=["fleet"]),
            wa.Estimate(where={"age": 5, "fleet": "net"}, by=["year"]),
        ],
        survey_timing=wa.Estimate(),
        recruitment=wa.Estimate(by=["year"], groups={"year": [[1995, 2001]]}),
        index=model.data["index"].rename(columns={"sd": "weight"}),
    )
    design = model.definition.design
    theta = design.space.start + np.random.default_rng(0).normal(0, 0.1, len(design.space.start))
    free = design.space.free & (np.arange(len(theta)) % 11 != 3)
    plain = wa.jit(lambda problem, at: jax.hessian(problem.objective)(at))(design.problem, theta)
    np.testing.assert_allclose(Tuned(design).hessian(theta, free), plain[np.ix_(free, free)], rtol=1e-9, atol=1e-8)


@pytest.mark.optimised
def test_a_long_list_of_models_of_one_shape_is_tuned_for_at_once(monkeypatch):
    monkeypatch.setattr(fitting, "_MANY", 4)
    tags = wa.datasets.model("tag-shedding")
    models = [tags.replace(shedding=wa.Estimate(by="tag", bounds=(0, top))) for top in (1, 2, 3, 4)]
    fits = wa.fit_all(models)
    assert type(fitting.objective_of(models[0].definition.design)) is Tuned
    due = tags.replace(shedding=wa.Estimate(by="tag")).fit().objective
    assert [fit.objective for fit in fits] == pytest.approx([due] * 4, abs=1e-8)


@pytest.mark.skipif(not room.mapped_share(), reason="only Linux has the limit")
def test_programs_are_let_go_before_the_process_runs_out_of_mappings(monkeypatch):
    from walleye_ad.engine.programs.program import program

    total, shares = program()(lambda x: (2 * x).sum()), []
    for size in range(1, 61):
        assert total(np.ones(size)) == 2 * size
        shares.append(room.mapped_share())
        monkeypatch.setattr(room, "_FULL", 0.0 if size > 40 else 1.0)
    assert min(np.diff(shares)) < -0.5 * (shares[39] - shares[0]) < 0
