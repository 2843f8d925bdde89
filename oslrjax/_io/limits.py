"""Sizes past which a data file is refused before the work of reading it starts."""

from .._util import InputError

FILE_BYTES = 250_000_000
UNPACKED_BYTES = 250_000_000
ROWS = 2_000_000
COLUMNS = 20_000
CELLS = 30_000_000

_REMEDY = "Save only the rows and columns that the analysis needs."


def check_file_size(size: int) -> None:
    _check(size, FILE_BYTES, "bytes")


def check_unpacked_size(size: int) -> None:
    _check(size, UNPACKED_BYTES, "bytes when unpacked")


def check_shape(rows: int, columns: int, cells: int | None = None) -> None:
    _check(rows, ROWS, "rows")
    _check(columns, COLUMNS, "columns")
    _check(rows * columns if cells is None else cells, CELLS, "cells")


def _check(found: int, limit: int, what: str) -> None:
    if found > limit:
        raise InputError(f"The file exceeds the limit of {limit:,} {what}. {_REMEDY}")
