"""Parquet files, read by the Rust implementation of Arrow, which is a fifth of pyarrow's size."""

import contextlib
import io
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from . import limits
from .cells import as_text
from .contents import Column, Contents
from .messages import unreadable_as
from .typed import as_column, as_contents


def read_parquet(content: bytes) -> Contents:
    from arro3.io import read_parquet as batches

    with unreadable_as("a Parquet file"), _without_standard_error():
        reader = batches(io.BytesIO(content))
        fields = [reader.schema.field(index) for index in range(len(reader.schema))]
        parts, rows, size = [], 0, 0
        for batch in reader:
            limits.check_shape(rows := rows + batch.num_rows, len(fields))
            limits.check_unpacked_size(size := size + batch.nbytes)
            parts.append(batch)
        # A batch that spans two row groups has its dictionaries in another order.
        first = next(iter(batches(io.BytesIO(content), batch_size=1)), None)
        columns = [
            _column(field, [x for part in parts for x in part.column(k).to_pylist()], first, k)
            for k, field in enumerate(fields)
        ]
        return as_contents([field.name for field in fields], columns)


@contextlib.contextmanager
def _without_standard_error() -> Iterator[None]:
    """On a damaged file the reader panics, which prints pages of bytes before it raises."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):
            stack.callback(os.close, kept := os.dup(2))
            stack.callback(os.dup2, kept, 2)
            os.dup2(stack.enter_context(Path(os.devnull).open("wb")).fileno(), 2)
        yield


def _column(field: Any, values: list[Any], first: Any, index: int) -> Column:
    from arro3.core import DataType

    if field.metadata_str.get("ARROW:extension:name") == "pandas.period":
        import pandas as pd

        step = json.loads(field.metadata_str["ARROW:extension:metadata"])["freq"]
        starts = {x: pd.Period(ordinal=x, freq=step).start_time for x in set(values) - {None}}
        return as_column([starts.get(x) for x in values])
    if not (values and DataType.is_dictionary(field.type)):
        return as_column(values, "days" * DataType.is_duration(field.type))
    levels = sorted(set(values) - {None})
    # Only text keeps its order in the file, and polars gives an order only to an Enum.
    unordered = any(key.startswith("_PL_CATEGORICAL") for key in field.metadata_str)
    if levels and isinstance(levels[0], str) and not unordered:
        import nanoarrow

        declared = nanoarrow.Array(nanoarrow.c_array(first.column(index)).dictionary).to_pylist()
        levels = [*declared, *levels]
    return as_column(values, levels=tuple(dict.fromkeys(map(as_text, levels))))
