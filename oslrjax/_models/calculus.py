"""Inverting and integrating a cumulative hazard, for any family."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime import Array, mark_varying_like

# From this cumulative hazard on, survival is 0 in floating point.
NOBODY_LEFT = 750.0


def invert(cumulative: Callable[[Array], Array], target: Array) -> Array:
    """The first log time at which `cumulative`, a function of log time, reaches each target.

    It is −∞ for a target of 0, and +∞ for one that is never reached, as with a cure fraction.
    """
    # Within ±ln(largest)/2, even a square of the time is finite.
    limit = float(np.log(jnp.finfo(target.dtype).max)) / 2

    wanted = (target > 0) & jnp.isfinite(target)
    root = root_of(lambda x: cumulative(x) - jnp.where(wanted, target, 0.0), wanted, limit)
    found, edge = wanted & (root < limit), jnp.full_like(target, limit)
    missed = jnp.isnan(cumulative(jnp.where(found, root, 0.0))) & found
    beyond = jnp.where(target > 0, jnp.inf, jnp.where(target == 0, -jnp.inf, jnp.nan))
    never = jnp.isnan(cumulative(edge - 1e-3)) & missed & (root > 0)
    return jnp.where(found & ~missed, root, jnp.where(missed & ~never, jnp.nan, beyond))


def bisected(rising: Callable[[Array], Array], like: Array, limit: float) -> Array:
    """Where each element of a function first reaches 0, or `limit`. It has no derivative."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        value = rising(middle)
        # Overflow gives NaN only far out, on the side where the function is extreme.
        reached = jnp.where(jnp.isnan(value), middle > 0, value >= 0)
        return jnp.where(reached, low, middle), jnp.where(reached, middle, high)

    edge = mark_varying_like(jnp.full(like.shape, limit, float), like)
    return jax.lax.stop_gradient(jax.lax.fori_loop(0, 62, halve, (-edge, edge))[1])


def root_of(rising: Callable[[Array], Array], wanted: Array, limit: float) -> Array:
    """`bisected` with its derivatives; `limit` where it is unwanted."""
    root = bisected(rising, wanted, limit)
    found = wanted & (root < limit)

    def divide(linear: Callable[[Array], Array], values: Array) -> Array:
        return values / jnp.where(found, linear(jnp.ones_like(values)), 1.0)

    # The implicit function theorem gives the derivatives that bisection lacks.
    root = jax.lax.custom_root(rising, jnp.where(found, root, 0.0), lambda _, own: own, divide)
    return jnp.where(found, root, limit)


def gauss_legendre(edges: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights, `count` on each panel between these edges."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


# A mean over patients has a curve for each, so it gets fewer nodes. A kink costs under 1e-4.
FEW_NODES = gauss_legendre(np.r_[0, np.geomspace(1e-5, 1 / 16, 9), np.arange(2, 17) / 16], 4)


@functools.cache
def unit_quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for ∫₀¹ of a survival curve, whatever the scale on which it falls.

    Gauss-Legendre panels shrink towards 0, where a hazard can be infinite, and are narrow enough
    elsewhere that a kink costs under 1e-7.
    """
    edges = np.concatenate([[0.0], np.geomspace(1e-12, 1 / 32, 128)[:-1], np.arange(8, 257) / 256])
    return gauss_legendre(edges, 8)


def area_under_survival(cumulative: Callable[[Array], Array], span: Array) -> Array:
    """∫ exp(−Λ) from 0 to `span`, however far that is beyond the time in which the curve falls.

    `cumulative` takes times with one more axis than `span`, in front. The integral is taken in t up
    to 100 to 10,000 times the time at which Λ is 1. Any rest is a tail, and is taken in log t.
    """

    def by_node(values: np.ndarray) -> Array:
        return jnp.asarray(values.astype(span.dtype).reshape(-1, *[1] * span.ndim))

    smallest = float(jnp.finfo(span.dtype).tiny)
    shares = by_node(100.0 ** -np.arange(np.log10(1 / smallest) // 2))
    reached = jax.lax.stop_gradient(cumulative(span * shares))
    head = jnp.minimum(100 * jnp.where(reached >= 1, shares, 1.0).min(axis=0), 1.0)
    end = jnp.maximum(jnp.where(reached > NOBODY_LEFT, shares, 1.0).min(axis=0), head)

    nodes, weights = map(by_node, unit_quadrature())
    log_nodes, log_weights = map(by_node, gauss_legendre(np.linspace(0, 1, 129), 8))
    width = jnp.log(end / head)
    tail = jnp.exp(width * log_nodes)
    times = (
        span * head * jnp.concatenate([jnp.broadcast_to(nodes, (len(nodes), *head.shape)), tail])
    )
    values = cumulative(times)
    # Where Λ has overflowed, its derivatives would spoil those of the sum.
    surviving = jnp.where(values > NOBODY_LEFT, 0.0, jnp.exp(-values))
    in_head, in_tail = surviving[: len(nodes)], surviving[len(nodes) :]
    area = (weights * in_head).sum(axis=0) + width * (log_weights * tail * in_tail).sum(axis=0)
    return span * head * area
