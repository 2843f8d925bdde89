"""Parquet files, with the types that pandas and polars record beside the data."""

from typing import TYPE_CHECKING

from . import limits
from .cells import as_text
from .contents import Column, Contents, as_column, as_contents
from .messages import unreadable_as

if TYPE_CHECKING:
    import pyarrow as pa


def read_parquet(content: bytes) -> Contents:
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

    with unreadable_as("a Parquet file"):
        # Spark's dates such as 9999-12-31 would overflow in nanoseconds.
        file = ParquetFile(pa.BufferReader(content), coerce_int96_timestamp_unit="us")
        schema, batches, size = file.schema_arrow, [], 0
        limits.check_shape(file.metadata.num_rows, len(schema))
        for batch in file.iter_batches(1024, use_threads=False):
            limits.check_unpacked_size(size := size + batch.nbytes)
            batches.append(batch)
        table = pa.Table.from_batches(batches, schema)
        in_pandas = (schema.pandas_metadata or {}).get("columns", ())
        by_name = {column.get("field_name"): column for column in in_pandas}
        columns = [_column(x, table[k], by_name.get(x.name, {})) for k, x in enumerate(schema)]
        return as_contents(schema.names, columns)


def _column(field: "pa.Field", array: "pa.ChunkedArray", in_pandas: dict[str, str]) -> Column:
    import pandas as pd
    import pyarrow as pa

    values, levels = array.to_pylist(), []
    if (dtype := in_pandas.get("numpy_type", "")).startswith("period["):
        starts = {x: pd.Period(ordinal=x, freq=dtype[7:-1]).start_time for x in {*values} - {None}}
        values = [starts.get(x) for x in values]
    # Only text keeps its order in the file, and polars gives an order only to an Enum.
    unordered = any(key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ())
    if pa.types.is_dictionary(field.type) and not unordered:
        levels = array.combine_chunks().dictionary.to_pylist()
    elif unordered or in_pandas.get("pandas_type") == "categorical":
        levels = sorted({x for x in values if isinstance(x, str | int | float)})
    is_single = field.type == pa.float32()
    return as_column(values, levels=tuple(map(as_text, levels)) or None, is_single=is_single)
