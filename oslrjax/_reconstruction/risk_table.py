"""The published numbers at risk, checked against each other and against the curve."""

import contextlib
import itertools
from numbers import Real
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._data import DAYS_IN
from .._util import InputError, Note, describe_rows
from .points import DIGITISING_ERROR, StepCurve, check_finite_column

_MAX_PATIENTS = 10_000_000
# A table in another unit is suggested only if it would then cover this share of the curve.
_MIN_COVERAGE = 1 / 8


class RiskTable(NamedTuple):
    """Rising times, of which the first is 0, and the number at risk at each."""

    times: NDArray[np.float64]
    counts: NDArray[np.int64]


def check_patient_count(name: str, value: object, low: int, high: int = _MAX_PATIENTS) -> int:
    """Check a whole number, which may be a float of any precision, as a table's cells are."""
    if isinstance(value, Real) and not isinstance(value, bool | np.timedelta64):
        # A Python integer can be too large for a float.
        with contextlib.suppress(OverflowError):
            number = float(value)
            if low <= number <= high and number.is_integer():
                return int(number)
    raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {value!r:.40}.")


def make_risk_table(
    risk_times: ArrayLike | None, at_risk: ArrayLike | None, n: int | None
) -> tuple[RiskTable, list[Note]]:
    """Check the arguments of `reconstruct`. With only `n`, the table has time 0 alone."""
    times, counts = _check_columns(risk_times, at_risk)
    notes = []
    if (np.diff(times) < 0).any():
        notes.append(Note("sorted_table", "The numbers at risk were sorted by time."))
        times, counts = np.sort(times), counts[np.argsort(times)]
    if 0 not in times:
        if n is None:
            raise InputError("The number of patients is needed: give n, or at_risk at time 0.")
        times, counts = np.append(0.0, times), np.append(check_patient_count("n", n, 1), counts)
    elif n is not None and check_patient_count("n", n, 1) != counts[0]:
        raise InputError(f"n is {n}, but {counts[0]:.0f} are at risk at time 0. Correct one.")
    check_patient_count("The number at risk at time 0", int(counts[0]), 1)
    rises = np.flatnonzero(np.diff(counts) > 0)
    if len(rises):
        before, after = rises[0], rises[0] + 1
        raise InputError(
            f"The number at risk rises from {counts[before]:.0f} at time {times[before]:g} to "
            f"{counts[after]:.0f} at time {times[after]:g}. Check the table; a curve with delayed "
            "entry cannot be reconstructed."
        )
    return RiskTable(times=times, counts=counts.astype(np.int64)), notes


def _check_columns(
    risk_times: ArrayLike | None, at_risk: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray]:
    if risk_times is None and at_risk is None:
        return np.empty(0), np.empty(0)
    if risk_times is None or at_risk is None:
        raise InputError("Give risk_times and at_risk together: the table under the figure.")
    times = check_finite_column("risk_times", risk_times)
    counts = check_finite_column("at_risk", at_risk)
    if len(times) != len(counts):
        raise InputError(
            f"risk_times has {len(times)} values and at_risk {len(counts)}. Give one number at "
            "risk for each time."
        )
    is_invalid = (counts < 0) | (counts > _MAX_PATIENTS) | (counts % 1 != 0)
    if is_invalid.any():
        raise InputError(
            f"at_risk must be whole numbers from 0 to {_MAX_PATIENTS:,}. Correct "
            f"{describe_rows(is_invalid, counts)}."
        )
    if (times < 0).any() or len(np.unique(times)) < len(times):
        raise InputError("risk_times must be distinct and not negative. Check them in the figure.")
    return times, counts


def require_consistent(curve: StepCurve, table: RiskTable) -> None:
    """Refuse a table that no slip in digitising reconciles with the curve."""
    if contradiction := _find_contradiction(curve, table):
        suggestion = suggest_other_unit(curve, table)
        raise InputError(f"{contradiction} {suggestion}" if suggestion else contradiction)


def suggest_other_unit(curve: StepCurve, table: RiskTable) -> str | None:
    """Return a sentence on the largest conversion with which the table would fit, if any."""
    pairs = itertools.permutations(("days", "weeks", "months", "years"), 2)
    factors = {(first, second): DAYS_IN[first] / DAYS_IN[second] for first, second in pairs}
    for (table_unit, curve_unit), factor in sorted(factors.items(), key=lambda item: -item[1]):
        converted = table._replace(times=factor * table.times)
        covers_enough = converted.times[-1] > _MIN_COVERAGE * curve.end
        if covers_enough and not _find_contradiction(curve, converted):
            return (
                f"They would agree with the table in {table_unit} and the curve in {curve_unit}: "
                f"if so, multiply the table's times by {factor:.4g}."
            )
    return None


def _find_contradiction(curve: StepCurve, table: RiskTable) -> str | None:
    """Describe the table's first contradiction of the curve, allowing for a slip on both axes."""
    advice = "Check that the table belongs to this curve and has the same unit of time."
    times, counts = table
    time_error = DIGITISING_ERROR * curve.end
    highest = curve.height_before(times - time_error) + DIGITISING_ERROR
    lowest = np.where(times == 0, 1, curve.height_from(times + time_error))
    for index, (time, count) in enumerate(zip(times, counts, strict=True)):
        if count > 0 and time > curve.end + time_error:
            return (
                f"The table has {count} at risk at time {time:g}, but the curve ends at "
                f"{curve.end:g}. {advice} Then digitise the curve to its end, or leave out the "
                "later numbers at risk."
            )
        if count == 0 and lowest[index] - curve.survival[-1] > DIGITISING_ERROR:
            return f"Nobody is at risk at time {time:g}, but the curve falls after that. {advice}"
        # Even without censoring, the number at risk falls in proportion to the curve.
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            max_counts = np.ceil(counts[:index] * highest[index] / lowest[:index])
        if (count > max_counts).any():
            earlier = np.flatnonzero(count > max_counts)[-1]
            return (
                f"The table has {count} at risk at time {time:g}, but the curve's fall leaves at "
                f"most {max_counts[earlier]:.0f} of the {counts[earlier]} at risk at time "
                f"{times[earlier]:g}. {advice}"
            )
    return None
