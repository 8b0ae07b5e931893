"""Generated inputs, whole and damaged."""

import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import walleye_ad as wa
from tests.support import assessment_data


@st.composite
def lowestoft(draw):
    """The texts of simulated files by name, with the catch and the index that they hold."""
    years, ages = draw(st.integers(3, 9)), draw(st.integers(3, 6))
    catch = draw(arrays(int, (years, ages), elements=st.integers(1, 998), fill=st.nothing()))
    survey = draw(arrays(int, (years - 1, ages), elements=st.integers(1, 98), fill=st.nothing()))

    def rows(table):
        return "".join("\t".join(map(str, row)) + "\n" for row in table)

    head = f"A title, 1 2 3\n1 2\n2001 {2000 + years}\n1 {ages}\n"
    files = {
        "cn.dat": f"{head}1\n{rows(catch)}",
        "NATMOR.TXT": head + draw(st.sampled_from(["3\n0.2\n", "2\n" + "0.2 " * ages, "5\n" + "0.2\n" * years])),
        "survey.dat": f"\n101\nTrawl 2\n2002 {2000 + years}\n1 1 0.5 0.75\n1 {ages - 1}\n{rows(survey)}",
    }
    return files, catch, survey[:, 1:] / survey[:, :1]


def numeric_lines(text, first):
    return [n for n, line in enumerate(text.split("\n")) if n >= first and line.strip()[:1].isdigit()]


def shifts(text, first):
    """A line of numbers, from the `first` on, and whether it is to have a value more or less."""
    return st.tuples(st.sampled_from(numeric_lines(text, first)), st.booleans())


def shifted(text, at, more):
    lines = text.split("\n")
    words = lines[at].partition("#")[0].split()
    lines[at] = " ".join([*words, "1"] if more else words[:-1])
    return "\n".join(lines)


@settings(max_examples=40)
@given(stock=lowestoft(), damaged=st.sampled_from(["cn.dat", "survey.dat"]), data=st.data())
def test_lowestoft_files_read_back_and_a_shift_is_always_found(tmp_path_factory, stock, damaged, data):
    (files, catch, index), folder = stock, tmp_path_factory.mktemp("lowestoft")
    (source := folder / "in").mkdir()
    for name, text in files.items():
        (source / name).write_text(text)
    wa.import_model(source, out := folder / "out")
    tables = wa.load(out / "model.toml").data
    np.testing.assert_array_equal(tables["catch_at_age"]["catch"], catch.ravel())
    np.testing.assert_allclose(tables["index_at_age"]["index"], index.ravel())
    assert "natural_mortality = 0.2\n" in (out / "model.toml").read_text()
    (source / damaged).write_text(shifted(files[damaged], *data.draw(shifts(files[damaged], 2), label="shift")))
    with pytest.raises(wa.InputError, match=rf"{damaged}, line \d+: "):
        wa.import_model(source, folder / "never")
    assert not (folder / "never").exists()


def test_a_shift_in_an_asap_file_is_always_found_and_mostly_on_its_line(tmp_path):
    """A share needs an even sample, which Hypothesis does not give."""
    whole, chance, near = (assessment_data("asap3_inputs")[0] / "ex1_SNEMAYT.dat").read_text(), random.Random(2), []
    for _ in range(100):
        at = chance.choice(numeric_lines(whole, 0))
        (file := tmp_path / "a.dat").write_text(shifted(whole, at, more=chance.random() >= 0.5))
        with pytest.raises(wa.InputError, match=r"a\.dat, line \d+: ") as caught:
            wa.import_model(file, tmp_path / "never")
        near.append(f"line {at + 1}:" in str(caught.value))
    assert np.mean(near) > 0.7


@st.composite
def triangles(draw):
    years = draw(st.integers(2, 6))
    return [[draw(st.integers(1, 9)) for _ in range(years - cohort)] for cohort in range(years)]


@settings(max_examples=20)
@given(rows=triangles())
def test_mark_matrices_and_histories_of_the_same_animals_give_the_same_tables(tmp_path_factory, rows):
    years, folder = len(rows), tmp_path_factory.mktemp("mark")
    lines = ["/* a; comment\n*/ recovery matrix group=1;", *(" ".join(map(str, row)) + ";" for row in rows)]
    (folder / "matrix.inp").write_text("\n".join([*lines, "100 " * years + ";"]))
    animals = []
    for cohort, row in enumerate(rows):
        for later, count in [*enumerate(row), (years, 100 - sum(row))]:
            bits = (int(place in (2 * cohort, 2 * (cohort + later) + 1)) for place in range(2 * years))
            animals.append(f"{''.join(map(str, bits))} {count};")
    (folder / "histories.inp").write_text("\n".join(animals))
    for name in ("matrix", "histories"):
        wa.import_model(folder / f"{name}.inp", out := folder / name, first_year=2001)
        data = wa.load(out / "model.toml").data
        assert data["recoveries"]["recovered"].tolist() == [count for row in rows for count in row]
        assert data["releases"].to_numpy().tolist() == [[2001 + year, 100] for year in range(years)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "recovery matrix group=1;\n5 3 1;\n4;\n2;\n9 9 9;",
            "line 3: row 2 of the triangle should have 2 counts, not 1",
        ),
        ("101 1;\n011 1\n110 2;", "line 2: it has 4 items, where 2 are due"),
        ("101 1;\n01 1;", "line 2: the history '01' must be"),
        ("101 1 0;", "line 1: 2 numbers follow the history.*--groups"),
        ("101 -1.5;", "line 1: '-1.5' is no count"),
    ],
)
def test_a_bad_mark_file_is_refused_with_its_line(text, message, tmp_path):
    (tmp_path / "a.inp").write_text(text)
    with pytest.raises(wa.InputError, match=message):
        wa.import_model(tmp_path / "a.inp", tmp_path)


def test_losses_on_capture_are_kept_for_an_open_population_and_refused_for_others(tmp_path):
    (tmp_path / "a.inp").write_text("111 20;\n110 15;\n101 8;\n100 30;\n110 -7;")
    wa.import_model(tmp_path / "a.inp", tmp_path / "open")
    model = wa.load(tmp_path / "open/model.toml")
    assert isinstance(model, wa.OpenPopulation)
    fit = model.fit()
    survival, capture = (fit.table(name)["estimate"].iloc[0] for name in ("survival", "capture"))
    seen, missed = survival * capture, survival * (1 - capture)
    chances = [seen * seen, seen * (1 - seen), missed * seen, 1 - seen - missed * seen, seen]  # the last were killed
    assert fit.log_likelihood == pytest.approx(np.log(chances) @ [20, 15, 8, 30, 7])
    for study in ("closed", "recoveries"):
        with pytest.raises(wa.InputError, match="losses on capture, which need a study of an open population"):
            wa.import_model(tmp_path / "a.inp", tmp_path / study, study=study)


@pytest.mark.parametrize(
    ("text", "released"),
    [
        ("recovery matrix group=2;\n5 3;\n4;\n20 20;\nrecovery matrix group = 1;\n1 1;\n1;\n10 10;", [20, 40]),
        ("ch Freq group\n1000 90 a\n1100 7 a\n0010 95 b\n0011 5 b", [97, 100]),
    ],
)
def test_mark_groups_and_counts_are_taken_as_named(text, released, tmp_path):
    (tmp_path / "a.inp").write_text(text)
    wa.import_model(tmp_path / "a.inp", tmp_path)
    table = wa.load(tmp_path / "model.toml").data["releases"]
    assert table.groupby(table.columns[0])["released"].sum().tolist() == released
