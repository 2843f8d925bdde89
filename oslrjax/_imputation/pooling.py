"""One test's results in several completed data sets, as one result."""

import dataclasses
import functools
import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from .._inference import (
    EFFECT_COLUMNS,
    FAMILY_COLUMNS,
    EValue,
    Interval,
    Method,
    OslrResult,
    Period,
    UserMethod,
    describe_tipping_point,
    e_value,
    get_analysis,
    with_alpha,
)
from .._util import (
    Displayed,
    InputError,
    Note,
    Table,
    check_number,
    format_count,
    format_number,
    format_pvalue,
    state_pvalue,
)
from .effects import pooled_effect_rows, pooled_periods
from .families import tests_by_family
from .notes import Missing, merge_notes, missing_notes
from .ratio import RatioTest

if TYPE_CHECKING:
    import pandas as pd

# Their Z is a normal score for the hazard ratio that they report.
POOLABLE = ("default", "cox", "asymptotic", "signed_root", "calibrated")
_SHARED = ("n", "method", "alternative", "null_ratio")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Pooled(Displayed):
    """The result of `oj.pool`. A negative `statistic` favours the trial.

    Its methods are those of an `OslrResult`, and all allow for the imputation.

    Attributes:
        statistic, df: Student's t for the hazard ratio against `null_ratio`.
        se: The standard error of the log hazard ratio.
        within, between: Its variance in a completed set, and that from set to set.
        missing_information: The fraction of the information about it that the missing values cost.
        observed, expected, v1, v2, reference_share, between_study_sd, between_study_share: The
            means of the sets' values.
        results: The test in each set.
        complete_case: The test of the patients who lack nothing, if it is known.
        missing: By covariate and then by cohort, the number of values imputed, if it is known.
    """

    hazard_ratio: float
    statistic: float
    df: float
    pvalue: float
    se: float
    within: float
    between: float
    missing_information: float
    observed: float
    expected: float
    v1: float
    v2: float
    reference_share: float
    between_study_sd: float
    between_study_share: float
    n: int
    method: str
    alternative: str
    null_ratio: float
    results: tuple[OslrResult, ...]
    complete_case: OslrResult | None = None
    missing: Missing | None = None
    notes: tuple[Note, ...] = ()
    _test: RatioTest

    @functools.cached_property
    def paper(self) -> "Pooled | None":
        """The paper's corrected test, pooled; None if it cannot be made in every set."""
        return _pool_if_possible([result.paper for result in self.results])

    @functools.cached_property
    def cox(self) -> "Pooled | None":
        """The test that needs no family, pooled; None if it cannot be made in every set."""
        return _pool_if_possible([result.cox for result in self.results])

    def confidence_interval(self, confidence_level: float | None = None) -> Interval:
        """For the hazard ratio; one-sided if the test is. By default, the one that is printed."""
        alpha = 1 - self._level(confidence_level)
        tail = alpha / 2 if self.alternative == "two-sided" else alpha
        return Interval(
            np.float64(0) if self.alternative == "less" else self._test.limit(tail, -1),
            np.float64(np.inf) if self.alternative == "greater" else self._test.limit(tail, 1),
        )

    def tipping_point(self, confidence_level: float | None = None) -> float:
        """The least bias that explains the result away; NaN if it is not significant.

        It is the confidence limit that is nearer to `null_ratio`.
        """
        if self.pvalue > 1 - self._level(confidence_level):
            return np.float64(math.nan)
        low, high = self.confidence_interval(confidence_level)
        is_benefit = self.alternative == "less" or (
            self.alternative == "two-sided" and self.statistic < 0
        )
        return high if is_benefit else low

    def e_value(self, confidence_level: float | None = None) -> EValue:
        """The E-values of the hazard ratio and of the tipping point, which is 1 without one."""
        limit = self.tipping_point(confidence_level) / self.null_ratio
        estimate = e_value(self.hazard_ratio / self.null_ratio)
        return EValue(estimate, 1.0 if math.isnan(limit) else e_value(limit))

    def effects(self, at: ArrayLike = (), confidence_level: float = 0.95) -> "pd.DataFrame":
        """Survival and the restricted mean `at` these times, and the median, with intervals."""
        import pandas as pd

        rows = pooled_effect_rows(self.results, at, self._level(confidence_level))
        return pd.DataFrame(rows, columns=EFFECT_COLUMNS)

    def by_period(self, at: ArrayLike = (), confidence_level: float = 0.95) -> "pd.DataFrame":
        """The hazard ratio in periods that meet `at` these times, and whether it is constant."""
        import pandas as pd

        periods = pooled_periods(self.results, at, self._level(confidence_level))
        table = pd.DataFrame(periods.rows, columns=list(Period._fields))
        return table.assign(constant_pvalue=periods.pvalue)

    def by_family(self, confidence_level: float | None = None) -> "pd.DataFrame":
        """The pooled result under each candidate of `oj.select`. `delta` is the sets' mean."""
        import pandas as pd

        rows = pooled_family_rows(self, self._level(confidence_level))
        return pd.DataFrame(rows, columns=list(FAMILY_COLUMNS))

    def _level(self, confidence_level: float | None = None) -> float:
        if confidence_level is None:
            return 1 - get_analysis(self.results[0]).spec.level
        return check_number("confidence_level", confidence_level, 0, 1)

    def _table(self) -> Table:
        df = f"{self.df:,.0f}" if self.df < 1e6 else "unlimited"
        rows: list[tuple[str, object]] = [
            ("patients", self.n),
            ("observed events", format_count(self.observed)),
            ("expected events", format_number(self.expected)),
            ("V1 (trial)", format_number(self.v1)),
            ("V2 (reference)", format_number(self.v2)),
            ("t", f"{self.statistic:.3f} ({df} degrees of freedom)"),
            ("p-value", f"{format_pvalue(self.pvalue)} ({self.alternative})"),
        ]
        if self.null_ratio != 1:
            rows.append(("null ratio", format_number(self.null_ratio)))
        rows.append(("hazard ratio", ratio_in_words(self, self._level())))
        rows.append(("missing information", f"{self.missing_information:.0%}"))
        if self.method == "default" and (paper := self.paper):
            rows.append(
                ("the paper's test", f"t = {paper.statistic:.3f}, {state_pvalue(paper.pvalue)}")
            )
        if self.method == "default" and (cox := self.cox):
            ratio = ratio_in_words(cox, self._level())
            rows.append(("with no family (cox)", f"{ratio}, {state_pvalue(cox.pvalue)}"))
        if complete := self.complete_case:
            test = f"hazard ratio {format_number(complete.hazard_ratio)}, {state_pvalue(complete.pvalue)}"
            rows.append(("complete cases", f"{test} ({complete.n:,} trial patients)"))
        notes: list[str] = [*missing_notes(self.missing or {}), *self.notes]
        if tipping_point := pooled_tipping_point(self):
            notes.insert(
                0, describe_tipping_point(tipping_point, self.null_ratio, 1 - self._level())
            )
        title = get_analysis(self.results[0]).record.title
        title = f"{title[0].upper()}{title[1:]}, pooled over {len(self.results)} imputations"
        return Table(title, (), rows, notes)


