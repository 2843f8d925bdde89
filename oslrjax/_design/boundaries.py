"""Stopping boundaries: spending functions, the chances of crossing bounds, and bounds from those.

A trial stops for efficacy at the first look whose Z is at or below that look's bound, and for
futility if Z is at or above another. Bounds spend alpha as in Lan and DeMets (1983): each makes the
chance of having crossed by its look equal to the alpha that is due by then. The looks' correlation
is any matrix, since a shared reference takes away the usual independent increments.

Two looks have a formula that takes arrays, for searches and simulations. More take SciPy's lattice
rule, with a fixed seed and a fixed number of points, so that a result is the same each time.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from .._runtime import Array, Scalar, namespace
from .._util import InputError, as_column, check_number, option_name
from .distribution import JointDistribution

Floats = Sequence[float] | np.ndarray
# A function's name, the γ of a Hwang-Shih-DeCani function, or what is spent by each look.
Spending = str | float | tuple[float, ...]

NO_EARLY_SPENDING = "none"
_SPENDING_NAMES = {
    "obrien_fleming": "O'Brien-Fleming type",
    "pocock": "Pocock type",
    NO_EARLY_SPENDING: "none before the last look",
}
# A normal variable is never this far from 0.
_FAR = 9.0
# For each look. Bounds then have an error near 1e-5 with five looks, and 1e-4 with ten.
_LATTICE_POINTS = 1000
# A bound is a smooth function of the correlation, so a simulation interpolates it between the
# groups of runs that lie between these quantiles.
_GROUP_QUANTILES = (0, 0.002, 0.02, 0.15, 0.5, 0.85, 0.98, 0.998, 1)


@dataclass(frozen=True, kw_only=True)
class Boundaries:
    """The looks of a two-stage or sequential design. Each tuple has one value for each look.

    Attributes:
        times: Calendar times. With `event_counts`, they are when those are due with the effect.
        alpha_spent: The cumulative type I error rate.
        nominal_spent: What the bounds would spend by then if Z were normal.
        efficacy, futility: The planned bounds; infinite where the trial cannot stop.
        binding: Whether the bounds for efficacy rely on the stops for futility.
        n_fixed: How many of the first bounds stay as planned, whatever the correlation.
        w: The share of the trial's own variance, in that correlation, that its events estimate.
        information: As planned, without an effect.
        event_counts: The events at which the looks take place, unless they are set by the calendar.
    """

    times: tuple[float, ...]
    alpha_spent: tuple[float, ...]
    nominal_spent: tuple[float, ...]
    efficacy: tuple[float, ...]
    futility: tuple[float, ...]
    binding: bool = False
    n_fixed: int = 0
    w: float = 0.0
    information: tuple[float, ...] = field(default=(), compare=False)
    event_counts: tuple[int, ...] | None = None

    def binding_futility(self, number: int) -> float:
        """A look's bound for futility, as far as the type I error rate relies on it."""
        return self.futility[number - 1] if self.binding else math.inf

    def efficacy_chances(self, joint: JointDistribution) -> np.ndarray:
        """The chance of stopping for efficacy at each look, if stops for futility are obeyed."""
        efficacy, futility = self._normal_scores(joint)
        return crossing_chances(efficacy, futility, joint.correlation)

    def futility_chances(self, joint: JointDistribution) -> np.ndarray:
        # A stop for futility is a stop for efficacy of −Z.
        efficacy, futility = self._normal_scores(joint)
        return crossing_chances(-futility, -efficacy, joint.correlation)

    def _normal_scores(self, joint: JointDistribution) -> tuple[np.ndarray, np.ndarray]:
        efficacy = [z.score(bound) for z, bound in zip(joint.looks, self.efficacy, strict=True)]
        futility = [z.score(bound) for z, bound in zip(joint.looks, self.futility, strict=True)]
        return np.array(efficacy), np.array(futility)

    def recompute(
        self, numbers: Sequence[int], earlier: Floats, correlation: np.ndarray
    ) -> list[float]:
        """The bounds for efficacy of a trial whose looks have these numbers and this correlation.

        The `earlier` bounds have been applied, and stand.
        """
        fixed = [self.efficacy[k - 1] for k in numbers[len(earlier) :] if k <= self.n_fixed]
        return spending_bounds(
            spent=[self.nominal_spent[k - 1] for k in numbers],
            correlation=correlation,
            earlier=[*earlier, *fixed],
            futility=[self.binding_futility(k) for k in numbers],
        )

    def recompute_for_runs(self, correlation: np.ndarray) -> np.ndarray:
        """`recompute` at every look of many runs: from shape (runs, k, k) to (runs, k)."""
        bounds = np.tile(self.efficacy, (len(correlation), 1))
        for k in range(max(self.n_fixed, 1), len(self.times)):
            if self.efficacy[k] == -math.inf:
                continue
            if len(self.times) == 2:
                bounds[:, k] = final_bound(
                    alpha=self.nominal_spent[1],
                    efficacy=self.efficacy[0],
                    futility=self.binding_futility(1),
                    correlation=correlation[:, 0, 1],
                )
            else:
                bounds[:, k] = self._interpolate_next(bounds[:, :k], correlation)
        return bounds

    def _interpolate_next(self, earlier: np.ndarray, correlation: np.ndarray) -> np.ndarray:
        """Each run's next bound, from those of a few typical runs."""
        runs, k = earlier.shape

        def solve_for_mean(group: np.ndarray) -> float:
            means = earlier[group].mean(axis=0), correlation[group].mean(axis=0)
            return self.recompute(range(1, k + 2), *means)[-1]

        # What is new since the look before decides most of a bound's variation.
        new = np.sqrt(1 - correlation[:, k - 1, k] ** 2)
        edges = np.unique(np.round(np.multiply(_GROUP_QUANTILES, runs)).astype(int))
        groups = np.split(np.argsort(new), edges[1:-1])
        centres = [new[group].mean() for group in groups]
        bounds = np.interp(new, centres, [solve_for_mean(group) for group in groups])

        # What is new since the one before that decides most of the rest, as a straight line.
        residual = np.sqrt(1 - correlation[:, max(k - 2, 0), k] ** 2)
        residual -= np.interp(new, centres, [residual[group].mean() for group in groups])
        if k < 2 or residual.std() < 1e-6 or not np.isfinite(bounds).all():
            return bounds
        low, high = residual < residual.mean(), residual >= residual.mean()
        low_gap, high_gap = (solve_for_mean(half) - bounds[half].mean() for half in (low, high))
        slope = (high_gap - low_gap) / (residual[high].mean() - residual[low].mean())
        return bounds + slope * residual


