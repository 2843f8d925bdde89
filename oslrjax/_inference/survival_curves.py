"""Survival and its area as a cohort shows them, with their variances and intervals.

`ObservedCurve` is the Kaplan-Meier curve as a pure function, so that a simulation can trace it.
What a reference expects of the same patients is in `expected_curves.py`.
"""

import bisect
import functools
import itertools
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from .._data import (
    TIE_TOLERANCE,
    Cohort,
    apply_variance_weights,
    apply_weights,
    at_risk,
    events_at,
    tie_cohorts,
)
from .._protocol import NO_EFFECT, Contrast, StudyEffect
from .._runtime import Array, Scalar, namespace
from .._util import InputError

# An estimate with its lower and upper limits.
Triple = tuple[float, float, float]
# What is read off a curve at a time. The area up to it is the restricted mean.
Quantity = Literal["survival", "area"]

# A curve with more steps than this is scanned for its median, in this many stretches.
_MOST_STEPS, _STRETCHES = 500, 16
# A curve that is this close to a half is at a half.
_AT_HALF = 1e-9


class PointEstimate(NamedTuple):
    """Survival or its area at one time.

    Attributes:
        slope: The value's derivative in the log of a factor on the hazard.
        influence: Each patient's influence on the value, shape (n,).
    """

    value: Array
    variance: Array
    slope: Array
    influence: Array | None = None


class ObservedCurve:
    """A Kaplan-Meier curve, for NumPy or JAX. A value that it does not reach is NaN.

    The variance is Greenwood's, or with sampling weights the infinitesimal jackknife's.

    Attributes:
        cohort: The patients in order of time. Each array below has an element for each of them.
        events: The patient's weight if they had an event, and else 0.
        exposed, left: At an event, the weight at risk just before its time, and just after it.
        steps: The curve's value after the row.
        last: The last time of a patient who has any weight.
    """

    def __init__(self, cohort: Cohort) -> None:
        self.xp = xp = namespace(cohort.times.value)
        (cohort,) = tie_cohorts(cohort)
        self.order = xp.argsort(cohort.time)
        self.cohort = cohort = cohort.take(self.order)
        self.time, self.events = cohort.time, apply_weights(1.0 * cohort.event, cohort)
        exposed = at_risk(cohort, self.time)
        tied = events_at(self.time, cohort.event, cohort.weight)
        self.exposed = xp.where(self.events > 0, exposed, 1.0)
        self.left = xp.where(exposed - tied > 1e-12 * exposed, exposed - tied, 0.0)
        # Tied events share their step, so that each row can be treated alone.
        factors = (self.left / self.exposed) ** (self.events / xp.where(tied > 0, tied, 1.0))
        self.steps = xp.cumprod(xp.where(self.events > 0, factors, 1.0))
        has_weight = apply_weights(xp.ones_like(self.time), cohort) > 0
        self.last = xp.where(has_weight, self.time, 0.0).max()

    def survival(self, t: Scalar) -> PointEstimate:
        is_by_then = self.time <= t * (1 + TIE_TOLERANCE)
        value = self.xp.where(is_by_then, self.steps, 1.0).min()
        return self._estimate(t, value, self.xp.where(is_by_then, value, 0.0), _times_log(value))

    def area(self, t: Scalar) -> PointEstimate:
        time = self.xp.minimum(self.time, t)
        widths = self.xp.diff(time, append=t)
        remaining = self.xp.cumsum((self.steps * widths)[::-1])[::-1]
        return self._estimate(t, time[0] + remaining[0], remaining, _times_log(self.steps) @ widths)

    def evaluate(self, quantity: Quantity, t: Scalar) -> PointEstimate:
        return self.area(t) if quantity == "area" else self.survival(t)

    def _estimate(self, t: Scalar, value: Array, remaining: Array, slope: Array) -> PointEstimate:
        """`remaining` is the part of the value that each row's step multiplies."""
        xp, cohort = self.xp, self.cohort
        is_reached = self.last >= t * (1 - TIE_TOLERANCE)
        value = xp.where(is_reached | (self.steps[-1] == 0), value, xp.nan)
        # A patient's influence is the loss from their event, less that expected while at risk.
        loss = xp.where(cohort.event & (self.left > 0), remaining / self.left, 0.0)
        expected_loss = loss * self.events / self.exposed
        accrued = xp.append(0.0, xp.cumsum(expected_loss))
        influence = loss - accrued[xp.searchsorted(self.time, self.time, side="right")]
        if cohort.entry is not None:
            before_entry = accrued[xp.searchsorted(self.time, cohort.entry, side="right")]
            influence += xp.where(cohort.entry > 0, before_entry, 0.0)
        if cohort.sampling is None:
            variance = expected_loss @ remaining
        else:
            variance = apply_variance_weights(influence**2, cohort).sum()
        return PointEstimate(value, variance, slope, influence=-influence[xp.argsort(self.order)])


def _times_log(survival: Array) -> Array:
    """S log S, which is the derivative of S in the log of a factor on the hazard."""
    xp = namespace(survival)
    return survival * xp.log(xp.where(survival > 0, survival, 1.0))


