"""What every design with looks does: analyse real data, simulate itself, and be saved."""

import dataclasses
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.atomic import PathLike
from .._base.checks import check_count
from .._base.display import Displayed
from .._base.errors import InputError, warn
from .._base.units import factor_between
from .._family.curve import Curve, reference_of
from .._family.family import check_family
from .._family.uncertainty import OURS
from .._fitting.selection import best_of
from .._inference.analysis import Analysis, run
from .._inference.oslr import trial_sample
from .._inference.requirements import Remarks, in_unit
from .._inference.result import result_of
from .._runtime.arrays import in_float64
from .._sample.sample import Sample
from .._simulation.scenario import Scenario
from . import storage
from .cuts import Cut, check_continuation
from .forecast import Outlook, future_of
from .look import Conduct, Look, conduct_of, path_of
from .looks import correlation_between, simulate_looks
from .plan import Plan
from .schedule import Schedule

if TYPE_CHECKING:
    import pandas as pd

_MAX_RUNS = 10**7


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Staged(Displayed):
    """A subclass gives its bounds as a `_schedule`, its `_account` of them, and its `_doubts`."""

    scenario: Scenario
    notes: tuple[str, ...]
    _plan: Plan
    _last: Look | None = None

    @property
    def _schedule(self) -> Schedule:
        raise NotImplementedError

    @property
    def _account(self) -> str:
        raise NotImplementedError

    def _doubts(self, look: Look) -> list[str]:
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
    def history(self) -> tuple[Look, ...]:
        """The looks that were saved with the design. The next one follows them."""
        return path_of(self._last) if self._last else ()

    def save(self, path: PathLike) -> None:
        """Write the bounds and the reference as JSON, with no code. `oj.load_design` reads it."""
        storage.save_design(self, [storage.look_as_stored(own) for own in self.history], path)

    def _analysed(self, reference: Any, columns: tuple[Any, ...]) -> Analysis:
        curve, spec, said = best_of(reference), self._plan.spec, Remarks()
        if not isinstance(curve, Curve):
            raise InputError(
                f"A design's looks take a fit or a curve as their reference, not a "
                f"{type(curve).__name__}. Pass the one that it was planned with."
            )
        own = reference_of(curve)
        if self._plan.setting.effect and spec.between_study_sd is None and not own.origin.studies:
            raise InputError(
                "This design allows for the variation between the controls' studies, but the fit "
                "given has none. Pass the fit with study=."
            )
        if self._plan.basis != "known" and not own.covariance.any():
            raise InputError(
                "This design allows for an estimated reference, but the curve given has no "
                "covariance. Pass the fit to the controls."
            )
        if own.origin.background:
            raise InputError(
                "A design's looks take no population or background hazard. Pass the curve that "
                "it was planned with."
            )
        if factor_between(curve.unit, self.unit) != 1:
            raise InputError(
                f"The design is in {self.unit} but this reference in {curve.unit}. Fit the "
                "controls in the design's unit."
            )
        time, event, data, unit = columns
        sample = trial_sample(curve, time, event, data=data, unit=unit)
        if self.unit and sample.stated.unit:
            # The design's own t_max is in no doubt.
            rows = in_unit(self.unit, sample, spec.replace(t_max=None), said)
            sample = Sample(rows, sample.stated._replace(unit=self.unit))
        said.applied["design"] = (
            f"{self._account} The p-value, the median-unbiased hazard ratio and its interval "
            "follow the stage-wise ordering of outcomes; their small-sample approximation is "
            f"{OURS}."
        )
        return run(spec, curve, sample, alone=False, said=said)

    def _earlier(self, name: str, look: Any) -> Look | None:
        """The look that the next one follows, if the trial may go on after it."""
        if (look := self._last if look is None else look) is None:
            return None
        if not isinstance(look, Look) or conduct_of(look).schedule != self._schedule:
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
        columns: tuple[Any, ...],
        number: int,
        after: Look | None,
        outlook: Outlook,
    ) -> Look:
        """The analysis that has the level of planned look `number`."""
        schedule, analysis = self._schedule, self._analysed(reference, columns)
        outcome, earlier = analysis.outcome, path_of(after) if after else ()
        cut, is_final = Cut.of(outcome), number == len(schedule.times)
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
        outcomes = [*(conduct_of(own).outcome for own in earlier), outcome]
        correlation = correlation_between(outcomes, schedule.w)
        numbers = [*(own.number for own in earlier), number]
        bound = schedule.bounds(numbers, [own.efficacy_bound for own in earlier], correlation)[-1]
        test, futility = result_of(analysis)[0], schedule.futility[number - 1]
        otherwise = "futility" if test.statistic >= futility else "continue"
        otherwise = "no efficacy" if is_final else otherwise
        null = outcome.counts_at()
        variance = 1 / null.expected[0] + null.relative_variance + outcome.effect.variance
        future = None
        if not is_final:
            future = future_of(
                self._plan, schedule.times[number - 1 :], analysis, outcomes[:-1], outlook
            )
        conduct = Conduct(self, schedule, outcome, cut, future, correlation, after, test)
        look = Look(
            stage="final" if is_final else "interim",
            number=number,
            decision="efficacy" if test.statistic <= bound else otherwise,
            efficacy_bound=np.float64(bound),
            futility_bound=futility if math.isfinite(futility) else math.nan,
            alpha_spent=schedule.spent[number - 1],
            information=1 / variance / schedule.information[-1],
            correlation=correlation[-1, -2] if after else math.nan,
            **{x: getattr(test, x) for x in ("statistic", "observed", "expected", "n", "notes")},
            _conduct=conduct,
        )
        test, caveats_in_all = result_of(analysis.with_caveats(caveats + self._doubts(look)))
        for caveat in caveats_in_all:
            warn(caveat)
        return dataclasses.replace(look, notes=test.notes, _conduct=conduct._replace(test=test))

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
            {"truth": truth} | self._simulated(plan.simulated(), family, runs, seed)
            for truth, plan in plans.items()
        )

    def _simulated(self, scenario: Scenario, family: Any, runs: int, seed: int) -> dict[str, Any]:
        schedule, times = self._schedule, np.array(self._schedule.times)
        tested = self._plan.spec, schedule.w
        (looks,) = simulate_looks(scenario, family, [schedule.times[:-1]], *tested, runs, seed)
        z, correlation, enrolled = looks.usable()
        failed = runs - len(z)
        if failed > runs / 100:
            warn(f"{failed:,} of {runs:,} runs failed. Rates over the others may be biased.")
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


def plan_of(design: Staged) -> Plan:
    return design._plan


def schedule_of(design: Staged) -> Schedule:
    return design._schedule
