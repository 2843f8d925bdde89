"""The trial against the controls' own rows, by Cox's partial likelihood. It needs no family.

With r the signed root of the likelihood ratio, V the information and κ₃ the third cumulant of the
score, Z = r + κ₃ / (6 V^1.5). The shift removes the mean that r has with few events or cohorts
of unequal size. `partial_likelihood.py` has the model.
"""

from typing import ClassVar, NamedTuple

import numpy as np

from ..._data import Cohort, WeightEstimation, apply_weights, cut_at, start_at, tie_cohorts
from ..._fitting import separate_strata
from ..._models import OFFSET, PROPORTIONAL_HAZARDS, ParametricReference
from ..._protocol import (
    UNPUBLISHED,
    Capability,
    Contrast,
    Reference,
    case_mix,
    find_weight_estimation,
)
from ..._runtime import Array, Scalar, namespace
from ..._util import InputError, Note, option
from ..counts import Comparison, Counts
from ..interface import Method, Spec
from ..likelihood_roots import summarise_root
from ..partial_likelihood import PartialLikelihood, Point, solve_information, sums_before
from ..statistic import Statistic

# Rows that stand for several patients are repeated, up to this many in all.
_MOST_PATIENTS = 5_000_000
# No patient's residual is enlarged more than this leverage would have it.
_MOST_LEVERAGE = 0.75


class CoxFit(NamedTuple):
    """What the tests of all hazard ratios share.

    Attributes:
        log_estimate: The log hazard ratio, which is infinite if all events are in one cohort.
    """

    likelihood: PartialLikelihood
    maximum: Point
    log_estimate: Array


class ScoreVariance(NamedTuple):
    """Of the efficient score for ψ: the information, and the variance from each cohort."""

    information: Array
    controls: Array
    trial: Array


