"""`oj.pool`: one test's results in several completed data sets, as one result.

`pool_analyses` first makes those results, by repeating a user's analysis in each set and in the
complete cases.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._inference import (
    EFFECT_COLUMNS,
    FAMILY_COLUMNS,
    HAZARD_RATIO,
    EValue,
    FamilyRow,
    Interval,
    Method,
    ModelMisfitError,
    OslrResult,
    Period,
    check_confidence_level,
    compute_e_values,
    describe_tipping_point,
    get_analysis,
    weight_name,
    with_alpha,
)
from .._util import (
    Displayed,
    InputError,
    Note,
    Table,
    caveat,
    format_count,
    format_number,
    format_pvalue,
    state_pvalue,
    warn,
    warnings_to,
)
from .rubin import RatioTest, advise_imputations, find_topic, is_contradicted, merge_notes
from .tables import pool_effects, pool_periods, pool_subgroups, retest_by_family

if TYPE_CHECKING:
    import pandas as pd

# By covariate and then by cohort, the number of values that were imputed.
Missing = dict[str, dict[str, int]]
# The controls' and the trial's frames. Each is None only if that cohort was not given.
Pair = tuple["pd.DataFrame | None", "pd.DataFrame | None"]
SetTest = Callable[[Any, Any], OslrResult]

# The built-in tests whose Z is a normal score for the hazard ratio that they report.
_POOLABLE = ("default", "cox", "asymptotic", "signed_root", "calibrated", "gray")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Pooled(Displayed):
    """The result of `oj.pool`. A negative `statistic` favours the trial.

    Its methods are those of an `OslrResult`, and all allow for the imputation.

    Attributes:
        hazard_ratio: The geometric mean of the sets'.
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
            low=np.float64(0) if self.alternative == "less" else self._test.limit(tail, -1),
            high=np.float64(np.inf) if self.alternative == "greater" else self._test.limit(tail, 1),
        )

    def tipping_point(self, confidence_level: float | None = None) -> float:
        """The least bias that explains the result away; NaN if it is not significant.

        It is the confidence limit that is nearer to `null_ratio`.
        """
        if self.pvalue > 1 - self._level(confidence_level):
            return np.float64(math.nan)
        low, high = self.confidence_interval(confidence_level)
        if self.alternative == "two-sided":
            return high if self.statistic < 0 else low
        return high if self.alternative == "less" else low

    def e_value(self, confidence_level: float | None = None) -> EValue:
        """The E-values of the hazard ratio and of the tipping point, which is 1 without one."""
        tipping_point = self.tipping_point(confidence_level)
        return compute_e_values(self.hazard_ratio, tipping_point, self.null_ratio)

    def effects(self, at: ArrayLike = (), confidence_level: float = 0.95) -> "pd.DataFrame":
        """Survival and the restricted mean `at` these times, and the median, with intervals."""
        import pandas as pd

        rows = pool_effects(self.results, at, self._level(confidence_level))
        return pd.DataFrame(rows, columns=EFFECT_COLUMNS)

    def by_period(self, at: ArrayLike = (), confidence_level: float = 0.95) -> "pd.DataFrame":
        """The hazard ratio in periods that meet `at` these times, and whether it is constant."""
        import pandas as pd

        periods = pool_periods(self.results, at, self._level(confidence_level))
        table = pd.DataFrame(periods.rows, columns=list(Period._fields))
        return table.assign(constant_pvalue=periods.pvalue)

    def by_subgroup(
        self, groups: ArrayLike | Sequence[ArrayLike], confidence_level: float = 0.95
    ) -> "pd.DataFrame":
        """The hazard ratio in each subgroup, and whether it is the same in all.

        `groups` has a label for each trial patient. If the labels were imputed, give a list with
        that column from each set, as in `[trial["stage"] for _, trial in sets]`.
        """
        subgroups = pool_subgroups(self.results, groups, self._level(confidence_level))
        for note in subgroups.notes:
            warn(note)
        column = groups[0] if isinstance(groups, list | tuple) else groups
        return subgroups.to_frame(getattr(column, "name", None))

    def by_family(self, confidence_level: float | None = None) -> "pd.DataFrame":
        """The pooled result under each candidate of `oj.select`. `delta` is the sets' mean."""
        import pandas as pd

        rows = pool_families(self, self._level(confidence_level))
        return pd.DataFrame(rows, columns=list(FAMILY_COLUMNS))

    def _level(self, confidence_level: float | None = None) -> float:
        if confidence_level is None:
            return 1 - get_analysis(self.results[0]).spec.level
        return check_confidence_level(confidence_level)

    def _table(self) -> Table:
        df, level = f"{self.df:,.0f}" if self.df < 1e6 else "unlimited", self._level()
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
        rows.append(("hazard ratio", describe_pooled_ratio(self, level)))
        rows.append(("missing information", f"{self.missing_information:.0%}"))
        if self.method == "default" and (paper := self.paper):
            test = f"t = {paper.statistic:.3f}, {state_pvalue(paper.pvalue)}"
            rows.append(("the paper's test", test))
        if self.method == "default" and (cox := self.cox):
            ratio = describe_pooled_ratio(cox, level)
            rows.append(("with no family (cox)", f"{ratio}, {state_pvalue(cox.pvalue)}"))
        if complete := self.complete_case:
            ratio = format_number(complete.hazard_ratio)
            test = f"hazard ratio {ratio}, {state_pvalue(complete.pvalue)}"
            rows.append(("complete cases", f"{test} ({complete.n:,} trial patients)"))
        notes: list[str] = [*_note_missing(self.missing or {}), *self.notes]
        if tipping_point := find_pooled_tipping_point(self):
            notes.insert(0, describe_tipping_point(tipping_point, self.null_ratio, 1 - level))
        title = get_analysis(self.results[0]).record.title
        title = f"{title[0].upper()}{title[1:]}, pooled over {len(self.results)} imputations"
        return Table(title, (), rows, notes)


