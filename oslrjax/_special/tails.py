"""The logs of both tails of the gamma and beta distributions, and of Prentice's forms of them.

Each kernel computes one tail directly, by the continued fraction or the uniform expansion, and the
other from that. It also gives the logs of their slopes, from which a log hazard follows.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._runtime import special_functions
from . import jet
from .fraction import Tail, beta_tail, gamma_tail
from .jet import Jet
from .lifting import Kernel, as_floats, public_function, with_log_slopes
from .log_gamma import is_shape, nan_unless, order_shapes
from .uniform import uniform_tail


@public_function
def log_gammainc(a: ArrayLike, x: ArrayLike) -> Array:
    """log P(a, x), the log distribution function of Gamma(a), for a > 0 and x ≥ 0."""
    return _gamma_of_x(*as_floats(a, x))[0]


@public_function
def log_gammaincc(a: ArrayLike, x: ArrayLike) -> Array:
    """log Q(a, x) = log(1 − P(a, x)), the log survival of Gamma(a), for a > 0 and x ≥ 0."""
    return _gamma_of_x(*as_floats(a, x))[1]


@public_function
def log_betainc(a: ArrayLike, b: ArrayLike, x: ArrayLike) -> Array:
    """log Iₓ(a, b), the log distribution function of Beta(a, b), for a, b > 0 and 0 ≤ x ≤ 1."""
    return log_beta_tails(a, b, x)[0]


@public_function
def log_betaincc(a: ArrayLike, b: ArrayLike, x: ArrayLike) -> Array:
    """log(1 − Iₓ(a, b)), the log survival of Beta(a, b), for a, b > 0 and 0 ≤ x ≤ 1."""
    return log_beta_tails(a, b, x)[1]


def log_gamma_tails(a: ArrayLike, log_x: ArrayLike) -> tuple[Array, ...]:
    """log P(a, x) and log Q(a, x) from log x, for an x that may underflow or overflow."""
    return _gamma_of_log_x(*as_floats(a, log_x))


def log_beta_tails(a: ArrayLike, b: ArrayLike, x: ArrayLike) -> tuple[Array, ...]:
    """log Iₓ(a, b) and log(1 − Iₓ(a, b))."""
    return _beta_of_x(*as_floats(a, b, x))


def log_beta_tails_of_logit(a: ArrayLike, b: ArrayLike, logit: ArrayLike) -> tuple[Array, ...]:
    """The same from log(x / (1 − x)), for an x that may round to 0 or 1."""
    return _beta_of_logit(*as_floats(a, b, logit))


def gengamma_log_survival(w: ArrayLike, Q: ArrayLike) -> Array:
    """The log survival of the generalised gamma (Prentice 1974), at w = (log t − mu) / sigma.

    exp(Q w) / Q² has the gamma distribution of shape 1 / Q², and w is normal at Q = 0.
    """
    return _gengamma(*as_floats(w, Q))[0]


def genf_log_survival(w: ArrayLike, Q: ArrayLike, P: ArrayLike) -> Array:
    """The log survival of the generalised F (Prentice 1975), at w = (log t − mu) / sigma.

    With δ² = Q² + 2P, its beta shapes are 2 / (δ (δ ± Q)). It is the generalised gamma at P = 0.
    """
    return _genf(*as_floats(w, Q, P))[0]


def _gamma_kernel(a: Jet, log_x: Jet, log_x_over_a: Array) -> list[Jet]:
    """Both tails and their slopes in log x. The last argument has all its digits for a huge a."""
    log_a, root = jet.log(a), jet.sqrt(a)
    w = (log_x - log_a).with_value(log_x_over_a) * root
    applies, uniform = uniform_tail(w, 1 / root, None)
    tail = _choose(applies, uniform.rescale(0.5 * log_a), gamma_tail(a, log_a, log_x))
    return _both_tails(tail, log_x.value, is_valid=is_shape(a.value))


def _beta_kernel(a: Jet, b: Jet, logit: Jet, log_odds_ratio: Array) -> list[Jet]:
    """Both tails and their slopes in the logit. The last argument is logit + log(b / a)."""
    p, q = 1 / a, 1 / b
    spread = p + q
    delta = jet.sqrt(spread)
    w = (logit + (jet.log(b) - jet.log(a))).with_value(log_odds_ratio) / delta
    applies, uniform = uniform_tail(w, (p - q) / delta, 2 * p * (q / spread))

    is_swapped = a.value > b.value
    small, large = order_shapes(a, b)
    log_odds = jet.where(is_swapped, -logit, logit)
    fraction = beta_tail(small, 1 / large, log_odds + jet.log(large), log_odds)
    tail = _choose(applies, uniform.rescale(-jet.log(delta)), fraction.mirror(is_swapped))
    return _both_tails(tail, logit.value, is_valid=is_shape(a.value) & is_shape(b.value))


def _gengamma_kernel(w: Jet, Q: Jet) -> list[Jet]:
    """The upper tail and its slope in w."""
    is_negative = Q.value < 0
    log_size = jet.log(jet.where(is_negative, -Q, Q))
    log_shape = -2 * log_size
    fraction = gamma_tail(1 / (Q * Q), log_shape, Q * w + log_shape)
    applies, uniform = uniform_tail(w, Q, None)
    tail = _choose(applies, uniform, fraction.rescale(log_size).mirror(is_negative))
    return _both_tails(tail, w.value, is_valid=jnp.isfinite(Q.value), only_upper=True)


def _genf_kernel(w: Jet, Q: Jet, P: Jet) -> list[Jet]:
    """The upper tail and its slope in w."""
    # Changing the signs of both Q and w swaps the tails and the two beta shapes.
    is_negative = Q.value < 0
    delta = jet.sqrt(Q * Q + 2 * P)
    total = delta + jet.where(is_negative, -Q, Q)
    a, q = 2 / (delta * total), delta * P / total
    log_z = jet.where(is_negative, -delta, delta) * w + jet.log(a)
    fraction = beta_tail(a, q, log_z, log_z + jet.log(q))
    applies, uniform = uniform_tail(w, Q, P)
    tail = _choose(applies, uniform, fraction.rescale(jet.log(delta)).mirror(is_negative))
    is_valid = jnp.isfinite(delta.value) & (P.value >= 0)
    return _both_tails(tail, w.value, is_valid, only_upper=True)


def _gengamma_in_scipy(w: np.ndarray, Q: np.ndarray) -> list[np.ndarray]:
    """The log survival by SciPy's incomplete gamma function, where that keeps its digits."""
    special = special_functions()
    shape, x = Q**-2, np.exp(Q * w) / Q**2
    lower, upper = special.gammainc(shape, x), special.gammaincc(shape, x)
    survival, cdf = np.where(Q > 0, upper, lower), np.where(Q > 0, lower, upper)
    log_survival = np.where(cdf < 0.5, np.log1p(-cdf), np.log(survival))
    is_accurate = (np.abs(Q) > 0.01) & (np.minimum(x, np.minimum(lower, upper)) > 1e-290)
    return [np.where(is_accurate, log_survival, np.nan), np.full_like(log_survival, np.nan)]


