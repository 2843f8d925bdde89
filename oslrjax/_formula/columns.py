"""Reading covariate columns, and refusing those that cannot be used."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._base.errors import InputError
from .._base.rows import first_rows


def count_rows(data: Any) -> int:
    if isinstance(data, Mapping):
        sized = {name: column for name, column in data.items() if not _is_scalar(column)}
        lengths = {name: len(column) for name, column in sized.items()}
        if len(set(lengths.values())) > 1:
            raise InputError(f"The columns differ in length: {lengths}. Give one value a patient.")
        rows = max(lengths.values(), default=1)
    elif hasattr(data, "columns") and hasattr(data, "__len__"):
        rows = len(data)
    else:
        raise InputError(
            f"Give covariates as a DataFrame or a dict of columns, not as {type(data).__name__}."
        )
    if rows == 0:
        raise InputError("The covariates have no rows. Give one row for each patient.")
    return rows


def _is_scalar(value: Any) -> bool:
    return isinstance(value, str) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0


def read_column(data: Any, name: str, rows: int) -> tuple[NDArray, list[Any] | None]:
    """A complete column as float64 or as text objects, and the order of its levels if declared."""
    import pandas as pd

    present = list(data if isinstance(data, Mapping) else data.columns)
    if present.count(name) != 1:
        raise InputError(
            f"The formula needs one column {name!r}, but the data have {present.count(name)}. "
            f"Their columns are {present!r:.300}. Correct the formula or rename the column."
        )
    column = data[name]
    if _is_scalar(column):
        column = [np.asarray(column).item()] * rows
    elif hasattr(column, "to_pandas"):  # polars: only an Enum declares an order
        column = column.to_pandas() if column.dtype.__class__.__name__ == "Enum" else list(column)
    if getattr(column, "ndim", 1) != 1 or isinstance(column, Mapping | set):
        raise InputError(f"Column {name!r} must be a flat sequence with one value a patient.")
    series = pd.Series(column)
    order = series.cat.categories.tolist() if series.dtype == "category" else None
    if order is not None:
        series = series.astype(object)
    kind = pd.api.types.infer_dtype(series)
    missing = series.isna().to_numpy()
    if kind == "string":
        missing = missing | (series.fillna("").str.strip() == "").to_numpy(bool)
    if missing.any():
        raise InputError(
            f"Column {name!r} is missing in {first_rows(missing)}. No row is dropped for you: "
            "impute the values, or leave out this covariate or those patients, as "
            f"where='{name}!=' does in reading a file."
        )
    if kind == "string":
        return np.array([str(value) for value in series], dtype=object), order
    if kind not in ("floating", "integer", "mixed-integer-float", "boolean", "decimal"):
        odd = [not isinstance(value, int | float) for value in series]
        raise InputError(
            f"Column {name!r} must be all numbers or all text: see "
            f"{first_rows(odd, series.astype(object))}. Convert it to one or the other."
        )
    return require_finite(name, series.to_numpy(np.float64)), order


def require_finite(label: str, values: NDArray[np.float64]) -> NDArray[np.float64]:
    if (bad := ~np.isfinite(values)).any():
        raise InputError(
            f"{label!r} is not finite in {first_rows(bad, values)}. Correct the values, or use a "
            "transform that is defined for all of them."
        )
    return values


def require_full_rank(names: tuple[str, ...], matrix: NDArray[np.float64]) -> None:
    for name, column in zip(names, matrix.T, strict=True):
        if np.ptp(column) <= 1e-12 * np.abs(column).max():
            raise InputError(
                f"{name!r} is constant in the controls ({column[0]:g} in every row), so its "
                "effect cannot be estimated. Remove it from the formula, or merge levels."
            )
    # Centred and scaled, so that the verdict depends on no column's unit or origin.
    centred = matrix - matrix.mean(axis=0)
    centred /= np.abs(centred).max(axis=0)
    triangle = np.asarray(np.linalg.qr(centred / np.linalg.norm(centred, axis=0), mode="r"))
    for index, name in enumerate(names):
        if index >= len(matrix) - 1 or abs(triangle[index, index]) < 1e-7:
            weights = np.linalg.solve(triangle[:index, :index], triangle[:index, index])
            others = ", ".join(repr(names[other]) for other in np.flatnonzero(abs(weights) > 1e-6))
            raise InputError(
                f"{name!r} is collinear with {others} in the controls, so their effects cannot "
                "be told apart. Remove one of them from the formula."
            )
