"""From the arguments that all designs share to a checked `Plan` of the right kind."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._fitting import Selection, best_of
from .._inference import Method, Spec, UserMethod, build_spec
from .._models import Curve, reference_of
from .._protocol import Capability, Reference
from .._references import NelsonAalen
from .._simulation import Scenario, StepFunction, check_steps, derive_setting
from .._util import (
    Confirm,
    InputError,
    by_interface,
    check_choice,
    check_flag,
    check_number,
    option,
    option_name,
)
from .cox_plan import ControlsInHand, CoxPlan
from .curve_plan import CountsPlan
from .gray_plan import GrayPlan
from .milestone_plan import PublishedFigurePlan, SurvivalPlan, suggest_shape
from .plan import Plan
from .user_plan import UserPlan

# What a design is planned from.
DesignSource = Scenario | Curve | Selection | NelsonAalen
# Patients in each unit of time, or pairs (from time, rate).
AccrualRate = float | Sequence[tuple[float, float]]
# A test's name, or a test from `oj.method`.
DesignMethod = str | UserMethod

_METHODS = ("default", "cox", "asymptotic", "signed_root", "calibrated", "survival", "gray")
_SCENARIO_KEYWORDS = [each.name for each in dataclasses.fields(Scenario) if each.name != "control"]


@dataclass(frozen=True)
class Recruitment:
    """How the accrual time follows the number of patients.

    Attributes:
        rates: Patients in each unit of time, in steps; None if the accrual time is fixed instead.
    """

    rates: StepFunction | None = None

    def scenario_fields(self, n: int) -> dict[str, Any]:
        """The fields of a scenario that change with its number of patients."""
        if self.rates is None:
            return {"n_trial": n}
        starts, rates = np.array(self.rates).T
        enrolled_before = np.append(0.0, np.cumsum(rates[:-1] * np.diff(starts)))
        last = int(np.sum(enrolled_before < n - 1e-6)) - 1
        return {
            "n_trial": n,
            "accrual": starts[last] + (n - enrolled_before[last]) / rates[last],
            "accrual_pattern": self.rates[: last + 1] if last else None,
        }

    def resize(self, plan: Plan, n: int) -> Plan:
        return plan.with_scenario(**self.scenario_fields(n))


def make_plan(
    source: DesignSource,
    keywords: Mapping[str, Any],
    *,
    unknown: Mapping[str, float],
    accrual_rate: AccrualRate | None,
    alpha: float,
    alternative: str,
    method: DesignMethod | None,
    w: float | str | None,
    conditional: bool,
    null_ratio: float,
    confirm: Confirm,
    t_max: float | None = None,
    has_looks: bool = False,
) -> tuple[Plan, Recruitment]:
    """Check a design's arguments, which `oj.power` describes.

    `keywords` are the scenario's fields. Those that are `unknown` will be solved for, and have
    these values meanwhile.
    """
    chooses_w = isinstance(w, str) and w == "uncorrelated"
    method = _choose_method(method, source, has_w=w is not None, has_t_max=t_max is not None)
    if has_looks and method in ("survival", "gray"):
        raise InputError(
            f"{option('method', method)} is for a trial with one analysis, and takes no looks. "
            "Leave out the looks, or use another test.",
            option="method",
        )
    fixed_w = None
    if w is not None and not chooses_w:
        subject = f"{option_name('w')}, unless it is 'uncorrelated',"
        fixed_w = check_number(subject, w, 0, 1, inclusive=True)
    spec = build_design_spec(
        method=method,
        w=fixed_w,
        t_max=t_max,
        alpha=check_number("alpha", alpha, 0, 0.5),
        alternative=alternative,
        null_ratio=null_ratio,
        confirm=confirm,
    )

    in_hand = None
    if isinstance(source, NelsonAalen):
        if method != "cox":
            raise InputError(
                f"A design from a Nelson-Aalen reference needs {option('method', 'cox')}. For "
                "another test, fit a family to its controls."
            )
        in_hand = ControlsInHand.from_reference(source)
        source = in_hand.curve
    scenario, recruitment = _make_scenario(source, keywords, unknown, accrual_rate, spec)
    conditional = check_flag("conditional", conditional)
    _check_controls(scenario, method, conditional)
    _check_competing(scenario, spec, in_hand)

    plan: Plan
    if _is_one_figure(source) and method != "asymptotic":
        _check_one_figure(scenario, method, has_looks)
        plan = PublishedFigurePlan(scenario, spec, conditional=conditional)
    elif isinstance(method, UserMethod):
        plan = UserPlan(scenario, spec, conditional=conditional)
    elif method == "cox":
        if in_hand is None and scenario.n_control is None:
            in_hand = ControlsInHand.from_reference(reference_of(scenario.control))
        plan = CoxPlan(scenario, spec, in_hand=None if scenario.n_control else in_hand)
    elif method == "survival":
        plan = SurvivalPlan(scenario, spec, conditional=conditional)
    elif method == "gray":
        plan = GrayPlan(scenario, spec, conditional=conditional)
    else:
        plan = CountsPlan(scenario, spec, conditional=conditional, chooses_w=chooses_w)
    return plan, recruitment


def _choose_method(
    method: DesignMethod | None, source: DesignSource, *, has_w: bool, has_t_max: bool
) -> DesignMethod:
    if method is None:
        method = "asymptotic" if has_w else "default"
    # As in `oslr_test`, only a test that is named takes one published figure for a whole curve.
    if _is_one_figure(source) and method in ("default", "signed_root", "calibrated", "milestone"):
        method = "milestone"
    elif isinstance(method, Method) and not isinstance(method, UserMethod):
        raise InputError(
            f"The power of {method.name} cannot be derived, since it is no sum over patients. "
            "Declare it with @oj.method, or pass it to design.refine(procedure=...).",
            option="method",
        )
    elif not callable(method):
        check_choice("method", method, _METHODS)
    if has_w and method != "asymptotic":
        raise InputError(
            f"{option_name('w')} belongs to {option('method', 'asymptotic')}, not {method!r}. "
            "Leave one of them out."
        )
    if has_t_max and method != "survival":
        raise InputError(
            f"In a design, {option_name('t_max')} is the time of {option('method', 'survival')}. "
            f"To limit another test's follow-up, use {option('max_follow_up')}.",
            option="t_max",
        )
    return method


def build_design_spec(**options: Any) -> Spec:
    """`build_spec` for a design, whose looks cannot refit the controls."""
    spec = build_spec(**options)
    if spec.method.uses_controls:
        return spec
    return spec.replace(method=spec.method.without_refitting())


def _make_scenario(
    source: Scenario | Curve | Selection,
    keywords: Mapping[str, Any],
    unknown: Mapping[str, float],
    accrual_rate: AccrualRate | None,
    spec: Spec,
) -> tuple[Scenario, Recruitment]:
    for name in keywords:
        check_choice("A scenario's keyword", name, _SCENARIO_KEYWORDS)
        if name in unknown:
            instead = by_interface(python=", or use oj.power", shell="")
            raise InputError(
                f"{option_name(name)} is what is solved for. Leave it out{instead}.", option=name
            )
    if isinstance(source, Reference):
        source.require(Capability.SAMPLE, "A design", "Fit a family, such as a spline.")
    fields: dict[str, Any]
    if isinstance(source, Scenario):
        fields = {name: getattr(source, name) for name in ("control", *_SCENARIO_KEYWORDS)}
    elif isinstance(source, Curve | Selection):
        fields = {"control": best_of(source)}
    else:
        raise InputError(
            f"Expected an oj.Scenario, a fit or a curve, not {type(source).__name__}. "
            "family.at(...) makes a curve."
        )
    fields |= {**keywords, **unknown}

    curve = reference_of(fields["control"])
    if spec.method.keeps_to_controls and not curve.can(Capability.EXTRAPOLATE):
        # Such a curve has no values after its end.
        cap = fields.get("max_follow_up")
        cap = math.inf if cap is None else check_number("max_follow_up", cap)
        fields["max_follow_up"] = min(cap, float(curve.scope.last))

    recruitment = Recruitment()
    if accrual_rate is not None:
        if "accrual" in keywords or fields.get("accrual_pattern") is not None:
            raise InputError(
                f"{option_name('accrual_rate')} decides the accrual time and pattern, so leave "
                "those out. A changing rate is given as pairs (from time, rate)."
            )
        recruitment = _check_accrual_rate(accrual_rate)
        fields["accrual"] = 1.0

    required = {name: option_name(name) for name in ("n_trial", "accrual", "follow_up")}
    required["accrual"] += f" (or {option_name('accrual_rate')})"
    if missing := [words for name, words in required.items() if name not in fields]:
        raise InputError(f"The design needs {' and '.join(missing)}.")
    scenario = Scenario(**fields)
    sized = dataclasses.replace(scenario, **recruitment.scenario_fields(scenario.n_trial))
    return sized, recruitment


def _check_accrual_rate(accrual_rate: AccrualRate) -> Recruitment:
    rates = check_steps("accrual_rate", accrual_rate, pauses=True)
    if rates[-1][1] == 0:
        raise InputError(
            f"{option_name('accrual_rate')} ends in a pause, so a larger trial would never be "
            "recruited. Leave that step out: recruitment stops by itself when the trial is full."
        )
    return Recruitment(rates)


def _is_one_figure(source: DesignSource) -> bool:
    """Whether all that is known of the controls is their survival at one time."""
    curve = source.control if isinstance(source, Scenario) else source
    return isinstance(curve, Curve) and reference_of(curve).scope.milestone is not None


def _check_one_figure(scenario: Scenario, method: DesignMethod, has_looks: bool) -> None:
    needs_a_curve = {
        "a design with looks": has_looks,
        option("method", method): method != "milestone",
        option_name("n_control"): scenario.n_control is not None,
        "a hazard ratio that changes over time": isinstance(scenario.hazard_ratio, tuple),
    }
    for feature, is_used in needs_a_curve.items():
        if is_used:
            raise InputError(
                f"One published figure is tested at its own time alone, and {feature} needs the "
                f"controls' whole curve. {suggest_shape()}"
            )


def _check_controls(scenario: Scenario, method: DesignMethod, conditional: bool) -> None:
    if reference_of(scenario.control).scope.stratum_ends is not None:
        raise InputError(
            "A design takes no strata. For its power, simulate an oj.Scenario with this fit.",
            option="strata",
        )
    if scenario.n_studies:
        raise InputError(
            "A design takes an assumed between_study_sd, or a fit with study=. For the power with "
            "n_studies yet to be collected, use oj.simulate."
        )
    if conditional and scenario.n_control is not None:
        raise InputError(
            f"{option('conditional', True)} is for a fit in hand, and {option_name('n_control')} "
            "describes controls yet to be drawn. Leave out one of them."
        )
    if conditional and method == "cox":
        raise InputError(
            f"{option('conditional', True)} takes a fitted curve to be right, and "
            f"{option('method', 'cox')} uses none. Leave out one of them."
        )


def _check_competing(scenario: Scenario, spec: Spec, in_hand: ControlsInHand | None) -> None:
    """Refuse what cannot be planned with a competing event, or without one."""
    curve, name = reference_of(scenario.control), option("method", spec.method.name)
    competing = in_hand.cohort.competing if in_hand and in_hand.cohort else None
    if competing is not None and competing.any():
        raise InputError(
            "A design needs a curve for the competing event, which a Nelson-Aalen reference does "
            f"not have. Fit a family with {option('competing')}."
        )
    if scenario.has_competing_event and (spec.method.needs_t_max or curve.scope.milestone):
        raise InputError(
            "Survival at a time is no share of the patients if an event competes. Plan "
            f"{option('method', 'gray')} or the cause-specific test, or count both events as one.",
            option="method",
        )
    if Capability.COMPETING not in spec.method.requires:
        return
    curve.require(Capability.COMPETING, name, f"Fit the controls with {option('competing')}.")
    obstacles = {
        "covariates": bool(curve.formulas),
        "sampling weights": curve.weighting is not None,
        "delayed entry": bool(curve.scope.first),
        option_name("null_ratio"): spec.null_ratio != 1,
        "variation between studies": derive_setting(scenario).effect is not None,
    }
    for obstacle, is_present in obstacles.items():
        if is_present:
            raise InputError(
                f"A design for {name} takes no {obstacle}. Plan the cause-specific test.",
                option="method",
            )


def check_effect(plan: Plan, *, is_timing_known: bool = True) -> None:
    """Refuse to look for power where the test has nothing to find.

    The direction of an effect that changes over time is known only once the trial's timing is.
    """
    if plan.constant_ratio is not None:
        ratio = plan.constant_ratio / plan.null_ratio
        if ratio == 1:
            raise InputError(
                f"There is no effect to detect. Give a {option_name('hazard_ratio')} other than "
                f"{plan.null_ratio:g}."
            )
    elif is_timing_known:
        observed, expected = plan.counts_per_patient
        ratio = observed / expected
    else:
        return
    is_wrong_side = {"less": ratio > 1 + 1e-4, "greater": ratio < 1 - 1e-4, "two-sided": False}
    if is_wrong_side[plan.alternative]:
        raise InputError(
            f"The trial would have {ratio:.3g} times the events of the null hypothesis, which "
            f"{option('alternative', plan.alternative)} cannot detect. The hazard ratio is the "
            "trial's hazard over the controls'."
        )
