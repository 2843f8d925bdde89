"""Whether the trial's covariates lie within the range of the controls'.

Outside it, a comparison rests on extrapolation. A few patients lie outside by chance, which is only
noted. A warning is kept for a shift that chance does not explain, and for a gross outlier: the
usual signs of another unit, another coding or other eligibility criteria.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._util import Note, caveat

# Below these probabilities, so many patients outside are not called chance, and may be a shift.
_UNLIKELY = 0.01
_VERY_UNLIKELY = 1e-3
# A shift also has half of the trial outside, or its mean distance is this share of the range.
_MIN_SHIFT = 0.1


def check_overlap(
    names: Sequence[str], ranges: np.ndarray, n_controls: float, trial: np.ndarray
) -> tuple[list[Note], list[Note]]:
    """Return the warnings, and the plain notes, on trial patients outside the controls' range.

    Args:
        ranges: The controls' lowest and highest value of each of k columns, of shape (2, k).
        trial: The trial's columns, of shape (n, k).
    """
    far: dict[str, str] = {}
    near: dict[str, str] = {}
    near_by_chance = True
    for name, (low, high), column in zip(names, ranges.T, trial.T, strict=True):
        rounding = 1e-9 * (high - low)
        n_below, n_above = np.sum(column < low - rounding), np.sum(column > high + rounding)
        n_outside = n_below + n_above
        if not n_outside:
            continue
        # Bonferroni's bound allows for looking at every column.
        chance = len(names) * _chance_of_extremes(max(n_below, n_above), len(column), n_controls)
        distances = np.minimum(np.abs(column - column.clip(low, high)), high - low)
        is_large = n_outside > len(column) / 2 or distances.mean() > _MIN_SHIFT * (high - low)
        description = (
            f"{name} ({n_outside:,} of {len(column):,}; the trial runs from about "
            f"{_format_range(column.min(), column.max())}, the controls from "
            f"{_format_range(low, high)})"
        )
        if (
            (chance < _VERY_UNLIKELY and is_large)
            or _has_gross_outlier_above(column, low, high)
            or _has_gross_outlier_above(-column, -high, -low)
        ):
            far[name] = description
        else:
            near[name] = description
            near_by_chance = near_by_chance and chance >= _UNLIKELY

    opening = "Trial patients lie outside the controls' range of "
    warnings, notes = [], []
    if far:
        message = (
            f"{opening}{' and of '.join(far.values())}. No control is like them, so their "
            "comparison rests on extrapolation. Check the units and the coding, or apply the same "
            "eligibility criteria to both cohorts."
        )
        warnings.append(caveat("covariate_range", message, covariates=list(far)))
    if near:
        ending = "but not far. The model is extended to them"
        if near_by_chance:
            ending = "as a few will by chance"
        message = f"{opening}{' and of '.join(near.values())}, {ending}."
        notes.append(Note("covariate_range", message, covariates=list(near)))
    return warnings, notes


def _chance_of_extremes(count: int, n_trial: int, n_controls: float) -> float:
    """The chance that the `count` highest of two like cohorts are all in the trial."""
    trial_left = n_trial - np.arange(count)
    return float(np.prod(trial_left / (trial_left + n_controls)))


def _has_gross_outlier_above(column: np.ndarray, low: float, high: float) -> bool:
    """Whether a value is above `high` by more than the controls' whole range, on a log scale.

    On its own scale, a skewed marker's highest value is often several times another cohort's.
    """
    if column.max() <= high:
        return False
    heights = column[column > low] - low
    quantiles = np.quantile(heights, [0.5, 0.75, 1], method="lower")
    median, quartile, highest = np.log1p(quantiles / quantiles[0])
    controls_range = np.log1p((high - low) / quantiles[0])
    # Few controls can miss a long tail, which the trial's own quartiles then show.
    return bool(highest > 2 * controls_range and highest - median >= 10 * (quartile - median))


def _format_range(low: float, high: float) -> str:
    """Round to two digits of the width, since each end is a patient's value, in a shared note."""
    width = high - low or abs(high) or 1.0
    decimals = 1 - math.floor(math.log10(width))
    return f"{round(float(low), decimals):z.10g} to {round(float(high), decimals):z.10g}"
