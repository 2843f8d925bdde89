"""Reading a sheet of an xlsx, xlsb, xls or ods workbook as a grid of cells, with calamine.

A formula gives the result that was saved with it, and nothing is run.
"""

import io
import re
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from typing import TYPE_CHECKING

from ..._util import InputError, Note, option
from .. import limits
from ..cells import UNCALCULATED, as_category, as_text, is_figure
from ..contents import CellGrid
from ..messages import quote, quote_all, report_damage

if TYPE_CHECKING:
    from python_calamine import CalamineSheet, CalamineWorkbook

# A cell with a formula in xlsx. Some writers put a prefix, as in <x:c>, before every tag.
_FORMULA_CELL = re.compile(
    rb'<(?:\w+:)?c (?=[^>]*?\br="(?P<address>(?P<column>[A-Z]+)\d+)")(?P<attributes>[^>]*)>\s*'
    rb"<(?:\w+:)?f\b[^<]*(</(?:\w+:)?f>)?\s*"
    rb"(<(?:\w+:)?v\b[^>]*>(?P<result>[^<]*)(</(?:\w+:)?v>)?\s*)?</(?:\w+:)?c>"
)
# calamine leaves an ods file's duration of a day or more as this text.
_ODS_DURATION = re.compile(r"PT(?P<hours>\d+)H(?P<minutes>\d+)M(?P<seconds>[\d.]+)S")


def read_workbook(content: bytes, *, sheet: str | None) -> CellGrid:
    """Read the sheet that was named, or else the only visible one with a table of numbers."""
    from python_calamine import CalamineWorkbook

    with report_damage("a workbook"):
        is_ods = False
        if content.startswith(b"PK"):
            members = _read_archive(content)
            is_ods = "content.xml" in members
            content = _prepare_archive(members)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        grids = []
        for name in _find_candidate_sheets(book, sheet):
            # calamine cannot list the merged cells of an ods file.
            loaded = book.get_sheet_by_name(name, load_merged_cells=not is_ods)
            grids.append(_read_sheet(loaded, fill_merged=not is_ods))
    return _choose_sheet([grid for grid in grids if grid.rows])


def _find_candidate_sheets(book: "CalamineWorkbook", sheet: str | None) -> list[str]:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    worksheets = [info for info in book.sheets_metadata if info.typ == SheetTypeEnum.WorkSheet]
    if sheet is None:
        return [info.name for info in worksheets if info.visible == SheetVisibleEnum.Visible]
    names = [info.name for info in worksheets]
    if sheet in names:
        return [sheet]
    for name in names:
        if as_category(name, literal=True) == as_category(sheet, literal=True):
            return [name]
    raise InputError(
        f"There is no sheet {quote(sheet)}. Give {option('sheet')} one of {quote_all(names)}.",
        option="sheet",
    )


def _choose_sheet(grids: list[CellGrid]) -> CellGrid:
    """Among the sheets that are not empty, pass over those with only a title or remarks."""
    if len(grids) <= 1:
        return grids[0] if grids else CellGrid(rows=[], lines=[])
    tables = [grid for grid in grids if any(map(_is_data_row, grid.rows))]
    if len(tables) != 1:
        choices = quote_all(grid.sheet for grid in grids)
        raise InputError(
            f"There are several sheets: {choices}. Name one with {option('sheet')}.", option="sheet"
        )
    others = quote_all(grid.sheet for grid in grids if grid is not tables[0])
    note = Note("skipped_sheets", f"Skipped sheets without a table of numbers: {others}.")
    return replace(tables[0], notes=(note,))


def _is_data_row(row: list[str]) -> bool:
    cells = [cell for cell in row if cell.strip()]
    return len(cells) > 1 and any(is_figure(cell) or cell == UNCALCULATED for cell in cells)


def _read_sheet(sheet: "CalamineSheet", *, fill_merged: bool) -> CellGrid:
    # calamine counts rows and columns from 0, and a spreadsheet numbers its lines from 1.
    last_row, last_column = sheet.end or (0, 0)
    limits.check_shape(last_row, last_column + 1)
    rows: dict[int, list[str]] = {}
    all_rows: Sequence[Sequence[object]] = sheet.to_python(
        skip_empty_area=False, preserve_errors=True
    )
    for line, values in enumerate(all_rows, 1):
        row = [_format_cell(value) for value in values]
        if "".join(row).strip():
            rows[line] = row

    # A cell that is merged downwards stands in each of its rows. One merged across is a heading.
    last_merged_lines: dict[int, int] = {}
    merged_ranges = (sheet.merged_cell_ranges or []) if fill_merged else []
    for (top, column), (bottom, _) in merged_ranges:
        first_line, last_line = top + 1, min(bottom, last_row) + 1
        if first_line not in rows or column > last_column:
            continue
        for line in range(first_line + 1, last_line + 1):
            if line in rows:
                rows[line][column] = rows[first_line][column]
                last_merged_lines[column] = max(line, last_merged_lines.get(column, 0))
    return CellGrid(
        rows=list(rows.values()),
        lines=list(rows),
        sheet=sheet.name,
        last_merged_lines=last_merged_lines,
    )


def _format_cell(value: object) -> str:
    if isinstance(value, str) and (duration := _ODS_DURATION.fullmatch(value)):
        value = timedelta(**{unit: float(count) for unit, count in duration.groupdict().items()})
    # An error cell has its text, such as #DIV/0!, as its `value`.
    return as_text(getattr(value, "value", value))


def _read_archive(content: bytes) -> dict[str, bytes]:
    archive = zipfile.ZipFile(io.BytesIO(content))
    limits.check_unpacked_size(sum(member.file_size for member in archive.infolist()))
    return {name: archive.read(name) for name in archive.namelist()}


def _prepare_archive(members: dict[str, bytes]) -> bytes:
    """Pack the workbook again, having refused or marked what calamine would read as empty or 0."""
    if re.search(rb'number-rows-spanned="(?!1")', members.get("content.xml", b"")):
        raise InputError("Cells that are merged downwards are not read from ods. Save it as xlsx.")
    is_stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', members.get("xl/workbook.xml", b"")))
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for name, member in members.items():
            if name.endswith(".xml"):
                member = _mark_uncalculated(member, is_stale=is_stale)
            archive.writestr(name, member)
    return packed.getvalue()


def _mark_uncalculated(xml: bytes, *, is_stale: bool) -> bytes:
    """Replace each formula that was saved without its result by the error `UNCALCULATED`.

    openpyxl saves no result. XlsxWriter saves 0 for all, and flags the workbook as stale.
    """
    columns_with_results = {
        cell["column"]
        for cell in _FORMULA_CELL.finditer(xml)
        if cell["result"] not in (None, b"", b"0")
    }

    def mark(cell: re.Match[bytes]) -> bytes:
        is_empty_text = cell["result"] == b"" and b't="str"' in cell["attributes"]
        is_placeholder = is_stale and cell["column"] not in columns_with_results
        if is_empty_text or (cell["result"] and not is_placeholder):
            return cell[0]
        return b'<c r="%s" t="str"><v>%s</v></c>' % (cell["address"], UNCALCULATED.encode())

    return _FORMULA_CELL.sub(mark, xml)