def check_spending(name: str, spending: object, total: float, n_looks: int) -> Spending:
    """A spending function, or a list of what is spent by each look, which must end in `total`."""
    if isinstance(spending, str) and spending in _SPENDING_NAMES:
        return spending
    if isinstance(spending, Real) and not isinstance(spending, bool):
        return check_number(name, spending, -40, 40, inclusive=True)
    if isinstance(spending, str) or np.ndim(np.array(spending, object)) != 1:
        raise InputError(
            f"{option_name(name)} must be 'obrien_fleming', 'pocock', 'none', the number γ of "
            "a Hwang-Shih-DeCani function, such as -4, or a list of what is spent by each look; "
            f"not {spending!r:.80}."
        )
    spent = as_column(name, spending)
    never_falls = len(spent) == n_looks and (np.diff(spent, prepend=0) >= 0).all()
    if not (never_falls and math.isclose(spent[-1], total, rel_tol=1e-6)):
        raise InputError(
            f"{option_name(name)} must be the cumulative error that is spent by each of the "
            f"{n_looks} looks: it starts at 0 or more, never falls, and ends in {total:g}. It is "
            f"{spending!r:.80}."
        )
    if n_looks > 1 and spent[-2] >= total * (1 - 1e-6):
        raise InputError(f"{option_name(name)} leaves nothing for the last look. Spend less.")
    return (*map(float, spent[:-1]), total)


def describe_spending(spending: Spending) -> str:
    if isinstance(spending, str):
        return _SPENDING_NAMES[spending]
    if isinstance(spending, tuple):
        return f"cumulative {', '.join(f'{spent:g}' for spent in spending)}"
    return f"Hwang-Shih-DeCani ({spending:g})"


def spend(spending: Spending, total: float, fractions: ArrayLike) -> np.ndarray:
    """The part of an error rate α that is spent by each fraction t of the information.

    The O'Brien-Fleming type spends 2Φ(Φ⁻¹(α/2) / √t), and the Pocock type α log(1 + (e − 1) t)
    (Lan & DeMets 1983). Hwang, Shih and DeCani (1990) spend α (1 − e^(−γt)) / (1 − e^(−γ)).
    """
    from scipy.special import exprel, ndtr, ndtri

    t = np.asarray(fractions, float)
    if isinstance(spending, tuple):
        return np.array(spending)
    if not isinstance(spending, str):
        spent = total * t * exprel(-spending * t) / exprel(-spending)
    elif spending == "pocock":
        spent = total * np.log1p((math.e - 1) * t)
    elif spending == "obrien_fleming":
        spent = 2 * ndtr(ndtri(total / 2) / np.sqrt(t))
    else:
        spent = np.zeros_like(t)
    return np.where(t < 1, np.minimum(spent, total), total)


