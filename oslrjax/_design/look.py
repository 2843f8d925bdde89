"""The result of one analysis of a two-stage trial."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

from .._base.checks import check_number
from .._base.display import Displayed, Table
from .._base.numbers import shown, shown_p, with_interval
from .._inference.result import Interval, OslrResult, analysis_of
from .._runtime.arrays import in_float64
from .search import Rules
from .stagewise import OfRatio, Spending, ratio_with, stagewise


class Conduct(NamedTuple):
    """What a look knows of how it came about."""

    # Its record includes the design.
    test: OslrResult
    rules: Rules
    spending: Spending
    design: Table
    interim: "Look | None" = None


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Look(Displayed):
    """One analysis of a two-stage trial.

    `decision` is "continue", "futility" or "efficacy" at the interim, and "efficacy" or
    "no efficacy" at the end. Efficacy is `statistic` ≤ `efficacy_bound`. The p-value, the hazard
    ratio and its interval allow for the stopping rule, and are NaN while the trial goes on.
    """

    stage: str
    decision: str
    statistic: float
    efficacy_bound: float
    futility_bound: float
    correlation: float
    observed: float
    expected: float
    n: int
    notes: tuple[str, ...]
    _conduct: Conduct

    @property
    @in_float64
    def pvalue(self) -> float:
        """One-sided. It is at most the design's `alpha` exactly if the decision is efficacy."""
        return math.nan if self.decision == "continue" else float(self._pvalue_at(None))

    @property
    def hazard_ratio(self) -> float:
        """The median-unbiased estimate: it is as often too high as too low."""
        return self._ratio_with(0.5)

    def confidence_interval(self, confidence_level: float | None = None) -> Interval:
        """A two-sided interval for the hazard ratio.

        The default level is 1 − 2 `alpha`, at which the upper limit agrees with the decision.
        """
        tail = self._conduct.spending.alpha
        if confidence_level is not None:
            tail = (1 - check_number("confidence_level", confidence_level, 0, 1)) / 2
        return Interval(self._ratio_with(1 - tail), self._ratio_with(tail))

    @in_float64
    def _ratio_with(self, pvalue: float) -> float:
        return math.nan if self.decision == "continue" else ratio_with(self._pvalue_at, pvalue)

    @functools.cached_property
    def _pvalue_at(self) -> OfRatio:
        own, looks = self._conduct, filter(None, (self._conduct.interim, self))
        early, late, *_ = *(analysis_of(conduct_of(x).test).outcome for x in looks), None
        return stagewise(own.rules, own.spending, early, late, self.correlation)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_pvalue_at"}

    def _table(self) -> Table:
        scores = {
            "Z": self.statistic,
            "efficacy if Z is at most": self.efficacy_bound,
            "futility if Z is at least": self.futility_bound,
            "correlation of the looks": self.correlation,
        }
        rows = [
            ("patients", self.n),
            ("observed events", self.observed),
            ("expected events", shown(self.expected)),
            *((name, f"{x:.3f}") for name, x in scores.items() if math.isfinite(x)),
            ("decision", self.decision),
        ]
        notes = list(self.notes)
        if self.decision != "continue":
            ratio = with_interval(self.hazard_ratio, *self.confidence_interval(), "infinity")
            rows += [
                ("p-value, one-sided", shown_p(self.pvalue)),
                (f"hazard ratio ({100 - 200 * self._conduct.spending.alpha:g}% interval)", ratio),
            ]
            notes.insert(0, "The p-value and the hazard ratio allow for the stopping rule.")
        return Table(f"{self.stage.capitalize()} analysis", (), rows, notes)


def conduct_of(look: Look) -> Conduct:
    return look._conduct
