"""How the controls' hazard departs from the fitted one, over time and by their covariates.

This is Neyman's smooth test for a hazard (Peña 1998). The fitted log hazard is extended by slow
cosines of time, alone and times each covariate, and their coefficients are estimated by one
Newton step from the controls' martingale residuals. Applied to a trial's time at risk, they say
how far the model misstates the events that it expects of that trial.

A cell is one patient in one interval of the life table; without covariates, all patients in it.
"""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from .._data import Cohort, Times, for_variance, weighted
from .._models import Reference
from .._protocol import Departure, LifeTable, Scope, interval_edges, person_time
from .._runtime import Array, namespace
from .data import take

# The prior SD of each cosine's coefficient, from the constant on. Without this ridge, the few
# controls of a sparse interval would drown what the others show.
_SD_IN_TIME = 0.5 / np.array([1, 1, 2, 3, 4, 5, 6])
_SD_BY_COVARIATE = 0.25 / np.array([1, 1, 2])
_ROWS_AT_ONCE = 2048


def with_life_table(reference: Any, controls: Cohort | None) -> Any:
    """The reference, with the span and the life table of its controls in its scope."""
    scope = reference.scope
    if scope.life_table is not None or controls is None:
        return reference
    if scope.span is None:
        # Controls that a simulation drew, who have no weights and no delayed entry.
        last = controls.time.max()
        scope = Scope(namespace(last).stack([0 * last, last]))
    if controls.upper is not None or controls.background is not None:
        # Their martingale residuals are not observed.
        return reference
    edges = interval_edges(controls, scope.first, scope.last)
    xp, exposure = namespace(edges), person_time(controls, edges)
    if not isinstance(reference, Reference):
        events = weighted(_events_in(controls, edges), controls).sum(axis=0)
        table = LifeTable(edges=edges, person_time=exposure, expected=events)
        return reference.replace(scope=replace(scope, life_table=table))
    expected = sum(
        weighted(_expected_in(reference, rows, edges)[0], rows).sum(axis=0)
        for rows in _groups(controls)
    )
    table = LifeTable(edges=edges, person_time=exposure, expected=xp.maximum(expected, 0.0))
    table = table._replace(departure=_estimate(reference, controls, table))
    return reference.replace(scope=replace(scope, life_table=table))


