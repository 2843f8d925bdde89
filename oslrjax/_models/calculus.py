"""Inverting and integrating a cumulative hazard numerically, for any family."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime import Array, mark_varying_like

# From this cumulative hazard on, survival is 0 in floating point.
NOBODY_LEFT = 750.0
# Enough to narrow the whole range of log times down to rounding error.
_BISECTION_STEPS = 62


def invert_cumulative_hazard(cumulative: Callable[[Array], Array], target: Array) -> Array:
    """The first log time at which `cumulative`, a function of log time, reaches each target.

    It is −∞ for a target of 0, and +∞ for one that is never reached, as with a cure fraction.
    """
    # Within this of 0, even a square of the time is finite.
    limit = float(np.log(jnp.finfo(target.dtype).max)) / 2
    is_wanted = (target > 0) & jnp.isfinite(target)
    root = _find_root(
        lambda log_time: cumulative(log_time) - jnp.where(is_wanted, target, 0.0), is_wanted, limit
    )
    is_reached = is_wanted & (root < limit)
    at_nan = jnp.isnan(cumulative(jnp.where(is_reached, root, 0.0))) & is_reached
    # A NaN that lasts to the end of the range is overflow, before which the target was not reached.
    ends_in_nan = jnp.isnan(cumulative(jnp.full_like(target, limit) - 1e-3))
    is_undefined = at_nan & ~(ends_in_nan & (root > 0))
    unreached = jnp.where(target > 0, jnp.inf, jnp.where(target == 0, -jnp.inf, jnp.nan))
    return jnp.where(is_reached & ~at_nan, root, jnp.where(is_undefined, jnp.nan, unreached))


def bisect(rising: Callable[[Array], Array], like: Array, limit: float) -> Array:
    """Where each element of a function first reaches 0 within ±`limit`, or else `limit`.

    The result has the shape of `like`, and no derivative.
    """

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        value = rising(middle)
        # Overflow gives NaN only far out, on the side where the function is extreme.
        is_reached = jnp.where(jnp.isnan(value), middle > 0, value >= 0)
        return jnp.where(is_reached, low, middle), jnp.where(is_reached, middle, high)

    edge = mark_varying_like(jnp.full(like.shape, limit, float), like)
    _, high = jax.lax.fori_loop(0, _BISECTION_STEPS, halve, (-edge, edge))
    return jax.lax.stop_gradient(high)


def _find_root(rising: Callable[[Array], Array], is_wanted: Array, limit: float) -> Array:
    """`bisect`, with derivatives by the implicit function theorem; `limit` where not wanted."""
    root = bisect(rising, is_wanted, limit)
    exists = is_wanted & (root < limit)

    def solve_linear(linear: Callable[[Array], Array], values: Array) -> Array:
        return values / jnp.where(exists, linear(jnp.ones_like(values)), 1.0)

    start = jnp.where(exists, root, 0.0)
    root = jax.lax.custom_root(rising, start, lambda _, solved: solved, solve_linear)
    return jnp.where(exists, root, limit)


def gauss_legendre(edges: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights, `count` on each panel between these edges."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    half_widths = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half_widths * (1 + nodes)).ravel(), (half_widths * weights).ravel()


# A coarser `unit_quadrature`, for where each patient has an integral of their own. A jump in the
# hazard costs under 1e-4.
FEW_NODES = gauss_legendre(np.r_[0, np.geomspace(1e-5, 1 / 16, 9), np.arange(2, 17) / 16], 4)


@functools.cache
def unit_quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for ∫₀¹ of a survival curve, whatever the scale on which it falls.

    The panels shrink towards 0, where a hazard can be infinite, and are narrow enough elsewhere
    that a jump in the hazard costs under 1e-7.
    """
    shrinking = np.geomspace(1e-12, 1 / 32, 128)[:-1]
    even = np.arange(8, 257) / 256
    return gauss_legendre(np.concatenate([[0.0], shrinking, even]), 8)


def area_under_survival(cumulative: Callable[[Array], Array], span: Array) -> Array:
    """∫ exp(−Λ) from 0 to `span`, however far that is beyond the time in which the curve falls.

    `cumulative` takes times with one more axis than `span`, in front. The head of the curve, up to
    100 to 10,000 times the time at which Λ is 1, is integrated in t. Any rest is a tail, and is
    integrated in log t for as long as anybody is left.
    """

    def by_node(values: np.ndarray) -> Array:
        return jnp.asarray(values.astype(span.dtype).reshape(-1, *[1] * span.ndim))

    # Shares of the span, each a hundredth of the one before, show where the head and the tail end.
    smallest = float(jnp.finfo(span.dtype).tiny)
    shares = by_node(100.0 ** -np.arange(np.log10(1 / smallest) // 2))
    at_shares = jax.lax.stop_gradient(cumulative(span * shares))
    head_end = jnp.minimum(100 * jnp.where(at_shares >= 1, shares, 1.0).min(axis=0), 1.0)
    tail_end = jnp.maximum(jnp.where(at_shares > NOBODY_LEFT, shares, 1.0).min(axis=0), head_end)

    # The nodes are multiples of the head's length.
    head_nodes, head_weights = map(by_node, unit_quadrature())
    head_nodes = jnp.broadcast_to(head_nodes, (len(head_nodes), *head_end.shape))
    log_nodes, tail_weights = map(by_node, gauss_legendre(np.linspace(0, 1, 129), 8))
    log_width = jnp.log(tail_end / head_end)
    tail_nodes = jnp.exp(log_width * log_nodes)

    at_nodes = cumulative(span * head_end * jnp.concatenate([head_nodes, tail_nodes]))
    # Where Λ has overflowed, its derivatives would spoil those of the sum.
    survival = jnp.where(at_nodes > NOBODY_LEFT, 0.0, jnp.exp(-at_nodes))
    head = (head_weights * survival[: len(head_nodes)]).sum(axis=0)
    tail = log_width * (tail_weights * tail_nodes * survival[len(head_nodes) :]).sum(axis=0)
    return span * head_end * (head + tail)
