"""The analysis itself: one pure function, run on NumPy for one trial and traced for many.

`analyse` chooses the period, cuts the trial to it, lets the method form its contrast, and asks the
reference for that contrast's uncertainty. It refuses nothing: what fails is NaN.
"""

from typing import NamedTuple

import numpy as np

from .._data import Cohort, cut_at, start_at, times_at_risk
from .._models import ParametricReference
from .._protocol import (
    NO_EFFECT,
    AssumedVariation,
    Capability,
    Contrast,
    Reference,
    StudyEffect,
    find_supported_period,
)
from .._runtime import Array, Scalar, namespace
from .counts import Comparison, Counts, join_contrasts
from .interface import Spec
from .statistic import HAZARD_RATIO, Statistic


class Variances(NamedTuple):
    """The parts of each component's variance under the null hypothesis.

    `reference` is V2's part whether or not the test corrects for it.
    """

    trial: Array
    reference: Array
    studies: Array


class Outcome(NamedTuple):
    """A trial against a reference, ready to be tested at any hazard ratio.

    Wherever a method takes `at`, it is the log of the trial's hazard ratio to a typical study, and
    by default that of the null hypothesis.
    """

    spec: Spec
    comparison: Comparison
    contrast: Contrast
    counts: Counts

    @property
    def effect(self) -> StudyEffect:
        return self.counts.effect or NO_EFFECT

    def log_ratio(self, at: Scalar | None = None) -> Scalar:
        """The log of the trial's hazard ratio to the reference's curve itself."""
        if at is None:
            at = namespace(self.spec.null_ratio).log(self.spec.null_ratio)
        return at + self.effect.shift

    def test(self, at: Scalar | None = None) -> Statistic:
        """The method's statistic, allowing for any variation between studies."""
        spec, counts, log_ratio = self.spec, self.counts, self.log_ratio(at)
        statistic = spec.method.statistic(spec, counts, self.comparison, log_ratio)
        # A method that gives its own p-values has allowed for the variation in them.
        if counts.effect is None or statistic.pvalues is not None:
            return statistic
        precision = spec.precision(statistic, counts, log_ratio)[0]
        return statistic._replace(z=counts.effect.widen(statistic.z, precision))

    def counts_at(self, at: Scalar | None = None) -> Counts:
        """The counts under this hypothesis, with V2 whether or not the test corrects for it."""
        spec = self.spec.replace(correct=True)
        return spec.method.at_ratio(spec, self.counts, self.comparison, self.log_ratio(at))

    def variances(self, at: Scalar | None = None) -> Variances:
        spec, counts, log_ratio = self.spec, self.counts_at(at), self.log_ratio(at)
        xp = namespace(counts.expected)
        trial = counts.trial_variance(spec.w).diagonal()
        reference = xp.maximum(counts.reference.diagonal(), 0.0)
        if self.counts.effect is None:
            return Variances(trial=trial, reference=reference, studies=xp.zeros_like(trial))
        # The variation between studies counts by how much it widens the test.
        without = self.counts._replace(effect=None)
        if spec.is_combination:
            statistic = Statistic(spec.components(without, log_ratio)[0])
        else:
            statistic = spec.method.statistic(spec, without, self.comparison, log_ratio)
        inflation = self.effect.variance * spec.precision(statistic, without, log_ratio)
        sampling = trial + reference if spec.correct else trial
        return Variances(trial=trial, reference=reference, studies=inflation * sampling)

    def hazard_ratio(self, statistic: Statistic) -> Array:
        """The estimate, against a typical study. It is NaN for a method that has none."""
        xp = namespace(self.counts.expected)
        if self.spec.method.effect != HAZARD_RATIO or self.spec.is_combination:
            return xp.asarray(xp.nan)
        if statistic.log_estimate is None:
            ratio = self.counts.observed[0] / self.counts.expected[0]
        else:
            ratio = xp.exp(statistic.log_estimate)
        return ratio / xp.exp(self.effect.shift)


def analyse(
    spec: Spec, reference: Reference, trial: Cohort, control: Cohort | None = None
) -> Outcome:
    """Compare a trial with a reference. The cohorts' covariates are in the reference's basis."""
    if spec.method.checks_model and spec.reference != "true":
        reference = reference.with_life_table(control)
    if spec.method.keeps_to_controls and not spec.has_period:
        reference = reference.with_span(control)
        spec = choose_period(spec, reference, trial, control)
    if spec.variance == "sandwich":
        assert isinstance(reference, ParametricReference)
        reference = reference.with_sandwich(control)
    if spec.between_study_sd is not None:
        reference = reference.with_components(AssumedVariation(spec.between_study_sd**2))
    elif not spec.correct:
        reference = reference.with_components(AssumedVariation(variance=None))

    trial = cut_at(cut_at(trial, find_last_times(spec, reference, trial)), spec.t_max)
    comparison = Comparison(reference, trial=start_at(trial, spec.t_min), control=control)
    contrast = spec.method.contrast(spec, comparison)
    counts = Counts.of(contrast, reference.uncertainty(contrast))
    return Outcome(spec=spec, comparison=comparison, contrast=contrast, counts=counts)


def find_last_times(spec: Spec, reference: Reference, trial: Cohort) -> Array | None:
    """Where this test cuts each patient, if their curves end at different times."""
    extrapolates = reference.can(Capability.EXTRAPOLATE) and not spec.has_period
    return None if extrapolates else reference.last_times(trial)


def choose_period(spec: Spec, reference: Reference, trial: Cohort, control: Cohort | None) -> Spec:
    """Set `t_min` and, unless the user gave it, `t_max` to the period that the controls cover."""
    scope, xp = reference.scope, namespace(trial.times.value)
    # A background hazard is known only as each patient's total, which cannot be cut.
    if scope.span is None or trial.background is not None:
        return spec
    first, last = scope.span
    if spec.method.checks_model and scope.life_table is not None:
        first, last = find_supported_period(scope.life_table, cut_at(trial, spec.t_max))
    if xp is not np:
        # Compiled code cannot tell whether a limit binds, so it always sets one. But a start that
        # is known to be 0 is left out, as it would cost a second evaluation of Λ in every run.
        starts_at_zero = control is not None and control.entry is None
        last = xp.where(xp.isnan(last), np.inf, last) if spec.t_max is None else spec.t_max
        return spec.within(None if starts_at_zero else first, last)
    if spec.t_max is None and times_at_risk(trial).max() > last:
        spec = spec.replace(t_max=float(last))
    first_entry = 0.0 if trial.entry is None else trial.entry.min()
    return spec.within(float(first) if first > first_entry else 0.0, spec.t_max)


def join_outcomes(outcomes: list[Outcome], nested: bool) -> Counts:
    """Analyses of one trial against one reference as the components of one, as `join_contrasts`."""
    contrast = join_contrasts([outcome.contrast for outcome in outcomes], nested)
    return Counts.of(contrast, outcomes[0].comparison.reference.uncertainty(contrast))
