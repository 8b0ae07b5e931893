"""Against the files of real ADMB runs."""

import shutil

import numpy as np
import pytest

import walleye_ad as wa
from tests.support import ROOT, assessment_data, blocks


@pytest.mark.outside("Flack Lake lake trout", "ADMB's catage")
def test_the_guide_gives_admbs_answer(tmp_path, monkeypatch, agrees):
    path, due = assessment_data("catage_flack_lake")
    monkeypatch.chdir(shutil.copytree(path, tmp_path / "catage", copy_function=shutil.copyfile))
    exec(*blocks(ROOT / "docs/admb.md", "python"), names := {})
    fit = names["fit"]
    assert (fit.status, fit.n_parameters) == ("converged", 35)
    agrees("Objective", fit.objective, due["objective"], absolute=1e-3)
    for name, wanted in due["std"].items():
        if name in due["parameters"]:
            agrees("Parameters", fit.table(name)["estimate"], due["parameters"][name], absolute=1e-4)
        else:
            agrees("Derived values", fit.table(name)["estimate"], wanted["estimate"], relative=1e-4)
        agrees("Standard errors", fit.table(name)["se"], wanted["se"], relative=0.01)
    ours, theirs = wa.admb.read_cor("results/catage.cor"), wa.admb.read_cor("catage.cor")
    order = theirs.table.merge(ours.table.reset_index(), on=["name", "element"])["index"]
    errors, blocks_of = ours.table["se"].to_numpy()[order], theirs.table["name"].to_numpy()
    centred = np.equal.outer(blocks_of, blocks_of) & np.isin(blocks_of, ["log_sel_coff", "log_relpop", "effort_devs"])
    covariance = ours.matrix[np.ix_(order, order)] * np.outer(errors, errors) + 5e-5 * centred  # ADMB's penalty
    errors = np.sqrt(np.diag(covariance))
    agrees("Correlations", covariance / np.outer(errors, errors), theirs.matrix, absolute=1e-3)
    compared = wa.admb.compare(fit, "catage").table()
    assert len(compared) == 52
    assert compared["in_errors"].abs().max() < 1e-3
    there = names["model"].fit(start=wa.admb.read_par("catage.par"), max_steps=0, errors=False)
    assert there.objective == pytest.approx(due["recomputed"]["objective"], abs=1e-6)
    report = list(wa.admb.read_rep("catage.rep").values())
    np.testing.assert_array_equal([report[0], report[3]], [due["numbers_at_age"], due["F_at_age"]])


@pytest.mark.parametrize("name", ["readtest1", "skate"])
def test_text_outputs(name):
    path, reference = assessment_data("admb_outputs")
    due, par = reference[name], wa.admb.read_par(path / f"{name}.par")
    assert {key: each.size for key, each in par.items()} == due["par_block_sizes"]
    assert [par.n_parameters, par.objective, par.max_gradient] == [
        due[k] for k in ("n_parameters", "objective", "max_gradient")
    ]
    std, cor = wa.admb.read_std(path / f"{name}.std"), wa.admb.read_cor(path / f"{name}.cor")
    assert std[["name", "estimate", "se"]].iloc[[0, -1]].to_numpy().tolist() == [due["std_first"], due["std_last"]]
    assert (len(std), cor.matrix[0, 1], cor.log_determinant) == (
        due["std_rows"],
        due["cor_2_1"],
        due["log_det_hessian"],
    )


def test_binary_matrices_give_the_published_errors():
    path, reference = assessment_data("admb_outputs")
    hessian, covariance = (wa.admb.read_matrix(path / f"admodel.{kind}") for kind in ("hes", "cov"))
    assert hessian.matrix[1, 0] == pytest.approx(reference["admodel.hes"]["element_2_1"], rel=1e-9)
    published = wa.admb.read_std(path.parent / "asap3_gb_haddock/BASE_3.STD")["se"][:224]
    np.testing.assert_allclose(np.abs(covariance.scales) * np.sqrt(np.diag(covariance.matrix)), published, rtol=1e-4)
