"""Power and sample size of a trial with one analysis, and their check by simulation."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._models import Curve, join_causes, reference_of
from .._runtime import in_float64
from .._simulation import Scenario, StepFunction
from .._util import (
    Confirm,
    Displayed,
    InputError,
    Note,
    Table,
    check_choice,
    check_number,
    format_cell,
)
from .curve_plan import CountsPlan, CurvePlan
from .plan import Plan
from .plan_notes import describe_setting, diagnose_plan, label_power, suggest_default_test
from .request import AccrualRate, DesignMethod, DesignSource, Recruitment, check_effect, make_plan
from .simulated_trials import Families, Procedures, simulate_rates
from .solving import (
    count_controls,
    solve_controls,
    solve_follow_up,
    solve_hazard_ratio,
    solve_patients,
)

if TYPE_CHECKING:
    import pandas as pd

# What can be solved for, with a value that makes a valid scenario meanwhile.
_UNKNOWNS = {"n_trial": 1, "follow_up": 1.0, "hazard_ratio": 1.0, "n_control": 1}
_REFINING_ROUNDS = 6
# A named statistic gets a note if its type I error rate is above this many times alpha.
_LIBERAL = 1.15


@in_float64
def power(
    control: DesignSource,
    /,
    *,
    alpha: float = 0.05,
    alternative: str = "two-sided",
    method: DesignMethod | None = None,
    w: float | str | None = None,
    t_max: float | None = None,
    conditional: bool = False,
    target: float = 0.8,
    accrual_rate: AccrualRate | None = None,
    null_ratio: float = 1.0,
    confirm: Confirm = None,
    **described: Any,
) -> "Design":
    """The power of a test, and what the controls can support.

    Args:
        control: An `oj.Scenario`; or a fit or curve, with the scenario's other fields as keywords.
            Keywords given with a scenario replace its fields.
        alpha, alternative, null_ratio: The level and the options of `oslr_test`. The test also
            allows for the scenario's `between_study_sd`.
        method: The test, by default that of `oslr_test`. "cox" takes a fresh fit or a Nelson-Aalen
            reference, of which it uses only the rows, or any curve with `n_control`. The others
            are "asymptotic", "signed_root", "calibrated", "survival", "gray" for a curve with a
            competing event, and any test from `oj.method`.
        t_max: The time at which "survival" is tested.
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
        unknown={},
        accrual_rate=accrual_rate,
        alpha=alpha,
        alternative=alternative,
        method=method,
        w=w,
        t_max=t_max,
        conditional=conditional,
        null_ratio=null_ratio,
        confirm=confirm,
    )
    return _summarise(plan, check_number("target", target, plan.alpha, 1), recruitment)


@in_float64
def sample_size(
    control: DesignSource,
    /,
    *,
    power: float = 0.8,
    alpha: float = 0.05,
    alternative: str = "two-sided",
    method: DesignMethod | None = None,
    w: float | str | None = None,
    t_max: float | None = None,
    conditional: bool = False,
    solve_for: str = "n_trial",
    accrual_rate: AccrualRate | None = None,
    null_ratio: float = 1.0,
    confirm: Confirm = None,
    **described: Any,
) -> "Design":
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
        unknown={solve_for: _UNKNOWNS[solve_for]},
        accrual_rate=accrual_rate,
        alpha=alpha,
        alternative=alternative,
        method=method,
        w=w,
        t_max=t_max,
        conditional=conditional,
        null_ratio=null_ratio,
        confirm=confirm,
    )
    target = check_number("power", power, plan.alpha, 1)
    if solve_for == "hazard_ratio":
        if plan.scenario.trial is not None:
            raise InputError("A trial with its own curve has no hazard ratio to solve for.")
        return _summarise(solve_hazard_ratio(plan, target), target, recruitment)
    check_effect(plan, is_timing_known=solve_for != "follow_up" and accrual_rate is None)
    if solve_for == "n_trial":
        plan = solve_patients(plan, target, recruitment)
    elif solve_for == "follow_up":
        plan = solve_follow_up(plan, target)
    else:
        plan = solve_controls(plan, target)
    return _summarise(plan, target, recruitment)