def spending_bounds(
    spent: Floats, correlation: np.ndarray, earlier: Floats = (), futility: Floats | None = None
) -> list[float]:
    """The bounds for efficacy that spend these cumulative amounts. The first are the `earlier`."""
    bounds = list(earlier)
    futility = [math.inf] * len(spent) if futility is None else futility
    for k in range(len(bounds), len(spent)):
        # A bound that cannot be reached has spent nothing.
        before = max((spent[j] for j in range(k) if bounds[j] > -math.inf), default=0.0)
        bounds.append(_solve_next_bound(spent[k] - before, bounds, futility[:k], correlation))
    return bounds


def futility_bounds(
    beta_spent: np.ndarray, efficacy: np.ndarray, shape: np.ndarray, correlation: np.ndarray
) -> tuple[np.ndarray, float]:
    """The bounds that spend the type II error, if Z is normal about −drift · `shape`.

    The drift, which is also returned, is that at which the last of them meets the last bound for
    efficacy (Pampallona, Tsiatis & Kim 2001). That last one is returned as infinite.
    """
    from scipy.optimize import brentq
    from scipy.special import ndtri

    @functools.cache
    def solve(drift: float) -> tuple[np.ndarray, float]:
        """The bounds at this drift, and how far the type II error is then above its target."""
        # For −Z less its mean, a stop for futility is a crossing below, and efficacy one above.
        mean = drift * shape
        above = -efficacy - mean
        below: list[float] = []
        missed = 0.0
        for k, due in enumerate(beta_spent[:-1]):
            bound = _solve_next_bound(due - missed, below, above[:k], correlation)
            if bound > above[k]:
                bound = above[k]
                missed += _crossing_chance(below, above[:k], bound, correlation)
            else:
                missed = due
            below.append(bound)
        missed += _crossing_chance(below, above[:-1], above[-1], correlation)
        return -mean[:-1] - np.array(below), probit(missed) - ndtri(beta_spent[-1])

    def excess(drift: float) -> float:
        return solve(drift)[1]

    # Step outwards from the drift of a single analysis until the root is bracketed.
    low = high = -efficacy[-1] - ndtri(beta_spent[-1])
    step, longest_step = 0.25, 100
    while excess(low) < 0 and step < longest_step:
        low, high, step = low - step, low, 2 * step
    while excess(high) > 0 and step < longest_step:
        low, high, step = high, high + step, 2 * step
    if excess(low) * excess(high) > 0:
        raise InputError("No bounds for futility give this power. Spend less early, or use none.")
    drift = brentq(excess, low, high, xtol=1e-5) if low < high else low
    return np.append(solve(drift)[0], math.inf), drift


def _solve_next_bound(
    chance: float, efficacy: Floats, futility: Floats, correlation: np.ndarray
) -> float:
    """The bound after these that is crossed with this chance, or the farthest if none is."""
    from scipy.optimize import brentq
    from scipy.special import ndtr, ndtri

    if chance <= 0:
        return -math.inf
    stopped_before = ndtr(np.asarray(efficacy)).sum() + ndtr(-np.asarray(futility)).sum()
    # Bonferroni's inequalities bracket it.
    low, high = ndtri(chance), probit(chance + stopped_before)

    @functools.cache
    def excess(bound: float) -> float:
        """On the normal scale, where it is nearly a straight line."""
        return probit(_crossing_chance(efficacy, futility, bound, correlation)) - low

    if high - low < 1e-9 or excess(high) <= 0:
        return float(high)
    if excess(low) >= 0:
        return float(low)
    # Beyond two looks the chances have only the lattice rule's digits.
    return float(brentq(excess, low, high, xtol=1e-9 if len(efficacy) < 2 else 2e-6))


def crossing_chances(efficacy: Floats, futility: Floats, correlation: np.ndarray) -> np.ndarray:
    """The chance that standard normal looks stop for efficacy, at each of them."""
    return np.array(
        [
            _crossing_chance(efficacy[:k], futility[:k], bound, correlation)
            for k, bound in enumerate(efficacy)
        ]
    )


