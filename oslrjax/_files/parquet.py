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
        in_pandas = {
            x.get("field_name"): x for x in (schema.pandas_metadata or {}).get("columns", ())
        }
        columns = [
            _read_column(field, array, in_pandas.get(field.name, {}))
            for field, array in zip(schema, pa.Table.from_batches(batches, schema), strict=True)
        ]
        return as_contents(schema.names, columns)


def _read_column(field: "pa.Field", array: "pa.ChunkedArray", in_pandas: dict[str, str]) -> Column:
    import pyarrow as pa

    values, levels = array.to_pylist(), None
    if (dtype := in_pandas.get("numpy_type", "")).startswith("period["):
        import pandas as pd

        values = [
            None if x is None else pd.Period(ordinal=x, freq=dtype[7:-1]).start_time for x in values
        ]
    is_dictionary = pa.types.is_dictionary(field.type)
    # Only text keeps its order in the file, and polars gives an order only to an Enum.
    if is_dictionary and not any(
        key.startswith(b"_PL_CATEGORICAL") for key in field.metadata or ()
    ):
        levels = array.combine_chunks().dictionary.to_pylist()
    elif is_dictionary or in_pandas.get("pandas_type") == "categorical":
        levels = sorted({x for x in values if isinstance(x, str | int | float)})
    return as_column(
        values,
        levels=tuple(map(as_text, levels)) if levels else None,
        single_precision=field.type == pa.float32(),
    )
