"""Survival at a milestone, the restricted mean and the median, for the trial and the reference."""

import bisect
import functools
import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._data import Cohort, start_at
from .._models import ParametricReference, normal_quantile
from .._protocol import NO_EFFECT, Capability, StudyEffect
from .._util import InputError, as_times, caveat, warn
from .analysis import Analysis
from .difference import Jeffreys, Triple, difference_interval, fitted_area_band
from .outcome import Outcome
from .stepwise_curve import StepwiseCurve
from .survival_curves import (
    ObservedCurve,
    PointEstimate,
    StandardisedCurve,
    against,
    check_unbroken,
    entered_from,
    limits,
)

COLUMNS = ["quantity", "time"] + [
    side + part for side in ("trial", "reference", "difference") for part in ("", "_low", "_high")
]
_MOST_STEPS = 500
# A median is looked for up to this many times the trial's follow-up.
_FARTHEST = 16


def band(
    own: PointEstimate, z: float, effect: StudyEffect = NO_EFFECT, most: float = 1.0
) -> Triple:
    """For a survival, or an area that is at `most` this. No events give no limits."""
    share = min(own.value / most, 1.0)
    variance = np.maximum(own.variance, 0) + effect.variance * own.slope**2
    spread = effect.t_quantile(z) * np.sqrt(variance)
    low, high = limits(share, spread / most) if 0 < share < 1 else (np.nan,) * 2
    return float(own.value), float(most * low), float(most * high)


def few_events_band(curve: ObservedCurve, name: str, t: float, z: float, start: float) -> Triple:
    """Jeffreys' interval for a Kaplan-Meier curve's "survival" or "area"."""
    law = Jeffreys.of_area(curve, t, start) if name == "area" else Jeffreys.of_survival(curve, t)
    return law.interval(z)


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
    @functools.cache
    def survival(t: float) -> Triple:
        return band(curve.survival(t), z, effect)

    times = np.unique(curve.time[curve.events > 0])
    if len(times) > _MOST_STEPS:
        # Each time costs a pass over the patients, so only those beside a crossing are kept.
        crossings = [_first_crossing(survival, part, times) for part in range(3)]
        times = np.unique(np.concatenate([times[max(k - 1, 0) : k + 2] for k in crossings]))
    return median(survival, times, True)


def _first_crossing(survival: Callable[[float], Triple], part: int, times: np.ndarray) -> int:
    """Where a curve or limit first reaches a half. A limit can rise again, so we scan first."""

    def has_reached(t: float) -> bool:
        return not survival(t)[part] > 0.5 + 1e-9

    for start, end in itertools.pairwise(np.linspace(0, len(times) - 1, 17).astype(int)):
        if has_reached(times[end]):
            return bisect.bisect_left(times, True, start, end, key=has_reached)
    return len(times) - 1


class Curves(NamedTuple):
    """The trial's curve and the reference's, for patients who are alive at `start`."""

    trial: ObservedCurve
    # A test that needs no family shows the controls' Kaplan-Meier curve, if it has no covariates.
    other: ObservedCurve | StandardisedCurve | StepwiseCurve
    effect: StudyEffect
    start: float

    @classmethod
    def of(cls, outcome: Outcome, trial: Cohort) -> "Curves":
        reference, start = outcome.comparison.reference, float(entered_from(trial))
        remedy = "For a fit, predict gives the net survival." if reference.has_background else ""
        reference.require(Capability.CURVE, "Survival under the reference", remedy)
        shift, control = outcome.effect.shift, reference.controls
        is_smooth = isinstance(reference, ParametricReference)
        is_free_of_family = reference.can(Capability.CONTROL_ROWS) and trial.covariates is None
        if (
            control is None
            or not is_free_of_family
            or (is_smooth and not outcome.spec.method.uses_controls)
        ):
            other = (
                StandardisedCurve(reference, trial, shift)
                if isinstance(reference, ParametricReference)
                else StepwiseCurve.of(reference, trial, shift)
            )
            return cls(ObservedCurve(trial), other, outcome.effect, start)
        start = max(start, float(entered_from(control)))
        both = (ObservedCurve(start_at(rows, start)) for rows in (trial, control))
        return cls(*both, outcome.effect, start)  # type: ignore[call-arg, arg-type]

    def reference(
        self, name: str, t: float, z: float, most: float = 1.0, own: PointEstimate | None = None
    ) -> Triple:
        """Its "survival" or "area". Beside the trial's `own`, errors that they share cancel."""
        found = getattr(self.other, name)(t)
        if not isinstance(self.other, ObservedCurve):
            error = self.other.curve.uncertainty(found if own is None else against(own, found))
            found = PointEstimate(found.expected[0], error.variance[0, 0], found.slope[0])
            if name == "area":
                return fitted_area_band(found, z, self.effect, t)
        return band(found, z, self.effect, most)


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
    gap = difference_interval(few_events_band(curves.trial, name, t, z, curves.start), beside)
    return *band(own, z, most=most), *theirs, *gap


