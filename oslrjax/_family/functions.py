"""A family's functions of time and of data, pure and in terms of working parameters."""

import jax
import jax.numpy as jnp

from .._arrays import Array
from .calculus import invert, unit_quadrature
from .model import Model, Rows, Times


def _hazards(
    model: Model, theta: Array, constants: Array, time: Array, covariates: Array
) -> tuple[Array, Array]:
    limit = jnp.sqrt(jnp.finfo(time.dtype).max)
    return model.hazards(theta, constants, Times.of(jnp.minimum(time, limit)), covariates)


def cumulative_hazard(
    model: Model, theta: Array, constants: Array, time: Array, covariates: Array = None
) -> Array:
    return _hazards(model, theta, constants, time, covariates)[0]


def survival(
    model: Model, theta: Array, constants: Array, time: Array, covariates: Array = None
) -> Array:
    return jnp.exp(-cumulative_hazard(model, theta, constants, time, covariates))


def hazard(
    model: Model, theta: Array, constants: Array, time: Array, covariates: Array = None
) -> Array:
    """At t = 0 this is the value just after 0."""
    time = jnp.where(time == 0, jnp.sqrt(jnp.finfo(time.dtype).tiny), time)
    return jnp.exp(_hazards(model, theta, constants, time, covariates)[1])


def density(
    model: Model, theta: Array, constants: Array, time: Array, covariates: Array = None
) -> Array:
    surviving = survival(model, theta, constants, time, covariates)
    rate = hazard(model, theta, constants, time, covariates)
    return jnp.where(surviving == 0, 0.0, rate * surviving)


def inverse_cumulative_hazard(
    model: Model, theta: Array, constants: Array, target: Array, covariates: Array = None
) -> Array:
    def cumulative(log_time: Array) -> Array:
        times = Times(jnp.exp(log_time), log_time, None)
        return model.hazards(theta, constants, times, covariates)[0]

    return jnp.exp(invert(cumulative, target))


def quantile(
    model: Model, theta: Array, constants: Array, probability: Array, covariates: Array = None
) -> Array:
    return inverse_cumulative_hazard(model, theta, constants, -jnp.log1p(-probability), covariates)


def restricted_mean(
    model: Model, theta: Array, constants: Array, horizon: Array, covariates: Array = None
) -> Array:
    nodes, weights = (jnp.asarray(part.astype(horizon.dtype)) for part in unit_quadrature())

    def area(patient: tuple[Array, Array]) -> Array:
        end, own = patient
        repeated = None if own is None else jnp.broadcast_to(own, (nodes.size, own.size))
        return end * jnp.sum(weights * survival(model, theta, constants, end * nodes, repeated))

    return jax.lax.map(area, (horizon, covariates))


def loglik(model: Model, theta: Array, constants: Array, time: Array, event: Array) -> Array:
    value = model.loglik(theta, constants, Rows(Times.of(time), event != 0))
    # Traced data cannot raise an error, so what a fit would refuse gives NaN.
    valid = jnp.all((time >= 0) & ((event == 0) | ((event == 1) & (time > 0))))
    return value * jnp.where(valid, 1.0, jnp.nan)
