"""A two-stage design. Its analyses, simulation and stored form are those of every design."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

from numpy.typing import ArrayLike

from .._fitting import Selection
from .._models import Curve
from .._references import NelsonAalen
from .._util import Confirm, InputError, Note, Table, caveat
from .conduct import Data, MonitoredDesign
from .forecast import Outlook
from .joint import events_by, information_by
from .look import Look
from .schedule import Schedule
from .search import NORMAL_EVENTS
from .wording import scenario_rows


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TwoStageDesign(MonitoredDesign):
    """A one-sided trial with an interim look, from `oj.two_stage`. Negative Z favours the trial.

    Attributes:
        interim_time: Calendar time from the start of accrual, which goes on until then.
        n_interim, interim_events: Expected by then; the events are those without an effect.
        final_bound: As planned. `final` recomputes it from the correlation that the data show,
            unless it was simulated for a statistic that you named.
        bounds_simulated: Whether the bounds, the power and the mean size come from simulation.
        nominal_alpha: What the bounds would spend if Z were normal: `alpha`, or another
            figure where Z is skewed.
        information: At the two analyses, as in `SequentialDesign`.
        expected_n, early_stop: The mean size and the chance of stopping, without an effect.
        n_single_stage: The size of the trial with no interim look.
        basis, scenario: As in `oj.Design`.
    """

    criterion: str
    n_trial: int
    accrual: float
    follow_up: float
    interim_time: float
    n_interim: float
    interim_events: float
    futility_bound: float
    efficacy_bound: float
    efficacy_alpha: float = 0.0
    final_bound: float
    bounds_simulated: bool = False
    binding: bool
    correlation: float
    alpha: float
    nominal_alpha: float
    w: float
    information: tuple[float, ...] = ()
    null_ratio: float = 1.0
    power: float
    basis: str
    expected_n: float
    early_stop: float
    early_stop_with_effect: float
    n_single_stage: int

    @functools.cached_property
    def _schedule(self) -> Schedule:
        times = self.interim_time, self.accrual + self.follow_up
        return Schedule(
            times=times,
            spent=(self.efficacy_alpha, self.alpha),
            nominal=(NormalDist().cdf(self.efficacy_bound), self.nominal_alpha),
            efficacy=(self.efficacy_bound, self.final_bound),
            futility=(self.futility_bound, math.inf),
            binding=self.binding,
            fixed=2 if self.bounds_simulated and not self._plan.has_safeguards else 1,
            w=self._plan.w_of_correlation,
            # Versions 1 to 3 of a saved design do not hold it.
            information=self.information or tuple(information_by(self._plan, x) for x in times),
        )

    def _schedule_after(self, look: Look | None) -> Schedule:
        """A look with hardly any events stops fewer trials than a normal Z would."""
        if look is not None and self._plan.has_safeguards and self._is_too_early(look):
            return dataclasses.replace(self._schedule, binding=False)
        return self._schedule

    def _is_too_early(self, look: Look) -> bool:
        first, last = self._schedule.information
        events = self.interim_events * look.information * last / first
        return bool(events < min(self.interim_events, NORMAL_EVENTS) / 2)

    def interim(
        self,
        reference: Curve | Selection | NelsonAalen,
        time: ArrayLike,
        event: ArrayLike,
        *,
        data: Any = None,
        unit: str | None = None,
        remaining: float | None = None,
        to_enter: int | None = None,
        followed: ArrayLike | None = None,
        confirm: Confirm = None,
    ) -> Look:
        """Analyse the patients enrolled so far, with their follow-up at the interim.

        The arguments are those of `SequentialDesign.look`.
        """
        outlook = Outlook(remaining, to_enter, followed)
        return self._look(reference, Data(time, event, data, unit, confirm), 1, None, outlook)

    def final(
        self,
        reference: Curve | Selection | NelsonAalen,
        time: ArrayLike,
        event: ArrayLike,
        *,
        interim: Look | None = None,
        data: Any = None,
        unit: str | None = None,
        confirm: Confirm = None,
    ) -> Look:
        """Analyse all patients. `interim` is the result of `interim`, unless it is in `history`."""
        if (earlier := self._earlier("interim", interim)) is None:
            raise InputError("interim must be the result of this design's interim(...).")
        return self._look(reference, Data(time, event, data, unit, confirm), 2, earlier, Outlook())

    @property
    def _account(self) -> str:
        source = "simulation" if self.bounds_simulated else "a normal approximation"
        return f"The design had one interim look, with bounds set by {source}."

    def _doubts(self, look: Look) -> list[Note]:
        if not self._plan.has_safeguards:
            return self._doubts_of_level(look)
        seen = f"{look.information:.0%} of the planned information"
        if look.stage == "interim" and self._is_too_early(look):
            text = f"This look is early, with {seen}, so the trial has less power."
            if self.binding:
                text += (
                    " To keep the level, the final bound will not rely on the stop for futility."
                )
        elif look.stage == "final" and look.information < 0.5:
            text = f"The trial ends with {seen}, so it has less power."
        else:
            return []
        return [caveat("early_look", text, information=float(look.information))]

    def _doubts_of_level(self, look: Look) -> list[Note]:
        """For a named statistic, whose bounds were simulated or moved for the planned trial."""
        expected = look.expected * self.null_ratio * self._plan.typical_ratio
        if look.stage == "interim":
            share = expected / min(self.interim_events, NORMAL_EVENTS)
            is_late = self.bounds_simulated and share > 2 and self.interim_events < NORMAL_EVENTS
            is_off_plan = share < 0.5 or is_late
            text = (
                f"The reference expects {look.expected:.1f} events so far, for "
                f"{self.interim_events:.1f} planned, so the bounds may not keep the level."
            )
        else:
            planned = events_by(self._plan, self.accrual + self.follow_up)
            # An effect moves O and E apart, and too little follow-up lowers both.
            share = max(look.observed, expected) / planned
            of_events, of_patients = (0.7, 0.85) if self.bounds_simulated else (0.5, 0.0)
            is_off_plan = share < of_events or look.n < of_patients * self.n_trial
            text = (
                f"The trial ends with less information than planned: {look.n:,} of "
                f"{self.n_trial:,} patients, and {expected:.1f} of {planned:.1f} expected events. "
                "It has less power, and the final bound may not keep the level."
            )
        return [caveat("named_test_level", text, share=float(share))] if is_off_plan else []

    def _table(self) -> Table:
        kind = "binding" if self.binding else "not binding"
        early = [("stop for efficacy", f"Z ≤ {self.efficacy_bound:.3f}")]
        rows = [
            *scenario_rows(self._plan),
            ("interim time", self.interim_time),
            ("by then", f"{self.n_interim:.1f} patients, {self.interim_events:.1f} events"),
            ("stop for futility", f"Z ≥ {self.futility_bound:.3f} ({kind})"),
            *early * math.isfinite(self.efficacy_bound),
            ("efficacy at the end", f"Z ≤ {self.final_bound:.3f}"),
            ("nominal level of the bounds", f"{self.nominal_alpha:.4f}"),
            ("correlation of the looks", f"{self.correlation:.3f}"),
            ("power", f"{self.power:.4f} ({self.basis})"),
            ("early stop, no effect", f"{self.early_stop:.3f}"),
            ("early stop, with the effect", f"{self.early_stop_with_effect:.3f}"),
            ("mean patients, no effect", f"{self.expected_n:.1f}"),
            ("patients in a single stage", self.n_single_stage),
        ]
        return Table(f"Two-stage design, {self.criterion}", (), rows, self.notes)
