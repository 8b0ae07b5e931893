"""Seeded random inputs, whole and damaged."""

import random

import numpy as np
import pytest

import walleye_ad as wa
from tests.support import assessment_data


def lowestoft(folder, chance):
    """Simulated files, with the catch and the index that they hold."""
    folder.mkdir(exist_ok=True)
    years, ages, rng = chance.randint(3, 9), chance.randint(3, 6), np.random.default_rng(chance.randrange(99))
    catch, survey = rng.integers(1, 999, (years, ages)), rng.integers(1, 99, (years - 1, ages))

    def rows(table):
        return "".join("\t".join(map(str, row)) + "\n" for row in table)

    head = f"A title, 1 2 3\n1 2\n2001 {2000 + years}\n1 {ages}\n"
    (folder / "cn.dat").write_text(f"{head}1\n{rows(catch)}")
    (folder / "NATMOR.TXT").write_text(
        head + chance.choice(["3\n0.2\n", "2\n" + "0.2 " * ages, "5\n" + "0.2\n" * years])
    )
    (folder / "survey.dat").write_text(
        f"\n101\nTrawl 2\n2002 {2000 + years}\n1 1 0.5 0.75\n1 {ages - 1}\n{rows(survey)}"
    )
    return catch, survey[:, 1:] / survey[:, :1]


def shifted(path, chance, first):
    """Give one line of numbers, from the `first` on, a value more or less."""
    lines = path.read_text().split("\n")
    at = chance.choice([n for n, line in enumerate(lines) if n >= first and line.strip()[:1].isdigit()])
    words = lines[at].partition("#")[0].split()
    lines[at] = " ".join(words[:-1] if chance.random() < 0.5 else [*words, "1"])
    path.write_text("\n".join(lines))
    return at + 1


def test_lowestoft_files_read_back_and_a_shift_is_always_found(tmp_path):
    chance = random.Random(1)
    for trial in range(40):
        catch, index = lowestoft(tmp_path / "in", chance)
        wa.import_model(tmp_path / "in", out := tmp_path / str(trial))
        data = wa.load(out / "model.toml").data
        np.testing.assert_array_equal(data["catch_at_age"]["catch"], catch.ravel())
        np.testing.assert_allclose(data["index_at_age"]["index"], index.ravel())
        assert "natural_mortality = 0.2\n" in (out / "model.toml").read_text()
        shifted(file := tmp_path / "in" / chance.choice(["cn.dat", "survey.dat"]), chance, 2)
        with pytest.raises(wa.InputError, match=rf"{file.name}, line \d+: "):
            wa.import_model(tmp_path / "in", tmp_path / "never")
    assert not (tmp_path / "never").exists()


def test_a_shift_in_an_asap_file_is_always_found_and_mostly_on_its_line(tmp_path):
    whole, chance, near = (assessment_data("asap3_inputs")[0] / "ex1_SNEMAYT.dat").read_text(), random.Random(2), []
    for _ in range(100):
        (file := tmp_path / "a.dat").write_text(whole)
        line = shifted(file, chance, 0)
        with pytest.raises(wa.InputError, match=r"a\.dat, line \d+: ") as caught:
            wa.import_model(file, tmp_path / "never")
        near.append(f"line {line}:" in str(caught.value))
    assert np.mean(near) > 0.7


def test_mark_matrices_and_histories_of_the_same_animals_give_the_same_tables(tmp_path):
    chance = random.Random(3)
    for trial in range(20):
        years = chance.randint(2, 6)
        rows = [[chance.randint(1, 9) for _ in range(years - cohort)] for cohort in range(years)]
        lines = ["/* a; comment\n*/ recovery matrix group=1;", *(" ".join(map(str, row)) + ";" for row in rows)]
        (tmp_path / "matrix.inp").write_text("\n".join([*lines, "100 " * years + ";"]))
        animals = []
        for cohort, row in enumerate(rows):
            for later, count in [*enumerate(row), (years, 100 - sum(row))]:
                bits = (int(place in (2 * cohort, 2 * (cohort + later) + 1)) for place in range(2 * years))
                animals.append(f"{''.join(map(str, bits))} {count};")
        (tmp_path / "histories.inp").write_text("\n".join(animals))
        for name in ("matrix", "histories"):
            wa.import_model(tmp_path / f"{name}.inp", out := tmp_path / f"{name}{trial}", first_year=2001)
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
        ("101 -1;", "Losses on capture"),
    ],
)
def test_a_bad_mark_file_is_refused_with_its_line(text, message, tmp_path):
    (tmp_path / "a.inp").write_text(text)
    with pytest.raises(wa.InputError, match=message):
        wa.import_model(tmp_path / "a.inp", tmp_path)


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
