"""The controls' hazard without a family: constant in periods, and proportional in covariates.

The cox test uses no curve, but planning it needs to know how many events to expect, and when.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from .._catalogue import piecewise_exponential
from .._data import Cohort, apply_weights
from .._models import OFFSET, PROPORTIONAL_HAZARDS, Basis, Curve, reference_of
from .._protocol import Reference

# Powers of two, so that few kernels are compiled.
_PERIODS, _EVENTS_IN_A_PERIOD = (16, 8, 4, 2), 10
_NEWTON_STEPS = 25


class PiecewiseHazard(NamedTuple):
    cuts: np.ndarray
    # Of a patient whose covariates are at the `centre`.
    rates: np.ndarray
    centre: np.ndarray
    coefficients: np.ndarray

    def baseline(self, time: np.ndarray) -> np.ndarray:
        """The cumulative hazard at the centre."""
        return _time_in_periods(self.cuts, time) @ self.rates

    def relative_risk(self, rows: Cohort) -> np.ndarray:
        """Of rows that have the design's own columns."""
        columns, offset = _split_columns(rows, len(self.centre))
        return np.exp((columns - self.centre) @ self.coefficients + offset)

    def as_curve(self, controls: Reference, n: float, events: float) -> Curve:
        """A known curve for the covariates and the scope of `controls`, who were so many."""
        curve = piecewise_exponential(self.cuts.tolist()).at(rates=self.rates)
        reference, size, formulas = reference_of(curve), len(self.centre), controls.formulas
        offsets = sum(formula.has_offset for formula in formulas.values())
        effects = ((PROPORTIONAL_HAZARDS, size), *[(OFFSET + PROPORTIONAL_HAZARDS, 0)] * offsets)
        known = reference.known(
            reference.model.with_effects(effects if formulas else ()),
            np.append(reference.theta, self.coefficients),
            reference.constants,
        ).replace(
            n_controls=n,
            n_events=events,
            formulas=formulas,
            basis=Basis(np.eye(size), -self.centre) if formulas else None,
            scope=controls.scope,
        )
        return dataclasses.replace(curve, _reference=known)


def fit_piecewise(rows: Cohort, size: int) -> PiecewiseHazard:
    """By maximum likelihood. The rows have the design's own columns, `size` with a coefficient."""
    time, weights = rows.time, apply_weights(np.ones(len(rows.event)), rows)
    # A short trial sees only the early periods, so they are the finer ones. But with delayed entry
    # the first also stands for the time before it, and needs its share of the events.
    crowding = 1.5 if rows.entry is None else 1.0
    cuts = _place_cuts(time[rows.event & (weights > 0)], time.max(), crowding)
    exposure = _time_in_periods(cuts, time)
    if rows.entry is not None:
        exposure = exposure - _time_in_periods(cuts, rows.entry)
    events = np.bincount(np.searchsorted(cuts, time), weights * rows.event, len(cuts) + 1)
    columns, offset = _split_columns(rows, size)
    centre = weights @ columns / weights.sum()
    centred, coefficients = columns - centre, np.zeros(size)
    spread = np.sqrt(weights @ centred**2 / weights.sum()) + 1e-300
    scaled = centred / spread
    # Newton's method on the likelihood with the rates profiled out, which is concave. A slight
    # ridge keeps a level with no events, or two like columns, from running away.
    ridge = 1e-2
    for _ in range(_NEWTON_STEPS):
        at_risk = exposure * (weights * np.exp(scaled @ coefficients + offset))[:, None]
        shares = at_risk / (at_risk.sum(axis=0) + 1e-300)
        expected, means = shares @ events, shares.T @ scaled
        score = (weights * rows.event - expected) @ scaled - ridge * coefficients
        information = scaled.T * expected @ scaled - means.T * events @ means
        step = np.linalg.solve(information + ridge * np.eye(size), score)
        if np.abs(step).max(initial=0) < 1e-9:
            break
        coefficients = coefficients + step / max(1.0, np.abs(step).max())
    rates = np.maximum(events, 1e-6) / np.maximum(at_risk.sum(axis=0), 1e-6 * time.max())
    return PiecewiseHazard(cuts, rates, centre, coefficients / spread)


def _place_cuts(event_times: np.ndarray, last: float, crowding: float) -> np.ndarray:
    """At quantiles of the events, and between their times, since the cuts are saved."""
    distinct = np.unique(event_times)
    between = (distinct[1:] + distinct[:-1]) / 2
    if not len(between):
        return np.array([(distinct[0] or last) / 2])
    periods = next((x for x in _PERIODS if x * _EVENTS_IN_A_PERIOD <= len(event_times)), 2)
    quantiles = np.quantile(event_times, (np.arange(1, periods) / periods) ** crowding)
    cuts = between[np.abs(between - quantiles[:, None]).argmin(axis=1)]
    return np.unique([float(f"{cut:.4g}") for cut in cuts])


def _time_in_periods(cuts: np.ndarray, time: np.ndarray) -> np.ndarray:
    starts = np.append(0.0, cuts)
    return np.clip(time[:, None] - starts, 0, np.diff(starts, append=np.inf))


def _split_columns(rows: Cohort, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns that have a coefficient, and the sum of any offsets."""
    columns = np.zeros((len(rows.event), 0)) if rows.covariates is None else rows.covariates
    return columns[:, :size], columns[:, size:].sum(axis=1)
