"""Reading a covariate from a user's table, whichever library made that.

A column becomes a `Covariate`: text, or numbers, dates or durations as float64. Two cohorts may
hold one covariate differently, as when one file has value labels and the other only their codes,
and `Covariate.convert_to` makes them alike where that loses nothing.
"""

import contextlib
import re
from collections.abc import Mapping, Sequence
from datetime import date, datetime
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Protocol, get_args

import numpy as np
from numpy.typing import NDArray

from .._util import (
    R_MISSING,
    VALUE_CODES_KEY,
    InputError,
    align_to_times,
    by_interface,
    check_row_order,
    describe_rows,
    is_from_file,
    match_rows,
    parse_unambiguous_date,
    refuse_r_class,
)
from .matrix import require_finite

if TYPE_CHECKING:
    import pandas as pd

ColumnKind = Literal["numbers", "text", "dates", "durations"]
COLUMN_KINDS = get_args(ColumnKind)
# A level of a factor.
Level = str | float
# The number behind each value label.
ValueCodes = dict[str, float]

# As pandas' `infer_dtype` names them.
_NUMERIC_TYPES = ("floating", "integer", "mixed-integer-float", "boolean", "decimal")
_BOOLEANS = {"true": 1.0, "false": 0.0}
# What Excel, LibreOffice and Google Sheets write where a formula failed.
_SPREADSHEET_ERROR = re.compile(
    r"\s*(#[^\W\d][\w/]*[!?]|#[¡¿][\w/]+[!?]|#N/[AD]|#NV|Err:\d{3}|#{3,})\s*"
)


class TableLike(Protocol):
    """Columns by name: a dict, a data frame of pandas, polars or Arrow, or a structured array."""

    def __getitem__(self, name: Any, /) -> Any: ...

    def __len__(self) -> int: ...


class Covariate(NamedTuple):
    """One column of covariates.

    Attributes:
        values: Strings with None for what is missing, or else float64 with NaN. Dates and
            durations are in days.
        levels: The order of its levels, if it is declared as categorical.
        from_file: Whether we read it from a file, so that its type was not the user's choice.
        codes: If its texts are a file's value labels, the number behind each.
        is_logical: Whether its numbers were True and False.
    """

    values: np.ndarray
    kind: ColumnKind
    levels: list[Level] | None = None
    from_file: bool = False
    codes: ValueCodes | None = None
    is_logical: bool = False

    @property
    def missing(self) -> NDArray[np.bool_]:
        if self.kind == "text":
            return np.equal(self.values, np.array(None))
        return np.isnan(self.values)

    def convert_to(
        self, kind: ColumnKind, levels: Sequence[Level] | None, codes: ValueCodes | None
    ) -> "Covariate":
        """Return it as another cohort holds it, with that cohort's levels and their codes.

        If that cannot be done it is returned as it is, for the caller to refuse. Text that the
        user gave in memory is never reinterpreted.
        """
        if self.kind == "text" and not self.from_file:
            return self
        if kind == "numbers":
            return self.to_numbers()
        if kind != "text" or not levels:
            return self

        matches = self._match_levels(levels, codes)
        if any(matches.values()):
            texts = [
                None if is_missing else matches[value] or format_level(value)
                for value, is_missing in zip(self.values, self.missing, strict=True)
            ]
            values = np.array(texts, dtype=object)
            return Covariate(values=values, kind="text", from_file=self.from_file, codes=codes)
        # "yes" may be TRUE by its code, but two files' own labels need not share their codes.
        if self.kind == "text" and not (codes and self.codes):
            numbers = self.to_numbers()
            if numbers.kind == "numbers":
                converted = numbers.convert_to(kind, levels, codes)
                return converted if converted.kind == "text" else self
        return self

    def to_numbers(self) -> "Covariate":
        """Return text as numbers if it all is numbers, or their labels; else return it as it is."""
        numbers = texts_to_numbers(self.values, self.codes) if self.kind == "text" else None
        if numbers is None:
            return self
        levels = None
        if self.levels:
            levels = texts_to_numbers(np.array(self.levels, dtype=object), self.codes)
        return Covariate(
            values=numbers,
            kind="numbers",
            levels=None if levels is None else levels.tolist(),
            from_file=True,
        )

    def _match_levels(
        self, levels: Sequence[Level], codes: ValueCodes | None
    ) -> dict[Level, Level | None]:
        """Return, for each of its values, the one level that it is another spelling of."""
        by_key: dict[Level, Level | None] = {}
        for level in levels:
            key = _make_key(level, self.kind)
            if codes and self.kind == "numbers" and isinstance(level, str):
                key = codes.get(level, key)
            by_key[key] = None if key in by_key else level
        return {
            value: value if value in levels else by_key.get(_make_key(value, self.kind))
            for value in set(self.values[~self.missing])
        }


def _make_key(value: Level, kind: ColumnKind) -> Level:
    """Return what two spellings of one level share, beside a column of this kind."""
    if not isinstance(value, str):
        return value
    with contextlib.suppress(ValueError):
        if kind == "dates" and (moment := parse_unambiguous_date(value)):
            return days_since_1970(moment)
        if kind != "text":
            return float(_BOOLEANS.get(fold_text(value), value))
    return fold_text(value)


