"""Finding a design with several looks."""

import contextlib
import functools
import math
from collections.abc import Callable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from .._fitting import Selection
from .._models import Curve
from .._references import NelsonAalen
from .._runtime import in_float64
from .._simulation import Scenario
from .._util import Confirm, InputError, Note, as_column, caveat, check_count, check_number, warn
from .boundaries import crossings, spending_bounds
from .calibration import spendable_level
from .joint import Law, end_of, events_by, information_by, joint_law, null_correlation, times_of
from .plan import Plan
from .quadrature import enrolled_by, outcomes
from .request import check_effect, check_target, make_plan
from .sequential_design import SequentialDesign
from .solving import Unreached, fewest, power_or_zero, solve_patients
from .spending import check_spending, futility_bounds, spent_by
from .wording import DEFAULT_KEEPS_THE_LEVEL, plan_notes

_MAX_LOOKS = 10
# How far the true level may be from alpha: 2.2 to 2.8% for 2.5%.
_TOLERATED = 0.12
# With fewer events at a look that matters, an expansion no longer tells the level.
_FEW_EVENTS = 5
# Nor does it with controls that are worth fewer, as Z then varies more than it should.
_FEW_CONTROL_EVENTS = 30
# Even an accurate statistic is up to a fifth too liberal over looks with fewer events in all.
_FEW_FINAL_EVENTS = 20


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
    control: Scenario | Curve | Selection | NelsonAalen,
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
    confirm: Confirm = None,
    **described: Any,
) -> SequentialDesign:
    """A trial that may stop at any of several looks. The other arguments are those of `oj.power`.

    Args:
        looks: Up to ten fractions of the information, ending in 1; or how many equal ones.
        spending: Of `alpha`: "obrien_fleming", "pocock", or the γ of Hwang, Shih and DeCani.
        futility: Likewise of 1 − `power`, for bounds that do not bind. True is as `spending`.
        alpha: The one-sided level, for a lower hazard in the trial.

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
    is_sized = "n_trial" in described
    plan, recruitment = make_plan(
        control,
        described,
        {} if is_sized else {"n_trial": 1},
        accrual_rate=accrual_rate,
        alpha=check_number("alpha", alpha, 0, 0.3),
        alternative="less",
        method=method,
        w=w,
        conditional=conditional,
        null_ratio=null_ratio,
        confirm=confirm,
        has_looks=True,
    )
    alpha = plan.alpha
    target, spent = check_target("power", power, alpha), spent_by(spending, alpha, fractions)
    beta = (
        (1 - target) * (fractions == 1)
        if futility is None
        else spent_by(futility, 1 - target, fractions)
    )
    check_effect(plan, timing_known=is_sized or accrual_rate is None)
    if is_sized:
        plan.require_events()

    @functools.cache
    def sized(n: int) -> Sized:
        own = plan.changed(**recruitment.of(n))
        interims = times_of(own, fractions[:-1].tolist())
        return Sized(own, interims, joint_law(own, interims))

    @functools.cache
    def bounds(nominal: float, n: int) -> Bounds:
        own, interims, law = sized(n)
        correlation = null_correlation(own, interims)
        efficacy = np.array(spending_bounds(spent * (nominal / alpha), correlation))
        shape = np.sqrt(fractions)
        if (own.scenario.trial or len(own.setting.ratios) > 1) and law.looks[-1].mean < 0:
            # An effect that changes over time does not grow with the root of the information.
            shape = np.array([z.mean / law.looks[-1].mean for z in law.looks])
        return Bounds(efficacy, *futility_bounds(beta, efficacy, shape, correlation))

    def power_of(held: Bounds, n: int) -> float:
        usable = power_or_zero(plan.changed(**recruitment.of(n)))
        return held.stops(sized(n).law).sum() if usable else 0.0

    single, n = math.nan, plan.scenario.n_trial
    with contextlib.suppress(*[InputError] * is_sized):
        single = solve_patients(plan, target, recruitment).scenario.n_trial

    def size_for(nominal: float) -> int:
        if is_sized:
            return n
        return _size(power_of, functools.partial(bounds, nominal), target, int(single))

    nominal, n, notes = alpha, size_for(alpha), []
    if plan.has_safeguards and _has_few_events(*sized(n)[:2], spent):
        nominal, note = spendable_level(*sized(n)[:2], spent)
        n, notes = size_for(nominal), [note]
    (plan, interims, law), found = sized(n), bounds(nominal, n)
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
    notes += plan_notes(plan, interims)
    if not plan.has_safeguards:
        level = found._replace(futility=np.full(len(times), math.inf)).stops(null).sum()
        notes += _level_warnings(plan, level, spent, fields["events"])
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
        nominal_alpha=nominal,
        method=plan.method,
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


def _has_few_events(plan: Plan, interims: list[float], spent: np.ndarray) -> bool:
    """Whether only a simulation can tell the level."""
    events = np.array([events_by(plan, time) for time in (*interims, end_of(plan))])
    return bool(
        spent[events < _FEW_EVENTS].max(initial=0) > _TOLERATED * plan.alpha
        or events[-1] < _FEW_FINAL_EVENTS
        or plan.null.control_events < _FEW_CONTROL_EVENTS
    )


def _level_warnings(plan: Plan, level: float, spent: np.ndarray, events: Any) -> list[Note]:
    """For a statistic that the user named, if it is too far from normal to keep the level."""
    alpha, sparse = plan.alpha, np.array(events) < _FEW_EVENTS
    estimated = plan.setting.effect and plan.setting.effect.df is not None
    if spent[sparse].max(initial=0) > _TOLERATED * alpha:
        doubt = (
            f"The first look expects only {events[0]:.1f} events, which are too few for the level "
            "and the power of this statistic to be as planned."
        )
    elif level > alpha * (1 + _TOLERATED) or (level < alpha * (1 - _TOLERATED) and not estimated):
        doubt = (
            f"With so few events in the trial or the controls, the true level is about {level:.4f} "
            f"in place of {alpha:g}."
        )
    elif (controls := plan.null.control_events) < _FEW_CONTROL_EVENTS:
        doubt = (
            f"The controls are worth only {controls:.1f} events, which are too few to be sure "
            f"of the level. It may be above {alpha * (1 + _TOLERATED):.3g}."
        )
    else:
        return []
    note = caveat("named_test_level", f"{doubt} {DEFAULT_KEEPS_THE_LEVEL}", level=float(level))
    warn(note)
    return [note]
