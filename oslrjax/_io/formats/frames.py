"""Reading data frames: those in memory, and those that pandas, polars or Spark saved as Parquet.

Both become `FileContents`, so that a cohort in a data frame is read by the same rules as a file.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..._formula import TableLike, as_data_frame
from ..._util import InputError
from .. import limits
from ..cells import as_text
from ..contents import Column, FileContents, make_column, make_contents
from ..messages import report_damage

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

# A Parquet file is unpacked so many rows at a time, so that its size is checked as it grows.
_BATCH_ROWS = 1024


def is_frame(data: object) -> bool:
    """Whether this is a data frame of any library, or a dict of columns."""
    return isinstance(data, Mapping) or (hasattr(data, "columns") and hasattr(data, "__len__"))


def read_frame(data: TableLike, frame_name: str) -> FileContents:
    """Read a data frame or a dict of columns, which messages call `frame_name`."""
    frame = as_data_frame(data)
    if frame.empty:
        raise InputError(f"There are no rows in {frame_name}.")
    if any(frame.index.names) and not set(frame.index.names) & set(frame.columns):
        frame = frame.reset_index()  # a named index is often the patients' identifier
    columns = [_convert_series(series) for _, series in frame.items()]
    return make_contents([str(name) for name in frame.columns], columns)


def _convert_series(series: "pd.Series") -> Column:
    values = series.astype(object).where(series.notna(), None).tolist()
    if series.dtype == "category":
        levels = tuple(map(as_text, series.cat.categories.tolist()))
        return replace(make_column(values), levels=levels)
    is_float32 = str(series.dtype).lower() == "float32"
    return make_column([_to_python(value) for value in values], single_precision=is_float32)


def _to_python(value: object) -> object:
    """A column of objects may hold NumPy's scalars, which are not Python's."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        import pandas as pd

        # In nanoseconds, `item` would give a bare number.
        return pd.Timestamp(value) if isinstance(value, np.datetime64) else pd.Timedelta(value)
    return value.item() if hasattr(value, "item") else value


def read_parquet(content: bytes) -> FileContents:
    """Read a Parquet file, with the types that pandas and polars record beside the data."""
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

    with report_damage("a Parquet file"):
        # Spark's dates such as 9999-12-31 would overflow in nanoseconds.
        file = ParquetFile(pa.BufferReader(content), coerce_int96_timestamp_unit="us")
        schema = file.schema_arrow
        limits.check_shape(file.metadata.num_rows, len(schema))
        batches, size = [], 0
        for batch in file.iter_batches(_BATCH_ROWS, use_threads=False):
            size += batch.nbytes
            limits.check_unpacked_size(size)
            batches.append(batch)
        table = pa.Table.from_batches(batches, schema)
        pandas_types = {
            column.get("field_name"): column
            for column in (schema.pandas_metadata or {}).get("columns", ())
        }
        columns = [
            _convert_arrow_column(field, table[index], pandas_types.get(field.name, {}))
            for index, field in enumerate(schema)
        ]
        return make_contents(schema.names, columns)


def _convert_arrow_column(
    field: "pa.Field", array: "pa.ChunkedArray", pandas_type: dict[str, str]
) -> Column:
    import pandas as pd
    import pyarrow as pa

    values = array.to_pylist()
    dtype = pandas_type.get("numpy_type", "")
    if dtype.startswith("period["):
        # pandas stores a period, such as a month, as its ordinal number.
        frequency = dtype.removeprefix("period[").removesuffix("]")
        first_days = {
            ordinal: pd.Period(ordinal=ordinal, freq=frequency).start_time
            for ordinal in set(values) - {None}
        }
        values = [first_days.get(ordinal) for ordinal in values]

    # Only levels of text keep their order in the file, and polars gives an order only to an Enum.
    is_unordered = any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ())
    levels = []
    if pa.types.is_dictionary(field.type) and not is_unordered:
        levels = array.combine_chunks().dictionary.to_pylist()
    elif is_unordered or pandas_type.get("pandas_type") == "categorical":
        levels = sorted({value for value in values if isinstance(value, str | int | float)})
    column = make_column(values, single_precision=field.type == pa.float32())
    return replace(column, levels=tuple(map(as_text, levels)) or None)