class _SimulatedSize(NamedTuple):
    plan: Plan
    power: float
    mc_se: float


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Design(Displayed):
    """A trial with its power, from `oj.power` or `oj.sample_size`. What does not apply is NaN.

    Attributes:
        basis: What `power` is: for a "known" curve, "averaged" over historical cohorts, or
            "conditional" on the fit in hand being exactly right.
        power_mc_se: The Monte Carlo error of `power`, after `refine`.
        averaged_power, conditional_power: The power on each of those two bases.
        events: The events expected in the trial, in the period that its test counts.
        ceiling: The highest power of any trial size, at this accrual time and follow-up.
        controls_needed: The fewest controls like these for which the ceiling reaches `target`.
        uncorrected_alpha: The type I error rate, over historical cohorts, of the test without V2.
        scenario: What `oj.simulate` needs to reproduce `power`.
    """

    n_trial: int
    n_control: float
    accrual: float
    follow_up: float
    hazard_ratio: float | StepFunction
    alpha: float
    alternative: str
    method: str
    w: float
    null_ratio: float = 1.0
    between_study_sd: float = 0.0
    target: float
    power: float
    basis: str
    power_mc_se: float = math.nan
    averaged_power: float
    conditional_power: float
    events: float
    ceiling: float
    controls_needed: float
    uncorrected_alpha: float
    scenario: Scenario
    notes: tuple[Note, ...]
    _plan: Plan
    _recruitment: Recruitment

    @property
    def unit(self) -> str | None:
        """The unit of time, if the reference or the scenario stated one."""
        return self.scenario.unit

    @property
    def reference(self) -> Curve:
        """The curve that the design was planned with."""
        return self._plan.scenario.control

    @property
    def has_accrual_rate(self) -> bool:
        """Whether another size would have another accrual time."""
        return self._recruitment.rates is not None

    @in_float64
    def power_curves(self, x: str, values: Iterable[float]) -> dict[str, list[float]]:
        """The power at other `values` of "n_trial" or "hazard_ratio", on each `basis` that applies.

        It is NaN where the trial is too small for the approximation.
        """
        check_choice("x", x, ("n_trial", "hazard_ratio"))
        plan, plans = self._plan, {}
        if plan.n_control is not None:
            plans["averaged"] = dataclasses.replace(plan, conditional=False)
        if plan.has_fit_in_hand:
            plans["conditional"] = dataclasses.replace(plan, conditional=True)
        if plan.requested.method.uses_curve:
            plans["known"] = _take_curve_as_known(plan)
        if x == "n_trial":
            changes = [self._recruitment.scenario_fields(int(n)) for n in values]
        else:
            changes = [{x: ratio} for ratio in values]
        return {
            basis: [each.with_scenario(**change).power_or_zero() or math.nan for change in changes]
            for basis, each in plans.items()
        }

    @in_float64
    def simulate(
        self,
        *,
        runs: int = 10_000,
        seed: int = 0,
        procedures: Procedures = None,
        family: Families = None,
    ) -> "pd.DataFrame":
        """The simulated `power` and type I error rate (`level`), by default of the design's test.

        The options are those of `oj.simulate`. The error rate is always over historical cohorts.
        """
        with_effect, without = (
            simulate_rates(plan, procedures=procedures, family=family, runs=runs, seed=seed)
            for plan in (self._plan, self._plan.null)
        )
        return with_effect[["procedure"]].assign(
            power=with_effect["rate"],
            power_mc_se=with_effect["mc_se"],
            level=without["rate"],
            level_mc_se=without["mc_se"],
            failed=with_effect["failed"] + without["failed"],
        )

    @in_float64
    def refine(
        self,
        *,
        procedure: Procedures = None,
        runs: int = 20_000,
        seed: int = 0,
        family: Families = None,
    ) -> "Design":
        """The design with the number of patients at which simulated power meets `target`.

        `procedure` is one entry of `oj.simulate`'s `procedures`. Each of up to six rounds simulates
        one size, and moves the analytic power curve to pass through the result. The size that is
        returned is the nearest to the target of those not over two standard errors under it.
        """
        check_effect(self._plan)
        tried = self._simulate_sizes(procedure, family, runs, seed)
        enough = [size for size in tried.values() if size.power >= self.target - 2 * size.mc_se]
        if not enough:
            powers = ", ".join(f"{tried[n].power:.3f} at {n:,}" for n in sorted(tried))
            raise InputError(
                f"Simulated power did not reach {self.target:g}: it was {powers} patients. "
                "Use more controls or a larger effect, or simulate larger sizes with oj.simulate."
            )
        best = min(enough, key=lambda size: abs(size.power - self.target))
        design = _summarise(best.plan, self.target, self._recruitment)
        name = "its test" if procedure is None else getattr(procedure, "__name__", procedure)
        text = (
            f"The power is that of {name} in {runs:,.0f} simulated runs. "
            "The other figures are analytic, for the design's own test."
        )
        notes = (Note("simulated_power", text, runs=runs), *design.notes)
        return dataclasses.replace(design, power=best.power, power_mc_se=best.mc_se, notes=notes)

    def _simulate_sizes(
        self, procedure: Procedures, family: Families, runs: int, seed: int
    ) -> dict[int, _SimulatedSize]:
        def score(power: float) -> float:
            return NormalDist().inv_cdf(min(max(power, 1e-4), 1 - 1e-4))

        procedures = None if procedure is None else {"the procedure": procedure}
        plan, tried = self._plan, {}
        for _ in range(_REFINING_ROUNDS):
            rates = simulate_rates(
                plan, procedures=procedures, family=family, runs=runs, seed=seed, one_of_many=True
            )
            rate, mc_se = rates["rate"].iloc[0], rates["mc_se"].iloc[0]
            if not rate >= 0:
                raise InputError("The procedure failed in every run. Use a simpler family.")
            tried[plan.scenario.n_trial] = _SimulatedSize(plan, power=rate, mc_se=mc_se)
            if abs(rate - self.target) <= mc_se:
                break
            # The rounds' shifts are not averaged: the latest was measured nearest to the answer.
            aim = NormalDist().cdf(score(self.target) + score(plan.power()) - score(rate))
            try:
                plan = solve_patients(plan, aim, self._recruitment)
            except InputError:
                break
            if plan.scenario.n_trial in tried:
                break
        return tried

    def describe_test(self) -> str:
        """The name of the test, with its settings."""
        return self._plan.spec.title

    def tables(self) -> list[Table]:
        return [self._table()]

    def _table(self) -> Table:
        error = "" if math.isnan(self.power_mc_se) else f" ± {self.power_mc_se:.4f}"
        rows = [
            *describe_setting(self._plan),
            ("expected events", f"{self.events:.1f}"),
            ("power", f"{self.power:.4f}{error} {label_power(self.basis)}"),
        ]
        if self.basis == "conditional":
            rows.append(("averaged power", f"{self.averaged_power:.4f}"))
        elif not math.isnan(self.conditional_power):
            rows.append(("power if the fit is exact", f"{self.conditional_power:.4f}"))
        if self.basis != "known" or self.between_study_sd:
            rows.append(("highest power of any trial size", f"{self.ceiling:.4f}"))
        if not math.isnan(self.controls_needed):
            is_possible = math.isfinite(self.controls_needed)
            needed = format_cell(self.controls_needed) if is_possible else "none are enough"
            rows.append((f"controls for that to be {self.target:g}", needed))
        if self.basis != "known" and not math.isnan(self.uncorrected_alpha):
            rows.append(("type I error, uncorrected test", f"{self.uncorrected_alpha:.4f}"))
        return Table("Single-stage design", (), rows, self.notes)


