"""What a cohort or a curve says of its times: their unit, and the endpoint that they lead to."""

import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .errors import InputError
from .numbers import DAYS_IN
from .rows import TIME_COLUMN

# Capping, shifting, rounding and pooling leave times in their unit. Scaling does not.
_UNIT_KEEPING_UFUNCS = {"minimum", "maximum", "fmin", "fmax", "clip", "add", "subtract"}
_UNIT_KEEPING_UFUNCS |= {"floor", "ceil", "rint", "trunc", "absolute", "positive"}
_UNIT_KEEPING_FUNCTIONS = {"where", "concatenate", "hstack", "append", "copy", "nan_to_num"}


class TimeMetadata(NamedTuple):
    unit: str | None = None
    endpoint: str | None = None


class TimesWithUnit(np.ndarray):
    """An array of times that keeps their unit and endpoint when rows are chosen from it.

    The result of arithmetic that may change the unit is a plain array.
    """

    time_metadata: TimeMetadata

    def __new__(cls, times: ArrayLike, time_metadata: TimeMetadata) -> Self:
        array = np.asarray(times).view(cls)
        array.time_metadata = time_metadata
        return array

    def __array_finalize__(self, parent: object) -> None:
        # NumPy also makes the integers of `argsort` from their parent.
        self.time_metadata = (
            getattr(parent, "time_metadata", TimeMetadata())
            if self.dtype.kind == "f"
            else TimeMetadata()
        )

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        keeps_unit = method == "__call__" and ufunc.__name__ in _UNIT_KEEPING_UFUNCS
        time_metadata = _shared_by(inputs) if keeps_unit else TimeMetadata()
        outputs = options.get("out", ())
        options = {name: _plain(value) for name, value in options.items()}
        result = getattr(ufunc, method)(*_plain(inputs), **options)
        for output in inputs[:1] if method == "at" else outputs:
            if isinstance(output, TimesWithUnit):
                output.time_metadata = time_metadata
        return outputs[0] if len(outputs) == 1 else _with_stated(result, time_metadata)

    def __array_function__(
        self, function: Callable[..., Any], types: Any, arguments: Any, options: Any
    ) -> Any:
        result = super().__array_function__(function, types, arguments, options)
        if function.__name__ in _UNIT_KEEPING_FUNCTIONS:
            return _with_stated(result, _shared_by(arguments))
        return _plain(result) if function.__name__.endswith("_like") else result

    def __setitem__(self, rows: Any, values: Any) -> None:
        super().__setitem__(rows, values)
        # `times[:] = times / 7` changes the unit, and `times[times > 24] = 24` does not.
        if np.size(values) == self.size > 1:
            self.time_metadata = getattr(values, "time_metadata", TimeMetadata())

    def round(self, *arguments: Any, **options: Any) -> Any:
        return _with_stated(np.asarray(self).round(*arguments, **options), self.time_metadata)

    def __reduce_ex__(self, protocol: object) -> tuple[type[Self], tuple[np.ndarray, TimeMetadata]]:
        return type(self), (np.asarray(self), self.time_metadata)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_plain, value))
    return np.asarray(value) if isinstance(value, TimesWithUnit) else value


def _with_stated(result: Any, time_metadata: TimeMetadata) -> Any:
    is_times = isinstance(result, np.ndarray) and result.ndim > 0 and result.dtype.kind == "f"
    return (
        TimesWithUnit(result, time_metadata) if is_times and any(time_metadata) else _plain(result)
    )


def _shared_by(operands: Iterable[object]) -> TimeMetadata:
    """The unit and the endpoint, each if the operands that state one agree on it."""
    arrays = [x for part in operands for x in (part if isinstance(part, list | tuple) else [part])]
    time_metadata = [array.time_metadata for array in arrays if isinstance(array, TimesWithUnit)]
    units = {each.unit for each in time_metadata} - {None}
    endpoints = {each.endpoint for each in time_metadata} - {None}
    return TimeMetadata(
        unit=units.pop() if len(units) == 1 else None,
        endpoint=endpoints.pop() if len(endpoints) == 1 else None,
    )


class TimeColumn(str):
    """The name of a data frame's column of times, with what is stated of them, for its `attrs`.

    It is a string because pandas writes `attrs` to Parquet as JSON. pandas keeps `attrs` through
    arithmetic too, so `values` serves to recognise times that are still as they were read.
    """

    time_metadata: TimeMetadata
    values: np.ndarray

    @classmethod
    def of(cls, name: str, values: np.ndarray, time_metadata: TimeMetadata) -> Self:
        column = cls(name)
        column.time_metadata, column.values = time_metadata, np.unique(values)
        return column

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def describes(self, series: Any) -> bool:
        """Whether these are some of the column's times, perhaps capped at a horizon."""
        if series.name != self or series.dtype.kind not in "fiu":
            return False
        times = series.to_numpy(float, na_value=np.nan)
        unchanged = np.isin(times, self.values)
        return bool(unchanged.any() and (unchanged | (times == times.max())).all())


def unit_in(text: str) -> str | None:
    """The one unit that a heading or label names. "5-year survival" and "at 5 years" name none."""
    unit = r"(?<!\d)(?<!\d[ -])(second|minute|hour|day|week|month|year)(?:s|$|[)\]])"
    units = set(re.findall(unit, text.casefold()))
    return f"{units.pop()}s" if len(units) == 1 else None


def check_unit(unit: Any) -> str | None:
    name = unit.strip().casefold().removesuffix("s") + "s" if isinstance(unit, str) else None
    if unit is not None and name not in DAYS_IN:
        raise InputError(f"unit must be one of {', '.join(map(repr, DAYS_IN))}, not {unit!r}.")
    return name


def time_metadata_of(times: Any, unit: Any = None) -> TimeMetadata:
    """What these times carry, with the `unit` that was given beside them."""
    time_metadata, unit = TimeMetadata(), check_unit(unit)
    column = getattr(times, "attrs", {}).get(TIME_COLUMN)
    # A pandas Series that was made of such an array keeps it as its `values`.
    if isinstance(array := getattr(times, "values", times), TimesWithUnit):
        time_metadata = array.time_metadata
    elif isinstance(column, TimeColumn) and times.ndim == 1 and column.describes(times):
        time_metadata = column.time_metadata
    if unit and time_metadata.unit not in (None, unit):
        raise InputError(
            f"These times were read in {time_metadata.unit}, but unit={unit!r}. Leave it out, or "
            "convert them with read_cohort's to_unit=."
        )
    return time_metadata._replace(unit=unit or time_metadata.unit)


def factor_between(unit: str | None, to_unit: str | None) -> float:
    """What times are multiplied by to convert them; 1 if either unit is unknown."""
    return DAYS_IN[unit] / DAYS_IN[to_unit] if unit and to_unit else 1.0