def _choose(condition: Array, first: Tail, second: Tail) -> Tail:
    log_tail, log_slope = jet.compute_once(
        jet.where(condition, first.log_tail, second.log_tail),
        jet.where(condition, first.log_slope, second.log_slope),
    )
    return Tail(jnp.where(condition, first.is_upper, second.is_upper), log_tail, log_slope)


def _both_tails(
    tail: Tail, position: Array, is_valid: Array, only_upper: bool = False
) -> list[Jet]:
    """The logs of the lower and the upper tail, and then of their slopes; NaN where not valid.

    At an infinite `position` the results are constants.
    """
    at_end = jnp.isinf(position)
    is_upper = jnp.where(at_end, position > 0, tail.is_upper)
    is_empty = at_end | (tail.log_tail.value == -jnp.inf)
    direct = jet.where(is_empty, -jnp.inf, tail.log_tail)
    direct_slope = jet.where(at_end, -jnp.inf, tail.log_slope)

    size = jet.exp(tail.log_tail)
    rest = -jet.in_own_loop(jnp.expm1(tail.log_tail.value))
    log_rest = jnp.where(size.value < 0.5, jnp.log1p(-size.value), jnp.log(rest))
    other = jet.log((-size).with_value(rest), value=jet.in_own_loop(log_rest))
    other = jet.where(is_empty | (size.value == 0), 0.0, other)
    other_slope = jet.where(is_empty, -jnp.inf, tail.log_tail + tail.log_slope - other)

    results = []
    for of_direct, of_other in ((direct, other), (direct_slope, other_slope)):
        if not only_upper:
            results.append(jet.where(is_upper, of_other, of_direct))
        results.append(jet.where(is_upper, of_direct, of_other))
    factor = nan_unless(is_valid & ~jnp.isnan(position), position)
    return jet.compute_once(*(result * factor for result in results))