def _take_curve_as_known(plan: Plan) -> Plan:
    known = []
    for cause in plan.scenario.control.causes:
        fit = reference_of(cause)
        no_error = np.zeros_like(fit.covariance)
        exact = fit.replace(covariance=no_error, undetermined=np.zeros_like(fit.undetermined))
        known.append(Curve(family=cause.family, _reference=exact))
    return plan.with_scenario(
        control=functools.reduce(join_causes, known),
        n_control=None,
        control_censoring=None,
        control_data=None,
    )


def _summarise(plan: Plan, target: float, recruitment: Recruitment) -> Design:
    scenario, power, notes = plan.scenario, plan.power(), diagnose_plan(plan)
    if isinstance(plan, CurvePlan):
        notes += _diagnose_statistic(plan)
    averaged = conditional = math.nan
    if plan.n_control is not None:
        averaged = dataclasses.replace(plan, conditional=False).power()
    if plan.has_fit_in_hand:
        conditional = dataclasses.replace(plan, conditional=True).power()
    return Design(
        n_trial=scenario.n_trial,
        n_control=math.nan if plan.n_control is None else plan.n_control,
        accrual=scenario.accrual,
        follow_up=scenario.follow_up,
        hazard_ratio=(plan.constant_ratio or plan.setting.ratios)
        if scenario.trial is None
        else math.nan,
        alpha=plan.alpha,
        alternative=plan.alternative,
        method=plan.method,
        w=plan.w,
        null_ratio=plan.null_ratio,
        between_study_sd=plan.setting.study_sd,
        target=target,
        power=np.float64(power),
        basis=plan.basis,
        averaged_power=np.float64(averaged),
        conditional_power=np.float64(conditional),
        events=np.float64(plan.events_by()),
        ceiling=np.float64(plan.ceiling()),
        controls_needed=count_controls(plan, target),
        uncorrected_alpha=np.float64(plan.null.uncorrected_power()),
        scenario=plan.simulation_scenario(),
        notes=tuple(notes),
        _plan=plan,
        _recruitment=recruitment,
    )


def _diagnose_statistic(plan: CurvePlan) -> list[Note]:
    """Notes on a statistic that the user named."""
    notes = []
    if not plan.has_safeguards:
        error_rate = plan.null.second_order_power()
        if error_rate > _LIBERAL * plan.alpha:
            text = (
                f"With so few events this test's type I error rate is about {error_rate:.3f}. "
                + suggest_default_test()
            )
            notes.append(Note("named_test_level", text, level=error_rate))
    if isinstance(plan, CountsPlan) and plan.follows_wu:
        text = (
            "This is Wu's (2015) formula, which holds the statistic's denominator constant. "
            f"Without that simplification the power is {plan.second_order_power():.3f}."
        )
        notes.append(Note("wu_formula", text, power=plan.second_order_power()))
    return notes
