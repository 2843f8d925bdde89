"""Checking what is asked for, and tying the accrual time to the patients at a given rate."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._fitting import Selection, best_of
from .._inference import Spec, build_spec
from .._models import Curve, reference_of
from .._protocol import Capability
from .._references import NelsonAalen
from .._simulation import Scenario, StepFunction, check_steps
from .._util import Confirm, InputError, check_choice, check_flag, check_number
from .cox_plan import ControlsInHand, CoxPlan
from .milestone_plan import WITH_A_SHAPE, MilestonePlan
from .plan import Plan

# Each but cox is tested from its counts, which is all that a saved look keeps.
METHODS = ("default", "cox", "asymptotic", "signed_root", "calibrated")
_FIELDS = [field.name for field in dataclasses.fields(Scenario) if field.name != "control"]


@dataclass(frozen=True)
class Recruitment:
    """Patients in each unit of time, in steps; None if the accrual time is fixed instead."""

    rates: StepFunction | None = None

    def of(self, n: int) -> dict[str, Any]:
        """The fields of a scenario that change with its number of patients."""
        if self.rates is None:
            return {"n_trial": n}
        starts, rates = np.array(self.rates).T
        before = np.append(0.0, np.cumsum(rates[:-1] * np.diff(starts)))
        used = int(np.sum(before < n - 1e-6))
        accrual = starts[used - 1] + (n - before[used - 1]) / rates[used - 1]
        pattern = self.rates[:used] if used > 1 else None
        return {"n_trial": n, "accrual": accrual, "accrual_pattern": pattern}


def _describe(
    control: Any,
    described: dict[str, Any],
    unknown: dict[str, Any],
    accrual_rate: Any,
    keeps_to_controls: bool,
) -> tuple[Scenario, Recruitment]:
    """The scenario, with the `unknown` fields at these stand-in values."""
    for name in described:
        check_choice("A scenario's keyword", name, _FIELDS)
        if name in unknown:
            raise InputError(f"{name} is what is solved for. Leave it out, or use oj.power.")
    if isinstance(control, Scenario):
        fields = {name: getattr(control, name) for name in ("control", *_FIELDS)}
    elif isinstance(control, Curve | Selection):
        fields = {"control": best_of(control)}
    else:
        raise InputError(
            f"Expected an oj.Scenario, a fit or a curve, not {type(control).__name__}. "
            "family.at(...) makes a curve."
        )
    fields |= described | unknown
    if keeps_to_controls and not (curve := reference_of(fields["control"])).can(
        Capability.EXTRAPOLATE
    ):
        # Such a curve has no values after its end.
        cap = fields.get("max_follow_up")
        cap = math.inf if cap is None else check_number("max_follow_up", cap)
        fields["max_follow_up"] = min(cap, float(curve.scope.last))
    recruitment = Recruitment()
    if accrual_rate is not None:
        if "accrual" in described or fields.get("accrual_pattern") is not None:
            raise InputError(
                "accrual_rate decides the accrual time and pattern, so leave those out. A changing "
                "rate is given as pairs (from time, rate)."
            )
        recruitment = Recruitment(rates := check_steps("accrual_rate", accrual_rate, pauses=True))
        if rates[-1][1] == 0:
            raise InputError(
                "accrual_rate ends in a pause, so a larger trial would never be recruited. Leave "
                "that step out: recruitment stops by itself when the trial is full."
            )
        fields["accrual"] = 1.0
    if missing := [name for name in ("n_trial", "accrual", "follow_up") if name not in fields]:
        names = ("accrual (or accrual_rate)" if name == "accrual" else name for name in missing)
        raise InputError(f"The design needs {' and '.join(names)}.")
    scenario = Scenario(**fields)
    return dataclasses.replace(scenario, **recruitment.of(scenario.n_trial)), recruitment


def make_plan(
    control: Any,
    described: dict[str, Any],
    unknown: dict[str, Any],
    *,
    accrual_rate: Any,
    alpha: Any,
    alternative: str,
    method: str | None,
    w: Any,
    conditional: Any,
    null_ratio: Any,
    confirm: Confirm,
    has_looks: bool = False,
) -> tuple[Plan, Recruitment]:
    """Check a design's arguments. The `unknown` fields of its scenario get these values."""
    if method is None:
        method = "default" if w is None else "asymptotic"
    # As in `oslr_test`, only the paper's test takes one published figure for a whole curve.
    is_one_figure = _is_one_figure(control) and method != "asymptotic"
    if is_one_figure and method in ("default", "signed_root", "calibrated", "milestone"):
        method = "milestone"
    else:
        check_choice("method", method, METHODS)
    if w is not None and method != "asymptotic":
        raise InputError(
            f"w belongs to method='asymptotic', not {method!r}. Leave one of them out."
        )
    chooses_w = isinstance(w, str) and w == "uncorrelated"
    if w is not None and not chooses_w:
        w = check_number("w, unless it is 'uncorrelated',", w, 0, 1, inclusive=True)
    alpha = check_number("alpha", alpha, 0, 0.5)
    spec = design_spec(method, None if chooses_w else w, alpha, alternative, null_ratio, confirm)

    in_hand = None
    if isinstance(control, NelsonAalen):
        if method != "cox":
            raise InputError(
                "A design from a Nelson-Aalen reference needs method='cox'. For another test, fit "
                "a family to its controls."
            )
        in_hand = ControlsInHand.of(control)
        control = in_hand.curve
    scenario, recruitment = _describe(
        control, described, unknown, accrual_rate, spec.method.keeps_to_controls
    )
    _check_controls(scenario, method, check_flag("conditional", conditional))
    if is_one_figure:
        _check_one_figure(scenario, method, has_looks)
        return MilestonePlan(scenario, spec, conditional=bool(conditional)), recruitment
    if method != "cox":
        return Plan(scenario, spec, chooses_w=chooses_w, conditional=bool(conditional)), recruitment
    if scenario.n_control is not None:
        return CoxPlan(scenario, spec), recruitment
    curve = reference_of(scenario.control)
    in_hand = in_hand or ControlsInHand.of(curve)
    return CoxPlan(scenario, spec, in_hand=in_hand), recruitment