_GAMMA = Kernel(_gamma_kernel, variables=2, outputs=4, has_loops=True)
_BETA = Kernel(_beta_kernel, variables=3, outputs=4, has_loops=True)
_GENGAMMA = Kernel(
    _gengamma_kernel, variables=2, outputs=2, has_loops=True, in_scipy=_gengamma_in_scipy
)
_GENF = Kernel(_genf_kernel, variables=3, outputs=2, has_loops=True)


def _gamma_with_slopes_in_log_x(a: Array, log_x: Array) -> list[Array]:
    return _GAMMA(a, log_x, lax.stop_gradient(log_x - jnp.log(a)))


def _gamma_with_slopes_in_x(a: Array, x: Array) -> list[Array]:
    at_end = (x == 0) | (x == jnp.inf)
    finite_log_x = jnp.log(jnp.where(at_end, 1, x))
    log_x = jnp.where(at_end, jnp.log(lax.stop_gradient(x)), finite_log_x)
    lower, upper, *log_slopes = _GAMMA(a, log_x, lax.stop_gradient(jnp.log(x / a)))
    return [lower, upper, *(log_slope - finite_log_x for log_slope in log_slopes)]


def _beta_with_slopes_in_logit(a: Array, b: Array, logit: Array) -> list[Array]:
    return _BETA(a, b, logit, lax.stop_gradient(logit + jnp.log(b / a)))


def _beta_with_slopes_in_x(a: Array, b: Array, x: Array) -> list[Array]:
    at_end = (x == 0) | (x == 1)
    inside = jnp.where(at_end, 0.5, x)
    log_x, log_rest = jnp.log(inside), jnp.log1p(-inside)
    logit = jnp.where(at_end, jnp.where(x == 0, -jnp.inf, jnp.inf), log_x - log_rest)
    log_odds_ratio = lax.stop_gradient(jnp.log(x * b / ((1 - x) * a)))
    lower, upper, *log_slopes = _BETA(a, b, logit, log_odds_ratio)
    return [lower, upper, *(log_slope - log_x - log_rest for log_slope in log_slopes)]


_gamma_of_log_x = with_log_slopes(_gamma_with_slopes_in_log_x, argument=1, signs=[1, -1])
_gamma_of_x = with_log_slopes(_gamma_with_slopes_in_x, argument=1, signs=[1, -1])
_beta_of_logit = with_log_slopes(_beta_with_slopes_in_logit, argument=2, signs=[1, -1])
_beta_of_x = with_log_slopes(_beta_with_slopes_in_x, argument=2, signs=[1, -1])
_gengamma = with_log_slopes(_GENGAMMA, argument=0, signs=[-1])
_genf = with_log_slopes(_GENF, argument=0, signs=[-1])
