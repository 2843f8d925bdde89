"""Opening a data file: its format is told from its content, and its reader makes a `DataTable`.

A data frame in memory becomes a `DataTable` here too. To add a format, write a reader in `formats/`
that returns `FileContents`, and give it a signature and a branch in `_read_contents`.
"""

import hashlib
import os
import re
from dataclasses import replace
from pathlib import Path

from .._formula import TableLike
from .._util import DATE_ORDERS, Confirm, InputError, PathLike, option, protect_input
from . import limits
from .contents import FileContents, convert_durations
from .formats.archives import decompress
from .formats.delimited import read_delimited
from .formats.frames import is_frame, read_frame, read_parquet
from .formats.layout import HeaderTest, find_table
from .formats.r_data import read_r_data
from .formats.r_objects import R_SIGNATURE
from .formats.statistical import is_dataset_json, read_dataset_json, read_statistical
from .formats.workbooks import read_workbook
from .messages import name_file, quote, quote_all
from .table import DataTable

# How a file of each format begins.
_SIGNATURES = {
    "workbook": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "parquet": rb"PAR1\x15",
    "r": R_SIGNATURE.pattern,
    "xport": rb"HEADER RECORD\*{7}LIB",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    # Before Stata 13, a file begins with just its version, its byte order and a 1.
    "dta": rb"<stata_dta>|[\x66-\x73][\0-\2]\x01",
    "sav": rb"\$FL[23]",
    "por": rb"(?s).{0,200}ASCII SPSS PORT FILE",
}
_DECIMAL_MARKS = {".": ".", ",": ",", "point": ".", "comma": ","}


def read_table(
    source: PathLike | TableLike,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    confirm: Confirm = None,
    is_expected: HeaderTest | None = None,
    frame_name: str = "the data frame",
) -> DataTable:
    """Read a table with at least one row from a file, a data frame or a dict of columns.

    Without a header, the columns are called "column 1", "column 2" and so on. The options are
    those of `read_cohort`, and:

    Args:
        is_expected: Says whether a text is a likely column name, which helps to tell the header
            from titles.
        frame_name: What messages call a data frame, in place of a file's name.
    """
    if isinstance(source, str | os.PathLike):
        path = expand_home(source)
        try:
            stored = _read_bytes(path)
            contents = _read_contents(
                decompress(stored),
                sheet=sheet,
                encoding=encoding,
                separator=separator,
                confirm=confirm,
                is_expected=is_expected,
            )
            if not len(contents.lines):
                raise InputError("The file has column names but no rows. Export the data again.")
        except InputError as error:
            raise name_file(path, error) from error.__cause__
    elif is_frame(source):
        path = Path(frame_name)
        contents = read_frame(source, frame_name)
        # Equal frames get equal checksums, by which one frame given as both cohorts is noticed.
        cells = [column.cells.tolist() for column in contents.columns.values()]
        stored = repr(cells).encode("utf-8", "backslashreplace")
    else:
        raise InputError(
            f"A table is a file's name or a data frame, not a {type(source).__name__}. For columns "
            "of times and events, pass {'time': time, 'event': event}."
        )

    columns = {name: convert_durations(name, column) for name, column in contents.columns.items()}
    return DataTable(
        **vars(replace(contents, columns=columns)),
        path=path,
        sha256=hashlib.sha256(stored).hexdigest(),
        decimal=_check_decimal(path, decimal),
        date_order=_check_date_order(path, date_order),
    )


def expand_home(path: PathLike) -> Path:
    """Read ~ as the home folder. `Path.expanduser` would raise for a file called ~data.csv."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def holds_dataset_json(path: PathLike) -> bool:
    """Whether a file is CDISC's Dataset-JSON, and so is data and not a saved fit."""
    try:
        with expand_home(path).open("rb") as file:
            return is_dataset_json(file.read(limits.FILE_BYTES))
    except OSError:
        return False


def _check_decimal(path: Path, decimal: str | None) -> str | None:
    if decimal is None:
        return None
    if decimal not in _DECIMAL_MARKS:
        message = f"{option('decimal')} must be '.' or ',', not {quote(decimal)}."
        raise name_file(path, InputError(message, option="decimal"))
    return _DECIMAL_MARKS[decimal]


def _check_date_order(path: Path, date_order: str | None) -> str | None:
    if date_order is None:
        return None
    if str(date_order).lower() not in DATE_ORDERS:
        message = f"{option('date_order')} must be one of {quote_all(DATE_ORDERS)}."
        raise name_file(path, InputError(message, option="date_order"))
    return date_order.lower()


def _read_bytes(path: Path) -> bytes:
    try:
        size = path.stat().st_size
        if not path.is_file():
            raise InputError("This is not an ordinary file. Give the name of a data file.")
        limits.check_file_size(size)
        protect_input(path)
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{error.strerror}. Check the file's name and permissions.") from error


def _read_contents(
    content: bytes,
    *,
    sheet: str | None,
    encoding: str | None,
    separator: str | None,
    confirm: Confirm,
    is_expected: HeaderTest | None,
) -> FileContents:
    match _detect_format(content):
        case "text":
            grid = read_delimited(content, encoding=encoding, separator=separator, confirm=confirm)
            return find_table(grid, is_expected)
        case "workbook":
            return find_table(read_workbook(content, sheet=sheet), is_expected)
        case "r":
            return read_r_data(content, sheet=sheet, encoding=encoding)
        case "json":
            return read_dataset_json(content, sheet=sheet, encoding=encoding)
        case "parquet":
            return read_parquet(content)
        case file_format:
            return read_statistical(content, file_format, encoding=encoding)


def _detect_format(content: bytes) -> str:
    if content.startswith(b"**COMPRESSED**"):
        raise InputError("This is SAS's own packed format (CPORT). Export the table as xpt or CSV.")
    if is_dataset_json(content):
        return "json"
    for file_format, signature in _SIGNATURES.items():
        if re.match(signature, content):
            return file_format
    return "text"
