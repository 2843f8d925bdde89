"""Survival and its area, with variances: as a cohort shows them, and as the reference expects."""

from typing import NamedTuple

import numpy as np

from .._family.calculus import gauss_legendre, unit_quadrature
from .._family.model import Rows, for_variance, weighted
from .._family.reference import Reference
from .._fitting.data import take
from .._runtime.arrays import Array, Scalar, namespace
from .risk_sets import at_risk, events_at

# A mean over patients has a curve for each, so it gets fewer nodes. A kink costs under 1e-4.
_FEW_NODES = gauss_legendre(np.r_[0, np.geomspace(1e-5, 1 / 16, 9), np.arange(2, 17) / 16], 4)


class Estimate(NamedTuple):
    value: Array
    variance: Array
    # The derivative in the log of a factor on the hazard.
    slope: Array


class ObservedCurve:
    """A Kaplan-Meier curve, for NumPy or JAX. A value that it does not reach is NaN.

    The variance is Greenwood's, or with sampling weights the infinitesimal jackknife's.
    """

    def __init__(self, rows: Rows) -> None:
        self.xp = xp = namespace(rows.time.value)
        self.rows = rows = take(rows, xp.argsort(rows.time.actual))
        self.time, self.events = rows.time.actual, weighted(1.0 * rows.event, rows)
        exposed, tied = at_risk(rows, self.time), events_at(self.time, rows.event, rows.weight)
        self.exposed = xp.where(self.events > 0, exposed, 1.0)
        self.left = xp.where(exposed - tied > 1e-12 * exposed, exposed - tied, 0.0)
        # Tied events share their step, so that each row can be treated alone.
        steps = (self.left / self.exposed) ** (self.events / xp.where(tied > 0, tied, 1.0))
        self.steps = xp.cumprod(xp.where(self.events > 0, steps, 1.0))
        self.last = xp.where(weighted(xp.ones_like(self.time), rows) > 0, self.time, 0.0).max()

    def _estimate(self, t: Scalar, value: Array, remaining: Array, slope: Array) -> Estimate:
        """`remaining` is the part of the value that each row's step multiplies."""
        xp, rows = self.xp, self.rows
        jumps = xp.where(rows.event & (self.left > 0), remaining / self.left, 0.0)
        value = xp.where((self.last >= t) | (self.steps[-1] == 0), value, xp.nan)
        shares = jumps * self.events / self.exposed
        if rows.sampling is None:
            return Estimate(value, shares @ remaining, slope)
        expected = xp.append(0.0, xp.cumsum(shares))
        influence = jumps - expected[xp.searchsorted(self.time, self.time, side="right")]
        if rows.entry is not None:
            missed = expected[xp.searchsorted(self.time, rows.entry.actual, side="right")]
            influence += xp.where(rows.entry.actual > 0, missed, 0.0)
        return Estimate(value, for_variance(influence**2, rows).sum(), slope)

    def survival(self, t: Scalar) -> Estimate:
        value = self.xp.where(self.time <= t, self.steps, 1.0).min()
        return self._estimate(t, value, value * (self.time <= t), _times_log(value))

    def area(self, t: Scalar) -> Estimate:
        time = self.xp.minimum(self.time, t)
        widths = self.xp.diff(time, append=t)
        remaining = self.xp.cumsum((self.steps * widths)[::-1])[::-1]
        return self._estimate(t, time[0] + remaining[0], remaining, _times_log(self.steps) @ widths)


def _times_log(survival: Array) -> Array:
    xp = namespace(survival)
    return survival * xp.log(xp.where(survival > 0, survival, 1.0))


class StandardisedCurve(NamedTuple):
    """The mean of the reference's curves for these patients, with its hazard times a ratio."""

    curve: Reference
    patients: Rows
    log_ratio: Scalar = 0.0

    def survival(self, t: Scalar) -> Estimate:
        return self._sum(np.ones(1) * t, np.ones(1))

    def area(self, t: Scalar) -> Estimate:
        nodes, weights = unit_quadrature() if self.patients.covariates is None else _FEW_NODES
        return self._sum(t * nodes, t * weights)

    def _sum(self, times: Array, weights: Array) -> Estimate:
        xp, covariates = namespace(self.curve.theta), self.patients.covariates
        if covariates is not None:
            shares = weighted(xp.ones(len(covariates)), self.patients)
            times, weights = xp.tile(times, len(shares)), xp.outer(shares, weights) / shares.sum()
            covariates = xp.repeat(covariates, weights.shape[1], axis=0)
        cumulative, gradient = self.curve.cumulative(xp.asarray(times), covariates)
        ratio = xp.exp(self.log_ratio)
        mass = weights.ravel() * xp.exp(-ratio * cumulative)
        moves = xp.where(mass[:, None] > 0, ratio * mass[:, None] * gradient, 0.0).sum(axis=0)
        variance = self.curve.variance_of(moves[None, :], mass.sum())[0, 0]
        return Estimate(
            mass.sum(), variance, -xp.where(mass > 0, ratio * mass * cumulative, 0).sum()
        )


def limits(survival: Scalar, spread: Scalar) -> tuple[Array, Array]:
    """An interval for a share that is symmetric in log(−log), from its half-width as it is."""
    power = np.exp(np.where(spread == 0, 0.0, spread / (survival * np.log(survival))))
    return survival ** (1 / power), survival**power
