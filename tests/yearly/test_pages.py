"""Each kind of model, from `walleye-ad new` to its report in a real browser."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

from tests.support import regression
from walleye_ad.cli import main
from walleye_ad.cli.new import KINDS

pytestmark = pytest.mark.slow
BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
WIDTHS = {"phone": 360, "desk": 1280, "paper": 700}
INSPECT = """
function faults(frame) {
  const page = frame.contentDocument, found = [], paper = frame.name == "paper";
  if (!paper) page.querySelectorAll("details").forEach(each => each.open = true);
  const width = page.documentElement.clientWidth;
  if (page.documentElement.scrollWidth > width) found.push("the page is " + page.documentElement.scrollWidth + " wide");
  if (frame.name == "desk" && page.querySelector("header").getBoundingClientRect().bottom > 720)
    found.push("the opening is longer than a screen");
  for (const picture of page.querySelectorAll("svg")) {
    const whole = picture.getBoundingClientRect(), boxes = [];
    if (!whole.width) continue;
    if (12 * whole.width / picture.viewBox.baseVal.width < 9) found.push("too small: " + picture.ariaLabel);
    for (const text of picture.querySelectorAll("text")) {
      const box = text.getBoundingClientRect();
      if (!box.width) continue;
      if (box.left < whole.left - 1 || box.right > whole.right + 1 || box.top < whole.top - 1
          || box.bottom > whole.bottom + 1) found.push("clipped: " + text.textContent);
      for (const [other, words] of boxes)
        if (Math.min(box.right, other.right) - Math.max(box.left, other.left) > 1
            && Math.min(box.bottom, other.bottom) - Math.max(box.top, other.top) > 3)
          found.push("overlap: " + words + " and " + text.textContent);
      boxes.push([box, text.textContent]);
    }
  }
  return found.slice(0, 10);
}
onload = () => {
  const all = [...document.querySelectorAll("iframe")].map(frame => [frame.name, faults(frame)]);
  document.body.textContent = JSON.stringify(Object.fromEntries(all));
};
"""


def faults_in(report, folder):
    if BROWSER is None:
        assert not os.environ.get("WALLEYE_AD_BROWSER_NEEDED"), "no Chromium was found"
        pytest.skip("it needs Chromium or Chrome")
    page = report.read_text()
    frames = "".join(
        f'<iframe name="{name}" width="{width}" height="800" '
        f'srcdoc="{html.escape(page.replace("@media print", "@media all") if name == "paper" else page)}"></iframe>'
        for name, width in WIDTHS.items()
    )
    (folder / "frames.html").write_text(f'<meta charset="utf-8"><script>{INSPECT}</script>{frames}')
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    flags += " disable-sync hide-scrollbars dump-dom" + " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [BROWSER, *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={folder / 'browser'}"]
    shown = subprocess.run([*command, (folder / "frames.html").as_uri()], capture_output=True, text=True, timeout=300)
    return json.loads(html.unescape(re.search(r"<body>(.*)</body>", shown.stdout, re.DOTALL)[1]))


@pytest.mark.parametrize("kind", KINDS)
def test_a_new_model_runs_as_it_stands_and_its_report_fits_the_page(kind, tmp_path):
    model, out = str(tmp_path / "model.toml"), tmp_path / "out"
    for command in (["new", kind, "--out", str(tmp_path)], ["check", model], ["assess", model, "--out", str(out)]):
        assert main(command) == 0
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["simulated"], summary["cautions"]) == (True, [])
    assert (summary["allowable_harvest"] is not None) == (kind in ("sca", "state_space", "integrated"))
    opening = (out / "report.html").read_text().partition("<header>")[2].partition("</header>")[0]
    assert "95% interval" in opening
    assert "gradient" not in opening
    assert faults_in(out / "report.html", tmp_path) == {name: [] for name in WIDTHS}


@pytest.mark.parametrize("example", ["lake-erie", "tag-shedding", None])
def test_other_reports_fit_the_page(example, tmp_path):
    if example:
        assert main(["example", example, "--out", str(tmp_path)]) == 0
    else:
        regression().fit().write(tmp_path)
    assert faults_in(tmp_path / "report.html", tmp_path) == {name: [] for name in WIDTHS}


def test_the_inspection_finds_what_is_clipped_or_too_wide(tmp_path):
    picture = '<svg viewBox="0 0 100 50" width="100"><text x="80" y="20">running off</text></svg>'
    (tmp_path / "bad.html").write_text(f'<!DOCTYPE html><header></header>{picture}<p style="width: 500px">wide</p>')
    found = faults_in(tmp_path / "bad.html", tmp_path)
    assert found["desk"] == ["clipped: running off"]
    assert "wide" in found["phone"][0]
