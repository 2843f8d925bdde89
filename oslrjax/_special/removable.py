"""Ratios that are 0/0 at a = 0, continued smoothly through that removable singularity."""

from math import factorial

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from . import jet
from .jet import Jet
from .lifting import Kernel, as_floats, public_function, with_log_slopes

# Each derivative of the plain ratio loses a factor |a t|, so a series takes over below this.
SERIES_BELOW = 0.1
# Of (exp(x) − 1) / x and of log(1 + x) / x.
_EXPM1_SERIES = [1 / factorial(n + 1) for n in range(13)]
LOG1P_SERIES = [(-1) ** n / (n + 1) for n in range(20)]


@public_function
def expm1_ratio(a: ArrayLike, t: ArrayLike) -> Array:
    """(exp(a t) − 1) / a for any a and t, and t at a = 0: the Gompertz cumulative hazard."""
    return _expm1_ratio(*as_floats(a, t))[0]


@public_function
def log1p_ratio(a: ArrayLike, t: ArrayLike) -> Array:
    """log(1 + a t) / a for a t ≥ −1, and t at a = 0: the generalised Pareto cumulative hazard."""
    return _log1p_ratio(*as_floats(a, t))[0]


def _expm1_ratio_kernel(a: Jet, t: Jet) -> list[Jet]:
    product = _product(a, t)
    series = t * jet.polynomial(_EXPM1_SERIES, product)
    return [jet.where(abs(product.value) < SERIES_BELOW, series, jet.expm1(product) / a)]


def _log1p_ratio_kernel(a: Jet, t: Jet) -> list[Jet]:
    return [log1p_ratio_of_jets(a, t)]


def log1p_ratio_of_jets(a: Jet, t: Jet) -> Jet:
    product = _product(a, t)
    series = t * jet.polynomial(LOG1P_SERIES, product)
    return jet.where(abs(product.value) < SERIES_BELOW, series, jet.log1p(product) / a)


def _product(a: Jet, t: Jet) -> Jet:
    """a t, with 0 × ∞ = 0 so that the ratios are t at a = 0 for every t."""
    product = a * t
    return product.with_value(jnp.where(a.value == 0, 0, product.value))


_EXPM1_RATIO = Kernel(_expm1_ratio_kernel, variables=2, outputs=1)
_LOG1P_RATIO = Kernel(_log1p_ratio_kernel, variables=2, outputs=1)


def _expm1_ratio_and_log_slope(a: Array, t: Array) -> tuple[Array, ...]:
    return *_EXPM1_RATIO(a, t), a * t


def _log1p_ratio_and_log_slope(a: Array, t: Array) -> tuple[Array, ...]:
    return *_LOG1P_RATIO(a, t), -jnp.log1p(a * t)


_expm1_ratio = with_log_slopes(_expm1_ratio_and_log_slope, argument=1, signs=[1])
_log1p_ratio = with_log_slopes(_log1p_ratio_and_log_slope, argument=1, signs=[1])
