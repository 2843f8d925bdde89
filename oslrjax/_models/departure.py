"""How the controls' hazard departs from a fitted one, over time and by their covariates.

This is Neyman's smooth test for a hazard (Peña 1998). The fitted log hazard is extended by slow
cosines of time, alone and times each covariate, and their coefficients are estimated by one
Newton step from the controls' martingale residuals. Applied to a trial's time at risk, they say
how far the model misstates the events that it expects of that trial.

A cell is one patient in one interval of the life table; without covariates, all patients in it.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from .._data import Cohort, Times, apply_variance_weights, apply_weights
from .._protocol import Departure, LifeTable, choose_edges, events_by_interval, person_time
from .._runtime import Array, Scalar, eigh, namespace, solve

# From times and their rows of covariates to Λ and its gradient, of shapes (n,) and (n, p).
Cumulative = Callable[[Array | Times, Array | None], tuple[Array, Array]]

# The prior SD of each cosine's coefficient, from the constant on. Without this ridge, the few
# controls of a sparse interval would drown what the others show.
_SD_IN_TIME = 0.5 / np.array([1, 1, 2, 3, 4, 5, 6])
_SD_BY_COVARIATE = 0.25 / np.array([1, 1, 2])
_ROWS_AT_ONCE = 2048


class _Accrual(NamedTuple):
    """For n patients and k intervals. In the last axis, Λ comes first and then its gradient.

    Attributes:
        at_risk: What accrues while the patient is at risk in the interval, shape (n, k, 1 + p).
        throughout: What would accrue if they were at risk throughout it.
    """

    at_risk: Array
    throughout: Array


class _Cells(NamedTuple):
    """For c cells, p parameters and m terms.

    Attributes:
        events, expected, variance: O, E and the variance of O − E, shape (c,).
        scores: The derivatives of the cell's log hazard in the model's parameters, shape (c, p).
        terms: Its derivatives in the terms' coefficients, shape (c, m).
    """

    events: Array
    expected: Array
    variance: Array
    scores: Array
    terms: Array


def tabulate_fit(curve: Cumulative, controls: Cohort, first: Scalar, last: Scalar) -> LifeTable:
    """The controls' life table under a fitted curve, with their departure from it."""
    edges = choose_edges(controls, first, last)
    expected = sum(
        apply_weights(_accrue(curve, part, edges).at_risk[..., 0], part).sum(axis=0)
        for part in _split(controls)
    )
    table = LifeTable(
        edges=edges,
        person_time=person_time(controls, edges),
        expected=namespace(edges).maximum(expected, 0.0),
    )
    return table._replace(departure=_estimate_departure(curve, controls, table))


