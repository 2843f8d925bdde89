"""The chances that correlated normal looks cross their bounds, and the bounds that spend a level.

Two looks have a formula that takes arrays, for searches and simulations. More take SciPy's lattice
rule, with a fixed seed and a fixed number of points, so that a result is the same each time.
"""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._runtime import Scalar, namespace

_FAR = 9.0
# For each look. Bounds then have an error near 1e-5 with five looks, and 1e-4 with ten.
_POINTS = 1000


def both_below(first: Scalar, second: Scalar, correlation: Scalar) -> Any:
    """The standard bivariate normal distribution function, through Owen's T."""
    from scipy.special import ndtr, owens_t

    # The formula divides by each limit, and is continuous in them.
    h, k = (np.where(np.abs(x) < 1e-12, 1e-12, np.clip(x, -_FAR, _FAR)) for x in (first, second))
    rho = np.clip(correlation, -1 + 1e-12, 1 - 1e-12)
    root = np.sqrt(1 - rho**2)
    angles = owens_t(h, (k / h - rho) / root) + owens_t(k, (h / k - rho) / root)
    return (ndtr(h) + ndtr(k)) / 2 - angles - (h * k < 0) / 2


def rejection(efficacy: Scalar, futility: Scalar, final: Scalar, correlation: Scalar) -> Any:
    """P(Z₁ ≤ efficacy) + P(efficacy < Z₁ < futility, Z₂ ≤ final), for standard normal looks."""
    from scipy.special import ndtr

    rate = both_below(futility, final, correlation)
    if np.all(efficacy <= -_FAR):
        return rate
    return rate + ndtr(efficacy) - both_below(efficacy, final, correlation)


def final_bound(alpha: Scalar, efficacy: float, futility: Scalar, correlation: Scalar) -> Any:
    """The bound on Z₂ that makes the level `alpha`. It needs P(Z₁ < futility) > alpha."""
    from scipy.special import ndtr, ndtri

    alpha, futility, correlation = np.broadcast_arrays(alpha, futility, correlation)
    spread = np.sqrt(np.maximum(1 - correlation**2, 1e-12))
    # Bonferroni's inequalities bracket it; Newton steps that leave the bracket are bisections.
    low = ndtri(alpha - ndtr(efficacy)) - 1e-6
    high = ndtri(np.minimum(alpha + ndtr(-futility), 1 - 1e-15)) + 1e-6
    bound = ndtri(alpha)
    for _ in range(60):
        excess = rejection(efficacy, futility, bound, correlation) - alpha
        unsettled = np.abs(excess) > 1e-9 * alpha + 1e-15
        if not unsettled.any():
            break
        low, high = np.where(excess < 0, bound, low), np.where(excess > 0, bound, high)
        upper, lower = (ndtr((x - correlation * bound) / spread) for x in (futility, efficacy))
        slope = (upper - lower) * np.exp(-(bound**2) / 2) / np.sqrt(2 * np.pi)
        step = bound - excess / np.maximum(slope, 1e-300)
        inside = (low < step) & (step < high)
        bound = np.where(unsettled, np.where(inside, step, (low + high) / 2), bound)
    return np.where(np.isnan(correlation), np.nan, bound)[()]


def within(low: ArrayLike, high: ArrayLike, correlation: np.ndarray) -> float:
    """P(low < Z ≤ high) for the first looks of those that have this correlation."""
    from scipy.special import ndtr

    low, high = np.asarray(low, float), np.asarray(high, float)
    each = ndtr(high) - ndtr(low)
    if each.min() <= 0:
        return 0.0
    (kept,) = np.nonzero(each < 1)
    if len(kept) < 2:
        return float(each.min())
    low, high, correlation = low[kept], high[kept], correlation[np.ix_(kept, kept)]
    if len(kept) == 2:
        corners = both_below([[high[0]], [low[0]]], [high[1], low[1]], correlation[0, 1])  # type: ignore[arg-type]
        return float(np.clip([1, -1] @ corners @ [1, -1], 0, each.min()))
    from scipy.stats import multivariate_normal

    # Looks with nothing new between them make it singular.
    values, vectors = np.linalg.eigh(correlation)
    covariance = vectors * values.clip(min=1e-8) @ vectors.T
    rule = {"maxpts": _POINTS * len(kept), "abseps": 0, "rng": np.random.default_rng(0)}
    return float(multivariate_normal.cdf(high, cov=covariance, lower_limit=low, **rule))


def crossing(efficacy: Any, futility: Any, last: float, correlation: np.ndarray) -> float:
    """The chance of going on at the looks with these bounds, and then of Z ≤ `last`."""
    return within([*efficacy, -math.inf], [*futility, last], correlation)


def crossings(efficacy: Any, futility: Any, correlation: np.ndarray) -> np.ndarray:
    """The chance of stopping for efficacy at each look."""
    return np.array(
        [crossing(efficacy[:k], futility[:k], x, correlation) for k, x in enumerate(efficacy)]
    )


def next_bound(chance: float, efficacy: Any, futility: Any, correlation: np.ndarray) -> float:
    """The bound after these whose `crossing` has this chance, or the farthest if none has."""
    from scipy.optimize import brentq
    from scipy.special import ndtr, ndtri

    if chance <= 0:
        return -math.inf
    stopped = ndtr(np.asarray(efficacy)).sum() + ndtr(-np.asarray(futility)).sum()
    # Bonferroni's inequalities bracket it.
    low, high = ndtri(chance), ndtri(min(chance + stopped, 1 - 1e-15))

    @functools.cache
    def excess(bound: float) -> float:
        """On the normal scale, where it is nearly a straight line."""
        return (
            ndtri(np.clip(crossing(efficacy, futility, bound, correlation), 1e-300, 1 - 1e-15))
            - low
        )

    if high - low < 1e-9 or excess(high) <= 0:
        return float(high)
    tolerance = 1e-9 if len(efficacy) < 2 else 2e-6
    return float(low if excess(low) >= 0 else brentq(excess, low, high, xtol=tolerance))


def spending_bounds(
    spent: Any, correlation: np.ndarray, given: Any = (), futility: Any = None
) -> list[float]:
    """The bounds that have spent these cumulative levels, of which the first are `given`."""
    bounds = list(given)
    futility = [math.inf] * len(spent) if futility is None else futility
    for k in range(len(bounds), len(spent)):
        # A bound that cannot be reached spends nothing.
        before = max(
            (x for x, own in zip(spent, bounds, strict=False) if own > -math.inf), default=0
        )
        bounds.append(next_bound(spent[k] - before, bounds, futility[:k], correlation))
    return bounds


def correlation_by_information(information: Any) -> Any:
    """Of looks whose scores have independent increments: √(Ij / Ik), for Ij ≤ Ik."""
    return correlation_of(namespace(information).minimum(information[:, None], information))


def correlation_of(covariance: Any) -> Any:
    """A look with no variance has none with the others."""
    xp = namespace(covariance)
    sd = xp.sqrt(xp.where(covariance.diagonal() == 0, 1.0, covariance.diagonal()))
    return xp.where(np.eye(len(sd), dtype=bool), 1.0, xp.clip(covariance / sd / sd[:, None], -1, 1))
