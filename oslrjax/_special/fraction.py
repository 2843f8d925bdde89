"""Beta and gamma tails by Gauss's continued fraction, away from the centre of large shapes.

Beta(a, b) is written with q = 1/b and z = b x / (1 − x), for a ≤ b. Every formula is then smooth
at q = 0, where z has the gamma distribution. With k the density of log z,

    lower tail = k (1 + q z) / a × ₂F₁(1 − b, 1; a + 1; −q z)
    upper tail = k (1 + q z) / z × ₂F₁(1 − a, 1; b + 1; −1 / (q z))

and each ₂F₁ is 1 / (1 + c₁u / (1 + c₂u / ...)), where u is z or 1/z and c is free of z (DLMF 15.7).
So the coefficients are computed once for all rows that share their shapes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from . import jet
from .jet import Jet
from .log_gamma import log_factorial, log_rising
from .removable import LOG1P_SERIES, SERIES_BELOW

# The uniform expansion takes the only region where the depth needed is unbounded.
_GAMMA_DEPTH = 40
_BETA_DEPTH = 48
# The upper fraction is the slower one, so the sides meet this far above the mean.
_PAST_MEAN = 4.0
# For smaller a the lower tail is so near 1 that only its power series leaves the upper accurate.
_SERIES_SHAPE = 0.75


class Tail(NamedTuple):
    """The tail that a method computes directly. Its slope, density / tail, needs no division."""

    is_upper: Array
    log_tail: Jet
    log_slope: Jet

    def mirror(self, condition: Array) -> "Tail":
        """The same tail of minus the variable, where the condition holds."""
        return self._replace(is_upper=self.is_upper ^ condition)

    def rescale(self, log_factor: Jet) -> "Tail":
        """The same tail with its slope in another variable."""
        return self._replace(log_slope=self.log_slope + log_factor)


def gamma_tail(a: Jet, log_a: Jet, log_z: Jet) -> Tail:
    """One tail of the gamma distribution, with its slope in log z."""
    z = jet.exp(log_z)
    is_upper = z.value > a.value + _PAST_MEAN
    u = jet.exp(jet.where(is_upper, -log_z, log_z))
    log_fraction = _log_fraction(a, None, u, is_upper, _GAMMA_DEPTH)
    density = _Density(log_constant=-log_factorial(a), decay=z, log1p_odds=0.0)
    return _assemble(a, log_a, log_z, is_upper, log_fraction, density)


def beta_tail(a: Jet, q: Jet, log_z: Jet, log_odds: Jet) -> Tail:
    """One tail of Beta(a, 1/q), with its slope in log z. `log_odds` is log(q z)."""
    z = jet.exp(log_z)
    odds = q * z
    odds = odds.with_value(jnp.where(q.value == 0, 0, odds.value))
    # log(1 + q z) comes from the odds where they are small, and otherwise from their log.
    is_large, is_small = log_odds.value > 0, log_odds.value < float(np.log(SERIES_BELOW))
    softplus = jet.log1p(jet.exp(jet.where(is_large, -log_odds, log_odds)))
    softplus += jet.where(is_large, log_odds, 0.0)
    density = _Density(
        log_constant=log_rising(a, q) - log_factorial(a),
        decay=jet.where(is_small, z * jet.polynomial(LOG1P_SERIES, odds), softplus / q),
        log1p_odds=jet.where(is_small, jet.log1p(odds), softplus),
    )
    is_upper = z.value * (1 + _PAST_MEAN * q.value) > a.value + _PAST_MEAN
    # The power series is in b x = z / (1 + q z).
    log_lower = log_z - jet.where(a.value < _SERIES_SHAPE, density.log1p_odds, 0.0)
    u = jet.exp(jet.where(is_upper, -log_z, log_lower))
    log_fraction = _log_fraction(a, q, u, is_upper, _BETA_DEPTH)
    return _assemble(a, jet.log(a), log_z, is_upper, log_fraction, density)


class _Density(NamedTuple):
    """The density of log z: log(k / a) = log_constant + a (log z − log1p_odds) − decay."""

    log_constant: Jet
    # log(1 + q z) / q, which is z for the gamma distribution.
    decay: Jet
    log1p_odds: Jet | float


def _assemble(
    a: Jet, log_a: Jet, log_z: Jet, is_upper: Array, log_fraction: Jet, density: _Density
) -> Tail:
    log_power = a * (log_z - density.log1p_odds) + jet.compute_once(density.log_constant)[0]
    in_series = (a.value < _SERIES_SHAPE) & ~is_upper
    # The power series leaves out exp(−decay), so that no term of order 1 is added only to be taken
    # off again.
    log_factor = density.log1p_odds - log_fraction + jet.where(is_upper, log_a - log_z, 0.0)
    return Tail(
        is_upper=is_upper,
        log_tail=log_power + jet.where(in_series, log_fraction, log_factor - density.decay),
        log_slope=log_a - jet.where(in_series, log_fraction + density.decay, log_factor),
    )


def _log_fraction(a: Jet, q: Jet | None, u: Jet, is_upper: Array, depth: int) -> Jet:
    """log(1 + c₁u / (1 + c₂u / ...)), or log(1 + c₁u (1 + c₂u (...))) for the power series."""
    lower, upper = _coefficients(a, q, depth)
    in_series = (a.value < _SERIES_SHAPE) & ~is_upper
    keys = jet.spanned(lower, upper)
    # Indexed by depth, side and monomial.
    table = jnp.moveaxis(jnp.stack([jet.stack(lower, keys), jet.stack(upper, keys)]), 2, 0)

    def step(row: Array, inner: Jet) -> Jet:
        for_lower, for_upper = (jet.unstack(side, keys, u.order) for side in row)
        numerator = jet.where(is_upper, for_upper, for_lower) * u
        return jet.where(in_series, numerator * (1 + inner), numerator / (1 + inner))

    start = jet.zeros(u.value.shape, u, lower, upper)
    return jet.log1p(jet.iterate(step, table, start, like=u.value))


def _coefficients(a: Jet, q: Jet | None, depth: int) -> tuple[Jet, Jet]:
    """c₁, c₂, ... of the lower and of the upper tail, along a new first axis."""
    index = np.arange(1, depth + 1).reshape(-1, *[1] * a.value.ndim)
    is_odd = index % 2 == 1
    n, m = index.astype(a.value.dtype), (index // 2).astype(a.value.dtype)

    def one_plus_q(multiple: Jet | np.ndarray) -> Jet:
        return Jet({(): 1.0}, a.order) if q is None else 1 + q * multiple

    even = one_plus_q(a + (m - 1)) * m
    lower = jet.where(is_odd, -(a + m) * one_plus_q(-m - 1), even) / (a + (n - 1))
    series = -(a + (n - 1)) * one_plus_q(-n) / n
    upper = jet.where(is_odd, (-a + (m + 1)) * one_plus_q(m), even)
    if q is not None:
        upper /= one_plus_q(n - 1) * one_plus_q(n)
    return jet.where(a.value < _SERIES_SHAPE, series, lower) / (a + n), upper
