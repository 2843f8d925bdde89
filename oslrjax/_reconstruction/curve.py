"""Turn digitised points into a falling curve, and say what that took."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._util import InputError, Note, describe_rows, describe_rows_anonymously

# What a slip of the hand explains, as a share of the axis. More is an error, not cleaned.
SLIP = 0.02
_LARGEST_RISE = 0.05


@dataclass(frozen=True)
class Curve:
    """Survival from each of some distinct, positive times on. It starts from 1 at time 0."""

    time: NDArray[np.float64]
    survival: NDArray[np.float64]

    @property
    def end(self) -> float:
        """The last time at which anyone can be at risk."""
        return float(self.time[min(int(np.count_nonzero(self.survival)), len(self.time) - 1)])

    def highest_at(self, times: ArrayLike) -> NDArray[np.float64]:
        """The last reading before each time."""
        return np.append(1.0, self.survival)[np.searchsorted(self.time, np.asarray(times))]

    def lowest_at(self, times: ArrayLike) -> NDArray[np.float64]:
        """The first reading from each time on."""
        return self.survival[np.searchsorted(self.time[:-1], np.asarray(times))]


def numbers(name: str, values: ArrayLike | None) -> NDArray[np.float64]:
    """A copy of one column of finite numbers."""
    try:
        given = np.asarray(values)
        if given.dtype.kind not in "iufO":
            raise TypeError(f"it holds {given.dtype.name}")
        column = np.where(np.ma.getmask(np.ma.asarray(values)), np.nan, given.astype(float))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers ({error}). Convert it first.") from error
    if column.ndim != 1 or not column.size:
        raise InputError(f"{name} must be one column of numbers, but has shape {column.shape}.")
    if (bad := ~np.isfinite(column)).any():
        raise InputError(
            f"{name} is missing or infinite in {describe_rows(bad)}. Correct or remove those rows."
        )
    return column


def as_proportions(
    survival: NDArray[np.float64], notes: list[Note], incidence: str | None = None
) -> NDArray[np.float64]:
    full = 100 if (incidence == "percent" if incidence else survival.max() > 2) else 1
    if (outside := np.abs(survival / full - 0.5) > 0.5 + SLIP).any():
        raise InputError(
            f"survival is outside 0 to {full} in {describe_rows(outside, survival)}. Give "
            "proportions or percentages, and check the calibration of the vertical axis."
        )
    if incidence:
        notes.append(
            Note("incidence", f"The heights were read as cumulative incidence, from 0 to {full}.")
        )
        return 1 - survival / full
    if full == 100:
        notes.append(Note("percentages", "Survival was read as percentages."))
    return survival / full


def clean(time: NDArray[np.float64], survival: NDArray[np.float64], notes: list[Note]) -> Curve:
    """The curve through points given as proportions. Each change is added to `notes`."""
    if len(time) != len(survival):
        raise InputError(
            f"time has {len(time)} values and survival {len(survival)}. Give both for each point."
        )
    if time.max() <= 0:
        raise InputError("No point has a positive time. Check the calibration of the time axis.")
    if (early := time < -SLIP * time.max()).any():
        raise InputError(
            f"time is well below zero in {describe_rows(early, time)}. Check the calibration of the "
            "time axis."
        )
    _refuse_other_curves(time, survival)
    _refuse_large_rises(time, survival)
    if (negative := time < 0).any():
        notes.append(
            Note(
                "negative_times",
                f"Negative times were set to 0 in {describe_rows_anonymously(negative)}.",
            )
        )
    if (outside := (survival < 0) | (survival > 1)).any():
        notes.append(
            Note(
                "clipped_heights",
                f"Survival was moved into the range 0 to 1 in {describe_rows_anonymously(outside)}.",
            )
        )
    if (np.diff(time) < 0).any():
        notes.append(Note("sorted_points", "The points were sorted by time."))
    order = np.lexsort((-survival, time))
    time, survival = np.maximum(time[order], 0), np.clip(survival[order], 0, 1)

    # Sorting the heights, unlike a running minimum, does not drag a noisy curve downwards, and
    # unlike averaging it restores a step whose two corners were read in the wrong order.
    falling = np.sort(survival)[::-1]
    if rises := np.count_nonzero(np.diff(survival) > 0):
        notes.append(
            Note(
                "rises_removed",
                f"Rises in the curve ({rises}) were removed by putting the heights in falling "
                f"order, which moved none by more than {np.abs(falling - survival).max():.2g}.",
            )
        )
    lowest = np.append(np.diff(time) > 0, True)
    if not lowest.all():
        notes.append(
            Note(
                "step_corners",
                f"Points above another at the same time ({np.count_nonzero(~lowest)}) were read as "
                "part of its step.",
            )
        )
    return _start_after_zero(time[lowest], falling[lowest], notes)


def _refuse_other_curves(time: NDArray[np.float64], survival: NDArray[np.float64]) -> None:
    """A low curve that rises, or starts far from 1, is within every allowance for a shaky hand."""
    heights = survival[np.lexsort((-survival, time))]
    third = max(len(heights) // 3, 1)
    rise = np.median(heights[-third:]) - np.median(heights[:third])
    if rise > max(np.ptp(heights) / 3, (heights.min() > 0.5) * SLIP / 4):
        raise InputError(
            "The curve rises, as cumulative incidence does. If that is what it shows, give "
            "incidence='percent' or incidence='proportion'; if it shows survival, leave that out."
        )
    if time.min() <= 0 and heights[0] < 0.75:
        raise InputError(
            f"The curve starts at {heights[0]:.3g}, but survival starts at 1. Check the "
            "calibration of the vertical axis, or for cumulative incidence give "
            "incidence='percent'."
        )


def _refuse_large_rises(time: NDArray[np.float64], survival: NDArray[np.float64]) -> None:
    order = np.argsort(time)
    lowest_so_far = np.append(np.inf, np.minimum.accumulate(survival[order]))
    # Points at almost the same time may be the corners of one step, in either order.
    clearly_earlier = np.searchsorted(time[order], time - SLIP * time.max())
    floor = lowest_so_far[clearly_earlier]
    rise = survival - floor
    if (risen := rise > _LARGEST_RISE).any():
        dip = (time < time[rise.argmax()]) & (survival == floor[rise.argmax()])
        raise InputError(
            f"The curve rises by up to {rise.max():.2g}, from {describe_rows(dip)} to "
            f"{describe_rows(risen)}, but survival cannot rise. Remove stray points and those of "
            "other curves."
        )


def _start_after_zero(
    time: NDArray[np.float64], survival: NDArray[np.float64], notes: list[Note]
) -> Curve:
    """No family can fit an event at time 0, and one just after it would dominate a fit."""
    if time[0] > 0:
        return Curve(time, survival)
    if survival[0] == 1:
        return Curve(time[1:], survival[1:])
    lower = time[survival < survival[0]]
    moved = max((lower[0] if lower.size else time[1]) / 2, np.nextafter(0, 1))
    notes.append(
        Note(
            "fall_at_zero",
            f"The curve is at {survival[0]:.4g} at time 0. That fall was moved to time "
            f"{moved:.4g}, halfway to the next, because events need positive times.",
        )
    )
    later = time > moved
    return Curve(np.append(moved, time[later]), np.append(survival[0], survival[later]))
