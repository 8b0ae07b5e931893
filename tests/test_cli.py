import json
import os
import shutil
import signal
import subprocess
import sys

import pandas as pd
import pytest

import walleye_ad as wa
from tests.support import ERIE_TAGS, ROOT, python
from walleye_ad.cli import main

pytestmark = pytest.mark.optimised


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    out = tmp_path_factory.mktemp("lake-erie")
    with pytest.MonkeyPatch.context() as patch:  # the module's mark does not reach a fixture of this scope
        patch.delenv("WALLEYE_AD_COMPILE")
        assert main(["example", "lake-erie", "--out", str(out)]) == 0
    return out


def test_the_example_agrees_with_the_task_groups_table_8_as_the_independent_fit_does(example):
    summary = json.loads((example / "summary.json").read_text())
    expected = {"correlation_log_age_2": 0.92, "correlation_log_total": 0.85, "ratio_of_totals": 1.23}
    assert summary["table_8"] == pytest.approx(expected, abs=0.005)
    assert (summary["converged"], summary["n_parameters"], summary["on_boundary"], summary["simulated"]) == (
        True,
        276,
        [],
        False,
    )
    assert "catch at age for only one year" in (example / "report.html").read_text()
    assert (example / "table_8_comparison.png").read_bytes().startswith(b"\x89PNG")


def test_the_examples_inputs_can_be_refitted_and_an_edit_is_never_overwritten(example, tmp_path, capsys):
    folder = shutil.copytree(example, tmp_path / "copy")
    assert main(["fit", str(folder / "model.toml"), "--out", str(tmp_path / "results")]) == 0
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "results/abundance.csv"), pd.read_csv(example / "abundance.csv")
    )
    (folder / "model.toml").write_text(edited := (folder / "model.toml").read_text().replace("0.32", "0.3"))
    assert main(["example", "lake-erie", "--out", str(folder)]) == 2
    assert "would be overwritten" in capsys.readouterr().err
    assert (folder / "model.toml").read_text() == edited


def test_a_fit_that_fails_exits_1_and_still_writes_everything(tmp_path):
    (tmp_path / "releases.csv").write_text("year,released\n1,1000\n2,1000\n")
    (tmp_path / "recoveries.csv").write_text("release_year,year,recovered\n1,1,100\n1,2,60\n2,2,95\n")
    tables = 'model = "brownie"\nreleases = "releases.csv"\nrecoveries = "recoveries.csv"\n'
    (tmp_path / "model.toml").write_text(tables + "reporting = {}\nfishing_mortality = {}\n")
    assert main(["fit", str(tmp_path / "model.toml"), "--out", str(tmp_path / "out")]) == 1
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert not summary["converged"]
    assert "reporting" in summary["status"]
    assert {"report.html", "reporting.csv", "residuals_recoveries.csv"} <= {
        file.name for file in (tmp_path / "out").iterdir()
    }


def test_bad_input_exits_2_with_one_line(tmp_path, capsys):
    assert main(["fit", str(tmp_path / "none.toml"), "--out", str(tmp_path / "out")]) == 2
    assert (
        capsys.readouterr().err == f"walleye-ad: {tmp_path / 'none.toml'}: cannot be read: No such file or directory.\n"
    )


def test_results_never_overwrite_an_input(tmp_path, capsys):
    folder = shutil.copytree(ERIE_TAGS, tmp_path / "case")
    model, rates = folder / "model.toml", (folder / "known_reporting.csv").rename(folder / "reporting.csv")
    model.write_text(model.read_text().replace("known_reporting.csv", rates.name))
    assert main(["fit", str(model), "--out", str(folder)]) == 2
    assert "reporting.csv: this is an input" in capsys.readouterr().err
    assert rates.read_bytes() == (ERIE_TAGS / "known_reporting.csv").read_bytes()


def test_help_lists_the_examples_without_importing_jax(tmp_path):
    done = python("-X", "importtime", "-m", "walleye_ad", "--help", cwd=tmp_path)
    assert "lake-erie" in done.stdout
    assert "jax" not in done.stderr


