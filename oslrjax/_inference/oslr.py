"""The one-sample log-rank test and its relatives, for one trial."""

import dataclasses
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._base.checks import check_choice, check_count
from .._base.cohorts import optional_column
from .._base.errors import InputError, warn
from .._base.rows import rows_of
from .._family.curve import Curve, reference_of
from .._family.model import Rows, Times
from .._family.reference import in_basis
from .._family.soundness import guarded_at
from .._fitting.balance import overlap_with
from .._fitting.selection import Selection, best_of
from .._runtime.arrays import in_float64
from .analysis import Analysis
from .comparison import Comparison, cut_at
from .nonparametric import NelsonAalen, cohort_rows, control_rows, weight_caveats
from .options import DEFAULT_METHOD, procedure
from .poisson import liberal_caveats
from .population import Population
from .procedure import ALTERNATIVES, Procedure
from .requirements import (
    check_informative,
    check_supported,
    curve_caveats,
    obstacle_to_refitting,
    variance_caveats,
)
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
    null_ratio: float = 1.0,
    between_study_sd: float | None = None,
    sampling_weights: Any = None,
) -> OslrResult:
    """Test a trial against a reference curve, allowing for the error in that curve.

    Z = (O − E) / √(n (V1 + V2)), with V1 = (w O + (1 − w) E) / n and V2 from the reference's
    covariance (Danzer & Schmidt, arXiv:2512.02878).

    Args:
        reference: A fit, a selection (its best fit), a known or published curve,
            `oj.nelson_aalen(...)` or `oj.population(...)`.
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
        null_ratio: The hazard ratio under the null hypothesis: a margin of non-inferiority such
            as 1.2, or an assumed bias such as 0.9.
        between_study_sd: The SD of the trial's log hazard about the reference that comes from its
            being another study. By default it is estimated if the fit had `study=`, and else 0.
        sampling_weights: The trial patients' weights, or the result of `oj.balance`.

    >>> reference = oj.published_summary(median=12, interval=(9.5, 15.2))
    >>> time, event = [3, 9, 14, 20] + [24] * 6, [1, 1, 1, 1] + [0] * 6
    >>> result = oj.oslr_test(reference, time, event, method="calibrated", alternative="less")
    >>> print(f"O = {result.observed:.0f}, E = {result.expected:.1f}, p = {result.pvalue:.2f}")
    O = 4, E = 11.0, p = 0.01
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
        null_ratio=null_ratio,
        between_study_sd=between_study_sd,
    )
    if reselect and not isinstance(reference, Selection):
        raise InputError("reselect=True needs the candidates. Pass the result of oj.select.")
    whole = trial_rows(reference, time, event, entry, data, sampling_weights)
    name = "background_cumulative_hazard"
    if isinstance(reference, Population):
        if background_cumulative_hazard is not None:
            raise InputError(f"A population is the whole hazard. Leave out {name}.")
        name, background_cumulative_hazard = "The population", reference._cumulative
    with rows_of(time):
        background = optional_column(name, background_cumulative_hazard, whole.time.value)
    if background is not None and isinstance(reference, NelsonAalen):
        raise InputError("A Nelson-Aalen reference takes no background. Use a fit.")
    request = Request(reference, whole._replace(background=background), chosen, alternative, seed)
    return tested(request, alone=True)


def tested(request: "Request", alone: bool) -> OslrResult:
    """A test that is not `alone` is one look of a design, whose bounds keep the level."""
    reference, whole, chosen = request.reference, request.trial, request.procedure
    caveats, notes = weight_caveats("trial", whole), list(getattr(best_of(reference), "notes", ()))
    if chosen.method.refits and (control := control_rows(reference)):
        whole, more = _after_zero(whole, control)
        request, caveats = dataclasses.replace(request, trial=whole), caveats + more
    analysis, more = request.analysed()
    caveats += more
    if analysis.procedure.method != chosen.method:
        obstacle = obstacle_to_refitting(reference_of(reference).origin, whole)
        notes.append(f"The test is computed from O, E and V2 alone, because {obstacle}.")
    if alone and chosen.method.name == DEFAULT_METHOD:
        caveats += liberal_caveats(analysis.procedure, analysis.counts, request.alternative)
    if whole.covariates is not None:
        more, slight = overlap_with(reference_of(reference).origin, whole.covariates)
        caveats, notes = caveats + more, notes + slight
    if resamples := chosen.resamples:
        usable = chosen.method.resample(analysis.procedure, reference, whole, request.seed)
        analysis, failed = dataclasses.replace(analysis, resampled=usable), resamples - len(usable)
        report = f"{failed:,} of {resamples:,} resamples failed"
        report += " and were left out, which can bias the p-value." if failed else "."
        (caveats if failed > resamples / 100 else notes).append(report)
    result = OslrResult._of(analysis, notes, caveats, request)
    for caveat in caveats:
        warn(caveat)
    return result


def trial_rows(
    reference: Any, time: Any, event: Any, entry: Any = None, data: Any = None, weights: Any = None
) -> Rows:
    """A checked trial, with the design's own columns for any covariates of the reference."""
    trial = cohort_rows("trial", time, event, entry, weights)
    if isinstance(reference, NelsonAalen):
        if data is not None:
            raise InputError("A Nelson-Aalen reference takes no data=. Use a fit.")
        return trial
    with rows_of(time):
        columns = reference_of(reference).columns(data)
    if columns is not None and len(columns) != len(trial.event):
        raise InputError(
            f"data has {len(columns)} rows for {len(trial.event)} patients. They must match."
        )
    return trial._replace(covariates=columns)


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """What a test was asked. A result keeps it, for other families and for the standard tests."""

    reference: Any
    trial: Rows
    procedure: Procedure
    alternative: str
    seed: int

    def options(self) -> dict[str, Any]:
        """As `oslr_test` takes them, without those that do not apply."""
        own, effect = self.procedure, self.procedure.study_effect
        found = {"method": own.method.name, "alternative": self.alternative}
        found |= {
            x: getattr(own, x) for x in ("w", "correct", "variance") if x in own.method.options
        }
        optional = {
            "t_max": own.t_max,
            "weight": list(map(weight_name, own.weights)),
            "resamples": own.resamples,
            "seed": own.resamples and self.seed,
            "reselect": own.reselect,
            "null_ratio": own.null_ratio != 1 and own.null_ratio,
            "between_study_sd": effect and round(effect.variance**0.5, 12),
        }
        return found | {name: value for name, value in optional.items() if value}

    def analysed(self) -> tuple[Analysis, list[str]]:
        """Everything short of resampling, and the caveats."""
        return _analysed(self.procedure, self.alternative, self.trial, self.reference)

    @in_float64
    def varied(self, **changes: Any) -> OslrResult | str:
        """The result with these changes and no resampling, or why there is none."""
        own = dataclasses.replace(self, **changes)
        own = dataclasses.replace(
            own, procedure=own.procedure.method.before_resampling(own.procedure)
        )
        try:
            analysis, caveats = own.analysed()
            return OslrResult._of(analysis, getattr(own.reference, "notes", ()), caveats, own)
        except InputError as error:
            return str(error)


