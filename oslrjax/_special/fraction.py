"""Beta and gamma tails by Gauss's continued fraction, away from the centre of large shapes.

Beta(a, b) is written with q = 1/b and z = b x / (1 − x), for a ≤ b. Every formula is then smooth
at q = 0, where z has the gamma distribution. With k the density of log z,

    lower tail = k (1 + q z) / a × ₂F₁(1 − b, 1; a + 1; −q z)
    upper tail = k (1 + q z) / z × ₂F₁(1 − a, 1; b + 1; −1 / (q z))

and each ₂F₁ is 1 / (1 + c₁u / (1 + c₂u / ...)), where u is z or 1/z and c is free of z.
"""

import jax.numpy as jnp
from jax import Array

from . import jet
from .jet import Jet
from .removable import LOG1P_SERIES, SERIES_BELOW
from .stirling import log_factorial, log_rising
from .tails import Tail

# The uniform expansion takes the only region where the depth needed is unbounded.
GAMMA_DEPTH, BETA_DEPTH = 40, 48
# The upper fraction is the slower one, so the sides meet this far above the mean.
_PAST_MEAN = 4.0
# For smaller a the lower tail is so near 1 that only its power series leaves the upper accurate.
_SERIES_SHAPE = 0.75


def gamma_tail(a: Jet, log_z: Jet) -> Tail:
    """One tail of the gamma distribution, with its slope in log z."""
    z = jet.exp(log_z)
    is_upper = z.value > a.value + _PAST_MEAN
    u = jet.exp(jet.where(is_upper, -log_z, log_z))
    log_fraction = _log_fraction(a, None, u, is_upper, GAMMA_DEPTH)
    return _assemble(a, log_z, is_upper, log_fraction, -log_factorial(a), z, 0.0)


def beta_tail(a: Jet, q: Jet, log_z: Jet, log_odds: Jet) -> Tail:
    """One tail of Beta(a, 1/q), with its slope in log z. `log_odds` is log(q z)."""
    z = jet.exp(log_z)
    odds = q * z
    positive = log_odds.value > 0
    softplus = jet.log1p(jet.exp(jet.where(positive, -log_odds, log_odds)))
    softplus += jet.where(positive, log_odds, 0.0)
    small = log_odds.value < jnp.log(SERIES_BELOW).astype(z.value.dtype)
    odds = odds.with_value(jnp.where(q.value == 0, 0, odds.value))
    decay = jet.where(small, z * jet.polynomial(LOG1P_SERIES, odds), softplus / q)
    log1p_odds = jet.where(small, jet.log1p(odds), softplus)

    is_upper = z.value * (1 + _PAST_MEAN * q.value) > a.value + _PAST_MEAN
    # The power series is in b x.
    log_lower = log_z - jet.where(a.value < _SERIES_SHAPE, log1p_odds, 0.0)
    u = jet.exp(jet.where(is_upper, -log_z, log_lower))
    log_fraction = _log_fraction(a, q, u, is_upper, BETA_DEPTH)
    log_constant = log_rising(a, q) - log_factorial(a)
    return _assemble(a, log_z, is_upper, log_fraction, log_constant, decay, log1p_odds)


def _assemble(
    a: Jet,
    log_z: Jet,
    is_upper: Array,
    log_fraction: Jet,
    log_constant: Jet,
    decay: Jet,
    log1p_odds: Jet | float,
) -> Tail:
    log_a = jet.log(a)
    power = a * (log_z - log1p_odds) + jet.settled(log_constant)[0]
    in_series = (a.value < _SERIES_SHAPE) & ~is_upper
    # log(tail / exp(power)), in which no term of order 1 is added only to be taken off again.
    factor = log1p_odds - log_fraction + jet.where(is_upper, log_a - log_z, 0.0)
    log_tail = power + jet.where(in_series, log_fraction, factor - decay)
    return Tail(is_upper, log_tail, log_a - jet.where(in_series, log_fraction + decay, factor))


def _log_fraction(a: Jet, q: Jet | None, u: Jet, is_upper: Array, depth: int) -> Jet:
    """log(1 + c₁u / (1 + c₂u / ...)), or log(1 + c₁u (1 + c₂u (...))) for the power series."""
    lower, upper = _coefficients(a, q, depth)
    in_series = (a.value < _SERIES_SHAPE) & ~is_upper
    keys = jet.spanned(lower, upper)
    tables = jnp.stack([jet.stack(side, keys) for side in (lower, upper)])

    def step(row: Array, inner: Jet) -> Jet:
        below, above = (jet.unstack(side, keys, u.order) for side in row)
        numerator = jet.where(is_upper, above, below) * u
        return jet.where(in_series, numerator * (1 + inner), numerator / (1 + inner))

    start = jet.zeros(u.value.shape, u, lower, upper)
    return jet.log1p(jet.iterate(step, jnp.moveaxis(tables, 2, 0), start, u.value))


def _coefficients(a: Jet, q: Jet | None, depth: int) -> tuple[Jet, Jet]:
    """c₁, c₂, ... of the lower and of the upper tail, along a new first axis."""
    index = jnp.arange(1, depth + 1).reshape(-1, *[1] * a.value.ndim)
    odd = index % 2 == 1
    n, m = index.astype(a.value.dtype), (index // 2).astype(a.value.dtype)

    def one_plus(multiple: Jet | Array) -> Jet:
        return Jet({(): 1.0}, a.order) if q is None else 1 + q * multiple

    even = one_plus(a + (m - 1)) * m
    lower = jet.where(odd, -(a + m) * one_plus(-m - 1), even) / (a + (n - 1))
    series = -(a + (n - 1)) * one_plus(-n) / n
    upper = jet.where(odd, (-a + (m + 1)) * one_plus(m), even) / (one_plus(n - 1) * one_plus(n))
    return jet.where(a.value < _SERIES_SHAPE, series, lower) / (a + n), upper
