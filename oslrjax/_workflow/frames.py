"""A data frame as the table of a file, so that both are read by the same rules."""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._io import Column, DataTable, as_column, as_text, convert_durations, make_contents
from .._util import InputError

if TYPE_CHECKING:
    import pandas as pd


def is_frame(data: object) -> bool:
    return isinstance(data, Mapping) or hasattr(data, "columns")


def frame_table(data: Any, name: str, reading: Mapping[str, Any]) -> DataTable:
    """The table of a data frame or a dict of columns. Messages call it by `name`."""
    from .._formula import as_data_frame

    frame = as_data_frame(data)
    if frame.empty:
        raise InputError(f"There are no rows in {name}.")
    if any(frame.index.names) and not set(frame.index.names) & set(frame.columns):
        frame = frame.reset_index()  # a named index is often the patients' identifier
    columns = [convert_durations(str(name), _column(values)) for name, values in frame.items()]
    contents = make_contents(list(map(str, frame.columns)), columns)
    # Equal frames get equal checksums, by which one frame given as both cohorts is noticed.
    cells = repr([column.cells.tolist() for column in contents.columns.values()])
    return DataTable(
        **vars(contents),
        path=Path(name),
        sha256=hashlib.sha256(cells.encode("utf-8", "backslashreplace")).hexdigest(),
        decimal=reading.get("decimal"),
        date_order=reading.get("date_order"),
    )


def _column(values: "pd.Series") -> Column:
    cells = values.astype(object).where(values.notna(), None).tolist()
    if values.dtype == "category":
        return as_column(cells, levels=tuple(map(as_text, values.cat.categories.tolist())))
    # A column of objects may hold NumPy's numbers, which are not Python's.
    cells = [cell.item() if hasattr(cell, "item") else cell for cell in cells]
    return as_column(cells, is_single=str(values.dtype).lower() == "float32")
