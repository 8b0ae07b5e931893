import unicodedata

import numpy as np
import pandas as pd
import pytest

import walleye_ad as wa
from walleye_ad.io.reading import read_table

CLEAN = "year,fleet,catch\n2001,Érié,1.5\n2002,01,\n"
SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "a Windows code page": CLEAN.encode("cp1252"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "title rows": ("Catches by fleet,,\n(thousands),,\n,,\n" + CLEAN).encode(),
    "R's row numbers": '"",year,fleet,catch\n1,2001,Érié,1.5\n2,2002,01,.\n'.encode(),
    "Windows line ends": CLEAN.replace("\n", "\r\n").encode(),
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace(".", ",").encode(),
    "decomposed accents and exponents": unicodedata.normalize("NFD", CLEAN).replace("2001", "2.001E+03").encode(),
    "declared separator": ("sep=;\n" + CLEAN.replace(",", ";")).encode(),
    "spaces, case and NA": b" Year , FLEET ,Catch\n2001.0, \xc3\x89ri\xc3\xa9 , 1.5\n2002,01,NA\n",
    "empty rows and columns": ("\n" + CLEAN.replace("\n", ",\n,,,\n")).encode(),
}


def table_of(content, tmp_path):
    (tmp_path / "t.csv").write_bytes(content)
    return read_table(tmp_path / "t.csv", "catch")


@pytest.mark.parametrize("content", SAME.values(), ids=SAME)
def test_a_table_reads_the_same_however_it_was_saved(content, tmp_path):
    table = table_of(content, tmp_path)
    np.testing.assert_array_equal(table.whole("year"), [2001, 2002])
    np.testing.assert_array_equal(table.numbers("catch"), [1.5, np.nan])
    assert table.labels("fleet")[1] == ["Érié", "01"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("year,fleet\n2001,Невод\n".encode("cp1251"), "row 2: the text is not UTF-8, nor plainly in Windows' Western"),
        (b'year,catch\n2001,"1,234"\n', "row 2: '1,234' could be a decimal or thousands. Give decimal="),
        (b"year,catch\n2001,5\nTotal,5\n", "row 3: year 'Total' looks like a sum of other rows"),
        (
            b"year,catch\n2001,5\n2002,-999\n",
            "row 3: catch is -999. If that negative number means not observed, give missing=",
        ),
        (b"\xd0\xcf\x11\xe0", "a damaged .xls workbook"),
        ("year,catch\n2001,274000\u00b9\n".encode(), "row 2: catch is '274000\u00b9', which is not a plain number"),
        (b"year\tcatch\n2001\t274.000\n2002\t953\n", "row 2: '274.000' could be a decimal or thousands"),
        (b"year,catch\n2001,10%\n", "Write it as a share"),
        (b"PAR1", "not a Parquet file"),
        (b"year;catch\n2001;274.000\n", "row 2: '274.000' could be a decimal or thousands"),
        (b"year;catch\n2001;274,000\n", "row 2: '274,000' could be a decimal or thousands"),
        (b"year;catch;sd\n2001;274.5;0,1\n", "use different marks"),
        (b"year,catch\n2001,274,000\n", "row 2: it has 3 cells, but the header in row 1 has 2"),
        (b'year,catch\n2001,"5\n2002,6\n', "row 2: the row cannot be split"),
        (b"year,catch,Catch\n2001,1,2\n", "the column 'catch' twice"),
        (b"year,catch\n2001,1_0\n", "row 2: catch is '1_0'"),
        (b"year,catch\n2001,1e999\n", "row 2: catch is infinite"),
        (b"PK\x03\x04", "workbook"),
        (b"\n", "is empty"),
    ],
)
def test_a_doubtful_file_is_refused(content, message, tmp_path):
    with pytest.raises(wa.InputError) as caught:
        table_of(content, tmp_path).numbers("catch")
    assert message in str(caught.value)


def test_a_dataframe_is_copied_and_may_use_nullable_columns_or_an_index():
    frame = pd.DataFrame({"year": [2001, 2002], "catch": pd.array([4, None], "Int64"), "sd": [0.1, 0.2]}).set_index(
        "year"
    )
    table = read_table(frame, "catch")
    frame.loc[2001, "sd"] = 9
    np.testing.assert_array_equal(
        [table.numbers(name) for name in ("year", "catch", "sd")], [[2001, 2002], [4, np.nan], [0.1, 0.2]]
    )
