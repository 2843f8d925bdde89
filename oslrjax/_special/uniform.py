"""The uniform expansion of beta and gamma tails for large shapes (Temme 1979).

It is written in Prentice's variables w, Q and P, where the gamma distribution has P = 0. The
density of w is c φ(η), where η²/2 has the derivative y with y' = 1 + Q y − P y²/2 and y(0) = 0.
The upper tail is then

    1 − Φ(η) + φ(η) H,    where y H = c − η' + H'.

η/w, H and c are power series in w, Q and P, so nothing is singular at the normal limit.
"""

from functools import cache
from math import comb

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._runtime import compute_jointly, mark_varying_like
from . import jet
from .fraction import Tail
from .jet import Jet, Terms
from .normal import LOG_ROOT_TWO_PI, mills_ratio

# The expansion is used where δ² = Q² + 2P = 1/a + 1/b is below this, and |δ w| < 1.
_LARGEST_SPREAD = 0.05
# The series in δ w converge within 2π for the gamma distribution, but only π for the beta.
_GAMMA_DEGREE = 22
_BETA_DEGREE = 34
# The three series, by their index in a table.
_STRETCH, _CORRECTION, _CONSTANT = range(3)  # η/w, H and c


def uniform_tail(w: Jet, Q: Jet, P: Jet | None) -> tuple[Array, Tail]:
    """Where the expansion applies, and there the smaller tail with its slope in w."""
    spread = Q.value**2 if P is None else Q.value**2 + 2 * P.value
    has_large_shapes = spread < _LARGEST_SPREAD
    is_upper = w.value > 0
    arguments = (w, Q) if P is None else (w, Q, P)
    values = [argument.value for argument in arguments]
    zeros = jet.zeros(jnp.broadcast_shapes(*(value.shape for value in values)), *arguments).terms

    def expand(state: tuple[Array, list[Terms]]) -> tuple[Array, list[Terms]]:
        # Tied to the loop's state, or XLA would move all this out of the loop.
        _, tied = lax.optimization_barrier((state[0], [argument.terms for argument in arguments]))
        position, *shapes = (Jet(terms, w.order) for terms in tied)
        logs = _sum_series(position, _series_coefficients(*shapes), is_upper)
        results = compute_jointly([{key: log.coefficient(key) for key in zeros} for log in logs])
        return mark_varying_like((jnp.array(False), results), values)

    # A loop of at most one turn, which is skipped if no row needs it.
    start = mark_varying_like((jnp.any(has_large_shapes), [zeros, zeros]), values)
    _, (log_tail, log_slope) = lax.while_loop(lambda state: state[0], expand, start)
    applies = has_large_shapes & (spread * w.value * w.value < 1)
    return applies, Tail(is_upper, Jet(log_tail, w.order), Jet(log_slope, w.order))


def _sum_series(w: Jet, table: Jet, is_upper: Array) -> tuple[Jet, Jet]:
    """The logs of the tail on this side and of its slope, by Horner's rule in w."""
    keys, sign = jet.spanned(table), jnp.where(is_upper, 1, -1).astype(w.value.dtype)
    # Indexed by the power of w, monomial and series. The constant c has no powers of w.
    rows = jet.stack(table, keys)[:, :, :_CONSTANT].swapaxes(0, 1)

    def step(row: Array, total: Jet) -> Jet:
        return total * w + jet.unstack(row, keys, w.order)

    start = jet.zeros(jnp.broadcast_shapes(rows.shape[2:], w.value.shape), w, table)
    sums = jet.iterate(step, rows, start, like=w.value)
    eta = w * sums.map(lambda term: term[_STRETCH]) * sign
    log_ratio = jet.log(mills_ratio(eta) + sums.map(lambda term: term[_CORRECTION]) * sign)
    log_tail = log_ratio - 0.5 * eta * eta - LOG_ROOT_TWO_PI
    return log_tail, jet.log(table.map(lambda term: term[0, _CONSTANT])) - log_ratio


def _series_coefficients(Q: Jet, P: Jet | None = None) -> Jet:
    """The coefficients of the three series at these shapes, by the power of w and then series."""
    if P is None:
        table = _make_table(_GAMMA_DEGREE, width=1)
    else:
        table = _make_table(_BETA_DEGREE, width=_BETA_DEGREE // 2 + 1)
    q_powers, p_powers = np.nonzero(np.abs(table).sum((0, 1)))
    weights = jnp.asarray(table[:, :, q_powers, p_powers].astype(Q.value.dtype))
    powers = _powers(Q, q_powers) if P is None else _powers(Q, q_powers) * _powers(P, p_powers)
    keys = jet.spanned(powers)
    sums = jnp.einsum("jsm,km...->kjs...", weights, jet.stack(powers, keys), precision="highest")
    return jet.unstack(sums, keys, Q.order)


def _powers(x: Jet, exponents: np.ndarray) -> Jet:
    """x to each of these whole powers, along a new first axis."""

    def column(values: list[int]) -> Array:
        return jnp.asarray(np.array(values, x.value.dtype)).reshape(-1, *[1] * x.value.ndim)

    taylor = []
    for k in range(x.order + 1):
        binomials = column([comb(n, k) for n in exponents])
        taylor.append(binomials * x.value ** column([max(n - k, 0) for n in exponents]))
    return jet.compose(taylor, x)


@cache
def _make_table(degree: int, width: int) -> np.ndarray:
    """Coefficients by power of w, series, power of Q and power of P (below `width`).

    Each series is homogeneous when Q counts 1, P counts 2 and w counts −1. So the work is done at
    Q = 1, on arrays indexed by the powers of w and P, and Q's power is restored at the end.
    """
    one = np.eye(1, width)[0]

    def of_product(first: np.ndarray, second: np.ndarray, n: int) -> np.ndarray:
        """The coefficient of wⁿ in a product."""
        return np.sum([np.convolve(first[k], second[n - k])[:width] for k in range(n + 1)], axis=0)

    # y, from its differential equation. Multiplying by P moves a row along by one.
    y = np.zeros((degree + 2, width))
    y[1] = one
    for n in range(1, degree + 1):
        y[n + 1] = (y[n] - np.append(0, of_product(y, y, n)[:-1]) / 2) / (n + 1)
    # η/w, the square root of 2 ∫y / w².
    stretch = np.zeros((degree + 1, width))
    stretch[0] = one
    for n in range(1, degree + 1):
        stretch[n] = y[n + 1] / (n + 2) - of_product(stretch, stretch, n) / 2

    table = np.zeros((degree + 1, 3, degree + 1, width))

    def add_to_table(which: int, series: np.ndarray, weight: int) -> None:
        for n, p in zip(*np.nonzero(series), strict=True):
            table[n, which, n + weight - 2 * p, p] += series[n, p]

    add_to_table(_STRETCH, stretch, weight=0)
    # Each term of H solves y H = c + source, where the source is −η' and then the last term's H'.
    source = -stretch * np.arange(1, degree + 2)[:, None]
    for weight in range(0, degree, 2):
        # c takes the value that makes c + source divisible by y.
        add_to_table(_CONSTANT, -source[:1], weight)
        quotient = np.zeros_like(source[1:])
        for n in range(len(quotient)):
            quotient[n] = source[n + 1] - of_product(quotient, y[1:], n)
        add_to_table(_CORRECTION, quotient, weight + 1)
        source = quotient[1:] * np.arange(1, len(quotient))[:, None]
    return table
