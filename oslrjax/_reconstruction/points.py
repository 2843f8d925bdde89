"""Turning digitised points into a falling curve, with a note on everything that this changed.

Points are read off a figure by hand, so they are a little off. What a slip of the hand explains is
cleaned, and anything larger is refused.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._util import InputError, Note, describe_rows, describe_rows_anonymously, option

# The error that a slip of the hand explains, as a share of either axis.
DIGITISING_ERROR = 0.02
# The largest rise that is cleaned, and the lowest survival at time 0 that is accepted.
_MAX_RISE = 0.05
_MIN_START = 0.75


@dataclass(frozen=True)
class StepCurve:
    """Survival from each of some rising, positive times on. It starts from 1 at time 0."""

    time: NDArray[np.float64]
    survival: NDArray[np.float64]

    @property
    def end(self) -> float:
        """The last time at which anyone can be at risk: the last point, or the first at 0."""
        n_above_zero = int(np.count_nonzero(self.survival))
        return float(self.time[min(n_above_zero, len(self.time) - 1)])

    @property
    def is_fall(self) -> NDArray[np.bool_]:
        """For each point, whether the curve falls to it."""
        return np.diff(self.survival, prepend=1.0) < 0

    def height_before(self, times: ArrayLike) -> NDArray[np.float64]:
        """The last reading before each time, which is the highest that the curve can be there."""
        return np.append(1.0, self.survival)[np.searchsorted(self.time, np.asarray(times))]

    def height_from(self, times: ArrayLike) -> NDArray[np.float64]:
        """The first reading from each time on, which is the lowest that the curve can be there."""
        return self.survival[np.searchsorted(self.time[:-1], np.asarray(times))]


def check_finite_column(name: str, values: ArrayLike | None) -> NDArray[np.float64]:
    """Return a copy of one column of finite numbers."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "iufO":
            raise TypeError(f"it holds {array.dtype.name}")
        is_masked = np.ma.getmask(np.ma.asarray(values))
        column = np.where(is_masked, np.nan, array.astype(float))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers ({error}). Convert it first.") from error
    if column.ndim != 1 or not column.size:
        raise InputError(f"{name} must be one column of numbers, but has shape {column.shape}.")
    if not np.isfinite(column).all():
        rows = describe_rows(~np.isfinite(column))
        raise InputError(f"{name} is missing or infinite in {rows}. Correct or remove those rows.")
    return column


def find_full_scale(heights: NDArray[np.float64], incidence: str | None = None) -> int:
    """Return 100 if the heights are percentages, and 1 if they are proportions."""
    # A low incidence in percent could pass for proportions, so the user says which it is.
    are_percentages = incidence == "percent" if incidence else heights.max() > 2
    return 100 if are_percentages else 1


def convert_to_survival(
    heights: NDArray[np.float64], incidence: str | None = None
) -> tuple[NDArray[np.float64], list[Note]]:
    """Return the heights as survival from 0 to 1. `incidence` is the option of `reconstruct`."""
    full_scale = find_full_scale(heights, incidence)
    proportions = heights / full_scale
    outside = np.abs(proportions - 0.5) > 0.5 + DIGITISING_ERROR
    if outside.any():
        raise InputError(
            f"survival is outside 0 to {full_scale} in {describe_rows(outside, heights)}. Give "
            "proportions or percentages, and check the calibration of the vertical axis."
        )
    if incidence:
        message = f"The heights were read as cumulative incidence, from 0 to {full_scale}."
        return 1 - proportions, [Note("incidence", message)]
    if full_scale == 100:
        return proportions, [Note("percentages", "Survival was read as percentages.")]
    return proportions, []


def clean_points(
    time: NDArray[np.float64], survival: NDArray[np.float64]
) -> tuple[StepCurve, list[Note]]:
    """Return the curve through points in any order, whose heights are proportions."""
    _check_points(time, survival)
    notes = []
    if (time < 0).any():
        message = f"Negative times were set to 0 in {describe_rows_anonymously(time < 0)}."
        notes.append(Note("negative_times", message))
    if (outside := (survival < 0) | (survival > 1)).any():
        rows = describe_rows_anonymously(outside)
        notes.append(
            Note("clipped_heights", f"Survival was moved into the range 0 to 1 in {rows}.")
        )
    if (np.diff(time) < 0).any():
        notes.append(Note("sorted_points", "The points were sorted by time."))
    order = _order_along_curve(time, survival)
    time, survival = np.maximum(time[order], 0), np.clip(survival[order], 0, 1)

    # Sorting the heights, unlike a running minimum, does not drag a noisy curve downwards, and
    # unlike averaging it restores a step whose two corners were read in the wrong order.
    falling = np.sort(survival)[::-1]
    if n_rises := np.count_nonzero(np.diff(survival) > 0):
        message = (
            f"Rises in the curve ({n_rises}) were removed by putting the heights in falling order, "
            f"which moved none by more than {np.abs(falling - survival).max():.2g}."
        )
        notes.append(Note("rises_removed", message))
    is_lowest = np.append(np.diff(time) > 0, True)
    if n_corners := np.count_nonzero(~is_lowest):
        message = (
            f"Points above another at the same time ({n_corners}) were read as part of its step."
        )
        notes.append(Note("step_corners", message))
    curve, start_notes = _start_after_zero(time[is_lowest], falling[is_lowest])
    return curve, notes + start_notes


