"""`OslrResult`: a one-sample test as the user sees it.

It holds the numbers of an `Analysis`, and asks that analysis for whatever is computed on demand:
intervals, other tests of the same hypothesis, and effects by time, period, subgroup or family.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._fitting import Selection
from .._protocol import Capability
from .._runtime import in_float64
from .._util import (
    Displayed,
    InputError,
    Note,
    Table,
    check_number,
    format_count,
    format_number,
    format_pvalue,
    option,
    state_pvalue,
    warn,
)
from .analysis import Analysis
from .effects import EFFECT_COLUMNS, tabulate_effects
from .interface import Method
from .options import PAPER_METHOD, build_spec
from .periods import Period, by_period
from .statistic import ALTERNATIVES, HAZARD_RATIO
from .subgroups import by_subgroup
from .time_weights import weight_name

if TYPE_CHECKING:
    import pandas as pd


class Interval(NamedTuple):
    """The limits of a confidence interval. A side that is open is 0 or infinite."""

    low: float
    high: float


class EValue(NamedTuple):
    """For the estimated hazard ratio, and for its confidence limit nearer to the hypothesis."""

    estimate: float
    limit: float


class FamilyRow(NamedTuple):
    """The test under one candidate family. If it cannot be made, the `notes` say why."""

    family: str
    delta: float
    expected: float = math.nan
    hazard_ratio: float = math.nan
    low: float = math.nan
    high: float = math.nan
    pvalue: float = math.nan
    notes: str = ""


FAMILY_COLUMNS = FamilyRow._fields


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
        used = self._analysis.outcome.spec
        method = build_spec(method=PAPER_METHOD).method
        if Capability.COMPETING in used.method.requires:
            method = used.method.with_papers_statistic()
            if "w" not in method.options:
                return "The paper's test compares hazards, and this one the incidence at one time."
        return self._retest(method, t_min=used.t_min, t_max=used.t_max, has_period=used.has_period)

    @functools.cached_property
    def _cox(self) -> "OslrResult | str":
        if Capability.COMPETING in self._analysis.spec.method.requires:
            return "The cox test compares cause-specific hazards, and this one the incidence."
        return self._retest(build_spec(method="cox").method)

    def _retest(self, method: Method, **period: float | bool | None) -> "OslrResult | str":
        """The same hypothesis under another method's usual settings, or why it cannot be tested."""
        if self._analysis.spec.method.uses_milestone:
            return "It needs a curve, and a published figure is known at one time alone."
        spec = self._analysis.spec.replace(
            method=method,
            w=0.5,
            correct=True,
            variance="model",
            weights=(),
            resamples=None,
            reselect=False,
            **period,
        )
        return rerun_result(self, spec=spec)

    def _alpha(self, confidence_level: float | None) -> float:
        if confidence_level is None:
            return self._analysis.spec.level
        return 1 - check_confidence_level(confidence_level)

    @in_float64
    def confidence_interval(self, confidence_level: float | None = None) -> Interval:
        """The hazard ratios that this test would not reject; one-sided if the test is.

        The level is by default the one that is printed: 95%, or 97.5% for a one-sided test. For a
        restricted-mean test it is the interval of `observed − expected`.
        """
        analysis, alpha = self._analysis, self._alpha(confidence_level)
        if analysis.spec.method.effect != HAZARD_RATIO:
            return Interval(*analysis.difference_interval(alpha))
        return Interval(analysis.limit(alpha, upper=False), analysis.limit(alpha, upper=True))

    @in_float64
    def tipping_point(self, confidence_level: float | None = None) -> float:
        """The `null_ratio` at which the result stops being significant; NaN if it is not now.

        It is the least bias that explains the result away. 0.87 says that patients whose hazard
        was 13% lower than the controls' for other reasons than treatment would do so.
        """
        alpha = self._alpha(confidence_level)
        lowest, highest = self._analysis.critical_values(alpha)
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
        return compute_e_values(
            self.hazard_ratio, self.tipping_point(confidence_level), self.null_ratio
        )

    @in_float64
    def by_family(self, confidence_level: float | None = None) -> "pd.DataFrame":
        """The result under each candidate of `oj.select`, since a wrong family is a bias too.

        `delta` is the family's AIC or BIC less the best one's. A bootstrap is not repeated: the
        table then has the normal p-values. For a `cox` result it has each family's default test.
        """
        import pandas as pd

        return pd.DataFrame(tabulate_families(self, confidence_level), columns=list(FAMILY_COLUMNS))

    @in_float64
    def effects(self, at: ArrayLike = (), confidence_level: float = 0.95) -> "pd.DataFrame":
        """Survival and the restricted mean `at` these times, and the median, with intervals.

        The `trial` columns are from its Kaplan-Meier curve. The `reference` is standardised to the
        trial's patients. Its intervals, and those of the `difference`, include its sampling error
        and any variation between studies. They are two-sided. A median or limit that is not
        reached within the follow-up is infinite, and one that cannot be estimated is NaN. With a
        competing event, the rows are the cumulative incidence at these times.
        """
        import pandas as pd

        rows = tabulate_effects(self._analysis, at, check_confidence_level(confidence_level))
        return pd.DataFrame(rows, columns=EFFECT_COLUMNS)

    @in_float64
    def by_period(self, at: ArrayLike = (), confidence_level: float = 0.95) -> "pd.DataFrame":
        """The hazard ratio in each period of follow-up, with its corrected two-sided interval.

        The periods meet `at` these times, and by default at round ones. `constant_pvalue`, which is
        the same in every row, tests whether one ratio holds in all.
        """
        import pandas as pd

        periods = by_period(self._analysis, at, check_confidence_level(confidence_level))
        table = pd.DataFrame(periods.rows, columns=list(Period._fields))
        return table.assign(constant_pvalue=periods.pvalue)

    @in_float64
    def by_subgroup(self, groups: ArrayLike, confidence_level: float = 0.95) -> "pd.DataFrame":
        """This test's hazard ratio in each subgroup, with its corrected two-sided interval.

        `groups` has a label for each trial patient, in their order. `constant_pvalue`, which is the
        same in every row, tests whether one ratio holds in all, allowing for their shared controls.
        Patients with no label get a row "missing", which is not in that test.

        The reference should adjust for what defines the subgroups, and you are warned if it does
        not. Weights from `oj.balance` are estimated anew for each. A bootstrap is not repeated.
        """
        subgroups = by_subgroup(self._analysis, groups, check_confidence_level(confidence_level))
        for note in subgroups.notes:
            warn(note)
        return subgroups.to_frame(getattr(groups, "name", None))

    def _table(self) -> Table:
        """The interval has the test's usual level: 95%, or 97.5% if it is one-sided."""
        spec, title = self._analysis.spec, self._analysis.record.title
        counted = spec.method.effect.counted
        rows: list[tuple[str, object]] = [
            ("patients", self.n),
            (f"observed {counted}", format_count(self.observed)),
            (f"expected {counted}", format_number(self.expected)),
            ("V1 (trial)", format_number(self.v1)),
            ("V2 (reference)", format_number(self.v2)),
            ("reference's share", f"{self.reference_share:.0%} of the full variance"),
        ]
        if self.between_study_sd:
            share = f"{self.between_study_share:.0%} of the full variance"
            rows.append(("between-study SD", f"{format_number(self.between_study_sd)} ({share})"))
        # The default test is shown between the paper's, which it refines, and Cox's.
        is_default = spec.method.checks_model and not spec.weights
        if is_default and self.paper:
            rows.append(("Z of the paper's test", f"{self.paper.statistic:.3f}"))
        rows.append(("Z from r*" if is_default else "Z", f"{self.statistic:.3f}"))
        rows.append(("p-value", f"{format_pvalue(self.pvalue)} ({self.alternative})"))
        if not spec.is_combination:
            label = spec.method.effect.label
            if self._analysis.trial.competing is not None and spec.method.effect == HAZARD_RATIO:
                label = f"{spec.method.hazard} ratio"
            rows.append((label, describe_effect(self)))
        if is_default and (cox := self.cox):
            rows.append(
                ("with no family (cox)", f"{describe_effect(cox)}, {state_pvalue(cox.pvalue)}")
            )

        notes: list[str] = list(self.notes)
        if tipping_point := find_tipping_point(self):
            notes.insert(0, describe_tipping_point(tipping_point, self.null_ratio, spec.level))
        return Table(title[0].upper() + title[1:], (), rows, notes)


