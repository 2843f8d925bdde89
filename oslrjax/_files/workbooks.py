"""Workbooks: xlsx, xlsb, xls and ods. Formulas give their saved result, and nothing is run."""

import io
import re
import zipfile
from dataclasses import replace
from typing import TYPE_CHECKING

from .._base.errors import InputError
from .._base.notes import Note
from . import limits
from .cells import UNCALCULATED, as_text, category, is_figure
from .contents import Grid
from .messages import listed, option, quoted, unreadable_as

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

# A cell with a formula in xlsx. Some writers put a prefix, as in <x:c>, before every tag.
_FORMULA_CELL = re.compile(
    rb'<(?P<prefix>\w+:|)c (?=[^>]*?\br="(?P<column>[A-Z]+)(?P<row>\d+)")(?P<attributes>[^>]*)>\s*'
    rb"<(?P=prefix)f\b[^<]*(</(?P=prefix)f>)?\s*"
    rb"(<(?P=prefix)v\b[^>]*>(?P<result>[^<]*)(</(?P=prefix)v>)?\s*)?</(?P=prefix)c>"
)


def read_workbook(content: bytes, sheet: str | None) -> Grid:
    """The sheet that was named, or else the only visible one that holds a table of numbers."""
    import python_calamine as calamine

    with unreadable_as("a workbook"):
        is_ods = content[30:38] == b"mimetype"
        if content.startswith(b"PK"):
            content = _check_archive(content)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = [x for x in book.sheets_metadata if x.typ == calamine.SheetTypeEnum.WorkSheet]
        names = [x.name for x in sheets if x.visible == calamine.SheetVisibleEnum.Visible]
        if sheet is not None:
            names = [x.name for x in sheets if category(x.name) == category(sheet)][:1]
            if not names:
                choices = listed(x.name for x in sheets)
                raise InputError(
                    f"There is no sheet {quoted(sheet)}. Give {option('sheet')} one of {choices}."
                )
        grids = [
            _read_sheet(book.get_sheet_by_name(x, load_merged_cells=not is_ods), is_ods)
            for x in names
        ]
    filled = [grid for grid in grids if grid.rows]
    tables = [grid for grid in filled if any(map(_is_data, grid.rows))]
    if len(filled) <= 1:
        return filled[0] if filled else Grid([], [])
    if len(tables) != 1:
        choices = listed(grid.sheet for grid in filled)
        raise InputError(f"There are several sheets: {choices}. Name one with {option('sheet')}.")
    others = listed(grid.sheet for grid in filled if grid is not tables[0])
    skipped = Note("skipped_sheets", f"Skipped sheets without a table of numbers: {others}.")
    return replace(tables[0], notes=(*tables[0].notes, skipped))


def _is_data(row: list[str]) -> bool:
    return sum(bool(cell.strip()) for cell in row) > 1 and any(map(is_figure, row))


def _read_sheet(sheet: "CalamineSheet", is_ods: bool) -> Grid:
    last_row, last_column = sheet.end or (0, 0)
    limits.check_shape(last_row, last_column + 1)
    rows = {
        line: row
        for line, values in enumerate(sheet.to_python(False, preserve_errors=True), 1)
        # An error cell has its text, such as #DIV/0!, as its value.
        if "".join(row := [as_text(getattr(x, "value", x)) for x in values]).strip()
    }
    # A cell that is merged downwards stands in each of its rows. One merged across is a heading.
    merged = {}
    for (top, column), (bottom, _) in () if is_ods else sheet.merged_cell_ranges:
        if top + 1 in rows and column <= last_column:
            for line in filter(rows.__contains__, range(top + 2, min(bottom, last_row) + 2)):
                rows[line][column] = rows[top + 1][column]
                merged[column] = max(line, merged.get(column, 0))
    return Grid(list(rows.values()), list(rows), sheet=sheet.name, last_merged=merged)


def _check_archive(content: bytes) -> bytes:
    """Find what calamine does not report: uncalculated formulas, and merged rows in ods."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    limits.check_unpacked_size(sum(member.file_size for member in archive.infolist()))
    parts = {name: archive.read(name) for name in archive.namelist()}
    if re.search(rb'number-rows-spanned="(?!1")', parts.get("content.xml", b"")):
        raise InputError(
            "Cells that are merged over several rows are not read from ods. Save it as xlsx."
        )
    to_calculate = bool(re.search(rb'fullCalcOnLoad="(1|true)"', parts.get("xl/workbook.xml", b"")))
    with zipfile.ZipFile(marked := io.BytesIO(), "w") as copy:
        for name, part in parts.items():
            copy.writestr(
                name, _mark_uncalculated(part, to_calculate) if name.endswith(".xml") else part
            )
    return marked.getvalue()


def _mark_uncalculated(xml: bytes, to_calculate: bool) -> bytes:
    """openpyxl saves no result. XlsxWriter saves 0 for all, and asks Excel to calculate them."""
    calculated = {
        x["column"] for x in _FORMULA_CELL.finditer(xml) if x["result"] not in (None, b"", b"0")
    }

    def mark(cell: re.Match[bytes]) -> bytes:
        is_empty_text = cell["result"] == b"" and b't="str"' in cell["attributes"]
        is_placeholder = (
            to_calculate and cell["result"] == b"0" and cell["column"] not in calculated
        )
        if is_empty_text or (cell["result"] and not is_placeholder):
            return cell[0]
        return b'<c r="%s%s" t="str"><v>%s</v></c>' % (
            cell["column"],
            cell["row"],
            UNCALCULATED.encode(),
        )

    return _FORMULA_CELL.sub(mark, xml)
