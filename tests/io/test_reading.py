"""Tables as people save them. The generated ones are written by other code than reads them."""

import csv
import io
import shutil
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import walleye_ad as wa
from tests.support import STOCK_TRUTH, TAG_TRUTH, grid, stock_study, tag_study

LABELS = ["net", "Érié west", "rod, charter", 'the "big" boats', "a;b", "7 m"]
DAYS = st.dates(date(1990, 1, 1), date(2017, 12, 31))


def spelt(value, mark, gap, missing):
    return missing if np.isnan(value) else f"{value:,.2f}".translate(str.maketrans({",": gap, ".": mark}))


@st.composite
def dialects(draw):
    """Rows, and their text in some dialect."""
    catches = st.integers(0, 10**9 - 1).map(lambda hundredths: hundredths / 100)
    rows = [
        (1990 + row, draw(st.sampled_from(LABELS)), np.nan if row and draw(st.integers(0, 4)) == 4 else draw(catches))
        for row in range(draw(st.integers(2, 12)))
    ]
    separator, mark = draw(st.sampled_from([",.", ";,", ";.", "\t.", "\t,", ",,"]))
    gap = draw(st.sampled_from(["", " ", "'", "." if mark == "," else ","]))
    before, after = [""] * draw(st.integers(0, 2)), [""] * draw(st.integers(0, 2))
    styles = st.sampled_from([str.upper, str.title, " {} ".format])
    header = [draw(styles)(name) for name in ("year", "fleet", "catch")]
    records = [*[["Landings", "", ""]] * draw(st.integers(0, 2)), header]
    for year, fleet, catch in rows:
        missing = draw(st.sampled_from(["", "NA", ".", "-", " n/a "])) if np.isnan(catch) else None
        records += [[year, fleet, spelt(catch, mark, gap, missing)], *[[""] * 3] * (draw(st.integers(0, 9)) == 9)]
    end = draw(st.sampled_from(["\n", "\r\n"]))
    writer = csv.writer(text := io.StringIO(), delimiter=separator, lineterminator=end)
    writer.writerows(before + record + after for record in records)
    return rows, text.getvalue()