def pool(results: Iterable[OslrResult], *, complete_case: OslrResult | None = None) -> Pooled:
    """Combine one test's results in several completed data sets, by Rubin's rules.

    The sets may be those of `oj.impute` or your own. Fit the reference, and estimate any weights,
    anew in each. A bootstrap, a max-combo test and a restricted-mean test cannot be pooled.

    Args:
        results: What `oj.oslr_test` gave in each set.
        complete_case: Its result for the patients who lack nothing, to be shown beside them.

    >>> curves = [oj.families.exponential.at(rate=rate) for rate in (0.25, 0.64)]
    >>> pooled = oj.pool([oj.oslr_test(curve, [2] * 30, [1] * 30) for curve in curves])
    >>> print(pooled.hazard_ratio.round(6))
    1.25
    """
    from scipy.special import stdtr

    results = tuple(results) if isinstance(results, Iterable) else (results,)
    _check(results, complete_case)
    first, test = results[0], RatioTest(results)
    rules = test.at_null
    t = (rules.mean - math.log(first.null_ratio)) / rules.se
    tails = {"less": stdtr(rules.df, t), "greater": stdtr(rules.df, -t)}
    notes = merge_notes([result.notes for result in results])
    advised = 10 * math.ceil(10 * rules.missing_information)
    if advised > max(len(results), 10):
        text = (
            "With this much missing information, another seed may change the result noticeably. "
            f"Use at least {advised} imputations."
        )
        notes.append(Note("few_imputations", text, advised=advised))
    return Pooled(
        hazard_ratio=np.exp(np.mean(np.log([result.hazard_ratio for result in results]))),
        statistic=t,
        df=rules.df,
        pvalue=tails.get(first.alternative, 2 * min(tails.values())),
        se=rules.se,
        within=rules.within,
        between=rules.between,
        missing_information=rules.missing_information,
        results=results,
        complete_case=complete_case,
        notes=tuple(notes),
        _test=test,
        n=first.n,
        method=first.method,
        alternative=first.alternative,
        null_ratio=first.null_ratio,
        observed=_mean([result.observed for result in results]),
        expected=_mean([result.expected for result in results]),
        v1=_mean([result.v1 for result in results]),
        v2=_mean([result.v2 for result in results]),
        reference_share=_mean([result.reference_share for result in results]),
        between_study_sd=_mean([result.between_study_sd for result in results]),
        between_study_share=_mean([result.between_study_share for result in results]),
    )


