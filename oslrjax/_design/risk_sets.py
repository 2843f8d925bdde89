"""What the cox test can expect of two cohorts, from their expected numbers at risk.

Cox's (1972) partial likelihood is evaluated at the expected events and risk sets. That gives the
mean of its signed root. The variance comes from each patient's influence on it, by the delta
method.

The test uses no curve, but planning it needs to know how many events to expect, and when. For real
controls that comes from a hazard which is constant in periods and proportional in the covariates.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from .._catalogue import piecewise_exponential
from .._data import Cohort, apply_variance_weights, apply_weights
from .._models import OFFSET, PROPORTIONAL_HAZARDS, Basis, Curve, reference_of
from .._protocol import Reference, StudyEffect
from .quadrature import TINY, Grid, midpoints

# The numbers of periods are powers of two, so that few kernels are compiled.
_PERIOD_COUNTS, _EVENTS_IN_A_PERIOD = (16, 8, 4, 2), 10
_NEWTON_STEPS = 25
# A slight ridge keeps a category with no events, or two like columns, from running away.
_RIDGE = 1e-2
_FARTHEST_LOG_RATIO = 30


class PiecewiseHazard(NamedTuple):
    """The `rates` between the `cuts` are those of a patient with covariates at the `centre`."""

    cuts: np.ndarray
    rates: np.ndarray
    centre: np.ndarray
    coefficients: np.ndarray

    def baseline(self, time: np.ndarray) -> np.ndarray:
        """The cumulative hazard at the centre."""
        return _time_in_periods(self.cuts, time) @ self.rates

    def relative_risk(self, cohort: Cohort) -> np.ndarray:
        """Of patients whose covariates are the formulas' columns, in no other basis."""
        columns, offset = _split_covariates(cohort, len(self.centre))
        return np.exp((columns - self.centre) @ self.coefficients + offset)

    def as_curve(self, controls: Reference, n: float, events: float) -> Curve:
        """A known curve with the formulas and the scope of `controls`, who were so many."""
        curve = piecewise_exponential(self.cuts.tolist()).at(rates=self.rates)
        baseline, size, formulas = reference_of(curve), len(self.centre), controls.formulas
        effects = [(PROPORTIONAL_HAZARDS, size)] if formulas else []
        for formula in formulas.values():
            if formula.has_offset:
                effects.append((OFFSET + PROPORTIONAL_HAZARDS, 0))
        with_covariates = baseline.known(
            baseline.model.with_effects(tuple(effects)),
            np.append(baseline.theta, self.coefficients),
            baseline.constants,
        )
        reference = with_covariates.replace(
            n_controls=n,
            n_events=events,
            formulas=formulas,
            basis=Basis(np.eye(size), -self.centre) if formulas else None,
            scope=controls.scope,
        )
        return dataclasses.replace(curve, _reference=reference)


def fit_piecewise(controls: Cohort, n_coefficients: int) -> PiecewiseHazard:
    """By Newton's method on the likelihood with the rates profiled out, which is concave."""
    time, weights = controls.time, apply_weights(np.ones(len(controls.event)), controls)
    # A short trial sees only the early periods, so they are the finer ones. But with delayed entry
    # the first also stands for the time before it, and needs its share of the events.
    crowding = 1.5 if controls.entry is None else 1.0
    cuts = _place_cuts(time[controls.event & (weights > 0)], time.max(), crowding)
    exposure = _time_in_periods(cuts, time)
    if controls.entry is not None:
        exposure = exposure - _time_in_periods(cuts, controls.entry)
    events = np.bincount(np.searchsorted(cuts, time), weights * controls.event, len(cuts) + 1)

    columns, offset = _split_covariates(controls, n_coefficients)
    centre = weights @ columns / weights.sum()
    sd = np.sqrt(weights @ (columns - centre) ** 2 / weights.sum()) + TINY
    standardised, coefficients = (columns - centre) / sd, np.zeros(n_coefficients)
    for _ in range(_NEWTON_STEPS):
        at_risk = exposure * (weights * np.exp(standardised @ coefficients + offset))[:, None]
        shares = at_risk / (at_risk.sum(axis=0) + TINY)
        expected, means = shares @ events, shares.T @ standardised
        score = (weights * controls.event - expected) @ standardised - _RIDGE * coefficients
        information = standardised.T * expected @ standardised - means.T * events @ means
        step = np.linalg.solve(information + _RIDGE * np.eye(n_coefficients), score)
        if np.abs(step).max(initial=0) < 1e-9:
            break
        coefficients = coefficients + step / max(1.0, np.abs(step).max())
    rates = np.maximum(events, 1e-6) / np.maximum(at_risk.sum(axis=0), 1e-6 * time.max())
    return PiecewiseHazard(cuts=cuts, rates=rates, centre=centre, coefficients=coefficients / sd)


