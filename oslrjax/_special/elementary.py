"""Elementary functions whose slopes keep their digits in the tails.

A slope is written as an exponential where it can be. The simplifier then has its logarithm for
nothing, and a log hazard does not underflow.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.scipy import special

from .vectorised import log1p_of_share

# The log of a number that is lost when it is added to 1.
_LOG_ROUNDING = -37.0


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + exp(x))."""
    return jnp.maximum(x, 0) + log1p_of_share(jnp.exp(-jnp.abs(x)))


@softplus.defjvp
def _softplus_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    value = softplus(x)
    return value, dx * jnp.exp(x - value)


@jax.custom_jvp
def stable_divide(x: Array, y: Array) -> Array:
    """x / y. JAX's own derivatives have powers of y, which beyond 1e77 silently underflow to 0."""
    return x / y


def _divide_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array | SymbolicZero, ...]
) -> tuple[Array, Array]:
    (x, y), (dx, dy) = primals, tangents
    quotient, inverse, changes = stable_divide(x, y), stable_divide(jnp.ones_like(y), y), []
    if not isinstance(dx, SymbolicZero):
        changes.append(dx * inverse)
    if not isinstance(dy, SymbolicZero):
        changes.append(-quotient * (dy * inverse))
    return quotient, sum(changes[1:], changes[0])


stable_divide.defjvp(_divide_jvp, symbolic_zeros=True)


@jax.custom_jvp
def stable_log(x: Array) -> Array:
    """log x, with the derivatives of `stable_divide`."""
    return jnp.log(x)


@stable_log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return stable_log(x), dx * stable_divide(jnp.ones_like(x), x)


@jax.custom_jvp
def stable_expm1(x: Array) -> Array:
    """exp(x) − 1. JAX's own slope, expm1(x) + 1, is 0 from x = −37 on."""
    return jnp.expm1(x)


@stable_expm1.defjvp
def _expm1_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return stable_expm1(x), dx * jnp.exp(x)


@jax.custom_jvp
def log1mexp(x: Array) -> Array:
    """log(1 − exp(x)) for x < 0, accurate at both ends (Mächler 2012)."""
    return jnp.where(x > -0.7, jnp.log(-jnp.expm1(x)), jnp.log1p(-jnp.exp(x)))


@log1mexp.defjvp
def _log1mexp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    value = log1mexp(x)
    return value, -dx * jnp.exp(x - value)


@jax.custom_jvp
def log_inverse_cloglog(x: Array) -> Array:
    """log(1 − exp(−exp(x))), which is x itself long before exp(x) underflows."""
    return jnp.where(x < _LOG_ROUNDING, x, log1mexp(-jnp.exp(x)))


@log_inverse_cloglog.defjvp
def _log_inverse_cloglog_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    value = log_inverse_cloglog(x)
    return value, dx * jnp.exp(x - value - jnp.exp(x))


def log_minus_log(log_p: Array, log_complement: Array) -> Array:
    """log(−log p), which is log(1 − p) where p rounds to 1."""
    is_far = log_complement < _LOG_ROUNDING
    return jnp.where(is_far, log_complement, stable_log(-jnp.where(is_far, -1.0, log_p)))


@jax.custom_jvp
def stable_tanh(x: Array) -> Array:
    """tanh. JAX's own slope, 1 − tanh², is 0 from x = 19 on."""
    return jnp.tanh(x)


@stable_tanh.defjvp
def _tanh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return stable_tanh(x), dx * 4 * jnp.exp(-softplus(2 * x) - softplus(-2 * x))


@jax.custom_jvp
def stable_exp1(x: Array) -> Array:
    """The exponential integral E₁. JAX 0.10 cannot compile its own second derivative of it."""
    return special.exp1(x)


@stable_exp1.defjvp
def _exp1_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    return stable_exp1(x), -dx * jnp.exp(-x) / x


@jax.custom_jvp
def mixture_cumulative_hazard(
    log_first_weight: Array, log_second_weight: Array, first: Array, second: Array
) -> Array:
    """−log(w₁ exp(−Λ₁) + w₂ exp(−Λ₂)) for weights that sum to 1, accurate at both ends."""
    first_cdf = -jnp.exp(log_first_weight) * jnp.expm1(-first)
    cdf = first_cdf - jnp.exp(log_second_weight) * jnp.expm1(-second)
    from_survival = -jnp.logaddexp(log_first_weight - first, log_second_weight - second)
    return jnp.where(cdf < 0.5, -jnp.log1p(-cdf), from_survival)


def _mixture_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array | SymbolicZero, ...]
) -> tuple[Array, Array]:
    """Each part counts by its share of the survivors."""
    value = mixture_cumulative_hazard(*primals)
    log_weights, cumulatives = primals[:2], primals[2:]
    changes = []
    for index, tangent in enumerate(tangents):
        if not isinstance(tangent, SymbolicZero):
            is_weight, part = index < 2, index % 2
            share = jnp.exp(log_weights[part] - cumulatives[part] + value)
            changes.append((-tangent if is_weight else tangent) * share)
    return value, sum(changes[1:], changes[0])


mixture_cumulative_hazard.defjvp(_mixture_jvp, symbolic_zeros=True)
