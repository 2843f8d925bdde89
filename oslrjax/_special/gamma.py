"""The logs of the regularised incomplete gamma functions."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from . import jet
from .fraction import gamma_tail
from .jet import Jet
from .lifting import floats, lift, public, with_slopes
from .tails import both_tails, choose, is_shape
from .uniform import uniform_tail


@public
def log_gammainc(a: ArrayLike, x: ArrayLike) -> Any:
    """log P(a, x), the log distribution function of Gamma(a) at x ≥ 0."""
    return _tails_of_x(*floats(a, x))[0]


@public
def log_gammaincc(a: ArrayLike, x: ArrayLike) -> Any:
    """log Q(a, x) = log(1 − P(a, x)), the log survival function of Gamma(a) at x ≥ 0."""
    return _tails_of_x(*floats(a, x))[1]


def log_gamma_tails(a: ArrayLike, log_x: ArrayLike) -> tuple[Array, ...]:
    """log P(a, x) and log Q(a, x) from log x, for an x that may underflow or overflow."""
    return _tails_of_log_x(*floats(a, log_x))


def _kernel(a: Jet, log_x: Jet, log_x_over_a: Array) -> list[Jet]:
    log_a, root = jet.log(a), jet.sqrt(a)
    w = (log_x - log_a).with_value(log_x_over_a) * root
    applies, uniform = uniform_tail(w, 1 / root, None)
    tail = choose(applies, uniform.rescaled(0.5 * log_a), gamma_tail(a, log_x))
    return both_tails(tail, log_x.value, is_shape(a.value))


_evaluate = lift(_kernel, 2)


def _of_log_x(a: Array, log_x: Array) -> tuple[Array, ...]:
    return _evaluate(a, log_x, lax.stop_gradient(log_x - jnp.log(a)))


def _of_x(a: Array, x: Array) -> tuple[Array, ...]:
    at_end = (x == 0) | (x == jnp.inf)
    inner = jnp.log(jnp.where(at_end, 1, x))
    log_x = jnp.where(at_end, jnp.log(lax.stop_gradient(x)), inner)
    # For a huge shape log x − log a has too few digits left.
    lower, upper, *slopes = _evaluate(a, log_x, lax.stop_gradient(jnp.log(x / a)))
    return lower, upper, *(slope - inner for slope in slopes)


_tails_of_log_x = with_slopes(_of_log_x, argument=1, signs=[1, -1])
_tails_of_x = with_slopes(_of_x, argument=1, signs=[1, -1])
