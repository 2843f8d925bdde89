"""Reading covariate columns, and refusing those that cannot be used."""

import contextlib
import re
from collections.abc import Mapping
from datetime import date
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._util import (
    CODES,
    FROM_FILE,
    R_MISSING,
    InputError,
    first_rows,
    in_label_order,
    only_reading,
    refuse_r_class,
)

KINDS = ("numbers", "text", "dates", "durations")
_NUMERIC = ("floating", "integer", "mixed-integer-float", "boolean", "decimal")
_LOGICAL = {"true": 1.0, "false": 0.0}
# What Excel, LibreOffice and Google Sheets write where a formula failed.
_SPREADSHEET_ERROR = re.compile(
    r"\s*(#[^\W\d][\w/]*[!?]|#[¡¿][\w/]+[!?]|#N/[AD]|#NV|Err:\d{3}|#{3,})\s*"
)
_DAY = np.timedelta64(1, "D")


class Covariate(NamedTuple):
    """`values` are text objects, or else float64, with dates and durations in days."""

    values: NDArray
    # Of its levels, if it is declared to have them.
    order: list[Any] | None
    kind: str
    from_file: bool = False
    # The number behind each text, if those are a file's value labels.
    codes: dict[str, float] | None = None
    # Whether its numbers were True and False.
    logical: bool = False

    @property
    def missing(self) -> NDArray[np.bool_]:
        return (
            np.equal(self.values, np.array(None)) if self.kind == "text" else np.isnan(self.values)
        )

    def like(
        self, kind: str, levels: list[Any] | None, codes: dict[str, float] | None = None
    ) -> "Covariate":
        """As another cohort has it, where nothing is lost. Formats differ in what they declare."""
        values = self.values
        if (self.kind, kind) == ("text", "numbers") and self.from_file:
            numbers = as_numbers(values, self.codes)
            order = self.order and as_numbers(np.array(self.order, dtype=object), self.codes)
            listed = order.tolist() if isinstance(order, np.ndarray) else None
            return self if numbers is None else Covariate(numbers, listed, kind, True)
        if kind != "text" or not levels or (self.kind == kind and not self.from_file):
            return self
        coded = codes if codes and self.kind == "numbers" else {}
        keys = [coded.get(level, _key(level, self.kind)) for level in levels]
        spelt = {key: x for key, x in zip(keys, levels, strict=True) if keys.count(key) == 1}
        known = {x: x if x in levels else spelt.get(_key(x, self.kind)) for x in set(values)}
        if not any(known.values()):
            # "yes" may be TRUE by its code, but two files' own labels need not share their codes.
            by_code = self.kind == "text" and not (codes and self.codes)
            own = self.like("numbers", None) if by_code else self
            found = self if own is self else own.like(kind, levels, codes)
            return found if found.kind == kind else self
        texts = [known.get(x) or (None if x is None or x != x else level_name(x)) for x in values]
        return Covariate(np.array(texts, dtype=object), None, kind, self.from_file, codes)


def _key(value: Any, kind: str) -> Any:
    """What two spellings of one level share."""
    if not isinstance(value, str):
        return value
    with contextlib.suppress(ValueError):
        if kind == "dates" and (moment := only_reading(value)):
            return days_since_1970(moment)
        if kind != "text":
            return float(_LOGICAL.get(folded(value), value))
    return folded(value)


def folded(text: Any) -> str:
    return " ".join(str(text).casefold().split())


def level_name(level: Any) -> str:
    return str(level).removesuffix(".0") if isinstance(level, float) else str(level)


def _as_number(text: str | None, codes: dict[str, float] | None) -> float | None:
    """NaN for a missing value, and None for text that is no finite number."""
    if text is None:
        return np.nan
    try:
        number = float((codes or {}).get(text, _LOGICAL.get(folded(text), text)))
    except ValueError:
        return None
    return number if np.isfinite(number) else None


def words_among(texts: NDArray, codes: dict[str, float] | None = None) -> str:
    """The first rows that are no numbers, with their cells; or the first of all if none is."""
    words = {text for text in set(texts.tolist()) if _as_number(text, codes) is None}
    return first_rows([not words or text in words for text in texts], texts)


def as_numbers(texts: NDArray, codes: dict[str, float] | None = None) -> NDArray[np.float64] | None:
    """Value labels give their codes, and TRUE and FALSE give 1 and 0."""
    known = {text: _as_number(text, codes) for text in set(texts.tolist())}
    if None in known.values():
        return None
    return np.array([known[text] for text in texts.tolist()], dtype=np.float64)


def days_since_1970(moment: Any) -> float:
    """By its own clock, whatever its time zone."""
    moment = getattr(moment, "start_time", moment)
    local = moment.replace(tzinfo=None) if getattr(moment, "tzinfo", None) else moment
    text = local.isoformat()[:26] if isinstance(local, date) else str(local)
    return (np.datetime64(text) - np.datetime64("1970-01-01")) / _DAY


def count_rows(data: Any) -> int:
    if isinstance(data, Mapping):
        sized = {name: column for name, column in data.items() if not _is_scalar(column)}
        lengths = {name: len(column) for name, column in sized.items()}
        if len(set(lengths.values())) > 1:
            raise InputError(f"The columns differ in length: {lengths}. Give one value a patient.")
        rows = max(lengths.values(), default=1)
    elif column_names(data) is not None and hasattr(data, "__len__"):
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


def column_names(data: Any) -> list[Any] | None:
    """Of a dict, a frame of pandas, polars or Arrow, or a structured array."""
    of_fields = getattr(getattr(data, "dtype", None), "names", None)
    names = getattr(data, "column_names", getattr(data, "columns", of_fields))
    return list(data) if isinstance(data, Mapping) else None if names is None else list(names)


