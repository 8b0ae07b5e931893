import json
import re
import tomllib

import numpy as np
import pandas as pd
import pytest

import walleye_ad as wa
from tests.support import ROOT, blocks, grid, recovered

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
ELSEWHERE = ("admb", "architecture")  # their examples run in tests/formats and tests/models


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(p, marks=[pytest.mark.slow] * (p.stem in ("gallery", "advice", "yearly", "integrated")))
        for p in PAGES
        if blocks(p, "python") and p.stem not in ELSEWHERE
    ],
    ids=lambda p: p.name,
)
def test_the_examples_run_and_converge(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {}
    exec("\n".join(blocks(page, "python")), names)
    found = [*names.values(), *(names["fits"].values() if page.stem == "gallery" else [])]
    results = [each for each in found if isinstance(each, wa.Fit | wa.Analysis)]
    assert {getattr(each, "converged", True) for each in results} == {True}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_toml_is_valid(page):
    for target in re.findall(r"\]\((?!https:)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists()
    assert all(tomllib.loads(block) for block in blocks(page, "toml"))


@pytest.mark.slow
@pytest.mark.parametrize("notebook", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.name)
def test_the_notebooks_run_and_converge(notebook, monkeypatch):
    monkeypatch.chdir(notebook.parent)
    monkeypatch.setenv("WALLEYE_AD_SMALL", "1")
    names = {}
    for cell in json.loads(notebook.read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    assert names["fit"].converged


def test_the_site_lists_every_page_once():
    """Zensical checks the links within pages, but not its own table of contents."""
    listed = re.findall(r"[\w/]+\.md", (ROOT / "mkdocs.yml").read_text().partition("\nnav:")[2])
    assert sorted(listed) == sorted(page.relative_to(ROOT / "docs").as_posix() for page in ROOT.glob("docs/**/*.md"))


def test_the_changelog_opens_with_this_release():
    assert re.findall(r"^## (\S+)", (ROOT / "CHANGELOG.md").read_text(), re.MULTILINE)[0] == wa.__version__


def test_the_reference_lists_every_public_name_once():
    text = "".join(page.read_text() for page in (ROOT / "docs/reference").glob("*.md"))
    assert sorted(re.findall(r"::: walleye_ad\.(\w+)", text)) == sorted(wa.__all__)


def test_the_model_file_of_a_lake_in_one_workbook_recovers_its_truth(tmp_path):
    years, ages = range(2005, 2025), range(2, 9)
    both = grid(year=years, fleet=["angling", "gillnet"], age=ages)
    angling = grid(year=years, fleet=["angling"])
    lake = wa.SCA(
        catch=angling.assign(catch=1, sd=0.1),
        effort=angling.assign(effort=np.linspace(1, 3, 20), sd=0.2),
        index=angling.assign(fleet="gillnet", index=1, sd=0.25),
        age_composition=both.assign(count=30),
        natural_mortality=0.25,
        survey_timing=0.75,
        selectivity=wa.Fixed(0.4, where={"age": [2, 3]}),
    ).simulate(recruitment=2e4, initial_abundance=6e3, catchability=0.1, seed=1)
    sheets = dict(zip(["Harvest", "Effort", "Gillnet"], ["catch", "effort", "index"], strict=True))
    with pd.ExcelWriter(tmp_path / "loon.xlsx") as book:
        for sheet, name in sheets.items():
            lake.data[name][["year", name]].to_excel(book, sheet_name=sheet, index=False)
        for sheet, (_, rows) in zip(
            ["Creel ages", "Gillnet ages"], lake.data["age_composition"].groupby("fleet"), strict=True
        ):
            rows.pivot(index="year", columns="age", values="count").to_excel(book, sheet_name=sheet)
    (tmp_path / "model.toml").write_text(blocks(ROOT / "docs/sca.md", "toml")[0])
    fit = wa.load(tmp_path / "model.toml").fit()
    assert fit.converged
    assert recovered(fit, "selectivity", 0.4)
