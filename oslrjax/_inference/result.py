"""The result of a one-sample test."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._fitting import Selection
from .._runtime import in_float64
from .._util import (
    Displayed,
    InputError,
    Note,
    Table,
    check_number,
    p_equals,
    shown,
    shown_count,
    shown_p,
)
from . import effects, periods
from .analysis import Analysis
from .options import PAPER_METHOD, build_spec
from .sensitivity import EValue, e_value, in_words
from .statistic import ALTERNATIVES, HAZARD_RATIO
from .weight import weight_name

if TYPE_CHECKING:
    import pandas as pd

BY_FAMILY = ("family", "delta", "expected", "hazard_ratio", "low", "high", "pvalue", "notes")


class Interval(NamedTuple):
    low: float
    high: float


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class OslrResult(Displayed):
    """A one-sample test. A negative `statistic` favours the trial.

    Attributes:
        observed, expected: Events; in a restricted-mean test, the two means. `expected` is for a
            hazard ratio of 1, whatever `null_ratio` is. In the `cox` test it is that of the two
            cohorts together, as in a two-sample log-rank test.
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
    notes: tuple[Note, ...] = ()
    null_ratio: float = 1.0
    between_study_sd: float = 0.0
    between_study_share: float = 0.0
    _analysis: Analysis

    @property
    def paper(self) -> "OslrResult | None":
        """The paper's corrected test over the same period; None if it cannot be made."""
        return self._paper if isinstance(self._paper, OslrResult) else None

    @property
    def cox(self) -> "OslrResult | None":
        """The test that needs no family; None if it cannot be made, as without control rows."""
        return self._cox if isinstance(self._cox, OslrResult) else None

    @functools.cached_property
    def _paper(self) -> "OslrResult | str":
        ran = self._analysis.outcome.spec
        return self._by_method(PAPER_METHOD, t_min=ran.t_min, t_max=ran.t_max)

    @functools.cached_property
    def _cox(self) -> "OslrResult | str":
        return self._by_method("cox")

    def _by_method(self, method: str, **period: float | None) -> "OslrResult | str":
        """The same hypothesis under another method, or why it cannot be tested so."""
        if self.method == "milestone":
            return "It needs a curve, and a published figure is known at one time alone."
        plain = {"w": 0.5, "correct": True, "variance": "model", "weights": (), "resamples": None}
        chosen = {"method": build_spec(method=method).method, "reselect": False}
        return varied(self, spec=self._analysis.spec.replace(**plain, **chosen, **period))

    def _alpha(self, confidence_level: float | None) -> float:
        return self._analysis.spec.level if confidence_level is None else _alpha(confidence_level)

    @in_float64
    def confidence_interval(self, confidence_level: float | None = None) -> Interval:
        """The hazard ratios that this test would not reject; one-sided if the test is.

        The level is by default the one that is printed: 95%, or 97.5% for a one-sided test. For a
        restricted-mean test it is the interval of `observed − expected`.
        """
        own, alpha = self._analysis, self._alpha(confidence_level)
        if own.spec.method.effect != HAZARD_RATIO:
            return Interval(*own.difference_interval(alpha))
        return Interval(own.limit(alpha, upper=False), own.limit(alpha, upper=True))

    @in_float64
    def tipping_point(self, confidence_level: float | None = None) -> float:
        """The `null_ratio` at which the result stops being significant; NaN if it is not now.

        It is the least bias that explains the result away. 0.87 says that patients whose hazard
        was 13% lower than the controls' for other reasons than treatment would do so.
        """
        lowest, highest = self._analysis.critical_values(alpha := self._alpha(confidence_level))
        self._analysis.check_one_ratio()
        if lowest < self.statistic < highest:
            return np.float64(math.nan)
        return self._analysis.limit(alpha, upper=self.statistic <= lowest)

    def e_value(self, confidence_level: float | None = None) -> EValue:
        """The E-values (VanderWeele & Ding 2017) of the hazard ratio and of the tipping point.

        An unrecorded difference must have a risk ratio at least this large, both with being in the
        trial and with the event, to move each to `null_ratio`. The second is 1 if the result is
        not significant.
        """
        limit = self.tipping_point(confidence_level) / self.null_ratio
        estimate = e_value(self.hazard_ratio / self.null_ratio)
        return EValue(estimate, 1.0 if math.isnan(limit) else e_value(limit))

    @in_float64
    def by_family(self, confidence_level: float | None = None) -> "pd.DataFrame":
        """The result under each candidate of `oj.select`, since a wrong family is a bias too.

        `delta` is the family's AIC or BIC less the best one's. A bootstrap is not repeated: the
        table then has the normal p-values. For a `cox` result it has each family's default test.
        """
        import pandas as pd

        rows = family_rows(self, confidence_level)
        return pd.DataFrame(rows, columns=list(BY_FAMILY))

    @in_float64
    def effects(self, at: ArrayLike = (), confidence_level: float = 0.95) -> "pd.DataFrame":
        """Survival and the restricted mean `at` these times, and the median, with intervals.

        The `trial` columns are from its Kaplan-Meier curve. The `reference` is standardised to the
        trial's patients. Its intervals, and those of the `difference`, include its sampling error
        and any variation between studies. They are two-sided. A median or limit that is not
        reached within the follow-up is infinite, and one that cannot be estimated is NaN.
        """
        import pandas as pd

        rows = effects.effect_rows(self._analysis, at, 1 - _alpha(confidence_level))
        return pd.DataFrame(rows, columns=effects.COLUMNS)

    @in_float64
    def by_period(self, at: ArrayLike = (), confidence_level: float = 0.95) -> "pd.DataFrame":
        """The hazard ratio in each period of follow-up, with its corrected two-sided interval.

        The periods meet `at` these times, and by default at round ones. `constant_pvalue`, which is
        the same in every row, tests whether one ratio holds in all.
        """
        import pandas as pd

        found = periods.by_period(self._analysis, at, 1 - _alpha(confidence_level))
        table = pd.DataFrame(found.rows, columns=list(periods.Period._fields))
        return table.assign(constant_pvalue=found.pvalue)

    def _table(self) -> Table:
        """The interval has the test's usual level: 95%, or 97.5% if it is one-sided."""
        spec, title = self._analysis.spec, self._analysis.record.title
        is_default = spec.method.checks_model and not spec.weights
        noun, level = spec.method.effect.counted, 1 - spec.level
        effect, varying = [], []
        if not spec.is_combination:
            effect = [(spec.method.effect.label, effect_in_words(self))]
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
            *([("Z of the paper's test", f"{_papers_z(self):.3f}")] if is_default else []),
            ("Z from r*" if is_default else "Z", f"{self.statistic:.3f}"),
            ("p-value", f"{shown_p(self.pvalue)} ({self.alternative})"),
            *effect,
        ]
        if is_default and (cox := self.cox):
            rows.append(("with no family (cox)", f"{effect_in_words(cox)}, {p_equals(cox.pvalue)}"))
        tipping_point = usable_tipping_point(self)
        bias = [in_words(tipping_point, self.null_ratio, level)] if tipping_point else []
        return Table(title[0].upper() + title[1:], (), rows, [*bias, *self.notes])


