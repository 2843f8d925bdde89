"""What the cox test can expect of two cohorts, from their expected numbers at risk.

The partial likelihood is evaluated at the expected events and risk sets. That gives the mean of its
signed root. The variance comes from each patient's influence on it, by the delta method.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from .._data import Cohort, apply_variance_weights, apply_weights
from .._protocol import StudyEffect
from .piecewise import PiecewiseHazard
from .quadrature import Grid, midpoints, still_observed

_FARTHEST_LOG_RATIO = 30


class RiskSets(NamedTuple):
    """A cohort in small cells of time since entry. Each field has the cells as its first axis."""

    at_risk: np.ndarray
    censored: np.ndarray
    events: np.ndarray
    # The events that those at risk would have under the controls' hazard.
    exposure: np.ndarray
    # The same, times the covariates, their products, and the sampling weight.
    by_covariate: np.ndarray
    by_product: np.ndarray
    by_weight: np.ndarray

    def times(self, factor: float) -> "RiskSets":
        """For a cohort that is this many times as large."""
        return RiskSets(*(factor * values for values in self))

    def plus(self, other: "RiskSets") -> "RiskSets":
        return RiskSets(*(first + second for first, second in zip(self, other, strict=True)))


class Expected(NamedTuple):
    """Of Z, and its information: V = Σ pq at the null ratio, less what other errors take."""

    mean: float
    sd: float
    information: float
    # The events that the controls are worth, and the trial's events where controls are at risk.
    control_events: float
    trial_events: float


def planned_risk_sets(grid: Grid, columns: np.ndarray, calendar: float | None = None) -> RiskSets:
    """Of one patient. The grid's reference is the controls' curve; `columns` are its kinds'."""
    observed = still_observed(grid, calendar)[:, None]
    surviving, rises = np.exp(-grid.own), np.diff(grid.own, axis=0)
    events = -surviving[:-1] * np.expm1(-rises) * midpoints(observed) * grid.shares
    at_risk = midpoints(surviving) * midpoints(observed) * grid.shares
    exposure = np.where(rises > 0, events / rises, at_risk) * np.diff(grid.reference, axis=0)
    return RiskSets(
        at_risk=at_risk.sum(axis=1),
        censored=-np.diff(observed, axis=0) * midpoints(surviving) @ grid.shares,
        events=events.sum(axis=1),
        exposure=exposure.sum(axis=1),
        by_covariate=exposure @ columns,
        by_product=np.einsum("ck,ki,kj->cij", exposure, columns, columns, optimize=True),
        by_weight=exposure.sum(axis=1),
    )


def observed_risk_sets(
    rows: Cohort, hazard: PiecewiseHazard, edges: np.ndarray, ratio: float = 0, dropout: float = 0
) -> RiskSets:
    """Of real rows, with the events that `hazard` expects of them in place of their own.

    Rows of follow-up that is still to come are thinned by `ratio` times that hazard, and `dropout`.
    """
    time, cells = rows.time, len(edges) - 1
    entry = np.zeros_like(time) if rows.entry is None else rows.entry
    weights, risk = apply_weights(np.ones_like(time), rows), hazard.relative_risk(rows)
    size = len(hazard.centre)
    columns = np.zeros((len(time), 0)) if rows.covariates is None else rows.covariates
    columns = columns[:, :size] - hazard.centre
    rises, widths = np.diff(hazard.baseline(edges)), np.diff(edges)
    at_entry = hazard.baseline(entry)

    def staying(until: np.ndarray, baseline: np.ndarray) -> np.ndarray:
        if not ratio:
            return np.ones(1)
        left = ratio * risk * (baseline - at_entry) + dropout * (until - entry)
        return np.exp(-left.clip(min=0))

    by_cell, middles = [], midpoints(edges)
    for start, width, *middle in zip(
        edges, widths, middles, hazard.baseline(middles), strict=False
    ):
        part = np.clip((time - start) / width, 0, 1) - np.clip((entry - start) / width, 0, 1)
        part *= staying(*middle)
        exposed = weights * part * risk
        by_cell.append(
            (
                weights @ part,
                exposed.sum(),
                exposed @ columns,
                columns.T * exposed @ columns,
                apply_variance_weights(part * risk, rows).sum(),
            )
        )
    at_risk, *sums = map(np.array, zip(*by_cell, strict=True))
    exposure, by_covariate, by_product, by_weight = ((values.T * rises).T for values in sums)
    cell = np.searchsorted(edges[1:], time)
    censored = np.bincount(
        cell, weights * ~rows.event * staying(time, hazard.baseline(time)), cells + 1
    )[:cells]
    return RiskSets(at_risk, censored, exposure, exposure, by_covariate, by_product, by_weight)


