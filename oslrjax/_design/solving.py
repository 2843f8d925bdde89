"""The least of one quantity that gives a target power, or the reason that none does.

Power need not keep rising with a quantity: more patients at a fixed rate also mean a later
analysis, which dilutes an effect that wanes. So each search scans upwards for the first value that
is enough, and then refines between that and the one before.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np

from .._models import reference_of
from .._simulation import MAX_PATIENTS
from .._util import InputError, option
from .plan import MIN_CONTROL_EVENTS, Plan
from .request import Recruitment

# Each count of a scan is this many times the one before.
SCAN_FACTOR = 1.4


class TargetUnreached(Exception):
    """No value was enough. `best` is the most that any gave."""

    def __init__(self, best: float) -> None:
        super().__init__(best)
        self.best = best


def _bracket(
    function: Callable[[float], float], target: float, values: Iterable[float]
) -> tuple[float | None, float]:
    """The last value before the `function` reaches the target, and the first at which it does."""
    previous, best = None, 0.0
    for value in values:
        try:
            reached = function(value)
        except InputError:
            # Far out, a curve may cease to be one. What came before still stands.
            if previous is None:
                raise
            break
        if reached >= target:
            return previous, value
        previous, best = value, max(best, reached)
    raise TargetUnreached(best)


def find_fewest(function: Callable[[int], float], target: float, first: int) -> int:
    """The least count from `first` on at which the `function` reaches the target."""
    steps = math.ceil(math.log(MAX_PATIENTS / first, SCAN_FACTOR)) + 1
    counts = np.unique(np.geomspace(first, MAX_PATIENTS, steps).round()).tolist()
    before, after = _bracket(lambda count: function(int(count)), target, counts)
    low, high = int(before or after - 1), int(after)
    while high - low > 1:
        middle = (low + high) // 2
        if function(middle) >= target:
            high = middle
        else:
            low = middle
    return high


def _find_least(function: Callable[[float], float], target: float, scan: Iterable[float]) -> float:
    from scipy.optimize import brentq

    before, after = _bracket(function, target, scan)
    if before is None:
        return after
    # Aiming just past the target keeps rounding from leaving the result under it.
    aim = min(target + 1e-6, function(after))
    return brentq(lambda value: function(value) - aim, before, after, xtol=1e-9 * abs(after))


def solve_patients(plan: Plan, target: float, recruitment: Recruitment) -> Plan:
    if recruitment.rates is None:
        try:
            return plan.with_scenario(n_trial=find_fewest(plan.power, target, plan.smallest_trial))
        except TargetUnreached:
            raise _refuse_size(plan, target, plan.ceiling(), count_controls(plan, target)) from None

    usable = []

    def power(n: int) -> float:
        sized = recruitment.resize(plan, n)
        if reached := sized.power_or_zero():
            usable.append(sized)
        return reached

    try:
        return recruitment.resize(plan, find_fewest(power, target, 1))
    except TargetUnreached as unreached:
        if not usable:
            plan.require_events()
        needed = _count_controls_for_any(usable, target, n_trial=None) if usable else math.inf
        raise _refuse_size(plan, target, unreached.best, needed) from None


def count_controls(plan: Plan, target: float) -> float:
    """The fewest controls like the plan's with which some trial size has the target power."""
    return _count_controls_for_any([plan], target, n_trial=MAX_PATIENTS)


def _count_controls_for_any(plans: list[Plan], target: float, n_trial: int | None) -> float:
    """It is NaN if the plans' number of controls is unknown, and infinite if none are enough."""
    present = plans[0].n_control
    if present is None or math.isnan(present):
        return math.nan

    def best_power(count: int) -> float:
        factor = count / present
        usable = (plan for plan in plans if factor * plan.control_events >= MIN_CONTROL_EVENTS)
        return max((plan.power(n_trial, more_controls=factor) for plan in usable), default=0.0)

    try:
        return find_fewest(best_power, target, 1)
    except TargetUnreached:
        return math.inf