@pytest.mark.parametrize("first", ["jax", "walleye_ad"])
def test_float64_is_on_whichever_is_imported_first(first, tmp_path):
    code = f"import {first}, walleye_ad, jax; print(jax.numpy.ones(1).dtype)"
    assert python("-c", code, cwd=tmp_path, JAX_ENABLE_X64="0").stdout == "float64\n"


@pytest.mark.slow
def test_the_installed_wheel_runs_elsewhere_and_a_repeat_compiles_nothing(tmp_path):
    python("-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path, cwd=ROOT)
    shutil.unpack_archive(next(tmp_path.glob("*.whl")), tmp_path / "site", "zip")
    environment = {
        "PYTHONPATH": str(tmp_path / "site"),
        "WALLEYE_AD_CACHE": str(tmp_path / "cache"),
        "JAX_LOG_COMPILES": "1",
    }
    assert (
        str(tmp_path)
        in python("-c", "import walleye_ad; print(walleye_ad.__file__)", cwd=tmp_path, **environment).stdout
    )
    runs = [
        python("-m", "walleye_ad", "example", "lake-erie", "--out", "out", cwd=tmp_path, **environment)
        for _ in range(2)
    ]
    assert runs[0].stdout == runs[1].stdout
    for words in ("tracing hessian_products", "XLA compilation"):
        assert [words in run.stderr for run in runs] == [True, False]


AS_IN_A_TERMINAL = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); import walleye_ad.__main__"


@pytest.mark.skipif(os.name != "posix", reason="it sends signals")
@pytest.mark.parametrize(("presses", "after"), [(1, "import jax"), (1, "Compiling"), (2, "Compiling")])
def test_ctrl_c_ends_a_command_cleanly_whatever_it_is_doing(presses, after, tmp_path):
    running = subprocess.Popen(
        [sys.executable, "-v", "-c", AS_IN_A_TERMINAL, "example", "lake-erie", "--out", tmp_path],
        env=os.environ | {"WALLEYE_AD_COMPILE": "full", "JAX_LOG_COMPILES": "1"},
        stderr=subprocess.PIPE,
        text=True,
    )
    next(line for line in running.stderr if after in line.replace("'", ""))
    running.send_signal(signal.SIGINT)
    if presses == 2:
        next(line for line in running.stderr if "interrupted" in line)
        running.send_signal(signal.SIGINT)
    said = running.communicate()[1]
    assert running.returncode == 130
    assert "Traceback" not in said
    assert not (tmp_path / "report.html").exists()


def test_a_table_in_place_of_a_model_file_is_told_so(tmp_path, capsys):
    assert main(["fit", str(tmp_path / "loon.xlsx"), "--out", str(tmp_path), "--diagnostics", "leave_out"]) == 2
    assert "this is a table. Give a TOML file" in capsys.readouterr().err


def test_a_diagnostic_gets_its_folder_and_joins_the_report(tmp_path):
    model = ERIE_TAGS.parent / "erie_shedding/model.toml"
    assert main(["fit", str(model), "--out", str(tmp_path), "--diagnostics", "quantile-residuals"]) == 0
    due = wa.diagnostics.quantile_residuals(wa.load(model).fit())
    assert due.title in (tmp_path / "report.html").read_text()
    written = pd.read_csv(tmp_path / f"quantile-residuals/{due.tables[0]}.csv")
    pd.testing.assert_frame_equal(written, due.table(), check_dtype=False)


@pytest.mark.slow
def test_the_benchmark_times_each_case_and_counts_the_fits_that_converged(capsys):
    assert main(["benchmark", "--replicates", "3"]) == 0
    heading, _, _, _, *rows = capsys.readouterr().out.splitlines()
    assert heading.startswith(f"walleye-ad {wa.__version__} with JAX")
    assert [row.rsplit("ms", 1)[1].strip() for row in rows] == ["1 of 1", "3 of 3"] * 2
    assert main(["benchmark", "--replicates", "0"]) == 2
    assert "--replicates must be 1 or more" in capsys.readouterr().err
