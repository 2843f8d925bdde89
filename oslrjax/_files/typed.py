"""Files whose columns have names and types: Parquet, SAS, Stata and SPSS."""

import io
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InputError
from . import limits
from .cells import as_text, category, tidy
from .contents import Column, Contents, distinct_names
from .messages import option, unreadable_as

_TRANSPORT_RECORD = 80
_PACKAGE_FORMATS = {
    "xport": "a SAS transport file",
    "sas7bdat": "a SAS data set",
    "dta": "a Stata file",
    "sav": "an SPSS file",
}


def read_parquet(content: bytes) -> Contents:
    import pyarrow as pa
    import pyarrow.parquet as pq

    def column(values: Any) -> Column:
        if pa.types.is_floating(values.type):
            return Column(values.to_numpy().astype(np.float64))
        label = "days" if pa.types.is_duration(values.type) else ""
        return Column(as_cells(values.to_pylist()), label)

    with unreadable_as("a Parquet file"):
        file = pq.ParquetFile(io.BytesIO(content))
        details = file.metadata
        limits.check_shape(details.num_rows, details.num_columns)
        groups = map(details.row_group, range(details.num_row_groups))
        limits.check_unpacked_size(sum(group.total_byte_size for group in groups))
        table = file.read()
        return as_contents(table.column_names, [column(values) for values in table.columns])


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
    columns = [
        Column(
            as_cells(list(values[name])),
            details.column_names_to_labels.get(name) or "",
            {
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


def as_cells(values: list[object]) -> NDArray[Any]:
    if set(map(type, values)) <= {int, float, type(None)}:
        numbers = np.array(values, dtype=np.float64)
        # Long identifiers would lose digits.
        if not (np.abs(numbers) > 2**53).any():
            return numbers
    return np.array([as_text(value) for value in values], dtype=object)


def as_contents(names: list[str], columns: list[Column]) -> Contents:
    rows = len(columns[0].cells) if columns else 0
    limits.check_shape(rows, len(columns))
    named = zip(distinct_names([tidy(name) for name in names]), columns, strict=True)
    return Contents(dict(named), np.arange(1, rows + 1))
