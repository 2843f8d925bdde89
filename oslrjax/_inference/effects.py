"""Survival at a milestone, the restricted mean and the median, for the trial and the reference.

These describe an effect without assuming one hazard ratio. With delayed entry, both curves are for
patients who are alive at the trial's first entry. `difference.py` has the differences' intervals.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._data import Cohort, start_at
from .._models import ParametricReference, normal_quantile
from .._protocol import Capability, StudyEffect
from .._util import InputError, as_times, caveat, option, warn
from .analysis import Analysis
from .difference import Jeffreys, difference_interval, logit_interval
from .expected_curves import ExpectedCurve, make_expected_curve
from .incidence import compare_incidence
from .outcome import Outcome
from .survival_curves import (
    ObservedCurve,
    PointEstimate,
    Quantity,
    Triple,
    check_unbroken,
    first_entry,
    log_log_interval,
    observed_median,
    set_against,
)

INCIDENCE = "cumulative incidence"
_LABELS: dict[Quantity, str] = {"survival": "survival", "area": "restricted mean"}


class EffectRow(NamedTuple):
    """One quantity for the trial and the reference, and their difference. A median has no time."""

    quantity: str
    time: float
    trial: float
    trial_low: float
    trial_high: float
    reference: float
    reference_low: float
    reference_high: float
    difference: float
    difference_low: float
    difference_high: float

    @classmethod
    def of(
        cls, quantity: str, time: float, *, trial: Triple, reference: Triple, difference: Triple
    ) -> "EffectRow":
        return cls(quantity, time, *trial, *reference, *difference)


EFFECT_COLUMNS = list(EffectRow._fields)


class Curves(NamedTuple):
    """The trial's curve and the reference's, for patients who are alive at `start`."""

    trial: ObservedCurve
    reference_curve: ObservedCurve | ExpectedCurve
    effect: StudyEffect
    start: float

    @classmethod
    def of(cls, outcome: Outcome, trial: Cohort) -> "Curves":
        """A test that rests on no family shows the controls' Kaplan-Meier curve, if it can."""
        if trial.competing is not None:
            raise InputError(
                "With a competing event, a Kaplan-Meier curve is no share of patients.",
                remedy="Use the cumulative incidence.",
                kind="capability",
            )
        reference, start = outcome.comparison.reference, float(first_entry(trial))
        remedy = "For a fit, predict gives the net survival." if reference.has_background else ""
        reference.require(Capability.CURVE, "Survival under the reference", remedy)
        controls = reference.controls
        rests_on_family = (
            isinstance(reference, ParametricReference) and not outcome.spec.method.uses_controls
        )
        are_comparable = reference.can(Capability.CONTROL_ROWS) and trial.covariates is None
        if controls is None or rests_on_family or not are_comparable:
            expected = make_expected_curve(reference, trial, outcome.effect.shift)
            return cls(ObservedCurve(trial), expected, effect=outcome.effect, start=start)
        start = max(start, float(first_entry(controls)))
        return cls(
            trial=ObservedCurve(start_at(trial, start)),
            reference_curve=ObservedCurve(start_at(controls, start)),
            effect=outcome.effect,
            start=start,
        )

    def reference_interval(
        self, quantity: Quantity, t: float, z: float, beside: PointEstimate | None = None
    ) -> Triple:
        """At the normal score `z`, less any error that it shares with the trial's, `beside`."""
        curve, most = self.reference_curve, _largest_value(quantity, t)
        if isinstance(curve, ObservedCurve):
            return log_log_interval(curve.evaluate(quantity, t), z, self.effect, most)
        contrast = curve.evaluate(quantity, t)
        if beside is not None:
            contrast = set_against(beside, contrast)
        variance = curve.reference.uncertainty(contrast).variance[0, 0]
        estimate = PointEstimate(contrast.expected[0], variance, slope=contrast.slope[0])
        if quantity == "area":
            return logit_interval(estimate, z, self.effect, t)
        return log_log_interval(estimate, z, self.effect)

    def reference_median(self, z: float) -> Triple:
        if isinstance(self.reference_curve, ObservedCurve):
            return observed_median(self.reference_curve, z, self.effect)
        return self.reference_curve.find_median(
            lambda t: self.reference_interval("survival", t, z), self.trial.last
        )


def _largest_value(quantity: Quantity, t: float) -> float:
    return t if quantity == "area" else 1.0


