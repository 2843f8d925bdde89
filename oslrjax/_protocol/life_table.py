"""The controls' life table, and the period in which it supports a comparison with a trial.

The table has sums over at most 24 intervals of time and no patient's row, so a saved fit can hold
it. All functions here are pure, for NumPy and JAX alike.
"""

from typing import NamedTuple

import numpy as np

from .._data import Cohort, apply_weights
from .._runtime import Array, Scalar, namespace

INTERVALS = 24
# A life table is saved and shared, so no interval may describe a single patient.
_FEWEST_PATIENTS = 5
# The controls are too few where both their number at risk, and that number for each trial patient
# at risk, are under a third of what is usual. The study in docs/validation.md chose these two.
_THINNING = 3
# So small a part of the trial's follow-up cannot bias the test, and is kept.
_NEGLIGIBLE_SHARE = 0.1


class Departure(NamedTuple):
    """How the controls depart from a fitted model with p parameters, in m smooth terms.

    Attributes:
        coefficients: The terms' estimated effects on the log hazard, shape (m,).
        covariance: That of the coefficients if the model is right, shape (m, m).
        explained: The terms' regression on the model's own scores, shape (p, m).
        centre, whitening: The terms see the covariates as (covariates − centre) @ whitening.
    """

    coefficients: Array
    covariance: Array
    explained: Array
    centre: Array | None
    whitening: Array | None


class LifeTable(NamedTuple):
    """The controls in k intervals of time.

    Attributes:
        edges: Shape (k + 1,).
        person_time: The controls' time at risk in each interval.
        expected: The events that the reference expects of the controls in each.
        departure: None for a reference that has no model to depart from.
    """

    edges: Array
    person_time: Array
    expected: Array
    departure: Departure | None = None


def build_life_table(controls: Cohort, first: Scalar, last: Scalar) -> LifeTable:
    """For a non-parametric reference, which expects of its controls the events that they had."""
    edges = choose_edges(controls, first, last)
    events = apply_weights(events_by_interval(controls, edges), controls).sum(axis=0)
    return LifeTable(edges=edges, person_time=person_time(controls, edges), expected=events)


def choose_edges(controls: Cohort, first: Scalar, last: Scalar) -> Array:
    """Edges from `first` to `last`, at quantiles of the controls' times. Some may coincide.

    Early intervals are the shorter ones, as a short trial sees no others.
    """
    xp = namespace(controls.times.value)
    patients = apply_weights(1.0 * (controls.time > 0), controls)
    if controls.sampling is not None:
        patients = xp.where(controls.sampling > 0, patients / controls.sampling, 0.0)
    order = xp.argsort(controls.time)
    time, left_by_then = controls.time[order], xp.cumsum(patients[order])
    steps, total = np.arange(1, INTERVALS), left_by_then[-1]
    ranks = xp.maximum(xp.floor(total * (steps / INTERVALS) ** 1.5), _FEWEST_PATIENTS * steps)

    def time_at(rank: Array) -> Array:
        return time[xp.minimum(xp.searchsorted(left_by_then, rank), len(time) - 1)]

    # An edge lies between two patients' times, so that it gives away neither.
    inner = (time_at(ranks - 0.5) + time_at(ranks + 0.5)) / 2
    inner = xp.where(ranks > total - _FEWEST_PATIENTS + 0.5, last, inner)
    return xp.concatenate([xp.reshape(first, 1), xp.clip(inner, first, last), xp.reshape(last, 1)])


def person_time(cohort: Cohort, edges: Array) -> Array:
    """The cohort's time at risk in each interval."""
    xp = namespace(cohort.times.value, edges)
    until_edge = xp.minimum(cohort.time[:, None], edges)
    if cohort.entry is not None:
        until_edge = until_edge - xp.minimum(cohort.entry[:, None], edges)
    return xp.maximum(xp.diff(apply_weights(until_edge, cohort).sum(axis=0)), 0.0)


def events_by_interval(cohort: Cohort, edges: Array) -> Array:
    """1 for the interval that holds a patient's event, shape (patients, intervals)."""
    had_event = cohort.event[:, None] & (cohort.time[:, None] <= edges[1:])
    return namespace(had_event).diff(1.0 * had_event, axis=1, prepend=0.0)


def find_supported_period(table: LifeTable, trial: Cohort) -> tuple[Array, Array]:
    """The start and the end of the period in which the controls' data speak for this trial.

    A curve rests on its family alone not only after the last control, but also where the last
    few of them stand against many trial patients. No check has the power to find a wrong family
    there, so such intervals are left out at either end.
    """
    xp, edges = namespace(trial.times.value, table.edges), table.edges
    trial_time, control_time = person_time(trial, edges), table.person_time
    has_both = (trial_time > 0) & (control_time > 0)
    ratio = xp.where(has_both, trial_time / xp.where(has_both, control_time, 1.0), 1.0)
    trial_events = xp.where(has_both, ratio * table.expected, 0.0)

    # The usual ratio is that of the intervals that would inform a two-sample test.
    information = trial_events / (1 + ratio)
    usual_ratio = xp.exp((information * xp.log(ratio)).sum() / (information.sum() + 1e-300))
    widths = xp.diff(edges)
    at_risk = control_time / xp.where(widths > 0, widths, 1.0)
    is_thin = (ratio > _THINNING * usual_ratio) & (_THINNING * at_risk < at_risk.max())
    is_supported = has_both & ~is_thin

    def count_left_out(is_outside: Array) -> Array:
        matters = (trial_events * is_outside).sum() > _NEGLIGIBLE_SHARE * trial_events.sum()
        return xp.where(is_supported.any() & matters, is_outside.sum(), 0)

    n_early = count_left_out(xp.cumsum(is_supported) == 0)
    n_late = count_left_out(xp.cumsum(is_supported[::-1])[::-1] == 0)
    return edges[n_early], edges[len(edges) - 1 - n_late]
