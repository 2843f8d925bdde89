"""Survival at a milestone, the restricted mean and the median, for the trial and the reference."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import as_times
from .._base.errors import InputError, warn
from .._family.curve import normal_quantile
from .._family.model import Rows, for_variance, weighted
from .._family.reference import Reference
from .._family.uncertainty import NO_EFFECT, StudyEffect
from .._sample.follow_up import from_time
from .._sample.risk_sets import at_risk
from .analysis import Analysis
from .outcome import Outcome
from .survival_curves import (
    Estimate,
    ObservedCurve,
    StandardisedCurve,
    against,
    check_unbroken,
    entered_from,
    limits,
)

# An estimate with its lower and upper limits.
Triple = tuple[float, float, float]
COLUMNS = ["quantity", "time"] + [
    side + part for side in ("trial", "reference", "difference") for part in ("", "_low", "_high")
]
_MOST_STEPS = 1000
# The mean and the mean square of the share of a quantity that one more event would cost a patient.
# For an area's lower limit it comes early, as few events seldom show how much an early one costs.
_COST_OF_AN_EVENT: dict[str, Any] = {
    "survival": (1.0, 1.0),
    "area": np.array([[1 / 2, 7 / 8], [1 / 3, 7 / 9]]),
}


def band(own: Estimate, z: float, effect: StudyEffect = NO_EFFECT, most: float = 1.0) -> Triple:
    """For a survival, or an area that is at `most` this. No events give no limits."""
    share = min(own.value / most, 1.0)
    variance = np.maximum(own.variance, 0) + effect.variance * own.slope**2
    spread = effect.before_scoring(z) * np.sqrt(variance)
    low, high = limits(share, spread / most) if 0 < share < 1 else (np.nan,) * 2
    return float(own.value), float(most * low), float(most * high)


def few_events_band(curve: ObservedCurve, name: str, t: float, z: float, start: float) -> Triple:
    """Jeffreys' interval for a proportion, extended to censoring and areas by its two moments.

    Half a patient with an event and half of one without are added, and the limits are a beta law's.
    """
    from scipy.special import betaincinv, ndtr

    own, rows = getattr(curve, name)(t), curve.rows
    least, most = (min(start, t), t) if name == "area" else (0.0, 1.0)
    if most == least:
        return (float(own.value),) * 3
    lost, variance = (most - own.value) / (most - least), own.variance / (most - least) ** 2
    # Peto's effective size: the patients who would give this many at risk without censoring.
    ones, at = np.ones(len(rows.event)), np.array([t])
    total, left = weighted(ones, rows).sum(), at_risk(rows, at)[0]
    before = curve.survival(np.nextafter(t, 0)).value
    size = min(left / before, total) if left > 0 and before > 0 else total
    size *= total / for_variance(ones, rows).sum()
    if name == "survival" and variance > 0:
        size = lost * (1 - lost) / variance
    cost, square = _COST_OF_AN_EVENT[name]
    mean = (size * lost + cost / 2) / (size + 1)
    spread = (size * (lost**2 + size * variance) + square / 2) / (size + 1) - mean**2
    count = np.maximum(mean * (1 - mean) * (size + 2) / spread - 1, 0.5)
    low, high = betaincinv(count * mean, count * (1 - mean), ndtr([-z, z]))
    lowest, highest = most - (most - least) * np.array([max(high, lost), min(low, lost)])
    return float(own.value), lowest, highest


def median(survival: Callable[[float], Triple], times: np.ndarray, steps: bool) -> Triple:
    """Where a curve and its limits reach a half (Brookmeyer & Crowley); ∞ if not at these times."""
    from scipy.optimize import brentq

    def excess(t: float) -> np.ndarray:
        found = survival(t)
        return np.where(found[0] > 1 - 1e-12, 1.0, found) - 0.5

    values = np.reshape([excess(t) for t in times], (-1, 3)).T
    if steps:
        # As in R, a curve that stays at a half has its median in the middle of that stretch.
        ends = [[times[own < x].min(initial=np.inf) for own in values] for x in (1e-9, -1e-9)]
        return tuple(np.where(np.isfinite(ends[1]), np.mean(ends, axis=0), ends[0]))

    def crossing(part: int) -> float:
        # The last one, as a limit can swing widely where the curve has hardly left 1.
        if (after := np.flatnonzero(values[part] > 0).max(initial=0) + 1) == len(times):
            return math.inf
        if np.isnan(values[part, after]):
            return math.nan
        within = times[after - 1 : after + 1]
        return brentq(lambda t: excess(t)[part], *within, xtol=1e-12 * within[1])

    return crossing(0), crossing(1), crossing(2)


def observed_median(curve: ObservedCurve, z: float, effect: StudyEffect = NO_EFFECT) -> Triple:
    (steps,) = np.nonzero(curve.events)
    middle = np.sum(curve.steps[steps] > 0.5)
    times = np.unique(curve.time[steps[max(middle - _MOST_STEPS, 0) : middle + _MOST_STEPS]])
    return median(lambda t: band(curve.survival(t), z, effect), times, True)


class Curves(NamedTuple):
    """The trial's curve and the reference's, for patients who are alive at `start`."""

    trial: ObservedCurve
    # A Nelson-Aalen reference is shown as the controls' Kaplan-Meier curve.
    other: ObservedCurve | StandardisedCurve
    effect: StudyEffect
    start: float

    @classmethod
    def of(cls, outcome: Outcome, trial: Rows) -> "Curves":
        reference, start = outcome.comparison.reference, float(entered_from(trial))
        if reference.origin.background:
            raise InputError(
                "A background or population hazard is known only as each patient's total, so "
                "there is no curve to compare with. For a fit, predict gives the net survival."
            )
        if isinstance(reference, Reference):
            other = StandardisedCurve(reference, trial, outcome.effect.shift)
            return cls(ObservedCurve(trial), other, outcome.effect, start)
        start = max(start, float(entered_from(reference.rows)))
        both = (ObservedCurve(from_time(rows, start)) for rows in (trial, reference.rows))
        return cls(*both, outcome.effect, start)  # type: ignore[call-arg, arg-type]

    def reference(
        self, name: str, t: float, z: float, most: float = 1.0, own: Estimate | None = None
    ) -> Triple:
        """Its "survival" or "area". Beside the trial's `own`, errors that they share cancel."""
        found = getattr(self.other, name)(t)
        if isinstance(self.other, StandardisedCurve):
            error = self.other.curve.uncertainty(found if own is None else against(own, found))
            found = Estimate(found.expected[0], error.variance[0, 0], found.slope[0])
        return band(found, z, self.effect, most)


