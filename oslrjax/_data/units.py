"""The unit of a cohort's times, and the endpoint that they lead to.

Controls in days beside a trial in months give a wrong result that looks plausible. So the times
that we read carry their unit into fits and tests, through whatever NumPy or pandas does to them
that cannot change it.
"""

import re
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from .._util import TIME_COLUMN_KEY, InputError, RowSource, option

if TYPE_CHECKING:
    import pandas as pd

DAYS_IN = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
DAYS_IN |= {"minutes": 1 / 1440, "seconds": 1 / 86_400}

# Capping, shifting, rounding and pooling leave times in their unit. Scaling does not.
_UNIT_KEEPING_UFUNCS = {"minimum", "maximum", "fmin", "fmax", "clip", "add", "subtract"}
_UNIT_KEEPING_UFUNCS |= {"floor", "ceil", "rint", "trunc", "absolute", "positive"}
_UNIT_KEEPING_FUNCTIONS = {"where", "concatenate", "hstack", "append", "copy", "nan_to_num"}

# A unit in a heading. After a number, as in "5-year survival" or "at 5 years", it is none.
_UNIT_WORD = re.compile(r"(?<!\d)(?<!\d[ -])(second|minute|hour|day|week|month|year)(?:s|$|[)\]])")


class TimeMetadata(NamedTuple):
    """What is stated of some times. Either part is None if it is unknown."""

    unit: str | None = None
    endpoint: str | None = None


class TimesWithUnit(np.ndarray):
    """An array of times that keeps their unit and endpoint when rows are chosen from it.

    The result of arithmetic that may change the unit is a plain array.

    Attributes:
        row_source: The file and line of each time, for messages. No array that is derived from
            this one has it, since its rows may be others.
    """

    time_metadata: TimeMetadata
    row_source: RowSource | None = None

    def __new__(
        cls, times: ArrayLike, time_metadata: TimeMetadata, row_source: RowSource | None = None
    ) -> Self:
        array = np.asarray(times).view(cls)
        array.time_metadata, array.row_source = time_metadata, row_source
        return array

    def __array_finalize__(self, parent: object) -> None:
        # NumPy also makes the integers of `argsort` from their parent, and those have no unit.
        self.time_metadata = _get_metadata(parent) if self.dtype.kind == "f" else TimeMetadata()

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        keeps_unit = method == "__call__" and ufunc.__name__ in _UNIT_KEEPING_UFUNCS
        metadata = _find_shared_metadata(inputs) if keeps_unit else TimeMetadata()
        outputs = options.get("out", ())
        options = {name: _strip_metadata(value) for name, value in options.items()}
        result = getattr(ufunc, method)(*_strip_metadata(inputs), **options)
        changed_in_place = inputs[:1] if method == "at" else outputs
        for array in changed_in_place:
            if isinstance(array, TimesWithUnit):
                array.time_metadata = metadata
        return outputs[0] if len(outputs) == 1 else _attach_metadata(result, metadata)

    def __array_function__(
        self, function: Callable[..., Any], types: Any, arguments: Any, options: Any
    ) -> Any:
        result = super().__array_function__(function, types, arguments, options)
        if function.__name__ in _UNIT_KEEPING_FUNCTIONS:
            return _attach_metadata(result, _find_shared_metadata(arguments))
        # `zeros_like` and its kin take only the shape.
        return _strip_metadata(result) if function.__name__.endswith("_like") else result

    def __setitem__(self, rows: Any, values: Any) -> None:
        super().__setitem__(rows, values)
        # `times[:] = times / 7` changes the unit, and `times[times > 24] = 24` does not.
        if np.size(values) == self.size > 1:
            self.time_metadata = _get_metadata(values)

    def round(self, *arguments: Any, **options: Any) -> Any:
        return _attach_metadata(np.asarray(self).round(*arguments, **options), self.time_metadata)

    def __reduce_ex__(self, protocol: object) -> tuple[type[Self], tuple[np.ndarray, TimeMetadata]]:
        return type(self), (np.asarray(self), self.time_metadata)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _get_metadata(values: object) -> TimeMetadata:
    return getattr(values, "time_metadata", TimeMetadata())


def _strip_metadata(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_strip_metadata, value))
    return np.asarray(value) if isinstance(value, TimesWithUnit) else value


def _attach_metadata(result: object, metadata: TimeMetadata) -> object:
    if (
        isinstance(result, np.ndarray)
        and result.ndim
        and result.dtype.kind == "f"
        and any(metadata)
    ):
        return TimesWithUnit(result, metadata)
    return _strip_metadata(result)


def _find_shared_metadata(operands: Iterable[object]) -> TimeMetadata:
    """Return the unit and the endpoint, each if the operands that state one agree on it."""
    stated = []
    for operand in operands:
        arrays = operand if isinstance(operand, list | tuple) else [operand]
        stated += [array.time_metadata for array in arrays if isinstance(array, TimesWithUnit)]
    units = {metadata.unit for metadata in stated} - {None}
    endpoints = {metadata.endpoint for metadata in stated} - {None}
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

    def describes(self, series: "pd.Series") -> bool:
        """Whether these are some of the column's times, perhaps capped at a horizon."""
        if series.ndim != 1 or series.name != self or series.dtype.kind not in "fiu":
            return False
        times = series.to_numpy(float, na_value=np.nan)
        is_unchanged = np.isin(times, self.values)
        return bool(is_unchanged.any() and (is_unchanged | (times == times.max())).all())


def find_unit(text: str) -> str | None:
    """Return the unit that a heading or a label names, if it names exactly one."""
    units = set(_UNIT_WORD.findall(text.casefold()))
    return f"{units.pop()}s" if len(units) == 1 else None


def check_unit(unit: object) -> str | None:
    """Return a user's unit in our spelling, so that "Day" is "days". None stays None."""
    if unit is None:
        return None
    name = unit.strip().casefold().removesuffix("s") + "s" if isinstance(unit, str) else None
    if name not in DAYS_IN:
        choices = ", ".join(map(repr, DAYS_IN))
        raise InputError(f"unit must be one of {choices}, not {unit!r}.", option="unit")
    return name


def read_time_metadata(times: object, unit: str | None = None) -> TimeMetadata:
    """Return what these times carry, completed by a `unit` that the user gave beside them."""
    unit = check_unit(unit)
    metadata = TimeMetadata()
    # A pandas Series that was made of such an array keeps it as its `values`.
    array = getattr(times, "values", times)
    column = getattr(times, "attrs", {}).get(TIME_COLUMN_KEY)
    if isinstance(array, TimesWithUnit):
        metadata = array.time_metadata
    elif isinstance(column, TimeColumn) and column.describes(times):
        metadata = column.time_metadata
    if unit and metadata.unit not in (None, unit):
        raise InputError(
            f"These times were read in {metadata.unit}, but {option('unit', unit)}. Leave it out, "
            f"or convert them with read_cohort's {option('to_unit')}.",
            option="unit",
        )
    return metadata._replace(unit=unit or metadata.unit)


def conversion_factor(unit: str | None, to_unit: str | None) -> float:
    """What times are multiplied by to convert them, which is 1 if either unit is unknown."""
    return DAYS_IN[unit] / DAYS_IN[to_unit] if unit and to_unit else 1.0
