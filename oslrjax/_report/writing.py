"""`oj.report`: the report of a result that was made in Python, and the checks of its file."""

from collections.abc import Iterable, Sequence
from pathlib import Path

from .._data import Balance
from .._design import Design, Look, MonitoredDesign
from .._imputation import Pooled, pooled_with_alpha
from .._inference import Analysis, OslrResult, get_analysis, with_alpha
from .._io import FileCohort, refuse_shared_patients
from .._util import (
    Confirm,
    InputError,
    PathLike,
    check_number,
    check_output,
    refuse_options,
    write_atomically,
)
from .designs import PlannedTrial, quote_look_call
from .findings import (
    Findings,
    InputFile,
    Request,
    check_reference,
    collect_findings,
    list_cohort_files,
    list_times,
    unwrap_result,
)
from .labels import GivenLabels
from .result import TrialAnalysis, unpack_findings
from .subgroups import SubgroupChoice


def report(
    result: TrialAnalysis | OslrResult | Look | Pooled | Design | MonitoredDesign,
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
    subgroups: SubgroupChoice | None = None,
    confirm: Confirm = None,
    replace: bool = False,
) -> None:
    """Write the report of `oslrjax analyze --report`: one HTML file with its pictures inside.

    With competing events, the cumulative incidence takes the place of survival. The sections are:

    - Result: the conclusion and any warnings; each cohort's median follow-up, median survival and
      survival at two milestones; the test, those beside it, and its hazard ratio by period.
    - Data: the columns that were read, and a count of every row that was left out or changed.
    - Reference: the ranking of the families, each drawn over the controls' survival and hazard.
    - Are the controls comparable?: any balance of covariates and variation between studies, the
      result under each family, and the effect of an assumed bias.
    - Tests: the paper's four tests beside the two-sample test.
    - Methods and Terms: a paragraph for your own paper, which marks what is not published, and
      definitions.
    - Inputs and versions: the command, each file's SHA-256 checksum, and the software's versions.

    Args:
        result: From `oj.analyze`, `oj.oslr_test` or `oj.pool`, or a look of a design. That of
            `oj.analyze` brings its own cohorts, balance, words, milestones and periods. A design
            gets a page for its protocol instead, which takes only `control` and `title`.
        control, trial: The results of `oj.read_cohort`, if the data came from files. The report
            then says what was read, and takes its names and its unit of time from them.
        title, endpoint, control_label, trial_label, unit: Words for the page.
        milestones: The times at which survival is shown; by default two round ones.
        balance: The result of `oj.balance`, to show it.
        alpha: The level of the conclusion: by default 0.05, or 0.025 for a one-sided test.
        periods: The times at which the periods of `result.by_period` meet; by default round ones.
        subgroups: The trial's columns, as in `oj.analyze`, or each patient's label by the name of
            its variable, as in `{"sex": trial["sex"]}`. Each gets a table and a forest plot.
        confirm: The kind, or list of kinds, of input to accept although it looks like a mistake.
        replace: Also replace a file of another kind.

    >>> reference = oj.published_summary(median=12, interval=(9.5, 15.2))
    >>> result = oj.oslr_test(reference, [3, 9, 14, 24, 24], [1, 1, 1, 0, 0], method="calibrated")
    >>> oj.report(result, "report.html", endpoint="overall survival", unit="months")
    """
    if isinstance(result, Design | MonitoredDesign):
        refuse_options(
            "does not go with a design",
            trial=trial,
            endpoint=endpoint,
            control_label=control_label,
            trial_label=trial_label,
            unit=unit,
            milestones=milestones,
            balance=balance,
            alpha=alpha,
            periods=periods,
        )
        files = list_cohort_files(control, None)
        check_report_path(path, [file.path for file in files], replace=replace)
        planned = PlannedTrial(result, result.reference, control, runs=None, simulated_check=None)
        made_by = "oj.report(design, ...)"
        write_design_page(path, planned, made_by, title=title, inputs=files, replace=replace)
        return
    request = Request(
        labels=GivenLabels(
            title=title,
            endpoint=endpoint,
            control_label=control_label,
            trial_label=trial_label,
            unit=unit,
        ),
        milestones=list_times("milestones", milestones),
        periods=list_times("periods", periods),
        subgroups=subgroups,
    )
    earlier, call = None, None
    if isinstance(result, TrialAnalysis):
        earlier, call = unpack_findings(result), result._call
        result, request = earlier.test, request.fill_from(earlier.request)
        control = earlier.controls if control is None else control
        trial = earlier.trial if trial is None else trial
        balance = earlier.balance if balance is None else balance
    if not isinstance(result, OslrResult | Look | Pooled):
        raise InputError(
            "report takes the result of oj.analyze or oj.oslr_test, a design, or one of its looks."
        )
    if alpha is not None:
        result = _set_alpha(result, check_number("alpha", alpha, 0, 0.5))
    analysis = get_analysis(unwrap_result(result))
    _check_cohorts_were_tested(analysis, control, trial)
    inputs = list_cohort_files(control, trial) if earlier is None else earlier.inputs
    input_paths = [file.path for file in inputs]
    check_report_path(path, input_paths, replace=replace)
    if earlier is None and control is not None and trial is not None:
        trial = trial.with_notes([*trial.notes, *refuse_shared_patients(control, trial, confirm)])

    findings = collect_findings(
        result,
        check_reference(analysis.source) if earlier is None else earlier.reference,
        request,
        controls=control,
        trial=trial,
        inputs=inputs,
        balance=balance,
        in_full=True,
        confirm=confirm,
    )
    made_by = call or _quote_call(analysis, result)
    write_page(path, findings, made_by, inputs=input_paths, replace=replace)