def _crossing_chance(
    efficacy: Floats, futility: Floats, bound: float, correlation: np.ndarray
) -> float:
    """The chance of going on at the looks that have these bounds, and then of Z ≤ `bound`."""
    from scipy.special import ndtr

    low, high = np.array([*efficacy, -math.inf]), np.array([*futility, bound])
    each_alone = ndtr(high) - ndtr(low)
    if each_alone.min() <= 0:
        return 0.0
    (limited,) = np.nonzero(each_alone < 1)
    if len(limited) < 2:
        return float(each_alone.min())
    low, high, correlation = low[limited], high[limited], correlation[np.ix_(limited, limited)]
    if len(limited) == 2:
        first, second = np.array([[high[0]], [low[0]]]), np.array([high[1], low[1]])
        corners = _bivariate_normal(first, second, correlation[0, 1])
        return float(np.clip([1, -1] @ corners @ [1, -1], 0, each_alone.min()))

    from scipy.stats import multivariate_normal

    # Looks with nothing new between them make the matrix singular.
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    chance = multivariate_normal.cdf(
        high,
        lower_limit=low,
        cov=eigenvectors * eigenvalues.clip(min=1e-8) @ eigenvectors.T,
        maxpts=_LATTICE_POINTS * len(limited),
        abseps=0,
        rng=np.random.default_rng(0),
    )
    return float(chance)


def _bivariate_normal(first: Scalar, second: Scalar, correlation: Scalar) -> np.ndarray:
    """The standard bivariate normal distribution function, through Owen's (1956) T function."""
    from scipy.special import ndtr, owens_t

    def off_zero(limit: Scalar) -> np.ndarray:
        # The formula divides by each limit, and is continuous in them.
        return np.where(np.abs(limit) < 1e-12, 1e-12, np.clip(limit, -_FAR, _FAR))

    h, k, rho = off_zero(first), off_zero(second), np.clip(correlation, -1 + 1e-12, 1 - 1e-12)
    root = np.sqrt(1 - rho**2)
    angles = owens_t(h, (k / h - rho) / root) + owens_t(k, (h / k - rho) / root)
    return (ndtr(h) + ndtr(k)) / 2 - angles - np.where(h * k < 0, 0.5, 0.0)


def two_stage_rejection(
    efficacy: Scalar, futility: Scalar, final: Scalar, correlation: Scalar
) -> np.ndarray:
    """P(Z₁ ≤ efficacy) + P(efficacy < Z₁ < futility, Z₂ ≤ final), for standard normal looks."""
    from scipy.special import ndtr

    rate = _bivariate_normal(futility, final, correlation)
    if np.all(efficacy <= -_FAR):
        return rate
    return rate + ndtr(efficacy) - _bivariate_normal(efficacy, final, correlation)


def final_bound(
    alpha: Scalar, efficacy: float, futility: Scalar, correlation: Scalar
) -> np.ndarray:
    """The bound on Z₂ at which `two_stage_rejection` is `alpha`, for whole arrays at once.

    It needs P(Z₁ < futility) > alpha.
    """
    from scipy.special import ndtr, ndtri

    alpha, futility, correlation = np.broadcast_arrays(alpha, futility, correlation)
    conditional_sd = np.sqrt(np.maximum(1 - correlation**2, 1e-12))
    # Bonferroni's inequalities bracket it. A Newton step that leaves the bracket is a bisection.
    low = ndtri(alpha - ndtr(efficacy)) - 1e-6
    high = ndtri(np.minimum(alpha + ndtr(-futility), 1 - 1e-15)) + 1e-6
    bound = ndtri(alpha)
    for _ in range(60):
        excess = two_stage_rejection(efficacy, futility, bound, correlation) - alpha
        is_unsettled = np.abs(excess) > 1e-9 * alpha + 1e-15
        if not is_unsettled.any():
            break
        low, high = np.where(excess < 0, bound, low), np.where(excess > 0, bound, high)
        going_on = ndtr((futility - correlation * bound) / conditional_sd)
        going_on -= ndtr((efficacy - correlation * bound) / conditional_sd)
        slope = going_on * np.exp(-(bound**2) / 2) / np.sqrt(2 * np.pi)
        newton = bound - excess / np.maximum(slope, 1e-300)
        step = np.where((low < newton) & (newton < high), newton, (low + high) / 2)
        bound = np.where(is_unsettled, step, bound)
    return np.where(np.isnan(correlation), np.nan, bound)[()]


def probit(chance: float) -> float:
    """Φ⁻¹, kept finite for a chance of 0 or 1."""
    from scipy.special import ndtri

    return float(ndtri(np.clip(chance, 1e-300, 1 - 1e-15)))


def canonical_correlation(information: Array) -> Array:
    """Of looks whose scores have independent increments: √(Ij / Ik), for Ij ≤ Ik."""
    return to_correlation(namespace(information).minimum(information[:, None], information))


def to_correlation(covariance: Array) -> Array:
    """From the looks' covariance. A look with no variance is uncorrelated with the others."""
    xp, variances = namespace(covariance), covariance.diagonal()
    sd = xp.sqrt(xp.where(variances == 0, 1.0, variances))
    correlation = xp.clip(covariance / sd / sd[:, None], -1, 1)
    return xp.where(np.eye(len(sd), dtype=bool), 1.0, correlation)
