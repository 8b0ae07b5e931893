import io
import re
from xml.etree import ElementTree

import numpy as np
import pytest

from tests.support import TAG_TRUTH, regression, tag_study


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
    assert len(charts) == 8 + 2 * len(berger.sources)
    assert len(charts[0].findall(".//polygon")) == 1
    assert "<b>Status:</b> converged" in page


def test_labels_stay_text_in_html(tags, tmp_path):
    tags.report(tmp_path / "report.html")
    for page in ((tmp_path / "report.html").read_text(), tags._repr_html_()):
        assert "&lt;b&gt;rod &amp; $reel$" in page
        assert "<script>" not in page


def test_a_failed_fit_has_a_report_that_says_so(tags, tmp_path):
    tags.model.fit(max_steps=1).report(tmp_path / "report.html")
    assert "Do not rely on this fit" in (tmp_path / "report.html").read_text()