def design_spec(
    method: str,
    w: float | None,
    alpha: float,
    alternative: str,
    null_ratio: float,
    confirm: Confirm,
) -> Spec:
    spec = build_spec(
        method=method,
        w=w,
        alpha=alpha,
        alternative=alternative,
        null_ratio=null_ratio,
        confirm=confirm,
    )
    return spec if method == "cox" else spec.replace(method=spec.method.without_refitting())


def _is_one_figure(control: Any) -> bool:
    """Whether all that is known of the controls is their survival at one time."""
    curve = control.control if isinstance(control, Scenario) else control
    return isinstance(curve, Curve) and reference_of(curve).scope.milestone is not None


def _check_one_figure(scenario: Scenario, method: str, has_looks: bool) -> None:
    needs_a_curve = {
        "a design with looks": has_looks,
        f"method={method!r}": method != "milestone",
        "n_control": scenario.n_control is not None,
        "a hazard ratio that changes over time": isinstance(scenario.hazard_ratio, tuple),
    }
    for option in filter(needs_a_curve.get, needs_a_curve):
        raise InputError(
            f"One published figure is tested at its own time alone, and {option} needs the "
            f"controls' whole curve. {WITH_A_SHAPE}"
        )


def _check_controls(scenario: Scenario, method: str, conditional: bool) -> None:
    if scenario.n_studies:
        raise InputError(
            "A design takes an assumed between_study_sd, or a fit with study=. For the power with "
            "n_studies yet to be collected, use oj.simulate."
        )
    if conditional and scenario.n_control is not None:
        raise InputError(
            "conditional=True is for a fit in hand, and n_control describes controls yet to be "
            "drawn. Leave out one of them."
        )
    if conditional and method == "cox":
        raise InputError(
            "conditional=True takes a fitted curve to be right, and method='cox' uses none. Leave "
            "out one of them."
        )


def check_target(name: str, power: Any, alpha: float) -> float:
    return check_number(name, power, alpha, 1)


def check_effect(plan: Plan, timing_known: bool = True) -> None:
    """Refuse to look for power where the test has nothing to find."""
    own = plan.scenario
    if own.trial is None and len(plan.setting.ratios) == 1:
        ratio = own.hazard_ratio / plan.null_ratio
        if ratio == 1:
            raise InputError(
                f"There is no effect to detect. Give a hazard_ratio other than {plan.null_ratio:g}."
            )
    elif timing_known:
        ratio = plan.final.observed / plan.final.expected
    else:
        return
    wrong = {"less": ratio > 1 + 1e-4, "greater": ratio < 1 - 1e-4}.get(plan.alternative)
    if wrong:
        raise InputError(
            f"The trial would have {ratio:.3g} times the events of the null hypothesis, which "
            f"alternative={plan.alternative!r} cannot detect. The hazard ratio is the trial's "
            "hazard over the controls'."
        )
