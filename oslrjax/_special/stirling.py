"""Ratios of gamma functions that stay accurate for tiny and for huge arguments."""

import jax.numpy as jnp

from . import jet
from .jet import Jet
from .removable import log1p_ratio_jet

_SHIFT = 10
# Stirling's series for log Γ(1/r) after its r/12 term.
_STIRLING = [
    0,
    0,
    0,
    -1 / 360,
    0,
    1 / 1260,
    0,
    -1 / 1680,
    0,
    1 / 1188,
    0,
    -691 / 360360,
    0,
    1 / 156,
]


def log_rising(a: Jet, q: Jet) -> Jet:
    """log(Γ(b + a) / (Γ(b) bᵃ)) at b = 1/q. It is smooth at q = 0 and of the order of a."""
    steps = jnp.arange(_SHIFT, dtype=a.value.dtype).reshape(-1, *[1] * a.value.ndim)
    skipped = jet.log1p(a * (q / (1 + q * steps))).map(lambda term: term.sum(0))
    start = q / (1 + _SHIFT * q)
    end = start / (1 + a * start)
    # The difference of the r/12 terms is written out, as it would cancel for small a.
    correction = jet.polynomial(_STIRLING, end) - jet.polynomial(_STIRLING, start)
    correction -= a * start * end / 12
    leading = log1p_ratio_jet(start, a) - a + (a - 0.5) * jet.log1p(a * start)
    return leading + correction + a * jet.log1p(_SHIFT * q) - skipped


def log_factorial(a: Jet) -> Jet:
    """log Γ(1 + a)."""
    return log_rising(a, Jet({(): jnp.ones((), a.value.dtype)}, a.order))
