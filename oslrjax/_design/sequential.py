"""Finding a design with several looks."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import as_column, check_count, check_number
from .._base.errors import InputError, warn
from .._family.curve import Curve
from .._fitting.selection import Selection
from .._runtime.arrays import in_float64
from .._simulation.scenario import Scenario
from .boundaries import correlation_of, crossings, spending_bounds
from .joint import Law, end_of, information_by, joint_law, null_covariance, times_of
from .plan import Plan
from .quadrature import enrolled_by, outcomes
from .request import check_effect, check_target, describe, make_plan, with_method
from .sequential_design import SequentialDesign
from .solving import Unreached, fewest, power_or_zero, solve_patients
from .spending import check_spending, futility_bounds, spent_by
from .wording import caveats

_MAX_LOOKS = 10
# How far the true level may be from alpha: 2.2 to 2.8% for 2.5%.
_TOLERATED = 0.12
# With fewer events at a look that matters, an expansion no longer tells the level.
_FEW_EVENTS = 5
# Nor does it with controls that are worth fewer, as Z then varies more than it should.
_FEW_CONTROL_EVENTS = 30


class Sized(NamedTuple):
    plan: Plan
    interims: list[float]
    law: Law


class Bounds(NamedTuple):
    efficacy: np.ndarray
    futility: np.ndarray
    # The mean of −Z at the end that gives the target power, if Z is normal.
    drift: float

    def stops(self, law: Law, for_futility: bool = False) -> np.ndarray:
        """The chance of stopping at each look, for efficacy unless asked."""
        low, high = (
            np.array([z.score(x) for z, x in zip(law.looks, own, strict=True)]) for own in self[:2]
        )
        return crossings(*((-high, -low) if for_futility else (low, high)), law.correlation)


@in_float64
def sequential(
    control: Scenario | Curve | Selection,
    /,
    *,
    looks: Any = 3,
    spending: str | float = "obrien_fleming",
    futility: str | float | bool | None = None,
    power: float = 0.8,
    alpha: float = 0.025,
    method: str | None = None,
    w: float | str | None = None,
    conditional: bool = False,
    accrual_rate: Any = None,
    null_ratio: float = 1.0,
    **described: Any,
) -> SequentialDesign:
    """A trial that may stop at any of several looks. The other arguments are those of `oj.power`.

    Args:
        looks: Up to ten fractions of the information, ending in 1; or how many equal ones.
        spending: Of `alpha`: "obrien_fleming", "pocock", or the γ of Hwang, Shih and DeCani.
        futility: Likewise of 1 − `power`, for bounds that do not bind. True is as `spending`.
        alpha: The one-sided level, for a lower hazard in the trial.
        method: "signed_root" (the default), "calibrated" for few events, or "asymptotic", which
            is the paper's Z and the default if `w` is given.

    The keyword `n_trial` gives the power of that size, in place of the size for `power`.

    >>> curve = oj.families.exponential.at(rate=0.7)
    >>> plan = oj.sequential(curve, hazard_ratio=0.7, accrual_rate=40, follow_up=1, looks=3)
    >>> [round(bound, 3) for bound in plan.efficacy_bounds]
    [-3.71, -2.511, -1.993]
    """
    from scipy.special import ndtri

    fractions, spending = _fractions(looks), check_spending("spending", spending)
    futility = spending if futility is True else None if futility is False else futility
    futility = None if futility is None else check_spending("futility", futility)
    method = ("signed_root" if w is None else "asymptotic") if method is None else method
    if w is not None and method != "asymptotic":
        raise InputError(
            f"w belongs to method='asymptotic', not {method!r}. Leave one of them out."
        )
    is_sized = "n_trial" in described
    scenario, recruitment = describe(
        control, described, {} if is_sized else {"n_trial": 1}, accrual_rate
    )
    alpha = check_number("alpha", alpha, 0, 0.3)
    plan = make_plan(scenario, alpha, "less", 0.5 if w is None else w, conditional, null_ratio)
    plan = dataclasses.replace(plan, asked=with_method(plan.asked, method))
    target, spent = check_target("power", power, alpha), spent_by(spending, alpha, fractions)
    beta = (
        (1 - target) * (fractions == 1)
        if futility is None
        else spent_by(futility, 1 - target, fractions)
    )
    check_effect(plan, timing_known=is_sized or accrual_rate is None)

    @functools.cache
    def sized(n: int) -> Sized:
        own = plan.changed(**recruitment.of(n))
        interims = times_of(own, fractions[:-1].tolist())
        return Sized(own, interims, joint_law(own, interims))

    @functools.cache
    def bounds(n: int) -> Bounds:
        own, interims, law = sized(n)
        correlation = correlation_of(null_covariance(own, interims))
        efficacy, shape = np.array(spending_bounds(spent, correlation)), np.sqrt(fractions)
        if (own.scenario.trial or len(own.setting.ratios) > 1) and law.looks[-1].mean < 0:
            # An effect that changes over time does not grow with the root of the information.
            shape = np.array([z.mean / law.looks[-1].mean for z in law.looks])
        return Bounds(efficacy, *futility_bounds(beta, efficacy, shape, correlation))

    def power_of(held: Bounds, n: int) -> float:
        usable = power_or_zero(plan.changed(**recruitment.of(n)))
        return held.stops(sized(n).law).sum() if usable else 0.0

    single, n = math.nan, scenario.n_trial
    with contextlib.suppress(*[InputError] * is_sized):
        single = solve_patients(plan, target, recruitment).scenario.n_trial
    if not is_sized:
        n = _size(power_of, bounds, target, int(single))
    (plan, interims, law), found = sized(n), bounds(n)
    own, times = plan.scenario, np.array([*interims, end_of(plan)])
    patients, null = n * enrolled_by(plan.setting.trial, times), joint_law(plan.null, interims)
    fields: dict[str, Any] = {}
    for name, truth, joint in (("", plan.null, null), ("_with_effect", plan, law)):
        efficacy, futile = found.stops(joint), found.stops(joint, for_futility=True)
        ends = np.append(early := (efficacy + futile)[:-1], 1 - early.sum())
        seen = (outcomes(truth.grid, time) for time in times)
        fields |= {
            f"events{name}": [n * x.probability @ x.event for x in seen],
            f"efficacy_stops{name}": efficacy,
            f"futility_stops{name}": np.append(futile[:-1], math.nan),
            f"expected_n{name}": ends @ patients,
            f"expected_duration{name}": ends @ times,
        }
    level = found._replace(futility=np.full(len(times), math.inf)).stops(null).sum()
    notes = caveats(plan) + _few_events(plan, level, spent, fields["events"])
    fields |= {
        "fractions": fractions,
        "information": information_by(plan, times[-1]),
        "times": times,
        "patients": patients,
        "alpha_spent": spent,
        "efficacy_bounds": found.efficacy,
        "futility_bounds": np.where(np.isinf(found.futility), math.nan, found.futility),
        "power": (reached := fields["efficacy_stops_with_effect"].sum()),
        "inflation": (found.drift / (ndtri(target) - ndtri(alpha))) ** 2,
        "ceiling": max(plan.ceiling(), reached),
    }
    return SequentialDesign(
        **{k: tuple(map(float, x)) if np.ndim(x) else np.float64(x) for k, x in fields.items()},  # type: ignore[arg-type]
        n_trial=n,
        accrual=own.accrual,
        follow_up=own.follow_up,
        spending=spending,
        futility=futility,
        alpha=alpha,
        method=method,
        w=plan.w,
        null_ratio=plan.null_ratio,
        basis=plan.basis,
        n_single_stage=single,
        scenario=plan.simulated(),
        notes=tuple(notes),
        _plan=plan,
    )


def _fractions(looks: Any) -> np.ndarray:
    if isinstance(looks, Integral) or np.ndim(looks) == 0:
        count = check_count("looks, unless it is a list of fractions,", looks, 1, _MAX_LOOKS)
        return np.arange(1, count + 1) / count
    own = as_column("looks", looks)
    rising = 0 < len(own) <= _MAX_LOOKS and (np.diff(own, prepend=0) >= 0.01 - 1e-9).all()
    if not (rising and abs(own[-1] - 1) < 1e-9):
        raise InputError(
            f"looks must be up to {_MAX_LOOKS} fractions of the information that rise by at least "
            f"0.01 and end in 1, such as [0.4, 0.7, 1]; not {looks!r:.80}."
        )
    return np.append(own[:-1], 1.0)


def _size(
    power: Callable[[Bounds, int], float],
    bounds: Callable[[int], Bounds],
    target: float,
    single: int,
) -> int:
    """Bounds are costly and change little with the size, so each search holds them fixed."""
    n, tried = single, set[int]()
    while n not in tried and len(tried) < 8:
        tried.add(n)
        held, first = functools.partial(power, bounds(n)), single
        # An effect that wanes can be easier to find early.
        while first > 1 and held(first) >= target:
            first = int(first / 1.4)
        try:
            n = fewest(held, target, first)
        except Unreached as unreached:
            raise InputError(
                f"With these looks no trial size reaches a power of {target:g}: the ceiling is "
                f"{unreached.args[0]:.3f}. One analysis would need {single:,} patients. Spend less "
                "at the early looks, or use more controls or a larger effect."
            ) from None
    step = 1
    while power(bounds(n), n) < target and step <= n:
        n, step = n + step, 2 * step
    return n


def _few_events(plan: Plan, level: float, spent: np.ndarray, events: Any) -> list[str]:
    """A warning, which is also issued, where Z is too far from normal for the level to hold."""
    alpha, method = plan.alpha, plan.asked.method.name
    check, sparse = "Check it with simulate (--runs)", np.array(events) < _FEW_EVENTS
    estimated = plan.setting.effect and plan.setting.effect.df is not None
    if spent[sparse].max(initial=0) > _TOLERATED * alpha:
        message = (
            f"The first look expects only {events[0]:.1f} events, which are too few for the level "
            f"and the power to be as planned. Look later. {check}."
        )
    elif level > alpha * (1 + _TOLERATED) or (level < alpha * (1 - _TOLERATED) and not estimated):
        better = {"asymptotic": "signed_root", "signed_root": "calibrated"}.get(method)
        message = (
            f"With so few events in the trial or the controls, the true level is about {level:.4f} "
            f"in place of {alpha:g}. {check}{f', or use method={better!r}' if better else ''}."
        )
    elif (variance := plan.null.final.relative_variance) > 1 / _FEW_CONTROL_EVENTS:
        message = (
            f"The controls are worth only {1 / variance:.1f} events, which are too few to be sure "
            f"of the level. It may be above {alpha * (1 + _TOLERATED):.3g}. {check}."
        )
    else:
        return []
    warn(message)
    return [message]
