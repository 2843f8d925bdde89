"""Fitting one family to many cohorts at once, each to the maximum that `fit` would find."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._arrays import Array, to_numpy
from .._compile import compiled
from .._errors import DeclarationError, InputError
from .._family.family import Family, FromData
from .._family.guard import fallback_note
from .._family.model import Model, Rows, Times, with_hessian
from .._family.parameters import pack, unpack
from .data import Controls, take
from .fit import fit_controls
from .newton import maximise
from .problem import Problem, real_elements
from .result import Fit
from .sweep import sweep

# A batch runs as long as its slowest member, so one that needs more is finished alone.
_EVALUATIONS = 20
# The step after this Newton decrement leaves an error near 1e-9 in theta and 1e-6 in Z.
_TOLERANCE = 1e-9
AUDITED = 16


class Estimates(NamedTuple):
    """One row for each cohort. A fit that failed has NaN for its log-likelihood."""

    theta: Array
    constants: Array
    covariance: Array
    undetermined: Array
    loglik: Array


@compiled(static=3)
def fit_batch(
    model: Model,
    from_data: FromData | None,
    placed: tuple[str, ...],
    start: Array,
    constants: Array,
    cohorts: Rows,
) -> Estimates:
    """Regular maxima only: a boundary or a flat direction needs the diagnosis of a single fit."""
    real = real_elements(model)

    def fit_one(rows: Rows) -> Estimates:
        theta, held = start, constants
        if from_data:
            values = from_data(rows.time.actual, rows.event)
            theta = pack(model.free, unpack(model.free, start) | values)
            held = pack(model.held, unpack(model.held, held) | {key: values[key] for key in placed})
        events = rows.event.sum(dtype=float)

        def derivatives(at: Array) -> tuple[Array, Array, Array]:
            return with_hessian(lambda x: model.loglik(x, held, rows), at)

        found = maximise(derivatives, theta, real, events, _EVALUATIONS, _TOLERANCE)
        covariance, definite, _ = sweep(found.information, 1e-8)
        regular = found.converged & definite & (events > 0)
        # On the way to a limit the likelihood levels off, and the variance grows without bound.
        regular &= jnp.all(real | (covariance.diagonal() < 1e4))
        loglik = jnp.where(regular, found.loglik, jnp.nan)
        return Estimates(found.theta, held, covariance, jnp.zeros_like(covariance), loglik)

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
            return cls(family, np.zeros(len(family._model.kinds)), one_by_one=True)
        # From a boundary, Newton steps would never find their way back inside.
        interior = pilot.converged and not pilot._irregular
        start = pilot._theta if interior else np.asarray(pilot._start)
        fitter = cls(family, start, one_by_one=not pilot._smooth)
        if fitter.one_by_one or (start.size <= 2 and family._model.identity):
            return fitter._following(pilot)
        cohorts = to_numpy(audit())
        fitter = fitter._following(pilot)._guarded(cohorts)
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

    def _following(self, pilot: Fit) -> "BatchFitter":
        return self._as_written() if pilot.family._declaration.as_written else self

    def _guarded(self, cohorts: Rows) -> "BatchFitter":
        """The batch is a program of its own, so it is held to the one that the guard has seen."""
        estimates = to_numpy(self.compiled_fits(cohorts))
        for index in np.flatnonzero(np.isfinite(estimates.loglik))[:2]:
            theta, constants, covariance, _, loglik = take(estimates, index)
            rows = take(cohorts, index)
            rows = rows._replace(time=Times.of(rows.time.actual))
            single = Problem(self.family._model, constants, rows).newton(theta, 1)
            gaps = (
                single.loglik - loglik,
                single.score @ covariance @ single.score,
                np.sum(single.information * covariance) / theta.size - 1,
            )
            if not np.abs(gaps).max() < 1e-2:
                return self._as_written()
        return self

    def compiled_fits(self, cohorts: Rows) -> Estimates:
        return fit_batch(*self.arguments(), cohorts)

    def arguments(self) -> tuple[Array, ...]:
        family, model = self.family, self.family._model
        placed = {p.name: np.ones(p.shape) for p in model.held if p.name not in family._fixed}
        constants = pack(model.held, {**placed, **family._fixed})
        return model, family._from_data if placed else None, tuple(placed), self.start, constants

    def __call__(self, cohorts: Rows, count: int) -> Estimates:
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
                own = (fit._theta, fit._constants, fit._covariance, fit._undetermined, fit.loglik)
                for column, value in zip(estimates, own, strict=True):
                    column[index] = value
        return estimates