def _place_cuts(event_times: np.ndarray, last: float, crowding: float) -> np.ndarray:
    """At quantiles of the events. The cuts are saved, so none is a patient's own time."""
    distinct = np.unique(event_times)
    between = midpoints(distinct)
    if not len(between):
        return np.array([(distinct[0] or last) / 2])
    affordable = len(event_times) // _EVENTS_IN_A_PERIOD
    periods = next((count for count in _PERIOD_COUNTS if count <= affordable), 2)
    quantiles = np.quantile(event_times, (np.arange(1, periods) / periods) ** crowding)
    cuts = between[np.abs(between - quantiles[:, None]).argmin(axis=1)]
    return np.unique([float(f"{cut:.4g}") for cut in cuts])


def _time_in_periods(cuts: np.ndarray, time: np.ndarray) -> np.ndarray:
    starts = np.append(0.0, cuts)
    return np.clip(time[:, None] - starts, 0, np.diff(starts, append=np.inf))


def _split_covariates(cohort: Cohort, n_coefficients: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns that have a coefficient, and the sum of any offsets, which follow them."""
    columns = np.zeros((len(cohort.event), 0)) if cohort.covariates is None else cohort.covariates
    return columns[:, :n_coefficients], columns[:, n_coefficients:].sum(axis=1)


class RiskSets(NamedTuple):
    """A cohort in small cells of time since entry. Each field has the cells as its first axis.

    Attributes:
        exposure: The events that those at risk would have under the controls' hazard.
        by_covariate, by_product, by_weight: The same, with each patient's term times their
            covariates, the products of those, and their sampling weight.
    """

    at_risk: np.ndarray
    censored: np.ndarray
    events: np.ndarray
    exposure: np.ndarray
    by_covariate: np.ndarray
    by_product: np.ndarray
    by_weight: np.ndarray

    def scale(self, factor: float) -> "RiskSets":
        """For a cohort that is this many times as large."""
        return RiskSets._make(factor * sums for sums in self)

    def join(self, other: "RiskSets") -> "RiskSets":
        return RiskSets._make(first + second for first, second in zip(self, other, strict=True))

    def mean(self, sums: np.ndarray) -> np.ndarray:
        """From one of the `by_` fields to the mean in each cell of whoever has an event there."""
        return (sums.T / np.maximum(self.exposure, TINY)).T


def plan_risk_sets(grid: Grid, n_coefficients: int, calendar: float | None = None) -> RiskSets:
    """Of one planned patient, at a look or at the end. The grid's reference is the controls' Λ."""
    columns = np.zeros((1, 0)) if grid.patterns is None else grid.patterns[:, :n_coefficients]
    uncensored, surviving = grid.uncensored(calendar), np.exp(-grid.truth)
    rises = np.diff(grid.truth, axis=0)
    events = -surviving[:-1] * np.expm1(-rises) * midpoints(uncensored) * grid.shares
    at_risk = midpoints(surviving) * midpoints(uncensored) * grid.shares
    exposure = np.where(rises > 0, events / rises, at_risk) * np.diff(grid.reference, axis=0)
    return RiskSets(
        at_risk=at_risk.sum(axis=1),
        censored=-np.diff(uncensored, axis=0) * midpoints(surviving) @ grid.shares,
        events=events.sum(axis=1),
        exposure=exposure.sum(axis=1),
        by_covariate=exposure @ columns,
        by_product=np.einsum("ck,ki,kj->cij", exposure, columns, columns, optimize=True),
        by_weight=exposure.sum(axis=1),
    )


def count_risk_sets(
    cohort: Cohort,
    hazard: PiecewiseHazard,
    edges: np.ndarray,
    *,
    future_ratio: float = 0.0,
    dropout: float = 0.0,
) -> RiskSets:
    """Of real patients, with the events that `hazard` expects of them in place of their own.

    With a `future_ratio`, the rows are follow-up that is still to come. Patients then leave at that
    ratio times their hazard, and by `dropout`.
    """
    time, n_cells = cohort.time, len(edges) - 1
    entry = np.zeros_like(time) if cohort.entry is None else cohort.entry
    weights, risk = apply_weights(np.ones_like(time), cohort), hazard.relative_risk(cohort)
    columns = _split_covariates(cohort, len(hazard.centre))[0] - hazard.centre
    baseline_at_entry = hazard.baseline(entry)

    def staying(until: np.ndarray, baseline: np.ndarray) -> np.ndarray:
        if not future_ratio:
            return np.ones(1)
        leaving = future_ratio * risk * (baseline - baseline_at_entry) + dropout * (until - entry)
        return np.exp(-leaving.clip(min=0))

    middles, rises = midpoints(edges), np.diff(hazard.baseline(edges))
    baseline_at_middles = hazard.baseline(middles)
    at_risk, exposure, by_weight = np.zeros((3, n_cells))
    by_covariate = np.zeros((n_cells, columns.shape[1]))
    by_product = np.zeros((n_cells, columns.shape[1], columns.shape[1]))
    # Cell by cell, so that memory grows only with the patients.
    for cell, (start, width) in enumerate(zip(edges[:-1], np.diff(edges), strict=True)):
        present = np.clip((time - start) / width, 0, 1) - np.clip((entry - start) / width, 0, 1)
        present *= staying(middles[cell], baseline_at_middles[cell])
        each = present * risk * rises[cell]
        exposed = weights * each
        at_risk[cell], exposure[cell] = weights @ present, exposed.sum()
        by_covariate[cell], by_product[cell] = exposed @ columns, columns.T * exposed @ columns
        by_weight[cell] = apply_variance_weights(each, cohort).sum()
    leaving = weights * ~cohort.event * staying(time, hazard.baseline(time))
    return RiskSets(
        at_risk=at_risk,
        censored=np.bincount(np.searchsorted(edges[1:], time), leaving, n_cells + 1)[:n_cells],
        events=exposure,
        exposure=exposure,
        by_covariate=by_covariate,
        by_product=by_product,
        by_weight=by_weight,
    )


class CoxMoments(NamedTuple):
    """What the cox test can expect. The mean and SD are of Z before any t statistic is scored.

    Attributes:
        information: V = Σ pq over the events at the null ratio, less what other errors take.
        control_events: The events that the controls are worth.
        trial_events, log_likelihood_ratio: At the expected risk sets.
    """

    mean: float
    sd: float
    information: float
    control_events: float
    trial_events: float = 0.0
    log_likelihood_ratio: float = 0.0


def expect_cox(
    controls: RiskSets,
    trial: RiskSets,
    log_null: float,
    study: StudyEffect | None,
    gain_per_event: float = 0.0,
) -> CoxMoments:
    """For a test of the log hazard ratio `log_null`.

    If the analysis waits for a count of the trial's events, each of them brings it forward. The log
    likelihood ratio then loses what it gains in the time of one event, which is `gain_per_event`.
    """
    from scipy.optimize import brentq
    from scipy.special import expit

    is_shared = (controls.exposure > 1e-200) & (trial.exposure > 1e-200)
    if not is_shared.any():
        return CoxMoments(mean=0.0, sd=1.0, information=0.0, control_events=0.0)
    trial_events = np.where(is_shared, trial.events, 0.0).sum()
    events = np.where(is_shared, controls.events + trial.events, 0.0)
    log_odds = np.log(np.where(is_shared, trial.exposure / controls.exposure, 1.0))

    def score(log_ratio: float) -> float:
        return float(trial_events - events @ expit(log_odds + log_ratio))

    log_ratio = brentq(score, -_FARTHEST_LOG_RATIO, _FARTHEST_LOG_RATIO)
    gap = log_ratio - log_null
    # The chance that an event is the trial's, at the true ratio and at the null.
    p, null_p = expit(log_odds + log_ratio), expit(log_odds + log_null)

    def added_variance(chance: np.ndarray) -> float:
        of_study = float(study.variance) if study else 0.0
        return _added_variance(controls, trial, events, chance) + of_study

    null_information = events @ (null_p * (1 - null_p))
    information = 1 / (1 / null_information + added_variance(null_p))
    control_events = null_information**2 / (controls.by_weight[is_shared] @ null_p[is_shared] ** 2)
    if abs(gap) < 1e-3:
        return CoxMoments(
            gap * math.sqrt(information), 1.0, information, control_events, trial_events
        )

    # The log likelihood ratio has a term for each event, and `gap` more for each of the trial's.
    per_event = np.where(is_shared, -np.log1p(null_p * math.expm1(gap)), 0.0)
    root = math.sqrt(2 * (gap * trial_events + events @ per_event))
    of_risk_set = events * (p - null_p)
    variance = _variance_of_sum(controls, per_event, of_risk_set)
    variance += _variance_of_sum(
        trial, np.where(is_shared, per_event + gap - gain_per_event, 0.0), -of_risk_set
    )
    inflation = added_variance((p + null_p) / 2) * (root / gap) ** 2
    return CoxMoments(
        mean=math.copysign(root, gap) / math.sqrt(1 + inflation),
        sd=math.sqrt((variance / root**2 + inflation) / (1 + inflation)),
        information=information,
        control_events=control_events,
        trial_events=trial_events,
        log_likelihood_ratio=root**2 / 2,
    )


def _variance_of_sum(cohort: RiskSets, per_event: np.ndarray, of_risk_set: np.ndarray) -> float:
    """Of a sum with a term for each event, and one that is shared among those at risk in a cell.

    Whoever leaves the risk set forgoes the terms that they could still expect.
    """
    at_risk = np.maximum(cohort.at_risk, TINY)
    staying = np.exp(-np.minimum((cohort.events + cohort.censored) / at_risk, 50))
    gains = (per_event * cohort.events + of_risk_set) / at_risk * np.sqrt(staying)
    to_come = [0.0]
    for gain, chance in zip(gains[::-1].tolist(), staying[::-1].tolist(), strict=True):
        to_come.append(gain + chance * to_come[-1])
    forgone = midpoints(np.array(to_come[::-1]))
    return float(cohort.events @ (per_event - forgone) ** 2 + cohort.censored @ forgone**2)


def _added_variance(
    controls: RiskSets, trial: RiskSets, events: np.ndarray, p: np.ndarray
) -> float:
    """What sampling weights and the fitting of coefficients add to that of the log hazard ratio."""
    q = 1 - p
    information = events @ (p * q)
    mean_weight = np.where(controls.exposure > 0, controls.mean(controls.by_weight), 1.0)
    of_weights = events @ (q * p**2 * (mean_weight - 1)) / information**2
    n_coefficients = controls.by_covariate.shape[1]
    if not n_coefficients:
        return float(of_weights)

    # The coefficients explain the part of the information that lies along the cohorts' imbalance.
    control_means = controls.mean(controls.by_covariate)
    trial_means = trial.mean(trial.by_covariate)
    pooled_means = q[:, None] * control_means + p[:, None] * trial_means
    products = np.tensordot(events * q, controls.mean(controls.by_product), 1)
    products += np.tensordot(events * p, trial.mean(trial.by_product), 1)
    scale = np.sqrt(products.diagonal()) + TINY
    imbalance = events * p * q @ (trial_means - control_means) / scale
    of_coefficients = (products - pooled_means.T * events @ pooled_means) / np.outer(scale, scale)
    explained = imbalance @ np.linalg.lstsq(of_coefficients, imbalance)[0]
    left = max(information - explained, 1e-9 * information)
    # Cohorts that are alike on average still differ by chance, in each column.
    left /= 1 + n_coefficients / events.sum()
    return float((information * of_weights + 1) / left - 1 / information)
