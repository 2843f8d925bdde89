"""The trial against the controls' own rows, by Cox's partial likelihood. It needs no family.

With r the signed root of the likelihood ratio, V the information and κ₃ the third cumulant of the
score, Z = r + κ₃ / (6 V^1.5). The shift removes the mean that r has with few events or cohorts
of unequal size. docs/methods.md has the formulas.
"""

from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..._data import Cohort, WeightEstimation, apply_weights, cut_at, start_at, tie_cohorts
from ..._fitting import take
from ..._models import OFFSET, PROPORTIONAL_HAZARDS, ParametricReference
from ..._protocol import UNPUBLISHED, Capability, Contrast, case_mix, find_weight_estimation
from ..._runtime import Array, namespace
from ..._util import InputError, Note
from ..counts import Comparison, Counts
from ..method import Method, Spec
from ..partial_likelihood import PartialLikelihood, Point, solve, sums_before
from ..poisson import at_extreme
from ..statistic import Statistic

# Rows that stand for several patients are repeated, up to this many in all.
_MOST_PATIENTS = 5_000_000
_MOST_LEVERAGE = 0.75


class CoxFit(NamedTuple):
    """What the tests of all hazard ratios share."""

    likelihood: PartialLikelihood
    maximum: Point
    # The log hazard ratio, which is infinite if all events are in one cohort.
    estimate: Array


class ScoreVariance(NamedTuple):
    """Of the efficient score for ψ: the information, and the variance from each cohort."""

    information: Array
    controls: Array
    trial: Array


class Cox(Method):
    name, title = "cox", "Cox test against the controls' rows"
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
            control, trial = tie_cohorts(_one_row_each(control), _one_row_each(trial))
        likelihood = PartialLikelihood.of(control, trial, _offset_column(reference))
        maximum, events = likelihood.maximise(), likelihood.event_weight
        observed = (events * likelihood.in_trial).sum()
        estimate = xp.where(observed > 0, maximum.coefficients[0], -np.inf)
        estimate = xp.where((events * (1 - likelihood.in_trial)).sum() > 0, estimate, np.inf)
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
            fitted=CoxFit(likelihood, maximum, estimate),
        )

    def statistic(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Any
    ) -> Statistic:
        likelihood, maximum, estimate = counts.fitted
        xp, null = namespace(estimate), likelihood.maximise(log_ratio, maximum)
        root = xp.sign(null.score[0]) * xp.sqrt(xp.maximum(2 * (maximum.loglik - null.loglik), 0))
        variance = score_variance(likelihood, null, comparison)
        # Estimating k coefficients from D events spreads r by about √(1 + k / D).
        events, covariates = (likelihood.event_weight > 0).sum(), len(null.score) - 1
        inflation = (variance.controls + variance.trial) / variance.information
        root /= xp.sqrt(inflation * (1 + covariates / events))
        z = root + _third_cumulant(likelihood, null) / (6 * null.information[0, 0] ** 1.5)
        z = xp.where(xp.isinf(estimate), at_extreme(root), z)
        gap = estimate - log_ratio
        is_apart = xp.isfinite(gap) & (xp.abs(gap) > 1e-4)
        precision = xp.where(is_apart, (root / gap) ** 2, variance.information / inflation)
        # `counts.reference` is what any further error of the controls adds.
        widening = 1 + counts.relative_variance * precision
        z = xp.where(events > 0, z / xp.sqrt(widening), np.nan)
        return Statistic(z, log_estimate=estimate, precision=precision / widening)

    def at_ratio(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Any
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
                "method='cox' needs exact event times, and these controls are interval-censored. "
                "Name a family, and leave method out."
            )
        counts = _patients_in(control)
        if (np.abs(counts - counts.round()) > 1e-6).any() or counts.sum() > _MOST_PATIENTS:
            raise InputError(
                f"method='cox' needs weights= to count whole patients, at most {_MOST_PATIENTS:,} "
                "in all. Pass other weights as sampling_weights=."
            )

    def caveats(self, spec: Spec, contrast: Contrast, counts: Counts, alone: bool) -> list[Note]:
        if not counts.fitted.likelihood.event_weight.any():
            raise InputError(
                "The cohorts cannot be compared: no event happened while both had patients at "
                "risk. Check that 1 marks an event, and that both use one unit of time."
            )
        if not counts.by_exposure[0, 0] > 1e-6:
            raise InputError(
                "The covariates tell the trial from the controls completely, so method='cox' "
                "cannot separate their effect from the trial's. Leave out a covariate that only "
                "marks the cohort."
            )
        return []

    def sentences(self, spec: Spec) -> list[str]:
        return [
            "The trial was compared with the controls by the likelihood ratio of a proportional "
            "hazards model (Cox 1972) with Efron's rule for ties, over the period in which both "
            "had patients at risk. No family of curves was assumed. The signed root of that ratio "
            f"was corrected for few events; this correction is {UNPUBLISHED}."
        ]