def _analysed(
    chosen: Procedure, alternative: str, whole: Rows, reference: Any
) -> tuple[Analysis, list[str]]:
    control, comparison = control_rows(reference), None
    if isinstance(reference, NelsonAalen) and control:
        counts = nelson_aalen_counts(control, trial := cut_at(whole, chosen.t_max))
        check_informative(chosen, counts)
        caveats = _nelson_aalen_caveats(control, trial)
    else:
        if obstacle_to_refitting(reference_of(reference).origin, whole):
            chosen = dataclasses.replace(chosen, method=chosen.method.without_rows())
        curve, trial, _ = checked_comparison(chosen, reference, whole)
        curve, caveats = guarded_at(curve, trial.time.actual, trial.covariates)
        comparison, whole = Comparison(curve, trial, control), in_basis(whole, curve.origin.basis)
        if curve.origin.studies and chosen.takes_estimated_effect:
            chosen = dataclasses.replace(chosen, study_effect=curve.origin.studies._counts.effect())
        counts = chosen.method.counts(chosen, comparison)
        check_informative(chosen, counts)
        caveats += curve_caveats(comparison)
    analysis = Analysis(chosen, alternative, counts, comparison, whole, control)
    return analysis, caveats + variance_caveats(chosen, counts)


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


def checked_comparison(chosen: Procedure, reference: Any, trial: Rows) -> Comparison:
    """What the result of `trial_rows` is tested on, if the procedure can be used for it."""
    curve = reference_of(reference)
    comparison = Comparison(curve, in_basis(trial, curve.origin.basis), curve.origin.rows)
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
