"""Files whose columns have types: what their readers share, and SAS, Stata and SPSS."""

import io
import re
from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from .._base.errors import InputError
from . import limits
from .cells import as_text, category, tidy
from .contents import Column, Contents, distinct_names
from .messages import option, unreadable_as

# SAS's formats for counts of seconds and of days since 1960, without their widths.
_SAS_STEPS = {
    "DATETIME|DATEAMPM|MDYAMPM|NLDATM|(IS|[EB])8601D[TN]": timedelta(seconds=1),
    "DATE|(YYMMDD|DDMMYY|MMDDYY)[BCDNPS]?|(IS|[EB])8601DA|(WORD|WEEK)DAT[EX]|MONYY|NLDATE|EURDFD[DE]"
    "|JULIAN": timedelta(days=1),
}
_TRANSPORT_RECORD = 80
_PACKAGE_FORMATS = {
    "xport": "a SAS transport file",
    "sas7bdat": "a SAS data set",
    "dta": "a Stata file",
    "sav": "an SPSS file",
}


def read_statistical(content: bytes, kind: str, encoding: str | None) -> Contents:
    """Read one of `_PACKAGE_FORMATS`, keeping the labels that may give away an event's coding."""
    import pyreadstat

    def read(**options: Any) -> Any:
        reader = getattr(pyreadstat, f"read_{kind}")
        try:
            return reader(io.BytesIO(content), encoding=encoding, output_format="dict", **options)
        except (UnicodeError, pyreadstat.ReadstatError) as error:
            if isinstance(error, UnicodeError) or "encoding" in str(error):
                raise InputError(
                    f"The file's text cannot be decoded. Give its {option('encoding')}, "
                    "for example windows-1252."
                ) from error
            raise

    with unreadable_as(_PACKAGE_FORMATS[kind]):
        _, details = read(metadataonly=True)
        width = max(details.number_columns, 1)
        row_bytes = max(sum(details.variable_storage_width.values()), 1)
        rows = details.number_rows or 0
        if kind == "xport":
            # It does not record its rows, but they have one length, and at most a record pads them.
            rows = (len(content) - _transport_start(content) - _TRANSPORT_RECORD) // row_bytes
        limits.check_shape(rows, width)
        values, details = read(row_limit=min(limits.ROWS, limits.CELLS // width) + 1)
    forms = details.original_variable_types if kind in ("xport", "sas7bdat") else {}
    columns = [
        as_column(
            sas_dates(list(values[name]), forms.get(name)),
            details.column_names_to_labels.get(name) or "",
            value_labels={
                category(code): str(label)
                for code, label in details.variable_value_labels.get(name, {}).items()
            },
        )
        for name in values
    ]
    contents = as_contents(list(values), columns)
    if kind == "xport":
        _check_transport(content, len(contents.lines) * row_bytes)
    return contents


def _transport_start(content: bytes) -> int:
    return content.find(b"HEADER RECORD*******OBS") + _TRANSPORT_RECORD


def _check_transport(content: bytes, bytes_read: int) -> None:
    """ReadStat reads a file that was cut short, or has a second data set, without complaint."""
    if content.count(b"HEADER RECORD*******MEMB") > 1:
        raise InputError("The transport file holds several data sets. Export one on its own.")
    unread = content[_transport_start(content) + bytes_read :]
    if len(content) % _TRANSPORT_RECORD or unread.strip(b" \0"):
        raise InputError("The transport file is damaged or incomplete. Copy or export it again.")


def sas_dates(values: list[Any], form: str | None) -> list[Any]:
    """Numbers as dates, if their SAS format says that they are. ReadStat knows only some."""
    stem = (form or "").upper().rstrip("0123456789.")
    step = next((step for known, step in _SAS_STEPS.items() if re.fullmatch(known, stem)), None)
    if step is None:
        return values
    first, last = ((x - datetime(1960, 1, 1)) / step for x in (datetime.min, datetime.max))
    dated = (type(x) in (int, float) and first < x < last for x in values)
    return [
        datetime(1960, 1, 1) + x * step if ok else x for x, ok in zip(values, dated, strict=True)
    ]


def as_column(values: list[Any], label: str = "", **declared: Any) -> Column:
    """Values as the file types them, with None or NaN for what is missing."""
    types = {type(value) for value in values if value is not None and value == value}
    if types <= {int, float}:
        numbers = np.array(values, dtype=np.float64)
        # Long identifiers would lose digits.
        if int not in types or not (np.abs(numbers) > 2**53).any():
            return Column(numbers, label, **declared)
    cells = np.array([as_text(value) for value in values], dtype=object)
    return Column(cells, label, kind="text" if types <= {str, bytes} else "", **declared)


def as_contents(names: list[str], columns: list[Column], notes: Iterable[str] = ()) -> Contents:
    rows = len(columns[0].cells) if columns else 0
    limits.check_shape(rows, len(columns))
    if any(len(own.cells) != rows for own in columns):
        raise InputError("The columns differ in length, so the file is damaged. Save it again.")
    named = zip(distinct_names([tidy(name) for name in names]), columns, strict=True)
    return Contents(dict(named), np.arange(1, rows + 1), notes=tuple(notes))
