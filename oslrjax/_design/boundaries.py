"""The probabilities of two correlated looks, and the final bound that spends the level exactly."""

from typing import Any

import numpy as np

from .._runtime.arrays import Scalar

_FAR = 9.0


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


def null_correlation(own_first: Scalar, shared: Scalar, first: Scalar, second: Scalar) -> Any:
    """Of the two looks' O − E, whose variances are `first` and `second`.

    They have in common the trial's own variance up to the interim, and `shared` = g₁ᵀ C g₂.
    """
    return np.clip((own_first + shared) / np.sqrt(first * second), -1, 1)