def score_variance(
    likelihood: PartialLikelihood, null: Point, comparison: Comparison
) -> ScoreVariance:
    """At the restricted maximum. A cohort with sampling weights gets a robust variance."""
    xp, contrast = namespace(null.score), _efficient_contrast(null)
    information = contrast @ null.information[0]
    # A patient's part in the score is the integral of (their value − the mean at risk) dM.
    value, mean = likelihood.columns @ contrast, null.mean @ contrast
    steps = null.baseline_step[:, None] * xp.stack([xp.ones_like(mean), mean, mean**2], axis=1)
    hazard, of_mean, of_square = likelihood.risk_sets.sum_while_at_risk(steps).T
    by_patient = null.risk * (value**2 * hazard - 2 * value * of_mean + of_square)
    members = 1 - likelihood.in_trial, likelihood.in_trial
    variances = [(member * by_patient).sum() for member in members]
    cohorts: tuple[Any, Any] = comparison.control, comparison.trial
    if all(rows.sampling is None for rows in cohorts):
        return ScoreVariance(information, *variances)

    # The residuals of Lin & Wei (1989), about each cohort's own level of hazard. Their squares are
    # set against those of the same events, so that chance in the number of events cancels.
    at_event = likelihood.event_weight * (value - mean)
    compensator = null.risk * (value * hazard - of_mean)
    residuals = xp.zeros_like(value)
    for index, (member, rows) in enumerate(zip(members, cohorts, strict=True)):
        expected = member * null.risk * hazard
        level = (member * likelihood.event_weight).sum() / expected.sum()
        of_cohort = member * (at_event - level * compensator)
        residuals = residuals + of_cohort
        if rows.sampling is not None:
            unweighted = (member * at_event * (value - mean)).sum()
            # A heavy patient pulls the level towards themselves, which shrinks their residual.
            leverage = xp.minimum(expected / expected.sum(), _MOST_LEVERAGE)
            squares = ((of_cohort / (1 - leverage)) ** 2).sum()
            variances[index] *= xp.where(unweighted > 0, squares / unweighted, 1.0)
    if estimation := find_weight_estimation(comparison.reference):
        factor = _with_estimated_weights(residuals[xp.argsort(likelihood.order)], estimation)
        variances = [factor * variance for variance in variances]
    return ScoreVariance(information, *variances)


def _with_estimated_weights(residuals: Array, estimation: WeightEstimation) -> Array:
    """The factor on the variance once the weights' estimating equations are stacked with it."""
    xp = namespace(residuals)
    slope = estimation.columns.T @ residuals[: len(estimation.columns)]
    influence = xp.concatenate([estimation.of_controls, estimation.of_trial]) @ slope
    return ((residuals + influence) ** 2).sum() / (residuals**2).sum()


def _efficient_contrast(null: Point) -> Array:
    """The combination of (g, x) that is uncorrelated with the covariates' scores."""
    xp, information = namespace(null.score), null.information
    return xp.append(1.0, -solve(information[1:, 1:], information[1:, 0]))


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


def _offset_column(reference: Any) -> int | None:
    """That of an offset on the hazard. An offset on anything else gets a coefficient here."""
    effects = reference.model.effects if isinstance(reference, ParametricReference) else ()
    offsets = [target for target, _ in effects if target.startswith(OFFSET)]
    if OFFSET + PROPORTIONAL_HAZARDS not in offsets:
        return None
    return reference.model.coefficients + offsets.index(OFFSET + PROPORTIONAL_HAZARDS)


def _patients_in(rows: Cohort) -> np.ndarray:
    """How many patients each row stands for."""
    counts = apply_weights(np.ones(len(rows.event)), rows)
    if rows.sampling is None:
        return counts
    return np.divide(counts, rows.sampling, out=np.ones_like(counts), where=rows.sampling > 0)


def _one_row_each(rows: Cohort) -> Cohort:
    """Efron's rule needs each of several tied patients in a row of their own."""
    counts = _patients_in(rows)
    if (counts == 1).all() or not np.allclose(counts, counts.round()):
        return rows
    repeated = take(rows, np.repeat(np.arange(len(counts)), counts.round().astype(int)))
    return repeated.replace(weight=repeated.sampling)
