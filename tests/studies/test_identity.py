"""A study's folder holds one study, and each replicate once."""

import shutil

import numpy as np
import pytest

import walleye_ad as wa
from tests.support import known_tags, tag_study
from walleye_ad.io.archive import read_archive, write_archive
from walleye_ad.studies import runners, store


def study(family):
    def model(kind, **rules):
        parameters = {name: wa.Parameter(rules.get(name), scale="log", start=1) for name in ("level", "sd")}
        return wa.Model(lambda p, data: {"y": kind(p["level"], p["sd"])}, parameters, {"y": np.ones(20)})

    return wa.Study(model(wa.likelihood.LogNormal, level=5.0, sd=0.8), model(family), replicates=4, errors=False)


@pytest.mark.parametrize("as_released", [False, True])
def test_another_distribution_is_another_study(tmp_path, as_released):
    first = study(wa.likelihood.LogNormal).run(tmp_path, progress=False).summary("level")
    if as_released:
        about = read_archive(tmp_path / "study.zip", store.FORMAT, store.VERSION)
        del about["identity"]["functions"]
        write_archive(tmp_path / "study.zip", store.FORMAT, store.VERSION, about)
        shutil.rmtree(tmp_path / "fits")
    assert study(wa.likelihood.LogNormal).run(tmp_path, progress=False).summary("level").equals(first)
    with pytest.raises(wa.InputError, match=r"different study.*function"):
        study(wa.likelihood.Gamma).run(tmp_path, progress=False)


def test_a_copied_chunk_counts_once_and_a_stray_one_is_refused(tmp_path):
    for name, seed in (("ours", 1), ("theirs", 2)):
        before = wa.Study(known_tags(), tag_study(), replicates=4, errors=False, seed=seed).run(
            tmp_path / name, chunk=2, progress=False
        )
    chunk, due = min((tmp_path / "theirs/fits").iterdir()), before.summary("natural_mortality")
    shutil.copy(chunk, chunk.with_stem(chunk.stem + " (1)"))
    assert wa.load_results(tmp_path / "theirs").summary("natural_mortality").equals(due)
    shutil.copy(chunk, tmp_path / "ours/fits")
    with pytest.raises(wa.InputError, match="belongs to a different study"):
        wa.load_results(tmp_path / "ours").fits()


def test_a_scheduler_with_no_workers_that_is_then_lost(monkeypatch):
    import distributed

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False, "protocol": "tcp://"}
    with (
        distributed.LocalCluster(n_workers=0, **local) as cluster,
        distributed.Client(cluster.scheduler_address, timeout=2) as client,
    ):
        said = []
        monkeypatch.setattr(runners, "_PATIENCE", 1)
        monkeypatch.setattr(runners, "print", lambda words, file: (said.append(words), cluster.close()), raising=False)
        with pytest.raises(wa.InputError, match="has been lost"):
            study(wa.likelihood.Gamma).run(client=client, progress=False)
    assert "has no workers" in said[0]