@settings(max_examples=200)
@given(table=dialects(), encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
def test_any_dialect_gives_back_what_was_written(tmp_path_factory, table, encoding):
    (rows, text), file = table, tmp_path_factory.mktemp("dialect") / "t.csv"
    file.write_bytes(text.encode(encoding))
    due = pd.DataFrame(rows, columns=["year", "fleet", "catch"])
    pd.testing.assert_frame_equal(wa.read(file).frame(), due, check_dtype=False, obj=text)


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet"])
def test_a_damaged_file_is_read_or_refused_but_never_crashes(suffix, tmp_path_factory):
    file, refused = tmp_path_factory.mktemp("damaged") / f"t.{suffix}", 0
    table = grid(year=range(2001, 2005), fleet=LABELS[:3]).assign(catch=1.5)
    {"csv": table.to_csv, "xlsx": table.to_excel, "parquet": table.to_parquet}[suffix](file, index=False)
    whole = file.read_bytes()

    @settings(max_examples=150)
    @given(at=st.sampled_from(range(len(whole))), added=st.binary(max_size=3), lost=st.integers(0, 9))
    def read(at, added, lost):
        nonlocal refused
        file.write_bytes(whole[:at] + added + whole[at + lost :])
        try:
            wa.read(file).numbers("catch")
        except wa.InputError as error:
            refused += str(error).startswith(str(file))

    read()
    assert refused > 75


def test_a_parquet_file_whose_text_is_not_utf8_is_refused(tmp_path):
    pd.DataFrame({"fleet": ["net"], "catch": [1.5]}).to_parquet(file := tmp_path / "t.parquet", index=False)
    file.write_bytes(file.read_bytes().replace(b"net", b"\xffet", 1))
    with pytest.raises(wa.InputError, match=r"t\.parquet"):
        wa.read(file)


@pytest.mark.parametrize(
    "form", ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%d-%b-%Y", "%B %d, %Y", "%Y%m%d", "%Y-%m-%d 13:05:00"]
)
@settings(max_examples=15)
@given(
    days=st.integers(0, 199).flatmap(lambda size: st.lists(DAYS, min_size=size, max_size=size)),
    plain=DAYS.filter(lambda day: day.day > 12),
    data=st.data(),
)
def test_dates_in_the_usual_spellings(form, days, plain, data):
    # One day after the 12th shows whether days or months come first. With none, the table is rightly refused.
    at = data.draw(st.integers(0, len(days)), label="at")
    days = [*days[:at], plain, *days[at:]]
    assert wa.read(pd.DataFrame({"date": [day.strftime(form) for day in days]})).days("date") == days


def test_doubtful_dates_name_their_remedy():
    table = pd.DataFrame({"date": ["01/01/2005", "03/04/2005"]})
    with pytest.raises(wa.InputError, match=r"row 1: date '03/04/2005' could have its day or its month first.*dates="):
        wa.read(table).days("date")
    assert wa.read(table, dates="month first").days("date")[1] == date(2005, 3, 4)
    with pytest.raises(wa.InputError, match="different orders"):
        wa.read(pd.DataFrame({"date": ["13/01/2005", "01/13/2005"]})).days("date")


def test_each_option_settles_its_doubt(tmp_path):
    (file := tmp_path / "t.csv").write_bytes(
        'Год,Landings,boats\n2001,"1,234",3\n2002,-999,4\nTotal,"1,234",7\n'.encode("cp1251")
    )
    options = {"encoding": "cp1251", "decimal": ".", "missing": [-999], "skip": [4]}
    table = wa.read(file, **options, ignore=["boats"], rename={"год": "year", "Landings": "catch"}, add={"sd": 0.1})
    due = pd.DataFrame({"year": [2001, 2002], "catch": [1234, np.nan], "sd": 0.1})
    pd.testing.assert_frame_equal(table.frame(), due)


def same(first, second):
    return first.fit(max_steps=0, errors=False).objective == pytest.approx(
        second.fit(max_steps=0, errors=False).objective, rel=1e-12
    )


def test_a_workbook_with_wide_tables_and_a_windows_model_file_is_the_same_model(tmp_path):
    clean = stock_study().simulate(STOCK_TRUTH, seed=1)
    data, ages = clean.data, {2: "Age 2", 3: "age3", 4: 4, 5: "5+"}
    wide = data["age_composition"].pivot(index=["year", "fleet", "sample_size"], columns="age", values="count")
    (tmp_path / "data").mkdir()
    with pd.ExcelWriter(tmp_path / "data/stock.xlsx") as book:
        wide.rename(columns=ages).reset_index().to_excel(
            book, sheet_name="Age composition", index=False, startrow=2, startcol=1
        )
        data["catch"].pivot(index="year", columns="fleet", values="catch").to_excel(book, sheet_name="Landings")
    data["effort"].replace({"net": " NET "}).assign(remarks="checked").to_csv(tmp_path / "effort.tsv", sep="\t")
    data["index"].to_parquet(tmp_path / "index.parquet")
    text = """model = \u201csca\u201d
        age_composition = "data\\stock.xlsx"
        catch = { file = "data/stock.xlsx", sheet = "landings", wide = "fleet", add = { sd = 0.1 } }
        effort = "effort.tsv"
        index = "index.parquet"
        natural_mortality = 0.3
        selectivity = { where = { age = 2 }, by = ["fleet"] }
        survey_timing = 0.5"""
    (tmp_path / "model.toml").write_text(text, encoding="utf-16", newline="\r\n")
    model = wa.load(tmp_path / "model.toml")
    assert same(model, clean)
    model.fit(errors=False).save(tmp_path / "fit")
    shutil.rmtree(tmp_path / "data")
    assert same(wa.load_fit(tmp_path / "fit").model, clean)


def test_a_triangle_of_recoveries_with_its_releases(tmp_path):
    (file := tmp_path / "t.csv").write_text(
        "Year,Released,2001,2002,2003\n2001,100,9,5,2\n2002,120,,11,0\n2003,90,-,-,7\n"
    )
    long = pd.DataFrame({"release_year": [2001] * 3 + [2002, 2003], "year": [2001, 2002, 2003, 2002, 2003]})
    tidy = wa.Brownie(
        releases=grid(year=[2001, 2002, 2003]).assign(released=[100, 120, 90]),
        recoveries=long.assign(recovered=[9, 5, 2, 11, 7]),
        survival=wa.Estimate(),
    )
    assert same(tidy.replace(releases=file, recoveries=file), tidy)


def test_labels_stay_text_in_reports_and_spreadsheets(tmp_path):
    names = {"net": "=1+1", "rod": "<b>rod</b> $x^$"}
    truth = TAG_TRUTH | {"fishing_mortality": TAG_TRUTH["fishing_mortality"].replace(names)}
    fit = tag_study(fleets=[*names.values()], title="<i>Tags</i>").simulate(truth, seed=1).fit()
    fit.write(tmp_path)
    page, written = (tmp_path / "report.html").read_text(), (tmp_path / "fishing_mortality.csv").read_text()
    assert "&lt;b&gt;rod" in page
    assert "<b>rod" not in page
    assert "<i>Tags" not in page
    assert "'=1+1" in written
    assert set(wa.read(tmp_path / "fishing_mortality.csv").frame()["fleet"]) == {*names.values()}
    fit.plot("fishing_mortality").savefig(io.BytesIO())


def test_wide_tables_with_merged_cells_rs_headers_totals_and_numbered_occasions(tmp_path):
    sheet = (book := openpyxl.Workbook()).active
    for row in (
        ["Selectivity"],
        ["fleet", "year", "X1", "X2", "X3"],
        ["net", 2000, 0.1, 0.5],
        [None, 2001, 0.2, 0.6, 0.7],
    ):
        sheet.append(row)
    for cells in ("A1:E1", "D3:E3", "A3:A4"):
        sheet.merge_cells(cells)
    book.save(tmp_path / "t.xlsx")
    due = grid(fleet=["net"], year=[2000, 2001], age=[1, 2, 3]).assign(value=[0.1, 0.5, 0.5, 0.2, 0.6, 0.7])
    pd.testing.assert_frame_equal(wa.read(tmp_path / "t.xlsx", name="selectivity").frame(), due, check_dtype=False)
    with pytest.raises(wa.InputError, match=r"Give ignore=\['total'\]"):
        wa.read(pd.DataFrame({"year": [2000], "net": 1, "rod": 2, "Total": 3}), wide="fleet")
    triangle = pd.DataFrame({"year": [1, 2], "released": 100, 1: [5, None], 2: [3, 6]})
    assert wa.read(triangle, name="recoveries").frame().to_numpy().tolist() == [[1, 1, 5], [1, 2, 3], [2, 2, 6]]


def test_a_list_of_tables_is_stacked_and_a_fault_names_its_own_file(tmp_path):
    model = stock_study().simulate(STOCK_TRUTH, seed=1)
    ages = model.data["age_composition"]
    ages[10:].to_csv(tmp_path / "later.csv", index=False)
    stacked = model.replace(age_composition=[ages[:10], tmp_path / "later.csv"])
    pd.testing.assert_frame_equal(stacked.data["age_composition"], ages, check_dtype=False)
    assert (
        "Number 2 of the age_composition tables"
        in model.replace(age_composition=[ages, ages[:0]]).definition.design.notes[0]
    )
    ages[10:].assign(count=-1).to_csv(tmp_path / "later.csv", index=False)
    with pytest.raises(wa.InputError, match=r"row 2 of number 2 \(.*later.csv\): count is negative"):
        model.replace(age_composition=[ages[:10], tmp_path / "later.csv"])