class Cox(Method):
    """The likelihood-ratio test of the trial's coefficient in a Cox model of both cohorts."""

    name = "cox"
    title = "Cox test against the controls' rows"
    options: ClassVar[set[str]] = set()
    requires = Capability.CONTROL_ROWS
    compares_with = "controls"
    keeps_to_controls = True

    def contrast(self, spec: Spec, comparison: Comparison) -> Contrast:
        """The trial's events, against those that the two cohorts together lead one to expect."""
        reference, trial, control = comparison
        assert control is not None
        control = start_at(cut_at(control, spec.t_max), spec.t_min)
        xp, mix = namespace(trial.times.value, control.times.value), case_mix(trial)
        if xp is np:
            control, trial = tie_cohorts(_expand_counts(control), _expand_counts(trial))
        model = reference.model if isinstance(reference, ParametricReference) else None
        control, trial = separate_strata(control, trial, model)
        likelihood = PartialLikelihood.of(control, trial, _find_offset_column(reference))
        maximum, events = likelihood.maximise(), likelihood.event_weight
        observed = (events * likelihood.in_trial).sum()
        log_estimate = xp.where(observed > 0, maximum.coefficients[0], -np.inf)
        control_events = (events * (1 - likelihood.in_trial)).sum()
        log_estimate = xp.where(control_events > 0, log_estimate, np.inf)
        null = likelihood.maximise(0.0, maximum)
        expected = xp.reshape(observed - null.score[0], 1)
        information = xp.reshape(_efficient_contrast(null) @ null.information[0], (1, 1))
        return Contrast(
            observed=xp.reshape(observed, 1),
            expected=expected,
            by_events=information,
            by_exposure=information,
            gradient=None,
            slope=expected,
            mix=mix,
            fitted=CoxFit(likelihood=likelihood, maximum=maximum, log_estimate=log_estimate),
        )

    def statistic(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Scalar
    ) -> Statistic:
        likelihood, maximum, log_estimate = counts.fitted
        xp, null = namespace(log_estimate), likelihood.maximise(log_ratio, maximum)
        root = xp.sign(null.score[0]) * xp.sqrt(xp.maximum(2 * (maximum.loglik - null.loglik), 0))
        variance = score_variance(likelihood, null, comparison)
        # Estimating k coefficients from D events spreads r by about √(1 + k / D).
        events, covariates = (likelihood.event_weight > 0).sum(), len(null.score) - 1
        inflation = (variance.controls + variance.trial) / variance.information
        root /= xp.sqrt(inflation * (1 + covariates / events))
        shift = _third_cumulant(likelihood, null) / (6 * null.information[0, 0] ** 1.5)
        information = variance.information / inflation
        statistic = summarise_root(root, shift, log_estimate, log_ratio, information)
        assert statistic.precision is not None
        # `counts.reference` is what any further error of the controls adds.
        widening = 1 + counts.relative_variance * statistic.precision
        return statistic._replace(
            z=xp.where(events > 0, statistic.z / xp.sqrt(widening), np.nan),
            precision=statistic.precision / widening,
        )

    def at_ratio(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Scalar
    ) -> Counts:
        """O − E is the score, and V1 and V2 are the two cohorts' parts of its variance."""
        likelihood, maximum, _ = counts.fitted
        xp, null = namespace(counts.expected), likelihood.maximise(log_ratio, maximum)
        variance = score_variance(likelihood, null, comparison)
        return counts._replace(
            expected=counts.observed - null.score[0],
            by_events=xp.reshape(variance.trial, (1, 1)),
            by_exposure=xp.reshape(variance.trial, (1, 1)),
            reference=xp.reshape(variance.controls, (1, 1)),
        )

    def check(self, spec: Spec, comparison: Comparison) -> None:
        control = comparison.control
        assert control is not None
        if control.upper is not None:
            raise InputError(
                f"{option('method', 'cox')} needs exact event times, and these controls are "
                "interval-censored.",
                remedy="Name a family, and leave method out.",
            )
        counts = _count_patients(control)
        if (np.abs(counts - counts.round()) > 1e-6).any() or counts.sum() > _MOST_PATIENTS:
            raise InputError(
                f"{option('method', 'cox')} needs {option('weights')} to count whole patients, at "
                f"most {_MOST_PATIENTS:,} in all.",
                remedy=f"Pass other weights as {option('sampling_weights')}.",
            )

    def caveats(
        self, spec: Spec, contrast: Contrast, counts: Counts, is_primary: bool
    ) -> list[Note]:
        if not counts.fitted.likelihood.event_weight.any():
            raise InputError(
                "The cohorts cannot be compared: no event happened while both had patients at "
                "risk.",
                remedy="Check that 1 marks an event, and that both use one unit of time.",
            )
        if not counts.by_exposure[0, 0] > 1e-6:
            raise InputError(
                "The covariates tell the trial from the controls completely, so "
                f"{option('method', 'cox')} cannot separate their effect from the trial's.",
                remedy="Leave out a covariate that only marks the cohort.",
            )
        return []

    def sentences(self, spec: Spec) -> list[str]:
        return [
            "The trial was compared with the controls by the likelihood ratio of a proportional "
            "hazards model (Cox 1972) with Efron's rule for ties, over the period in which both "
            "had patients at risk. No family of curves was assumed. The signed root of that ratio "
            f"was corrected for few events; this correction is {UNPUBLISHED}."
        ]


class ScoreParts(NamedTuple):
    """The efficient score for ψ by patient, in the likelihood's order. Each has shape (n,).

    A patient's part is the integral of (their value − the mean at risk) dM, for their martingale M.

    Attributes:
        variance: Its variance under the model.
        residual: The part itself (Lin & Wei 1989), about each cohort's own level of hazard.
        event_square: The square of the part at the patient's event, with their weight only once.
        expected: The patient's expected events.
    """

    variance: Array
    residual: Array
    event_square: Array
    expected: Array


def split_score(likelihood: PartialLikelihood, null: Point) -> ScoreParts:
    """At the restricted maximum `null`."""
    xp, contrast = namespace(null.score), _efficient_contrast(null)
    value, mean = likelihood.columns @ contrast, null.mean @ contrast
    steps = null.baseline_step[:, None] * xp.stack([xp.ones_like(mean), mean, mean**2], axis=1)
    hazard, of_mean, of_square = likelihood.risk_sets.sum_while_at_risk(steps).T
    at_event, expected = likelihood.event_weight * (value - mean), null.risk * hazard
    level = xp.zeros_like(value)
    for member in (1 - likelihood.in_trial, likelihood.in_trial):
        level += member * (member * likelihood.event_weight).sum() / (member * expected).sum()
    return ScoreParts(
        variance=null.risk * (value**2 * hazard - 2 * value * of_mean + of_square),
        residual=at_event - level * null.risk * (value * hazard - of_mean),
        event_square=at_event * (value - mean),
        expected=expected,
    )