def find_column(data: Any, name: str) -> Any:
    """The data's own name for it. Those of a file match in any letter case, as in options."""
    present = column_names(data) or []
    alike = [own for own in present if folded(own) == folded(name)]
    found = [own for own in alike if own == name]
    found = found or alike * (FROM_FILE in getattr(data, "attrs", ()))
    if len(found) != 1:
        hint = f" Did you mean {alike[0]!r}?" if alike and name not in alike else ""
        raise InputError(
            f"The formula needs one column {name!r}, but the data have {len(found)}.{hint} "
            f"Their columns are {present!r:.300}. Correct the formula or rename the column."
        )
    return found[0]


def as_series(column: Any, name: str, rows: int) -> Any:
    import pandas as pd

    refuse_r_class(f"Column {name!r}", column)
    if _is_scalar(column):
        column = [column[()] if isinstance(column, np.ndarray) else column] * rows
    elif hasattr(column, "to_pylist"):  # Arrow
        column = column.to_pandas()
    elif hasattr(column, "to_pandas"):  # polars: only an Enum declares an order
        enum = type(column.dtype).__name__ == "Enum"
        column = (
            pd.Categorical(list(column), list(column.dtype.categories)) if enum else list(column)
        )
    if getattr(column, "ndim", 1) != 1 or isinstance(column, Mapping | set):
        raise InputError(f"Column {name!r} must be a flat sequence with one value a patient.")
    return pd.Series(column)


def read_column(data: Any, name: str, rows: int, *, allow_missing: bool = False) -> Covariate:
    """What is missing is an error, or else NaN among numbers and None among text."""
    import pandas as pd

    key = find_column(data, name)
    column = in_label_order(f"column {name!r}", data[key], data)
    series, order = as_series(column, name, rows), None
    if series.dtype == "category":
        levels = series.cat.categories
        numeric = levels.inferred_type in _NUMERIC
        order = [float(x) if numeric else str(x) for x in levels]
        series = pd.Series(np.array([*order, None], dtype=object)[series.cat.codes])
    elif pd.api.types.infer_dtype(series) in ("interval", "bytes"):
        series = series.astype(object).map(
            lambda x: x.decode() if isinstance(x, bytes) else str(x), "ignore"
        )
    missing = series.isna().to_numpy()
    found = pd.api.types.infer_dtype(series[~missing])
    if found == "string":
        missing = missing | (series.astype(object).where(~missing, "").str.strip() == "").to_numpy(
            bool
        )
    elif found == "integer":
        missing = missing | (series.to_numpy(np.float64, na_value=np.nan) == R_MISSING)
    if missing.any() and not allow_missing:
        raise InputError(
            f"Column {name!r} is missing in {first_rows(missing)}. No row is dropped for you, as "
            "that can bias the result: impute the values with oj.impute, or leave this covariate "
            "out of the formula."
        )
    given, from_file = series[~missing], FROM_FILE in getattr(data, "attrs", ())
    if found == "string":
        texts = np.full(len(series), None, dtype=object)
        texts[~missing] = list(map(str, given))
        _refuse_spreadsheet_errors(name, texts)
        codes = getattr(data, "attrs", {}).get(CODES, {}).get(key)
        labelled = codes and set(texts[~missing]) <= codes.keys()
        return Covariate(texts, order, "text", from_file, codes if labelled else None)
    values, kind = np.zeros(len(series)), "numbers"
    if found in _NUMERIC or not len(given):
        try:
            values[~missing] = given.to_numpy(np.float64)
        except OverflowError:
            raise InputError(f"Column {name!r} has a number beyond 1e308. Correct it.") from None
    elif found.startswith("timedelta"):
        values[~missing], kind = pd.to_timedelta(given) / pd.Timedelta(days=1), "durations"
    elif found.startswith(("date", "period")):
        values[~missing], kind = list(map(days_since_1970, given)), "dates"
    else:
        odd = ~missing & [not isinstance(value, int | float | np.number) for value in series]
        raise InputError(
            f"Column {name!r} must be all numbers or all text: see "
            f"{first_rows(odd, series.astype(object))}. Convert it to one or the other."
        )
    values = np.where(missing, np.nan, require_finite(name, values))
    return Covariate(values, order, kind, from_file, logical=found == "boolean")


def _refuse_spreadsheet_errors(name: str, texts: NDArray) -> None:
    if errors := set(filter(_SPREADSHEET_ERROR.fullmatch, set(texts.tolist()) - {None})):
        raise InputError(
            f"Column {name!r} holds a spreadsheet's error in "
            f"{first_rows([text in errors for text in texts], texts)}. Correct those cells, or "
            "empty them and impute with oj.impute. To calculate formulas that never were, open the "
            "workbook in Excel and save it."
        )


def require_finite(label: str, values: NDArray[np.float64]) -> NDArray[np.float64]:
    if (bad := ~np.isfinite(values)).any():
        raise InputError(
            f"{label!r} is not finite in {first_rows(bad, values)}. Correct the values, or use a "
            "transform that is defined for all of them."
        )
    return values


def require_moderate(label: str, values: NDArray[np.float64]) -> None:
    """A coefficient's variance goes with its column's inverse square, which must not overflow."""
    size = np.abs(values).max()
    if size > 1e120 or 0 < size < 1e-120:
        raise InputError(
            f"{label!r} reaches {size:.0e} in size, too {'large' if size > 1 else 'small'} to "
            "calculate with. Give it another unit."
        )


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
