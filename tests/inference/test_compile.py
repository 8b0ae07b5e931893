import ast

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import walleye_ad as wa
from tests.support import ROOT, STOCK_TRUTH, regression, stock_study
from walleye_ad.inference import compile as compiling
from walleye_ad.inference.objective import Objective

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
        assert path.name == "compile.py" or all(id(use) in allowed for use in uses), path


def test_an_option_that_jaxlib_does_not_know_is_dropped(monkeypatch):
    monkeypatch.setitem(compiling._CPU_OPTIONS, "xla_no_such_option", 1)
    options = compiling.compiler_options.__wrapped__()
    assert "xla_no_such_option" not in options
    assert options["xla_cpu_use_fusion_emitters"] is False


def test_float32_is_refused():
    model = regression()
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="needs float64"):
        model.fit()


def test_new_data_and_new_rules_of_one_shape_compile_nothing(caplog):
    study = stock_study()
    study.simulate(STOCK_TRUTH, seed=1).fit().table("abundance")
    variant = study.simulate(STOCK_TRUTH, seed=2).replace(
        selectivity=wa.Estimate(where={"age": 2}), natural_mortality=0.25
    )
    with jax.log_compiles():
        variant.fit().table("abundance")
    assert not caplog.records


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
    design = model._design
    theta = design.space.start + np.random.default_rng(0).normal(0, 0.1, len(design.space.start))
    free = design.space.free & (np.arange(len(theta)) % 11 != 3)
    plain = wa.jit(lambda problem, at: jax.hessian(problem.objective)(at))(design.problem, theta)
    np.testing.assert_allclose(Objective(design).hessian(theta, free), plain[np.ix_(free, free)], rtol=1e-9, atol=1e-8)
