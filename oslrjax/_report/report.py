"""The report from Python."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from .._base.atomic import PathLike, check_output, write_atomically
from .._base.checks import as_times, check_number
from .._base.errors import InputError, OslrWarning, warn
from .._design.look import Look
from .._files.cohort import Cohort, compare_cohorts
from .._imputation import Pooled
from .._inference.analysis import Analysis
from .._inference.result import OslrResult, analysis_of, at_level
from .._sample.balance import Balance
from .findings import Source, assess, examine, reference_warnings, test_of
from .looks import call_of


def report(
    result: OslrResult | Look | Pooled,
    path: PathLike,
    *,
    control: Cohort | None = None,
    trial: Cohort | None = None,
    title: str | None = None,
    endpoint: str | None = None,
    control_label: str | None = None,
    trial_label: str | None = None,
    unit: str | None = None,
    milestones: Sequence[float] | None = None,
    balance: Balance | None = None,
    alpha: float | None = None,
    periods: Sequence[float] | None = None,
) -> None:
    """Write the report of `oslrjax analyze --report`: one HTML file with its pictures inside.

    Args:
        result: From `oj.oslr_test` or `oj.pool`, or a look of a two-stage or sequential design.
        control, trial: The results of `oj.read_cohort`, if the data came from files. The report
            then says what was read, and takes its names and its unit of time from them.
        title, endpoint, control_label, trial_label, unit: Words for the page.
        milestones: The times at which survival is shown; by default two round ones.
        balance: The result of `oj.balance`, to show it.
        alpha: The level of the conclusion: by default 0.05, or 0.025 for a one-sided test.
        periods: The times at which the periods of `result.by_period` meet; by default round ones.

    >>> reference = oj.published_summary(median=12, interval=(9.5, 15.2))
    >>> result = oj.oslr_test(reference, [3, 9, 14, 24, 24], [1, 1, 1, 0, 0], method="calibrated")
    >>> oj.report(result, "report.html", endpoint="overall survival", unit="months")
    """
    from .page import page

    look = result if isinstance(result, Look) else None
    test = test_of(result)
    if not isinstance(test, OslrResult):
        raise InputError("report takes the result of oj.oslr_test, or of a design's analysis.")
    if look and alpha is not None:
        raise InputError("A design has its own alpha. Leave it out.")
    test = at_level(test, check_number("alpha", alpha, 0, 0.5)) if alpha else test
    analysis = analysis_of(test)
    pooled = (
        replace(result, results=(test, *result.results[1:])) if isinstance(result, Pooled) else None
    )
    cohorts = {"controls": (control, analysis.control), "trial": (trial, analysis.trial)}
    for role, (cohort, rows) in cohorts.items():
        if cohort and not (
            isinstance(cohort, Cohort) and rows and len(rows.event) == len(cohort.time)
        ):
            raise InputError(f"The cohort given for the {role} is not the one that was tested.")
    sources = [Source(role, own.path, own.sha256) for role, (own, _) in cohorts.items() if own]
    check_report(Path(path))
    check_output(path, (source.path for source in sources))
    names = {"title": title, "endpoint": endpoint, "unit": unit}
    names |= {"control_label": control_label, "trial_label": trial_label}
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", OslrWarning)
        if control and trial:
            compare_cohorts(control, trial)
        findings = assess(
            look or pooled or test,
            examine(analysis.given),
            control,
            trial,
            names,
            sources=sources,
            balance=balance,
            milestones=_listed("milestones", milestones),
            periods=_listed("periods", periods),
            in_full=True,
        )
    new = [str(own.message) for own in raised if own.category is OslrWarning]
    earlier = [doubt for own in (control, trial) if own for doubt in own._doubts]
    earlier += [*reference_warnings(findings.reference.fit), *analysis.record.caveats]
    call = "oj.report(oj.pool(results), ...)" if pooled else _call(analysis, look)
    write_atomically(path, page(findings, list(dict.fromkeys(earlier + new)), call))
    for message in new:
        warn(message)


def check_report(path: Path | None) -> None:
    if path is not None and path.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"The name of the report, {path}, must end in .html.")


def _listed(name: str, times: Sequence[float] | None) -> list[float] | None:
    return None if times is None else as_times(name, times).ravel().tolist()


def _call(analysis: Analysis, look: Look | None) -> str:
    """With a name for each column, which is that of its argument."""
    rows, unit = analysis.sample.rows, analysis.sample.stated.unit
    columns = {"entry": rows.entry, "data": rows.covariates, "sampling_weights": rows.sampling}
    if analysis.record.comparator != "population":
        columns["background_cumulative_hazard"] = rows.background
    given = [f"{name}={name}" for name, column in columns.items() if column is not None]
    if look:
        return f"oj.report({call_of(look, given)}, ...)"
    options = analysis.spec.options() | ({"unit": unit} if unit else {})
    given = [*(f"{name}={value!r}" for name, value in options.items()), *given]
    level = f", alpha={analysis.spec.alpha!r}" * bool(analysis.spec.alpha)
    return f"oj.report(oj.oslr_test(reference, time, event, {', '.join(given)}), ...{level})"
