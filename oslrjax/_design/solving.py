"""The least of one quantity that gives a target power, or the reason that none does."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from .._models import reference_of
from .._simulation import MAX_PATIENTS
from .._util import InputError
from .plan import LEAST_CONTROL_EVENTS, Plan
from .quadrature import NoEvents
from .request import Recruitment


class Unreached(Exception):
    """Its argument is the best power found."""


def _bracket(
    power: Callable[[float], float], target: float, values: Iterable[float]
) -> tuple[float | None, float]:
    """The first value that is enough, after the one before it. Power need not keep rising."""
    previous, best = None, 0.0
    for value in values:
        try:
            reached = power(value)
        except InputError:
            # Far out, a curve may cease to be one; what came before still stands.
            if previous is None:
                raise
            break
        if reached >= target:
            return previous, value
        previous, best = value, max(best, reached)
    raise Unreached(best)


def fewest(power: Callable[[int], float], target: float, first: int) -> int:
    steps = math.ceil(math.log(MAX_PATIENTS / first, 1.4)) + 1
    counts = np.unique(np.geomspace(first, MAX_PATIENTS, steps).round()).tolist()
    before, after = _bracket(lambda count: power(int(count)), target, counts)
    low, high = int(before or after - 1), int(after)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if power(middle) >= target else (middle, high)
    return high


def _root(power: Callable[[float], float], target: float, values: Iterable[float]) -> float:
    from scipy.optimize import brentq

    before, after = _bracket(power, target, values)
    if before is None:
        return after
    # Aiming just past the target keeps rounding from leaving the power under it.
    aim = min(target + 1e-6, power(after))
    return brentq(lambda value: power(value) - aim, before, after, xtol=1e-9 * abs(after))


def _controls_for(plans: list[Plan], target: float, n_trial: int | None) -> float:
    """The fewest controls like their own with which one of the plans has the target power."""
    present = plans[0].n_control
    if present is None or math.isnan(present):
        return math.nan

    def power(count: int) -> float:
        factor = count / present
        usable = (own for own in plans if factor * own.control_events >= LEAST_CONTROL_EVENTS)
        return max((own.power(n_trial, factor) for own in usable), default=0.0)

    try:
        return fewest(power, target, 1)
    except Unreached:
        return math.inf


def controls_needed(plan: Plan, target: float) -> float:
    return _controls_for([plan], target, MAX_PATIENTS)


def _remedy(plan: Plan, needed: float) -> str:
    if (study := plan.setting.effect) and (plan.n_control is None or math.isinf(needed)):
        return (
            f"A between-study SD of {study.variance**0.5:.3g} does not shrink with more patients "
            "or controls. Plan for a larger effect, or randomise."
        )
    if plan.n_control is None or math.isinf(needed):
        return "The effect is too small. Plan for a larger one, or follow patients for longer."
    controls = "more controls"
    if not math.isnan(needed):
        controls = f"at least {needed:,} controls in place of {plan.n_control:,.0f}"
    return (
        "The reference's own error does not shrink as the trial grows. "
        f"The target needs {controls}, or a larger effect."
    )


def power_or_zero(plan: Plan) -> float:
    """Zero where either cohort is too small for the approximation to say anything."""
    try:
        enough = plan.scenario.n_trial >= plan.smallest_trial
        return plan.power() if enough else 0.0
    except NoEvents:
        return 0.0


def solve_patients(plan: Plan, target: float, recruitment: Recruitment) -> Plan:
    tried = []

    def at_the_rate(n: int) -> float:
        sized = plan.changed(**recruitment.of(n))
        if power := power_or_zero(sized):
            tried.append(sized)
        return power

    try:
        if recruitment.rates:
            return plan.changed(**recruitment.of(fewest(at_the_rate, target, 1)))
        return plan.changed(n_trial=fewest(plan.power, target, plan.smallest_trial))
    except Unreached as unreached:
        if recruitment.rates:
            if not tried:
                plan.require_events()
            ceiling = unreached.args[0]
            needed = _controls_for(tried, target, None) if tried else math.inf
        else:
            ceiling, needed = plan.ceiling(), controls_needed(plan, target)
        raise InputError(
            f"No trial size reaches a power of {target:g}: the ceiling is {ceiling:.3f}. "
            + _remedy(plan, needed)
        ) from None


def solve_follow_up(plan: Plan, target: float) -> Plan:
    own = plan.scenario
    scale = own.accrual or own.max_follow_up or _typical_time(plan)

    def power(follow_up: float) -> float:
        return power_or_zero(plan.changed(follow_up=follow_up))

    times = [0.0] * (own.accrual > 0) + list(scale * np.geomspace(2.0**-10, 2.0**14, 49))
    try:
        return plan.changed(follow_up=_root(power, target, times))
    except Unreached as unreached:
        if not unreached.args[0]:
            plan.changed(follow_up=scale).require_events()
        raise InputError(
            f"No follow-up gives {own.n_trial:,} patients a power of {target:g}: the most is "
            f"{unreached.args[0]:.3f}. Solve for n_trial, or plan for a larger effect."
        ) from None


def _typical_time(plan: Plan) -> float:
    """The time at which Λ is nearest to 0.1, in whatever unit the curve uses."""
    times = np.geomspace(1e-12, 1e12, 256)
    return times[
        np.nanargmin(np.abs(reference_of(plan.scenario.control).cumulative(times)[0] - 0.1))
    ]


def solve_hazard_ratio(plan: Plan, target: float) -> Plan:
    sign = 1 if plan.alternative == "greater" else -1

    def at(effect: float) -> Plan:
        return plan.changed(hazard_ratio=plan.null_ratio * math.exp(sign * effect))

    try:
        return at(_root(lambda x: at(x).power(), target, [0, *np.geomspace(0.05, 4.6, 14)]))
    except Unreached as unreached:
        raise InputError(
            f"No hazard ratio from 0.01 to 100 is detected with a power of {target:g}: the most "
            f"is {unreached.args[0]:.3f}. Use more patients, more controls or longer follow-up."
        ) from None


def solve_controls(plan: Plan, target: float) -> Plan:
    """`plan` has one control."""
    fewest_usable = 1 if plan.has_safeguards else LEAST_CONTROL_EVENTS / plan.control_events

    def power(n: int) -> float:
        # More controls also cover a longer period, which only these tests keep to.
        return (
            power_or_zero(plan.changed(n_control=n)) if plan.has_safeguards else plan.power(None, n)
        )

    try:
        first = min(math.floor(fewest_usable) + 1, MAX_PATIENTS)
        return plan.changed(n_control=fewest(power, target, first))
    except Unreached as unreached:
        raise InputError(
            f"No number of controls gives {plan.scenario.n_trial:,} trial patients a power of "
            f"{target:g}: the most is {unreached.args[0]:.3f}. Enlarge the trial."
        ) from None