def _refuse_size(plan: Plan, target: float, ceiling: float, controls_needed: float) -> InputError:
    controls_are_no_help = plan.n_control is None or math.isinf(controls_needed)
    if controls_are_no_help and plan.setting.effect:
        remedy = (
            f"A between-study SD of {plan.setting.study_sd:.3g} does not shrink with more patients "
            "or controls. Plan for a larger effect, or randomise."
        )
    elif controls_are_no_help:
        remedy = "The effect is too small. Plan for a larger one, or follow patients for longer."
    else:
        controls = "more controls"
        if not math.isnan(controls_needed):
            controls = f"at least {controls_needed:,} controls in place of {plan.n_control:,.0f}"
        remedy = (
            "The reference's own error does not shrink as the trial grows. "
            f"The target needs {controls}, or a larger effect."
        )
    return InputError(
        f"No trial size reaches a power of {target:g}: the ceiling is {ceiling:.3f}. {remedy}"
    )


def find_follow_up(plan: Plan, function: Callable[[Plan], float], target: float) -> Plan:
    """The plan with the shortest follow-up at which the `function` of it reaches the target."""
    scan = list(_time_scale(plan) * np.geomspace(2.0**-10, 2.0**14, 49))
    if plan.scenario.accrual > 0:
        scan.insert(0, 0.0)
    shortest = _find_least(lambda time: function(plan.with_scenario(follow_up=time)), target, scan)
    return plan.with_scenario(follow_up=shortest)


def _time_scale(plan: Plan) -> float:
    """A time of the plan's own, or else that at which Λ is nearest to 0.1, in whatever unit."""
    if scale := plan.scenario.accrual or plan.scenario.max_follow_up:
        return scale
    times, setting = np.geomspace(1e-12, 1e12, 256), plan.setting
    mean_patient = None if setting.mix is None else setting.mix[None]
    cumulative, _ = reference_of(plan.scenario.control).cumulative_on_grid(times, mean_patient)
    return times[np.nanargmin(np.abs(cumulative[:, 0] - 0.1))]


def solve_follow_up(plan: Plan, target: float) -> Plan:
    try:
        return find_follow_up(plan, Plan.power_or_zero, target)
    except TargetUnreached as unreached:
        if not unreached.best:
            plan.with_scenario(follow_up=_time_scale(plan)).require_events()
        raise InputError(
            f"No follow-up gives {plan.scenario.n_trial:,} patients a power of {target:g}: the "
            f"most is {unreached.best:.3f}. Use {option('solve_for', 'n_trial')}, or plan for a "
            "larger effect."
        ) from None


def solve_hazard_ratio(plan: Plan, target: float) -> Plan:
    """The constant ratio nearest to that of the null hypothesis that is detected."""
    sign = 1 if plan.alternative == "greater" else -1

    def with_effect(size: float) -> Plan:
        return plan.with_scenario(hazard_ratio=plan.null_ratio * math.exp(sign * size))

    # Sizes of the log hazard ratio, up to that of 100.
    scan = [0, *np.geomspace(0.05, 4.6, 14)]
    try:
        return with_effect(_find_least(lambda size: with_effect(size).power(), target, scan))
    except TargetUnreached as unreached:
        raise InputError(
            f"No hazard ratio from 0.01 to 100 is detected with a power of {target:g}: the most "
            f"is {unreached.best:.3f}. Use more patients, more controls or longer follow-up."
        ) from None


def solve_controls(plan: Plan, target: float) -> Plan:
    """The plan, which has one control, with as many as it needs."""

    def power(n: int) -> float:
        if plan.has_safeguards:
            # More controls also cover a longer period, which only these tests keep to.
            return plan.with_scenario(n_control=n).power_or_zero()
        return plan.power(more_controls=n)

    too_few = 1 if plan.has_safeguards else MIN_CONTROL_EVENTS / plan.control_events
    try:
        first = min(math.floor(too_few) + 1, MAX_PATIENTS)
        return plan.with_scenario(n_control=find_fewest(power, target, first))
    except TargetUnreached as unreached:
        raise InputError(
            f"No number of controls gives {plan.scenario.n_trial:,} trial patients a power of "
            f"{target:g}: the most is {unreached.best:.3f}. Enlarge the trial."
        ) from None
