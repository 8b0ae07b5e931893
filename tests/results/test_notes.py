"""A Caution is a record, and everything that is built on its result repeats it. All data are simulated."""

import json
import pickle

import pandas as pd
import pytest

import walleye_ad as wa
from tests.support import BIOLOGY, STOCK_TRUTH, by_age, operating, stock_study
from walleye_ad.management import ClosedLoop, Procedure, Stock, load_results


@pytest.fixture(scope="module")
def fit():
    model = stock_study(**{name: by_age(values) for name, values in BIOLOGY.items()}).simulate(STOCK_TRUTH, seed=1)
    return model.replace(index=wa.read(model.data["index"], skip=[3])).fit()


def test_a_note_is_text_and_a_record(fit, tmp_path):
    (note,) = fit.cautions
    assert note in fit.notes
    assert note == f"Caution: {note.finding} {note.remedy}"
    assert "row 3 looks like data" in note.finding
    fit.save(tmp_path / "saved.fit")
    loaded = wa.load_fit(tmp_path / "saved.fit")
    for (same,) in (loaded.cautions, loaded.model.fit().cautions, pickle.loads(pickle.dumps(fit.cautions))):
        assert same.to_dict() == {"severity": "caution", "finding": note.finding, "remedy": note.remedy}


def test_whatever_is_built_on_a_fit_repeats_it(fit, tmp_path):
    (note,), stock, curve = fit.cautions, Stock(fit), wa.StockRecruitment.of(fit).fit()
    table = fit.table("abundance")[["year", "age", "estimate"]].rename(columns={"estimate": "abundance"})
    plain = {"natural_mortality": 0.3, "selectivity": 1, **BIOLOGY}
    analyses = [
        stock.advise(0.2, draws=50),
        stock.project({"F": 0.2}, draws=50),
        stock.reference_points(),
        Stock(table, **plain).advise(0.2, draws=50),
        Stock(pd.DataFrame(table.to_dict()), curve=curve, **plain).advise(0.2, draws=50),
        wa.compare({"one": fit}),
        wa.diagnostics.retrospective(fit, 1),
        wa.diagnostics.quantile_residuals(fit),
    ]
    for each in analyses:
        each.report(tmp_path / "report.html")
        assert each.finding.count(note) == 1, each.title
        assert (tmp_path / "report.html").read_text().count("looks like data") == 1
        assert "Caution" in repr(each)
    carried = stock_study(natural_mortality=0.3, recruitment=fit.carry("recruitment", errors=False)).fit(max_steps=0)
    for each in (curve, carried, fit.sample(chains=1, draws=10, warmup=10, progress=False)):
        assert any(note in said for said in each.cautions)
    fit.write(tmp_path)
    assert json.loads((tmp_path / "summary.json").read_text())["cautions"] == [note.to_dict()]


def test_loops_and_studies_repeat_it(fit, tmp_path):
    loop = ClosedLoop(operating(fit), {"F": Procedure(0.2, "index")}, limit=1, years=2, replicates=2)
    loop.run(tmp_path / "loop", progress=False)
    study = wa.Study(fit, replicates=2, errors=False).run(progress=False)
    for results in (load_results(tmp_path / "loop"), study):
        results.write(tmp_path / "out")
        assert fit.cautions[0] in repr(results)
        assert "looks like data" in json.loads((tmp_path / "out/summary.json").read_text())["cautions"][0]["finding"]


def test_a_failure_to_converge_travels(fit):
    failed = fit.model.fit(max_steps=1, errors=False)
    assert failed.cautions[0].startswith("Caution: the fit has not converged")
    assert any("not converged" in note for note in wa.diagnostics.quantile_residuals(failed).cautions)
    short = fit.sample(chains=1, draws=10, warmup=10, progress=False)
    assert "The chains have not converged" in Stock(short).advise(0.2, draws=10).cautions[0]
