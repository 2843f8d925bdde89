"""Conditional power: what is still to come after a look, and the chance that it will be enough."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._inference import Analysis, Counts, Outcome
from .._models import ParametricReference
from .._protocol import Contrast
from .._simulation import MAX_PATIENTS
from .._util import InputError, as_column, check_count, check_number, format_number
from .boundaries import correlation_of
from .joint import events_by
from .plan import Plan
from .quadrature import enrolled_by, midpoints

_CELLS, _BINS = 32, 20
# These many stand in for the patients yet to enter.
_ENTRANTS, _ENTRANTS_WITH_COVARIATES = 32, 512
# Beyond this much further hazard, nobody is left.
_EXHAUSTED = 60.0


class Outlook(NamedTuple):
    """What the caller knows of the rest of the trial. None leaves it to the plan."""

    remaining: Any = None
    to_enter: Any = None
    followed: Any = None

    @property
    def is_given(self) -> bool:
        return any(own is not None for own in self)


class Future(NamedTuple):
    """The reference's hazard up to the last look, summed in bins of the hazard that precedes it."""

    preceding: np.ndarray
    hazard: np.ndarray
    # The reference's error in the E of every look so far, and then in each bin's hazard.
    covariance: np.ndarray
    # The share of it that comes before each later look.
    shares: np.ndarray
    assumed: str


class ToCome(NamedTuple):
    """The follow-up that the final analysis will add: of present patients, and of some new ones."""

    start: np.ndarray
    end: np.ndarray
    columns: np.ndarray | None
    # How many patients each row stands for.
    weights: np.ndarray
    # Which of the present patients may go on, and the time after which nothing counts.
    followed: np.ndarray
    cap: float
    # The share of the events to come that is before each later look.
    shares: np.ndarray
    assumed: str


def _calendar_time(plan: Plan, planned: float, longest: float) -> float:
    """The longest time in the data, unless the look may be on time and the first patients gone."""
    grid, censoring = plan.grid, plan.setting.trial
    staying = np.interp(longest * (1 + 1e-6), grid.time, grid.staying @ grid.shares, right=0.0)
    longer = plan.scenario.n_trial * enrolled_by(censoring, planned - longest) * staying
    return max(longest, planned) if longer < 3 else longest


def _still_followed(plan: Plan, analysis: Analysis, followed: Any) -> np.ndarray:
    """Each patient's chance of it. The data do not say which of the censored were lost."""
    trial = analysis.trial
    if followed is None:
        lost = plan.scenario.dropout * analysis.outcome.comparison.trial.time.sum()
        return ~trial.event * max(1 - lost / max(np.sum(~trial.event), 1), 0.0)
    column = as_column("followed", followed)
    if column.shape != trial.event.shape or not np.isin(column, (0, 1)).all():
        raise InputError("followed must be True or False for each of the trial's patients.")
    return column * ~trial.event


