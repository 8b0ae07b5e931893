import json
import re
import tomllib

import pytest

import walleye_ad as wa
from tests.support import ROOT, blocks

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


# The guide for ADMB users needs ADMB's files, so it runs in tests/admb.
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python") and p.stem != "admb"], ids=lambda p: p.name)
def test_the_examples_run_and_converge(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    assert names["fit"].converged


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_toml_is_valid(page):
    for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists()
    assert all(tomllib.loads(block) for block in blocks(page, "toml"))


@pytest.mark.parametrize("notebook", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.name)
def test_the_notebooks_run_and_converge(notebook, monkeypatch):
    monkeypatch.chdir(notebook.parent)
    monkeypatch.setenv("WALLEYE_AD_SMALL", "1")
    names = {}
    for cell in json.loads(notebook.read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert names["fit"].converged


def test_the_reference_lists_every_public_name_once():
    text = "".join(page.read_text() for page in (ROOT / "docs/reference").glob("*.md"))
    assert sorted(re.findall(r"::: walleye_ad\.(\w+)", text)) == sorted(wa.__all__)
