"""Sheets as agencies keep them."""

import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

import walleye_ad as wa
from tests.support import stock_study
from walleye_ad.io.workbook import workbook_bytes

CATCH = pd.DataFrame({"year": [2015, 2016, 2017], "catch": [9000, 9400, 9800], "sd": 0.1})
AGES = pd.DataFrame({"year": [2015] * 3 + [2016] * 3, "age": ["2", "3", "4+"] * 2, "count": [10, 40, 30, 5, 20, 15]})


@pytest.fixture
def sheet(tmp_path):
    def read(text, name="catch", **options):
        (tmp_path / "sheet.csv").write_text(text.replace("|", "\n") + "\n")
        return wa.read(tmp_path / "sheet.csv", name=name, **options)

    return read


@pytest.mark.parametrize(
    ("text", "noted"),
    [
        ("Yr,Harvest,SD|2015,9000,.1|2016,9400,.1|2017,9800,.1", "'harvest' was read as 'catch'"),
        ("Year,Catch (no.),SD|2015,9000,.1|2016,9400,.1|2017,9800,.1", "was read as 'catch'"),
        ("Year,Harvest (thousands of fish),SD|2015,9,.1|2016,9.4,.1|2017,9.8,.1", "multiplied by 1,000"),
        ("Year,Catch,SD,Source|2015,9000,.1,creel|2016,9400,.1,creel|2017,9800,.1,diary", "'source' went unused"),
        ("Year,Catch,SD,Weight (kg)|2015,9000,.1,5|2016,9400,.1,6|2017,9800,.1,7", "went unused"),
        (
            'Year,Catch,SD|2015,9000,.1|2016,"9,400†",.1|2017*,9800,.1'.replace("9000", '"9,000"').replace(
                "9800", '"9,800"'
            ),
            "footnote mark",
        ),
        ("Year,Catch,SD|2015,9000,.1|2016,9400,.1|2017,9800,.1||Source: creel, 2018|* provisional", "row 6, 7 went"),
        ("Year,Catch,SD,Effort|2015,9000,.1,5|2016,9400,.1,6|2017,9800,.1,7", "'effort' went unused"),
    ],
)
def test_each_is_read_as_the_plain_table_and_noted(sheet, text, noted):
    table = sheet(text)
    pd.testing.assert_frame_equal(table.frame(), CATCH, check_dtype=False)
    assert noted in " ".join(table.notes)


@pytest.mark.parametrize(
    "text",
    [
        "Year,Catch,CV|2015,9000,0.3",
        "Year,Catch,CV (%)|2015,9000,30",
        "Year,Harvest,Harvest SE|2015,9000,2700",
        "Year,Catch (000s),SE|2015,9,2.7",
        "Year,Catch (000s),SE (fish)|2015,9,2700",
    ],
)
def test_a_cv_or_a_standard_error_gives_the_sd_of_the_logs(sheet, text):
    assert sheet(text).frame().iloc[0].to_dict() == pytest.approx({"year": 2015, "catch": 9000, "sd": 0.29356}, 1e-5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Year,Catch,Harvest,SD|2015,9,8,.1", "could each be the catch"),
        ("Year,Catch,SE|2015,9000,0.1", "If it is of the logs"),
        ("Year,Catch,CV|2015,9000,12", "percentage"),
        ("Year,Catch,CV,SE|2015,9000,0.1,3000", "disagree"),
        ("Year,Catch (west),SD|2015,9000,.1", "no unit"),
        ("Year,Catch,Effort,CV|2015,9000,5,.1", "could belong to another column"),
        ("Year,Catch,SD,Boat|2015,9000,.1,a|2015,400,.1,b", "tells row 2 .a. from row 3"),
        ("Year,Catch,SD,Units|2015,9000,.1,fish|2016,400,.1,lbs", "not passed over"),
        ("Year,Catch,SD,Flet|2015,9000,.1,a", "Did you mean 'fleet'"),
    ],
)
def test_what_could_mean_two_things_is_refused(sheet, text, cause):
    with pytest.raises(wa.InputError, match=cause):
        sheet(text)


@pytest.mark.parametrize(
    "text",
    [
        "Yr,2,3,4+,Total|2015,10,40,30,80|2016,5,20,15,40",
        "Year,N,2,3,>=4|2015,80,10,40,30|2016,40,5,20,15",
        "Year,II,III,IV+|2015,10,40,30|2016,5,20,15",
        "Year,Age 2,Age 3,4 and over|2015,10,40,30|2016,5,20,15",
        "Year,Age,N|2015,II,10|2015,III,40|2015,>3,30|2016,II,5|2016,III,20|2016,>3,15",
    ],
)
def test_age_samples(sheet, text):
    pd.testing.assert_frame_equal(sheet(text, "age_composition").frame(), AGES, check_dtype=False)


def test_n_is_the_sample_size_of_shares_and_a_wrong_total_is_refused(sheet):
    for cells in ("0.2,0.5,0.3", "20,50,30"):
        frame = sheet(f"Year,2,3,4+,N|2015,{cells},61", "age_composition").frame()
        assert (frame["proportion"] / frame["proportion"].sum()).tolist() == pytest.approx([0.2, 0.5, 0.3])
        assert set(frame["sample_size"]) == {61}
    for header, cause in (("Total", "not their sum"), ("N", "not the sum")):
        with pytest.raises(wa.InputError, match=cause):
            sheet(f"Year,2,3,4+,{header}|2015,10,40,30,61", "age_composition")
    with pytest.raises(wa.InputError, match="row 3: total is not the sum of this row"):
        sheet("Year,2,3,4+,Total|2015,10,40,30,80|2016,10,40,3,80|2017,1,4,3,8", "age_composition")