def check_confidence_level(confidence_level: float) -> float:
    return check_number("confidence_level", confidence_level, 0, 1)


def get_analysis(result: OslrResult) -> Analysis:
    """The analysis behind a result, for the packages that pool, plot and report it."""
    return result._analysis


def with_alpha(result: OslrResult, alpha: float | None) -> OslrResult:
    """The same result, to be shown at this significance level."""
    analysis = result._analysis
    changed = dataclasses.replace(analysis, spec=analysis.spec.replace(alpha=alpha))
    return dataclasses.replace(result, _analysis=changed)


def make_result(analysis: Analysis) -> tuple[OslrResult, tuple[Note, ...]]:
    """The public result, and those of its notes that are warnings."""
    outcome, patients = analysis.outcome, len(analysis.trial.event)
    spec, statistic = outcome.spec, outcome.test()
    if np.isnan(statistic.z):
        raise InputError(
            f"The {spec.title} cannot be computed: the joint model of both cohorts has no regular "
            f"maximum. Use {option('method', 'signed_root')} or a simpler family."
        )
    component, z, notes = 0, statistic.z, []
    if spec.is_combination:
        z_by_weight = spec.components(outcome.counts, outcome.log_ratio())[0]
        extremity = [-z_by_weight, z_by_weight, np.abs(z_by_weight)]
        component = int(np.argmax(extremity[ALTERNATIVES.index(spec.alternative)]))
        z = z_by_weight[component]
        listed = ", ".join(
            f"{weight_name(weight)} {value:.3f}"
            for weight, value in zip(spec.weights, z_by_weight, strict=True)
        )
        text = f"Z by weight: {listed}. The table shows the most extreme."
        notes.append(Note("z_by_weight", text, z=tuple(z_by_weight)))

    hazard_ratio, warnings = analysis.hazard_ratio(statistic)
    analysis = analysis.with_caveats(warnings)
    counts = outcome.counts_at(0.0)
    of_trial, of_reference, of_studies = (part[component] for part in outcome.variances())
    variance = of_trial + of_reference + of_studies
    # Counts are sums over patients, and a restricted mean is an average.
    per_patient = 1 / patients if spec.method.effect == HAZARD_RATIO else patients
    result = OslrResult(
        observed=counts.observed[component],
        expected=counts.expected[component],
        v1=of_trial * per_patient,
        v2=of_reference * per_patient if spec.correct else np.float64(0.0),
        statistic=np.float64(z),
        pvalue=analysis.pvalue(),
        reference_share=of_reference / variance,
        hazard_ratio=hazard_ratio,
        n=patients,
        method=spec.method.name,
        alternative=spec.alternative,
        failed_resamples=analysis.record.failed_resamples,
        notes=(*notes, *analysis.record.notes),
        null_ratio=spec.null_ratio,
        between_study_sd=float(np.sqrt(outcome.effect.variance)),
        between_study_share=of_studies / variance,
        _analysis=analysis,
    )
    return result, analysis.record.caveats


