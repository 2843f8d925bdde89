"""The one-sample log-rank test and its relatives, for one trial."""

import dataclasses
import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import check_choice, check_count
from .._base.cohorts import optional_column
from .._base.errors import InputError, warn
from .._family.curve import Curve, reference_of
from .._family.model import Rows, Times
from .._family.soundness import guarded_at
from .._fitting.selection import Selection, best_of
from .._runtime.arrays import in_float64
from .comparison import Comparison, cut_at
from .counts import Counts, standardised
from .method import HAZARD_RATIO, resampled_pvalues
from .nonparametric import NelsonAalen, cohort_rows, control_rows
from .options import DEFAULT_METHOD, procedure
from .procedure import ALTERNATIVES, Procedure
from .requirements import check_informative, check_supported, curve_caveats, variance_caveats
from .result import OslrResult
from .risk_sets import nelson_aalen_counts
from .weight import weight_name


@in_float64
def oslr_test(
    reference: Curve | Selection | NelsonAalen,
    time: ArrayLike,
    event: ArrayLike,
    *,
    w: float = 0.5,
    correct: bool = True,
    alternative: str = "two-sided",
    t_max: float | None = None,
    method: str = DEFAULT_METHOD,
    variance: str = "model",
    weight: Any = None,
    resamples: int | None = None,
    seed: int = 0,
    reselect: bool = False,
    entry: ArrayLike | None = None,
    data: Any = None,
    background_cumulative_hazard: ArrayLike | None = None,
) -> OslrResult:
    """Test a trial against a reference curve, allowing for the error in that curve.

    Z = (O − E) / √(n (V1 + V2)), with V1 = (w O + (1 − w) E) / n and V2 from the reference's
    covariance (Danzer & Schmidt, arXiv:2512.02878).

    Args:
        reference: A fit, a selection (its best fit), a known curve or `oj.nelson_aalen(...)`.
        w: 0 gives the classical variance and 0.5 Wu's.
        correct: Whether to add V2.
        alternative: "less" (the trial's hazard is lower), "greater" or "two-sided".
        t_max: Cut the trial's follow-up here.
        method: "asymptotic" (the paper's), "calibrated", "signed_root", "rmst", "bootstrap" or
            "parametric_bootstrap".
        variance: "sandwich" makes V2 robust to a wrong family.
        weight: One of `oj.weights` or a function `weight(t, survival)`; a list gives a max-combo.
        resamples: For a bootstrap; 9,999 by default. `seed` seeds it.
        reselect: For a bootstrap of a selection, choose the family again in every resample.
        entry: The trial patients' times of delayed entry.
        data: The trial patients' covariates, if the fit has any.
        background_cumulative_hazard: If the fit had a background hazard, each trial patient's
            population hazard summed over their time at risk.
    """
    check_choice("alternative", alternative, ALTERNATIVES)
    seed = check_count("seed", seed, 0)
    chosen = procedure(
        method=method,
        w=w,
        correct=correct,
        t_max=t_max,
        variance=variance,
        weight=weight,
        resamples=resamples,
        reselect=reselect,
        reference="nelson_aalen" if isinstance(reference, NelsonAalen) else "fit",
    )
    if reselect and not isinstance(reference, Selection):
        raise InputError("reselect=True needs the candidates. Pass the result of oj.select.")
    whole = cohort_rows("trial", time, event, entry)
    name = "background_cumulative_hazard"
    background = optional_column(name, background_cumulative_hazard, whole.time.value)
    whole = whole._replace(background=background)
    caveats: list[str] = []
    control, notes = control_rows(reference), getattr(best_of(reference), "notes", ())
    if chosen.method.refits and control:
        whole, caveats = _after_zero(whole, control)

    if isinstance(reference, NelsonAalen) and control:
        if data is not None or background is not None:
            raise InputError("A Nelson-Aalen reference takes no data= or background. Use a fit.")
        trial, comparison = cut_at(whole, chosen.t_max), None
        counts = nelson_aalen_counts(control, trial)
        check_informative(chosen, counts)
        caveats += _nelson_aalen_caveats(control, trial)
    else:
        curve, trial, _ = checked_comparison(chosen, reference, whole, data)
        curve, fallback = guarded_at(curve, trial.time.actual, trial.covariates)
        comparison = Comparison(curve, trial, control)
        counts = chosen.method.counts(chosen, comparison)
        check_informative(chosen, counts)
        caveats += fallback + curve_caveats(comparison)

    caveats += variance_caveats(chosen, counts)
    result = _result(chosen, counts, comparison, alternative, len(whole.event))
    if chosen.resamples:
        usable = chosen.method.resample(chosen, reference, whole, seed)
        result, failures = _with_resamples(result, chosen.resamples, usable)
        caveats += failures
    for caveat in caveats:
        warn(caveat)
    return dataclasses.replace(result, notes=(*result.notes, *notes, *caveats))


