"""The user's tables with imputed values, in the types that their columns had."""

from typing import Any

import numpy as np
import pandas as pd

from .._base.rows import compare_labels, rows_of
from .._formula.columns import (
    Covariate,
    as_numbers,
    as_series,
    column_names,
    count_rows,
    find_column,
)


def as_frame(data: Any) -> pd.DataFrame:
    """A copy, with any row labels."""
    rows = count_rows(data)
    if isinstance(data, pd.DataFrame):
        return data.copy()
    with rows_of(data):
        for name in column_names(data) or ():
            compare_labels(f"column {name!r}", data[name])
    columns = {name: as_series(data[name], name, rows) for name in column_names(data) or ()}
    return pd.DataFrame({name: own.reset_index(drop=True) for name, own in columns.items()})


def completed(
    frames: dict[str, pd.DataFrame], columns: dict[str, Covariate], donors: dict[str, np.ndarray]
) -> dict[str, pd.DataFrame]:
    """`columns` and `donors` have the rows of all the `frames`, one below the other."""
    found = {cohort: frame.copy() for cohort, frame in frames.items()}
    ends = np.cumsum([len(frame) for frame in frames.values()])
    for name, column in ((name, own) for name, own in columns.items() if own.missing.any()):
        own_names = [find_column(frame, name) for frame in frames.values()]
        cells = np.concatenate(
            [x[k].to_numpy(object) for x, k in zip(frames.values(), own_names, strict=True)]
        )
        for frame, key, end in zip(found.values(), own_names, ends, strict=True):
            rows = np.arange(end - len(frame), end)
            if column.missing[rows].any():
                # A value that this cohort has too is spelt as it is here.
                spelt = dict(zip(column.values[rows].tolist(), cells[rows], strict=True))
                filled, lacking = cells[rows], column.missing[rows]
                taken = donors[name][rows][lacking]
                others = (
                    _as_cells(column, taken, frame[key]) if column.kind == "text" else cells[taken]
                )
                filled[lacking] = [*map(spelt.get, column.values[taken].tolist(), others)]
                frame[key] = _typed_like(frame[key], filled)
    return found


def _as_cells(column: Covariate, rows: np.ndarray, old: pd.Series) -> np.ndarray:
    """One cohort may have a level's label where the other has its code."""
    numbers = as_numbers(column.values[rows], column.codes) if old.dtype.kind in "iufb" else None
    return column.values[rows] if numbers is None else numbers


def _typed_like(old: pd.Series, cells: np.ndarray) -> pd.Series:
    new = pd.Series(cells, index=old.index, dtype=object)
    if old.dtype == "category":
        levels = list(dict.fromkeys([*old.cat.categories, *cells]))
        return new.astype(pd.CategoricalDtype(levels, old.cat.ordered))
    if old.dtype == object or (old.dtype.kind in "iufb" and str in set(map(type, cells))):
        return new
    if old.dtype.kind in "iufb":
        # The other cohort's 2.5 would not fit among integers.
        new = new.astype(float)
        fits = old.dtype.kind == "f" or (new % 1 == 0).all()
        return new.astype(old.dtype) if fits else new
    if old.dtype.kind == "M":
        zone = getattr(old.dtype, "tz", None)
        local = pd.to_datetime([pd.Timestamp(x).tz_localize(None) for x in cells])
        zoned = local.tz_localize(zone, np.ones(len(local), bool), "shift_forward")
        return pd.Series(zoned, index=old.index)
    return new.astype(old.dtype)
