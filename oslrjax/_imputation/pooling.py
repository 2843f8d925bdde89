"""Rubin's rules for the log hazard ratio of one test in several completed data sets."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._base.checks import check_number
from .._base.display import Displayed, Table
from .._base.errors import InputError
from .._base.numbers import p_equals, shown, shown_p
from .._inference.method import Method
from .._inference.result import Interval, OslrResult, analysis_of
from .._inference.user_method import UserMethod

Missing = dict[str, dict[str, int]]
# Their Z is a normal score for the hazard ratio that they report.
POOLABLE = ("asymptotic", "signed_root", "calibrated")
_SHARED = ("n", "method", "alternative", "null_ratio")


class Rubin(NamedTuple):
    mean: Any
    within: Any
    between: Any
    se: Any
    df: Any
    missing_information: Any


def rubin(estimates: np.ndarray, variances: np.ndarray) -> Rubin:
    """Over the last axis. The degrees of freedom with complete data are infinite."""
    m, within = estimates.shape[-1], variances.mean(axis=-1)
    between = (estimates - estimates[..., :1]).var(axis=-1, ddof=1)
    total = within + (1 + 1 / m) * between
    share = (1 + 1 / m) * between / total
    with np.errstate(divide="ignore", over="ignore"):
        df = (m - 1) / share**2
    fraction = share + (1 - share) * 2 / (df + 3)
    return Rubin(estimates.mean(axis=-1), within, between, np.sqrt(total), df, fraction)


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Pooled(Displayed):
    """The result of `oj.pool`. A negative `statistic` favours the trial.

    Attributes:
        statistic, df: Student's t for the hazard ratio against `null_ratio`.
        se: The standard error of the log hazard ratio.
        within, between: Its variance in a completed set, and that from set to set.
        missing_information: The fraction of the information about it that the missing values cost.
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
    alternative: str
    null_ratio: float
    results: tuple[OslrResult, ...]
    complete_case: OslrResult | None = None
    missing: Missing | None = None
    notes: tuple[str, ...] = ()

    def confidence_interval(self, confidence_level: float = 0.95) -> Interval:
        """For the hazard ratio; one-sided if the test is."""
        from scipy.special import stdtrit

        alpha = 1 - check_number("confidence_level", confidence_level, 0, 1)
        tail = alpha / 2 if self.alternative == "two-sided" else alpha
        factor = np.exp(-stdtrit(self.df, tail) * self.se)
        return Interval(
            np.float64(0) if self.alternative == "less" else self.hazard_ratio / factor,
            np.float64(np.inf) if self.alternative == "greater" else self.hazard_ratio * factor,
        )

    def _table(self) -> Table:
        level = 1 - analysis_of(self.results[0]).spec.level
        df = f"{self.df:,.0f}" if self.df < 1e6 else "unlimited"
        rows = [
            ("patients", self.results[0].n),
            ("t", f"{self.statistic:.3f} ({df} degrees of freedom)"),
            ("p-value", f"{shown_p(self.pvalue)} ({self.alternative})"),
            *[("null ratio", shown(self.null_ratio))] * (self.null_ratio != 1),
            ("hazard ratio", ratio_in_words(self, level)),
            ("missing information", f"{self.missing_information:.0%}"),
        ]
        if own := self.complete_case:
            said = f"hazard ratio {shown(own.hazard_ratio)}, {p_equals(own.pvalue)}"
            rows.append(("complete cases", f"{said} ({own.n:,} trial patients)"))
        counts = [
            f"{name} ({', '.join(f'{x:,} in the {k}' for k, x in own.items() if x)})"
            for name, own in (self.missing or {}).items()
            if any(own.values())
        ]
        notes = [f"Imputed: {'; '.join(counts)}."] * bool(counts) + list(self.notes)
        return Table(
            f"One-sample test, pooled over {len(self.results)} imputations", (), rows, notes
        )


def ratio_in_words(pooled: Pooled, level: float) -> str:
    limits = " to ".join(shown(x, "infinity") for x in pooled.confidence_interval(level))
    kind = "one-sided " * (pooled.alternative != "two-sided")
    return f"{shown(pooled.hazard_ratio)} ({kind}{100 * level:g}% interval {limits})"


