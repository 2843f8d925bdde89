"""The result of one analysis of a trial with several, and inference that allows for stopping.

After the trial has stopped, p-values follow the stage-wise ordering (Tsiatis, Rosner & Mehta 1984):
a stop for efficacy is more extreme than any later result, and a binding stop for futility less so.
At any look, the repeated confidence interval (Jennison & Turnbull 1989) has the hazard ratios
against which that look's Z would not cross its bound, on either side.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from .._inference import Interval, OslrResult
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
    option,
)
from .boundaries import Boundaries, crossing_chances, probit, spending_bounds
from .conditional_power import Forecast
from .data_cuts import DataCut
from .look_summary import LookSummary, OfLogRatio
from .plan import Period, Plan

# A limit that is not within this log hazard ratio is 0 or infinite. Most are within the second.
_FARTHEST_LOG_RATIO, _USUAL_LOG_RATIO = 30, 2


class DesignOfLook(Protocol):
    """What a look and its report ask of the design. It is a `MonitoredDesign`."""

    @property
    def alpha(self) -> float: ...

    @property
    def method(self) -> str: ...

    @property
    def boundaries(self) -> Boundaries: ...

    @property
    def _plan(self) -> Plan: ...

    def tables(self) -> list[Table]: ...

    def _boundaries_after(self, look: "Look | None") -> Boundaries: ...

    def _save_with(self, looks: "Sequence[Look]", path: PathLike, *, replace: bool) -> None: ...


class MonitoringState(NamedTuple):
    """What a look passes on to later looks and to its own results.

    Attributes:
        boundaries: The design's, as they stood for this look.
        forecast: None at the final analysis, and if that is overdue.
        correlation: Of all the looks so far.
        period: The times since entry that it counted, as every later look must.
        result: The test of these data alone. A look that was loaded has none.
    """

    design: DesignOfLook
    previous: "Look | None"
    boundaries: Boundaries
    summary: LookSummary
    cut: DataCut
    forecast: Forecast | None
    correlation: np.ndarray
    period: Period
    result: OslrResult | None = None


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Look(Displayed):
    """One analysis of a two-stage or sequential trial.

    `decision` is "continue", "futility" or "efficacy" at an interim, and "efficacy" or
    "no efficacy" at the end. Efficacy is `statistic` ≤ `efficacy_bound`. The p-value, the hazard
    ratio and its interval allow for the stopping rule, and are NaN while the trial goes on. Until
    then there is `repeated_confidence_interval`.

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
    _state: MonitoringState

    @property
    def design(self) -> DesignOfLook:
        return self._state.design

    @property
    def previous(self) -> "Look | None":
        return self._state.previous

    @property
    def history(self) -> "tuple[Look, ...]":
        """The trial's looks up to and including this one."""
        return (*self.previous.history, self) if self.previous else (self,)

    @property
    def boundaries(self) -> Boundaries:
        """The planned bounds."""
        return self._state.boundaries

    @property
    @in_float64
    def pvalue(self) -> float:
        """One-sided. It is at most the design's `alpha` exactly if the decision is efficacy."""
        return math.nan if self.decision == "continue" else float(self._pvalue_at(None))

    @property
    def hazard_ratio(self) -> float:
        """The median-unbiased estimate, which is as often too high as too low."""
        return self._solve_ratio(0.5)

    def confidence_interval(self, confidence_level: float | None = None) -> Interval:
        """A two-sided interval for the hazard ratio, once the trial has stopped.

        The default level is 1 − 2 `alpha`, at which the upper limit agrees with the decision.
        """
        tail = self.design.alpha
        if confidence_level is not None:
            tail = (1 - check_number("confidence_level", confidence_level, 0, 1)) / 2
        return Interval(self._solve_ratio(1 - tail), self._solve_ratio(tail))

    @in_float64
    def repeated_confidence_interval(self) -> Interval:
        """An interval for the hazard ratio that may be reported whether or not the trial stops.

        Those of all the looks cover the true ratio together, with a chance of 1 − 2 `alpha`. It is
        from 0 to infinity at a look that spends nothing.
        """
        bound = self.efficacy_bound
        if self.boundaries.binding and self.previous:
            # A bound that relies on a stop for futility holds only for the null hypothesis.
            free = dataclasses.replace(self.boundaries, binding=False, n_fixed=0)
            earlier = [look.efficacy_bound for look in self.previous.history]
            numbers = [look.number for look in self.history]
            bound = min(bound, free.recompute(numbers, earlier, self._state.correlation)[-1])
        test = self._state.summary.test
        return Interval(_invert(test, -bound), _invert(test, bound))

    @in_float64
    def conditional_power(self, hazard_ratio: float) -> float:
        """The chance of efficacy at the final analysis, if this is the true hazard ratio.

        It allows for the reference's error, and ignores stops at any looks in between. It is 1
        after efficacy, and 0 after a final analysis without.
        """
        ratio, forecast = check_number("hazard_ratio", hazard_ratio), self._state.forecast
        if self.stage == "final" or self.decision == "efficacy":
            return float(self.decision == "efficacy")
        if forecast is None:
            raise InputError(_describe_overdue())
        boundaries, history = self.design._boundaries_after(self), self.history
        numbers = [look.number for look in history]
        numbers += range(self.number + 1, len(boundaries.times) + 1)
        applied = [look.efficacy_bound for look in history]

        def last_bound(correlation: np.ndarray) -> float:
            return boundaries.recompute(numbers, applied, correlation)[-1]

        summaries = [look._state.summary for look in history]
        return forecast.conditional_power(summaries, ratio, last_bound)

    @property
    def conditional_power_assumes(self) -> str | None:
        """A sentence on what was taken to be still to come."""
        return None if self._state.forecast is None else self._state.forecast.assumed

    @property
    def suggested_ratios(self) -> list[float]:
        """At which to show conditional power: a constant planned ratio, and the one seen."""
        if self._state.forecast is None or self.decision == "efficacy":
            return []
        planned = self.design._plan.constant_ratio
        ratios = [] if planned is None else [planned]
        if self.design._plan.requested.method.is_built_in:
            seen = self.observed / self.expected
        else:
            seen = _invert(self._state.summary.test, 0.0)
        seen = float(f"{seen:.2g}")
        if 0 < seen < math.inf and seen not in ratios:
            ratios.append(seen)
        return ratios

    @property
    def paper(self) -> OslrResult | None:
        """The paper's corrected test of these data, which ignores the stopping rule.

        It is None if that is the design's own test, and for a look that was loaded.
        """
        return None if self._state.result is None else self._state.result.paper

    def unadjusted_result(self) -> OslrResult:
        """The design's test of these data as if they were the only ones."""
        if self._state.result is None:
            raise InputError(
                "A saved look holds no patients, which a report needs. Run the look again on its "
                "data."
            )
        return self._state.result

    def save(self, path: PathLike, *, replace: bool = False) -> None:
        """Write the design with its looks up to this one, and no patient's row.

        `oj.load_design` reads it, and the next look of that design follows this one. `replace`
        also replaces a file of another kind, or another look.
        """
        self.design._save_with(self.history, path, replace=replace)

    @in_float64
    def _solve_ratio(self, pvalue: float) -> float:
        """The hazard ratio against which the trial has this p-value."""
        if self.decision == "continue":
            return math.nan
        if self._pvalue_at(-_FARTHEST_LOG_RATIO) <= pvalue + 1e-9:
            return 0.0
        return _invert(lambda at: probit(self._pvalue_at(at)), probit(pvalue))

    @functools.cached_property
    def _pvalue_at(self) -> OfLogRatio:
        return _order_stagewise(self.history)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_pvalue_at"}

    def _table(self) -> Table:
        scores = {
            "share of the information": self.information,
            "Z": self.statistic,
            "efficacy if Z is at most": self.efficacy_bound,
            "futility if Z is at least": self.futility_bound,
            "correlation with the look before": self.correlation,
        }
        rows: list[tuple[str, object]] = [
            ("patients", self.n),
            ("observed events", self.observed),
            ("expected events", format_number(self.expected)),
            *((name, f"{value:.3f}") for name, value in scores.items() if math.isfinite(value)),
            ("decision", self.decision),
        ]
        confidence, notes = f"{100 - 200 * self.design.alpha:g}%", list[str](self.notes)
        if self.stage == "interim" and math.isfinite(self.efficacy_bound):
            low, high = self.repeated_confidence_interval()
            upper = format_number(high) if math.isfinite(high) else "infinity"
            limits = f"{format_number(low)} to {upper}"
            rows.append((f"repeated {confidence} interval", f"hazard ratio {limits}"))
        if ratios := self.suggested_ratios:
            powers = (f"{self.conditional_power(r):.3f} at a ratio of {r:.3g}" for r in ratios)
            rows.append(("conditional power", ", ".join(powers)))
            notes.insert(0, str(self.conditional_power_assumes))
        elif self.decision == "continue" and self._state.forecast is None:
            notes.insert(0, _describe_overdue())
        if self.decision != "continue":
            ratio = format_estimate(self.hazard_ratio, *self.confidence_interval(), "infinity")
            rows.append(("p-value, one-sided", format_pvalue(self.pvalue)))
            rows.append((f"hazard ratio ({confidence} interval)", ratio))
            notes.insert(0, "The p-value and the hazard ratio allow for the stopping rule.")
        title, n_planned = f"{self.stage.capitalize()} analysis", len(self.boundaries.times)
        if self.stage == "interim" and n_planned > 2:
            title += f", look {self.number} of {n_planned}"
        return Table(title, (), rows, notes)