def write_page(
    path: PathLike,
    findings: Findings,
    made_by: str,
    *,
    inputs: Iterable[PathLike] = (),
    replace: bool = False,
) -> None:
    """Write the report of these findings. `made_by` is the command or call that it quotes."""
    from .page import render_trial_page  # Jinja and matplotlib are slow to import.

    write_atomically(path, render_trial_page(findings, made_by), inputs, replace=replace)


def write_design_page(
    path: PathLike,
    planned: PlannedTrial,
    made_by: str,
    *,
    title: str | None,
    inputs: Sequence[InputFile],
    replace: bool = False,
) -> None:
    from .design_page import render_design_page  # Jinja and matplotlib are slow to import.

    page = render_design_page(planned, title=title, command=made_by, inputs=inputs)
    write_atomically(path, page, [file.path for file in inputs], replace=replace)


def check_report_path(path: PathLike, inputs: Iterable[PathLike], *, replace: bool) -> None:
    """Refuse, before any long work, a report that could not be written."""
    check_output(path, inputs, kind="report", replace=replace)
    check_report_name(Path(path))


def check_report_name(path: Path | None) -> None:
    if path is not None and path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The name of the report, {path}, must end in .html.")


def _set_alpha(result: OslrResult | Look | Pooled, alpha: float) -> OslrResult | Pooled:
    if isinstance(result, Look):
        raise InputError("A design has its own alpha. Leave it out.", option="alpha")
    if isinstance(result, Pooled):
        return pooled_with_alpha(result, alpha)
    return with_alpha(result, alpha)


def _check_cohorts_were_tested(analysis: Analysis, controls: object, trial: object) -> None:
    for role, passed, tested in (
        ("controls", controls, analysis.control),
        ("trial", trial, analysis.trial),
    ):
        if passed is None:
            continue
        n_passed = len(passed.event) if isinstance(passed, FileCohort) else None
        if tested is None or len(tested.event) != n_passed:
            raise InputError(f"The cohort given for the {role} is not the one that was tested.")


def _quote_call(analysis: Analysis, result: OslrResult | Look | Pooled) -> str:
    """Write a call that gives this report. Each column in it is named after its argument."""
    if isinstance(result, Pooled):
        return "oj.report(oj.pool(results), ...)"
    trial = analysis.original_trial
    columns = {
        "competing": trial.competing,
        "entry": trial.entry,
        "data": trial.covariates,
        "sampling_weights": trial.sampling,
    }
    if analysis.record.comparator != "population":
        columns["background_cumulative_hazard"] = trial.background
    column_arguments = [f"{name}={name}" for name, column in columns.items() if column is not None]
    if isinstance(result, Look):
        return f"oj.report({quote_look_call(result, column_arguments)}, ...)"

    options = analysis.spec.options()
    if unit := trial.metadata.time.unit:
        options["unit"] = unit
    arguments = [f"{name}={value!r}" for name, value in options.items()] + column_arguments
    alpha = "" if analysis.spec.alpha is None else f", alpha={analysis.spec.alpha!r}"
    return f"oj.report(oj.oslr_test(reference, time, event, {', '.join(arguments)}), ...{alpha})"