@pytest.mark.parametrize("form", ["csv", "xlsx", "xls", "measures above"])
def test_two_fleets_under_a_merged_header(sheet, tmp_path, form):
    rows = [
        ["Year", "Angling", "", "Nets", ""],
        ["", "Harvest", "SD", "Harvest", "SD"],
        [2015, 90, 0.1, 50, 0.2],
        [2016, 94, 0.1, 55, 0.3],
    ]
    if form == "csv":
        table = sheet("|".join(",".join(map(str, row)) for row in rows))
    elif form == "measures above":
        table = sheet(",Harvest,,SD,|Year,Angling,Nets,Angling,Nets|2015,90,50,.1,.2|2016,94,55,.1,.3")
    else:
        book = openpyxl.Workbook() if form == "xlsx" else xlwt.Workbook()
        if form == "xlsx":
            for row in rows:
                book.active.append(row)
            for cells in ("A1:A2", "B1:C1", "D1:E1"):
                book.active.merge_cells(cells)
        else:
            own = book.add_sheet("Catch")
            for corners, text in (((0, 1, 0, 0), "Year"), ((0, 0, 1, 2), "Angling"), ((0, 0, 3, 4), "Nets")):
                own.write_merge(*corners, text)
            for down, across in np.ndindex(3, 5):
                if rows[down + 1][across] != "":
                    own.write(down + 1, across, rows[down + 1][across])
        book.save(path := tmp_path / f"book.{form}")
        table = wa.read(path, name="catch")
    due = {
        "year": [2015, 2016] * 2,
        "fleet": ["Angling"] * 2 + ["Nets"] * 2,
        "catch": [90, 94, 50, 55],
        "sd": [0.1, 0.1, 0.2, 0.3],
    }
    assert table.frame().to_dict("list") == due


@pytest.mark.parametrize("epoch", [1900, 1904])
def test_excels_date_numbers(tmp_path, epoch):
    book = openpyxl.Workbook()
    book.epoch = datetime.datetime(1904, 1, 1) if epoch == 1904 else book.epoch
    for row in (["tag", "date"], ["a", 43556 - 1462 * (epoch == 1904)]):
        book.active.append(row)
    book.save(tmp_path / "tags.xlsx")
    table = wa.read(tmp_path / "tags.xlsx", name="releases")
    assert table.days("date") == [datetime.date(2019, 4, 1)]
    assert "as Excel counts them" in table.notes[0]


@pytest.mark.parametrize(("zeros", "due"), [("omit", np.nan), ("half", 1.0), (0.3, 0.3)])
def test_an_index_of_0_has_a_stated_way_in(sheet, zeros, due):
    table = sheet("Year,Gear,CPUE,SE|2015,a,2,.4|2016,a,0,0|2017,a,4,1|2015,b,.5,.1", "index", zeros=zeros)
    np.testing.assert_allclose(table.frame()["index"], [2, due, 4, 0.5])
    assert zeros == "omit" or table.frame()["sd"][1] == table.frame()["sd"][2]
    assert "is 0 in 1 row" in table.notes[-1]


def test_a_catch_in_pounds_is_not_taken_for_fish():
    pounds = stock_study().data["catch"].rename(columns={"catch": "Harvest (lbs)"})
    for weights in (None, wa.Fixed(2, where={"fleet": "net"})):
        with pytest.raises(wa.InputError, match=r"would count as fish.+Give catch_weight"):
            stock_study(catch=pounds, catch_weight=weights)
    assert "total_catch" in stock_study(catch=pounds, catch_weight=2).definition.design.derived


@pytest.mark.parametrize(
    "given",
    [
        [0.5, 0.4, 0.3, 0.2],
        np.array([0.5, 0.4, 0.3, 0.2]),
        [0.2, {"value": [0.5, 0.4, 0.3], "where": {"age": [2, 3, 4]}}],
        pd.DataFrame({"Age": ["II", "III", "IV", "V+"], "M": [0.5, 0.4, 0.3, 0.2]}),
    ],
)
def test_a_list_by_age_serves_as_its_table(given):
    model = stock_study(natural_mortality=given).replace(title="again")
    fixed = model.definition.design.space.quantities["natural_mortality"].fixed
    assert fixed.ravel().tolist() == [0.5, 0.4, 0.3, 0.2]


def test_a_list_must_fit_the_ages():
    with pytest.raises(wa.InputError, match="has 3 values, but its ages are 2-5"):
        stock_study(natural_mortality=[0.5, 0.4, 0.3])
    with pytest.raises(wa.InputError, match="which this quantity has not"):
        stock_study(survey_timing=[0.5, 0.4])


def test_a_written_workbook_opens_with_every_cell_as_it_was(tmp_path):
    table = pd.DataFrame(
        {"name": ["=1+1", "a<b & ç", "007"], "n": [1, 2, 3], "x": [0.1 + 0.2, np.nan, 1e-300], "on": True}
    )
    (tmp_path / "book.xlsx").write_bytes(workbook_bytes({"a/b" * 20: table, "a b" * 20: table.head(0)}))
    first, second = pd.read_excel(tmp_path / "book.xlsx", sheet_name=None, dtype={"name": str}).values()
    pd.testing.assert_frame_equal(first, table, check_exact=True)
    assert list(second.columns) == list(table.columns)
