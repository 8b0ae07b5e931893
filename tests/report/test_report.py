import io
import re
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from tests.support import STOCK_TRUTH, TAG_TRUTH, grid, regression, stock_study, tag_study
from walleye_ad.report import plots
from walleye_ad.report.figure import to_figure
from walleye_ad.report.svg import to_svg


@pytest.fixture(scope="module")
def tags():
    model = tag_study().simulate(TAG_TRUTH, seed=1)
    recoveries = model.data["recoveries"].replace({"rod": "<b>rod & $reel$"})
    return model.replace(recoveries=recoveries, fleets=None, title="<script>").fit()


def test_a_plot_shows_the_tables_estimates_and_limits(berger):
    (axes,) = berger.plot("recruitment").axes
    table = berger.table("recruitment")
    np.testing.assert_allclose(axes.lines[0].get_xydata(), table[["year", "estimate"]])
    assert set(axes.collections[0].get_paths()[0].vertices[:, 1]) == {*table["lower"], *table["upper"]}
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("Year", "Recruits (fish)")


def test_every_plot_draws_and_says_that_its_data_are_simulated(berger, tags):
    for fit in (berger, tags, regression().fit()):
        for figure in [*map(fit.plot, [*fit.quantities, *fit.sources]), *map(fit.plot_residuals, fit.sources)]:
            figure.savefig(io.BytesIO(), format="png", dpi=40)
            assert figure.get_supxlabel().startswith("Simulated data.")


def test_the_report_is_one_file_with_every_part(berger, tmp_path):
    berger.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert not re.search(r"src=|href=\"[^#]|<script|\bnan\b", page)
    charts = [ElementTree.fromstring(svg) for svg in re.findall(r"<svg.*?</svg>", page)]
    assert page.index("fish of age 2 and older") < page.index("<svg") < page.index("Largest gradient")
    for words in (
        "Total F, at",
        "Numbers at age",
        "each source covers",
        "year by year",
        "<th>age 7+</th>",
        ">7+</text>",
    ):
        assert words in page
    assert len(charts[0].findall(".//polygon")) == 1
    assert "<b>Status:</b> converged" in page


def test_an_observations_bar_is_its_own_95_percent_limits(berger):
    given = berger.model.data["index"].merge(berger.residuals("index"))
    sd = given["sd"] if "sd" in given else berger.table("sigma")["estimate"].item() / np.sqrt(given["weight"])
    bars = np.concatenate([axes.collections[0].get_segments() for axes in berger.plot("index").axes])[:, :, 1]
    due = np.outer(given["index"], [1, 1]) * np.exp(np.outer(sd, [-1.96, 1.96]))
    np.testing.assert_allclose(np.sort(bars, axis=0), np.sort(due, axis=0))


def test_labels_stay_text_in_html(tags, tmp_path):
    tags.report(tmp_path / "report.html")
    for page in ((tmp_path / "report.html").read_text(), tags._repr_html_()):
        assert "&lt;b&gt;rod &amp; $reel$" in page
        assert "<script>" not in page


def test_a_failed_fit_has_a_report_that_says_so(tags, tmp_path):
    tags.model.fit(max_steps=1).report(tmp_path / "report.html")
    assert "Do not rely on this fit" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("terms", [3, 11, 60])
def test_long_labels_neither_collide_nor_run_off_the_page(terms):
    table = pd.DataFrame({"term": [f"C(year)[T.{2000 + n}]" for n in range(terms)], "estimate": 1.0, "se": 0.1})
    chart = plots.quantity(table.assign(lower=0.8, upper=1.2), "Standard deviation of log recruits' steps " * 2)
    figure = to_figure(chart, False)
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_xticklabels()]
    assert len(boxes) >= min(terms, 30)
    assert all(left.x1 < right.x0 for left, right in pairwise(boxes))
    label = figure.axes[0].yaxis.label.get_window_extent()
    assert 0 < label.y0 < label.y1 < figure.bbox.y1
    names = [text for text in ElementTree.fromstring(to_svg(chart)).iter("text") if "C(year)" in (text.text or "")]
    assert {"transform" in text.attrib for text in names} == {terms > 3}


def test_long_titles_of_panels_do_not_overlap():
    fleets = [f"{number} of the gillnet surveys in the central basin of the lake" for number in range(3)]
    model = stock_study(index=grid(year=range(1991, 2006), fleet=["trawl", *fleets]).assign(index=10.0, sd=0.15))
    figure = model.simulate(STOCK_TRUTH | {"catchability": 1e-4}, seed=1).fit(errors=False).plot("index")
    figure.draw_without_rendering()
    boxes = [axes.title.get_window_extent() for axes in figure.axes]
    assert [box.count_overlaps(boxes) for box in boxes] == [1] * 4
