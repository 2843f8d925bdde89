"""A user's own statistic of a whole simulated study."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Var, jaxpr_as_fun

from .._data import Times
from .._fitting import Reason
from .._models import Layout, kind_of, traced_for_user, unpack
from .._runtime import Array
from .._util import InputError
from .counts import Comparison
from .estimate import Estimate, estimate_of

_FORM = "It takes one oj.Replicate, or with @oj.method above it, one patient"


class _Fields(NamedTuple):
    control_time: Array
    control_event: Array
    trial_time: Array
    trial_event: Array
    params: dict[str, Array]
    cumulative_hazard: Callable[[Array], Array]


class Replicate(_Fields):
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
    _estimate: Callable[[], Estimate]

    @property
    def estimate(self) -> Estimate:
        """The fit, as `oj.core.oslr_test` takes it."""
        return self._estimate()

    @property
    def cov(self) -> Array:
        """The covariance of the estimates, as in `estimate`."""
        return self.estimate.cov

    def _replace(self, **changes: Any) -> "Replicate":
        own = Replicate(**self._asdict() | changes)
        vars(own).update(vars(self))
        return own


def custom_statistic(
    function: Callable[[Replicate], Any],
    comparison: Comparison,
    layout: Layout,
    entries: tuple[Array | None, Array | None],
    failed: Any,
) -> Array:
    fit, trial, control = comparison
    model, name = fit.model, getattr(function, "__name__", "your statistic")

    def statistic(theta: Array, covariance: Array, loglik: Array, reason: Array) -> Any:
        def cumulative_hazard(t: Any) -> Any:
            t = t if trial.covariates is None else jnp.broadcast_to(t, trial.event.shape)
            rows = Times.of(jnp.ravel(jnp.asarray(t, float))), trial.covariates
            return model.hazards(theta, fit.constants, *rows)[0].reshape(jnp.shape(t))

        params = unpack(model.free, theta) | unpack(model.held, fit.constants)
        controls: Any = (None, None) if control is None else (control.time, control.event)
        fields = *controls, trial.time, trial.event, params, cumulative_hazard
        own = Replicate._make(fields)
        curve = fit.replace(theta=theta, covariance=covariance, loglik=loglik)
        own._estimate = lambda: estimate_of(curve, layout, reason)
        own.control_entry, own.trial_entry = entries
        if trial.covariates is not None:
            own.trial_covariates = layout.columns(trial.covariates)
            own.control_covariates = layout.columns(control.covariates) if control else None  # type: ignore[arg-type]
        with traced_for_user(name, _FORM):
            value = function(own)
        if kind := kind_of(value):
            raise InputError(
                f"{name} must return one number: a Z score, negative for a benefit. It returned "
                f"{kind}. For estimates, use estimands=."
            )
        return jnp.asarray(value, float)

    given = [jnp.where(failed, jnp.nan, x) for x in (fit.theta, fit.covariance, fit.loglik)]
    # A curve that was not fitted here has no reason of its own.
    given.append(failed * Reason.NO_MAXIMUM.value if fit.reason is None else fit.reason)
    closed = jax.make_jaxpr(statistic)(*given)
    *of_fit, of_status = _used(closed.jaxpr)
    value = jaxpr_as_fun(closed)(*given)[0]
    # A comparison would hide the NaN of a failed fit.
    return jnp.where(failed, jnp.nan, value) if any(of_fit) and not of_status else value


def _used(jaxpr: Any) -> list[bool]:
    """For each argument, whether the result depends on it."""
    needed = {atom for atom in jaxpr.outvars if isinstance(atom, Var)}
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(equation.outvars):
            needed.update(atom for atom in equation.invars if isinstance(atom, Var))
    return [atom in needed for atom in jaxpr.invars]
