"""Checking what is asked for, and tying the accrual time to the patients at a given rate."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base.checks import check_choice, check_flag, check_number
from .._base.errors import InputError
from .._family.curve import Curve
from .._fitting.selection import Selection, best_of
from .._inference.method import Spec
from .._inference.options import spec_of
from .._simulation.censoring import Steps, as_steps
from .._simulation.scenario import Scenario
from .plan import Plan

_FIELDS = [field.name for field in dataclasses.fields(Scenario) if field.name != "control"]


@dataclass(frozen=True)
class Recruitment:
    """Patients in each unit of time, in steps; None if the accrual time is fixed instead."""

    rates: Steps | None = None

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


def describe(
    control: Any, described: dict[str, Any], unknown: dict[str, Any], accrual_rate: Any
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
    recruitment = Recruitment()
    if accrual_rate is not None:
        if "accrual" in described or fields.get("accrual_pattern") is not None:
            raise InputError(
                "accrual_rate decides the accrual time and pattern, so leave those out. A changing "
                "rate is given as pairs (from time, rate)."
            )
        recruitment = Recruitment(rates := as_steps("accrual_rate", accrual_rate, pauses=True))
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
    scenario: Scenario, alpha: Any, alternative: str, w: Any, conditional: Any, null_ratio: Any
) -> Plan:
    if scenario.n_studies:
        raise InputError(
            "A design takes an assumed between_study_sd, or a fit with study=. For the power with "
            "n_studies yet to be collected, use oj.simulate."
        )
    if check_flag("conditional", conditional) and scenario.n_control is not None:
        raise InputError(
            "conditional=True is for a fit in hand, and n_control describes controls yet to be "
            "drawn. Leave out one of them."
        )
    alpha, name = check_number("alpha", alpha, 0, 0.5), "w, unless it is 'uncorrelated',"
    asked = 0.5 if w == "uncorrelated" else check_number(name, w, 0, 1, inclusive=True)
    spec = spec_of(w=asked, null_ratio=null_ratio, alternative=alternative, alpha=alpha)
    return Plan(scenario, spec, w == "uncorrelated", bool(conditional))


def with_method(spec: Spec, method: str) -> Spec:
    """Looks are tested from their counts, which is all that a saved one keeps."""
    check_choice("method", method, ("signed_root", "calibrated", "asymptotic"))
    return spec.replace(method=spec_of(method=method).method.without_rows())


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
