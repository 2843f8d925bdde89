"""The results of tests."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import check_number
from .._base.display import Displayed, Table
from .._base.errors import InputError
from .._base.numbers import shown, shown_count, shown_p
from .._fitting.selection import Selection
from .._runtime.arrays import in_float64
from . import effects
from .analysis import Analysis
from .method import HAZARD_RATIO, Effect
from .sensitivity import EValue, e_value, in_words

if TYPE_CHECKING:
    import pandas as pd

    from .oslr import Request

_BY_FAMILY = ("family", "delta", "expected", "hazard_ratio", "low", "high", "pvalue", "notes")


class Interval(NamedTuple):
    low: float
    high: float


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class OslrResult(Displayed):
    """A one-sample test. A negative `statistic` favours the trial.

    Attributes:
        observed, expected: Events; in a restricted-mean test, the two means. `expected` is for a
            hazard ratio of 1, whatever `null_ratio` is.
        v1, v2: The trial's and the reference's parts of the variance, per trial patient and under
            the null hypothesis. `v2` is 0 in an uncorrected test.
        between_study_sd: The SD of the trial's log hazard about the reference that was allowed for.
        reference_share, between_study_share: Their parts of the whole variance. The first counts
            V2 whether or not the test corrected for it.
    """

    observed: float
    expected: float
    v1: float
    v2: float
    statistic: float
    pvalue: float
    reference_share: float
    hazard_ratio: float
    n: int
    method: str
    alternative: str
    failed_resamples: int = 0
    notes: tuple[str, ...] = ()
    null_ratio: float = 1.0
    between_study_sd: float = 0.0
    between_study_share: float = 0.0
    _analysis: Analysis
    _request: "Request"
    # The notes that were also warnings.
    _caveats: tuple[str, ...]

    @classmethod
    def _of(
        cls, analysis: Analysis, notes: Iterable[str], caveats: list[str], request: "Request"
    ) -> "OslrResult":
        fields, own = analysis.summary()
        return cls(
            **fields,
            notes=(*own, *notes, *caveats),
            _analysis=analysis,
            _request=request,
            _caveats=tuple(caveats),
        )

    @property
    def _effect(self) -> Effect:
        return self._analysis.procedure.method.effect

    @property
    def _title(self) -> str:
        return self._analysis.title

    @in_float64
    def confidence_interval(self, confidence_level: float = 0.95) -> Interval:
        """The hazard ratios that this test would not reject; one-sided if the test is.

        For a restricted-mean test it is the interval of `observed − expected`.
        """
        critical = self._analysis.critical_values(_alpha(confidence_level))
        if self._effect != HAZARD_RATIO:
            return Interval(*self._analysis.differences_at(critical))
        return Interval(*map(self._analysis.ratio_where, critical[::-1]))

    @in_float64
    def tipping_point(self, confidence_level: float = 0.95) -> float:
        """The `null_ratio` at which the result stops being significant; NaN if it is not now.

        It is the least bias that explains the result away. 0.87 says that patients whose hazard
        was 13% lower than the controls' for other reasons than treatment would do so.
        """
        lowest, highest = self._analysis.critical_values(_alpha(confidence_level))
        self._analysis.check_one_ratio()
        if lowest < self.statistic < highest:
            return np.float64(math.nan)
        return self._analysis.ratio_where(lowest if self.statistic <= lowest else highest)

    def e_value(self, confidence_level: float = 0.95) -> EValue:
        """The E-values (VanderWeele & Ding 2017) of the hazard ratio and of the tipping point.

        An unrecorded difference must have a risk ratio at least this large, both with being in the
        trial and with the event, to move each to `null_ratio`. The second is 1 if the result is
        not significant.
        """
        limit = self.tipping_point(confidence_level) / self.null_ratio
        estimate = e_value(self.hazard_ratio / self.null_ratio)
        return EValue(estimate, 1.0 if math.isnan(limit) else e_value(limit))

    @in_float64
    def by_family(self, confidence_level: float = 0.95) -> "pd.DataFrame":
        """The result under each candidate of `oj.select`, since a wrong family is a bias too.

        `delta` is the family's AIC or BIC less the best one's. A bootstrap is not repeated: the
        table then has the normal p-values.
        """
        import pandas as pd

        return pd.DataFrame(self._family_rows(confidence_level), columns=list(_BY_FAMILY))

    @in_float64
    def effects(self, at: ArrayLike = (), confidence_level: float = 0.95) -> "pd.DataFrame":
        """Survival and the restricted mean `at` these times, and the median, with intervals.

        The `trial` columns are from its Kaplan-Meier curve. The `reference` is standardised to the
        trial's patients. Its intervals, and those of the `difference`, include its sampling error
        and any variation between studies. They are two-sided. A median or limit that is not
        reached within the follow-up is infinite, and one that cannot be estimated is NaN.
        """
        import pandas as pd

        return pd.DataFrame(self._effect_rows(at, confidence_level), columns=effects.COLUMNS)

    @in_float64
    def _effect_rows(self, at: ArrayLike, level: float) -> list[tuple[Any, ...]]:
        return effects.effect_rows(*self._analysis.curves(), at, 1 - _alpha(level))

    @in_float64
    def _family_rows(self, level: float) -> list[tuple[Any, ...]]:
        if not isinstance(selection := self._request.reference, Selection):
            raise InputError("by_family needs several families. Test the result of oj.select.")
        rows = []
        for fit, (name, *_, delta) in zip(selection.fits, selection._ranking(), strict=True):
            own, numbers = self._request.varied(reference=fit), [math.nan] * 5
            if isinstance(own, OslrResult):
                limits = own._interval_or_none(level) if own._effect == HAZARD_RATIO else None
                numbers = [own.expected, own.hazard_ratio, *(limits or numbers[:2]), own.pvalue]
            rows.append(
                (name, delta, *numbers, own if isinstance(own, str) else " ".join(own.notes))
            )
        return rows

    def _interval_or_none(self, level: float) -> Interval | None:
        try:
            return self.confidence_interval(level)
        except InputError:
            return None

    def _bias_in_words(self, level: float) -> list[str]:
        try:
            tipping_point = self.tipping_point(level)
        except InputError:
            return []
        usable = 0 < tipping_point < math.inf
        return [in_words(tipping_point, self.null_ratio, level)] if usable else []

    def _table(self, level: float | None = None) -> Table:
        """The interval is at 95% unless a `level` is given, and then says if it is one-sided."""
        noun, means = self._effect.counted, self._effect != HAZARD_RATIO
        effect, varying = [], []
        if len(self._analysis.procedure.weights) < 2:
            found = self._interval_or_none(level or 0.95)
            limits = " to ".join(shown(x, "infinity") for x in found) if found else "not available"
            estimate = self.observed - self.expected if means else self.hazard_ratio
            kind = "one-sided " * bool(level and self.alternative != "two-sided")
            interval = f"{kind}{100 * (level or 0.95):g}% interval {limits}"
            effect = [(self._effect.label, f"{shown(estimate)} ({interval})")]
        if sd := self.between_study_sd:
            share = f"{self.between_study_share:.0%} of the full variance"
            varying = [("between-study SD", f"{shown(sd)} ({share})")]
        rows = [
            ("patients", self.n),
            (f"observed {noun}", shown_count(self.observed)),
            (f"expected {noun}", shown(self.expected)),
            ("V1 (trial)", shown(self.v1)),
            ("V2 (reference)", shown(self.v2)),
            ("reference's share", f"{self.reference_share:.0%} of the full variance"),
            *varying,
            ("Z", f"{self.statistic:.3f}"),
            ("p-value", f"{shown_p(self.pvalue)} ({self.alternative})"),
            *effect,
        ]
        notes = [*self._bias_in_words(level or 0.95), *self.notes]
        return Table(self._title[0].upper() + self._title[1:], (), rows, notes)


def _alpha(confidence_level: float) -> float:
    return 1 - check_number("confidence_level", confidence_level, 0, 1)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class LogrankResult(Displayed):
    """The two-sample test: the trial's `observed` and `expected` events, and their `variance`."""

    observed: float
    expected: float
    variance: float
    statistic: float
    pvalue: float
    alternative: str

    def _table(self) -> Table:
        rows = [
            ("observed in the trial", self.observed),
            ("expected in the trial", shown(self.expected)),
            ("Z", f"{self.statistic:.3f}"),
            ("p-value", f"{shown_p(self.pvalue)} ({self.alternative})"),
        ]
        return Table("Two-sample log-rank test", (), rows)