@in_float64
def _papers_z(result: OslrResult) -> float:
    outcome = result._analysis.outcome
    paper = outcome.spec.replace(method=build_spec(method=PAPER_METHOD).method)
    return float(outcome._replace(spec=paper).test().z)


def analysis_of(result: OslrResult) -> Analysis:
    return result._analysis


def at_level(result: OslrResult, alpha: float | None) -> OslrResult:
    """The same result, to be shown at this significance level."""
    own = result._analysis
    changed = dataclasses.replace(own, spec=own.spec.replace(alpha=alpha))
    return dataclasses.replace(result, _analysis=changed)


def result_of(analysis: Analysis) -> tuple[OslrResult, tuple[Note, ...]]:
    """The public result, and those of its notes that are warnings."""
    outcome, record, n = analysis.outcome, analysis.record, len(analysis.trial.event)
    spec, tested = outcome.spec, outcome.test()
    if np.isnan(tested.z):
        raise InputError(
            f"The {spec.title} cannot be computed: the joint model of both cohorts has no regular "
            "maximum. Use method='signed_root' or a simpler family."
        )
    index, notes, statistic = 0, [], tested.z
    if spec.is_combination:
        z = spec.components(outcome.counts, outcome.log_ratio())[0]
        index = int(np.argmax([-z, z, np.abs(z)][ALTERNATIVES.index(spec.alternative)]))
        each = (f"{weight_name(w)} {x:.3f}" for w, x in zip(spec.weights, z, strict=True))
        text = f"Z by weight: {', '.join(each)}. The table shows the most extreme."
        notes.append(Note("z_by_weight", text, z=tuple(z)))
        statistic = z[index]
    own, reference, studies = (part[index] for part in outcome.variances())
    counts, (ratio, biased) = outcome.counts_at(0.0), analysis.hazard_ratio(tested)
    record = (analysis := analysis.with_caveats(biased)).record
    # Counts are sums over patients, and a restricted mean is an average.
    per_patient = 1 / n if spec.method.effect == HAZARD_RATIO else n
    result = OslrResult(
        observed=counts.observed[index],
        expected=counts.expected[index],
        v1=own * per_patient,
        v2=reference * per_patient * spec.correct,
        statistic=np.float64(statistic),
        pvalue=analysis.pvalue(),
        reference_share=reference / (own + reference + studies),
        hazard_ratio=ratio,
        n=n,
        method=spec.method.name,
        alternative=spec.alternative,
        failed_resamples=record.failed_resamples,
        notes=(*notes, *record.notes),
        null_ratio=spec.null_ratio,
        between_study_sd=float(np.sqrt(outcome.effect.variance)),
        between_study_share=studies / (own + reference + studies),
        _analysis=analysis,
    )
    return result, record.caveats


