"""Check the published counts against each other and against the curve."""

import contextlib
import itertools
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._util import DAYS_IN, InputError, Note, describe_rows
from .curve import SLIP, Curve, numbers

_MOST_PATIENTS = 10_000_000


def count(name: str, value: object, least: int, most: int = _MOST_PATIENTS) -> int:
    if isinstance(value, Real) and not isinstance(value, bool | np.timedelta64):
        # A Python integer can be too large for a float.
        with contextlib.suppress(OverflowError):
            number = float(value)
            if least <= number <= most and number.is_integer():
                return int(number)
    raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r:.40}.")


def risk_table(
    risk_times: ArrayLike | None, at_risk: ArrayLike | None, n: int | None, notes: list[Note]
) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    """Rising times from 0, and the numbers at risk at them."""
    if (risk_times is None) != (at_risk is None):
        raise InputError("Give risk_times and at_risk together: the table under the figure.")
    times, counts = np.empty(0), np.empty(0)
    if risk_times is not None:
        times, counts = numbers("risk_times", risk_times), numbers("at_risk", at_risk)
    if len(times) != len(counts):
        raise InputError(
            f"risk_times has {len(times)} values and at_risk {len(counts)}. Give one number at "
            "risk for each time."
        )
    if (bad := (counts < 0) | (counts > _MOST_PATIENTS) | (counts % 1 != 0)).any():
        raise InputError(
            f"at_risk must be whole numbers from 0 to {_MOST_PATIENTS:,}. Correct "
            f"{describe_rows(bad, counts)}."
        )
    if (times < 0).any() or len(np.unique(times)) < len(times):
        raise InputError("risk_times must be distinct and not negative. Check them in the figure.")
    if (np.diff(times) < 0).any():
        notes.append(Note("sorted_table", "The numbers at risk were sorted by time."))
        times, counts = np.sort(times), counts[np.argsort(times)]
    if 0 not in times:
        if n is None:
            raise InputError("The number of patients is needed: give n, or at_risk at time 0.")
        times, counts = np.append(0.0, times), np.append(count("n", n, 1), counts)
    elif n is not None and count("n", n, 1) != counts[0]:
        raise InputError(f"n is {n}, but {counts[0]:.0f} are at risk at time 0. Correct one.")
    count("The number at risk at time 0", int(counts[0]), 1)
    for before in np.flatnonzero(np.diff(counts) > 0)[:1]:
        raise InputError(
            f"The number at risk rises from {counts[before]:.0f} at time {times[before]:g} to "
            f"{counts[before + 1]:.0f} at time {times[before + 1]:g}. Check the table; a curve "
            "with delayed entry cannot be reconstructed."
        )
    return times, counts.astype(np.int64)


def require_consistent(curve: Curve, times: NDArray[np.float64], counts: NDArray[np.int64]) -> None:
    """Refuse a table that no slip in digitising reconciles with the curve."""
    try:
        _check(curve, times, counts)
    except InputError as error:
        raise InputError(f"{error}{other_unit(curve, times, counts)}") from None


def other_unit(curve: Curve, times: NDArray[np.float64], counts: NDArray[np.int64]) -> str:
    """A sentence on the conversion with which the table would cover most of the curve, if any."""
    pairs = itertools.permutations(("days", "weeks", "months", "years"), 2)
    for own, other in sorted(pairs, key=lambda pair: DAYS_IN[pair[1]] / DAYS_IN[pair[0]]):
        factor = DAYS_IN[own] / DAYS_IN[other]
        if factor * times[-1] > curve.end / 8:
            with contextlib.suppress(InputError):
                _check(curve, factor * times, counts)
                return (
                    f" They would agree with the table in {own} and the curve in {other}: if so, "
                    f"multiply the table's times by {factor:.4g}."
                )
    return ""


def _check(curve: Curve, times: NDArray[np.float64], counts: NDArray[np.int64]) -> None:
    advice = "Check that the table belongs to this curve and has the same unit of time."
    slip = SLIP * curve.end
    highest = curve.highest_at(times - slip) + SLIP
    lowest = np.where(times == 0, 1, curve.lowest_at(times + slip))
    for index, (time, left) in enumerate(zip(times, counts, strict=True)):
        if left > 0 and time > curve.end + slip:
            raise InputError(
                f"The table has {left} at risk at time {time:g}, but the curve ends at "
                f"{curve.end:g}. {advice} Then digitise the curve to its end, or leave out the "
                "later numbers at risk."
            )
        if left == 0 and lowest[index] - curve.survival[-1] > SLIP:
            raise InputError(
                f"Nobody is at risk at time {time:g}, but the curve falls after that. {advice}"
            )
        # Even without censoring, the number at risk falls in proportion to the curve.
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            most = np.ceil(counts[:index] * highest[index] / lowest[:index])
        for earlier in np.flatnonzero(left > most)[-1:]:
            raise InputError(
                f"The table has {left} at risk at time {time:g}, but the curve's fall leaves at "
                f"most {most[earlier]:.0f} of the {counts[earlier]} at risk at time "
                f"{times[earlier]:g}. {advice}"
            )
