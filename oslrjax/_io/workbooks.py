"""Workbooks: xlsx, xlsb, xls and ods. Formulas give their saved result, and nothing is run."""

import io
import re
import zipfile
from dataclasses import replace
from datetime import timedelta
from typing import TYPE_CHECKING

from .._util import InputError, Note
from . import limits
from .cells import UNCALCULATED, as_text, category, is_figure
from .contents import Grid
from .messages import listed, option, quoted, unreadable_as

if TYPE_CHECKING:
    from python_calamine import CalamineSheet

# A cell with a formula in xlsx. Some writers put a prefix, as in <x:c>, before every tag.
_FORMULA_CELL = re.compile(
    rb'<(?:\w+:)?c (?=[^>]*?\br="(?P<place>(?P<column>[A-Z]+)\d+)")(?P<attributes>[^>]*)>\s*'
    rb"<(?:\w+:)?f\b[^<]*(</(?:\w+:)?f>)?\s*"
    rb"(<(?:\w+:)?v\b[^>]*>(?P<result>[^<]*)(</(?:\w+:)?v>)?\s*)?</(?:\w+:)?c>"
)
# calamine leaves an ods file's duration of a day or more as this text.
_DURATION = re.compile(r"PT(\d+)H(\d+)M([\d.]+)S")


def read_workbook(content: bytes, sheet: str | None) -> Grid:
    """The sheet that was named, or else the only visible one that holds a table of numbers."""
    import python_calamine as calamine

    with unreadable_as("a workbook"):
        content, has_merges = _prepare(content) if content.startswith(b"PK") else (content, True)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        sheets = [x for x in book.sheets_metadata if x.typ == calamine.SheetTypeEnum.WorkSheet]
        names = [x.name for x in sheets if x.visible == calamine.SheetVisibleEnum.Visible]
        if sheet is not None:
            names = [x.name for x in sheets if category(x.name) == category(sheet)][:1]
            if not names:
                choice = f"Give {option('sheet')} one of {listed(x.name for x in sheets)}."
                raise InputError(f"There is no sheet {quoted(sheet)}. {choice}")
        loaded = (book.get_sheet_by_name(name, load_merged_cells=has_merges) for name in names)
        grids = [_read_sheet(each, has_merges) for each in loaded]
    filled = [grid for grid in grids if grid.rows]
    if len(filled) <= 1:
        return filled[0] if filled else Grid([], [])
    tables = [grid for grid in filled if any(map(_is_data, grid.rows))]
    if len(tables) != 1:
        choices = listed(grid.sheet for grid in filled)
        raise InputError(f"There are several sheets: {choices}. Name one with {option('sheet')}.")
    others = listed(grid.sheet for grid in filled if grid is not tables[0])
    skipped = Note("skipped_sheets", f"Skipped sheets without a table of numbers: {others}.")
    return replace(tables[0], notes=(skipped,))


def _is_data(row: list[str]) -> bool:
    cells = [cell for cell in row if cell.strip()]
    return len(cells) > 1 and any(is_figure(cell) or cell == UNCALCULATED for cell in cells)


def _read_sheet(sheet: "CalamineSheet", has_merges: bool) -> Grid:
    last_row, last_column = sheet.end or (0, 0)
    limits.check_shape(last_row, last_column + 1)
    every_row = ([*map(_cell_text, row)] for row in sheet.to_python(False, preserve_errors=True))
    rows = {line: row for line, row in enumerate(every_row, 1) if "".join(row).strip()}
    # A cell that is merged downwards stands in each of its rows. One merged across is a heading.
    last_merged: dict[int, int] = {}
    for (top, column), (bottom, _) in sheet.merged_cell_ranges if has_merges else ():
        for line in range(top + 2, min(bottom, last_row) + 2):
            if line in rows and top + 1 in rows and column <= last_column:
                rows[line][column] = rows[top + 1][column]
                last_merged[column] = max(line, last_merged.get(column, 0))
    return Grid(list(rows.values()), list(rows), sheet=sheet.name, last_merged=last_merged)


def _cell_text(cell: object) -> str:
    if isinstance(cell, str) and (parts := _DURATION.fullmatch(cell)):
        cell = timedelta(hours=int(parts[1]), minutes=int(parts[2]), seconds=float(parts[3]))
    # An error cell has its text, such as #DIV/0!, as its value.
    return as_text(getattr(cell, "value", cell))


def _prepare(content: bytes) -> tuple[bytes, bool]:
    """The archive with uncalculated formulas marked, and whether calamine can list its merges."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    limits.check_unpacked_size(sum(member.file_size for member in archive.infolist()))
    parts = {name: archive.read(name) for name in archive.namelist()}
    if re.search(rb'number-rows-spanned="(?!1")', parts.get("content.xml", b"")):
        raise InputError("Cells that are merged downwards are not read from ods. Save it as xlsx.")
    stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', parts.get("xl/workbook.xml", b"")))
    with zipfile.ZipFile(marked := io.BytesIO(), "w") as copy:
        for name, part in parts.items():
            copy.writestr(name, _mark_uncalculated(part, stale) if name.endswith(".xml") else part)
    return marked.getvalue(), "content.xml" not in parts


def _mark_uncalculated(xml: bytes, stale: bool) -> bytes:
    """openpyxl saves no result. XlsxWriter saves 0 for all, and flags the workbook as stale."""
    cells = _FORMULA_CELL.finditer(xml)
    with_results = {x["column"] for x in cells if x["result"] not in (None, b"", b"0")}

    def mark(cell: re.Match[bytes]) -> bytes:
        is_empty_text = cell["result"] == b"" and b't="str"' in cell["attributes"]
        is_placeholder = stale and cell["column"] not in with_results
        if is_empty_text or (cell["result"] and not is_placeholder):
            return cell[0]
        return b'<c r="%s" t="str"><v>%s</v></c>' % (cell["place"], UNCALCULATED.encode())

    return _FORMULA_CELL.sub(mark, xml)