def pooled_at_level(pooled: Pooled, alpha: float | None) -> Pooled:
    """The same result, to be shown at this significance level."""
    results = tuple(with_alpha(result, alpha) for result in pooled.results)
    return dataclasses.replace(pooled, results=results)


def pooled_tipping_point(pooled: Pooled) -> float | None:
    """At the level of the analysis, if there is one."""
    tipping_point = pooled.tipping_point()
    return tipping_point if 0 < tipping_point < math.inf else None


def pooled_family_rows(pooled: Pooled, level: float) -> list[tuple[str | float, ...]]:
    """Rows of `BY_FAMILY`."""
    rows: list[tuple[str | float, ...]] = []
    for family, delta, results in tests_by_family(pooled.results):
        if isinstance(results, str):
            rows.append((family, delta, *[math.nan] * 5, results))
        else:
            test = pool(results)
            figures = (
                test.expected,
                test.hazard_ratio,
                *test.confidence_interval(level),
                test.pvalue,
            )
            rows.append((family, delta, *figures, " ".join(test.notes)))
    return rows


def ratio_in_words(pooled: Pooled, level: float) -> str:
    limits = " to ".join(format_number(x, "infinity") for x in pooled.confidence_interval(level))
    kind = "" if pooled.alternative == "two-sided" else "one-sided "
    return f"{format_number(pooled.hazard_ratio)} ({kind}{100 * level:g}% interval {limits})"


def refuse_unless_poolable(method: Method, combined: bool) -> None:
    if combined or not (method.name in POOLABLE or isinstance(method, UserMethod)):
        name = "A max-combo" if combined and method.name in POOLABLE else f"The {method.name}"
        raise InputError(
            f"{name} test cannot be pooled over imputations: Rubin's rules need one hazard ratio "
            "with a normal Z. Use the default method, with at most one weight."
        )


def _mean(values: list[float]) -> float:
    """Exact if all are equal, so that a count stays whole."""
    return values[0] + np.mean(np.subtract(values, values[0]))


def _pool_if_possible(results: list[OslrResult | None]) -> Pooled | None:
    made = [result for result in results if result is not None]
    try:
        return pool(made) if len(made) == len(results) else None
    except InputError:
        return None


def _check(results: tuple[OslrResult, ...], complete_case: OslrResult | None) -> None:
    for result in results if complete_case is None else (*results, complete_case):
        if not isinstance(result, OslrResult):
            raise InputError(
                f"oj.pool takes results of oj.oslr_test, not a {type(result).__name__}."
            )
    if len(results) < 2:
        raise InputError("oj.pool needs a list of results, one for each of at least two sets.")
    first = results[0]
    for number, result in enumerate(results, 1):
        spec = get_analysis(result).outcome.spec
        refuse_unless_poolable(spec.method, math.isnan(result.hazard_ratio))
        if not 0 < result.hazard_ratio < math.inf:
            raise InputError(
                "A cohort has no event in the period that was compared, so there is no log hazard "
                "ratio to pool. Report the largest of the sets' p-values."
            )
        for name in _SHARED:
            if getattr(result, name) != getattr(first, name):
                raise InputError(
                    f"Result {number} has {name} {getattr(result, name)}, but the first has "
                    f"{getattr(first, name)}. Pool one test of the same patients in every set."
                )
        if (result.v2 == 0) != (first.v2 == 0):
            raise InputError(
                f"Only one of results 1 and {number} allows for the reference's error. Pool one "
                "test in every set."
            )
