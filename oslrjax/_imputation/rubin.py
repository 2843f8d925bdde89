"""Rubin's (1987) rules, for an estimate, an interval, a χ² test, a hazard ratio and notes.

With m estimates Q of mean variance W, and the variance B between them, the pooled estimate is their
mean. Its variance is T = W + (1 + 1/m) B, and it follows Student's t on (m − 1) (T / (T − W))² df.
"""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._inference import OslrResult, get_analysis
from .._runtime import in_float64
from .._util import InputError, Note, option

# Their pooled interval inverts the pooled test. That of the others is symmetric, as in R's mice.
_INVERTED = ("default", "cox")
# In the log hazard ratio: the step for Z's slope, and where an interval counts as open.
_STEP, _FARTHEST_LOG_RATIO = 1e-3, 32


class PooledEstimate(NamedTuple):
    """`missing_information` is the fraction of the information that the missing values cost."""

    mean: float
    within: float
    between: float
    se: float
    df: float
    missing_information: float


def pool_estimates(estimates: np.ndarray, variances: np.ndarray) -> PooledEstimate:
    """Pool one estimate from each set. The degrees of freedom with complete data are infinite."""
    m, within = len(estimates), variances.mean()
    # Subtracting the first makes the variance of equal estimates exactly 0.
    between = (estimates - estimates[0]).var(ddof=1)
    total = within + (1 + 1 / m) * between
    share = (1 + 1 / m) * between / total if between else np.float64(0)
    with np.errstate(divide="ignore", over="ignore"):
        df = (m - 1) / share**2
    return PooledEstimate(
        mean=estimates.mean(),
        within=within,
        between=between,
        se=np.sqrt(total),
        df=df,
        missing_information=share + (1 - share) * 2 / (df + 3),
    )


def advise_imputations(missing_information: float, m: int) -> list[Note]:
    """A note if there are fewer sets than the percentage of missing information, rounded up."""
    advised = 10 * math.ceil(10 * missing_information)
    if advised <= max(m, 10):
        return []
    text = (
        "With this much missing information, another seed may change the result noticeably. "
        f"Use at least {advised} imputations."
    )
    return [Note("few_imputations", text, advised=advised)]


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
            estimate = pool_estimates(estimates, ((limits - estimates) / ndtri(quantile)) ** 2)
            pooled.append(estimate.mean + side * stdtrit(estimate.df, quantile) * estimate.se)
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


class RatioTest:
    """The pooled test of a hazard ratio, at any null value.

    Each set gives Q, the log ratio at which its Z is 0, with the variance (Q − log null)² / Z².
    That variance carries whatever the set's test allowed for, and gives back its p-value when
    nothing is missing. Q is the log of the estimate, unless Z has a correction for few events.
    """

    def __init__(self, results: Sequence[OslrResult]) -> None:
        self.results = results
        self.roots = np.array([_find_root(result) for result in results])
        self.at_null = self.pool_at(math.log(results[0].null_ratio))
        self._limits: dict[tuple[float, int], float] = {}

    def pool_at(self, log_ratio: float) -> PooledEstimate:
        variances = [
            _imply_variance(result, root, log_ratio)
            for result, root in zip(self.results, self.roots, strict=True)
        ]
        return pool_estimates(self.roots, np.array(variances))

    def limit(self, tail: float, side: int) -> float:
        """The lower (`side` is −1) or upper confidence limit, which leaves out this `tail`."""
        # The table, the tipping point and the E-value all ask, and each search tests every set.
        if (tail, side) not in self._limits:
            self._limits[tail, side] = np.exp(self._find_log_limit(tail, side))
        return self._limits[tail, side]

    def _find_log_limit(self, tail: float, side: int) -> float:
        from scipy.optimize import brentq
        from scipy.special import stdtrit

        def half_width(estimate: PooledEstimate) -> float:
            return -stdtrit(estimate.df, tail) * estimate.se

        def excess(distance: float) -> float:
            return distance - half_width(self.pool_at(centre + side * distance))

        centre, symmetric = self.at_null.mean, half_width(self.at_null)
        if self.results[0].method not in _INVERTED or symmetric == 0:
            return centre + side * symmetric
        near, far = 0.0, 1.2 * symmetric
        while excess(far) * symmetric < 0:
            if abs(far) > _FARTHEST_LOG_RATIO:
                return side * far * math.inf
            near, far = far, 1.5 * far
        return centre + side * brentq(excess, near, far, xtol=1e-9)


@in_float64
def _z_at(result: OslrResult, log_ratio: float) -> float:
    z = float(get_analysis(result).outcome.test(log_ratio).z)
    if math.isnan(z):
        raise InputError(
            f"A set's test fails at a hazard ratio of {math.exp(log_ratio):.3g}, so it cannot be "
            "pooled.",
            remedy=f"Use {option('method', 'signed_root')} or a simpler family.",
        )
    return z


@in_float64
def _find_root(result: OslrResult) -> float:
    estimate = math.log(result.hazard_ratio)
    if abs(_z_at(result, estimate)) < 1e-5:
        return estimate
    # Z is 0 at the limit that leaves out half.
    alpha = 1.0 if result.alternative == "two-sided" else 0.5
    return math.log(get_analysis(result).limit(alpha, upper=result.alternative == "less"))


def _imply_variance(result: OslrResult, root: float, log_ratio: float) -> float:
    if abs(root - log_ratio) > 1e-5:
        return ((root - log_ratio) / _z_at(result, log_ratio)) ** 2
    # That is 0/0 at the root, where the slope of Z tells the same.
    return (2 * _STEP / (_z_at(result, root - _STEP) - _z_at(result, root + _STEP))) ** 2


def merge_notes(notes_by_set: Sequence[Sequence[Note]]) -> list[Note]:
    """Each note once. One whose figures differ from set to set says whose figures it has."""
    by_topic: dict[tuple[str, str], dict[int, Note]] = {}
    for number, notes in enumerate(notes_by_set, 1):
        for note in notes:
            by_topic.setdefault(find_topic(note), {}).setdefault(number, note)
    merged = []
    for by_set in by_topic.values():
        number, note = max(by_set.items(), key=lambda item: item[1].is_warning)
        if len(by_set) < len(notes_by_set) or len(set(by_set.values())) > 1:
            share = f"In {len(by_set)} of {len(notes_by_set)} completed sets"
            note = note.reworded(f"{share}, as in set {number}: {note}")
        merged.append(note)
    return merged


def find_topic(note: Note) -> tuple[str, str]:
    """What a note shares with its like in another set. A kind may have one for each covariate."""
    return note.kind, re.sub(r"[-+.,\d\s]+", "", note)


def is_contradicted(refused_sets: int, m: int) -> bool:
    """Whether the controls contradict the model is decided once, by the median set.

    Refusing on any one set would multiply false refusals by their number, and pooling only those
    that pass would choose the imputations by their result.
    """
    return 2 * refused_sets >= m
