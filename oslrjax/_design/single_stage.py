"""Power and sample size of a trial with one analysis."""

from typing import Any

from .._fitting import Selection
from .._models import Curve
from .._references import NelsonAalen
from .._runtime import in_float64
from .._simulation import Scenario
from .._util import Confirm, InputError, check_choice
from . import solving
from .request import check_effect, check_target, make_plan
from .result import Design, summarise

# What can be solved for, with a value that makes a valid scenario meanwhile.
_UNKNOWNS = {"n_trial": 1, "follow_up": 1.0, "hazard_ratio": 1.0, "n_control": 1}


@in_float64
def power(
    control: Scenario | Curve | Selection | NelsonAalen,
    /,
    *,
    alpha: float = 0.05,
    alternative: str = "two-sided",
    method: str | None = None,
    w: float | str | None = None,
    conditional: bool = False,
    target: float = 0.8,
    accrual_rate: Any = None,
    null_ratio: float = 1.0,
    confirm: Confirm = None,
    **described: Any,
) -> Design:
    """The power of a test, and what the controls can support.

    Args:
        control: An `oj.Scenario`; or a fit or curve, with the scenario's other fields as keywords.
            Keywords given with a scenario replace its fields.
        alpha, alternative, null_ratio: The level and the options of `oslr_test`. The test also
            allows for the scenario's `between_study_sd`.
        method: The test, by default that of `oslr_test`. "cox" takes a fresh fit or a Nelson-Aalen
            reference, of which it uses only the rows, or any curve with `n_control`. The others
            are "asymptotic", "signed_root" and "calibrated".
        w: Selects the paper's Z, with this w. With "uncorrelated", it is that of Danzer, Faldum &
            Schmidt (2023) for the planned censoring, and the result has it.
        conditional: By default, power is averaged over the historical cohorts that the curve could
            have produced. With True, the fit in hand is held fixed and taken to be exactly right,
            which is optimistic.
        target: The power to which `controls_needed` refers.
        accrual_rate: In place of `accrual`: patients in each unit of time, or pairs (from time,
            rate).
        confirm: The kind of a doubt that a refusal named, or a list of them, to go on all the same.

    >>> curve = oj.families.exponential.at(rate=0.7)
    >>> sizes = {"n_trial": 80, "n_control": 200}
    >>> print(oj.power(curve, hazard_ratio=0.6, accrual=2, follow_up=1, **sizes).power.round(2))
    0.88
    """
    plan, recruitment = make_plan(
        control,
        described,
        {},
        accrual_rate=accrual_rate,
        alpha=alpha,
        alternative=alternative,
        method=method,
        w=w,
        conditional=conditional,
        null_ratio=null_ratio,
        confirm=confirm,
    )
    return summarise(plan, check_target("target", target, plan.alpha), recruitment)


@in_float64
def sample_size(
    control: Scenario | Curve | Selection | NelsonAalen,
    /,
    *,
    power: float = 0.8,
    alpha: float = 0.05,
    alternative: str = "two-sided",
    method: str | None = None,
    w: float | str | None = None,
    conditional: bool = False,
    solve_for: str = "n_trial",
    accrual_rate: Any = None,
    null_ratio: float = 1.0,
    confirm: Confirm = None,
    **described: Any,
) -> Design:
    """The smallest design with the given `power`. The other arguments are those of `oj.power`.

    `solve_for` is "n_trial", "follow_up", "n_control", or "hazard_ratio" for the constant ratio
    nearest to `null_ratio` that is detected. With `accrual_rate`, "n_trial" also gives the accrual
    time. A known curve with w = 0 gives Wu's (2015) sample size. If the power cannot be reached, an
    `InputError` says what can, and what would be needed.

    >>> curve = oj.families.exponential.at(rate=0.7)
    >>> oj.sample_size(curve, n_control=200, hazard_ratio=0.6, accrual=2, follow_up=1).n_trial
    61
    """
    check_choice("solve_for", solve_for, _UNKNOWNS)
    plan, recruitment = make_plan(
        control,
        described,
        {solve_for: _UNKNOWNS[solve_for]},
        accrual_rate=accrual_rate,
        alpha=alpha,
        alternative=alternative,
        method=method,
        w=w,
        conditional=conditional,
        null_ratio=null_ratio,
        confirm=confirm,
    )
    target = check_target("power", power, plan.alpha)
    if solve_for == "hazard_ratio":
        if plan.scenario.trial is not None:
            raise InputError("A trial with its own curve has no hazard ratio to solve for.")
        return summarise(solving.solve_hazard_ratio(plan, target), target, recruitment)
    # Where time is solved for, the direction of a changing effect depends on the answer.
    check_effect(plan, timing_known=solve_for != "follow_up" and accrual_rate is None)
    if solve_for == "n_trial":
        plan = solving.solve_patients(plan, target, recruitment)
    elif solve_for == "follow_up":
        plan = solving.solve_follow_up(plan, target)
    else:
        plan = solving.solve_controls(plan, target)
    return summarise(plan, target, recruitment)
