"""The one-sample log-rank test and its relatives, for one trial."""

from typing import Any

from numpy.typing import ArrayLike

from .._base.cohorts import optional_column
from .._base.errors import InputError, warn
from .._base.pickles import gone as __getattr__  # noqa: F401
from .._base.rows import compare_labels, rows_of
from .._family.curve import Curve, reference_of
from .._fitting.selection import Selection
from .._reference.nelson_aalen import NelsonAalen
from .._reference.population import background_of
from .._runtime.arrays import in_float64
from .._sample.sample import Sample, sample_of
from .analysis import run
from .method import Spec
from .options import DEFAULT_METHOD, spec_of
from .result import OslrResult, result_of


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
    method: Any = DEFAULT_METHOD,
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
    unit: str | None = None,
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
        method: "asymptotic" (the paper's), "calibrated", "signed_root", "rmst", "bootstrap",
            "parametric_bootstrap", or your own from `oj.method`.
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
        unit: The trial's unit of time, such as "days". If the reference has another, the times are
            converted to that. The times of `oj.read_cohort` bring their own.

    >>> reference = oj.published_summary(median=12, interval=(9.5, 15.2))
    >>> time, event = [3, 9, 14, 20] + [24] * 6, [1, 1, 1, 1] + [0] * 6
    >>> result = oj.oslr_test(reference, time, event, method="calibrated", alternative="less")
    >>> print(f"O = {result.observed:.0f}, E = {result.expected:.1f}, p = {result.pvalue:.2f}")
    O = 4, E = 11.0, p = 0.01
    """
    spec = spec_for(
        reference,
        method=method,
        w=w,
        correct=correct,
        t_max=t_max,
        variance=variance,
        weight=weight,
        resamples=resamples,
        reselect=reselect,
        null_ratio=null_ratio,
        between_study_sd=between_study_sd,
        alternative=alternative,
        seed=seed,
    )
    columns = entry, data, sampling_weights, unit, background_cumulative_hazard
    return tested(spec, reference, trial_sample(reference, time, event, *columns))


def spec_for(reference: Any, **options: Any) -> Spec:
    kind = "nelson_aalen" if isinstance(reference, NelsonAalen) else "fit"
    return spec_of(reference=kind, **options)


@in_float64
def tested(spec: Spec, reference: Any, sample: Sample, alone: bool = True) -> OslrResult:
    """The public result, with its warnings issued."""
    result, caveats = result_of(run(spec, reference, sample, alone))
    for caveat in caveats:
        warn(caveat)
    return result


def trial_sample(
    reference: Any,
    time: Any,
    event: Any,
    entry: Any = None,
    data: Any = None,
    sampling_weights: Any = None,
    unit: str | None = None,
    background: Any = None,
) -> Sample:
    """A checked trial, with the covariates and the background hazard that the reference needs."""
    weights, name = sampling_weights, "background_cumulative_hazard"
    sample = sample_of("trial", time, event, entry=entry, sampling_weights=weights, unit=unit)
    if isinstance(reference, NelsonAalen):
        if data is not None or background is not None:
            option = "background" if data is None else "data="
            raise InputError(f"A Nelson-Aalen reference takes no {option}. Use a fit.")
        return sample
    if (own := background_of(reference)) is not None:
        if background is not None:
            raise InputError(f"A population is the whole hazard. Leave out {name}.")
        name, background = "The population", own
    with rows_of(time):
        compare_labels("trial_time", time)
        columns = reference_of(reference).columns(data)
        background = optional_column(name, background, sample.rows.time.value)
    if columns is not None and len(columns) != (count := len(sample.rows.event)):
        raise InputError(f"data has {len(columns)} rows for {count} patients. They must match.")
    return sample.with_columns(covariates=columns, background=background)