def fold_text(text: object) -> str:
    """Remove differences of letter case and of spacing."""
    return " ".join(str(text).casefold().split())


def format_level(level: Level) -> str:
    return str(level).removesuffix(".0") if isinstance(level, float) else str(level)


def _text_to_number(text: str | None, codes: ValueCodes | None) -> float | None:
    """Return NaN for a missing value, and None for text that is no finite number."""
    if text is None:
        return np.nan
    try:
        number = codes[text] if codes and text in codes else _BOOLEANS.get(fold_text(text), text)
        return float(number) if np.isfinite(float(number)) else None
    except ValueError:
        return None


def texts_to_numbers(
    texts: np.ndarray, codes: ValueCodes | None = None
) -> NDArray[np.float64] | None:
    """Convert all the texts, or return None. A label gives its code, TRUE 1 and FALSE 0."""
    numbers = {text: _text_to_number(text, codes) for text in set(texts.tolist())}
    if None in numbers.values():
        return None
    return np.array([numbers[text] for text in texts.tolist()], dtype=np.float64)


def describe_non_numbers(texts: np.ndarray, codes: ValueCodes | None = None) -> str:
    """Name the first rows that are no numbers, with their cells; or the first of all if none is."""
    words = {text for text in set(texts.tolist()) if _text_to_number(text, codes) is None}
    return describe_rows([not words or text in words for text in texts], texts)


