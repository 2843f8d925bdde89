"""The result of one analysis of a trial with several."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._inference import Interval, OslrResult, Outcome
from .._runtime import in_float64
from .._util import (
    Displayed,
    InputError,
    Note,
    PathLike,
    Table,
    check_number,
    format_estimate,
    format_number,
    format_pvalue,
)
from . import forecast, storage
from .cox_look import CoxFuture, CoxProfile, cox_conditional_power
from .cuts import Cut
from .schedule import Schedule
from .stagewise import OfRatio, Stage, ratio_with, stagewise

_OVERDUE = (
    "These data reach past the planned end of the trial. For conditional power, give the look the "
    "time until the final analysis, as remaining= (--remaining)."
)


class Conduct(NamedTuple):
    """What a look knows of how it came about."""

    design: Any
    schedule: Schedule
    outcome: Outcome | CoxProfile
    cut: Cut
    future: forecast.Future | CoxFuture | None
    # Of all the looks so far.
    correlation: np.ndarray
    previous: "Look | None"
    # The times since entry that it counted, as every later look must.
    period: tuple[float, float]
    # Its record includes the design. A look that was loaded has none.
    test: OslrResult | None = None


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Look(Displayed):
    """One analysis of a two-stage or sequential trial.

    `decision` is "continue", "futility" or "efficacy" at an interim, and "efficacy" or
    "no efficacy" at the end. Efficacy is `statistic` ≤ `efficacy_bound`. The p-value, the hazard
    ratio and its interval allow for the stopping rule, and are NaN while the trial goes on.

    Attributes:
        number: Which planned look this is, from 1.
        alpha_spent: By this look and the earlier ones together.
        information: As a fraction of that planned for the final analysis.
        correlation: With the look before.
    """

    stage: str
    number: int
    decision: str
    statistic: float
    efficacy_bound: float
    futility_bound: float
    alpha_spent: float
    information: float
    correlation: float
    observed: float
    expected: float
    n: int
    notes: tuple[Note, ...]
    _conduct: Conduct

    @property
    def design(self) -> Any:
        return self._conduct.design

    @property
    def previous(self) -> "Look | None":
        return self._conduct.previous

    @property
    def history(self) -> "tuple[Look, ...]":
        return path_of(self)

    @property
    def boundaries(self) -> Schedule:
        return self._conduct.schedule

    @property
    def suggested_ratios(self) -> list[float]:
        return usual_ratios(self)

    @property
    def conditional_power_assumes(self) -> str | None:
        return self._conduct.future.assumed if self._conduct.future else None

    def unadjusted_result(self) -> OslrResult:
        return result_in(self)

    @property
    @in_float64
    def pvalue(self) -> float:
        """One-sided. It is at most the design's `alpha` exactly if the decision is efficacy."""
        return math.nan if self.decision == "continue" else float(self._pvalue_at(None))

    @property
    def hazard_ratio(self) -> float:
        """The median-unbiased estimate, which is as often too high as too low."""
        return self._ratio_with(0.5)

    @property
    def paper(self) -> OslrResult | None:
        """The paper's corrected test of these data, which ignores the stopping rule.

        It is None if that is the design's own test, and for a look that was loaded.
        """
        return None if self._conduct.test is None else self._conduct.test.paper

    def confidence_interval(self, confidence_level: float | None = None) -> Interval:
        """A two-sided interval for the hazard ratio.

        The default level is 1 − 2 `alpha`, at which the upper limit agrees with the decision.
        """
        tail = self._conduct.design.alpha
        if confidence_level is not None:
            tail = (1 - check_number("confidence_level", confidence_level, 0, 1)) / 2
        return Interval(self._ratio_with(1 - tail), self._ratio_with(tail))

    @in_float64
    def conditional_power(self, hazard_ratio: float) -> float:
        """The chance of efficacy at the final analysis, if this is the true hazard ratio.

        It allows for the reference's error, and ignores stops at any looks in between. It is 1
        after efficacy, and 0 after a final analysis without.
        """
        ratio, own, path = check_number("hazard_ratio", hazard_ratio), self._conduct, path_of(self)
        if self.stage == "final" or self.decision == "efficacy":
            return float(self.decision == "efficacy")
        if own.future is None:
            raise InputError(_OVERDUE)
        numbers = [x.number for x in path] + list(
            range(self.number + 1, len(own.schedule.times) + 1)
        )

        def last_bound(correlation: np.ndarray) -> float:
            return own.schedule.bounds(numbers, [x.efficacy_bound for x in path], correlation)[-1]

        outcomes: list[Any] = [x._conduct.outcome for x in path]
        if isinstance(own.future, CoxFuture):
            return cox_conditional_power(outcomes, own.future, ratio, last_bound)
        return forecast.conditional_power(outcomes, own.future, ratio, last_bound)

    def save(self, path: PathLike, *, replace: bool = False) -> None:
        """Write the design with its looks up to this one, and no patient's row.

        `oj.load_design` reads it, and the next look of that design follows this one. `replace`
        also replaces a file of another kind, or another look.
        """
        looks = list(map(storage.look_as_stored, path_of(self)))
        storage.save_design(self._conduct.design, looks, path, replace=replace)

    @in_float64
    def _ratio_with(self, pvalue: float) -> float:
        return math.nan if self.decision == "continue" else ratio_with(self._pvalue_at, pvalue)

    @functools.cached_property
    def _pvalue_at(self) -> OfRatio:
        own = self._conduct
        stages = [
            Stage(
                x._conduct.outcome,
                x.statistic,
                x.alpha_spent,
                x.efficacy_bound,
                own.schedule.relied_on(x.number),
            )
            for x in path_of(self)
        ]
        return stagewise(stages, own.correlation, self.stage == "final")

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_pvalue_at"}

    def _table(self) -> Table:
        own, notes = self._conduct, list[str](self.notes)
        scores = {
            "share of the information": self.information,
            "Z": self.statistic,
            "efficacy if Z is at most": self.efficacy_bound,
            "futility if Z is at least": self.futility_bound,
            "correlation with the look before": self.correlation,
        }
        rows = [
            ("patients", self.n),
            ("observed events", self.observed),
            ("expected events", format_number(self.expected)),
            *((name, f"{x:.3f}") for name, x in scores.items() if math.isfinite(x)),
            ("decision", self.decision),
        ]
        if own.future and (ratios := usual_ratios(self)):
            powers = (f"{self.conditional_power(x):.3f} at a ratio of {x:.3g}" for x in ratios)
            rows.append(("conditional power", ", ".join(powers)))
            notes.insert(0, own.future.assumed)
        elif self.decision == "continue" and not own.future:
            notes.insert(0, _OVERDUE)
        if self.decision != "continue":
            ratio = format_estimate(self.hazard_ratio, *self.confidence_interval(), "infinity")
            rows += [
                ("p-value, one-sided", format_pvalue(self.pvalue)),
                (f"hazard ratio ({100 - 200 * own.design.alpha:g}% interval)", ratio),
            ]
            notes.insert(0, "The p-value and the hazard ratio allow for the stopping rule.")
        planned = len(own.schedule.times)
        place = f", look {self.number} of {planned}" * (planned > 2 and self.stage == "interim")
        return Table(f"{self.stage.capitalize()} analysis{place}", (), rows, notes)


def conduct_of(look: Look) -> Conduct:
    return look._conduct


def path_of(look: Look) -> tuple[Look, ...]:
    """The trial's looks up to this one."""
    previous = look._conduct.previous
    return (*path_of(previous), look) if previous else (look,)


def usual_ratios(look: Look) -> list[float]:
    """At which to show conditional power: the planned ratio if it is constant, and O / E."""
    if look._conduct.future is None or look.decision == "efficacy":
        return []
    scenario = look._conduct.design.scenario
    constant = scenario.trial is None and isinstance(scenario.hazard_ratio, float)
    seen = float(f"{look.observed / look.expected:.2g}")
    return list(dict.fromkeys([scenario.hazard_ratio] * constant + [seen] * (seen > 0)))


def result_in(look: Look) -> OslrResult:
    if (test := look._conduct.test) is None:
        raise InputError(
            "A saved look holds no patients, which a report needs. Run the look again on its data."
        )
    return test
