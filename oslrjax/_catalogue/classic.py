"""The classic families, with the parameter names and meanings of flexsurv (Jackson 2016).

Each is its cumulative hazard and nothing else, as a user's family is. What `_tested` adds is what
the test suite has established about them, so that a program need not trace them to find it out.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaincc, log_ndtr

from .._models import Declaration, Family, Guarantees, Positive, Real, read_signature
from .._special import genf_log_survival, gengamma_log_survival


def _tested(function: Callable[..., Array]) -> Family:
    """`@oj.family` without its checks, which would start JAX's backend on import."""
    parameters, _ = read_signature(function)
    guarantees = Guarantees(is_pure=True, is_tested=True, always_rises=True)
    declaration = Declaration(function.__name__, function, parameters, guarantees)
    return Family(declaration, is_built_in=True)


@_tested
def exponential(t: Array, rate: Positive) -> Array:
    return rate * t


@_tested
def weibull(t: Array, shape: Positive, scale: Positive) -> Array:
    return (t / scale) ** shape


@_tested
def weibull_ph(t: Array, shape: Positive, scale: Positive) -> Array:
    return scale * t**shape


@_tested
def lognormal(t: Array, meanlog: Real, sdlog: Positive) -> Array:
    return -log_ndtr((meanlog - jnp.log(t)) / sdlog)


@_tested
def loglogistic(t: Array, shape: Positive, scale: Positive) -> Array:
    return jnp.log1p((t / scale) ** shape)


@_tested
def gompertz(t: Array, shape: Real, rate: Positive) -> Array:
    return rate * jnp.expm1(shape * t) / shape


@_tested
def gamma(t: Array, shape: Positive, rate: Positive) -> Array:
    return -jnp.log(gammaincc(shape, rate * t))


# In the parameters of Prentice (1974), with the log-normal at Q = 0 and the Weibull at Q = 1.
@_tested
def gengamma(t: Array, mu: Real, sigma: Positive, Q: Real) -> Array:
    return -gengamma_log_survival((jnp.log(t) - mu) / sigma, Q)


# In the parameters of Prentice (1975), with the generalised gamma at P = 0.
@_tested
def genf(t: Array, mu: Real, sigma: Positive, Q: Real, P: Positive) -> Array:
    return -genf_log_survival((jnp.log(t) - mu) / sigma, Q, P)


CLASSIC = {
    family.name: family
    for family in (
        exponential,
        weibull,
        weibull_ph,
        lognormal,
        loglogistic,
        gompertz,
        gamma,
        gengamma,
        genf,
    )
}
