"""A design with several looks, whose bounds spend the level."""

import functools
import math
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from .._fitting import Selection
from .._models import Curve
from .._protocol import UNPUBLISHED
from .._references import NelsonAalen
from .._util import Confirm, InputError, Note, Table, caveat, check_count, check_flag
from .conduct import Data, MonitoredDesign
from .forecast import Outlook
from .joint import information_by
from .look import Look
from .schedule import Schedule
from .spending import in_words
from .wording import scenario_rows

# A look is far from its plan if its information is off by this factor, and by this part of all.
_FAR_FACTOR, _FAR_PART = 1.25, 0.1


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SequentialDesign(MonitoredDesign):
    """A one-sided trial with several looks, from `oj.sequential`. Negative Z favours the trial.

    Each tuple has one value for each look.

    Attributes:
        fractions: Of the final `information`, which is one over the variance of the estimated log
            hazard ratio without an effect.
        times: Calendar times from the start of accrual.
        patients, events, events_with_effect: Expected by then.
        alpha_spent: Cumulative.
        nominal_alpha: What the bounds would spend if Z were normal. It is below `alpha` where a
            simulation showed that the level needs that.
        efficacy_bounds: As planned. `look` recomputes each from the correlation in the data.
        futility_bounds: NaN where there is none. They do not bind.
        efficacy_stops, futility_stops: The chances of stopping there without an effect.
        power, expected_n, expected_duration: If stops for futility are obeyed. The last two are
            without an effect.
        inflation: The information over that of one analysis with this power, if Z were normal.
        n_single_stage, ceiling: With one analysis: the size, and the highest power of any size.
        basis, scenario: As in `oj.Design`.
    """

    n_trial: int
    accrual: float
    follow_up: float
    spending: str | float
    futility: str | float | None
    fractions: tuple[float, ...]
    information: float
    times: tuple[float, ...]
    patients: tuple[float, ...]
    events: tuple[float, ...]
    events_with_effect: tuple[float, ...]
    alpha_spent: tuple[float, ...]
    efficacy_bounds: tuple[float, ...]
    futility_bounds: tuple[float, ...]
    efficacy_stops: tuple[float, ...]
    futility_stops: tuple[float, ...]
    efficacy_stops_with_effect: tuple[float, ...]
    futility_stops_with_effect: tuple[float, ...]
    alpha: float
    nominal_alpha: float
    w: float
    null_ratio: float
    power: float
    basis: str
    expected_n: float
    expected_n_with_effect: float
    expected_duration: float
    expected_duration_with_effect: float
    inflation: float
    n_single_stage: float
    ceiling: float

    @functools.cached_property
    def _schedule(self) -> Schedule:
        return Schedule(
            times=self.times,
            spent=self.alpha_spent,
            nominal=tuple(x * (self.nominal_alpha / self.alpha) for x in self.alpha_spent),
            efficacy=self.efficacy_bounds,
            futility=tuple(math.inf if math.isnan(x) else x for x in self.futility_bounds),
            information=tuple(self.information * x for x in self.fractions),
        )

    def look(
        self,
        reference: Curve | Selection | NelsonAalen,
        time: ArrayLike,
        event: ArrayLike,
        *,
        after: Look | None = None,
        number: int | None = None,
        final: bool = False,
        data: Any = None,
        unit: str | None = None,
        remaining: float | None = None,
        to_enter: int | None = None,
        followed: ArrayLike | None = None,
        confirm: Confirm = None,
    ) -> Look:
        """Analyse every patient enrolled so far, with their follow-up at this cut of the data.

        The look spends what was planned for it, even if it is early or late.

        Args:
            reference: The design's. The cox test needs the controls' rows, so pass a fresh fit to
                them, or their Nelson-Aalen reference.
            after: The look before; by default the last in `history`, if there is any.
            number: Which planned look this is, if some were skipped. By default the next.
            final: Make this the last look, which spends all that is left.
            data, unit, confirm: As in `oj.oslr_test`.
            remaining, to_enter, followed: For conditional power: the time until the final
                analysis, the patients yet to enter, and whether each one is still followed. By
                default they are inferred from the plan and the data, and the result says how.
        """
        earlier, planned = self._earlier("after", after), len(self.times)
        first = earlier.number + 1 if earlier else 1
        if check_flag("final", final) and number not in (None, planned):
            raise InputError(f"The final look is number {planned}. Leave out number= (--number).")
        number = planned if final else first if number is None else number
        number = check_count("The look's number", number, first, planned)
        outlook = Outlook(remaining, to_enter, followed)
        return self._look(
            reference, Data(time, event, data, unit, confirm), number, earlier, outlook
        )

    @property
    def _account(self) -> str:
        fractions = ", ".join(f"{x:.3g}" for x in self.fractions)
        futility = self.futility is not None and (
            f" Bounds for futility, which did not bind, spent the type II error by the "
            f"{in_words(self.futility)} function."
        )
        return (
            f"The design had looks at {fractions} of the information, and spent its level by the "
            f"{in_words(self.spending)} function of those planned fractions. Each bound was set "
            "under the correlation that the data showed between the looks, which share one "
            f"reference; this extension is {UNPUBLISHED}.{futility or ''}"
        )

    def _doubts(self, look: Look) -> list[Note]:
        planned, seen = self.fractions[look.number - 1], look.information
        # Patients who live longer add information.
        hoped = information_by(self._plan, self.times[look.number - 1], True) / self.information
        low, high = sorted((planned, hoped))
        found = f"This look has {seen:.0%} of the planned information, for {planned:.0%} planned."
        if seen < min(low / _FAR_FACTOR, low - _FAR_PART):
            text = (
                f"{found} It spends what was planned, so the trial has less power. The level holds "
                "if the results played no part in its timing."
            )
            return [caveat("early_look", text, information=float(seen), planned=planned)]
        if seen > max(high * _FAR_FACTOR, high + _FAR_PART):
            remedy = (
                " If earlier looks took place, continue from the last with after= (--output "
                "saves it). If they were skipped, give this one's number= (--number)."
            )
            text = f"{found} It spends what was planned.{remedy if look.stage == 'interim' else ''}"
            return [caveat("late_look", text, information=float(seen), planned=planned)]
        return []

    def _table(self) -> Table:
        def each(label: str, values: tuple[float, ...], form: str) -> tuple[str, str]:
            cells = (format(x, form) if math.isfinite(x) else "-" for x in values)
            return label, " ".join(own.ljust(7) for own in cells)

        futility = [
            each("futility if Z is at least", self.futility_bounds, ".3f"),
            each("  chance, no effect", self.futility_stops, ".4f"),
            each("  chance, with the effect", self.futility_stops_with_effect, ".4f"),
        ]
        spending = [("spending", in_words(self.spending))]
        if self.futility is not None:
            spending.append(("futility", f"{in_words(self.futility)}, not binding"))
        both = "{:.4g} with no effect, {:.4g} with the effect".format
        rows = [
            *scenario_rows(self._plan),
            *spending,
            each("look", tuple(range(1, len(self.times) + 1)), "d"),
            each("share of the information", self.fractions, ".3g"),
            each("time", self.times, ".4g"),
            each("patients", self.patients, ".1f"),
            each("events, no effect", self.events, ".1f"),
            each("events, with the effect", self.events_with_effect, ".1f"),
            each("level spent", self.alpha_spent, ".5f"),
            each("efficacy if Z is at most", self.efficacy_bounds, ".3f"),
            each("  chance, no effect", self.efficacy_stops, ".4f"),
            each("  chance, with the effect", self.efficacy_stops_with_effect, ".4f"),
            *futility * (self.futility is not None),
            ("power", f"{self.power:.4f} ({self.basis})"),
            ("mean patients", both(self.expected_n, self.expected_n_with_effect)),
            ("mean duration", both(self.expected_duration, self.expected_duration_with_effect)),
            ("patients in a single stage", self.n_single_stage),
            ("highest power of any size", f"{self.ceiling:.4f}"),
        ]
        return Table("Sequential design", (), rows, self.notes)
