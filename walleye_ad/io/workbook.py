"""Tables as one Excel workbook. Its XML is written a column at a time, which is far quicker than cell by cell."""

import io
import re
import zipfile
from collections.abc import Iterable, Mapping
from html import escape

import numpy as np
import pandas as pd

MOST_ROWS = 1_048_575  # under a header
_SPACE = "http://schemas.openxmlformats.org"
_RELATED = f"{_SPACE}/officeDocument/2006/relationships"
_MAIN = f'xmlns="{_SPACE}/spreadsheetml/2006/main"'
_TYPE = "application/vnd.openxmlformats-"
_UNPRINTABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f]")
_PANE = '<pane ySplit="1" topLeftCell="A2" state="frozen"/>'
_FROZEN = f'<sheetViews><sheetView workbookViewId="0">{_PANE}</sheetView></sheetViews>'


def sheet_names(names: Iterable[str]) -> list[str]:
    """Legal, and all different."""
    found: dict[str, str] = {}
    for name in names:
        stem = re.sub(r"[\[\]:*?/\\'\x00-\x1f]", " ", name).strip() or "table"
        options = (stem[:31], *(f"{stem[:26]} {number}" for number in range(2, len(found) + 3)))
        own = next(each for each in options if each.casefold() not in found)
        found[own.casefold()] = own
    return list(found.values())


def _cell(value: object) -> str:
    """Text is never a formula."""
    if isinstance(value, bool):
        return f'<c t="b"><v>{value:d}</v></c>'
    if isinstance(value, int | float) and abs(value) != np.inf:
        return f"<c><v>{value!r}</v></c>" if value == value else "<c/>"
    text = "" if value is None or value is pd.NA else escape(_UNPRINTABLE.sub(" ", str(value))[:32_000], quote=False)
    return f'<c t="inlineStr"><is><t>{text}</t></is></c>' if text else "<c/>"


def _sheet(table: pd.DataFrame) -> str:
    if len(table) > MOST_ROWS:
        table = pd.DataFrame({"note": [f"Its {len(table):,} rows are too many for a sheet. They are in its CSV file."]})
    columns, widths = [], []
    for place, (name, column) in enumerate(table.items(), start=1):
        codes, distinct = pd.factorize(column)
        cells = np.array([*map(_cell, distinct.tolist()), "<c/>"], object)[codes]
        columns.append([_cell(name), *cells.tolist()])
        longest = max(len(str(each)) for each in (name, *(distinct[:50] if column.dtype.kind == "O" else ())))
        widths.append(f'<col min="{place}" max="{place}" width="{min(max(longest + 2, 12), 100)}" customWidth="1"/>')
    rows = "".join(f'<row r="{n}">{"".join(row)}</row>' for n, row in enumerate(zip(*columns, strict=True), start=1))
    laid_out = _FROZEN + f"<cols>{''.join(widths)}</cols>" * bool(widths)
    return f"<worksheet {_MAIN}>{laid_out}<sheetData>{rows}</sheetData></worksheet>"


def workbook_bytes(tables: Mapping[str, pd.DataFrame]) -> bytes:
    """The same tables always give the same bytes."""
    numbers = range(1, len(tables) + 1)

    def relations(kind: str, targets: Iterable[str]) -> str:
        each = (f'<Relationship Id="r{n}" Type="{_RELATED}/{kind}" Target="{to}"/>' for n, to in enumerate(targets, 1))
        return f'<Relationships xmlns="{_SPACE}/package/2006/relationships">{"".join(each)}</Relationships>'

    kinds = {"workbook": "sheet.main"} | {f"worksheets/sheet{n}": "worksheet" for n in numbers}
    overrides = "".join(
        f'<Override PartName="/xl/{part}.xml" ContentType="{_TYPE}officedocument.spreadsheetml.{kind}+xml"/>'
        for part, kind in kinds.items()
    )
    sheets = "".join(
        f'<sheet name="{escape(name)}" sheetId="{n}" r:id="r{n}"/>' for n, name in enumerate(sheet_names(tables), 1)
    )
    parts = {
        "[Content_Types].xml": f'<Types xmlns="{_SPACE}/package/2006/content-types"><Default Extension="rels" '
        f'ContentType="{_TYPE}package.relationships+xml"/>{overrides}</Types>',
        "_rels/.rels": relations("officeDocument", ["xl/workbook.xml"]),
        "xl/workbook.xml": f'<workbook {_MAIN} xmlns:r="{_RELATED}"><bookViews><workbookView/></bookViews>'
        f"<sheets>{sheets}</sheets></workbook>",
        "xl/_rels/workbook.xml.rels": relations("worksheet", (f"worksheets/sheet{n}.xml" for n in numbers)),
    } | {f"xl/worksheets/sheet{n}.xml": _sheet(table) for n, table in enumerate(tables.values(), 1)}
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, text in parts.items():
            opening = '<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n'
            archive.writestr(zipfile.ZipInfo(name), opening + text, zipfile.ZIP_DEFLATED, 1)
    return buffer.getvalue()