@in_float64
def varied(result: OslrResult, **changes: Any) -> OslrResult | str:
    """See `Analysis.rerun`."""
    own = result._analysis.rerun(**changes)
    try:
        return own if isinstance(own, str) else result_of(own)[0]
    except InputError as error:
        return str(error)


def family_rows(result: OslrResult, level: float | None) -> list[tuple[Any, ...]]:
    if not isinstance(selection := result._analysis.source, Selection):
        raise InputError("by_family needs several families. Test the result of oj.select.")
    rows, criterion, spec = [], selection.criterion, result._analysis.spec
    if not spec.method.uses_curve:
        spec = spec.replace(method=build_spec().method)
    for fit in selection.fits:
        own, numbers = varied(result, source=fit, spec=spec), [math.nan] * 5
        if isinstance(own, OslrResult):
            limits = None if math.isnan(own.hazard_ratio) else interval_or_none(own, level)
            numbers = [own.expected, own.hazard_ratio, *(limits or numbers[:2]), own.pvalue]
        delta = getattr(fit, criterion) - getattr(selection.best, criterion)
        notes = own if isinstance(own, str) else " ".join(own.notes)
        rows.append((fit.family.name, delta, *numbers, notes))
    return rows


def interval_or_none(result: OslrResult, level: float | None) -> Interval | None:
    try:
        return result.confidence_interval(level)
    except InputError:
        return None


def effect_in_words(result: OslrResult) -> str:
    """The estimate with its interval, at the level of the analysis."""
    spec = result._analysis.spec
    found = interval_or_none(result, 1 - spec.level)
    limits = " to ".join(shown(x, "infinity") for x in found) if found else "not available"
    means = spec.method.effect != HAZARD_RATIO
    estimate = result.observed - result.expected if means else result.hazard_ratio
    kind = "one-sided " * (result.alternative != "two-sided")
    return f"{shown(estimate)} ({kind}{100 * (1 - spec.level):g}% interval {limits})"


def usable_tipping_point(result: OslrResult) -> float | None:
    """At the level of the analysis, if there is one."""
    try:
        found = result.tipping_point(1 - result._analysis.spec.level)
    except InputError:
        return None
    return found if 0 < found < math.inf else None


def _alpha(confidence_level: float) -> float:
    return 1 - check_number("confidence_level", confidence_level, 0, 1)