def _published_rows(analysis: Analysis, times: np.ndarray, z: float) -> list[tuple[Any, ...]]:
    """Survival at the published time, and the median if that is what was published."""
    figure, effect = analysis.reference.scope.milestone, analysis.outcome.effect
    if not np.allclose(times, figure.time, rtol=1e-9, atol=0):
        raise InputError(
            f"The controls' survival is known only at the published time, {figure.time:g}. Leave "
            "out other milestones, or give the reference a shape= (--shape) to assume a curve."
        )
    curve, survival = ObservedCurve(analysis.trial), figure.survival
    # The controls' effective size, as the test takes it.
    variance = survival * (1 - survival) / analysis.outcome.counts.fitted.size[0]
    published = band(PointEstimate(survival, variance, survival * np.log(survival)), z, effect)
    gap = difference_interval(Jeffreys.of_survival(curve, figure.time).interval(z), published)
    rows = [("survival", figure.time, *band(curve.survival(figure.time), z), *published, *gap)]
    if survival == 0.5:
        # Without a published interval, or between studies, a median's error needs the curve.
        se = figure.log_median_se if figure.log_median_se and not effect.variance else np.nan
        theirs = figure.time, figure.time * np.exp(-z * se), figure.time * np.exp(z * se)
        ours = observed_median(curve, z)
        rows.append(("median", np.nan, *ours, *theirs, *difference_interval(ours, theirs)))
    return rows


def _check_extrapolation(analysis: Analysis, t: float) -> None:
    """A test that keeps to the controls' follow-up does so here too, unless t_max goes further."""
    spec, last = analysis.spec, analysis.reference.scope.last
    if not t > last:
        return
    text = f"The milestone {t:g} is after the controls' last time, {last:.6g}"
    if spec.method.keeps_to_controls and t > (spec.t_max or 0.0):
        raise InputError(f"{text}. Choose an earlier one.")
    warn(caveat("extrapolation", f"{text}: extrapolation.", time=float(t), last=float(last)))


def effect_rows(analysis: Analysis, at: Any, level: float) -> list[tuple[Any, ...]]:
    """Rows of `COLUMNS`."""
    z, times = normal_quantile(level), as_times("at", at).ravel()
    if analysis.spec.method.uses_milestone:
        return _published_rows(analysis, times, z)
    curves, reference = Curves.of(analysis.outcome, analysis.trial), analysis.reference
    rows, seen = [], reference.scope.last
    if isinstance(curves.other, StepwiseCurve):
        seen = curves.other.last
    own = observed_median(curves.trial, z)
    needed = max([*times, own[0] if own[0] < math.inf else curves.trial.last])
    for curve in (curves.trial, curves.other):
        if isinstance(curve, ObservedCurve):
            check_unbroken(curve.rows, needed)
    for t in times:
        reference.check_within(t, "at")
        for quantity, name in (("survival", "survival"), ("restricted mean", "area")):
            rows.append((quantity, t, *_milestone(curves, name, t, z, seen)))
        _check_extrapolation(analysis, t)
    if isinstance(curves.other, ObservedCurve):
        theirs = observed_median(curves.other, z, curves.effect)
    elif isinstance(curves.other, StepwiseCurve):
        steps = curves.other.times_until(min(seen, _FARTHEST * curves.trial.last))
        theirs = median(lambda t: curves.reference("survival", t, z), steps, True)
    else:
        # A curve with no stated end is followed until its limits, too, have passed a half.
        ends = [seen] if math.isfinite(seen) else curves.trial.last * 4.0 ** np.arange(1, 9)
        last = next((x for x in ends if not curves.reference("survival", x, z)[2] > 0.5), ends[-1])
        grid = curves.start + max(last - curves.start, 0.0) * np.linspace(0, 1, 33) ** 2
        theirs = median(lambda t: curves.reference("survival", t, z), grid, False)
    return [*rows, ("median", np.nan, *own, *theirs, *difference_interval(own, theirs))]