def pool(results: Iterable[OslrResult], *, complete_case: OslrResult | None = None) -> Pooled:
    """Combine one test's results in several completed data sets, by Rubin's rules.

    The sets may be those of `oj.impute` or your own. Fit the reference, and estimate any weights,
    anew in each. A bootstrap, a max-combo test and a restricted-mean test cannot be pooled, and
    nor can a trial with no event.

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
    _check_results(results, complete_case)
    first, test = results[0], RatioTest(results)
    estimate = test.at_null
    t = (estimate.mean - math.log(first.null_ratio)) / estimate.se
    tails = {"less": stdtr(estimate.df, t), "greater": stdtr(estimate.df, -t)}
    notes = merge_notes([result.notes for result in results])
    notes += advise_imputations(estimate.missing_information, len(results))

    def mean(name: str) -> float:
        """Exact if all are equal, so that a count stays whole."""
        values = np.array([getattr(result, name) for result in results])
        return values[0] + np.mean(values - values[0])

    return Pooled(
        hazard_ratio=np.exp(np.mean(np.log([result.hazard_ratio for result in results]))),
        statistic=t,
        df=estimate.df,
        pvalue=tails.get(first.alternative, 2 * min(tails.values())),
        se=estimate.se,
        within=estimate.within,
        between=estimate.between,
        missing_information=estimate.missing_information,
        observed=mean("observed"),
        expected=mean("expected"),
        v1=mean("v1"),
        v2=mean("v2"),
        reference_share=mean("reference_share"),
        between_study_sd=mean("between_study_sd"),
        between_study_share=mean("between_study_share"),
        n=first.n,
        method=first.method,
        alternative=first.alternative,
        null_ratio=first.null_ratio,
        results=results,
        complete_case=complete_case,
        notes=tuple(notes),
        _test=test,
    )


def _check_results(results: tuple[OslrResult, ...], complete_case: OslrResult | None) -> None:
    for result in results if complete_case is None else (*results, complete_case):
        if not isinstance(result, OslrResult):
            for_fits = " For fits, use oj.pool_fits." if hasattr(result, "family") else ""
            raise InputError(
                f"oj.pool takes results of oj.oslr_test, not a {type(result).__name__}.{for_fits}"
            )
    if len(results) < 2:
        raise InputError("oj.pool needs a list of results, one for each of at least two sets.")
    settings = _list_settings(results[0])
    for number, result in enumerate(results, 1):
        method = get_analysis(result).outcome.spec.method
        check_poolable(method, combined=math.isnan(result.hazard_ratio))
        if not 0 < result.hazard_ratio < math.inf:
            raise InputError(
                "A cohort has no event in the period that was compared, so there is no log hazard "
                "ratio to pool. Report the largest of the sets' p-values."
            )
        if (result.v2 == 0) != (results[0].v2 == 0):
            raise InputError(
                f"Only one of results 1 and {number} allows for the reference's error. Pool one "
                "test in every set."
            )
        for name, value in _list_settings(result).items():
            if value != settings[name]:
                raise InputError(
                    f"Result {number} has {name} {value}, but the first has {settings[name]}. Pool "
                    "one test of the same patients in every set."
                )


def _list_settings(result: OslrResult) -> dict[str, object]:
    """What all the sets' tests must share. A period that a test chose for itself may differ."""
    spec = get_analysis(result).spec
    return {
        "n": result.n,
        "method": result.method,
        "alternative": result.alternative,
        "null_ratio": result.null_ratio,
        "t_max": spec.t_max,
        "weight": ", ".join(map(weight_name, spec.weights)) or None,
    }


