"""A user's own statistic of a whole simulated study, and the `Replicate` that it receives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .._data import Times
from .._fitting import Reason
from .._models import Layout, describe_non_number, explain_tracing_errors, unpack
from .._runtime import Array, PyTree
from .._symbolic import call_trace, used_arguments
from .._util import InputError
from .counts import Comparison
from .estimate import Estimate, make_estimate

_FORM = "It takes one oj.Replicate, or with @oj.method above it, one patient"


class _Unpacked(NamedTuple):
    control_time: Array | None
    control_event: Array | None
    trial_time: Array
    trial_event: Array
    params: dict[str, Array]
    cumulative_hazard: Callable[[Array], Array]


class Replicate(_Unpacked):
    """What your own statistic receives: one simulated study and the fit to its controls.

    Events are booleans. `params` is on the natural scale, and `cumulative_hazard` is the fitted Λ.
    With covariates it takes a time for each trial patient. With no simulated controls, their
    columns are None. It unpacks into these six.

    Where the fit fails, so does a statistic that uses it, unless it reads `estimate.converged`.

    Attributes:
        control_entry, trial_entry: The calendar times of recruitment, from which each patient's
            own time counts; None for a generator. They are no delayed entry.
        control_covariates, trial_covariates: The fit's columns by name; None if it has none.
    """

    control_entry: Array | None = None
    trial_entry: Array | None = None
    control_covariates: dict[str, Array] | None = None
    trial_covariates: dict[str, Array] | None = None
    _make_estimate: Callable[[], Estimate]

    @property
    def estimate(self) -> Estimate:
        """The fit, as `oj.core.oslr_test` takes it."""
        return self._make_estimate()

    @property
    def cov(self) -> Array:
        """The covariance of the estimates, as in `estimate`."""
        return self.estimate.cov

    def _replace(self, **changes: PyTree) -> "Replicate":
        changed = Replicate(**self._asdict() | changes)
        vars(changed).update(vars(self))
        return changed


def _make_replicate(
    comparison: Comparison,
    layout: Layout,
    recruitment: tuple[Array | None, Array | None],
    reason: Array,
) -> Replicate:
    fit, trial, control = comparison.curve, comparison.trial, comparison.control
    model = fit.model

    def cumulative_hazard(t: ArrayLike) -> Array:
        if trial.covariates is not None:
            t = jnp.broadcast_to(t, trial.event.shape)
        times = Times.of(jnp.ravel(jnp.asarray(t, float)))
        cumulative, _ = model.hazards(fit.theta, fit.constants, times, trial.covariates)
        return cumulative.reshape(jnp.shape(t))

    replicate = Replicate(
        control_time=None if control is None else control.time,
        control_event=None if control is None else control.event,
        trial_time=trial.time,
        trial_event=trial.event,
        params=unpack(model.free, fit.theta) | unpack(model.fixed_parameters, fit.constants),
        cumulative_hazard=cumulative_hazard,
    )
    replicate._make_estimate = lambda: make_estimate(fit, layout, reason)
    replicate.control_entry, replicate.trial_entry = recruitment
    if trial.covariates is not None:
        replicate.trial_covariates = layout.columns(trial.covariates)
    if control is not None and control.covariates is not None:
        replicate.control_covariates = layout.columns(control.covariates)
    return replicate


def evaluate_statistic(
    function: Callable[[Replicate], Array],
    comparison: Comparison,
    layout: Layout,
    recruitment: tuple[Array | None, Array | None],
    has_failed: Array | bool,
) -> Array:
    """A user's Z for one run. It is NaN if it rests on a fit that `has_failed`, and never asks."""
    fit, name = comparison.curve, getattr(function, "__name__", "your statistic")

    def statistic(theta: Array, covariance: Array, loglik: Array, reason: Array) -> Array:
        curve = fit.replace(theta=theta, covariance=covariance, loglik=loglik)
        replicate = _make_replicate(
            comparison._replace(reference=curve), layout, recruitment, reason
        )
        with explain_tracing_errors(name, _FORM):
            z = function(replicate)
        if description := describe_non_number(z):
            raise InputError(
                f"{name} must return one number: a Z score, negative for a benefit. It returned "
                f"{description}. For estimates, use estimands=."
            )
        return jnp.asarray(z, float)

    estimates = [jnp.where(has_failed, jnp.nan, a) for a in (fit.theta, fit.covariance, fit.loglik)]
    # A curve that was not fitted here has no reason of its own.
    reason = jnp.where(has_failed, Reason.NO_MAXIMUM.value, 0) if fit.reason is None else fit.reason
    trace = jax.make_jaxpr(statistic)(*estimates, reason)
    *uses_estimates, uses_reason = used_arguments(trace)
    z = call_trace(trace, *estimates, reason)
    # A comparison within the statistic would hide the NaN of a failed fit.
    return jnp.where(has_failed, jnp.nan, z) if any(uses_estimates) and not uses_reason else z
