"""The analysis itself: one pure function, on NumPy for one trial and traced for many."""

from typing import Any, NamedTuple

import numpy as np

from .._data import Cohort, cut_at, from_time, times_at_risk
from .._fitting import with_life_table
from .._protocol import NO_EFFECT, Contrast, StudyEffect, Variation, supported_period
from .._runtime import Array, namespace
from .counts import Comparison, Counts, joined
from .method import Spec
from .statistic import HAZARD_RATIO, Statistic


class Variances(NamedTuple):
    """Of each component of a contrast under the null hypothesis, by source."""

    trial: Array
    # Whether or not the test corrects for it.
    reference: Array
    studies: Array


class Outcome(NamedTuple):
    """A trial against a reference, ready to be tested at any hazard ratio. Failure is NaN.

    Wherever a method takes `at`, it is the log of the trial's ratio to a typical study, and by
    default that of the null hypothesis.
    """

    spec: Spec
    comparison: Comparison
    contrast: Contrast
    counts: Counts

    @property
    def effect(self) -> StudyEffect:
        return self.counts.effect or NO_EFFECT

    def log_ratio(self, at: Any = None) -> Any:
        """Of the trial to the curve itself."""
        own = namespace(self.spec.null_ratio).log(self.spec.null_ratio) if at is None else at
        return own + self.effect.shift

    def tested(self, at: Any = None) -> Statistic:
        """The method's statistic, allowing for any variation between studies."""
        spec, counts, log_ratio = self.spec, self.counts, self.log_ratio(at)
        found = spec.method.statistic(spec, counts, self.comparison, log_ratio)
        # A method that gives its own p-values has allowed for it in them.
        if counts.effect is None or found.pvalues is not None:
            return found
        precision = spec.precision(found, counts, log_ratio)[0]
        return found._replace(z=counts.effect.applied(found.z, precision))

    def counts_at(self, at: Any = None) -> Counts:
        """With the reference's variance, whether or not the test corrects for it."""
        spec = self.spec.replace(correct=True)
        return spec.method.at_ratio(spec, self.counts, self.comparison, self.log_ratio(at))

    def variances(self, at: Any = None) -> Variances:
        spec, counts, log_ratio = self.spec, self.counts_at(at), self.log_ratio(at)
        xp = namespace(counts.expected)
        own = counts.own_variance(spec.w).diagonal()
        reference = xp.maximum(counts.reference.diagonal(), 0.0)
        if self.counts.effect is None:
            return Variances(own, reference, xp.zeros_like(own))
        alike = self.counts._replace(effect=None)
        found = (
            Statistic(spec.components(alike, log_ratio)[0])
            if spec.is_combination
            else spec.method.statistic(spec, alike, self.comparison, log_ratio)
        )
        inflation = self.effect.variance * spec.precision(found, alike, log_ratio)
        return Variances(own, reference, inflation * (own + spec.correct * reference))

    def hazard_ratio(self, tested: Statistic) -> Any:
        """The estimate, against a typical study. It is NaN for a method that has none."""
        xp = namespace(self.counts.expected)
        if self.spec.method.effect != HAZARD_RATIO or self.spec.is_combination:
            return xp.asarray(xp.nan)
        ratio = self.counts.observed[0] / self.counts.expected[0]
        ratio = ratio if tested.log_estimate is None else xp.exp(tested.log_estimate)
        return ratio / xp.exp(self.effect.shift)


def analyse(spec: Spec, reference: Any, trial: Cohort, control: Cohort | None = None) -> Outcome:
    """The one analysis. The cohorts' covariates are in the reference's basis."""
    if spec.method.checks_model and spec.reference != "true":
        reference = with_life_table(reference, control)
    if spec.method.keeps_to_controls and spec.t_min is None:
        spec = within_controls(spec, reference, trial, control)
    if spec.variance == "sandwich":
        reference = reference.with_sandwich(control)
    if spec.between_study_sd is not None:
        reference = reference.with_errors(Variation(spec.between_study_sd**2))
    elif not spec.correct:
        reference = reference.with_errors(Variation())
    comparison = Comparison(reference, from_time(cut_at(trial, spec.t_max), spec.t_min), control)
    contrast = spec.method.contrast(spec, comparison)
    return Outcome(spec, comparison, contrast, Counts.of(contrast, reference.uncertainty(contrast)))


def within_controls(spec: Spec, reference: Any, trial: Cohort, control: Cohort | None) -> Spec:
    """With the period that the controls cover as `t_min` and, unless it was given, `t_max`."""
    scope, xp = reference.scope, namespace(trial.times.value)
    # A background hazard is known only as each patient's total, which cannot be cut.
    if scope.span is None or trial.background is not None:
        return spec
    first, last = scope.span
    if spec.method.checks_model and scope.life_table is not None:
        first, last = supported_period(scope.life_table, cut_at(trial, spec.t_max))
    if xp is not np:
        # Entry times would cost a second evaluation of Λ in every run.
        from_zero = control is not None and control.entry is None
        last = xp.where(xp.isnan(last), np.inf, last) if spec.t_max is None else spec.t_max
        return spec.replace(t_min=None if from_zero else first, t_max=last)
    if spec.t_max is None and times_at_risk(trial).max() > last:
        spec = spec.replace(t_max=float(last))
    entry = 0.0 if trial.entry is None else trial.entry.min()
    return spec.replace(t_min=float(first) if first > entry else 0.0)


def together(outcomes: list[Outcome], nested: bool) -> Counts:
    """Analyses of one trial against one reference, as the components of one. See `joined`."""
    contrast = joined([own.contrast for own in outcomes], nested)
    return Counts.of(contrast, outcomes[0].comparison.reference.uncertainty(contrast))
