"""A design with one analysis, and its check by simulation."""

import dataclasses
import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from .._inference import ALTERNATIVES, Spec, Statistic
from .._models import Curve
from .._runtime import in_float64
from .._simulation import Scenario, make_job, parse_procedures, run_jobs
from .._util import Displayed, InputError, Note, Table, check_count, format_cell
from .milestone_plan import WITH_A_SHAPE, MilestonePlan
from .plan import Plan
from .request import Recruitment, check_effect
from .solving import controls_needed, power_or_zero, solve_patients
from .wording import DEFAULT_KEEPS_THE_LEVEL, plan_notes, scenario_rows

if TYPE_CHECKING:
    import pandas as pd

_ROUNDS = 6


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Design(Displayed):
    """A trial with its power, from `oj.power` or `oj.sample_size`. What does not apply is NaN.

    Attributes:
        basis: What `power` is: for a "known" curve, "averaged" over historical cohorts, or
            "conditional" on the fit in hand being exactly right.
        power_mc_se: The Monte Carlo error of `power`, after `refine`.
        events: The events expected in the trial, in the period that its test counts.
        ceiling: The highest power of any trial size, at this accrual time and follow-up.
        controls_needed: The fewest controls like these for which the ceiling reaches `target`.
        uncorrected_alpha: The true level, over historical cohorts, of the test that leaves out V2.
        scenario: What `oj.simulate` needs to reproduce `power`.
    """

    n_trial: int
    n_control: float
    accrual: float
    follow_up: float
    hazard_ratio: Any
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
    def has_accrual_rate(self) -> bool:
        return self._recruitment.rates is not None

    @in_float64
    def power_curves(self, x: str, values: Any) -> dict[str, list[float]]:
        plan, curve = self._plan, self._plan.scenario.control
        changes = [self._recruitment.of(int(v)) if x == "n_trial" else {x: v} for v in values]
        fit = curve._reference
        known = fit.replace(covariance=0 * fit.covariance, undetermined=0 * fit.undetermined)
        exact = Curve(family=curve.family, _reference=known)
        plans = {}
        if plan.n_control is not None:
            plans["averaged"] = dataclasses.replace(plan, conditional=False)
        if plan.n_control is not None and plan.scenario.n_control is None and plan.method != "cox":
            plans["conditional"] = dataclasses.replace(plan, conditional=True)
        if plan.method not in ("cox", "milestone"):
            plans["known"] = plan.changed(
                control=exact, n_control=None, control_censoring=None, control_data=None
            )
        return {
            basis: [power_or_zero(each.changed(**change)) or np.nan for change in changes]
            for basis, each in plans.items()
        }

    @in_float64
    def simulate(
        self, *, runs: int = 10_000, seed: int = 0, procedures: Any = None, family: Any = None
    ) -> "pd.DataFrame":
        """Simulated `power` and `level`, by default of the test that the design is for.

        The options are those of `oj.simulate`. The level is always over historical cohorts.
        """
        options = {"runs": runs, "seed": seed, "procedures": procedures, "family": family}
        power, level = (_rates(plan, **options) for plan in (self._plan, self._plan.null))
        return power[["procedure"]].assign(
            power=power["rate"],
            power_mc_se=power["mc_se"],
            level=level["rate"],
            level_mc_se=level["mc_se"],
            failed=power["failed"] + level["failed"],
        )

    @in_float64
    def refine(
        self, *, procedure: Any = None, runs: int = 20_000, seed: int = 0, family: Any = None
    ) -> "Design":
        """The design with the number of patients at which simulated power meets `target`.

        `procedure` is one entry of `oj.simulate`'s `procedures`. Each round simulates one size and
        moves the analytic power curve to pass through the result.
        """
        check_effect(self._plan)
        normal, plan, tried = NormalDist(), self._plan, {}

        def score(power: float) -> float:
            return normal.inv_cdf(min(max(power, 1e-4), 1 - 1e-4))

        chosen = None if procedure is None else {"the procedure": procedure}
        for _ in range(_ROUNDS):
            row = _rates(
                plan, runs=runs, seed=seed, procedures=chosen, family=family, one_of_many=True
            ).iloc[0]
            if not row["rate"] >= 0:
                raise InputError("The procedure failed in every run. Use a simpler family.")
            tried[plan.scenario.n_trial] = plan, row["rate"], row["mc_se"]
            if abs(row["rate"] - self.target) <= row["mc_se"]:
                break
            # The rounds' shifts are not averaged: the latest was measured nearest to the answer.
            aim = normal.cdf(score(self.target) + score(plan.power()) - score(row["rate"]))
            try:
                plan = solve_patients(plan, aim, self._recruitment)
            except InputError:
                break
            if plan.scenario.n_trial in tried:
                break
        enough = [n for n, (_, rate, se) in tried.items() if rate >= self.target - 2 * se]
        if not enough:
            found = ", ".join(f"{rate:.3f} at {n:,}" for n, (_, rate, _) in sorted(tried.items()))
            raise InputError(
                f"Simulated power did not reach {self.target:g}: it was {found} patients. "
                "Use more controls or a larger effect, or simulate larger sizes with oj.simulate."
            )
        plan, rate, mc_se = tried[min(enough, key=lambda n: abs(tried[n][1] - self.target))]
        design = summarise(plan, self.target, self._recruitment)
        name = "its test" if procedure is None else getattr(procedure, "__name__", procedure)
        text = (
            f"The power is that of {name} in {runs:,.0f} simulated runs. "
            "The other figures are analytic, for the design's own test."
        )
        note = Note("simulated_power", text, runs=runs)
        return dataclasses.replace(
            design, power=rate, power_mc_se=mc_se, notes=(note, *design.notes)
        )

    def _table(self) -> Table:
        error = "" if math.isnan(self.power_mc_se) else f" ± {self.power_mc_se:.4f}"
        rows = [
            *scenario_rows(self._plan),
            ("expected events", f"{self.events:.1f}"),
            ("power", f"{self.power:.4f}{error} ({self.basis})"),
        ]
        if self.basis == "known" and self.between_study_sd:
            rows.append(("highest power of any trial size", f"{self.ceiling:.4f}"))
        if self.basis != "known":
            other = "conditional" if self.basis == "averaged" else "averaged"
            if not math.isnan(value := getattr(self, f"{other}_power")):
                rows.append((f"{other} power", f"{value:.4f}"))
            needed = format_cell(self.controls_needed).replace("inf", "none are enough")
            rows += [
                ("highest power of any trial size", f"{self.ceiling:.4f}"),
                *[(f"controls for that to be {self.target:g}", needed)] * (needed != "-"),
            ]
            if not math.isnan(self.uncorrected_alpha):
                rows.append(("level of the uncorrected test", f"{self.uncorrected_alpha:.4f}"))
        return Table("Single-stage design", (), rows, self.notes)


