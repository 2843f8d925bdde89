"""What a test statistic is computed from: one trial and one reference curve."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

from .._arrays import Array, namespace
from .._family.model import Model, Rows, Times, with_gradient


@dataclass(frozen=True)
class Evidence:
    """NumPy arrays in a single analysis; traced arrays for one replicate of a batch."""

    model: Model
    theta: Array
    constants: Array
    covariance: Array
    undetermined: Array
    trial: Rows
    control: Rows | None = None
    # A compiled stand-in for `cumulative`, for use outside a trace.
    on_host: Callable[[Array, Array], tuple[Array, Array]] | None = None

    def cumulative(self, times: Times, covariates: Array = None) -> tuple[Array, Array]:
        """The reference's Λ at a vector of times, and its gradient in `theta`, row by row."""
        if self.on_host:
            return self.on_host(times.actual, covariates)
        value, gradient = with_gradient(
            lambda at: self.model.hazards(at, self.constants, times, covariates)[0], self.theta, 0
        )
        return value, gradient.T

    def variance_of(self, gradient: Array, size: Array) -> Array:
        """G C Gᵀ by the delta method, for quantities of about this `size` with gradients G.

        It is NaN if they move in a direction that the controls leave undetermined.
        """
        xp = namespace(gradient, self.covariance)
        drift = xp.abs(_product(gradient, self.undetermined.T)).sum(axis=1)
        variance = _product(_product(gradient, self.covariance), gradient.T)
        return xp.where(xp.all(drift <= 1e-4 * xp.abs(size) + 1e-9), variance, xp.nan)

    def cut_at(self, t_max: float | None) -> "Evidence":
        return dataclasses.replace(self, trial=cut_at(self.trial, t_max))


def _product(left: Array, right: Array) -> Array:
    # For matrices this small, XLA fuses a sum and would call a library for `@`.
    return (left[:, :, None] * right[None, :, :]).sum(axis=1)


def cut_at(rows: Rows, t_max: float | None) -> Rows:
    """The cohort as if follow-up had ended at `t_max`."""
    if t_max is None:
        return rows
    xp = namespace(rows.time.value)

    def cut(times: Times) -> Times:
        log = xp.minimum(times.log, xp.log(t_max))
        return Times(xp.minimum(times.value, t_max), log, times.positive)

    return rows._replace(
        time=cut(rows.time),
        event=rows.event & (rows.time.actual <= t_max),
        entry=None if rows.entry is None else cut(rows.entry),
    )
