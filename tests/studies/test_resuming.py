"""Study files, kills and clusters. Every process and scheduler here is the test's own, on this machine."""

import json
import os
import signal
import subprocess
import sys
import threading
import time

import distributed
import filelock
import pandas as pd
import pytest

import walleye_ad as wa
from tests.support import STOCK_TRUTH, grid, operating, regression, stock_study
from walleye_ad.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning")

STUDY = """
replicates = 400
errors = false

[scenarios]
mortality = [0.2, 0.4]

[generating]
model = "brownie"
releases = "releases.csv"
reporting = 0.5
fishing_mortality = 0.3
natural_mortality = "{mortality}"

[process_error]
fishing_mortality = { sd = 0.2, by = ["year"] }

[estimating]
fishing_mortality = { by = ["year"] }
natural_mortality = {}
"""


def write_study(folder, text=STUDY):
    grid(year=range(1, 6)).assign(released=2000).to_csv(folder / "releases.csv", index=False)
    (folder / "study.toml").write_text(text)
    return folder / "study.toml"


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    return (
        wa.load_study(write_study(tmp_path_factory.mktemp("whole"))).run(progress=False).estimates("natural_mortality")
    )


def parts(out):
    return {path: path.stat().st_mtime_ns for path in out.glob("fits/*.parquet")}


def await_results(out):
    deadline = time.monotonic() + 300
    while not parts(out):
        assert time.monotonic() < deadline
        time.sleep(0.005)


def test_a_killed_study_resumes_with_nothing_lost_or_repeated(whole, tmp_path, capsys):
    command, out = ["study", str(write_study(tmp_path)), "--out", str(tmp_path / "out")], tmp_path / "out"
    with subprocess.Popen(
        [sys.executable, "-m", "walleye_ad", *command, "--workers", "1"], stderr=subprocess.DEVNULL
    ) as process:
        await_results(out)
        process.kill()
    before = parts(out)
    assert 0 < len(wa.load_results(out).fits()) < 800
    assert main(command) == 0
    assert "800/800" in capsys.readouterr().err
    assert before.items() <= parts(out).items()
    pd.testing.assert_frame_equal(wa.load_results(out).estimates("natural_mortality"), whole, check_exact=True)
    assert not pd.read_parquet(out / "fits").duplicated(["scenario", "replicate"]).any()
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["fits"], summary["converged_fits"], summary["simulated"]) == (800, 800, True)
    assert (pd.read_csv(out / "summary_natural_mortality.csv")["median_relative_error"].abs() < 0.02).all()


@pytest.mark.parametrize(
    ("old", "new", "part"),
    [
        ("reporting = 0.5", "reporting = 0.6", "generating"),
        ("natural_mortality = {}", "natural_mortality = { start = 0.3 }", "estimating"),
        ("sd = 0.2", "sd = 0.1", "process_error"),
        ("errors = false", "errors = false\nseed = 2", "seed"),
        ("[0.2, 0.4]", "[0.2, 0.5]", "scenarios"),
    ],
)
def test_a_changed_study_is_refused(old, new, part, tmp_path):
    small = STUDY.replace("400", "2")
    wa.load_study(write_study(tmp_path, small)).run(tmp_path / "out", progress=False)
    with pytest.raises(wa.InputError, match=f"a different study.*What changed: .*{part}"):
        wa.load_study(write_study(tmp_path, small.replace(old, new))).run(tmp_path / "out")


def test_a_changed_table_a_second_runner_and_a_damaged_file_are_refused(tmp_path):
    path, out = write_study(tmp_path, STUDY.replace("400", "2")), tmp_path / "out"
    study = wa.load_study(path)
    study.run(out, progress=False)
    with filelock.FileLock(out / ".lock"), pytest.raises(wa.InputError, match="another process"):
        study.run(out)
    next(iter(parts(out))).write_bytes(b"PAR1")
    with pytest.raises(wa.InputError, match="damaged"):
        study.run(out)
    (tmp_path / "releases.csv").write_text((tmp_path / "releases.csv").read_text().replace("2000", "2001", 1))
    with pytest.raises(wa.InputError, match="a different study"):
        wa.load_study(path).run(out)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replicates", "replicate", "line 2: unknown key 'replicate'. Did you mean 'replicates'?"),
        ('"{mortality}"', "0.3", "no model uses 'mortality'"),
        ("reporting = 0.5", 'reporting = "{mortalty}"', "unknown factor 'mortalty'. Did you mean 'mortality'?"),
        ("sd = 0.2", "sd = -1", "sd of a process error"),
        ("fishing_mortality = 0.3", "", "give true values for fishing_mortality"),
    ],
)
def test_a_bad_study_file_exits_2(old, new, message, tmp_path, capsys):
    assert main(["study", str(write_study(tmp_path, STUDY.replace(old, new))), "--out", str(tmp_path / "out")]) == 2
    assert message in capsys.readouterr().err


def test_a_study_file_can_take_its_truth_from_a_saved_fit(tmp_path):
    fit = wa.load_study(write_study(tmp_path)).model(0, mortality=0.2).fit()
    fit.save(tmp_path / "tags.fit")
    results = wa.load_study(write_study(tmp_path, 'replicates = 2\ngenerating = { fit = "tags.fit" }')).run(
        progress=False
    )
    assert set(results.estimates("natural_mortality")["truth"]) == {fit.table("natural_mortality")["estimate"].item()}


@pytest.fixture(scope="module")
def client():
    # The workers start with float64 switched off, as on a cluster that inherits nothing.
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(**settings, env={"JAX_ENABLE_X64": "0"}) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.slow
def test_a_cluster_gives_every_digit_even_when_a_worker_is_killed(whole, client, tmp_path):
    workers, out = client.run(os.getpid), tmp_path / "out"

    def kill_one():
        await_results(out)
        os.kill(next(iter(workers.values())), signal.SIGKILL)

    killer = threading.Thread(target=kill_one)
    killer.start()
    status = main(["study", str(write_study(tmp_path)), "--out", str(out), "--scheduler", client.scheduler.address])
    killer.join()
    assert status == 0
    assert os.getpid() not in workers.values()
    client.wait_for_workers(2, timeout=120)
    assert set(client.run(os.getpid).values()) != set(workers.values())
    pd.testing.assert_frame_equal(wa.load_results(out).estimates("natural_mortality"), whole, check_exact=True)


def test_a_function_defined_in_a_notebook_runs_on_a_cluster(client):
    shift = 3.0
    model = regression(
        function=lambda p, data: {"y": wa.likelihood.Normal(p["intercept"] + shift + p["slope"] * data["x"], p["sd"])}
    )
    study = wa.Study(model.replace(intercept=1, slope=0.5, sd=1), model, replicates=6)
    there, here = (study.run(client=given, chunk=2, progress=False).estimates("slope") for given in (client, None))
    pd.testing.assert_frame_equal(there, here, check_exact=True)


@pytest.mark.slow
def test_a_closed_loop_with_a_rule_from_a_notebook_runs_on_a_cluster(client):
    top, truth = 0.3, operating(stock_study().simulate(STOCK_TRUTH, seed=1).fit(errors=False))
    procedures = {"own": lambda status: top if status.abundance > 2e6 else 0.1}
    loop = wa.management.ClosedLoop(truth, procedures, limit=2e6, years=3, replicates=2)
    there, here = (loop.run(client=given, progress=False).trajectories("own") for given in (client, None))
    pd.testing.assert_frame_equal(there, here, check_exact=True)