def _after_zero(trial: Rows, control: Rows) -> tuple[Rows, list[str]]:
    """For a method that fits a curve to the trial's times, which gives time 0 no probability."""
    at_zero = trial.event & (trial.time.actual == 0)
    if not at_zero.any():
        return trial, []
    earliest = min(control.time.value.min(), trial.time.value.min()) / 2
    return trial._replace(time=Times.of(np.where(at_zero, earliest, trial.time.actual))), [
        f"This method needs a density at each event, so the trial's {at_zero.sum()} at time 0 "
        f"were taken to be at {earliest:.4g}, half the earliest other time."
    ]


def checked_comparison(
    chosen: Procedure, reference: Any, trial: Rows, data: Any = None
) -> Comparison:
    """What one trial is tested on, if the procedure can be used for it."""
    curve = reference_of(reference)
    covariates = curve.covariates(data)
    if covariates is not None and len(covariates) != len(trial.event):
        raise InputError(
            f"data has {len(covariates)} rows for {len(trial.event)} patients. They must match."
        )
    comparison = Comparison(curve, trial._replace(covariates=covariates), curve.origin.rows)
    check_supported(chosen, comparison)
    if chosen.variance == "sandwich":
        comparison = comparison._replace(reference=curve.replace(covariance=curve.sandwich()))
    return comparison.cut_at(chosen.t_max)


def _nelson_aalen_caveats(control: Rows, trial: Rows) -> list[str]:
    first, last = (
        0 if control.entry is None else control.entry.actual.min(),
        control.time.actual.max(),
    )
    times, caveats = trial.time.actual[trial.event], []
    if late := np.sum(times > last):
        caveats.append(
            f"{late} of the trial's events came after the controls' last time, where the "
            f"Nelson-Aalen curve can only extrapolate a hazard of 0. Set t_max={last:.6g}."
        )
    if early := first and np.sum(times <= first):
        caveats.append(
            f"{early} of the trial's events came before any control was at risk, where the "
            f"Nelson-Aalen curve expects none. Give the trial's survivors entry={first:.6g} too."
        )
    return caveats


def _statistic_at(
    chosen: Procedure, counts: Counts, comparison: Comparison | None, log_ratio: float
) -> float:
    return float(chosen.method.statistic(chosen, counts, comparison, log_ratio).z)


def _result(
    chosen: Procedure, counts: Counts, comparison: Comparison | None, alternative: str, n: int
) -> OslrResult:
    tested = chosen.method.statistic(chosen, counts, comparison)
    if np.isnan(tested.z):
        raise InputError(
            f"The {chosen.title} cannot be computed: the joint model of both cohorts has no "
            "regular maximum. Use method='signed_root' or a simpler family."
        )
    shown, notes, statistic = 0, [], tested.z
    if len(chosen.weights) > 1:
        z = standardised(chosen.under_null(counts), chosen.w)
        shown = int(np.argmax([-z, z, np.abs(z)][ALTERNATIVES.index(alternative)]))
        each = (f"{weight_name(w)} {x:.3f}" for w, x in zip(chosen.weights, z, strict=True))
        notes.append(f"Z by weight: {', '.join(each)}. The table shows the most extreme.")
        statistic = z[shown]
    own, reference = (x[shown, shown] for x in (counts.own_variance(chosen.w), counts.reference))
    reference = np.maximum(reference, 0.0)
    of_events = chosen.method.effect == HAZARD_RATIO
    has_ratio = of_events and len(chosen.weights) < 2
    ratio = counts.observed[0] / counts.expected[0] if has_ratio else np.nan
    if tested.log_estimate is not None:
        ratio = np.exp(tested.log_estimate)
    # Counts are sums over patients, and a restricted mean is an average.
    per_patient = 1 / n if of_events else n
    estimated = comparison is None or comparison.reference.covariance.any()
    status = "corrected " if chosen.correct else "uncorrected "
    return OslrResult(
        observed=counts.observed[shown],
        expected=counts.expected[shown],
        v1=own * per_patient,
        v2=reference * per_patient * chosen.correct,
        statistic=np.float64(statistic),
        pvalue=tested.tails()[ALTERNATIVES.index(alternative)],
        reference_share=reference / (own + reference),
        hazard_ratio=np.float64(ratio),
        n=n,
        method=chosen.method.name,
        _effect=chosen.method.effect,
        alternative=alternative,
        notes=tuple(notes),
        _title=status * bool(estimated and "correct" in chosen.method.options) + chosen.title,
        _statistic_at=functools.partial(_statistic_at, chosen, counts, comparison)
        if has_ratio
        else None,
    )


def _with_resamples(
    result: OslrResult, resamples: int, usable: np.ndarray
) -> tuple[OslrResult, list[str]]:
    failed = resamples - len(usable)
    report, serious = f"{failed:,} of {resamples:,} resamples failed", failed > resamples / 100
    report += " and were left out, which can bias the p-value." if failed else "."
    pvalue = resampled_pvalues(result.statistic, usable)[ALTERNATIVES.index(result.alternative)]
    notes = result.notes if serious else (*result.notes, report)
    changes = {"pvalue": pvalue, "failed_resamples": failed, "notes": notes, "_resampled": usable}
    return dataclasses.replace(result, **changes), [report] if serious else []