def _binned(
    curve: ParametricReference, to_come: ToCome, first: float, dropout: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Λ's rise from `start` to `end`, in bins: the mean rise before, its sum and its gradient.

    Nothing counts before the time `first`.
    """
    start, end, columns, weights = to_come.start, to_come.end, to_come.columns, to_come.weights
    hazard, preceding = np.zeros((2, _BINS))
    gradient = np.zeros((_BINS, curve.theta.size))
    if len(start):
        edges = start + (end - start) * np.linspace(0, 1, _CELLS + 1)[:, None] ** 2
        columns = None if columns is None else np.tile(columns, (_CELLS + 1, 1))
        value, slopes = curve.cumulative(edges.ravel(), columns)
        value, slopes = value.reshape(edges.shape), slopes.reshape(*edges.shape, curve.theta.size)
        before = midpoints(value) - value[0]
        weights = weights * np.exp(-dropout * (midpoints(edges) - start))
        usable = (before < _EXHAUSTED) & (midpoints(edges) >= first)
        rises, before = (weights * np.diff(value, axis=0))[usable], before[usable].clip(min=0)
        # Narrow where it is small, since few patients outlive much.
        scaled = np.sqrt(np.log1p(before))
        bins = (scaled / (scaled.max(initial=0) + 1e-9) * _BINS).astype(int)
        np.add.at(hazard, bins, rises)
        np.add.at(preceding, bins, rises * before)
        np.add.at(gradient, bins, (weights[..., None] * np.diff(slopes, axis=0))[usable])
    return preceding / np.where(hazard > 0, hazard, 1.0), hazard, gradient


def follow_up_to_come(
    plan: Plan, times: Sequence[float], last: float, analysis: Analysis, outlook: Outlook
) -> ToCome | None:
    """`times` are those planned for this look and the later ones. None if the last is overdue.

    The test counts no follow-up beyond `last`.
    """
    own, trial, curve = plan.scenario, analysis.trial, analysis.reference
    time, cap = trial.time, min(own.max_follow_up or math.inf, last)
    followed = _still_followed(plan, analysis, outlook.followed) * (time < cap)
    remaining = times[-1] - _calendar_time(plan, times[0], time.max())
    if outlook.remaining is not None:
        remaining = check_number("remaining", outlook.remaining)
        if isinstance(curve, ParametricReference):
            longest = min(time[followed > 0].max(initial=0) + remaining, cap)
            curve.check_within(longest, "max_follow_up")
    recruiting = max(remaining - own.follow_up, 0.0)
    to_enter = max(own.n_trial - len(time), 0) if recruiting else 0
    if outlook.to_enter is not None:
        to_enter = check_count("to_enter", outlook.to_enter, 0, MAX_PATIENTS)
    if remaining <= 0:
        return None
    # New patients are like the present ones, and enter evenly but in no order.
    count = _ENTRANTS if trial.covariates is None else _ENTRANTS_WITH_COVARIATES
    evenly = (np.arange(count) + 0.5) / count
    like = np.random.default_rng(0).permutation((evenly * len(time)).astype(int))
    weights = np.append(followed, np.full(count, to_enter / count))
    (kept,) = np.nonzero(weights)
    start = np.append(time, 0 * evenly)[kept]
    end = np.append(time + remaining, remaining - evenly * recruiting)[kept].clip(max=cap)
    columns = trial.covariates
    columns = None if columns is None else np.vstack([columns, columns[like]])[kept]
    events = np.array([events_by(plan, time) for time in times])
    shares = np.append((events[1:-1] - events[0]) / max(events[-1] - events[0], 1e-300), 1.0)
    left = (
        f"{format_number(remaining)} {own.unit}"
        if own.unit
        else f"a time of {format_number(remaining)}"
    )
    assumed = (
        f"Conditional power assumes {followed.sum():,.0f} patients still followed, {to_enter:,} "
        f"yet to enter, and {left} until the final analysis."
    )
    return ToCome(start, end, columns, weights[kept], followed > 0, cap, shares, assumed)


def future_of(plan: Plan, analysis: Analysis, earlier: list[Outcome], to_come: ToCome) -> Future:
    curve = analysis.reference
    first = analysis.spec.t_min or 0.0
    preceding, hazard, gradient = _binned(curve, to_come, first, plan.scenario.dropout)
    parts = [x.contrast for x in (*earlier, analysis.outcome)]
    expected = np.concatenate([*(x.expected for x in parts), hazard])
    gradients = np.vstack([*(np.asarray(x.gradient) for x in parts), gradient])
    sizes = np.full(len(expected), expected.sum())
    error = curve.uncertainty(Contrast.of_reference(sizes, gradients, expected, parts[-1].mix))
    return Future(preceding, hazard, error.variance, to_come.shares, to_come.assumed)


def conditional_power(
    outcomes: list[Outcome], future: Future, ratio: float, last_bound: Callable[[np.ndarray], float]
) -> float:
    """`last_bound` takes the correlation of these looks and those to come."""
    from scipy.optimize import brentq
    from scipy.special import ndtr

    now, done = outcomes[-1], len(outcomes)
    observed, so_far = now.counts.observed[0], [own.counts.expected[0] for own in outcomes]
    values, effect = np.append(so_far, future.hazard), now.effect
    # The trial's being another study is one more error in the level of the reference.
    errors = future.covariance + effect.variance * np.outer(values, values)
    present = 1.0 * (np.arange(len(values)) == done - 1)

    def to_come(r: float) -> np.ndarray:
        return np.append(np.zeros(done), np.exp(-r * future.preceding))

    expected, variance, rho = so_far[-1], present @ errors @ present, ratio * np.exp(effect.shift)
    more = to_come(rho)
    # The data so far also tell of the reference's error.
    along = more @ errors @ present / max(more @ values, 1e-300)
    r = rho * max(1 + along * (observed - rho * expected) / (expected + rho * variance), 1e-6)
    more = to_come(r)
    e = more @ values
    v = more @ errors @ more - r * (more @ errors @ present) ** 2 / (expected + r * variance)
    looks = np.vstack([np.eye(done, len(values)), present + np.outer(future.shares, more)])
    null, each = np.exp(now.log_ratio()), looks @ values
    covariance = np.minimum.outer(each, each) + null * looks @ errors @ looks.T
    if not np.isfinite(covariance).all():
        return math.nan
    bound, events = last_bound(correlation_of(covariance)), observed + r * e
    relative = looks[-1] @ future.covariance @ looks[-1] / each[-1] ** 2

    def excess(log_b: float) -> float:
        """The final statistic less its bound, if O / E is b."""
        own, against = np.full((1, 1), events), np.full((1, 1), events / np.exp(log_b))
        spread = now.counts.spread * np.sqrt(expected / each[-1])
        counts = Counts(own[0], against[0], own, against, relative * against**2, spread)
        counts = counts._replace(effect=now.counts.effect, overfitting=now.counts.overfitting)
        return float(now._replace(counts=counts).test().z - bound)

    if not excess(-30) < 0 < excess(30):
        return float(events == 0 and now.test().z <= bound)
    margin = np.exp(brentq(excess, -30, 30)) * each[-1] - events
    return float(ndtr(margin / np.sqrt(max(r * e + r**2 * v, 1e-300))))