def _order_along_curve(time: np.ndarray, survival: np.ndarray) -> np.ndarray:
    """Order points by time, and from the highest at one time."""
    return np.lexsort((-survival, time))


def _check_points(time: NDArray[np.float64], survival: NDArray[np.float64]) -> None:
    if len(time) != len(survival):
        raise InputError(
            f"time has {len(time)} values and survival {len(survival)}. Give both for each point."
        )
    if time.max() <= 0:
        raise InputError("No point has a positive time. Check the calibration of the time axis.")
    too_early = time < -DIGITISING_ERROR * time.max()
    if too_early.any():
        raise InputError(
            f"time is well below zero in {describe_rows(too_early, time)}. Check the calibration "
            "of the time axis."
        )
    _refuse_incidence_curve(time, survival)
    _refuse_large_rises(time, survival)


def _refuse_incidence_curve(time: NDArray[np.float64], survival: NDArray[np.float64]) -> None:
    """A low curve that rises, or starts far from 1, is within every allowance for a shaky hand."""
    heights = survival[_order_along_curve(time, survival)]
    third = max(len(heights) // 3, 1)
    rise = np.median(heights[-third:]) - np.median(heights[:third])
    # A high, flat curve may rise a little from noise alone.
    noise = DIGITISING_ERROR / 4 if heights.min() > 0.5 else 0.0
    if rise > max(np.ptp(heights) / 3, noise):
        raise InputError(
            "The curve rises, as cumulative incidence does. If that is what it shows, give "
            f"{option('incidence', 'percent')} or {option('incidence', 'proportion')}; if it shows "
            "survival, leave that out.",
            option="incidence",
        )
    if time.min() <= 0 and heights[0] < _MIN_START:
        raise InputError(
            f"The curve starts at {heights[0]:.3g}, but survival starts at 1. Check the "
            "calibration of the vertical axis, or for cumulative incidence give "
            f"{option('incidence', 'percent')}."
        )


def _refuse_large_rises(time: NDArray[np.float64], survival: NDArray[np.float64]) -> None:
    order = np.argsort(time)
    running_minimum = np.append(np.inf, np.minimum.accumulate(survival[order]))
    # Points at almost the same time may be the corners of one step, in either order.
    n_clearly_earlier = np.searchsorted(time[order], time - DIGITISING_ERROR * time.max())
    lowest_before = running_minimum[n_clearly_earlier]
    rise = survival - lowest_before
    if rise.max() > _MAX_RISE:
        peak = rise.argmax()
        is_dip = (time < time[peak]) & (survival == lowest_before[peak])
        raise InputError(
            f"The curve rises by up to {rise.max():.2g}, from {describe_rows(is_dip)} to "
            f"{describe_rows(rise > _MAX_RISE)}, but survival cannot rise. Remove stray points and "
            "those of other curves."
        )


def _start_after_zero(
    time: NDArray[np.float64], survival: NDArray[np.float64]
) -> tuple[StepCurve, list[Note]]:
    """No family can fit an event at time 0, and one just after it would dominate a fit."""
    if time[0] > 0:
        return StepCurve(time=time, survival=survival), []
    if survival[0] == 1:
        return StepCurve(time=time[1:], survival=survival[1:]), []
    later_falls = time[survival < survival[0]]
    next_fall = later_falls[0] if later_falls.size else time[1]
    moved_to = max(next_fall / 2, np.nextafter(0, 1))
    message = (
        f"The curve is at {survival[0]:.4g} at time 0. That fall was moved to time {moved_to:.4g}, "
        "halfway to the next, because events need positive times."
    )
    is_later = time > moved_to
    curve = StepCurve(
        time=np.append(moved_to, time[is_later]),
        survival=np.append(survival[0], survival[is_later]),
    )
    return curve, [Note("fall_at_zero", message)]
