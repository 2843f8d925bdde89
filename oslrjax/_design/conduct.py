"""What every design with looks does: analyse real data, simulate itself, and be saved."""

import dataclasses
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._data import conversion_factor
from .._fitting import best_of
from .._inference import (
    Analysis,
    Diagnostics,
    Outcome,
    convert_unit,
    find_misfit,
    make_result,
    read_trial,
    run_analysis,
)
from .._models import Curve, check_family, reference_of
from .._protocol import UNPUBLISHED
from .._references import NelsonAalen, as_reference
from .._runtime import in_float64
from .._simulation import Scenario
from .._util import (
    Confirm,
    Displayed,
    InputError,
    Note,
    PathLike,
    caveat,
    check_count,
    confirmed_kinds,
    require_confirmation,
    warn,
)
from . import storage
from .boundaries import correlation_by_information
from .cox_look import CoxFuture, CoxProfile, cox_future
from .cox_plan import ControlsInHand, CoxPlan, control_totals, exact_rows
from .cuts import Cut, check_continuation
from .forecast import Future, Outlook, follow_up_to_come, future_of
from .look import Conduct, Look, conduct_of, path_of
from .looks import correlation_between, simulate_looks
from .period import covered_period, supported_by
from .plan import Plan
from .schedule import Schedule

if TYPE_CHECKING:
    import pandas as pd

_MAX_RUNS = 10**7
_WAY_ON = (
    "An interim look may be left out, and the next then spends its share of the level too. Or go "
    "on with the test of the protocol, and report beside it that of method='cox' on the same data."
)


