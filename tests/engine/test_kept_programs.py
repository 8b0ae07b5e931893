"""Programs on disk are loaded without tracing, are never stale, and cost only time when they go wrong."""

import errno
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import walleye_ad as wa
from tests.support import ROOT, one, python, regression
from walleye_ad.engine import evaluator
from walleye_ad.engine.programs import keys, store
from walleye_ad.engine.programs.background import wait_for_background
from walleye_ad.engine.programs.program import Program


@pytest.fixture
def restart(tmp_path, monkeypatch, compiled):
    """Programs are kept in a new folder. Calling this forgets those in memory, as a new process would have."""
    monkeypatch.setenv("WALLEYE_AD_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(keys, "IMPORTED_AT", np.inf)

    def forget():
        wait_for_background()
        for each in (evaluator.value_and_gradient, evaluator.hessian_products):
            monkeypatch.setattr(each, "_entries", {})
        compiled.clear()

    forget()
    yield forget
    wait_for_background()


def slope():
    return one(regression().fit(errors=False), "slope")


def entries():
    wait_for_background()
    return sorted(store.folder().iterdir())


def test_a_repeat_loads_its_programs_without_tracing_them(restart, compiled):
    first = slope()
    assert "value_and_gradient" in compiled
    restart()
    assert slope() == first
    assert not compiled


@pytest.mark.parametrize("part", ["library", "versions", "processor", "_installed"])
def test_other_code_or_hardware_has_other_programs(part, restart, compiled, monkeypatch):
    slope()
    restart()
    monkeypatch.setattr(keys, part, lambda *_: "another")
    slope()
    assert "value_and_gradient" in compiled


def test_the_key_reads_the_version_of_jax_its_settings_and_the_compilers_flags(monkeypatch):
    found = [keys.surroundings(jax.devices())]
    with jax.log_compiles():
        assert keys.surroundings(jax.devices()) == found[0]
    with jax.threefry_partitionable(False):
        found.append(keys.surroundings(jax.devices()))
    for change in (
        lambda: monkeypatch.setattr(keys.jax, "__version__", "0.10.9"),
        lambda: monkeypatch.setattr(keys.jaxlib, "__version__", "0.10.9"),
        lambda: monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_max_isa=SSE4_2"),
    ):
        change()
        found.append(keys.surroundings(jax.devices()))
    assert len(set(found)) == 5


def test_the_key_reads_the_processors_instruction_sets(monkeypatch):
    features = np._core._multiarray_umath.__cpu_features__
    before = keys.processor.__wrapped__()
    monkeypatch.setitem(features, next(name for name in features if features[name]), False)
    assert keys.processor.__wrapped__() != before


RICKER = """
import pandas as pd, walleye_ad as wa, sys
table = pd.DataFrame({"spawners": [1.0, 2, 3, 4, 6], "recruits": [2.1, 3.3, 3.4, 3.9, 3.0]})
print(wa.StockRecruitment(data=table, curve=sys.argv[1]).fit().table("alpha")["estimate"].item())
"""


@pytest.mark.slow
def test_an_edit_to_the_library_or_another_form_of_model_is_not_given_the_old_program(tmp_path):
    shutil.copytree(ROOT / "walleye_ad", tmp_path / "walleye_ad")

    def alpha(curve="ricker"):
        return float(python("-c", RICKER, curve, cwd=tmp_path, WALLEYE_AD_CACHE=str(tmp_path / "cache")).stdout)

    first, source = alpha(), tmp_path / "walleye_ad/population/recruitment.py"
    assert any((tmp_path / "cache").glob("*/*"))
    assert alpha("beverton_holt") > 1.2 * first
    source.write_text(source.read_text().replace("return jnp.multiply(alpha,", "return 2 * jnp.multiply(alpha,"))
    assert alpha() == pytest.approx(first / 2)


def test_nothing_is_kept_or_loaded_once_the_code_has_changed_under_a_running_python(restart, monkeypatch):
    monkeypatch.setattr(keys, "IMPORTED_AT", Path(keys.__file__).stat().st_mtime - 1)
    assert store.folder() is None


def by_number(target):
    return lambda p, data: (p["x"] - target) ** 2


def by_array(target):
    targets = np.r_[np.zeros(5000), 10_001 * target, np.zeros(5000)]
    return lambda p, data: jnp.mean((p["x"] - targets) ** 2)


def by_inner_constant(target):
    """JAX's printout of this trace does not show the array."""
    targets = np.array([target, target])
    return lambda p, data: jax.jit(lambda x: jnp.sum((x - targets) ** 2))(p["x"])


def by_own_family(target):
    class Shifted(wa.likelihood.Normal):
        def log_density(self, observed):
            return -((self.mean - target) ** 2)

    return lambda p, data: {"y": Shifted(p["x"], 1.0)}


def by_callback(target):
    def function(p, data):
        return (p["x"] - jax.pure_callback(lambda: np.float64(target), jax.ShapeDtypeStruct((), float))) ** 2

    return function


def by_linear_algebra(target):
    return lambda p, data: (jnp.linalg.solve(jnp.array([[2.0, 1], [1, 1]]), jnp.array([p["x"], target]))[0]) ** 2


@pytest.mark.parametrize(
    "make", [by_number, by_array, by_inner_constant, by_own_family, by_callback, by_linear_algebra]
)
@pytest.mark.parametrize("where", ["on disk", "in memory"])
def test_a_function_that_closes_over_something_else_is_not_given_the_old_program(make, where, restart):
    for target in (3.0, 3.0, 3.001):
        fit = wa.Model(make(target), {"x": wa.Estimate()}, {"y": 0.0}).fit()
        assert one(fit, "x") == pytest.approx(target, abs=1e-9)
        if where == "on disk":
            restart()


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
def test_a_mended_rule_for_a_derivative_is_not_given_the_old_program(kind, restart):
    def fit(multiple):
        if kind == "jvp":
            square = jax.custom_jvp(jnp.square)
            square.defjvps(lambda change, _, x: multiple * x * change)
        else:
            square = jax.custom_vjp(jnp.square)
            square.defvjp(lambda x: (x * x, x), lambda x, change: (multiple * x * change,))
        restart()
        return wa.Model(lambda p, data: square(p["x"] - 3) + p["x"] ** 2, {"x": wa.Estimate()}).fit()

    assert "derivative check failed" in fit(2.5).status
    assert one(fit(2.0), "x") == pytest.approx(1.5)


def test_a_closure_is_known_by_its_whole_trace(restart):
    def total(numbers):
        return Program(lambda x: (x * numbers).sum())(2.0)

    numbers = np.ones(100_000)
    assert total(numbers) == total(numbers) == 200_000
    assert len(entries()) == 1
    assert total(numbers + (np.arange(100_000) == 51_234)) == 200_002


DAMAGE = {
    "cut": lambda content, _: content[: len(content) // 2],
    "empty": lambda content, _: b"",
    "one bit": lambda content, _: content[:-900] + bytes([content[-900] ^ 1]) + content[-899:],
    "another's": lambda _, other: other,
    "whole, but no program": None,
}


@pytest.mark.parametrize("name", DAMAGE)
def test_a_damaged_entry_is_compiled_again_and_replaced(name, restart, compiled):
    first = slope()
    (entry,) = entries()
    store.write("other", store.read(entry.name))
    if DAMAGE[name]:
        entry.write_bytes(DAMAGE[name](entry.read_bytes(), entry.with_name("other").read_bytes()))
    else:
        store.write(entry.name, b"no pickle")
    for traced in (True, False):
        restart()
        assert slope() == first
        assert bool(compiled) == traced


def test_a_full_disk_leaves_nothing_behind(restart, monkeypatch):
    def fill(path, content, write=Path.write_bytes):
        write(path, content[:100])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill)
    assert slope() == pytest.approx(0.5, abs=0.1)
    assert not entries()


def test_a_folder_that_cannot_be_made_is_done_without(restart, tmp_path):
    (tmp_path / "cache").write_text("a file")
    assert slope() == pytest.approx(0.5, abs=0.1)


def test_the_folder_keeps_the_latest_used_within_its_bound(restart, monkeypatch):
    monkeypatch.setattr(store, "MOST_BYTES", 3500)
    abandoned = store.folder() / "left.partial"
    abandoned.write_bytes(b"by a process that was killed")
    os.utime(abandoned, (1, 1))
    for time, key in enumerate("abc", start=2):
        store.write(key, bytes(1000))
        os.utime(store.folder() / key, (time, time))
    assert store.read("a")
    store.write("d", bytes(1000))
    assert [each.name for each in entries()] == ["a", "c", "d"]


@pytest.mark.skipif(not hasattr(os, "getuid"), reason="permissions of POSIX")
def test_the_folder_is_private_and_what_others_could_have_written_is_never_loaded(restart, monkeypatch):
    store.write("planted", b"code")
    folder = store.folder()
    assert folder.stat().st_mode & 0o777 == 0o700
    folder.chmod(0o777)
    assert store.read("planted") is None
    assert folder.stat().st_mode & 0o777 == 0o700
    monkeypatch.setattr(os, "getuid", lambda: 4321)
    folder.rename(folder.with_name("programs-4321"))  # which that user does not own
    assert store.folder() is None


@pytest.mark.slow
def test_processes_that_share_a_folder_at_once_agree(tmp_path):
    environment = os.environ | {"WALLEYE_AD_CACHE": str(tmp_path)}
    command = [sys.executable, "-c", RICKER, "ricker"]
    running = [subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) for _ in range(3)]
    answers = {each.communicate()[0] for each in running}
    later = python(*command[1:], WALLEYE_AD_CACHE=str(tmp_path), JAX_LOG_COMPILES="1")
    assert answers == {later.stdout}
    assert not later.stderr
