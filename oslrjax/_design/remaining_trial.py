"""The follow-up that is still to come after a look, from the plan and the data so far.

It is laid out as rows of time at risk, from which conditional_power.py makes its forecasts.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._data import Cohort
from .._inference import Analysis
from .._simulation import MAX_PATIENTS
from .._util import InputError, as_column, check_count, check_number, format_number, option_name
from .boundaries import Boundaries
from .cox_plan import CoxPlan
from .plan import Period, Plan
from .quadrature import TINY, share_enrolled

# These many stand in for the patients yet to enter.
_ENTRANTS, _ENTRANTS_WITH_COVARIATES = 32, 512


class ConditionalPowerInputs(NamedTuple):
    """What the caller knows of the rest of the trial, as `SequentialDesign.look` takes it."""

    remaining: float | None = None
    to_enter: int | None = None
    followed: ArrayLike | None = None

    @property
    def has_any(self) -> bool:
        return any(value is not None for value in self)


class FollowUpToCome(NamedTuple):
    """What the final analysis will add: a row for each present patient, and some for new ones.

    Attributes:
        start, end: Each row's times since entry.
        weights: How many patients each row stands for.
        is_followed: Which of the present patients may go on.
        period: The times that count.
        loss: The hazard of leaving without the event, by drop-out or a competing event.
        events: The events still needed, if the trial ends at a count of them.
        shares: The share of the events to come that is before each later look.
        assumed: A sentence on all this.
    """

    start: np.ndarray
    end: np.ndarray
    covariates: np.ndarray | None
    weights: np.ndarray
    is_followed: np.ndarray
    period: Period
    loss: float
    events: int | None
    shares: np.ndarray
    assumed: str


def lay_out_follow_up(
    plan: Plan,
    boundaries: Boundaries,
    analysis: Analysis,
    inputs: ConditionalPowerInputs,
    *,
    number: int,
    period: Period,
) -> FollowUpToCome | None:
    """What comes after look `number`, or None if the final analysis is overdue.

    Unless the `inputs` say otherwise, the patients without an event are still followed, less the
    planned drop-out, and the trial goes on to its planned size and its planned end.
    """
    scenario, trial, times = plan.scenario, analysis.trial, boundaries.times[number - 1 :]
    time, cap = trial.time, min(scenario.max_follow_up or math.inf, period[1])
    followed = np.where(time < cap, _chance_still_followed(plan, analysis, inputs.followed), 0.0)

    remaining, events = times[-1] - _guess_calendar_time(plan, times[0], time.max()), None
    if inputs.remaining is not None:
        remaining = check_number("remaining", inputs.remaining)
        longest = min(time[followed > 0].max(initial=0) + remaining, cap)
        if not isinstance(plan, CoxPlan):
            analysis.reference.check_within(longest, "max_follow_up")
    elif boundaries.event_counts is not None:
        events = boundaries.event_counts[-1] - count_trial_events(analysis)
        # The count decides how much is to come, and this time only how that is spread.
        remaining = max(remaining, (times[-1] - times[0]) / 2) if events > 0 else 0.0
    recruiting = max(remaining - (times[-1] - scenario.accrual), 0.0)
    to_enter = max(scenario.n_trial - len(time), 0) if recruiting else 0
    if inputs.to_enter is not None:
        to_enter = check_count("to_enter", inputs.to_enter, 0, MAX_PATIENTS)
    if remaining <= 0:
        return None

    # New patients are like the present ones, and enter evenly but in no order.
    n_entrants = _ENTRANTS if trial.covariates is None else _ENTRANTS_WITH_COVARIATES
    evenly = (np.arange(n_entrants) + 0.5) / n_entrants
    weights = np.append(followed, np.full(n_entrants, to_enter / n_entrants))
    # The last row stays even with a weight of 0, so that there is always one.
    kept = np.append(np.flatnonzero(weights[:-1]), len(weights) - 1)
    covariates = None
    if trial.covariates is not None:
        alike = np.random.default_rng(0).permutation((evenly * len(time)).astype(int))
        covariates = np.vstack([trial.covariates, trial.covariates[alike]])[kept]

    planned_events = np.array([plan.null_events_by(calendar) for calendar in times])
    gains = planned_events[1:] - planned_events[0]
    if events is not None:
        wait = f"{events:,} more events"
    else:
        wait = format_number(remaining)
        wait = f"{wait} {scenario.unit}" if scenario.unit else f"a time of {wait}"
    return FollowUpToCome(
        start=np.append(time, np.zeros(n_entrants))[kept],
        end=np.append(time + remaining, remaining - evenly * recruiting)[kept].clip(max=cap),
        covariates=covariates,
        weights=weights[kept],
        is_followed=followed > 0,
        period=(analysis.spec.t_min or 0.0, cap),
        loss=scenario.dropout + _competing_rate(trial),
        events=events,
        shares=np.append(gains[:-1] / max(gains[-1], TINY), 1.0),
        assumed=(
            f"Conditional power assumes {followed.sum():,.0f} patients still followed, "
            f"{to_enter:,} yet to enter, and {wait} until the final analysis."
        ),
    )


def count_trial_events(analysis: Analysis) -> int:
    """The trial's events in the period that the test counts."""
    trial, (first, last) = analysis.outcome.comparison.trial, analysis.period
    return int(np.sum(trial.event & (trial.time >= first) & (trial.time <= last)))


def _competing_rate(trial: Cohort) -> float:
    """A competing event is taken to go on at the rate that it has had in the trial."""
    return 0.0 if trial.competing is None else float(trial.competing.sum() / trial.time.sum())


def _guess_calendar_time(plan: Plan, planned: float, longest: float) -> float:
    """The longest time in the data, unless the look may be on time and the first patients gone."""
    grid = plan.grid
    staying = np.interp(longest * (1 + 1e-6), grid.time, grid.staying @ grid.shares, right=0.0)
    entered_earlier = plan.scenario.n_trial * share_enrolled(plan.setting.trial, planned - longest)
    # If fewer than three should have been followed for longer, it may well be that none is.
    return max(longest, planned) if entered_earlier * staying < 3 else longest


def _chance_still_followed(
    plan: Plan, analysis: Analysis, followed: ArrayLike | None
) -> np.ndarray:
    """For each patient. The data do not say which of the censored were lost."""
    has_left = analysis.trial.event
    if analysis.trial.competing is not None:
        has_left = has_left | (analysis.trial.competing > 0)
    if followed is None:
        lost = plan.scenario.dropout * analysis.outcome.comparison.trial.time.sum()
        return np.where(has_left, 0.0, max(1 - lost / max(np.sum(~has_left), 1), 0.0))
    column = as_column("followed", followed)
    if column.shape != has_left.shape or not np.isin(column, (0, 1)).all():
        raise InputError(
            f"{option_name('followed')} must be True or False for each of the trial's patients."
        )
    return np.where(has_left, 0.0, column)
