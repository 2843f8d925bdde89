"""The logs of the beta function and of the regularised incomplete beta function."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from . import jet
from .fraction import beta_tail
from .jet import Jet
from .lifting import floats, lift, public, with_slopes
from .stirling import log_factorial, log_rising
from .tails import both_tails, choose, is_shape
from .uniform import uniform_tail


@public
def betaln(a: ArrayLike, b: ArrayLike) -> Any:
    """log B(a, b) = log Γ(a) + log Γ(b) − log Γ(a + b), for positive a and b."""
    return _betaln(*floats(a, b))[0]


@public
def log_betainc(a: ArrayLike, b: ArrayLike, x: ArrayLike) -> Any:
    """log Iₓ(a, b), the log distribution function of Beta(a, b) at 0 ≤ x ≤ 1."""
    return log_beta_tails(a, b, x)[0]


@public
def log_betaincc(a: ArrayLike, b: ArrayLike, x: ArrayLike) -> Any:
    """log(1 − Iₓ(a, b)), the log survival function of Beta(a, b) at 0 ≤ x ≤ 1."""
    return log_beta_tails(a, b, x)[1]


def log_beta_tails(a: ArrayLike, b: ArrayLike, x: ArrayLike) -> tuple[Array, ...]:
    """log Iₓ(a, b) and log(1 − Iₓ(a, b))."""
    return _tails(*floats(a, b, x))


def log_beta_tails_of_logit(a: ArrayLike, b: ArrayLike, logit: ArrayLike) -> tuple[Array, ...]:
    """The same from log(x / (1 − x)), for an x that may round to 0 or 1."""
    return _tails_of_logit(*floats(a, b, logit))


def _ordered(a: Jet, b: Jet) -> tuple[Array, Jet, Jet]:
    swapped = a.value > b.value
    return swapped, jet.where(swapped, b, a), jet.where(swapped, a, b)


def _betaln_kernel(a: Jet, b: Jet) -> list[Jet]:
    valid = is_shape(a.value) & is_shape(b.value)
    _, a, b = _ordered(a, b)
    result = log_factorial(a) - jet.log(a) - a * jet.log(b) - log_rising(a, 1 / b)
    return [result * jnp.where(valid, 1, jnp.nan).astype(a.value.dtype)]


def _tails_kernel(a: Jet, b: Jet, logit: Jet, log_odds_ratio: Array) -> list[Jet]:
    p, q = 1 / a, 1 / b
    spread = p + q
    delta = jet.sqrt(spread)
    w = (logit + (jet.log(b) - jet.log(a))).with_value(log_odds_ratio) / delta
    applies, uniform = uniform_tail(w, (p - q) / delta, 2 * p * (q / spread))

    swapped, small, large = _ordered(a, b)
    log_odds = jet.where(swapped, -logit, logit)
    fraction = beta_tail(small, 1 / large, log_odds + jet.log(large), log_odds)
    tail = choose(applies, uniform.rescaled(-jet.log(delta)), fraction.mirrored(swapped))
    return both_tails(tail, logit.value, is_shape(a.value) & is_shape(b.value))


_betaln = lift(_betaln_kernel, 2)
_evaluate = lift(_tails_kernel, 3)


def _of_x(a: Array, b: Array, x: Array) -> tuple[Array, ...]:
    at_end = (x == 0) | (x == 1)
    inner = jnp.where(at_end, 0.5, x)
    log_x, log_rest = jnp.log(inner), jnp.log1p(-inner)
    logit = jnp.where(at_end, jnp.where(x == 0, -jnp.inf, jnp.inf), log_x - log_rest)
    # For huge shapes a difference of logs has too few digits left.
    log_odds_ratio = lax.stop_gradient(jnp.log(x * b / ((1 - x) * a)))
    lower, upper, *slopes = _evaluate(a, b, logit, log_odds_ratio)
    return lower, upper, *(slope - log_x - log_rest for slope in slopes)


def _of_logit(a: Array, b: Array, logit: Array) -> tuple[Array, ...]:
    return _evaluate(a, b, logit, lax.stop_gradient(logit + jnp.log(b / a)))


_tails_of_logit = with_slopes(_of_logit, argument=2, signs=[1, -1])
_tails = with_slopes(_of_x, argument=2, signs=[1, -1])