def _difference(own: Any, theirs: Any) -> Triple:
    """Zou and Donner's method, as neither interval is symmetric."""
    own, theirs = np.array(own), np.array(theirs)
    gap = own[0] - theirs[0] if np.isfinite(own[0] + theirs[0]) else np.nan
    below, above = np.hypot(own[1:] - own[0], theirs[:0:-1] - theirs[0])
    return gap, gap - below, gap + above


def _milestone(curves: Curves, name: str, t: float, z: float, seen: float) -> tuple[float, ...]:
    own, most = getattr(curves.trial, name)(t), t if name == "area" else 1.0
    theirs = curves.reference(name, t, z, most)
    if not t > curves.start or np.isnan(own.value + theirs[0]):
        last = curves.trial.last if np.isnan(own.value) else min(curves.trial.last, seen)
        first = f"the first entry, {curves.start:.6g}," if curves.start else "0"
        raise InputError(
            f"A milestone must be above {first} and within the follow-up, which ends at "
            f"{last:.6g}; {t:g} is not. Choose another."
        )
    if isinstance(curves.other, ObservedCurve) and not curves.effect.variance:
        beside = few_events_band(curves.other, name, t, z, curves.start)
    else:
        beside = curves.reference(name, t, z, most, own)
    gap = _difference(few_events_band(curves.trial, name, t, z, curves.start), beside)
    return *band(own, z, most=most), *theirs, *gap


def effect_rows(analysis: Analysis, at: Any, level: float) -> list[tuple[Any, ...]]:
    """Rows of `COLUMNS`."""
    curves, reference = Curves.of(analysis.outcome, analysis.trial), analysis.reference
    z, rows, seen, times = (
        normal_quantile(level),
        [],
        reference.scope.last,
        as_times("at", at).ravel(),
    )
    own = observed_median(curves.trial, z)
    needed = max([*times, own[0] if own[0] < math.inf else curves.trial.last])
    for curve in (curves.trial, curves.other):
        if isinstance(curve, ObservedCurve):
            check_unbroken(curve.rows, needed)
    tested = ("area", analysis.spec.t_max) if analysis.spec.method.needs_t_max else None
    two_sided = dataclasses.replace(analysis, spec=analysis.spec.replace(alternative="two-sided"))
    for t in times:
        if isinstance(reference, Reference):
            reference.check_within(t, "a milestone of at most ")
        for quantity, name in (("survival", "survival"), ("restricted mean", "area")):
            found = _milestone(curves, name, t, z, seen)
            if (name, t) == tested and analysis.spec.correct:
                # One quantity has one interval, and the test's own must agree with its p-value.
                found = (*found[:7], *two_sided.differences(1 - level))
            rows.append((quantity, t, *found))
        if t > seen:
            warn(
                f"The milestone {t:g} is after the controls' last time, {seen:.6g}: extrapolation."
            )
    if isinstance(curves.other, ObservedCurve):
        theirs = observed_median(curves.other, z, curves.effect)
    else:
        # A curve with no stated end is followed until its limits, too, have passed a half.
        ends = [seen] if math.isfinite(seen) else curves.trial.last * 4.0 ** np.arange(1, 9)
        last = next((x for x in ends if not curves.reference("survival", x, z)[2] > 0.5), ends[-1])
        grid = curves.start + max(last - curves.start, 0.0) * np.linspace(0, 1, 33) ** 2
        theirs = median(lambda t: curves.reference("survival", t, z), grid, False)
    return [*rows, ("median", np.nan, *own, *theirs, *_difference(own, theirs))]
