"""A result's tables, pooled over the completed sets: effects, periods, subgroups and families.

Each figure is pooled on a scale on which it is about normal (Marshall et al. 2009). Survival, and
the restricted mean as a share of its horizon, are pooled as log(−log), an incidence as its arcsine,
medians and ratios as logs, and differences as they are.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._fitting import Fit, Selection
from .._inference import (
    INCIDENCE,
    EffectRow,
    OslrResult,
    Period,
    Periods,
    Subgroup,
    Subgroups,
    build_spec,
    by_period,
    by_subgroup,
    get_analysis,
    make_result,
    run_analysis,
    tabulate_effects,
)
from .._runtime import in_float64
from .._util import InputError
from .rubin import is_contradicted, merge_notes, pool_chi_squared, pool_intervals

_Row = TypeVar("_Row", Period, Subgroup)


@in_float64
def pool_effects(results: Sequence[OslrResult], at: ArrayLike, level: float) -> list[EffectRow]:
    """`tabulate_effects`, pooled."""
    tables = [tabulate_effects(get_analysis(result), at, level) for result in results]
    rows = []
    for row_by_set in zip(*tables, strict=True):
        quantity, time = row_by_set[0].quantity, row_by_set[0].time
        trial, reference, difference = np.hsplit(np.array([row[2:] for row in row_by_set]), 3)
        trial = _pool_quantity(quantity, time, trial, level)
        reference = _pool_quantity(quantity, time, reference, level)
        difference = pool_intervals(difference, level)
        if np.isfinite(difference[0]):
            # The three scales differ a little, and the table should add up.
            difference += trial[0] - reference[0] - difference[0]
        rows.append(EffectRow(quantity, time, *trial, *reference, *difference))
    return rows


def _pool_quantity(quantity: str, time: float, intervals: np.ndarray, level: float) -> np.ndarray:
    if quantity == "median":
        return _pool_logs(intervals, level)
    if quantity == INCIDENCE:
        arcsines = pool_intervals(np.arcsin(np.sqrt(intervals.clip(0, 1))), level)
        return np.sin(arcsines.clip(0, np.pi / 2)) ** 2
    most = time if quantity == "restricted mean" else 1.0
    with np.errstate(divide="ignore"):
        rising = -np.log(-np.log((intervals / most).clip(0, 1)))
    return most * np.exp(-np.exp(-pool_intervals(rising, level)))


def _pool_logs(intervals: np.ndarray, level: float) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.exp(pool_intervals(np.log(intervals), level))


def _pool_part(row_by_set: Sequence[_Row], level: float) -> _Row:
    """One period or subgroup, from its row in each set."""
    intervals = np.array([(row.hazard_ratio, row.low, row.high) for row in row_by_set])
    hazard_ratio, low, high = _pool_logs(intervals, level)
    return row_by_set[0]._replace(
        observed=float(np.mean([row.observed for row in row_by_set])),
        expected=float(np.mean([row.expected for row in row_by_set])),
        hazard_ratio=hazard_ratio,
        low=low,
        high=high,
    )


@in_float64
def pool_periods(
    results: Sequence[OslrResult], at: ArrayLike, level: float, unit: str | None = None
) -> Periods:
    """`by_period`, pooled. The first set that finds any default periods chooses them for all."""
    cuts: list[float] = []
    for result in results:
        periods = by_period(get_analysis(result), at, level, unit)
        if cuts := [period.end for period in periods.rows[:-1]]:
            break
    tables = [
        periods if other is result else by_period(get_analysis(other), cuts, level, unit)
        for other in results
    ]
    by_row = zip(*(table.rows for table in tables), strict=True)
    rows = [_pool_part(row_by_set, level) for row_by_set in by_row]
    pvalues = np.array([table.pvalue for table in tables])
    return Periods(rows, pvalue=pool_chi_squared(pvalues, df=len(rows) - 1))


@in_float64
def pool_subgroups(
    results: Sequence[OslrResult], groups: ArrayLike | Sequence[ArrayLike], level: float
) -> Subgroups:
    """`by_subgroup`, pooled. Labels that were imputed come as a list with a column for each set."""
    columns: Sequence[Any] = [groups] * len(results)
    if isinstance(groups, list | tuple) and groups and np.ndim(groups[0]) == 1:
        columns = groups
    if len(columns) != len(results):
        raise InputError(
            f"There are {len(columns)} columns of labels for {len(results)} completed sets. Give "
            "one column, or one for each set.",
            option="groups",
        )
    tables = [
        by_subgroup(get_analysis(result), column, level)
        for result, column in zip(results, columns, strict=True)
    ]
    if len({tuple(row.subgroup for row in table.rows) for table in tables}) > 1:
        raise InputError(
            "The completed sets do not have the same subgroups.",
            remedy="Merge the rare ones.",
            option="groups",
        )
    rows = []
    for row_by_set in zip(*(table.rows for table in tables), strict=True):
        patients = round(float(np.mean([row.n for row in row_by_set])))
        rows.append(_pool_part(row_by_set, level)._replace(n=patients))
    # Tests of different numbers of subgroups have no pooled form.
    pvalues = np.array([table.pvalue if table.df == tables[0].df else np.nan for table in tables])
    return Subgroups(
        rows,
        pvalue=pool_chi_squared(pvalues, df=tables[0].df),
        df=tables[0].df,
        notes=tuple(merge_notes([table.notes for table in tables])),
    )


class FamilyTests(NamedTuple):
    """One candidate of `oj.select` in all the sets.

    Attributes:
        delta: Its mean AIC or BIC, less the best family's.
        results: The test in each set, or why there is none.
    """

    family: str
    delta: float
    results: list[OslrResult] | str


def retest_by_family(results: Sequence[OslrResult]) -> list[FamilyTests]:
    """Every set's test under each candidate. The best family comes first."""
    fits: dict[str, list[Fit]] = {}
    deltas: dict[str, list[float]] = {}
    for result in results:
        selection = get_analysis(result).source
        if not isinstance(selection, Selection):
            raise InputError("by_family needs several families. Test the result of oj.select.")
        best = getattr(selection.best, selection.criterion)
        for fit in selection.fits:
            fits.setdefault(fit.family.name, []).append(fit)
            deltas.setdefault(fit.family.name, []).append(getattr(fit, selection.criterion) - best)
    means = {family: float(np.mean(values)) for family, values in deltas.items()}
    return [
        FamilyTests(family, means[family] - min(means.values()), _test_fits(results, fits[family]))
        for family in sorted(means, key=means.__getitem__)
    ]


@in_float64
def _test_fits(results: Sequence[OslrResult], fits: list[Fit]) -> list[OslrResult] | str:
    if len(fits) < len(results):
        return f"It could be fitted to only {len(fits)} of {len(results)} completed sets."
    spec = get_analysis(results[0]).spec
    if not spec.method.uses_curve:
        spec = spec.replace(method=build_spec().method)
    try:
        analyses = [
            run_analysis(spec, fit, get_analysis(result).original_trial, is_primary=False)
            for result, fit in zip(results, fits, strict=True)
        ]
        refusals = [analysis.refusal for analysis in analyses if analysis.refusal]
        if is_contradicted(len(refusals), len(results)):
            return refusals[0]
        return [make_result(analysis)[0] for analysis in analyses]
    except InputError as error:
        return error.cause