@in_float64
def rerun_result(result: OslrResult, **changes: Any) -> OslrResult | str:
    """With another `spec` or `source` and no resampling; or why that cannot be done."""
    analysis = result._analysis.rerun(**changes)
    if isinstance(analysis, str):
        return analysis
    try:
        return make_result(analysis)[0]
    except InputError as error:
        return error.cause


def tabulate_families(result: OslrResult, confidence_level: float | None) -> list[FamilyRow]:
    """The same test against each fit of the selection that was tested."""
    selection, spec = result._analysis.source, result._analysis.spec
    if not isinstance(selection, Selection):
        raise InputError("by_family needs several families. Test the result of oj.select.")
    if not spec.method.uses_curve:
        spec = spec.replace(method=build_spec().method)
    lowest, rows = getattr(selection.best, selection.criterion), []
    for fit in selection.fits:
        row = FamilyRow(family=fit.family.name, delta=getattr(fit, selection.criterion) - lowest)
        retested = rerun_result(result, source=fit, spec=spec)
        if isinstance(retested, str):
            rows.append(row._replace(notes=retested))
            continue
        row = row._replace(
            expected=retested.expected,
            hazard_ratio=retested.hazard_ratio,
            pvalue=retested.pvalue,
            notes=" ".join(retested.notes),
        )
        has_ratio = not math.isnan(retested.hazard_ratio)
        if has_ratio and (interval := _find_interval(retested, confidence_level)):
            row = row._replace(low=interval.low, high=interval.high)
        rows.append(row)
    return rows


