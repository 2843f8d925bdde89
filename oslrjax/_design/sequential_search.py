"""The times, the bounds and the size of a trial with several looks.

Looks are planned at fractions of the information, which fixes their calendar times, or at counts of
events, whose times then depend on the effect. Alpha is always spent by the planned information.
Power, the size and the chances of stopping allow for the skewness of Z.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._util import InputError, Note, caveat, option, option_name
from .boundaries import Boundaries, Spending, futility_bounds, spend, spending_bounds
from .distribution import JointDistribution
from .plan import Plan
from .plan_notes import suggest_default_test
from .quadrature import TooFewEvents, share_enrolled
from .request import Recruitment
from .simulated_trials import CALIBRATION_SEED, count_affordable_runs, simulate_looks
from .solving import SCAN_FACTOR, TargetUnreached, find_fewest, find_follow_up

# How far the type I error rate may be from alpha, as a share of it: 2.2 to 2.8% for 2.5%.
_TOLERATED = 0.12
# With fewer events at a look that matters, an expansion no longer tells the error rate.
_FEW_EVENTS = 5
# Nor does it with controls that are worth fewer, as Z then varies more than it should.
_FEW_CONTROL_EVENTS = 30
# Even an accurate statistic is up to a fifth too liberal over looks with fewer events in all.
_FEW_FINAL_EVENTS = 20
_CALIBRATION_RUNS = 100_000
_MAX_ROUNDS = 8


class TimedPlan(NamedTuple):
    """A plan with its looks.

    Attributes:
        times, times_with_effect: The looks' calendar times without the effect and with it. They
            differ only if the looks take place at `event_counts`.
        fractions: Of the final information, without an effect.
        with_effect: The distribution of Z at the looks.
    """

    plan: Plan
    times: tuple[float, ...]
    times_with_effect: tuple[float, ...]
    fractions: np.ndarray
    event_counts: tuple[int, ...] | None
    with_effect: JointDistribution

    def null_distribution(self) -> JointDistribution:
        event_driven = self.event_counts is not None
        return self.plan.null.joint_distribution(self.times, event_driven=event_driven)


def time_by_information(plan: Plan, fractions: np.ndarray) -> TimedPlan:
    information = plan.null.information
    aims = fractions[:-1] * information(plan.end)
    times = (*_find_first_times(information, aims, plan.end), plan.end)
    return TimedPlan(
        plan=plan,
        times=times,
        times_with_effect=times,
        fractions=fractions,
        event_counts=None,
        with_effect=plan.joint_distribution(times),
    )


def time_by_events(plan: Plan, counts: Sequence[int]) -> TimedPlan:
    """For a plan that expects at least the last count by its end."""
    times = _find_first_times(plan.null.events_by, counts, plan.end)
    times_with_effect = _find_first_times(plan.events_by, counts, plan.end)
    information = np.array([plan.null.information(time) for time in times])
    if not (np.diff(information) > 0).all():
        raise InputError(
            "The later events add no information, since the reference's error grows with them. "
            f"End the trial at fewer {option_name('events')}, or use more controls."
        )
    return TimedPlan(
        plan=plan,
        times=times,
        times_with_effect=times_with_effect,
        fractions=information / information[-1],
        event_counts=tuple(counts),
        with_effect=plan.joint_distribution(times_with_effect, event_driven=True),
    )


def time_by_event_shares(plan: Plan, shares: np.ndarray) -> TimedPlan:
    """At these shares of the whole events that the plan expects by its end."""
    counts = np.round(shares * math.floor(plan.events_by())).astype(int)
    if (np.diff(counts, prepend=0) < 1).any():
        raise TooFewEvents(
            f"The trial expects only {plan.events_by():.2g} events, which leaves a look with no "
            "new one. Use fewer looks, more patients or longer follow-up."
        )
    return time_by_events(plan, counts.tolist())


def _find_first_times(
    function: Callable[[float], float], aims: Sequence[float] | np.ndarray, end: float
) -> tuple[float, ...]:
    """When a function of calendar time, which may also fall, first reaches each aim; or the end."""
    from scipy.optimize import brentq

    scan = end * np.linspace(0, 1, 17)
    values = np.array([function(time) for time in scan])

    def find_time(aim: float) -> float:
        if not (values >= aim).any():
            return end
        k = int(np.argmax(values >= aim))
        return brentq(lambda time: function(time) - aim, scan[k - 1], scan[k], xtol=1e-10 * end)

    return tuple(find_time(aim) for aim in aims)


def recruit_for_events(plan: Plan, count: int, recruitment: Recruitment) -> Plan:
    """The plan with the fewest patients who are expected to have this many events by its end."""

    def events(n: int) -> float:
        return recruitment.resize(plan, n).events_by()

    try:
        return recruitment.resize(plan, find_fewest(events, count, first=count))
    except TargetUnreached as unreached:
        raise InputError(
            f"No trial size expects {count:,} events: the most is {unreached.best:.1f}. Follow the "
            "patients for longer, and check the unit of time."
        ) from None


def follow_until_events(plan: Plan, count: int) -> Plan:
    """The plan with the follow-up after which this many events are expected."""
    n = plan.scenario.n_trial
    if count >= n:
        raise InputError(
            f"The trial would wait for {count:,} events among {n:,} patients. Raise "
            f"{option('n_trial')}."
        )
    try:
        followed = find_follow_up(plan, Plan.events_by, count)
    except TargetUnreached as unreached:
        raise InputError(
            f"However long they are followed, {n:,} patients expect only {unreached.best:.1f} "
            f"events that the test counts, and not {count:,}. Raise {option('n_trial')}."
        ) from None
    if followed.scenario.follow_up == 0:
        raise InputError(
            f"{count:,} events are expected before all {n:,} patients have entered. Lower "
            f"{option('n_trial')}, or wait for more events."
        )
    return followed


class PlannedBounds(NamedTuple):
    """`drift` is the mean of −Z at the end that gives the target power, if Z is normal."""

    boundaries: Boundaries
    drift: float


@dataclass(frozen=True, kw_only=True)
class SpendingRule:
    """How the two errors are spent.

    Attributes:
        futility: The spending of the type II error, which is 1 − `target`.
        nominal_alpha: What the bounds spend in all if Z is normal.
    """

    efficacy: Spending
    futility: Spending
    target: float
    nominal_alpha: float

    def set_bounds(self, timed: TimedPlan) -> PlannedBounds:
        plan, looks = timed.plan, timed.with_effect.looks
        alpha_spent = spend(self.efficacy, plan.alpha, timed.fractions)
        nominal_spent = alpha_spent * (self.nominal_alpha / plan.alpha)
        correlation = plan.null.monitoring_correlation(timed.times)
        efficacy = np.array(spending_bounds(nominal_spent, correlation))
        shape = np.sqrt(timed.fractions)
        if plan.constant_ratio is None and looks[-1].mean < 0:
            # An effect that changes over time does not grow with the root of the information.
            shape = np.array([z.mean / looks[-1].mean for z in looks])
        beta_spent = spend(self.futility, 1 - self.target, timed.fractions)
        futility, drift = futility_bounds(beta_spent, efficacy, shape, correlation)
        boundaries = Boundaries(
            times=timed.times_with_effect,
            alpha_spent=tuple(alpha_spent.tolist()),
            nominal_spent=tuple(nominal_spent.tolist()),
            efficacy=tuple(efficacy.tolist()),
            futility=tuple(futility.tolist()),
            event_counts=timed.event_counts,
        )
        return PlannedBounds(boundaries, drift)


def solve_size(
    resize: Callable[[int], Plan],
    place_looks: Callable[[Plan], TimedPlan],
    rule: SpendingRule,
    n_single_stage: int,
) -> TimedPlan:
    """The smallest trial with the target power.

    Bounds are costly and change little with the size, so each round holds them fixed.
    """
    resize = functools.cache(resize)

    @functools.cache
    def timed(n: int) -> TimedPlan:
        return place_looks(resize(n))

    @functools.cache
    def bounds(n: int) -> Boundaries:
        return rule.set_bounds(timed(n)).boundaries

    def power(boundaries: Boundaries, n: int) -> float:
        if not resize(n).power_or_zero():
            return 0.0
        try:
            return boundaries.efficacy_chances(timed(n).with_effect).sum()
        except TooFewEvents:
            return 0.0

    n, tried = n_single_stage, set[int]()
    while n not in tried and len(tried) < _MAX_ROUNDS:
        tried.add(n)
        power_at, first = functools.partial(power, bounds(n)), n_single_stage
        # An effect that wanes can be easier to find early.
        while first > 1 and power_at(first) >= rule.target:
            first = int(first / SCAN_FACTOR)
        try:
            n = find_fewest(power_at, rule.target, first)
        except TargetUnreached as unreached:
            raise InputError(
                f"With these looks no trial size reaches a power of {rule.target:g}: the ceiling "
                f"is {unreached.best:.3f}. One analysis would need {n_single_stage:,} patients. "
                "Spend less at the early looks, or use more controls or a larger effect."
            ) from None
    # If the rounds went in a circle, the last size may be just too small under its own bounds.
    step = 1
    while power(bounds(n), n) < rule.target and step <= n:
        n, step = n + step, 2 * step
    return timed(n)


class OperatingCharacteristics(NamedTuple):
    """How the trial goes under one truth. Each tuple has one value for each look."""

    patients: tuple[float, ...]
    events: tuple[float, ...]
    efficacy_stops: tuple[float, ...]
    futility_stops: tuple[float, ...]
    expected_n: float
    expected_duration: float


def characterise(
    plan: Plan, times: Sequence[float], joint: JointDistribution, boundaries: Boundaries
) -> OperatingCharacteristics:
    """At the looks' expected `times`, under the plan's truth."""
    patients = plan.scenario.n_trial * share_enrolled(plan.setting.trial, np.array(times))
    efficacy, futility = boundaries.efficacy_chances(joint), boundaries.futility_chances(joint)
    early = (efficacy + futility)[:-1]
    endings = np.append(early, 1 - early.sum())
    return OperatingCharacteristics(
        patients=tuple(patients.tolist()),
        events=tuple(plan.events_by(time) for time in times),
        efficacy_stops=tuple(efficacy.tolist()),
        futility_stops=(*futility[:-1].tolist(), math.nan),
        expected_n=endings @ patients,
        expected_duration=endings @ np.array(times),
    )


def needs_calibration(timed: TimedPlan, rule: SpendingRule) -> bool:
    """Whether there are so few events that only a simulation can tell the type I error rate."""
    plan = timed.plan
    return bool(
        _spends_on_few_events(timed, rule)
        or plan.null_events_by(timed.times[-1]) < _FEW_FINAL_EVENTS
        or plan.null.control_events < _FEW_CONTROL_EVENTS
    )


def _spends_on_few_events(timed: TimedPlan, rule: SpendingRule) -> bool:
    events = np.array([timed.plan.null_events_by(time) for time in timed.times])
    shares = spend(rule.efficacy, timed.plan.alpha, timed.fractions) / timed.plan.alpha
    return shares[events < _FEW_EVENTS].max(initial=0) > _TOLERATED


def calibrate(timed: TimedPlan, rule: SpendingRule) -> tuple[SpendingRule, Note]:
    """Spend less, in the same proportions, until simulated trials reject at most `alpha`."""
    plan, alpha = timed.plan, timed.plan.alpha
    looks = simulate_looks(
        plan.null,
        timed.times_with_effect,
        event_counts=timed.event_counts,
        runs=min(count_affordable_runs(plan), _CALIBRATION_RUNS),
        seed=CALIBRATION_SEED,
        one_of_many=True,
    ).drop_failures()
    spent, correlation = (
        spend(rule.efficacy, alpha, timed.fractions),
        looks.correlation.mean(axis=0),
    )

    def error_rate(nominal: float) -> float:
        bounds = spending_bounds(spent * nominal / alpha, correlation)
        return float((looks.z <= bounds).any(axis=1).mean())

    nominal = alpha
    while (rate := error_rate(nominal)) > alpha:
        nominal *= min(alpha / rate, 0.99)
    subject = "Their"
    if nominal < alpha:
        subject = f"They were set to spend {nominal:.4f}, and then their"
    text = (
        f"With so few events, the bounds were checked in {len(looks.z):,} simulated trials. "
        f"{subject} type I error rate was {rate:.4f}."
    )
    note = Note("simulated_bounds", text, runs=len(looks.z), level=rate, nominal=nominal)
    return dataclasses.replace(rule, nominal_alpha=nominal), note


def diagnose_error_rate(timed: TimedPlan, rule: SpendingRule, bounds: Boundaries) -> list[Note]:
    """For a statistic that the user named: a warning if it is too far from normal."""
    plan, alpha = timed.plan, timed.plan.alpha
    never_futile = dataclasses.replace(bounds, futility=(math.inf,) * len(bounds.times))
    rate = float(never_futile.efficacy_chances(timed.null_distribution()).sum())
    # A test that allows for an estimated variation between studies is meant to be conservative.
    may_be_lower = plan.setting.effect and plan.setting.effect.df is not None
    highest, lowest = alpha * (1 + _TOLERATED), 0 if may_be_lower else alpha * (1 - _TOLERATED)
    if _spends_on_few_events(timed, rule):
        doubt = (
            f"The first look expects only {plan.null_events_by(timed.times[0]):.1f} events, which "
            "are too few for the type I error rate and the power of this statistic to be as "
            "planned."
        )
    elif not lowest <= rate <= highest:
        doubt = (
            "With so few events in the trial or the controls, the type I error rate is about "
            f"{rate:.4f} in place of {alpha:g}."
        )
    elif plan.null.control_events < _FEW_CONTROL_EVENTS:
        doubt = (
            f"The controls are worth only {plan.null.control_events:.1f} events, which are too few "
            f"to be sure of the type I error rate. It may be above {highest:.3g}."
        )
    else:
        return []
    return [caveat("named_test_level", f"{doubt} {suggest_default_test()}", level=rate)]
