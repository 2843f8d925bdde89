"""Checks of the scalars and columns that callers pass in.

Each takes the name of the argument, for its message, and most return the value in a plain type.
"""

import datetime
import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np

from .errors import InputError, option_name
from .rows import check_row_order, describe_rows

# R's missing integer, as it arrives through rpy2 or reticulate.
R_MISSING = -(2**31)
_R_CLASSES = {"factor", "difftime", "Date", "POSIXct", "integer64", "Surv"}
# NumPy's durations pass for integers, whatever their unit.
_TIME_TYPES = (np.timedelta64, np.datetime64, datetime.timedelta, datetime.date)


def _time_type_error(problem: str) -> InputError:
    return InputError(
        f"{problem}. Convert to numbers in one unit, for example "
        "(end - start) / np.timedelta64(1, 'D')."
    )


def _as_float(value: Any) -> float:
    """A Python integer can be beyond every float, and is then infinite."""
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def _invalid_value(name: str, value: object, wanted: str) -> InputError:
    """`name` is that of an option, which the error then carries, or else words for the value."""
    return InputError(
        f"{option_name(name)} must be {wanted}, not {value!r}.",
        option=name if name.isidentifier() else None,
    )


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise _invalid_value(name, value, f"one of {', '.join(map(repr, choices))}")


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise _invalid_value(name, value, "True or False")
    return bool(value)


def check_count(name: str, value: Any, low: int = 1, high: float = math.inf) -> int:
    """A whole number; 1e5 counts as one."""
    is_whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool | np.timedelta64) or not is_whole or not low <= value <= high:
        limits = f"of at least {low}" if high == math.inf else f"from {low} to {high:,}"
        raise _invalid_value(name, value, f"a whole number {limits}")
    return int(value)


def check_number(
    name: str, value: object, low: float = 0, high: float = math.inf, *, inclusive: bool = False
) -> float:
    """A finite number between `low` and `high`, which are allowed only if `inclusive`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, _TIME_TYPES):
        raise _time_type_error(f"{name} is a date or a duration")
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    number = _as_float(value) if is_number else math.nan
    is_within = low <= number <= high if inclusive else low < number < high
    if not (math.isfinite(number) and is_within):
        if high == math.inf:
            limits = f"of at least {low:g}" if inclusive else f"above {low:g}"
        else:
            limits = f"from {low:g} to {high:g}" if inclusive else f"between {low:g} and {high:g}"
        raise _invalid_value(name, value, f"a finite number {limits}")
    return number


def refuse_rows(affected: np.ndarray, problem: str, remedy: str, values: Any = None) -> None:
    """Refuse a column if any of its rows is `affected`, and quote the first of those `values`."""
    if affected.any():
        raise InputError(f"{problem} in {describe_rows(affected, values)}. {remedy}")


def refuse_r_class(name: str, values: Any) -> None:
    """As rpy2 holds these, they would pass for bare numbers, without their levels or unit."""
    for r_class in set(getattr(values, "rclass", ())) & _R_CLASSES:
        raise InputError(
            f"{name} is an R {r_class}. Convert it in R, or save its data frame with saveRDS() and "
            "read that with oj.read_cohort."
        )


def as_column(name: str, values: Any) -> np.ndarray:
    """A list, array, or pandas or polars column as float64, with NaN for what is missing."""
    check_row_order(name, values)
    refuse_r_class(name, values)
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind not in "mM":
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        column = np.asarray(values)
    except TypeError as error:
        if "Tracer" not in type(error).__name__:
            raise
        raise InputError(
            f"{name} is traced by JAX, and this function checks its input and raises errors, so it "
            "needs real values. Under jit, vmap or grad, use oj.core.fit and oj.core.oslr_test."
        ) from None
    except ValueError:
        column = np.asarray(values, dtype=object)
    if column.ndim != 1:
        raise InputError(
            f"{name} must be one column with a value for each patient, but has shape "
            f"{column.shape}. Pass a list, a 1-D array or a single data frame column."
        )
    if column.dtype.kind in "mM" or (
        column.dtype == object and any(isinstance(value, _TIME_TYPES) for value in column)
    ):
        raise _time_type_error(f"{name} holds dates or durations")
    if column.dtype.kind in "biuf":
        is_missing = column.dtype == np.int32 and column == R_MISSING
        return np.where(is_missing, np.nan, column.astype(float))
    numbers = [_as_number(value) for value in column.tolist()]
    refuse_rows(
        np.array([number is None for number in numbers], dtype=bool),
        f"{name} is not a number",
        "Convert it to numbers, or read the file with oj.read_cohort.",
        column,
    )
    return np.array(numbers, dtype=float)


def _as_number(value: object) -> float | None:
    """Return a cell of a column of objects: NaN if it is missing, and None if it is no number."""
    if value is None or type(value).__name__ == "NAType":
        return math.nan
    return _as_float(value) if hasattr(value, "__float__") else None


def as_times(name: str, values: Any) -> np.ndarray:
    """Times at which to evaluate a curve, of any shape."""
    try:
        flat = np.ravel(values)
    except ValueError:
        raise InputError(f"{name} must be a number or an array, with rows of one length.") from None
    times = as_column(name, flat)
    refuse_rows(~(times >= 0), f"{name} is negative or missing", "Use values of 0 or more.", times)
    return times.reshape(np.shape(values))
