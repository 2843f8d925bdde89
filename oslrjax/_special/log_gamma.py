"""Logs of ratios of gamma functions, which stay accurate for tiny and for huge arguments.

The argument is raised by ten with Γ(x + 1) = x Γ(x), and Stirling's series is used from there
(Abramowitz and Stegun 1964, 6.1.41). Terms that would cancel are subtracted on paper.
"""

import math

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from . import jet
from .jet import Jet
from .lifting import Kernel, as_floats, public_function
from .removable import log1p_ratio_of_jets

_SHIFT = 10
# Stirling's series for log Γ(1/r), after its term r/12, is r³ times this polynomial in r².
_STIRLING = [-1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156]


@public_function
def betaln(a: ArrayLike, b: ArrayLike) -> Array:
    """log B(a, b) = log Γ(a) + log Γ(b) − log Γ(a + b), for a, b > 0."""
    return _BETALN(*as_floats(a, b))[0]


def _betaln_kernel(a: Jet, b: Jet) -> list[Jet]:
    small, large = order_shapes(a, b)
    result = log_factorial(small) - jet.log(small) - small * jet.log(large)
    result -= log_rising(small, 1 / large)
    return [result * nan_unless(is_shape(a.value) & is_shape(b.value), a.value)]


_BETALN = Kernel(_betaln_kernel, variables=2, outputs=1)


def is_shape(value: Array) -> Array:
    return (value > 0) & (value < jnp.inf)


def nan_unless(is_valid: Array, like: Array) -> Array:
    """A factor of 1 or NaN, which reaches the derivatives too."""
    return jnp.where(is_valid, 1, jnp.nan).astype(like.dtype)


def order_shapes(a: Jet, b: Jet) -> tuple[Jet, Jet]:
    """The smaller and the larger."""
    is_swapped = a.value > b.value
    return jet.where(is_swapped, b, a), jet.where(is_swapped, a, b)


def log_rising(a: Jet, q: Jet) -> Jet:
    """log(Γ(b + a) / (Γ(b) bᵃ)) at b = 1/q. It is smooth at q = 0 and of the order of a."""
    steps = jnp.arange(_SHIFT, dtype=a.value.dtype).reshape(-1, *[1] * a.value.ndim)
    skipped = jet.log1p(a * (q / (1 + q * steps))).map(lambda term: term.sum(0))
    # The reciprocals of the two raised arguments, b + 10 and b + 10 + a.
    start = q / (1 + _SHIFT * q)
    end = start / (1 + a * start)
    leading = log1p_ratio_of_jets(start, a) - a + (a - 0.5) * jet.log1p(a * start)
    # The difference of the r/12 terms is written out, as it would cancel for small a.
    correction = _stirling_rest(end) - _stirling_rest(start) - a * start * end / 12
    return leading + correction + a * jet.log1p(_SHIFT * q) - skipped


def log_factorial(a: Jet) -> Jet:
    """log Γ(1 + a), which is `log_rising` at b = 1, with what is then constant worked out."""
    raised = _SHIFT + 1
    # Rows of log(1 + a / k) for k = 1, ..., 11 share one loop.
    inverses = 1 / jnp.arange(1, raised + 1, dtype=a.value.dtype).reshape(-1, *[1] * a.value.ndim)
    logs = jet.log1p(a * inverses)
    skipped, last = logs.map(lambda term: term[:-1].sum(0)), logs.map(lambda term: term[-1])
    end = 1 / (a + raised)
    rest_at_start = sum(term / raised ** (2 * n + 3) for n, term in enumerate(_STIRLING))
    correction = _stirling_rest(end) - rest_at_start - a * end / (12 * raised)
    return (a + (raised - 0.5)) * last + a * (math.log(raised) - 1) + correction - skipped


def _stirling_rest(r: Jet) -> Jet:
    square = r * r
    return r * square * jet.polynomial(_STIRLING, square)