def tabulate_effects(analysis: Analysis, at: ArrayLike, level: float) -> list[EffectRow]:
    """Survival and the restricted mean `at` each time, and then the median.

    With a competing event it is the cumulative incidence alone.
    """
    z, times = normal_quantile(level), as_times("at", at).ravel()
    if analysis.spec.method.uses_milestone:
        return _tabulate_published(analysis, times, z)
    if analysis.trial.competing is not None:
        return _tabulate_incidence(analysis, times, z)
    curves = Curves.of(analysis.outcome, analysis.trial)
    trial_median = observed_median(curves.trial, z)
    latest = max([*times, trial_median[0] if trial_median[0] < math.inf else curves.trial.last])
    for curve in (curves.trial, curves.reference_curve):
        if isinstance(curve, ObservedCurve):
            check_unbroken(curve.cohort, latest)
    rows = []
    for t in times:
        analysis.reference.check_within(t, "at")
        rows += [_compare_at(curves, quantity, t, z) for quantity in _LABELS]
        _check_extrapolation(analysis, t)
    return [*rows, _compare_medians(trial_median, curves.reference_median(z))]


def _compare_at(curves: Curves, quantity: Quantity, t: float, z: float) -> EffectRow:
    observed, reference_curve = curves.trial.evaluate(quantity, t), curves.reference_curve
    reference = curves.reference_interval(quantity, t, z)
    if not t > curves.start or np.isnan(observed.value + reference[0]):
        last = curves.trial.last
        if not np.isnan(observed.value):
            last = min(last, reference_curve.last)
        first = f"the first entry, {curves.start:.6g}," if curves.start else "0"
        raise InputError(
            f"A milestone must be above {first} and within the follow-up, which ends at "
            f"{last:.6g}; {t:g} is not.",
            remedy="Choose another.",
        )
    # In a difference, a Kaplan-Meier curve takes Jeffreys' interval, which holds with few events.
    of_trial = Jeffreys.of(curves.trial, quantity, t, curves.start).interval(z)
    if isinstance(reference_curve, ObservedCurve) and not curves.effect.variance:
        of_reference = Jeffreys.of(reference_curve, quantity, t, curves.start).interval(z)
    else:
        of_reference = curves.reference_interval(quantity, t, z, beside=observed)
    return EffectRow.of(
        _LABELS[quantity],
        t,
        trial=log_log_interval(observed, z, most=_largest_value(quantity, t)),
        reference=reference,
        difference=difference_interval(of_trial, of_reference),
    )


def _compare_medians(trial: Triple, reference: Triple) -> EffectRow:
    difference = difference_interval(trial, reference)
    return EffectRow.of("median", np.nan, trial=trial, reference=reference, difference=difference)


def _tabulate_incidence(analysis: Analysis, times: np.ndarray, z: float) -> list[EffectRow]:
    if not len(times):
        return []
    reference = analysis.reference
    reference.check_within(times.max(), "at")
    figures = compare_incidence(reference, analysis.trial, times, analysis.outcome.effect, z)
    for t in times:
        _check_extrapolation(analysis, t)
    return [EffectRow(INCIDENCE, t, *row) for t, row in zip(times, figures, strict=True)]


def _tabulate_published(analysis: Analysis, times: np.ndarray, z: float) -> list[EffectRow]:
    """Survival at the published time, and the median if that is what was published."""
    figure, effect = analysis.reference.scope.milestone, analysis.outcome.effect
    assert figure is not None
    if not np.allclose(times, figure.time, rtol=1e-9, atol=0):
        raise InputError(
            f"The controls' survival is known only at the published time, {figure.time:g}.",
            remedy=f"Leave out other milestones, or give the reference a {option('shape')} to "
            "assume a curve.",
        )
    curve = ObservedCurve(analysis.trial)
    published = log_log_interval(analysis.outcome.counts.fitted.published_survival, z, effect)
    of_trial = Jeffreys.of_survival(curve, figure.time).interval(z)
    survival = EffectRow.of(
        "survival",
        figure.time,
        trial=log_log_interval(curve.survival(figure.time), z),
        reference=published,
        difference=difference_interval(of_trial, published),
    )
    if figure.survival != 0.5:
        return [survival]
    # Without a published interval, or between studies, a median's error needs the curve.
    se = figure.log_median_se if figure.log_median_se and not effect.variance else np.nan
    median = figure.time, figure.time * np.exp(-z * se), figure.time * np.exp(z * se)
    return [survival, _compare_medians(observed_median(curve, z), median)]


def _check_extrapolation(analysis: Analysis, t: float) -> None:
    """A test that keeps to the controls' follow-up does so here too, unless t_max goes further."""
    spec, last = analysis.spec, analysis.reference.scope.last
    if not t > last:
        return
    text = f"The milestone {t:g} is after the controls' last time, {last:.6g}"
    if spec.method.keeps_to_controls and t > (spec.t_max or 0.0):
        raise InputError(f"{text}.", remedy="Choose an earlier one.")
    warn(caveat("extrapolation", f"{text}: extrapolation.", time=float(t), last=float(last)))