def relative_bias(reference: Reference, trial: Cohort, time_weights: Array) -> tuple[Array, Array]:
    """The share by which the trial's expected events are too low, and its standard error.

    `time_weights` has a row for each weighted test and a column for each interval.
    """
    table = reference.scope.life_table
    assert table is not None and table.departure is not None
    departure, xp = table.departure, namespace(trial.times.value, table.edges)
    exposure = expected = 0.0
    for rows in _groups(trial):
        cells = _Cells(reference, rows, table, departure.centre, departure.whitening)
        unexplained = cells.terms - cells.scores @ departure.explained
        weights = xp.tile(time_weights, (1, len(cells.expected) // len(table.expected)))
        exposure += (weights * cells.expected) @ unexplained
        expected += weights @ cells.expected
    relative = exposure / xp.reshape(expected, (-1, 1))
    variance = ((relative @ departure.covariance) * relative).sum(axis=1)
    return relative @ departure.coefficients, xp.sqrt(xp.maximum(variance, 0.0))


def _estimate(reference: Reference, controls: Cohort, table: LifeTable) -> Departure:
    xp = namespace(table.edges)
    centre, whitening = _standardisation(controls)
    sums = []
    for rows in _groups(controls):
        cells = _Cells(reference, rows, table, centre, whitening)
        both = xp.hstack([cells.scores, cells.terms])
        information = (cells.expected * both.T) @ both
        variance = information if rows.sampling is None else (cells.variance * both.T) @ both
        sums.append(((cells.events - cells.expected) @ both, information, variance))
    score, information, variance = (functools.reduce(xp.add, x) for x in zip(*sums, strict=True))

    # What the model's own parameters could do is no departure from it.
    size = reference.theta.size
    scale = 1 / xp.sqrt(information.diagonal()[:size] + 1e-300)[:, None]
    of_model = scale * information[:size, :size] * scale.T + 1e-9 * xp.eye(size)
    explained = scale * xp.linalg.solve(of_model, scale * information[:size, size:])
    unexplained = xp.hstack([-explained.T, xp.eye(explained.shape[1])])
    penalised = unexplained @ information @ unexplained.T + xp.eye(len(unexplained))
    step = xp.linalg.solve(penalised, unexplained)
    return Departure(
        coefficients=step @ score,
        covariance=step @ variance @ step.T,
        explained=explained,
        centre=centre,
        whitening=whitening,
    )


def _standardisation(controls: Cohort) -> tuple[Array | None, Array | None]:
    """What makes the controls' covariates uncorrelated, with mean 0 and variance 1."""
    if controls.covariates is None:
        return None, None
    xp = namespace(controls.covariates)
    shares = weighted(1.0 * (controls.time > 0), controls)
    centre = shares @ controls.covariates / shares.sum()
    centred = controls.covariates - centre
    covariance = (shares * centred.T) @ centred / shares.sum()
    scale = 1 / xp.sqrt(xp.where(covariance.diagonal() > 0, covariance.diagonal(), 1.0))
    variances, axes = xp.linalg.eigh(scale[:, None] * covariance * scale)
    # A covariate that acts in two ways has two like columns.
    inverse_sd = xp.where(variances > 1e-9, xp.maximum(variances, 1e-9) ** -0.5, 0.0)
    return centre, scale[:, None] * axes * inverse_sd


class _Cells:
    """Vectors by cell, and matrices with a row for each cell."""

    def __init__(
        self,
        reference: Reference,
        rows: Cohort,
        table: LifeTable,
        centre: Array | None,
        whitening: Array | None,
    ) -> None:
        xp = namespace(rows.times.value, table.edges)
        each, gradient, over_interval = _expected_in(reference, rows, table.edges)

        def by_cell(values: Array) -> Array:
            if rows.covariates is None:
                return values.sum(axis=0)
            return values.reshape(-1, *values.shape[2:])

        self.events = by_cell(weighted(_events_in(rows, table.edges), rows))
        self.expected = by_cell(weighted(each, rows))
        self.variance = by_cell(for_variance(each, rows))
        # The derivatives of the cell's log hazard in the model's parameters.
        is_exposed = self.expected[:, None] > 1e-12
        if rows.covariates is None:
            scores = by_cell(weighted(gradient, rows)) / self.expected[:, None]
        else:
            # Over one patient's own time at risk, they would depend on that patient's event.
            scores = by_cell(over_interval[..., 1:] / over_interval[..., :1])
        self.scores = xp.where(is_exposed & xp.isfinite(scores), scores, 0.0)

        # Time is measured by the share of the controls' expected events that have passed.
        passed = (xp.cumsum(table.expected) - table.expected / 2) / table.expected.sum()
        cosines = xp.cos(np.pi * passed[:, None] * np.arange(len(_SD_IN_TIME)))
        self.terms = cosines * _SD_IN_TIME
        if rows.covariates is not None:
            standardised = (rows.covariates - centre) @ whitening
            slowest = cosines[:, : len(_SD_BY_COVARIATE)] * _SD_BY_COVARIATE
            products = standardised[:, None, :, None] * slowest[None, :, None, :]
            alone = xp.tile(self.terms, (len(standardised), 1))
            self.terms = xp.hstack([alone, products.reshape(len(alone), -1)])


def _groups(rows: Cohort) -> Iterator[Cohort]:
    """A large cohort in parts, whose cells fit in memory."""
    if isinstance(rows.times.value, jax.Array):
        yield rows
        return
    for first in range(0, len(rows.event), _ROWS_AT_ONCE):
        yield take(rows, slice(first, first + _ROWS_AT_ONCE))


def _events_in(rows: Cohort, edges: Array) -> Array:
    """Shape (patients, intervals): 1 for the interval that holds a patient's event."""
    reached = rows.time[:, None] <= edges[1:]
    return namespace(reached).diff(1.0 * (rows.event[:, None] & reached), axis=1, prepend=0.0)


def _expected_in(reference: Reference, rows: Cohort, edges: Array) -> tuple[Array, Array, Array]:
    """Each patient's cumulative hazard within each interval, and its gradient in a last axis.

    The third array has both side by side, for a patient who is at risk throughout the interval.
    """
    xp = namespace(rows.times.value, edges)
    count, covariates = 1, None
    if rows.covariates is not None:
        count, covariates = len(rows.event), xp.repeat(rows.covariates, len(edges), axis=0)
    value, gradient = reference.cumulative(xp.tile(edges, count), covariates)
    at_edges = xp.hstack([value[:, None], gradient]).reshape(count, len(edges), -1)

    def until(times: Times) -> Array:
        value, gradient = reference.cumulative(times, rows.covariates)
        at_time = xp.hstack([value[:, None], gradient])[:, None]
        return xp.where((edges < times.actual[:, None])[..., None], at_edges, at_time)

    accrued = (
        until(rows.times)
        if rows.entry_times is None
        else until(rows.times) - until(rows.entry_times)
    )
    within = xp.diff(accrued, axis=1)
    return within[..., 0], within[..., 1:], xp.diff(at_edges, axis=1)