def score_variance(
    likelihood: PartialLikelihood, null: Point, comparison: Comparison
) -> ScoreVariance:
    """At the restricted maximum `null`. A cohort with sampling weights gets a robust variance."""
    xp, parts = namespace(null.score), split_score(likelihood, null)
    control, trial = comparison.control, comparison.trial
    assert control is not None

    def sum_cohort(member: Array, cohort: Cohort) -> Array:
        variance = (member * parts.variance).sum()
        if cohort.sampling is None:
            return variance
        # A heavy patient pulls the level towards themselves, which shrinks their residual.
        expected = member * parts.expected
        leverage = xp.minimum(expected / expected.sum(), _MOST_LEVERAGE)
        squares = ((member * parts.residual / (1 - leverage)) ** 2).sum()
        # They are set against those of the same events, so that chance in their number cancels.
        of_events = (member * parts.event_square).sum()
        return variance * xp.where(of_events > 0, squares / of_events, 1.0)

    factor: Scalar = 1.0
    has_weights = control.sampling is not None or trial.sampling is not None
    if has_weights and (estimation := find_weight_estimation(comparison.reference)):
        factor = _estimated_weights_factor(parts.residual[xp.argsort(likelihood.order)], estimation)
    return ScoreVariance(
        information=_efficient_contrast(null) @ null.information[0],
        controls=factor * sum_cohort(1 - likelihood.in_trial, control),
        trial=factor * sum_cohort(likelihood.in_trial, trial),
    )


def _estimated_weights_factor(residuals: Array, estimation: WeightEstimation) -> Array:
    """The factor on the variance once the weights' estimating equations are stacked with it."""
    xp = namespace(residuals)
    slope = estimation.columns.T @ residuals[: len(estimation.columns)]
    influence = xp.concatenate([estimation.of_controls, estimation.of_trial]) @ slope
    return ((residuals + influence) ** 2).sum() / (residuals**2).sum()


def _efficient_contrast(null: Point) -> Array:
    """The combination of (g, x) that is uncorrelated with the covariates' scores."""
    xp, information = namespace(null.score), null.information
    return xp.append(1.0, -solve_information(information[1:, 1:], information[1:, 0]))


def _third_cumulant(likelihood: PartialLikelihood, null: Point) -> Array:
    """Of the score for ψ: each event's own, and that from its thinning of later risk sets."""
    xp, risk_sets, step = namespace(null.score), likelihood.risk_sets, null.baseline_step
    # The chances that an event is the trial's, and the controls'.
    p = null.mean[:, 0]
    q = 1 - p
    members = xp.stack([1 - likelihood.in_trial, likelihood.in_trial], axis=1)
    risk, weight = null.risk[:, None], likelihood.weight[:, None]
    cubed = risk_sets.sum_at_risk(members * risk * weight**2)
    direct = step * (q**3 * cubed[:, 1] - p**3 * cubed[:, 0])

    accrued = sums_before(step[:, None] * xp.stack([p, q], axis=1))
    thinning = accrued[:-1] * risk_sets.sum_at_risk(members * risk**2)
    if risk_sets.missed is not None:
        thinning -= risk_sets.sum_at_risk(members * risk**2 * accrued[risk_sets.missed])
    return (direct + 3 * step * (p**2 * thinning[:, 0] - q**2 * thinning[:, 1])).sum()


def _find_offset_column(reference: Reference) -> int | None:
    """That of an offset on the hazard. An offset on anything else gets a coefficient here."""
    if not isinstance(reference, ParametricReference):
        return None
    offsets = [target for target, _ in reference.model.effects if target.startswith(OFFSET)]
    if OFFSET + PROPORTIONAL_HAZARDS not in offsets:
        return None
    # Offsets come last, and the columns of any strata before them are dropped.
    return offsets.index(OFFSET + PROPORTIONAL_HAZARDS) - len(offsets)


def _count_patients(cohort: Cohort) -> np.ndarray:
    """How many patients each row stands for."""
    counts = apply_weights(np.ones(len(cohort.event)), cohort)
    if cohort.sampling is None:
        return counts
    return np.divide(counts, cohort.sampling, out=np.ones_like(counts), where=cohort.sampling > 0)


def _expand_counts(cohort: Cohort) -> Cohort:
    """Efron's rule needs each of several tied patients in a row of their own."""
    counts = _count_patients(cohort)
    if (counts == 1).all() or not np.allclose(counts, counts.round()):
        return cohort
    repeated = cohort.take(np.repeat(np.arange(len(counts)), counts.round().astype(int)))
    return repeated.replace(weight=repeated.sampling)
