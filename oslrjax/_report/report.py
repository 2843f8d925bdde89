"""The report from Python."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from .._data import Balance
from .._design import Look
from .._imputation import Pooled, pooled_at_level
from .._inference import Analysis, OslrResult, get_analysis, with_alpha
from .._io import FileCohort, refuse_shared_patients
from .._util import Confirm, InputError, PathLike, check_number, check_output, write_atomically
from .findings import Findings, assess, examine, listed_times, sources_of, test_of
from .looks import call_of
from .result import TrialAnalysis, findings_of


def report(
    result: TrialAnalysis | OslrResult | Look | Pooled,
    path: PathLike,
    *,
    control: FileCohort | None = None,
    trial: FileCohort | None = None,
    title: str | None = None,
    endpoint: str | None = None,
    control_label: str | None = None,
    trial_label: str | None = None,
    unit: str | None = None,
    milestones: Sequence[float] | None = None,
    balance: Balance | None = None,
    alpha: float | None = None,
    periods: Sequence[float] | None = None,
    confirm: Confirm = None,
    replace: bool = False,
) -> None:
    """Write the report of `oslrjax analyze --report`: one HTML file with its pictures inside.

    Args:
        result: From `oj.analyze`, `oj.oslr_test` or `oj.pool`, or a look of a design. That of
            `oj.analyze` brings its own cohorts, balance, words, milestones and periods.
        control, trial: The results of `oj.read_cohort`, if the data came from files. The report
            then says what was read, and takes its names and its unit of time from them.
        title, endpoint, control_label, trial_label, unit: Words for the page.
        milestones: The times at which survival is shown; by default two round ones.
        balance: The result of `oj.balance`, to show it.
        alpha: The level of the conclusion: by default 0.05, or 0.025 for a one-sided test.
        periods: The times at which the periods of `result.by_period` meet; by default round ones.
        confirm: The kind, or list of kinds, of input to accept although it looks like a mistake.
        replace: Also replace a file of another kind.

    >>> reference = oj.published_summary(median=12, interval=(9.5, 15.2))
    >>> result = oj.oslr_test(reference, [3, 9, 14, 24, 24], [1, 1, 1, 0, 0], method="calibrated")
    >>> oj.report(result, "report.html", endpoint="overall survival", unit="months")
    """
    names = {"title": title, "endpoint": endpoint, "unit": unit}
    names |= {"control_label": control_label, "trial_label": trial_label}
    milestones, periods = listed_times("milestones", milestones), listed_times("periods", periods)
    earlier, call = None, None
    if isinstance(result, TrialAnalysis):
        earlier, call, result = findings_of(result), result._call, result.test
        control, trial = control or earlier.control, trial or earlier.trial
        balance = balance or earlier.balance
        names = {name: text or earlier.asked.names.get(name) for name, text in names.items()}
        milestones = milestones or earlier.asked.milestones
        periods = periods or earlier.asked.periods
    if not isinstance(result, OslrResult | Look | Pooled):
        raise InputError(
            "report takes the result of oj.analyze or oj.oslr_test, or of a design's analysis."
        )
    if alpha is not None:
        result = _at_level(result, check_number("alpha", alpha, 0, 0.5))
    analysis = get_analysis(test_of(result))
    _check_cohorts(analysis, control, trial)
    sources = earlier.sources if earlier else sources_of(control, trial)
    inputs = [source.path for source in sources]
    check_report_path(path, inputs, replace=replace)
    if control and trial and not earlier:
        shared_rows = refuse_shared_patients(control, trial, confirm)
        trial = dataclasses.replace(trial, notes=(*trial.notes, *shared_rows))
    findings = assess(
        result,
        earlier.reference if earlier else examine(analysis.source),
        control,
        trial,
        names,
        sources=sources,
        balance=balance,
        milestones=milestones,
        periods=periods,
        in_full=True,
        confirm=confirm,
    )
    write_page(path, findings, call or _call(analysis, result), inputs=inputs, replace=replace)


def write_page(
    path: PathLike,
    findings: Findings,
    made_by: str,
    *,
    inputs: Iterable[PathLike] = (),
    reworded: Callable[[str], str] = str,
    replace: bool = False,
) -> None:
    from .page import page  # matplotlib is slow to import

    write_atomically(path, page(findings, made_by, reworded), inputs, replace=replace)


def check_report_path(path: PathLike, inputs: Iterable[PathLike], *, replace: bool) -> None:
    check_output(path, inputs, kind="report", replace=replace)
    check_report(Path(path))


def check_report(path: Path | None) -> None:
    if path is not None and path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The name of the report, {path}, must end in .html.")


def _at_level(result: OslrResult | Look | Pooled, alpha: float) -> OslrResult | Pooled:
    if isinstance(result, Look):
        raise InputError("A design has its own alpha. Leave it out.")
    if isinstance(result, Pooled):
        return pooled_at_level(result, alpha)
    return with_alpha(result, alpha)


def _check_cohorts(
    analysis: Analysis, control: FileCohort | None, trial: FileCohort | None
) -> None:
    cohorts = {"controls": (control, analysis.control), "trial": (trial, analysis.trial)}
    for role, (cohort, rows) in cohorts.items():
        if cohort is not None and not (
            isinstance(cohort, FileCohort) and rows and len(rows.event) == len(cohort.time)
        ):
            raise InputError(f"The cohort given for the {role} is not the one that was tested.")


def _call(analysis: Analysis, result: OslrResult | Look | Pooled) -> str:
    """With a name for each column, which is that of its argument."""
    if isinstance(result, Pooled):
        return "oj.report(oj.pool(results), ...)"
    rows, unit = analysis.original_trial, analysis.original_trial.metadata.time.unit
    columns = {
        "entry": rows.entry_times,
        "data": rows.covariates,
        "sampling_weights": rows.sampling,
    }
    if analysis.record.comparator != "population":
        columns["background_cumulative_hazard"] = rows.background
    given = [f"{name}={name}" for name, column in columns.items() if column is not None]
    if isinstance(result, Look):
        return f"oj.report({call_of(result, given)}, ...)"
    options = analysis.spec.options() | ({"unit": unit} if unit else {})
    given = [*(f"{name}={value!r}" for name, value in options.items()), *given]
    level = f", alpha={analysis.spec.alpha!r}" * bool(analysis.spec.alpha)
    return f"oj.report(oj.oslr_test(reference, time, event, {', '.join(given)}), ...{level})"
