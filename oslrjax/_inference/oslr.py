"""`oj.oslr_test`: the one-sample log-rank test and its relatives, for one trial.

A trial goes from its columns to its p-value in four steps. `build_spec` checks the options, and
`read_trial` the columns. `run_analysis` checks the trial against the reference and analyses it.
`make_result` turns that analysis into the result that the user sees.
"""

from typing import Any

from numpy.typing import ArrayLike

from .._data import Balance, Cohort, check_optional_column, make_cohort
from .._formula import TableLike
from .._references import ReferenceLike, as_reference
from .._runtime import in_float64
from .._util import Confirm, InputError, match_rows, warn
from .analysis import run_analysis
from .interface import Method, Spec
from .options import build_spec
from .result import OslrResult, make_result


class ModelMisfitError(InputError):
    """The controls contradict the model. `result` is what the test would have given.

    Only the pooling of imputed sets reads it, which must judge all the sets together.
    """

    def __init__(self, message: str, result: OslrResult | None = None) -> None:
        super().__init__(message, kind="model_misfit")
        self.result = result


@in_float64
def oslr_test(
    reference: ReferenceLike,
    time: ArrayLike,
    event: ArrayLike,
    *,
    w: float | None = None,
    correct: bool | None = None,
    alternative: str = "two-sided",
    t_max: float | None = None,
    method: str | Method | None = None,
    variance: str | None = None,
    weight: Any = None,
    resamples: int | None = None,
    seed: int = 0,
    reselect: bool = False,
    entry: ArrayLike | None = None,
    data: TableLike | None = None,
    background_cumulative_hazard: ArrayLike | None = None,
    null_ratio: float = 1.0,
    between_study_sd: float | None = None,
    sampling_weights: ArrayLike | Balance | None = None,
    competing: ArrayLike | None = None,
    unit: str | None = None,
    confirm: Confirm = None,
) -> OslrResult:
    """Test a trial against a reference curve, allowing for the error in that curve.

    The paper's test (Danzer & Schmidt, arXiv:2512.02878) has Z = (O − E) / √(n (V1 + V2)), with
    V1 = (w O + (1 − w) E) / n and V2 from the reference's covariance. The default test has the
    same O, E and V2. It compares only over the period that the controls cover, takes its p-value
    from r*, which is accurate with few events, and is refused if the controls contradict the model
    for these patients. A published figure with no `shape` is compared at its own time alone.

    Args:
        reference: A fit, a selection (its best fit), a known or published curve,
            `oj.nelson_aalen(...)`, `oj.population(...)`, or your own `oj.Reference`.
        w: 0 gives the classical variance and 0.5, the usual one, Wu's. Like `correct` and
            `variance`, it selects the paper's test unless another is named.
        correct: False leaves out V2.
        alternative: "less" (the trial's hazard is lower), "greater" or "two-sided".
        t_max: Compare up to this time, even if it is beyond the controls' follow-up.
        method: "default", "cox" (the fit's rows and covariates, and no family), "asymptotic" (the
            paper's), "calibrated", "signed_root", "rmst", "survival" (at `t_max`), "bootstrap",
            "parametric_bootstrap", or your own from `oj.method`. With `competing` these compare the
            cause-specific hazard, "gray" the cumulative incidence, and "incidence" its value at
            `t_max`.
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
        competing: 1 or True where a patient's follow-up ended with a competing event.
        unit: The trial's unit of time, such as "days". If the reference has another, the times are
            converted to that. The times of `oj.read_cohort` bring their own.
        confirm: The name that a refusal gave, or several, if the input is as you intend.

    >>> reference = oj.published_summary(median=12, interval=(9.5, 15.2), shape=1)
    >>> time, event = [3, 9, 14, 20] + [24] * 6, [1, 1, 1, 1] + [0] * 6
    >>> result = oj.oslr_test(reference, time, event, alternative="less")
    >>> print(f"O = {result.observed:.0f}, E = {result.expected:.1f}, p = {result.pvalue:.2f}")
    O = 4, E = 11.0, p = 0.01
    """
    spec = build_spec(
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
        confirm=confirm,
    )
    trial = read_trial(
        reference,
        time,
        event,
        entry=entry,
        data=data,
        sampling_weights=sampling_weights,
        unit=unit,
        background=background_cumulative_hazard,
        competing=competing,
    )
    return compare_trial(spec, reference, trial)


@in_float64
def compare_trial(spec: Spec, reference: ReferenceLike, trial: Cohort) -> OslrResult:
    """Analyse a checked trial, refuse a model that the controls contradict, and issue warnings."""
    analysis = run_analysis(spec, reference, trial)
    result, warnings = make_result(analysis)
    if analysis.refusal:
        raise ModelMisfitError(analysis.refusal, result)
    for note in warnings:
        warn(note)
    return result


def read_trial(
    reference: ReferenceLike,
    time: ArrayLike,
    event: ArrayLike,
    entry: ArrayLike | None = None,
    data: TableLike | None = None,
    sampling_weights: ArrayLike | Balance | None = None,
    unit: str | None = None,
    background: ArrayLike | None = None,
    competing: ArrayLike | None = None,
) -> Cohort:
    """A checked trial, with the columns that its reference reads from `data`."""
    with match_rows(time):
        trial = make_cohort(
            time,
            event,
            entry=entry,
            sampling_weights=sampling_weights,
            competing=competing,
            unit=unit,
            role="trial",
        )
        totals = check_optional_column("background_cumulative_hazard", background, trial.time)
        return as_reference(reference).with_data(trial.replace(background=totals), data)
