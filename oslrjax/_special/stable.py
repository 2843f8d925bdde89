"""Elementary functions whose slopes keep their digits in the tails."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special

from .logarithm import log1p_of_share


@jax.custom_jvp
def softplus(x: Array) -> Array:
    return jnp.maximum(x, 0) + log1p_of_share(jnp.exp(-jnp.abs(x)))


@softplus.defjvp
def _softplus_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # As an exponential, the slope has a logarithm that is free and does not underflow.
    value = softplus(*primals)
    return value, tangents[0] * jnp.exp(primals[0] - value)


@jax.custom_jvp
def expm1(x: Array) -> Array:
    return jnp.expm1(x)


@expm1.defjvp
def _expm1_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # JAX's own rule, expm1(x) + 1, is 0 from x = −37 on.
    return expm1(*primals), tangents[0] * jnp.exp(primals[0])


@jax.custom_jvp
def log1mexp(x: Array) -> Array:
    """log(1 − exp(x)), accurate at both ends."""
    return jnp.where(x > -0.7, jnp.log(-jnp.expm1(x)), jnp.log1p(-jnp.exp(x)))


@log1mexp.defjvp
def _log1mexp_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = log1mexp(*primals)
    return value, -tangents[0] * jnp.exp(primals[0] - value)


@jax.custom_jvp
def tanh(x: Array) -> Array:
    return jnp.tanh(x)


@tanh.defjvp
def _tanh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # JAX's own rule, 1 − tanh², is 0 from x = 19 on.
    (x,) = primals
    return tanh(x), tangents[0] * 4 * jnp.exp(-softplus(2 * x) - softplus(-2 * x))


@jax.custom_jvp
def exp1(x: Array) -> Array:
    return special.exp1(x)


@exp1.defjvp
def _exp1_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # JAX 0.10 cannot compile its own rule's second derivative.
    return exp1(*primals), -tangents[0] * jnp.exp(-primals[0]) / primals[0]


@jax.custom_jvp
def mixture_cumulative_hazard(
    log_first: Array, log_second: Array, first: Array, second: Array
) -> Array:
    """−log(w₁ exp(−Λ₁) + w₂ exp(−Λ₂)) for weights that sum to 1, accurate at both ends."""
    dead = -jnp.exp(log_first) * jnp.expm1(-first) - jnp.exp(log_second) * jnp.expm1(-second)
    late = -jnp.logaddexp(log_first - first, log_second - second)
    return jnp.where(dead < 0.5, -jnp.log1p(-dead), late)


def _mix_jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    value = mixture_cumulative_hazard(*primals)
    terms = [
        (tangent if index > 1 else -tangent)
        * jnp.exp(primals[index % 2] - primals[2 + index % 2] + value)
        for index, tangent in enumerate(tangents)
        if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
    ]
    return value, sum(terms[1:], terms[0])


mixture_cumulative_hazard.defjvp(_mix_jvp, symbolic_zeros=True)
