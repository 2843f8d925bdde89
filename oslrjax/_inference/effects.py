"""Survival at a milestone, the restricted mean and the median, for the trial and the reference."""

import math
from typing import Any

import numpy as np

from .._base.checks import as_times
from .._base.errors import InputError, warn
from .._family.curve import normal_quantile
from .._fitting.studies import StudyEffect
from .survival_curves import Estimate, ObservedCurve, StandardisedCurve, limits

Curve = ObservedCurve | StandardisedCurve
# An estimate with its lower and upper limits.
Triple = tuple[float, float, float]

COLUMNS = ["quantity", "time"] + [
    side + part for side in ("trial", "reference", "difference") for part in ("", "_low", "_high")
]
_NO_EFFECT = StudyEffect(0.0)
_MOST_STEPS = 1000


def _spread(own: Estimate, z: float, effect: StudyEffect, more: Any = 0.0) -> Any:
    """The half-width of an interval, with a further variance of `more`."""
    variance = np.maximum(own.variance, 0) + effect.variance * own.slope**2 + more
    return effect.before_scoring(z) * np.sqrt(variance)


def band(own: Estimate, z: float, effect: StudyEffect = _NO_EFFECT, most: float = 1.0) -> Triple:
    """For a survival, or an area that is at `most` this. No events give no limits."""
    share = min(own.value / most, 1.0)
    low, high = limits(share, _spread(own, z, effect) / most) if 0 < share < 1 else (np.nan,) * 2
    return float(own.value), float(most * low), float(most * high)


def median(curve: Curve, last: float, z: float, effect: StudyEffect = _NO_EFFECT) -> Triple:
    """Where the curve and its limits reach a half (Brookmeyer & Crowley); ∞ if not by `last`."""
    from scipy.optimize import brentq

    def excess(t: float) -> np.ndarray:
        found = band(curve.survival(t), z, effect)
        return np.where(found[0] > 1 - 1e-12, 1.0, found) - 0.5

    if isinstance(curve, ObservedCurve):
        (steps,) = np.nonzero(curve.events)
        middle = np.sum(curve.steps[steps] > 0.5)
        times = np.unique(curve.time[steps[max(middle - _MOST_STEPS, 0) : middle + _MOST_STEPS]])
        values = np.reshape([excess(t) for t in times], (-1, 3)).T
        # As in R, a curve that stays at a half has its median in the middle of that stretch.
        ends = [[times[own < x].min(initial=np.inf) for own in values] for x in (1e-9, -1e-9)]
        return tuple(np.where(np.isfinite(ends[1]), np.mean(ends, axis=0), ends[0]))
    times = last * np.linspace(0, 1, 33) ** 2
    values = np.transpose([excess(t) for t in times])

    def crossing(part: int) -> float:
        # The last one, as a limit can swing widely where the curve has hardly left 1.
        if (after := np.flatnonzero(values[part] > 0).max(initial=0) + 1) == len(times):
            return math.inf
        if np.isnan(values[part, after]):
            return math.nan
        return brentq(lambda t: excess(t)[part], *times[after - 1 : after + 1], xtol=1e-12 * last)

    return crossing(0), crossing(1), crossing(2)


def effect_rows(
    trial: ObservedCurve, other: Curve, effect: StudyEffect, seen: float, at: Any, level: float
) -> list[tuple[Any, ...]]:
    """Rows of `COLUMNS`. The controls were `seen` up to this time, which may be NaN."""
    z, rows = normal_quantile(level), []
    for t in as_times("at", at).ravel():
        if isinstance(other, StandardisedCurve):
            other.curve.check_within(t, "a milestone of at most ")
        for quantity, name, most in (("survival",) * 2 + (1.0,), ("restricted mean", "area", t)):
            own, theirs = (getattr(curve, name)(t) for curve in (trial, other))
            if not t > 0 or np.isnan(own.value + theirs.value):
                last = trial.last if np.isnan(own.value) else min(trial.last, seen)
                raise InputError(
                    f"A milestone must be above 0 and within the follow-up, which ends at "
                    f"{last:.6g}; {t:g} is not. Choose another."
                )
            first = band(own, z, most=most)
            spread = _spread(theirs, z, effect, own.variance + 0 * first[1])
            gap = float(own.value - theirs.value)
            second = band(theirs, z, effect, most)
            rows.append((quantity, t, *first, *second, gap, gap - spread, gap + spread))
        if t > seen:
            warn(
                f"The milestone {t:g} is after the controls' last time, {seen:.6g}: extrapolation."
            )
    last = seen if math.isfinite(seen) else 4 * trial.last
    own, theirs = (np.array(median(*x)) for x in ((trial, last, z), (other, last, z, effect)))
    # Zou and Donner's method, as neither interval is symmetric.
    gap = own[0] - theirs[0] if np.isfinite(own[0] + theirs[0]) else np.nan
    below, above = np.hypot(own[1:] - own[0], theirs[:0:-1] - theirs[0])
    return [*rows, ("median", np.nan, *own, *theirs, gap, gap - below, gap + above)]