def check_poolable(method: Method, combined: bool) -> None:
    """`combined` says that the test has several weights, or for another reason no one ratio."""
    is_normal = method.name in _POOLABLE if method.is_built_in else method.effect == HAZARD_RATIO
    if combined or not is_normal:
        name = "A max-combo" if combined and method.name in _POOLABLE else f"The {method.name}"
        raise InputError(
            f"{name} test cannot be pooled over imputations: Rubin's rules need one hazard ratio "
            "with a normal Z. Use the default method, with at most one weight."
        )


def _pool_if_possible(results: list[OslrResult | None]) -> Pooled | None:
    made = [result for result in results if result is not None]
    try:
        return pool(made) if len(made) == len(results) else None
    except InputError:
        return None


def pooled_with_alpha(pooled: Pooled, alpha: float | None) -> Pooled:
    """The same result, to be shown at this significance level."""
    results = tuple(with_alpha(result, alpha) for result in pooled.results)
    return dataclasses.replace(pooled, results=results)


def find_pooled_tipping_point(pooled: Pooled) -> float | None:
    """At the level of the analysis, if there is a finite one."""
    tipping_point = pooled.tipping_point()
    return tipping_point if 0 < tipping_point < math.inf else None


def pool_families(pooled: Pooled, level: float) -> list[FamilyRow]:
    """`tabulate_families`, pooled."""
    rows = []
    for family, delta, results in retest_by_family(pooled.results):
        if isinstance(results, str):
            rows.append(FamilyRow(family, delta, notes=results))
            continue
        test = pool(results)
        low, high = test.confidence_interval(level)
        rows.append(
            FamilyRow(
                family=family,
                delta=delta,
                expected=test.expected,
                hazard_ratio=test.hazard_ratio,
                low=low,
                high=high,
                pvalue=test.pvalue,
                notes=" ".join(test.notes),
            )
        )
    return rows


def describe_pooled_ratio(pooled: Pooled, level: float) -> str:
    limits = " to ".join(
        format_number(limit, "infinity") for limit in pooled.confidence_interval(level)
    )
    sided = "" if pooled.alternative == "two-sided" else "one-sided "
    return f"{format_number(pooled.hazard_ratio)} ({sided}{100 * level:g}% interval {limits})"