def expect_cox(
    controls: RiskSets, trial: RiskSets, log_null: float, study: StudyEffect | None
) -> Expected:
    """For a test of the log hazard ratio `log_null`. Z is before any scoring of a t statistic."""
    from scipy.optimize import brentq
    from scipy.special import expit

    shared = (controls.exposure > 1e-200) & (trial.exposure > 1e-200)
    if not shared.any():
        return Expected(0.0, 1.0, 0.0, 0.0, 0.0)
    in_trial, events = trial.events * shared, (controls.events + trial.events) * shared
    log_odds = np.log(np.where(shared, trial.exposure / controls.exposure, 1.0))
    log_ratio = brentq(
        lambda at: in_trial.sum() - events @ expit(log_odds + at),
        -_FARTHEST_LOG_RATIO,
        _FARTHEST_LOG_RATIO,
    )
    gap = log_ratio - log_null
    # The chance that an event is the trial's, at the true ratio and at the null.
    p, null_p = expit(log_odds + log_ratio), expit(log_odds + log_null)
    study_variance = study.variance if study else 0.0

    null_information = events @ (null_p * (1 - null_p))
    added = _added_variance(controls, trial, events, null_p) + study_variance
    information = 1 / (1 / null_information + added)
    of_controls = (controls.by_weight * shared) @ null_p**2
    counts = information, null_information**2 / of_controls, in_trial.sum()
    if abs(gap) < 1e-3:
        return Expected(gap * math.sqrt(information), 1.0, *counts)

    per_event = -np.log1p(null_p * math.expm1(gap)) * shared
    root = math.sqrt(2 * (gap * in_trial.sum() + events @ per_event))
    drift = events * (p - null_p)
    variance = _variance_of_sum(controls, per_event, drift) + _variance_of_sum(
        trial, per_event + gap * shared, -drift
    )
    added = _added_variance(controls, trial, events, (p + null_p) / 2) + study_variance
    inflation = added * (root / gap) ** 2
    mean = math.copysign(root, gap) / math.sqrt(1 + inflation)
    return Expected(mean, math.sqrt((variance / root**2 + inflation) / (1 + inflation)), *counts)


def _variance_of_sum(cohort: RiskSets, per_event: np.ndarray, of_risk_set: np.ndarray) -> float:
    """Of a sum with a term for each event, and one that is shared among those at risk in a cell.

    Whoever leaves the risk set forgoes the terms that they could still expect.
    """
    at_risk = np.maximum(cohort.at_risk, 1e-300)
    gains = (per_event * cohort.events + of_risk_set) / at_risk
    staying = np.exp(-np.minimum((cohort.events + cohort.censored) / at_risk, 50))
    backwards = zip((gains * np.sqrt(staying))[::-1].tolist(), staying[::-1].tolist(), strict=True)
    to_come = itertools.accumulate(backwards, lambda later, x: x[0] + x[1] * later, initial=0.0)
    forgone = midpoints(np.array(list(to_come))[::-1])
    return float(cohort.events @ (per_event - forgone) ** 2 + cohort.censored @ forgone**2)


def _added_variance(
    controls: RiskSets, trial: RiskSets, events: np.ndarray, p: np.ndarray
) -> float:
    """What sampling weights and the fitting of coefficients add to that of the log ratio."""

    def mean(cohort: RiskSets, sums: np.ndarray) -> np.ndarray:
        return (sums.T / np.maximum(cohort.exposure, 1e-300)).T

    q = 1 - p
    information = events @ (p * q)
    dispersion = np.where(controls.exposure > 0, mean(controls, controls.by_weight), 1.0)
    added = events @ (q * p**2 * (dispersion - 1)) / information**2
    if size := controls.by_covariate.shape[1]:
        of_controls, of_trial = (mean(x, x.by_covariate) for x in (controls, trial))
        pooled = q[:, None] * of_controls + p[:, None] * of_trial
        products = np.tensordot(events * q, mean(controls, controls.by_product), 1)
        products += np.tensordot(events * p, mean(trial, trial.by_product), 1)
        imbalance = events * p * q @ (of_trial - of_controls)
        scale = np.sqrt(products.diagonal()) + 1e-300
        of_coefficients = (products - pooled.T * events @ pooled) / np.outer(scale, scale)
        explained = imbalance / scale @ np.linalg.lstsq(of_coefficients, imbalance / scale)[0]
        # Cohorts that are alike on average still differ by chance, in each column.
        adjusted = max(information - explained, 1e-9 * information) / (1 + size / events.sum())
        added = (information * added + 1) / adjusted - 1 / information
    return float(added)
