"""The user's tables with imputed values, in the types that their columns had."""

from typing import Any

import numpy as np
import pandas as pd

from .._formula import as_series, count_rows, find_column, list_columns
from .._util import check_row_order, match_rows


def as_frame(data: Any) -> pd.DataFrame:
    """A copy, with any row labels."""
    rows = count_rows(data)
    if isinstance(data, pd.DataFrame):
        return data.copy()
    with match_rows(data):
        for name in list_columns(data) or ():
            check_row_order(f"column {name!r}", data[name])
    columns = {name: as_series(data[name], name, rows) for name in list_columns(data) or ()}
    return pd.DataFrame({name: own.reset_index(drop=True) for name, own in columns.items()})


def completed(
    frames: dict[str, pd.DataFrame], donors: dict[str, np.ndarray]
) -> dict[str, pd.DataFrame]:
    """`donors` has the rows of all the `frames`, one below the other, and stays within each."""
    copies, start = {}, 0
    for cohort, frame in frames.items():
        copies[cohort] = frame.copy()
        for name, rows in donors.items():
            key, taken = find_column(frame, name), rows[start : start + len(frame)] - start
            copies[cohort][key] = frame[key].iloc[taken].set_axis(frame.index)
        start += len(frame)
    return copies
