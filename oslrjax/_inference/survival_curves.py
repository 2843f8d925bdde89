"""Survival and its area, with variances: as a cohort shows them, and as the reference expects."""

from typing import Any, NamedTuple

import numpy as np

from .._data import (
    TIE_TOLERANCE,
    Cohort,
    apply_variance_weights,
    apply_weights,
    at_risk,
    events_at,
    tie_cohorts,
)
from .._fitting import take
from .._models import FEW_NODES, ParametricReference, unit_quadrature
from .._protocol import Contrast, case_mix
from .._runtime import Array, Scalar, namespace
from .._util import InputError

_CELLS = np.linspace(0, 1, 129) ** 1.5


class PointEstimate(NamedTuple):
    value: Array
    variance: Array
    # The derivative in the log of a factor on the hazard.
    slope: Array
    # Each patient's influence on the value.
    influence: Array | None = None


class ObservedCurve:
    """A Kaplan-Meier curve, for NumPy or JAX. A value that it does not reach is NaN.

    The variance is Greenwood's, or with sampling weights the infinitesimal jackknife's.
    """

    def __init__(self, rows: Cohort) -> None:
        self.xp = xp = namespace(rows.times.value)
        (rows,) = tie_cohorts(rows)
        self.order = xp.argsort(rows.time)
        self.rows = rows = take(rows, self.order)
        self.time, self.events = rows.time, apply_weights(1.0 * rows.event, rows)
        exposed, tied = at_risk(rows, self.time), events_at(self.time, rows.event, rows.weight)
        self.exposed = xp.where(self.events > 0, exposed, 1.0)
        self.left = xp.where(exposed - tied > 1e-12 * exposed, exposed - tied, 0.0)
        # Tied events share their step, so that each row can be treated alone.
        steps = (self.left / self.exposed) ** (self.events / xp.where(tied > 0, tied, 1.0))
        self.steps = xp.cumprod(xp.where(self.events > 0, steps, 1.0))
        self.last = xp.where(apply_weights(xp.ones_like(self.time), rows) > 0, self.time, 0.0).max()

    def _estimate(self, t: Scalar, value: Array, remaining: Array, slope: Array) -> PointEstimate:
        """`remaining` is the part of the value that each row's step multiplies."""
        xp, rows = self.xp, self.rows
        jumps = xp.where(rows.event & (self.left > 0), remaining / self.left, 0.0)
        is_reached = self.last >= t * (1 - TIE_TOLERANCE)
        value = xp.where(is_reached | (self.steps[-1] == 0), value, xp.nan)
        shares = jumps * self.events / self.exposed
        expected = xp.append(0.0, xp.cumsum(shares))
        influence = jumps - expected[xp.searchsorted(self.time, self.time, side="right")]
        if rows.entry is not None:
            missed = expected[xp.searchsorted(self.time, rows.entry, side="right")]
            influence += xp.where(rows.entry > 0, missed, 0.0)
        jackknife = rows.sampling is not None
        variance = (
            apply_variance_weights(influence**2, rows).sum() if jackknife else shares @ remaining
        )
        return PointEstimate(value, variance, slope, -influence[xp.argsort(self.order)])

    def survival(self, t: Scalar) -> PointEstimate:
        is_by_then = self.time <= t * (1 + TIE_TOLERANCE)
        value = self.xp.where(is_by_then, self.steps, 1.0).min()
        return self._estimate(t, value, self.xp.where(is_by_then, value, 0.0), _times_log(value))

    def area(self, t: Scalar) -> PointEstimate:
        time = self.xp.minimum(self.time, t)
        widths = self.xp.diff(time, append=t)
        remaining = self.xp.cumsum((self.steps * widths)[::-1])[::-1]
        return self._estimate(t, time[0] + remaining[0], remaining, _times_log(self.steps) @ widths)


def entered_from(rows: Cohort) -> Any:
    """The first entry. A Kaplan-Meier curve is that of the patients who are alive then."""
    if rows.entry_times is None:
        return 0.0
    xp, counted = namespace(rows.entry_times.value), rows.time > rows.entry
    counted &= apply_weights(xp.ones_like(rows.times.value), rows) > 0
    return xp.where(counted, rows.entry, rows.time.max()).min()


def check_unbroken(rows: Cohort, until: float) -> None:
    if rows.entry is None:
        return
    (rows,) = tie_cohorts(rows)
    assert rows.entry is not None
    entry = rows.entry
    later = entry[(entry > entered_from(rows)) & (entry < until) & (rows.time > entry)]
    if len(gaps := later[at_risk(rows, later) <= 1e-12]):
        raise InputError(
            f"With this delayed entry nobody is at risk just before time {gaps.max():.6g}, so the "
            "Kaplan-Meier curve is broken there. Give the earlier patients that entry, and leave "
            "out those who do not reach it."
        )


def _times_log(survival: Array) -> Array:
    xp = namespace(survival)
    return survival * xp.log(xp.where(survival > 0, survival, 1.0))


