"""A family's functions of time and of data, pure and in terms of working parameters."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._data import Cohort, Times
from .._runtime import Array
from .._util import InputError, as_times
from .calculus import area_under_survival, invert
from .model import Model


def _hazards(
    model: Model, theta: Array, constants: Array, time: Array, covariates: Array | None
) -> tuple[Array, Array]:
    limit = jnp.sqrt(jnp.finfo(time.dtype).max)
    return model.hazards(theta, constants, Times.of(jnp.minimum(time, limit)), covariates)


def cumulative_hazard(
    model: Model, theta: Array, constants: Array, time: Array, covariates: Array | None = None
) -> Array:
    return _hazards(model, theta, constants, time, covariates)[0]


def survival(
    model: Model, theta: Array, constants: Array, time: Array, covariates: Array | None = None
) -> Array:
    return jnp.exp(-cumulative_hazard(model, theta, constants, time, covariates))


def hazard(
    model: Model, theta: Array, constants: Array, time: Array, covariates: Array | None = None
) -> Array:
    """At t = 0 this is the limit from the right."""
    # Evenly spaced in log t, with room for a cube of the smallest or of its inverse.
    early = float(jnp.finfo(time.dtype).tiny) ** np.array([0.3, 0.2, 0.1])
    times = jnp.where(time == 0, early[:, None], time).astype(time.dtype)
    logs = jax.vmap(lambda own: _hazards(model, theta, constants, own, covariates)[1])(times)
    limit = _limit(*jax.lax.stop_gradient(logs))
    value = jnp.exp(jnp.where((time == 0) & ~jnp.isfinite(logs[0]), 0.0, logs[0]))
    # A finite limit takes its derivatives from the nearest time.
    finite = limit + (value - jax.lax.stop_gradient(value))
    return jnp.where(time == 0, jnp.where((limit > 0) & (limit < jnp.inf), finite, limit), value)


def _limit(nearest: Array, middle: Array, farthest: Array) -> Array:
    """The hazard at 0 from its logs near 0, where it is about a + b · t^c."""
    rounding = (
        8 * jnp.finfo(nearest.dtype).eps * (jnp.abs(nearest) + jnp.finfo(nearest.dtype).maxexp)
    )
    last, before = nearest - middle, middle - farthest
    # A power of t has equal steps in its log; it goes to 0 or to infinity however slowly it does.
    unbounded = jnp.abs(last) > (1 - 1e-6) * jnp.abs(before) - rounding
    # Otherwise the steps of the hazard itself are geometric, and Aitken's formula sums them.
    step, ratio = -jnp.expm1(-last), jnp.expm1(last) / -jnp.expm1(-before)
    summed = jnp.exp(nearest) * jnp.maximum(1 + step * ratio / (1 - ratio), 0.0)
    infinite = (last > 0) & (unbounded | (ratio >= 1))
    limit = jnp.where(infinite, jnp.inf, jnp.where(unbounded | (ratio >= 1), 0.0, summed))
    return jnp.where(jnp.isinf(nearest) | (jnp.abs(last) <= rounding), jnp.exp(nearest), limit)


def density(
    model: Model, theta: Array, constants: Array, time: Array, covariates: Array | None = None
) -> Array:
    surviving = survival(model, theta, constants, time, covariates)
    rate = hazard(model, theta, constants, time, covariates)
    return jnp.where(surviving == 0, 0.0, rate * surviving)


def inverse_cumulative_hazard(
    model: Model, theta: Array, constants: Array, target: Array, covariates: Array | None = None
) -> Array:
    def cumulative(log_time: Array) -> Array:
        times = Times(jnp.exp(log_time), log_time, None)
        return model.hazards(theta, constants, times, covariates)[0]

    return jnp.exp(invert(cumulative, target))


def quantile(
    model: Model,
    theta: Array,
    constants: Array,
    probability: Array,
    covariates: Array | None = None,
) -> Array:
    return inverse_cumulative_hazard(model, theta, constants, -jnp.log1p(-probability), covariates)


def restricted_mean(
    model: Model, theta: Array, constants: Array, horizon: Array, covariates: Array | None = None
) -> Array:
    def area(patient: tuple[Array, Array]) -> Array:
        end, own = patient

        def cumulative(times: Array) -> Array:
            repeated = None if own is None else jnp.broadcast_to(own, (times.size, own.size))
            return cumulative_hazard(model, theta, constants, times, repeated)

        return area_under_survival(cumulative, end)

    return jax.lax.map(area, (horizon, covariates))


def loglik(model: Model, theta: Array, constants: Array, time: Array, event: Array) -> Array:
    value = model.loglik(theta, constants, Cohort(Times.of(time), event != 0))
    # Traced data cannot raise an error, so what a fit would refuse gives NaN.
    valid = jnp.all((time >= 0) & ((event == 0) | ((event == 1) & (time > 0))))
    return value * jnp.where(valid, 1.0, jnp.nan)


def check_argument(function: Callable[..., Array], at: ArrayLike) -> np.ndarray:
    name = "p" if function is quantile else "t"
    values = as_times(name, at)
    if function is quantile and (values > 1).any():
        raise InputError("p must lie in [0, 1]: a share of patients, not a percentage.")
    # Compiled code would take it for 0.
    if ((values > 0) & (values < np.finfo(float).tiny)).any():
        raise InputError(f"{name} is above 0 but below 2.3e-308, too small to calculate with.")
    if function is restricted_mean and np.isinf(values).any():
        raise InputError("A restricted mean needs a finite time t.")
    return values


def times_used(function: Callable[..., Array], at: np.ndarray, found: np.ndarray) -> np.ndarray:
    return np.ravel(found if function in (quantile, inverse_cumulative_hazard) else at)