def _note_missing(missing: Missing) -> list[Note]:
    parts = []
    for name, by_cohort in missing.items():
        counts = [f"{count:,} in the {cohort}" for cohort, count in by_cohort.items() if count]
        if counts:
            parts.append(f"{name} ({', '.join(counts)})")
    return [Note("imputed", f"Imputed: {'; '.join(parts)}.", missing=missing)] if parts else []


def pool_analyses(
    test: SetTest, sets: Iterable[Pair], complete_cases: Pair, notes: Sequence[Note]
) -> Pooled:
    """Run and pool the sets' tests. Each warning is kept on the result, and is issued once."""
    results, warnings_by_set = [], []
    refusals: dict[int, InputError] = {}
    for number, pair in enumerate(sets, 1):
        warnings: list[str] = []
        try:
            with warnings_to(warnings.append):
                result = test(*pair)
        except InputError as error:
            if not isinstance(error, ModelMisfitError) or error.result is None:
                raise _locate(error, f"In completed set {number}") from None
            result, refusals[number] = error.result, error
        results.append(result)
        warnings_by_set.append(list(map(_as_caveat, warnings)))
    on_model = _judge_model(refusals, len(results))
    pooled = pool(results)
    # A fit or a balance in `test` may warn of something that is not on the test's result.
    notes_by_set = [
        [*caveats, *result.notes] for caveats, result in zip(warnings_by_set, results, strict=True)
    ]
    on_sets = merge_notes(notes_by_set)
    for note in on_sets:
        if note.is_warning:
            warn(note)
    complete_case, on_complete_cases = _test_complete_cases(test, complete_cases, notes_by_set)
    advice = advise_imputations(pooled.missing_information, len(results))
    return dataclasses.replace(
        pooled,
        complete_case=complete_case,
        notes=(*notes, *on_sets, *on_model, *on_complete_cases, *advice),
    )


def _judge_model(refusals: dict[int, InputError], m: int) -> list[Note]:
    """Raise if the controls contradict the model in most sets, and give a note if in some."""
    if not refusals:
        return []
    number, error = next(iter(refusals.items()))
    share = f"{len(refusals)} of {m} completed sets"
    if is_contradicted(len(refusals), m):
        raise _locate(error, f"In {share}, as in set {number}") from None
    text = (
        f"The controls contradicted the model in {share}. That is less than half, so all were "
        "pooled."
    )
    return [Note("model_contradicted_in_some_sets", text, sets=len(refusals))]


def _test_complete_cases(
    test: SetTest, complete_cases: Pair, notes_by_set: list[list[Note]]
) -> tuple[OslrResult | None, list[Note]]:
    """They are shown only for contrast, so nothing about them stops the analysis or warns."""
    warnings: list[str] = []
    try:
        with warnings_to(warnings.append):
            result = test(*complete_cases)
    except InputError:
        # The refusal may quote a cell, which a note must not.
        text = "The complete cases alone cannot be analysed, so they are not shown."
        return None, [Note("no_complete_cases", text)]
    topics = {find_topic(note) for notes in notes_by_set for note in notes}
    return result, [
        Note(note.kind, f"In the complete cases: {note}", **note.fields)
        for note in map(_as_caveat, dict.fromkeys(warnings))
        if find_topic(note) not in topics
    ]


def _as_caveat(warning: str) -> Note:
    if isinstance(warning, Note):
        return caveat(warning.kind, warning, **warning.fields)
    return caveat("remark", warning)


def _locate(error: InputError, where: str) -> InputError:
    """The same error with `where` before its message, so that it keeps its class and its fields."""
    error.args, error.cause = (f"{where}: {error}", *error.args[1:]), f"{where}: {error.cause}"
    return error
