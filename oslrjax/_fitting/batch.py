"""Fitting one family to many cohorts at once, each to the maximum that `fit` would find."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np

from .._base.errors import DeclarationError, InputError
from .._family.family import Family, FromData
from .._family.guard import fallback_note
from .._family.model import Model, Rows, Times
from .._family.parameters import pack, unpack
from .._family.reference import Reference
from .._runtime.arrays import Array, to_numpy
from .._runtime.compile import compiled
from .data import Controls, take
from .fit import fit_controls
from .problem import Problem
from .regular import climb, regular_maximum
from .result import Fit

# A batch runs as long as its slowest member, so one that needs more is finished alone.
_EVALUATIONS = 20
# The step after this Newton decrement leaves an error near 1e-9 in theta and 1e-6 in Z.
_TOLERANCE = 1e-9
AUDITED = 16


@compiled(static=3)
def fit_batch(
    model: Model,
    from_data: FromData | None,
    placed: tuple[str, ...],
    start: Array,
    constants: Array,
    cohorts: Rows,
) -> Reference:
    """A reference for each cohort. What has no regular maximum is left to a single fit."""

    def fit_one(rows: Rows) -> Reference:
        theta, held = start, constants
        if from_data:
            values = from_data(rows.time.actual, rows.event)
            theta = pack(model.free, unpack(model.free, start) | values)
            held = pack(model.held, unpack(model.held, held) | {key: values[key] for key in placed})
        found = climb(model, theta, held, rows, _EVALUATIONS, _TOLERANCE)
        return regular_maximum(model, held, found, 1e-8)

    return jax.vmap(fit_one)(cohorts)


def fit_or_none(family: Family, rows: Rows, guard: bool = False) -> Fit | None:
    if not rows.event.any():
        return None
    try:
        # With a mask for times of 0, as a user's cohort has, it shares that compiled code.
        rows = rows._replace(time=Times.of(rows.time.actual))
        return fit_controls(family, Controls(rows, {}), guard=guard)
    except DeclarationError:
        raise
    except InputError:
        return None


@dataclass(frozen=True)
class BatchFitter:
    family: Family
    start: np.ndarray
    # Set if one start does not find the highest maximum, so that each cohort needs a full search.
    one_by_one: bool = False
    notes: tuple[str, ...] = ()

    @classmethod
    def from_pilot(
        cls, family: Family, pilot: Fit | None, audit: Callable[[], Rows]
    ) -> "BatchFitter":
        """Start where a like cohort ended, and check on the `audit` cohorts that this is enough."""
        if pilot is None:
            return cls(family, np.zeros(len(family._model.domains)), one_by_one=True)
        # From a boundary, Newton steps would never find their way back inside.
        origin = pilot._reference.origin
        interior = pilot.converged and not origin.irregular
        start = pilot._reference.theta if interior else np.asarray(origin.start)
        fitter = cls(family, start, one_by_one=not origin.smooth)
        if pilot.family._declaration.as_written:
            fitter = fitter._as_written()
        if fitter.one_by_one or (start.size <= 2 and family._model.identity):
            return fitter
        cohorts = to_numpy(audit())
        fitter = fitter._guarded(cohorts)
        if start.size > 2:
            logliks = np.asarray(fitter.compiled_fits(cohorts).loglik)[:AUDITED]
            for index in np.flatnonzero(np.isfinite(logliks)):
                full = fit_or_none(fitter.family, take(cohorts, index))
                if full and full.converged and full.loglik > logliks[index] + 1e-4:
                    return dataclasses.replace(fitter, one_by_one=True)
        return fitter

    def _as_written(self) -> "BatchFitter":
        if self.family._declaration.as_written:
            return self
        note = fallback_note(self.family.name, "in a pilot run")
        return dataclasses.replace(self, family=self.family._as_written(), notes=(note,))

    def _guarded(self, cohorts: Rows) -> "BatchFitter":
        """The batch is a program of its own, so it is held to the one that the guard has seen."""
        estimates = to_numpy(self.compiled_fits(cohorts))
        for index in np.flatnonzero(np.isfinite(estimates.loglik))[:2]:
            own, rows = take((estimates, cohorts), index)
            rows = rows._replace(time=Times.of(rows.time.actual))
            single = Problem(own.model, own.constants, rows).newton(own.theta, 1)
            gaps = (
                single.loglik - own.loglik,
                single.score @ own.covariance @ single.score,
                np.sum(single.information * own.covariance) / own.theta.size - 1,
            )
            if not np.abs(gaps).max() < 1e-2:
                return self._as_written()
        return self

    def compiled_fits(self, cohorts: Rows) -> Reference:
        return fit_batch(*self.arguments(), cohorts)

    def arguments(self) -> tuple[Model, FromData | None, tuple[str, ...], Array, Array]:
        family, model = self.family, self.family._model
        placed = {p.name: np.ones(p.shape) for p in model.held if p.name not in family._fixed}
        constants = pack(model.held, {**placed, **family._fixed})
        return model, family._from_data if placed else None, tuple(placed), self.start, constants

    def __call__(self, cohorts: Rows, count: int) -> Reference:
        """Fit the first `count` cohorts; any others are only padding."""
        estimates = self.compiled_fits(cohorts)
        unfinished = np.isnan(np.asarray(estimates.loglik)[:count]) | self.one_by_one
        if not unfinished.any():
            return estimates
        estimates, cohorts = jax.tree.map(np.array, estimates), to_numpy(cohorts)
        for index in np.flatnonzero(unfinished):
            fit = fit_or_none(self.family, take(cohorts, index))
            estimates.loglik[index] = np.nan
            if fit and fit.converged:
                for column, value in zip(
                    *map(jax.tree.leaves, (estimates, fit._reference)), strict=True
                ):
                    column[index] = value
        return estimates
