"""Survival, restricted means, medians and the ratios by period, pooled over completed sets."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from .._inference import OslrResult, Period, Periods, by_period, get_analysis, tabulate_effects
from .._runtime import in_float64
from .rubin import pool_chi_squared, pool_intervals

EffectRow = tuple[str | float, ...]


@in_float64
def pooled_effect_rows(
    results: Sequence[OslrResult], at: ArrayLike, level: float
) -> list[EffectRow]:
    """As `effect_rows`. Shares are pooled as log(−log), and medians as logs (Marshall 2009)."""
    tables = [tabulate_effects(get_analysis(result), at, level) for result in results]
    rows: list[EffectRow] = []
    for row_by_set in zip(*tables, strict=True):
        quantity, time = row_by_set[0][:2]
        trial, reference, difference = np.hsplit(np.array([row[2:] for row in row_by_set]), 3)
        if quantity == "median":
            trial, reference = _pool_logs(trial, level), _pool_logs(reference, level)
        else:
            most = time if quantity == "restricted mean" else 1.0
            trial = most * _pool_shares(trial / most, level)
            reference = most * _pool_shares(reference / most, level)
        difference = pool_intervals(difference, level)
        if np.isfinite(difference[0]):
            # The three scales differ a little, and the table should add up.
            difference += trial[0] - reference[0] - difference[0]
        rows.append((quantity, time, *trial, *reference, *difference))
    return rows


@in_float64
def pooled_periods(
    results: Sequence[OslrResult], at: ArrayLike, level: float, unit: str | None = None
) -> Periods:
    """As `by_period`. The first set chooses any default periods for all."""
    first = by_period(get_analysis(results[0]), at, level, unit)
    cuts = [period.end for period in first.rows[:-1]]
    tables = [first] + [
        by_period(get_analysis(result), cuts, level, unit) for result in results[1:]
    ]
    if not cuts:
        # Without cuts each set chooses its own, and another may find some.
        finest = max(tables, key=lambda table: len(table.rows))
        if len(finest.rows) > 1:
            return pooled_periods(results, [row.end for row in finest.rows[:-1]], level, unit)
    rows = []
    for index, period in enumerate(first.rows):
        by_set = [table.rows[index] for table in tables]
        ratio, low, high = _pool_logs(
            np.array([(row.hazard_ratio, row.low, row.high) for row in by_set]), level
        )
        rows.append(
            Period(
                start=period.start,
                end=period.end,
                observed=float(np.mean([row.observed for row in by_set])),
                expected=float(np.mean([row.expected for row in by_set])),
                hazard_ratio=ratio,
                low=low,
                high=high,
            )
        )
    pvalues = np.array([table.pvalue for table in tables])
    return Periods(rows=rows, pvalue=pool_chi_squared(pvalues, df=len(rows) - 1))


def _pool_logs(intervals: np.ndarray, level: float) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.exp(pool_intervals(np.log(intervals), level))


def _pool_shares(intervals: np.ndarray, level: float) -> np.ndarray:
    with np.errstate(divide="ignore"):
        rising = -np.log(-np.log(intervals.clip(0, 1)))
    return np.exp(-np.exp(-pool_intervals(rising, level)))
