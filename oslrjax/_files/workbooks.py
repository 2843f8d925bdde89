"""Excel workbooks. Formulas give their last saved value; nothing in a workbook is run."""

import io
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from typing import Any

from .._base.errors import InputError
from . import limits
from .cells import as_text, category, is_figure
from .contents import Grid
from .messages import listed, option, quoted, unreadable_as

Rows = Iterable[Sequence[object]]


def read_xlsx(content: bytes, sheet: str | None) -> Grid:
    with unreadable_as("an Excel workbook"), warnings.catch_warnings():
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            limits.check_unpacked_size(sum(member.file_size for member in archive.infolist()))
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError(
                    "The file is a zip archive but not an xlsx workbook. Unpack it, or save the "
                    "table as xlsx or CSV."
                )
        import openpyxl

        # Its warnings are about styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(
            io.BytesIO(content), read_only=True, data_only=True, keep_links=False
        )

        def rows_of(name: str) -> Rows:
            # Some programs record too small a range, which would cut rows off.
            book[name].reset_dimensions()
            return book[name].iter_rows(values_only=True)

        with closing(book):
            visible = {page.title: page.sheet_state == "visible" for page in book.worksheets}
            return _read_sheet(visible, rows_of, sheet)


def read_xls(content: bytes, sheet: str | None) -> Grid:
    import xlrd

    def value(cell: Any) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows_of(name: str) -> Rows:
        return ([value(cell) for cell in row] for row in book.sheet_by_name(name).get_rows())

    with unreadable_as("an Excel workbook"):
        book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)
        return _read_sheet(
            {page.name: not page.visibility for page in book.sheets()}, rows_of, sheet
        )


def _read_sheet(
    visible: dict[str, bool], rows_of: Callable[[str], Rows], sheet: str | None
) -> Grid:
    notes: tuple[str, ...] = ()
    if sheet is None:
        names = [name for name in visible if visible[name] and any(_filled(rows_of(name)))]
        tables = [name for name in names if any(map(_is_data, _filled(rows_of(name))))]
        if len(tables) == 1 and len(names) > 1:
            others = [name for name in names if name not in tables]
            names, notes = (
                tables,
                (f"Skipped sheets without a table of numbers: {listed(others)}.",),
            )
        if len(names) > 1:
            raise InputError(
                f"There are several sheets: {listed(names)}. Name one with {option('sheet')}."
            )
        if not names:
            return Grid([], [])
    else:
        names = [name for name in visible if name == sheet]
        names = names or [name for name in visible if category(name) == category(sheet)]
        if not names:
            raise InputError(
                f"There is no sheet {quoted(sheet)}. Give {option('sheet')} one of "
                f"{listed(visible)}."
            )
    numbered = list(_filled(rows_of(names[0])))
    return Grid(
        [row for _, row in numbered], [number for number, _ in numbered], notes, sheet=names[0]
    )


def _is_data(numbered: tuple[int, list[str]]) -> bool:
    cells = [cell for cell in numbered[1] if cell.strip()]
    return len(cells) > 1 and any(map(is_figure, cells))


def _filled(rows: Rows) -> Iterator[tuple[int, list[str]]]:
    cells = 0
    for number, values in enumerate(rows, 1):
        cells += len(values)
        limits.check_shape(number - 1, len(values), cells)
        row = [as_text(value) for value in values]
        if "".join(row).strip():
            yield number, row
