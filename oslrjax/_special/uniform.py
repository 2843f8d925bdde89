"""Temme's uniform expansion of beta and gamma tails for large shapes, in Prentice's variables.

The density of w is c φ(η), where η²/2 has the derivative y with y' = 1 + Q y − P y²/2, y(0) = 0.
The gamma distribution has P = 0. The upper tail is 1 − Φ(η) + φ(η) H, where y H = c − η' + H'.
η²/w², H and c are power series in w, Q and P, so nothing is singular at the normal limit.
"""

from functools import cache
from math import comb

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._runtime import compute_jointly, mark_varying_like
from . import jet
from .jet import Jet
from .normal import LOG_ROOT_TWO_PI, mills_ratio
from .tails import Tail

# The expansion is used where δ² = Q² + 2P = 1/a + 1/b is below this, and |δ w| < 1.
LARGEST_SPREAD = 0.05
# The series in δ w converge within 2π for the gamma distribution, but only π for the beta.
GAMMA_DEGREE, BETA_DEGREE = 22, 34


def uniform_tail(w: Jet, Q: Jet, P: Jet | None) -> tuple[Array, Tail]:
    """Where the expansion applies, and there the smaller tail with its slope in w."""
    spread = Q.value**2 + (0 if P is None else 2 * P.value)
    large_shapes = spread < LARGEST_SPREAD
    is_upper = w.value > 0
    given = (w, Q) if P is None else (w, Q, P)
    shape = jnp.broadcast_shapes(*(own.value.shape for own in given))
    zeros = jet.zeros(shape, *given).terms

    def run(state: tuple[Array, list[dict]]) -> tuple[Array, list[dict]]:
        # Tied to the loop's state, or XLA would move all this out of the loop.
        _, terms = lax.optimization_barrier((state[0], [own.terms for own in given]))
        x, *shapes = (Jet(own, w.order) for own in terms)
        found = _expansion(x, _series_coefficients(*shapes), jnp.where(is_upper, 1, -1))
        return jnp.array(False), compute_jointly([{x: own.full(x) for x in zeros} for own in found])

    # Unlike cond, a loop of at most one turn is still skipped under vmap.
    like = [own.value for own in given]
    start = mark_varying_like((jnp.any(large_shapes), [zeros, zeros]), like)
    _, logs = lax.while_loop(
        lambda state: state[0], lambda x: mark_varying_like(run(x), like), start
    )
    applies = large_shapes & (spread * w.value * w.value < 1)
    return applies, Tail(is_upper, *(Jet(terms, w.order) for terms in logs))


def _expansion(w: Jet, table: Jet, sign: Array) -> tuple[Jet, Jet]:
    """The logs of the tail on this side and of its slope, by Horner's rule in w."""
    keys, sign = jet.spanned(table), sign.astype(w.value.dtype)
    rows = jet.stack(table, keys)[:, :, :2]

    def step(row: Array, total: Jet) -> Jet:
        return total * w + jet.unstack(row, keys, w.order)

    start = jet.zeros(jnp.broadcast_shapes(rows.shape[2:], w.value.shape), w, table)
    sums = jet.iterate(step, rows.swapaxes(0, 1), start, w.value)
    stretch, correction = sums.map(lambda term: term[0]), sums.map(lambda term: term[1])
    eta = w * stretch * sign
    log_ratio = jet.log(mills_ratio(eta) + correction * sign)
    log_tail = log_ratio - 0.5 * eta * eta - LOG_ROOT_TWO_PI
    return log_tail, jet.log(table.map(lambda term: term[0, 2])) - log_ratio


def _series_coefficients(Q: Jet, P: Jet | None = None) -> Jet:
    """The coefficients of η/w, H and c, indexed by the power of w and then by these three."""
    table = _table(GAMMA_DEGREE, 1) if P is None else _table(BETA_DEGREE, BETA_DEGREE // 2 + 1)
    q_powers, p_powers = np.nonzero(np.abs(table).sum((0, 1)))
    weights = jnp.asarray(table[:, :, q_powers, p_powers].astype(Q.value.dtype))
    terms = _powers(Q, q_powers) if P is None else _powers(Q, q_powers) * _powers(P, p_powers)
    keys = jet.spanned(terms)
    sums = jnp.einsum("jsm,km...->kjs...", weights, jet.stack(terms, keys), precision="highest")
    return jet.unstack(sums, keys, Q.order)


def _powers(x: Jet, exponents: np.ndarray) -> Jet:
    def column(values: list[int]) -> Array:
        return jnp.asarray(np.array(values, x.value.dtype)).reshape(-1, *[1] * x.value.ndim)

    taylor = [
        column([comb(n, k) for n in exponents])
        * x.value ** column([max(n - k, 0) for n in exponents])
        for k in range(x.order + 1)
    ]
    return jet.compose(taylor, x)


@cache
def _table(degree: int, width: int) -> np.ndarray:
    """Coefficients by power of w, series (η/w, H, c), power of Q and power of P (below `width`).

    Each series is homogeneous when Q counts 1, P counts 2 and w counts −1. So the work is done at
    Q = 1, on arrays indexed by the powers of w and P, and Q's power is restored at the end.
    """
    one = np.eye(1, width)[0]

    def term(first: np.ndarray, second: np.ndarray, n: int) -> np.ndarray:
        """The coefficient of wⁿ in a product."""
        return np.sum([np.convolve(first[k], second[n - k])[:width] for k in range(n + 1)], axis=0)

    y = np.zeros((degree + 2, width))
    y[1] = one
    for n in range(1, degree + 1):
        y[n + 1] = (y[n] - np.append(0, term(y, y, n)[:-1]) / 2) / (n + 1)
    stretch = np.zeros((degree + 1, width))
    stretch[0] = one
    for n in range(1, degree + 1):
        stretch[n] = y[n + 1] / (n + 2) - term(stretch, stretch, n) / 2

    table = np.zeros((degree + 1, 3, degree + 1, width))

    def record(which: int, series: np.ndarray, weight: int) -> None:
        for n, p in zip(*np.nonzero(series), strict=True):
            table[n, which, n + weight - 2 * p, p] += series[n, p]

    record(0, stretch, 0)
    source = -stretch * np.arange(1, degree + 2)[:, None]
    for weight in range(0, degree, 2):
        # c takes the value that makes c + source divisible by y.
        record(2, -source[:1], weight)
        quotient = np.zeros_like(source[1:])
        for n in range(len(quotient)):
            quotient[n] = source[n + 1] - term(quotient, y[1:], n)
        record(1, quotient, weight + 1)
        source = quotient[1:] * np.arange(1, len(quotient))[:, None]
    return table