def _describe_overdue() -> str:
    return (
        "These data reach past the planned end of the trial. For conditional power, give the look "
        f"the time until the final analysis, as {option('remaining')}."
    )


def _invert(z: Callable[[float], float], value: float) -> float:
    """The hazard ratio at whose log `z`, which falls as the ratio grows, has this value."""
    from scipy.optimize import brentq

    def excess(log_ratio: float) -> float:
        return z(log_ratio) - value

    for reach in (_USUAL_LOG_RATIO, _FARTHEST_LOG_RATIO):
        if excess(-reach) > 0 > excess(reach):
            return math.exp(brentq(excess, -reach, reach, xtol=1e-8))
    return 0.0 if excess(_FARTHEST_LOG_RATIO) < 0 else math.inf


def _order_stagewise(looks: Sequence[Look]) -> OfLogRatio:
    """The trial's p-value as a function of the hazard ratio that is tested.

    It is the chance of crossing an earlier bound for efficacy, or of reaching the last look with a
    lower Z. Each bound and that Z are first turned into normal scores. The scores are shifted so
    that a result on its bound has the alpha spent as its p-value, which makes p and decision agree.
    """
    *earlier, last = looks
    correlation = last._state.correlation
    efficacy = [look._state.summary.normal_score(look.efficacy_bound) for look in looks]
    futility = [
        look._state.summary.normal_score(last.boundaries.binding_futility(look.number))
        for look in earlier
    ]

    # The scores at which normal looks would spend just what was planned. Enough trials must get
    # past the stops for futility to spend it.
    relied_on = [max(score(None), probit(1.5 * last.alpha_spent)) for score in futility]
    exact: list[float] = []
    for k, score in enumerate(efficacy):
        if math.isfinite(score(None)):
            spent = [look.alpha_spent for look in looks[: k + 1]]
            exact = spending_bounds(spent, correlation, earlier=exact, futility=relied_on)
        else:
            exact.append(score(None))
    gaps = [bound - score(None) for bound, score in zip(exact, efficacy, strict=True)]
    shifts = [gap if math.isfinite(gap) else 0.0 for gap in gaps]
    if last.stage != "final" and last.decision != "efficacy":
        shifts[-1] = 0.0
    scores = [*efficacy[:-1], last._state.summary.normal_score()]

    @functools.cache
    def pvalue(log_ratio: float | None) -> float:
        below = [score(log_ratio) + shift for score, shift in zip(scores, shifts, strict=True)]
        above = [score(log_ratio) for score in futility]
        return min(crossing_chances(below, above, correlation).sum(), 1.0)

    return pvalue
