"""What each release promises: its public names, signatures and flags, and that its saved files open.

A line of `released/interface.txt` may gain an optional argument or a choice, and lines may be added. Nothing else may
change. The files beside it are never rewritten.
"""

import dataclasses
import inspect
import json
import shutil
import sys
from collections.abc import Mapping
from functools import cached_property

import pandas as pd
import pytest

import walleye_ad as wa
from tests.support import ROOT, grid
from walleye_ad.cli.process import parser
from walleye_ad.studies import runners

RELEASED = ROOT / "tests/released"
# Users are given these, and never make them.
RESULTS = (
    wa.Abundance,
    wa.Analysis,
    wa.Assessment,
    wa.Check,
    wa.Fit,
    wa.InputError,
    wa.Posterior,
    wa.StudyResults,
    wa.TagPlan,
    wa.management.LoopResults,
)


def public(module=wa, prefix="wa"):
    for name in sorted(module.__all__):
        each = getattr(module, name)
        if inspect.ismodule(each):
            yield from public(each, f"{prefix}.{name}")
            continue
        yield f"{prefix}.{name}", each
        for key, member in inspect.getmembers(each) if inspect.isclass(each) else ():
            ours = inspect.isroutine(member) and str(getattr(member, "__module__", "")).startswith("walleye_ad")
            if not key.startswith("_") and (ours or isinstance(member, property | cached_property)):
                yield f"{prefix}.{name}.{key}", member


def described(name, each):
    if inspect.isclass(each) and issubclass(each, RESULTS):
        fields = dataclasses.fields(each) if dataclasses.is_dataclass(each) else ()
        return " ".join([f"{name}:", *(field.name for field in fields if not field.name.startswith("_"))])
    if not callable(each):
        return name
    parameters = (p.replace(annotation=p.empty) for p in inspect.signature(each).parameters.values())
    return f"{name}{inspect.Signature(parameters)}"


def interface():
    yield from (described(*each) for each in public())
    for command, own in parser()._subparsers._group_actions[0].choices.items():
        for action in own._actions:
            flag = "/".join(action.option_strings) or action.metavar
            yield " ".join(["walleye-ad", command, flag, *["required"] * action.required, *(action.choices or ())])
    yield from (f'model = "{key}"' for key in wa.models.files.MODELS)


def is_a_door(line):
    """The members by which one folder of the library reads another's objects. Their docstrings disown them."""
    each = dict(public()).get(line.partition("(")[0])
    return "the library's own, and may change" in (inspect.getdoc(each) or "")


def test_the_interface_is_as_released():
    released, found = (RELEASED / "interface.txt").read_text().splitlines(), list(interface())
    assert [line for line in found if not is_a_door(line)] == released


def test_every_public_name_has_a_docstring():
    for name, each in public():
        if isinstance(each, Mapping):  # a constant
            continue
        text = inspect.getdoc(each) or ""
        assert text, name
        assert not text.startswith(name.rpartition(".")[2] + "("), name  # as a dataclass makes up


def test_the_files_of_version_1_open_whole():
    due = json.loads((RELEASED / "1/expected.json").read_text())
    fit, posterior = wa.load_fit(RELEASED / "1/tags.fit"), wa.load_posterior(RELEASED / "1/tags.posterior")
    study, loop = wa.load_results(RELEASED / "1/study"), wa.management.load_results(RELEASED / "1/loop")
    found = {
        "fit": fit.table("natural_mortality"),
        "posterior": posterior.table("natural_mortality"),
        "study": study.summary("natural_mortality"),
        "loop": loop.performance(),
    }
    for name, table in found.items():
        pd.testing.assert_frame_equal(table[list(due[name])], pd.DataFrame(due[name]), check_dtype=False)
    assert fit.simulated
    assert fit.model.fit().objective == pytest.approx(fit.objective, rel=1e-9)


def stored_in_1_1(name):
    return RELEASED / "1.1" / name, json.loads((RELEASED / "1.1/expected.json").read_text())[name]


def stored_study():
    truth = {"releases": grid(year=range(1, 5)).assign(released=800), "reporting": 0.5}
    generating = wa.Brownie(**truth, natural_mortality=0.3, fishing_mortality=0.2)
    return wa.Study(generating, wa.Brownie(**truth, fishing_mortality=wa.Estimate()), replicates=8)


@pytest.mark.parametrize("name", ["open_population.fit", "telemetry.fit", "great_lakes.fit", "assessment"])
def test_the_fits_of_release_1_1_open_whole(name):
    path, due = stored_in_1_1(name)
    fit, table = wa.load_fit(path), pd.DataFrame(due["table"])
    pd.testing.assert_frame_equal(fit.table(due["quantity"])[list(table)], table, check_exact=True)
    assert [note.to_dict() for note in fit.cautions] == due["cautions"]
    assert fit.simulated
    again = fit.model.fit()
    assert again.objective == pytest.approx(fit.objective, rel=1e-9)
    pd.testing.assert_frame_equal(again.table(due["quantity"])[list(table)], table)


def test_an_assessment_of_release_1_1_serves_as_the_previous_one():
    folder, due = stored_in_1_1("assessment")
    now = wa.assess(wa.load_fit(folder), {"rule": 0.1, "peels": 0, "draws": 200}, previous=folder)
    bridge = now.since["bridge"].table().set_index("step")["allowable_harvest"]
    assert bridge.index[:2].tolist() == ["the last assessment", "changed rule for advice"]
    assert (bridge.iloc[0], bridge.iloc[-1]) == (due["advice"]["allowable_harvest"], now.allowable_harvest)
    assert now.since["changes"].finding == "The advice's rule, shares changed."


def test_a_half_finished_study_of_release_1_1_opens_and_resumes(tmp_path):
    folder, due = stored_in_1_1("study")
    assert wa.load_results(folder).estimates("natural_mortality")["estimate"].tolist() == due
    whole = stored_study().run(shutil.copytree(folder, tmp_path / "study")).estimates("natural_mortality")
    assert (len(whole), whole["estimate"][:4].tolist()) == (8, due)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(wa.InputError, match=r"walleye-ad\[arviz\]"):
        wa.load_posterior(RELEASED / "1/tags.posterior").to_arviz()
    with pytest.raises(wa.InputError, match=r"walleye-ad\[cluster\]"):
        runners.dask()