def days_since_1970(moment: "date | np.datetime64 | pd.Period") -> float:
    """By the moment's own clock, whatever its time zone. A period counts from its start."""
    moment = getattr(moment, "start_time", moment)
    if isinstance(moment, datetime):
        text = moment.replace(tzinfo=None).isoformat(timespec="microseconds")
    else:
        text = str(moment)
    return (np.datetime64(text) - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")


def name_imputation() -> str:
    """Name the way to impute missing covariates, for a remedy."""
    return by_interface(python="oj.impute", shell="analyze --missing impute")


def list_columns(data: object) -> list | None:
    """Return the names of a table's columns, or None if this is no table."""
    if isinstance(data, Mapping):
        return list(data)
    # Arrow's `columns` are the arrays themselves.
    for attribute in ("column_names", "columns"):
        if hasattr(data, attribute):
            return list(getattr(data, attribute))
    fields = getattr(getattr(data, "dtype", None), "names", None)
    return None if fields is None else list(fields)


def count_rows(data: TableLike) -> int:
    """Check that this is a table, and count its rows. In a dict, a scalar stands for a column."""
    if isinstance(data, Mapping):
        lengths = {name: len(column) for name, column in data.items() if not _is_scalar(column)}
        if len(set(lengths.values())) > 1:
            raise InputError(f"The columns differ in length: {lengths}. Give one value a patient.")
        n_rows = max(lengths.values(), default=1)
    elif list_columns(data) is not None and hasattr(data, "__len__"):
        n_rows = len(data)
    else:
        raise InputError(
            f"Give covariates as a DataFrame or a dict of columns, not as {type(data).__name__}."
        )
    if n_rows == 0:
        raise InputError("The covariates have no rows. Give one row for each patient.")
    return n_rows


def _is_scalar(value: object) -> bool:
    return isinstance(value, str) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0


def find_column(data: TableLike, name: str) -> str:
    """Return the table's own name for a column. A file's names match in any letter case."""
    present = list_columns(data) or []
    similar = [other for other in present if fold_text(other) == fold_text(name)]
    matches = [other for other in similar if other == name]
    if not matches and is_from_file(data):
        matches = similar
    if len(matches) != 1:
        suggestion = f" Did you mean {similar[0]!r}?" if similar and name not in similar else ""
        raise InputError(
            f"The formula needs one column {name!r}, but the data have {len(matches)}.{suggestion} "
            f"Their columns are {present!r:.300}. Correct the formula or rename the column."
        )
    return matches[0]


def as_series(column: Any, name: str, n_rows: int) -> "pd.Series":
    """Convert a column of any library to pandas, with any order of levels that it declares."""
    import pandas as pd

    refuse_r_class(f"Column {name!r}", column)
    if _is_scalar(column):
        column = [column[()] if isinstance(column, np.ndarray) else column] * n_rows
    elif hasattr(column, "to_pylist"):  # Arrow
        column = column.to_pandas()
    elif hasattr(column, "to_pandas"):  # polars, where only an Enum declares an order
        if type(column.dtype).__name__ == "Enum":
            column = pd.Categorical(list(column), list(column.dtype.categories))
        else:
            column = list(column)
    if getattr(column, "ndim", 1) != 1 or isinstance(column, Mapping | set):
        raise InputError(f"Column {name!r} must be a flat sequence with one value a patient.")
    return pd.Series(column)


def as_data_frame(data: TableLike) -> "pd.DataFrame":
    """Copy any table to a pandas data frame. Only such a frame keeps its row labels."""
    import pandas as pd

    n_rows = count_rows(data)
    if isinstance(data, pd.DataFrame):
        return data.copy()
    names = list_columns(data) or []
    with match_rows(data):
        for name in names:
            check_row_order(f"column {name!r}", data[name])
    columns = {name: as_series(data[name], name, n_rows).reset_index(drop=True) for name in names}
    return pd.DataFrame(columns)


def read_covariate(
    data: TableLike, name: str, n_rows: int, *, allow_missing: bool = False
) -> Covariate:
    """Read a column, with its rows in the order of the cohort's times."""
    import pandas as pd

    key = find_column(data, name)
    column = align_to_times(f"column {name!r}", data[key], data)
    series, levels = _simplify_series(as_series(column, name, n_rows))
    inferred_type = pd.api.types.infer_dtype(series.dropna())
    missing = _flag_missing(series, inferred_type)
    if missing.any() and not allow_missing:
        raise InputError(
            f"Column {name!r} is missing in {describe_rows(missing)}. No row is dropped for you, "
            f"as that can bias the result: impute the values with {name_imputation()}, or leave "
            "this covariate out of the formula."
        )

    if inferred_type == "string":
        texts = np.full(len(series), None, dtype=object)
        texts[~missing] = list(map(str, series[~missing]))
        _refuse_spreadsheet_errors(name, texts)
        codes = getattr(data, "attrs", {}).get(VALUE_CODES_KEY, {}).get(key)
        # The user may have recoded the column since it was read.
        are_labels = codes and set(texts[~missing]) <= codes.keys()
        return Covariate(
            values=texts,
            kind="text",
            levels=levels,
            from_file=is_from_file(data),
            codes=codes if are_labels else None,
        )

    values, kind = _convert_to_floats(name, series, missing, inferred_type)
    require_finite(name, values)
    return Covariate(
        values=np.where(missing, np.nan, values),
        kind=kind,
        levels=levels,
        from_file=is_from_file(data),
        is_logical=inferred_type == "boolean",
    )


def _simplify_series(series: "pd.Series") -> tuple["pd.Series", list[Level] | None]:
    """Turn categories, intervals and bytes into plain text or numbers, and return any levels."""
    import pandas as pd

    if series.dtype == "category":
        categories = series.cat.categories
        convert = float if categories.inferred_type in _NUMERIC_TYPES else str
        levels: list[Level] = [convert(category) for category in categories]
        # A missing value has the code -1.
        return pd.Series(np.array([*levels, None], dtype=object)[series.cat.codes]), levels
    if pd.api.types.infer_dtype(series) in ("interval", "bytes"):
        series = series.astype(object).map(
            lambda value: value.decode() if isinstance(value, bytes) else str(value),
            na_action="ignore",
        )
    return series, None


def _flag_missing(series: "pd.Series", inferred_type: str) -> NDArray[np.bool_]:
    """Beside pandas' own missing values, blank text and R's missing integer are missing."""
    missing = series.isna().to_numpy()
    if inferred_type == "string":
        stripped = series.astype(object).where(~missing, "").str.strip()
        return (stripped == "").to_numpy(bool)
    if inferred_type == "integer":
        with contextlib.suppress(OverflowError):  # which is reported on conversion
            return missing | (series.to_numpy(np.float64, na_value=np.nan) == R_MISSING)
    return missing


def _convert_to_floats(
    name: str, series: "pd.Series", missing: NDArray[np.bool_], inferred_type: str
) -> tuple[NDArray[np.float64], ColumnKind]:
    """Convert a column that is not text, with 0 where it is missing."""
    import pandas as pd

    observed = series[~missing]
    values = np.zeros(len(series))
    if inferred_type in _NUMERIC_TYPES or observed.empty:
        try:
            values[~missing] = observed.to_numpy(np.float64)
        except OverflowError:
            raise InputError(f"Column {name!r} has a number beyond 1e308. Correct it.") from None
        return values, "numbers"
    if inferred_type.startswith("timedelta"):
        values[~missing] = pd.to_timedelta(observed) / pd.Timedelta(days=1)
        return values, "durations"
    if inferred_type.startswith(("date", "period")):
        values[~missing] = list(map(days_since_1970, observed))
        return values, "dates"
    is_number = np.array([isinstance(value, int | float | np.number) for value in series])
    raise InputError(
        f"Column {name!r} must be all numbers or all text: see "
        f"{describe_rows(~missing & ~is_number, series.astype(object))}. Convert it to one or the "
        "other."
    )


def _refuse_spreadsheet_errors(name: str, texts: np.ndarray) -> None:
    errors = set(filter(_SPREADSHEET_ERROR.fullmatch, set(texts.tolist()) - {None}))
    if errors:
        rows = describe_rows([text in errors for text in texts], texts)
        raise InputError(
            f"Column {name!r} holds a spreadsheet's error in {rows}. Correct those cells, or empty "
            f"them and impute with {name_imputation()}. To calculate formulas that never were, "
            "open the workbook in Excel and save it."
        )