class StandardisedCurve(NamedTuple):
    """What a reference, with its hazard times a ratio, expects of these patients' own curve.

    That is the mean of their curves, from the first entry on.
    """

    curve: ParametricReference
    patients: Cohort
    log_ratio: Scalar = 0.0

    def survival(self, t: Scalar) -> Contrast:
        if self._has_changing_mix:
            return self._of_entrants(t, area=False)
        return self._sum(np.ones(1) * t, np.ones(1))

    def area(self, t: Scalar) -> Contrast:
        if self._has_changing_mix:
            return self._of_entrants(t, area=True)
        nodes, weights = unit_quadrature() if self.patients.covariates is None else FEW_NODES
        start = namespace(self.curve.theta).minimum(entered_from(self.patients), t)
        own = self._sum(start + (t - start) * nodes, (t - start) * weights)
        return own._replace(expected=own.expected + start)

    @property
    def _has_changing_mix(self) -> bool:
        return self.patients.entry is not None and self.patients.covariates is not None

    def _at(self, times: Array) -> tuple[Array, Array]:
        """Λ and its gradient, by patient and time. Without covariates one stands for all."""
        xp, covariates = namespace(self.curve.theta), self.patients.covariates
        count = 1 if covariates is None else len(covariates)
        repeated = None if covariates is None else xp.repeat(covariates, len(times), axis=0)
        found = self.curve.cumulative(xp.tile(xp.asarray(times), count), repeated)
        value, gradient = (xp.exp(self.log_ratio) * own for own in found)
        return value.reshape(count, -1), gradient.reshape(count, len(times), -1)

    def _sum(self, times: Array, weights: Array) -> Contrast:
        xp, patients = namespace(self.curve.theta), self.patients
        if patients.entry is None:
            cumulative, gradient = self._at(times)
        else:
            start = entered_from(patients)
            found = self._at(xp.append(start, xp.maximum(times, start)))
            cumulative, gradient = (own[:, 1:] - own[:, :1] for own in found)
        if patients.covariates is not None:
            shares = apply_weights(xp.ones(len(patients.event)), patients)
            weights = xp.outer(shares, weights) / shares.sum()
        return self._of_curves(weights, cumulative, gradient)

    def along(self, times: np.ndarray) -> np.ndarray:
        """Survival at each of these rising times."""
        if not self._has_changing_mix:
            return np.array([self.survival(t).expected[0] for t in times])
        edges, cumulative, _ = self._entrants(times[-1])
        return np.exp(-np.interp(times, edges, np.append(0.0, cumulative)))

    def _entrants(self, t: Scalar) -> tuple[Array, Array, Array]:
        """Cells of time up to `t`, and at the end of each the cumulative hazard and its gradient.

        The hazard is the mean of the patients who are expected to be at risk in the cell.
        """
        xp, patients, start = (
            namespace(self.curve.theta),
            self.patients,
            entered_from(self.patients),
        )
        assert patients.entry_times is not None
        span, count = xp.maximum(t - start, 0.0), len(patients.event)
        # The mix jumps where patients enter, so cells also end at some of the entries.
        entries = xp.sort(patients.entry)[np.linspace(0, count - 1, 33).astype(int)]
        times = start + xp.sort(xp.append(span * _CELLS, xp.clip(entries - start, 0.0, span)))
        (cumulative, gradient), widths = self._at(times), xp.diff(times)
        before = self.curve.cumulative(patients.entry_times, patients.covariates)[0]
        since = (cumulative[:, 1:] + cumulative[:, :-1]) / 2
        since -= xp.exp(self.log_ratio) * before[:, None]
        entered = xp.clip(
            (times[1:] - patients.entry_times.actual[:, None]) / (widths + 1e-300), 0, 1
        )
        shares = apply_weights(entered * xp.exp(-xp.clip(since, 0.0, 600.0)), patients)
        shares /= shares.sum(axis=0) + 1e-300
        mean = xp.cumsum((shares * xp.diff(cumulative, axis=1)).sum(axis=0))
        slopes = xp.cumsum((shares[..., None] * xp.diff(gradient, axis=1)).sum(axis=0), axis=0)
        return times, mean, slopes

    def _of_entrants(self, t: Scalar, area: bool) -> Contrast:
        xp, (times, mean, slopes) = namespace(self.curve.theta), self._entrants(t)
        widths, start = xp.diff(times), times[0]
        if not area:
            return self._of_curves(np.ones(1), mean[-1:], slopes[-1:])
        own = self._of_curves((widths + xp.append(widths[1:], 0.0)) / 2, mean, slopes)
        return own._replace(expected=own.expected + xp.minimum(start, t) + widths[0] / 2)

    def _of_curves(self, weights: Array, cumulative: Array, gradient: Array) -> Contrast:
        xp = namespace(self.curve.theta)
        mass = (weights * xp.exp(-cumulative)).ravel()[:, None]
        moves, slope = (
            -xp.where(mass > 0, mass * own.reshape(len(mass), -1), 0.0).sum(axis=0)
            for own in (gradient, cumulative)
        )
        return Contrast.of_reference(mass.sum(axis=0), moves[None], slope, case_mix(self.patients))


def against(own: PointEstimate, expected: Contrast) -> Contrast:
    """A cohort's survival or area, set against what the reference expects of it."""
    xp = namespace(own.value, expected.expected)
    variance = xp.reshape(own.variance, (1, 1))
    residuals = None if own.influence is None else own.influence[:, None]
    return expected._replace(
        observed=xp.reshape(own.value, (1,)),
        by_events=variance,
        by_exposure=variance,
        residuals=residuals,
    )


def limits(survival: Scalar, spread: Scalar) -> tuple[Array, Array]:
    """An interval for a share that is symmetric in log(−log), from its half-width as it is."""
    power = np.exp(np.where(spread == 0, 0.0, spread / (survival * np.log(survival))))
    return survival ** (1 / power), survival**power
