"""Nothing replaces an input, and a folder of results is wholly of one run."""

import errno
import json
import os
from pathlib import Path

import jax.numpy as jnp
import pandas as pd
import pytest

import walleye_ad as wa
from tests.support import python
from walleye_ad.cli import fit as command
from walleye_ad.cli import main

RETURNS = "release_year,year,recovered\n1,1,55\n1,2,34\n1,3,20\n2,2,60\n2,3,31\n3,3,52\n"


@pytest.fixture
def home(tmp_path):
    (tmp_path / "releases.csv").write_text("year,released\n1,500\n2,500\n3,500\n")
    (tmp_path / "recoveries.csv").write_text(RETURNS)
    return tmp_path


def model_file(home, rest="reporting = 0.5\nnatural_mortality = 0.2", releases='"releases.csv"'):
    text = f'model = "brownie"\nreleases = {releases}\nrecoveries = "recoveries.csv"\n{rest}\n'
    (home / "model.toml").write_text(text, encoding="utf-8")
    return home / "model.toml"


def run(home, *rest, flags=()):
    return main(["fit", str(model_file(home, *rest)), "--out", str(home / "out"), *flags])


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", ["natural_mortality.csv", "Natural_Mortality.CSV"])
def test_an_input_is_never_replaced(home, name):
    (known := home / name).write_text("year,value\n1,0.2\n2,0.25\n3,0.3\n")
    fit = wa.load(model_file(home)).replace(natural_mortality=known).fit()
    before = contents(home)
    for write, target in ((fit.write, home), (fit.report, known), (fit.save, home / "model.toml")):
        with pytest.raises(wa.InputError, match="this is an input"):
            write(target)
    assert contents(home) == before


def test_nor_is_one_that_was_read_by_other_means(home):
    (home / "reporting.csv").write_text("fleet,value\nnet,0.5\n")
    with pytest.raises(wa.InputError, match=r"reporting\.csv: this is no table of results"):
        wa.load(model_file(home)).fit().write(home)


def test_our_own_tables_may_be_read_and_written_again(tmp_path):
    for tags in (4, 6):
        releases = pd.DataFrame({"tag": range(tags), "year": 2001})
        wa.tagging.tables(releases, releases.head(2).assign(year=2002)).write(tmp_path)
        assert wa.read(tmp_path / "releases.csv").frame()["released"].item() == tags


def test_an_earlier_run_goes_and_all_else_stays(home):
    assert run(home, flags=["--admb", "--diagnostics", "goodness-of-fit"]) == 0
    (home / "out/mine.csv").write_text("a\n1\n")
    (home / "out/model.rep").write_text("edited")
    with pytest.warns(UserWarning, match=r"not of this run.*model\.rep"):
        assert run(home, "survival = {}\nrecovery_rate = {}") == 0
    left = contents(home / "out").keys()
    assert {"mine.csv", "model.rep", "survival.csv"} <= left
    assert not left & {"fishing_mortality.csv", "model.par", "goodness-of-fit/test.csv"}


def test_a_record_cannot_reach_outside_its_folder(home):
    run(home)
    record = json.loads((home / "out/.walleye-ad.json").read_text())
    (home / "copy.csv").write_bytes((home / "out/reporting.csv").read_bytes())
    record["fit"]["../copy.csv"] = record["fit"]["reporting.csv"]
    (home / "out/.walleye-ad.json").write_text(json.dumps(record))
    run(home)
    assert (home / "copy.csv").exists()


@pytest.mark.parametrize("name", ["fishing_mortality.csv", "report.html", "disk"])
def test_a_locked_file_or_a_full_disk_changes_nothing(home, monkeypatch, capsys, name):
    run(home, flags=["--admb"])
    before, replace, synced = contents(home / "out"), os.replace, []

    def locked(source, target):
        if Path(target).name == name:
            raise PermissionError(errno.EACCES, "Access is denied", str(source), None, str(target))
        replace(source, target)

    def full(_):
        synced.append(1)
        if name == "disk" and len(synced) > 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "replace", locked)
    monkeypatch.setattr(os, "fsync", full)
    assert run(home, "reporting = 0.9\nnatural_mortality = 0.2") == 2
    message = capsys.readouterr().err
    assert contents(home / "out") == before
    assert ".partial" not in message
    assert ("No space" if name == "disk" else f"{name}: Access is denied. If it is open") in message


def test_every_quantity_has_a_file_of_its_own(tmp_path):
    def function(p, data):
        return {
            "fit": jnp.sum((data["y"] - p["K"]) ** 2),
            **{name: wa.Derived(p["K"]) for name in ("k", "B/B0", "con")},
        }

    wa.Model(function, {"K": wa.Estimate(start=1)}, {"y": [4.0, 6.0]}).fit().write(tmp_path)
    files = json.loads((tmp_path / "summary.json").read_text())["files"]
    assert files == {"k": "k_2.csv", "B/B0": "B_B0.csv", "con": "_con.csv"}
    assert {path.name for path in tmp_path.glob("*.csv")} == {"K.csv", *files.values()}


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("marqués.csv", r'"marqu\u00e9s.csv"'),
        ("data/King's Bay/tags.csv", r'''"data\King's Bay\tags.csv"'''),
        ("temp/new.csv", r'"temp\new.csv"  # or "old\x.csv"'),
        ("temp/new.csv", r'"temp\\new.csv"'),
        ("temp/new.csv", r"{ file = 'temp\new.csv' }"),
    ],
)
def test_windows_paths(home, name, written):
    (home / name).parent.mkdir(parents=True, exist_ok=True)
    (home / "releases.csv").rename(home / name)
    assert len(wa.load(model_file(home, releases=written)).data["releases"]) == 3


def test_a_network_share_keeps_its_two_slashes(home):
    from walleye_ad.models.files import file_in, read_toml

    for written in (r"'\\server\fish\tags.csv'", r'"\\server\fish\tags.csv"', r'"\\\\server\\fish\\tags.csv"'):
        name = read_toml(model_file(home, releases=written))["releases"]
        assert file_in(home, name).as_posix() == "//server/fish/tags.csv"


def test_a_code_page_that_lacks_a_letter(home):
    path = model_file(home, 'title = "\u2265 450 mm"\nreporting = 0.5\nnatural_mortality = 0.2')
    done = python("-m", "walleye_ad", "fit", str(path), "--out", str(home / "out"), PYTHONIOENCODING="cp1252")
    assert (done.returncode, done.stdout[:13]) == (0, r"\u2265 450 mm")


def test_an_unforeseen_error_has_a_status_of_its_own(home, monkeypatch, capsys):
    monkeypatch.setattr(command, "run", lambda _: 1 / 0)
    assert run(home) == 3
    assert "not foreseen" in capsys.readouterr().err
