"""Generated files, and round trips."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import walleye_ad as wa
from tests.support import least_squares, regression

LAYOUT = {
    "n": int,
    "m": int,
    "table": ["n", "m"],
    "codes": [int, "m"],
    "cube": [2, "n", lambda d: d["m"] + 1],
    "rate": float,
}


@st.composite
def dat(draw):
    """Values by name, and the words of each line that holds them."""
    n, m = draw(st.integers(2, 5)), draw(st.integers(2, 5))
    values = st.floats(allow_nan=False, allow_infinity=False)
    due = {
        "n": n,
        "m": m,
        "table": draw(arrays(float, (n, m), elements=values, fill=st.nothing())),
        "codes": np.arange(m),
        "cube": draw(arrays(float, (2, n, m + 1), elements=values, fill=st.nothing())),
        "rate": 0.3,
    }

    def spelt(value):
        return repr(value).replace("e", draw(st.sampled_from("eED"))) if "e" in repr(value) else repr(value)

    rows = [row for each in due.values() for row in np.reshape(each, (-1, np.shape(each)[-1] if np.ndim(each) else 1))]
    return due, [[spelt(value) for value in row.tolist()] for row in rows]


def spacings(lines):
    """For each line, what goes between its words and what ends it."""
    gaps, ends = st.sampled_from([" ", "\t", "  "]), st.sampled_from(["\n", "\r\n", " # 1 2 3\n", "\n\n# a comment\n"])
    return st.lists(st.tuples(gaps, ends), min_size=len(lines), max_size=len(lines))


def write(path, lines, spacing):
    path.write_text("".join(gap.join(line) + end for line, (gap, end) in zip(lines, spacing, strict=True)), newline="")
    return path


@settings(max_examples=200)
@given(content=dat(), more=st.booleans(), data=st.data())
def test_a_dat_file_reads_back_and_one_value_more_or_less_is_always_found(tmp_path_factory, content, more, data):
    (due, lines), file = content, tmp_path_factory.mktemp("dat") / "a.dat"
    spacing = data.draw(spacings(lines), label="spacing")
    np.testing.assert_equal(wa.admb.read_dat(write(file, lines, spacing), LAYOUT), due)
    at = data.draw(st.integers(2, len(lines) - 1), label="at")
    shifted = [*lines[:at], [*lines[at], "7"] if more else lines[at][:-1], *lines[at + 1 :]]
    with pytest.raises(wa.InputError, match=r"a\.dat, line \d+: "):
        wa.admb.read_dat(write(file, shifted, spacing), LAYOUT)


def test_a_shifted_row_is_found_where_it_is(tmp_path):
    (file := tmp_path / "a.dat").write_text("3 3\n1 2 3\n# next\n4 5\n6 7 8 9\n")
    layout = {"n": int, "m": int, "x": ["n", "m"]}
    with pytest.raises(wa.InputError, match="line 4: row 2 of x should have 3 values, but this line has 2"):
        wa.admb.read_dat(file, layout)
    assert wa.admb.read_dat(file, layout, aligned=False)["x"][2].tolist() == [7, 8, 9]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    fit, stem = regression().fit(), tmp_path_factory.mktemp("run") / "line"
    wa.admb.write(fit, stem)
    return fit, stem


def test_written_files_hold_the_least_squares_solution(run):
    (fit, stem), (beta, covariance, sd) = run, least_squares(run[0].model)
    par, cor = wa.admb.read_par(f"{stem}.par"), wa.admb.read_cor(f"{stem}.cor")
    assert (list(par), par.n_parameters) == (["intercept", "slope", "log_sd"], 3)
    np.testing.assert_allclose(np.concatenate([*par.values()]), [*beta, np.log(sd)], rtol=1e-8)
    errors = np.sqrt([*np.diag(covariance), 1 / 60, [1, 10] @ covariance @ [1, 10]])
    np.testing.assert_allclose(wa.admb.read_std(f"{stem}.std")["se"], errors, rtol=1e-4)
    assert cor.matrix[0, 1] == pytest.approx(covariance[0, 1] / errors[:2].prod(), abs=1e-4)
    assert cor.log_determinant == pytest.approx(np.log(60 / np.linalg.det(covariance)), abs=1e-4)
    assert wa.admb.read_rep(f"{stem}.rep")["sd"] == pytest.approx([sd])
    assert fit.model.fit(start=par, max_steps=0, errors=False).max_gradient < 1e-6


def test_a_comparison_finds_the_parameter_that_differs(run, tmp_path):
    (tmp_path / "old.par").write_text("# b:\n 0.7\n# intercept:\n 2\n# other:\n 1 2\n")
    found = wa.admb.compare(run[0], tmp_path / "old", names={"b": "slope"})
    assert found.table()["admb"].tolist() == [2, 0.7]
    assert "slope differs most" in found.finding
    assert "Only in ADMB's run, and so not compared: other" in found.finding
    with pytest.raises(wa.InputError, match="'b'"):
        run[0].model.fit(start=wa.admb.read_par(tmp_path / "old.par"))


def test_a_fit_that_has_not_converged_leaves_no_old_errors(run, tmp_path):
    wa.admb.write(run[0], tmp_path / "a")
    with pytest.warns(UserWarning, match="not converged"):
        wa.admb.write(run[0].model.fit(max_steps=0), tmp_path / "a")
    assert sorted(path.suffix for path in tmp_path.glob("[!.]*")) == [".par", ".rep"]


@pytest.mark.parametrize("kind", ["par", "std", "cor", "rep", "matrix"])
def test_damaged_outputs_are_read_or_refused_but_never_crash(run, kind, tmp_path_factory):
    file, refused = tmp_path_factory.mktemp(kind) / "damaged", 0
    binary = (2).to_bytes(4, "little") + np.eye(2).tobytes() + bytes(4) + np.ones(2).tobytes()
    whole = binary if kind == "matrix" else run[1].with_suffix(f".{kind}").read_bytes()

    @settings(max_examples=300)
    @given(
        at=st.sampled_from(range(len(whole))),
        added=st.sampled_from([b"", b"x", b"\n", b"\0", b"#"]),
        lost=st.sampled_from([0, 3, 999]),
    )
    def read(at, added, lost):
        nonlocal refused
        file.write_bytes(whole[:at] + added + whole[at + lost :])
        try:
            getattr(wa.admb, f"read_{kind}")(file)
        except wa.InputError as error:
            refused += str(error).startswith(str(file))

    read()
    assert refused > 10


def test_a_run_on_a_bound_is_evaluated_just_there(tmp_path):
    fit = regression(slope=wa.Estimate(bounds=(0.7, 2))).fit()
    wa.admb.write(fit, tmp_path / "a")
    there = fit.model.fit(start=wa.admb.read_par(tmp_path / "a.par"), max_steps=0, errors=False)
    assert there.objective == pytest.approx(fit.objective)