def _rates(
    plan: Plan,
    *,
    procedures: Any,
    runs: int = 10_000,
    seed: int = 0,
    family: Any = None,
    one_of_many: bool = False,
    **options: Any,
) -> "pd.DataFrame":
    if isinstance(plan, MilestonePlan):
        if procedures is not None or family is not None:
            raise InputError(
                f"Another procedure or family needs the controls' curve. {WITH_A_SHAPE}"
            )
        return _rates_at_milestone(plan, runs, seed)
    scenario, spec = plan.simulated_test()
    label = "corrected" if plan.method == "asymptotic" else plan.method
    # The job has the variation between studies.
    own_test = ((label, spec.replace(between_study_sd=None)),)
    # Kept statistics serve any level; counts serve the usual ones in constant memory.
    keep = plan.alpha not in (0.005, 0.01, 0.025, 0.05, 0.1, 0.2)
    job = make_job(scenario, family, parse_procedures(procedures) or own_test, seed)

    def assumed(own: Spec) -> dict[str, Any]:
        """The design's margin, in every test that does not set its own."""
        if own.reference == "controls":
            if plan.null_ratio != 1:
                raise InputError("The two-sample test takes no null_ratio. Leave it out.")
            return {}
        if procedures is None:
            return {}
        margin = plan.null_ratio if own.null_ratio == 1 else own.null_ratio
        return {"null_ratio": margin * plan.typical_ratio}

    job = dataclasses.replace(job.with_options(assumed), errors=plan.setting.errors, quiet=True)
    job = job.with_padding() if one_of_many and job.is_short(check_count("runs", runs)) else job
    simulation = run_jobs([job], runs, keep_statistics=keep, **options)
    return dataclasses.replace(simulation, _is_grid=False).rates(plan.alpha, plan.alternative)


def _rates_at_milestone(plan: MilestonePlan, runs: int, seed: int) -> "pd.DataFrame":
    import pandas as pd

    z = plan.simulate_z(check_count("runs", runs, 1, 10**7), check_count("seed", seed, 0))
    tails = Statistic(z[np.isfinite(z)]).tails()[:, ALTERNATIVES.index(plan.alternative)]
    rate = np.mean(tails <= plan.alpha)
    row = {
        "rate": rate,
        "mc_se": np.sqrt(rate * (1 - rate) / len(tails)),
        "failed": runs - len(tails),
    }
    return pd.DataFrame([{"procedure": plan.method} | row])


def summarise(plan: Plan, target: float, recruitment: Recruitment) -> Design:
    own, power, notes = plan.scenario, plan.power(), plan_notes(plan)
    estimated = plan.n_control is not None
    in_hand = estimated and own.n_control is None and plan.method != "cox"

    def power_if(conditional: bool) -> float:
        return dataclasses.replace(plan, conditional=conditional).power()

    if plan.has_named_statistic and (level := plan.null.second_order_power()) > 1.15 * plan.alpha:
        text = f"With so few events this test's true level is about {level:.3f}. "
        notes.append(Note("named_test_level", text + DEFAULT_KEEPS_THE_LEVEL, level=level))
    if plan.follows_wu:
        text = (
            "This is Wu's (2015) formula, which holds the statistic's denominator constant. "
            f"Without that simplification the power is {plan.second_order_power():.3f}."
        )
        notes.append(Note("wu_formula", text, power=plan.second_order_power()))
    return Design(
        n_trial=own.n_trial,
        n_control=math.nan if plan.n_control is None else plan.n_control,
        accrual=own.accrual,
        follow_up=own.follow_up,
        hazard_ratio=own.hazard_ratio if own.trial is None else math.nan,
        alpha=plan.alpha,
        alternative=plan.alternative,
        method=plan.method,
        w=plan.w,
        null_ratio=plan.null_ratio,
        between_study_sd=plan.setting.study_sd,
        target=target,
        power=np.float64(power),
        basis=plan.basis,
        averaged_power=np.float64(power_if(False) if estimated else math.nan),
        conditional_power=np.float64(power_if(True) if in_hand else math.nan),
        events=own.n_trial * plan.final.observed,
        ceiling=np.float64(plan.ceiling()),
        controls_needed=controls_needed(plan, target),
        uncorrected_alpha=np.float64(plan.null.second_order_power(correct=False)),
        scenario=plan.simulated(),
        notes=tuple(notes),
        _plan=plan,
        _recruitment=recruitment,
    )