class Data(NamedTuple):
    """A look's arguments that describe the trial, as `oslr_test` has them."""

    time: Any
    event: Any
    data: Any
    unit: str | None
    confirm: Confirm


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class MonitoredDesign(Displayed):
    """A subclass gives its bounds as a `_schedule`, its `_account` of them, and its `_doubts`."""

    scenario: Scenario
    method: str
    notes: tuple[Note, ...]
    _plan: Plan
    _last: Look | None = None

    @property
    def _schedule(self) -> Schedule:
        raise NotImplementedError

    @property
    def _account(self) -> str:
        raise NotImplementedError

    def _schedule_after(self, look: Look | None) -> Schedule:
        """The schedule for the look that follows this one."""
        return self._schedule

    def _doubts(self, look: Look) -> list[Note]:
        """Warnings on a look that is unlike the planned one."""
        raise NotImplementedError

    @property
    def reference(self) -> Curve:
        """The curve that the design was planned with, to pass to its analyses."""
        return self._plan.scenario.control

    @property
    def unit(self) -> str | None:
        """The unit of time, if the reference or the scenario stated one."""
        return self.scenario.unit

    @property
    @in_float64
    def boundaries(self) -> Schedule:
        """The planned bounds."""
        return self._schedule

    @property
    def has_planned_controls(self) -> bool:
        """Whether the controls were yet to be collected, so that a look needs their fit."""
        return self._plan.scenario.n_control is not None

    @property
    def history(self) -> tuple[Look, ...]:
        """The looks that were saved with the design. The next one follows them."""
        return path_of(self._last) if self._last else ()

    def save(self, path: PathLike, *, replace: bool = False) -> None:
        """Write the bounds and the reference as JSON, with no code and no patient's row.

        `oj.load_design` reads it. `replace` also replaces a file of another kind, or a look.
        """
        looks = [storage.look_as_stored(look) for look in self.history]
        storage.save_design(self, looks, path, replace=replace)

    def _check_reference(self, given: Any) -> None:
        plan, is_cox = self._plan, isinstance(self._plan, CoxPlan)
        if not (isinstance(given, Curve) or (is_cox and isinstance(given, NelsonAalen))):
            raise InputError(
                f"A design's looks take a fit or a curve as their reference, not a "
                f"{type(given).__name__}. Pass the one that it was planned with."
            )
        reference = as_reference(given)
        if is_cox and reference.controls is None:
            raise InputError(
                "This design uses the cox test, which needs the controls' rows at every look, and "
                "a saved design or fit holds none. Fit the same controls again, and pass that fit."
            )
        if (
            plan.setting.effect
            and plan.spec.between_study_sd is None
            and not getattr(reference, "study_labels", ())
        ):
            raise InputError(
                "This design allows for the variation between the controls' studies, but the fit "
                "given has none. Pass the fit with study= (--study)."
            )
        if plan.basis != "known" and not is_cox and reference.is_known:
            raise InputError(
                "This design allows for an estimated reference, but the curve given has no "
                "covariance. Pass the fit to the controls."
            )
        if reference.has_background:
            raise InputError(
                "A design's looks take no population or background hazard. Pass the curve that "
                "it was planned with."
            )
        if conversion_factor(given.unit, self.unit) != 1:
            raise InputError(
                f"The design is in {self.unit} but this reference in {given.unit}. Fit the "
                "controls in the design's unit."
            )
        if isinstance(plan, CoxPlan) and plan.in_hand is not None:
            plan.in_hand.require_same(reference)

    def _counted_period(self, reference: Any, after: Look | None) -> tuple[float, float]:
        """It follows from the plan and the controls, and never from the trial's results."""
        plan = self._plan
        if after is not None:
            return conduct_of(after).period
        if not plan.has_safeguards:
            return plan.counted_period
        if plan.method == "cox":
            return covered_period(as_reference(reference))
        given = reference_of(reference)
        if plan.scenario.n_control is None and covered_period(given) == plan.control_period:
            return plan.counted_period
        return supported_by(given, plan.trial_rows())

    def _analysed(self, curve: Any, period: tuple[float, float], given: Data) -> Analysis:
        spec, said = self._plan.spec_within(period), Diagnostics()
        spec = spec.replace(confirm=spec.confirm | confirmed_kinds(given.confirm))
        sample = read_trial(curve, given.time, given.event, data=given.data, unit=given.unit)
        if self.unit and sample.metadata.time.unit:
            # The design's own t_max is in no doubt.
            sample = convert_unit(sample, self.unit, spec.replace(t_max=None), said)
        if spec.t_min is not None and sample.time.max() <= (spec.t_max or 0):
            spec = spec.replace(t_max=None)
        said.applied["design"] = (
            f"{self._account} The p-value, the median-unbiased hazard ratio and its interval "
            "follow the stage-wise ordering of outcomes; their small-sample approximation is "
            f"{UNPUBLISHED}."
        )
        analysis = run_analysis(spec, curve, sample, is_primary=False, diagnostics=said)
        if analysis.refusal and (refusal := find_misfit(analysis.outcome)):
            # The test of a running trial cannot be changed, so the usual remedies do not apply.
            require_confirmation(refusal[0], spec.confirm, _WAY_ON)
        return analysis

    def _earlier(self, name: str, look: Any) -> Look | None:
        """The look that the next one follows, if the trial may go on after it."""
        if (look := self._last if look is None else look) is None:
            return None
        if not isinstance(look, Look) or schedule_of(conduct_of(look).design) != self._schedule:
            raise InputError(f"{name} must be the result of this design's previous look.")
        if look.stage == "final":
            raise InputError(
                "The trial has had its final analysis. Another would not keep the level."
            )
        if look.decision == "efficacy" or (look.decision == "futility" and self._schedule.binding):
            raise InputError(
                f"The trial stopped for {look.decision} at look {look.number}, and that decision "
                "stands. Another test would not keep the level."
            )
        return look

    @in_float64
    def _look(
        self,
        reference: Any,
        given: Data,
        number: int,
        after: Look | None,
        outlook: Outlook,
    ) -> Look:
        """The analysis that has the level of planned look `number`."""
        self._check_reference(reference := best_of(reference))
        schedule, period = self._schedule_after(after), self._counted_period(reference, after)
        analysis = self._analysed(reference, period, given)
        earlier, is_final = path_of(after) if after else (), number == len(schedule.times)
        outcome: Outcome | CoxProfile
        if isinstance(self._plan, CoxPlan):
            totals = control_totals(exact_rows(analysis.reference))
            outcome, cut = CoxProfile.of(analysis.outcome), Cut.against_rows(analysis.trial, totals)
        else:
            outcome, cut = analysis.outcome, Cut.of(analysis.outcome)
        caveats = check_continuation(conduct_of(after).cut, cut) if after else []
        if after and not is_final and cut.expected <= conduct_of(after).cut.expected * (1 + 1e-9):
            raise InputError(
                f"These data have no more follow-up than those of look {after.number}. Pass the "
                "new cut of the data."
            )
        if is_final and outlook.is_given:
            raise InputError(
                "remaining, to_enter and followed serve conditional power, which a final analysis "
                "does not have. Leave them out."
            )
        outcomes: list[Any] = [*(conduct_of(own).outcome for own in earlier), outcome]
        information, correlation = _information_and_correlation(outcomes, schedule.w)
        numbers = [*(own.number for own in earlier), number]
        bound = schedule.bounds(numbers, [own.efficacy_bound for own in earlier], correlation)[-1]
        test, futility = make_result(analysis)[0], schedule.futility[number - 1]
        otherwise = "futility" if test.statistic >= futility else "continue"
        otherwise = "no efficacy" if is_final else otherwise
        future = (
            None if is_final else self._future(analysis, number, period, outcomes[:-1], outlook)
        )
        conduct = Conduct(self, schedule, outcome, cut, future, correlation, after, period, test)
        look = Look(
            stage="final" if is_final else "interim",
            number=number,
            decision="efficacy" if test.statistic <= bound else otherwise,
            efficacy_bound=np.float64(bound),
            futility_bound=futility if math.isfinite(futility) else math.nan,
            alpha_spent=schedule.spent[number - 1],
            information=information / schedule.information[-1],
            correlation=correlation[-1, -2] if after else math.nan,
            **{x: getattr(test, x) for x in ("statistic", "observed", "expected", "n", "notes")},
            _conduct=conduct,
        )
        test, caveats_in_all = make_result(analysis.with_caveats(caveats + self._doubts(look)))
        for note in caveats_in_all:
            warn(note)
        return dataclasses.replace(look, notes=test.notes, _conduct=conduct._replace(test=test))

    def _future(
        self,
        analysis: Analysis,
        number: int,
        period: tuple[float, float],
        earlier: list[Any],
        outlook: Outlook,
    ) -> Future | CoxFuture | None:
        plan, times = self._plan, self._schedule.times[number - 1 :]
        if (to_come := follow_up_to_come(plan, times, period[1], analysis, outlook)) is None:
            return None
        if not isinstance(plan, CoxPlan):
            return future_of(plan, analysis, earlier, to_come)
        controls = ControlsInHand.of(analysis.reference)
        return cox_future(controls, analysis, to_come, plan.scenario.dropout)

    @in_float64
    def simulate(self, *, runs: int = 10_000, seed: int = 0, family: Any = None) -> "pd.DataFrame":
        """Run the design as its analyses would, on time, without an effect and with it.

        Each run draws and fits new controls, unless the curve is known or, for the row with the
        effect, the design is conditional. Futility stops are always obeyed.
        """
        import pandas as pd

        runs = check_count("runs", runs, 1, _MAX_RUNS)
        family = None if family is None else check_family(family)
        plans = {"no effect": self._plan.null, "effect": self._plan}
        return pd.DataFrame(
            {"truth": truth} | self._simulated(plan, family, runs, seed)
            for truth, plan in plans.items()
        )

    def _simulated(self, plan: Plan, family: Any, runs: int, seed: int) -> dict[str, Any]:
        schedule, times = self._schedule, np.array(self._schedule.times)
        (looks,) = simulate_looks(plan, family, [schedule.times[:-1]], runs, seed)
        z, correlation, enrolled = looks.usable()
        failed = runs - len(z)
        if failed > runs / 100:
            text = f"{failed:,} of {runs:,} runs failed. Rates over the others may be biased."
            warn(caveat("failed_runs", text, failed=failed, runs=runs))
        efficacy, each = z <= schedule.bounds_of_runs(correlation), np.arange(len(z))
        stop = (efficacy | (z >= schedule.futility) | (times == times[-1])).argmax(axis=1)
        success, early = efficacy[each, stop], stop < len(times) - 1
        return {
            "rate": (rate := success.mean()),
            "mc_se": np.sqrt(rate * (1 - rate) / len(z)),
            "early_futility": np.mean(early & ~success),
            "early_efficacy": np.mean(early & success),
            "mean_n": enrolled[each, stop].mean(),
            "failed": failed,
            "mean_duration": times[stop].mean(),
        }


def _information_and_correlation(outcomes: list[Any], w: float) -> tuple[float, np.ndarray]:
    """The information of the last of these looks, and the correlation of them all."""
    last = outcomes[-1]
    if isinstance(last, CoxProfile):
        each = np.array([profile.null_information for profile in outcomes])
        return each[-1], correlation_by_information(each)
    null = last.counts_at()
    variance = 1 / null.expected[0] + null.relative_variance + last.effect.variance
    return 1 / variance, correlation_between(outcomes, w)


def plan_of(design: MonitoredDesign) -> Plan:
    return design._plan


def schedule_of(design: MonitoredDesign, after: Look | None = None) -> Schedule:
    return design._schedule_after(after)
