"""The largest data file that is read.

A small file can declare, or unpack to, more than the machine's memory. So each reader checks
these limits as early as its format allows, before the work of reading starts.
"""

from .._util import InputError

FILE_BYTES = 250_000_000
UNPACKED_BYTES = 250_000_000
ROWS = 2_000_000
COLUMNS = 20_000
CELLS = 30_000_000


def check_file_size(size: int) -> None:
    _check(size, FILE_BYTES, "bytes")


def check_unpacked_size(size: int) -> None:
    _check(size, UNPACKED_BYTES, "bytes when unpacked")


def check_cells(cells: int) -> None:
    _check(cells, CELLS, "cells")


def check_shape(rows: int, columns: int) -> None:
    _check(rows, ROWS, "rows")
    _check(columns, COLUMNS, "columns")
    check_cells(rows * columns)


def _check(size: int, limit: int, measure: str) -> None:
    if size > limit:
        raise InputError(
            f"The file exceeds the limit of {limit:,} {measure}. Save only the rows and columns "
            "that the analysis needs."
        )