def missing_table(missing: Missing, notes: Sequence[str] = ()) -> Table:
    rows = [(name, *own.values()) for name, own in missing.items()]
    return Table("Missing values", ("covariate", *next(iter(missing.values()))), rows, notes)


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

    every = tuple(results) if isinstance(results, Iterable) else (results,)
    _check(every, complete_case)
    first, logs = every[0], np.log([own.hazard_ratio for own in every])
    rules = rubin(logs, np.array(list(map(_variance, every))))
    t = (rules.mean - math.log(first.null_ratio)) / rules.se
    notes = [note for note in first.notes if all(note in own.notes for own in every)]
    if (advised := 10 * math.ceil(10 * rules.missing_information)) > max(len(every), 10):
        notes.append(
            f"With this much missing information, another seed may change the result noticeably. "
            f"Use at least {advised} imputations."
        )
    return Pooled(
        hazard_ratio=np.exp(rules.mean),
        statistic=t,
        df=rules.df,
        pvalue=_pvalue(stdtr(rules.df, t), stdtr(rules.df, -t), first.alternative),
        se=rules.se,
        within=rules.within,
        between=rules.between,
        missing_information=rules.missing_information,
        alternative=first.alternative,
        null_ratio=first.null_ratio,
        results=every,
        complete_case=complete_case,
        notes=tuple(notes),
    )


def _pvalue(below: float, above: float, alternative: str) -> float:
    return {"less": below, "greater": above}.get(alternative, 2 * min(below, above))


def _variance(result: OslrResult) -> float:
    """That of the log ratio which gives back the test's own Z, with all that it allowed for."""
    gap, z = math.log(result.hazard_ratio / result.null_ratio), result.statistic
    # That is 0/0 at the null, where the variance of O − E tells the same.
    of_counts = result.n * (result.v1 + result.v2) / (1 - result.between_study_share)
    at_null = of_counts / (result.observed * math.exp(-gap)) ** 2
    if isinstance((outcome := analysis_of(result).outcome).spec.method, UserMethod):
        # Its sum need not change with the log ratio as fast as E does.
        precision: Any = outcome.tested().precision
        at_null = 1 / precision / (1 - result.between_study_share)
    if abs(z) < 1e-4:
        return at_null
    # r* is 0 a little off the estimate, so near there the ratio could be anything.
    unsteady = result.method == "calibrated" and abs(z) < 1
    return at_null if unsteady and not 0.7 < (gap / z) ** 2 / at_null < 1.4 else (gap / z) ** 2


def refuse_unless_poolable(method: Method, combined: bool) -> None:
    if combined or not (method.name in POOLABLE or isinstance(method, UserMethod)):
        name = "A max-combo test" if combined and method.name in POOLABLE else None
        name = name or f"The {method.name} test"
        raise InputError(
            f"{name} cannot be pooled over imputations: Rubin's rules need one hazard ratio with a "
            "normal Z. Use method='signed_root', with at most one weight."
        )


def _check(results: tuple[Any, ...], complete_case: Any) -> None:
    for own in (*results, *[complete_case] * (complete_case is not None)):
        if not isinstance(own, OslrResult):
            raise InputError(f"oj.pool takes results of oj.oslr_test, not a {type(own).__name__}.")
    if len(results) < 2:
        raise InputError("oj.pool needs a list of results, one for each of at least two sets.")
    for index, own in enumerate(results, 1):
        refuse_unless_poolable(analysis_of(own).outcome.spec.method, math.isnan(own.hazard_ratio))
        if not 0 < own.hazard_ratio < math.inf:
            raise InputError(
                "The trial has no event, so there is no log hazard ratio to pool. Report the "
                "largest of the sets' p-values."
            )
        for name in (x for x in _SHARED if getattr(own, x) != getattr(results[0], x)):
            raise InputError(
                f"Result {index} has {name} {getattr(own, name)}, but the first has "
                f"{getattr(results[0], name)}. Pool one test of the same patients in every set."
            )
        if (own.v2 == 0) != (results[0].v2 == 0):
            raise InputError(
                f"Only one of results 1 and {index} allows for the reference's error. Pool one "
                "test in every set."
            )