def estimate_relative_bias(
    curve: Cumulative, table: LifeTable, trial: Cohort, time_weights: Array
) -> tuple[Array, Array]:
    """The share by which the trial's expected events are too low, and its standard error.

    `time_weights` has a row for each weighted test and a column for each interval.
    """
    departure, xp = table.departure, namespace(trial.times.value, table.edges)
    assert departure is not None
    exposure = expected = 0.0
    for part in _split(trial):
        cells = _make_cells(curve, part, table, departure.centre, departure.whitening)
        unexplained = cells.terms - cells.scores @ departure.explained
        weights = xp.tile(time_weights, (1, len(cells.expected) // len(table.expected)))
        exposure += (weights * cells.expected) @ unexplained
        expected += weights @ cells.expected
    mean_terms = exposure / xp.reshape(expected, (-1, 1))
    variance = ((mean_terms @ departure.covariance) * mean_terms).sum(axis=1)
    return mean_terms @ departure.coefficients, xp.sqrt(xp.maximum(variance, 0.0))


def _estimate_departure(curve: Cumulative, controls: Cohort, table: LifeTable) -> Departure:
    xp = namespace(table.edges)
    centre, whitening = _standardise(controls)
    score, information, variance = [], [], []
    for part in _split(controls):
        cells = _make_cells(curve, part, table, centre, whitening)
        columns = xp.hstack([cells.scores, cells.terms])
        score.append((cells.events - cells.expected) @ columns)
        information.append((cells.expected * columns.T) @ columns)
        if part.sampling is None:
            variance.append(information[-1])
        else:
            variance.append((cells.variance * columns.T) @ columns)
    total_information = xp.asarray(sum(information))

    # What the model's own parameters could do is no departure from it.
    size = cells.scores.shape[1]
    scale = 1 / xp.sqrt(total_information.diagonal()[:size] + 1e-300)[:, None]
    of_model = scale * total_information[:size, :size] * scale.T + 1e-9 * xp.eye(size)
    explained = scale * solve(of_model, scale * total_information[:size, size:])
    unexplained = xp.hstack([-explained.T, xp.eye(explained.shape[1])])
    penalised = unexplained @ total_information @ unexplained.T + xp.eye(len(unexplained))
    newton_step = solve(penalised, unexplained)
    return Departure(
        coefficients=newton_step @ sum(score),
        covariance=newton_step @ sum(variance) @ newton_step.T,
        explained=explained,
        centre=centre,
        whitening=whitening,
    )


def _standardise(controls: Cohort) -> tuple[Array | None, Array | None]:
    """The centre and the matrix that give the controls' covariates mean 0 and covariance I."""
    if controls.covariates is None:
        return None, None
    xp = namespace(controls.covariates)
    weights = apply_weights(1.0 * (controls.time > 0), controls)
    centre = weights @ controls.covariates / weights.sum()
    centred = controls.covariates - centre
    covariance = (weights * centred.T) @ centred / weights.sum()
    scale = 1 / xp.sqrt(xp.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
    variances, axes = eigh(scale[:, None] * covariance * scale)
    # A covariate that acts in two ways has two like columns.
    inverse_sd = xp.where(variances > 1e-9, xp.maximum(variances, 1e-9) ** -0.5, 0.0)
    return centre, scale[:, None] * axes * inverse_sd


def _make_cells(
    curve: Cumulative,
    cohort: Cohort,
    table: LifeTable,
    centre: Array | None,
    whitening: Array | None,
) -> _Cells:
    xp = namespace(cohort.times.value, table.edges)
    accrual = _accrue(curve, cohort, table.edges)

    def by_cell(values: Array) -> Array:
        if cohort.covariates is None:
            return values.sum(axis=0)
        return values.reshape(-1, *values.shape[2:])

    expected = by_cell(apply_weights(accrual.at_risk[..., 0], cohort))
    if cohort.covariates is None:
        scores = by_cell(apply_weights(accrual.at_risk[..., 1:], cohort)) / expected[:, None]
    else:
        # Over one patient's own time at risk, they would depend on that patient's event.
        scores = by_cell(accrual.throughout[..., 1:] / accrual.throughout[..., :1])
    standardised = None if cohort.covariates is None else (cohort.covariates - centre) @ whitening
    return _Cells(
        events=by_cell(apply_weights(events_by_interval(cohort, table.edges), cohort)),
        expected=expected,
        variance=by_cell(apply_variance_weights(accrual.at_risk[..., 0], cohort)),
        scores=xp.where((expected[:, None] > 1e-12) & xp.isfinite(scores), scores, 0.0),
        terms=_smooth_terms(table, standardised),
    )


def _smooth_terms(table: LifeTable, covariates: Array | None) -> Array:
    """The cosines in each cell, each scaled by its prior SD; shape (cells, terms)."""
    xp = namespace(table.expected, covariates)
    # Time is measured by the share of the controls' expected events that have passed.
    passed = (xp.cumsum(table.expected) - table.expected / 2) / table.expected.sum()
    cosines = xp.cos(np.pi * passed[:, None] * np.arange(len(_SD_IN_TIME)))
    in_time = cosines * _SD_IN_TIME
    if covariates is None:
        return in_time
    slowest = cosines[:, : len(_SD_BY_COVARIATE)] * _SD_BY_COVARIATE
    by_covariate = covariates[:, None, :, None] * slowest[None, :, None, :]
    in_time = xp.tile(in_time, (len(covariates), 1))
    return xp.hstack([in_time, by_covariate.reshape(len(in_time), -1)])


def _split(cohort: Cohort) -> Iterator[Cohort]:
    """A large cohort in parts, whose cells fit in memory. A traced one stays whole."""
    if isinstance(cohort.times.value, jax.Array):
        yield cohort
        return
    for first in range(0, len(cohort.event), _ROWS_AT_ONCE):
        yield cohort.take(slice(first, first + _ROWS_AT_ONCE))


def _accrue(curve: Cumulative, cohort: Cohort, edges: Array) -> _Accrual:
    xp = namespace(cohort.times.value, edges)
    # Without covariates, one patient's curve stands for all.
    curves, covariates = 1, None
    if cohort.covariates is not None:
        curves, covariates = len(cohort.event), xp.repeat(cohort.covariates, len(edges), axis=0)
    value, gradient = curve(xp.tile(edges, curves), covariates)
    at_edges = xp.hstack([value[:, None], gradient]).reshape(curves, len(edges), -1)

    def until(times: Times) -> Array:
        value, gradient = curve(times, cohort.covariates)
        at_time = xp.hstack([value[:, None], gradient])[:, None]
        return xp.where((edges < times.actual[:, None])[..., None], at_edges, at_time)

    accrued = until(cohort.times)
    if cohort.entry_times is not None:
        accrued = accrued - until(cohort.entry_times)
    return _Accrual(at_risk=xp.diff(accrued, axis=1), throughout=xp.diff(at_edges, axis=1))