def _find_interval(result: OslrResult, confidence_level: float | None) -> Interval | None:
    try:
        return result.confidence_interval(confidence_level)
    except InputError:
        return None


def describe_effect(result: OslrResult) -> str:
    """The estimate with its interval, at the level of the analysis."""
    spec = result._analysis.spec
    limits = "not available"
    if interval := _find_interval(result, 1 - spec.level):
        limits = " to ".join(format_number(limit, "infinity") for limit in interval)
    is_ratio = spec.method.effect == HAZARD_RATIO
    estimate = result.hazard_ratio if is_ratio else result.observed - result.expected
    sided = "" if result.alternative == "two-sided" else "one-sided "
    return f"{format_number(estimate)} ({sided}{100 * (1 - spec.level):g}% interval {limits})"


def find_tipping_point(result: OslrResult) -> float | None:
    """At the level of the analysis, if there is a finite one."""
    try:
        tipping_point = result.tipping_point(1 - result._analysis.spec.level)
    except InputError:
        return None
    return tipping_point if 0 < tipping_point < math.inf else None


def e_value(hazard_ratio: float) -> float:
    """RR + √(RR (RR − 1)), after VanderWeele & Ding (2017).

    For a common outcome they take the risk ratio as RR = (1 − 0.5^√HR) / (1 − 0.5^√(1 / HR)).
    """
    if not 0 < hazard_ratio < math.inf:
        return math.nan if math.isnan(hazard_ratio) else math.inf
    risk_ratio = math.expm1(-math.log(2) * hazard_ratio**0.5)
    risk_ratio /= math.expm1(-math.log(2) * hazard_ratio**-0.5)
    risk_ratio = max(risk_ratio, 1 / risk_ratio)
    return risk_ratio + math.sqrt(risk_ratio * (risk_ratio - 1))


def compute_e_values(hazard_ratio: float, tipping_point: float, null_ratio: float) -> EValue:
    """`tipping_point` is NaN for a result that is not significant, which needs no bias to undo."""
    of_limit = 1.0 if math.isnan(tipping_point) else e_value(tipping_point / null_ratio)
    return EValue(estimate=e_value(hazard_ratio / null_ratio), limit=of_limit)


def describe_tipping_point(tipping_point: float, null_ratio: float, alpha: float) -> str:
    """How much bias would undo a result that is significant at the level `alpha`."""
    bias = tipping_point / null_ratio
    side = "lower" if bias < 1 else "higher"
    beyond = "" if null_ratio == 1 else f", beyond the null ratio of {null_ratio:g},"
    return (
        f"The tipping point is {format_number(tipping_point)}: at the {100 * alpha:g}% level the "
        f"result would be lost if{beyond} the trial's patients had a {abs(bias - 1):.1%} {side} "
        "hazard than the controls without any treatment. The E-value is "
        f"{format_number(e_value(bias))}: to do that, an unrecorded difference would need a risk "
        "ratio this large both with being in the trial and with the event."
    )
