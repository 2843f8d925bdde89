"""The classic families, with flexsurv's parameter names and meanings."""

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaincc, log_ndtr

from .._models import Positive, Real, family
from .._special import genf_log_survival, gengamma_log_survival


@family
def exponential(t: Array, rate: Positive) -> Array:
    return rate * t


@family
def weibull(t: Array, shape: Positive, scale: Positive) -> Array:
    return (t / scale) ** shape


@family
def weibull_ph(t: Array, shape: Positive, scale: Positive) -> Array:
    return scale * t**shape


@family
def lognormal(t: Array, meanlog: Real, sdlog: Positive) -> Array:
    return -log_ndtr((meanlog - jnp.log(t)) / sdlog)


@family
def loglogistic(t: Array, shape: Positive, scale: Positive) -> Array:
    return jnp.log1p((t / scale) ** shape)


@family
def gompertz(t: Array, shape: Real, rate: Positive) -> Array:
    return rate * jnp.expm1(shape * t) / shape


@family
def gamma(t: Array, shape: Positive, rate: Positive) -> Array:
    return -jnp.log(gammaincc(shape, rate * t))


@family
def gengamma(t: Array, mu: Real, sigma: Positive, Q: Real) -> Array:
    return -gengamma_log_survival((jnp.log(t) - mu) / sigma, Q)


@family
def genf(t: Array, mu: Real, sigma: Positive, Q: Real, P: Positive) -> Array:
    return -genf_log_survival((jnp.log(t) - mu) / sigma, Q, P)
