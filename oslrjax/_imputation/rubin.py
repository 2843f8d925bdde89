"""Rubin's (1987) rules, for an estimate, for an interval and for a chi-squared test."""

from typing import NamedTuple

import numpy as np


class Rubin(NamedTuple):
    mean: float
    within: float
    between: float
    se: float
    df: float
    missing_information: float


def rubin(estimates: np.ndarray, variances: np.ndarray) -> Rubin:
    """Pool one estimate from each set. The degrees of freedom with complete data are infinite."""
    m, within = len(estimates), variances.mean()
    # Subtracting the first makes the variance of equal estimates exactly 0.
    between = (estimates - estimates[0]).var(ddof=1)
    total = within + (1 + 1 / m) * between
    share = (1 + 1 / m) * between / total if between else np.float64(0)
    with np.errstate(divide="ignore", over="ignore"):
        df = (m - 1) / share**2
    return Rubin(
        mean=estimates.mean(),
        within=within,
        between=between,
        se=np.sqrt(total),
        df=df,
        missing_information=share + (1 - share) * 2 / (df + 3),
    )


def pool_intervals(intervals: np.ndarray, level: float) -> np.ndarray:
    """Pool two-sided intervals, given as an (estimate, low, high) for each set.

    Each limit's distance from the estimate gives the variance for its own side, so an interval
    stays asymmetric, and equal intervals come back as they were. Where a set's value is infinite,
    as with no events or a median that is not reached, there is no mean. The estimate is then the
    sets' median, and the limit is their outermost.
    """
    from scipy.special import ndtri, stdtrit

    estimates, lows, highs = intervals.T
    quantile, is_finite = (1 + level) / 2, np.isfinite(estimates).all()
    pooled = [estimates.mean() if is_finite else np.median(estimates)]
    for side, limits in ((-1, lows), (1, highs)):
        if is_finite and np.isfinite(limits).all():
            rules = rubin(estimates, ((limits - estimates) / ndtri(quantile)) ** 2)
            pooled.append(rules.mean + side * stdtrit(rules.df, quantile) * rules.se)
        else:
            pooled.append(side * np.max(side * limits))
    return np.array(pooled)


def pool_chi_squared(pvalues: np.ndarray, df: int) -> float:
    """The p-value of the statistic D2 of Li, Meng, Raghunathan & Rubin (1991)."""
    from scipy.special import chdtri, fdtrc

    if np.isnan(pvalues).any() or (pvalues == pvalues[0]).all():
        return float(pvalues.max())
    m, statistics = len(pvalues), chdtri(df, np.maximum(pvalues, 1e-300))
    increase = (1 + 1 / m) * np.sqrt(statistics).var(ddof=1)
    d2 = (statistics.mean() / df - (m + 1) / (m - 1) * increase) / (1 + increase)
    denominator_df = df ** (-3 / m) * (m - 1) * (1 + 1 / max(increase, 1e-4)) ** 2
    return float(fdtrc(df, denominator_df, max(d2, 0.0)))
