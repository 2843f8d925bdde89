"""A two-stage design. Its analyses, simulation and stored form are those of every design."""

import functools
import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.display import Table
from .._base.errors import InputError
from .._family.curve import Curve
from .._fitting.selection import Selection
from .conduct import Staged
from .forecast import Outlook
from .joint import events_by, information_by
from .look import Look, conduct_of
from .schedule import Schedule
from .search import NORMAL_EVENTS
from .wording import scenario_rows


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class TwoStageDesign(Staged):
    """A one-sided trial with an interim look, from `oj.two_stage`. Negative Z favours the trial.

    Attributes:
        interim_time: Calendar time from the start of accrual, which goes on until then.
        n_interim, interim_events: Expected by then; the events are those without an effect.
        final_bound: As planned. `final` recomputes it from the correlation that the data show,
            unless `bounds_simulated`.
        bounds_simulated: Whether the bounds, the power and the mean size come from simulation.
        nominal_alpha: What the bounds would spend if Z were normal: `alpha`, or another
            figure where Z is skewed.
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
            fixed=2 if self.bounds_simulated else 1,
            w=self.w,
            information=tuple(information_by(self._plan, time) for time in times),
        )

    def interim(
        self,
        reference: Curve | Selection,
        time: ArrayLike,
        event: ArrayLike,
        *,
        data: Any = None,
        unit: str | None = None,
        remaining: float | None = None,
        to_enter: int | None = None,
        followed: ArrayLike | None = None,
    ) -> Look:
        """Analyse the patients enrolled so far, with their follow-up at the interim.

        The last three arguments serve conditional power, as in `SequentialDesign.look`.
        """
        outlook = Outlook(remaining, to_enter, followed)
        return self._look(reference, (time, event, data, unit), 1, None, outlook)

    def final(
        self,
        reference: Curve | Selection,
        time: ArrayLike,
        event: ArrayLike,
        *,
        interim: Look | None = None,
        data: Any = None,
        unit: str | None = None,
    ) -> Look:
        """Analyse all patients. `interim` is the result of `interim`, unless it is in `history`."""
        if (earlier := self._earlier("interim", interim)) is None:
            raise InputError("interim must be the result of this design's interim(...).")
        return self._look(reference, (time, event, data, unit), 2, earlier, Outlook())

    @property
    def _account(self) -> str:
        source = "simulation" if self.bounds_simulated else "a normal approximation"
        return f"The design had one interim look, with bounds set by {source}."

    def _doubts(self, look: Look) -> list[str]:
        """Bounds that were simulated, or moved for skewness, are those of the planned trial."""
        expected = conduct_of(look).outcome.counts_at().expected[0]
        if look.stage == "interim":
            share = expected / min(self.interim_events, NORMAL_EVENTS)
            late = self.bounds_simulated and share > 2 and self.interim_events < NORMAL_EVENTS
            return [
                f"The reference expects {look.expected:.1f} events so far, for "
                f"{self.interim_events:.1f} planned, so the bounds may not keep the level."
            ] * bool(share < 0.5 or late)
        planned = events_by(self._plan, self.accrual + self.follow_up)
        # An effect moves O and E apart, and too little follow-up lowers both.
        share = np.maximum(look.observed, expected) / planned
        least = (0.7, 0.85) if self.bounds_simulated else (0.5, 0.0)
        return [
            f"The trial ends with less information than planned: {look.n:,} of {self.n_trial:,} "
            f"patients, and {expected:.1f} of {planned:.1f} expected events. It has "
            "less power, and the final bound may not keep the level."
        ] * bool(share < least[0] or look.n < least[1] * self.n_trial)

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
