"""What each release promises: its public names, signatures and flags, and that its saved files open.

A line of `released/interface.txt` may gain an optional argument or a choice, and lines may be added. Nothing else may
change. The files beside it are never rewritten.
"""

import dataclasses
import inspect
import json
import sys
from collections.abc import Mapping
from functools import cached_property

import pandas as pd
import pytest

import walleye_ad as wa
from tests.support import ROOT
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


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "arviz", None)
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(wa.InputError, match=r"walleye-ad\[arviz\]"):
        wa.load_posterior(RELEASED / "1/tags.posterior").to_arviz()
    with pytest.raises(wa.InputError, match=r"walleye-ad\[cluster\]"):
        runners.dask()