def first_entry(cohort: Cohort) -> Scalar:
    """When the first patient entered. A Kaplan-Meier curve is that of those who are alive then."""
    if cohort.entry_times is None:
        return 0.0
    xp, entry = namespace(cohort.entry_times.value), cohort.entry_times.actual
    was_at_risk = (cohort.time > entry) & (
        apply_weights(xp.ones_like(cohort.times.value), cohort) > 0
    )
    return xp.where(was_at_risk, entry, cohort.time.max()).min()


def check_unbroken(cohort: Cohort, until: float) -> None:
    """Refuse delayed entry that leaves nobody at risk for a while, where survival is unknown."""
    if cohort.entry is None:
        return
    (cohort,) = tie_cohorts(cohort)
    entry = cohort.entry
    assert entry is not None
    later_entries = entry[(entry > first_entry(cohort)) & (entry < until) & (cohort.time > entry)]
    gaps = later_entries[at_risk(cohort, later_entries) <= 1e-12]
    if len(gaps):
        raise InputError(
            f"With this delayed entry nobody is at risk just before time {gaps.max():.6g}, so the "
            "Kaplan-Meier curve is broken there. Give the earlier patients that entry, and leave "
            "out those who do not reach it."
        )


def set_against(observed: PointEstimate, expected: Contrast) -> Contrast:
    """The contrast of a cohort's survival or area with what the reference expects of it."""
    xp = namespace(observed.value, expected.expected)
    variance = xp.reshape(observed.variance, (1, 1))
    return expected._replace(
        observed=xp.reshape(observed.value, (1,)),
        by_events=variance,
        by_exposure=variance,
        residuals=None if observed.influence is None else observed.influence[:, None],
    )


def log_log_interval(
    estimate: PointEstimate, z: float, effect: StudyEffect = NO_EFFECT, most: float = 1.0
) -> Triple:
    """An interval that is symmetric in log(−log), for survival or an area that is at `most` this.

    `z` is the normal score of each limit. With no events or no survivors the limits are NaN.
    """
    value, share = float(estimate.value), min(float(estimate.value) / most, 1.0)
    if not 0 < share < 1:
        return value, math.nan, math.nan
    variance = np.maximum(estimate.variance, 0) + effect.variance * estimate.slope**2
    half_width = effect.t_quantile(z) * np.sqrt(variance) / most
    power = np.exp(np.where(half_width == 0, 0.0, half_width / (share * np.log(share))))
    return value, float(most * share ** (1 / power)), float(most * share**power)


def _distances_from_half(survival: Callable[[float], Triple], t: float) -> np.ndarray:
    """Of a curve and its two limits. Before the first event there are no limits, and all are 1."""
    values = survival(t)
    return np.where(values[0] > 1 - 1e-12, 1.0, values) - 0.5


def find_step_median(survival: Callable[[float], Triple], times: np.ndarray) -> Triple:
    """Where a step curve and its limits reach a half (Brookmeyer & Crowley 1982).

    Each is infinite if it does not at these `times`. As in R, a curve that stays at a half has its
    median in the middle of that stretch.
    """
    distances = np.reshape([_distances_from_half(survival, t) for t in times], (-1, 3)).T

    def crossing(distance: np.ndarray) -> float:
        reaches = times[distance < _AT_HALF].min(initial=np.inf)
        passes = times[distance < -_AT_HALF].min(initial=np.inf)
        return (reaches + passes) / 2 if np.isfinite(passes) else reaches

    return crossing(distances[0]), crossing(distances[1]), crossing(distances[2])


def find_smooth_median(survival: Callable[[float], Triple], times: np.ndarray) -> Triple:
    """`find_step_median` for a continuous curve, whose crossings the `times` bracket."""
    from scipy.optimize import brentq

    distances = np.array([_distances_from_half(survival, t) for t in times]).T

    def crossing(part: int) -> float:
        # The last one, as a limit can swing widely where the curve has hardly left 1.
        after = np.flatnonzero(distances[part] > 0).max(initial=0) + 1
        if after == len(times):
            return math.inf
        if np.isnan(distances[part, after]):
            return math.nan
        low, high = times[after - 1], times[after]
        return brentq(
            lambda t: _distances_from_half(survival, t)[part], low, high, xtol=1e-12 * high
        )

    return crossing(0), crossing(1), crossing(2)


def observed_median(curve: ObservedCurve, z: float, effect: StudyEffect = NO_EFFECT) -> Triple:
    """A Kaplan-Meier curve's median, with the interval from its log-log limits."""

    @functools.cache
    def survival(t: float) -> Triple:
        return log_log_interval(curve.survival(t), z, effect)

    times = np.unique(curve.time[curve.events > 0])
    if len(times) > _MOST_STEPS:
        # Each time costs a pass over the patients, so only those beside a crossing are kept.
        crossings = [_find_first_crossing(survival, part, times) for part in range(3)]
        times = np.unique(np.concatenate([times[max(k - 1, 0) : k + 2] for k in crossings]))
    return find_step_median(survival, times)


def _find_first_crossing(survival: Callable[[float], Triple], part: int, times: np.ndarray) -> int:
    """Where a curve or limit first reaches a half. A limit can rise again, so we scan first."""

    def has_reached(t: float) -> bool:
        return not survival(t)[part] > 0.5 + _AT_HALF

    edges = np.linspace(0, len(times) - 1, _STRETCHES + 1).astype(int)
    for start, end in itertools.pairwise(edges):
        if has_reached(times[end]):
            return bisect.bisect_left(times, True, start, end, key=has_reached)
    return len(times) - 1
