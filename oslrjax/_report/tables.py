"""The tables of an analysis's data, reference and tests, the same in a terminal and on the page.

After imputation, an interval or p-value from one completed set would leave out the imputation's
error. So beside the pooled tests only what describes the first set is shown, and is marked as such.
"""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence

from .._data import STRATUM
from .._inference import TITLES, OslrResult
from .._io import FileCohort
from .._models import format_family_name
from .._protocol import Capability
from .._references import as_reference
from .._util import (
    Displayed,
    Table,
    format_count,
    format_estimate,
    format_number,
    format_pvalue,
    state_pvalue,
    tabulate_result,
)
from .effect_tables import (
    IGNORES_STOPPING,
    tabulate_cohorts,
    tabulate_milestones,
    tabulate_periods,
    tabulate_subgroups,
)
from .findings import CheckedReference, Findings, collect_warnings
from .other_tests import SecondaryTest, is_papers_test, name_curve, name_hazard

FIRST_SET = "This is from the first completed set, and does not allow for the imputation."


def tabulate_findings(findings: Findings) -> list[Table]:
    """Return every table in a terminal's order, which ends with the chosen test."""
    tables = [
        tabulate_data(findings),
        *tabulate_used_reference(findings),
        *tabulate_comparability(findings).values(),
    ]
    if findings.has_competing:
        tables.append(tabulate_cohorts(findings))
    if findings.effects:
        tables.append(tabulate_milestones(findings))
    tables += [
        *tabulate_periods(findings),
        *tabulate_subgroups(findings),
        *tabulate_standard_tests(findings),
        *tabulate_secondary_tests(findings),
        tabulate_chosen_test(findings),
    ]
    return drop_warned_notes(tables, findings.warnings)


def drop_warned_notes(tables: Iterable[Table], warnings: Sequence[str]) -> list[Table]:
    """Leave out of the tables the notes that are shown as warnings."""
    return [
        dataclasses.replace(table, notes=[note for note in table.notes if note not in warnings])
        for table in tables
    ]


def _add_notes(table: Table, *notes: str | None) -> Table:
    return dataclasses.replace(table, notes=[*table.notes, *(note for note in notes if note)])


def _mark_first_set(table: Table, findings: Findings) -> Table:
    return _add_notes(table, FIRST_SET) if findings.pooled else table


def tabulate_reading(cohorts: Mapping[str, FileCohort | None]) -> Table:
    """Say what was read for each cohort. Its warnings are shown apart, with the file's name."""
    present = {name: cohort for name, cohort in cohorts.items() if cohort is not None}
    has_competing = any(cohort.competing is not None for cohort in present.values())
    rows, notes = [], []
    for name, cohort in present.items():
        counts = [len(cohort.event), cohort.event.sum()]
        if has_competing:
            counts.append(None if cohort.competing is None else cohort.competing.sum())
        rows.append((name, *counts, format_number(cohort.time.max())))
        notes.append(f"{name.capitalize()}: {cohort.description}")
        notes += [note for note in cohort.notes if not note.is_warning]
    counted = ("patients", "events", "competing") if has_competing else ("patients", "events")
    return Table("Data", ("cohort", *counted, "longest time") if rows else (), rows, notes)


def tabulate_data(findings: Findings) -> Table:
    table = tabulate_reading({"controls": findings.controls, "trial": findings.trial})
    notes = list(table.notes)
    # A look may have both, and the saved fit then stands for the controls.
    stored = [file for file in findings.inputs if file.role in ("design", "saved fit")]
    if stored and findings.controls is None:
        notes.insert(0, f"Controls: the {stored[-1].role} {stored[-1].path.name}.")
    return dataclasses.replace(table, notes=notes or ["The data were given in Python."])


def tabulate_reference(reference: CheckedReference) -> list[Table]:
    """Return any ranking of families, and then the reference itself."""
    fit, tables = reference.fit, []
    if fit is None:
        if isinstance(reference.source, Displayed):
            return [tabulate_result(reference.source)]
        curve = as_reference(reference.source)
        return [Table(f"Reference: {curve.title}", (), [], [*curve.describe(), *curve.notes])]
    if reference.selection:
        ranking = tabulate_result(reference.selection)
        # The best fit's notes come first, and are shown with that fit.
        tables.append(dataclasses.replace(ranking, notes=ranking.notes[len(fit.notes) :]))
    tables.append(
        _add_notes(tabulate_result(fit), reference.why_unchecked, _describe_goodness(reference))
    )
    return tables


def _describe_goodness(reference: CheckedReference) -> str | None:
    goodness = reference.goodness
    if goodness is None:
        return None
    verdict = ", which is a poor fit" if reference.fits_poorly else ""
    return (
        "Goodness of fit: the controls' largest gap between observed and expected events is "
        f"{format_number(goodness.statistic)}, at time {format_number(goodness.time)} "
        f"({state_pvalue(goodness.pvalue)}){verdict}."
    )


def tabulate_fitted_controls(controls: FileCohort, reference: CheckedReference) -> list[Table]:
    """Return the tables of controls that were fitted with no trial."""
    tables = [tabulate_reading({"controls": controls}), *tabulate_reference(reference)]
    if reference.fit is not None and reference.fit.studies:
        tables.append(tabulate_result(reference.fit.studies))
    return tables


def tabulate_used_reference(findings: Findings) -> list[Table]:
    """Return the reference's tables, with notes on its part in this analysis."""
    tables = tabulate_reference(findings.reference)
    if findings.spec.method.uses_controls:
        role = "The conclusion assumes no family. This curve is the reference of the paper's test."
        tables[-1] = _add_notes(tables[-1], findings.reference.substitution, role)
    if findings.analysis.control is None:
        return tables  # Every imputed set has this same reference.
    return [_mark_first_set(table, findings) for table in tables]


def tabulate_comparability(findings: Findings) -> dict[str, Table]:
    """Return whichever there are of "balance", "studies" and "families"."""
    tables, fit = {}, findings.reference.fit
    if findings.balance is not None:
        table = tabulate_result(findings.balance)
        if not findings.balance_is_used:
            unused = (
                "The test did not use these weights, so the differences after weighting do not "
                "apply."
            )
            table = dataclasses.replace(table, notes=[table.notes[0], unused])
        tables["balance"] = _mark_first_set(table, findings)
    if fit is not None and fit.studies:
        tables["studies"] = _mark_first_set(tabulate_result(fit.studies), findings)
    if findings.families:
        tables["families"] = _tabulate_families(findings)
    return tables


def _tabulate_families(findings: Findings) -> Table:
    selection, spec = findings.reference.selection, findings.spec
    assert selection is not None and findings.families is not None
    has_ratio = not math.isnan(findings.result.hazard_ratio)
    rows, notes = [], []
    if not spec.method.uses_curve:
        notes.append("Each is the default test against that family. The conclusion uses none.")
    if findings.has_competing and as_reference(selection).can(Capability.COMPETING):
        notes.append("The family of the competing event is the same in every row.")
    for row in findings.families:
        if math.isnan(row.pvalue):
            notes.append(f"Not available: {format_family_name(row.family)}. {row.notes}")
            continue
        cells = [row.family, f"{row.delta:.2f}", format_number(row.expected)]
        if has_ratio:
            cells.append(format_estimate(row.hazard_ratio, row.low, row.high))
        rows.append([*cells, format_pvalue(row.pvalue)])
    if spec.resamples:
        notes.append("These p-values are from the normal distribution, not from a bootstrap.")
    header = ["family", f"{selection.criterion.upper()} above best", "expected"]
    if has_ratio:
        header.append(f"{findings.tested_hazard} ratio")
    return Table("The result under each family", [*header, "p-value"], rows, notes)


def tabulate_standard_tests(findings: Findings) -> list[Table]:
    """Return the paper's four tests and the two-sample test, unless none could be made."""
    rows: list[Sequence[object]] = []
    notes = [f"A negative Z means a lower {findings.ordinary_hazard} in the trial."]
    for name, test in findings.standard_tests.items():
        if isinstance(test, str):
            notes.append(f"Not available: {TITLES[name]}. {test}")
            continue
        rows.append(
            (
                TITLES[name],
                format_count(test.observed),
                format_number(test.expected),
                format_number(test.v1) if isinstance(test, OslrResult) else None,
                format_number(test.v2) if isinstance(test, OslrResult) else None,
                f"{test.statistic:.3f}",
                format_pvalue(test.pvalue),
            )
        )
    if not rows:
        return []
    subject = " of the cause-specific hazard" if findings.has_competing else ""
    title = f"Standard tests{subject}, {_describe_sides(findings)}"
    if findings.spec.t_max:
        title += f", up to time {findings.spec.t_max:g}"
    header = ("test", "observed", "expected", "V1", "V2", "Z", "p-value")
    return [Table(title, header, rows, notes + _contrast_with_chosen_test(findings))]


def _contrast_with_chosen_test(findings: Findings) -> list[str]:
    """Say what the chosen test allows for and the standard tests do not."""
    analysis, notes = findings.analysis, []
    if analysis.control is not None:
        is_stratified = STRATUM in analysis.trial.columns
        if analysis.trial.covariates is not None:
            factors = "covariates or strata" if is_stratified else "covariates"
            notes.append(f"The two-sample test is not adjusted for {factors}.")
        if analysis.trial.sampling is not None or analysis.control.sampling is not None:
            notes.append("The two-sample test is not weighted.")
    if findings.result.null_ratio != 1 or "studies" in analysis.record.applied:
        notes.append("These test a hazard ratio of 1, and allow for no variation between studies.")
    applied = analysis.outcome.spec
    if applied.t_min or applied.t_max != findings.spec.t_max:
        notes.append(
            "Unlike the chosen test, the one-sample tests here also count follow-up that the "
            "controls do not cover, where the curve may be far off."
        )
    return notes


def tabulate_secondary_tests(findings: Findings) -> list[Table]:
    """Return the paper's corrected test and Cox's, each unless it is the chosen one."""
    tests: dict[str, SecondaryTest] = {}
    if not is_papers_test(findings.test):
        name = "the paper's corrected test"
        if findings.paper.test:
            name += f" ({name_curve(findings.test).removeprefix('the ')})"
        tests[name] = findings.paper
    if not findings.spec.method.uses_controls and findings.analysis.control is not None:
        tests["Cox's test"] = findings.cox
    if not tests:
        return []

    columns: dict[str, dict[str, str]] = {}
    notes: list[str] = []
    for name, (test, interval, obstacle) in tests.items():
        if test is None:
            notes.append(f"Not available: {name}. {obstacle}")
            continue
        low, high = interval or (math.nan, math.nan)
        columns[name] = {
            "observed events": format_count(test.observed),
            "expected events": format_number(test.expected),
            "V1 (trial)": format_number(test.v1),
            "V2 (reference)": format_number(test.v2),
            "t" if findings.pooled else "Z": f"{test.statistic:.3f}",
            "p-value": format_pvalue(test.pvalue),
            f"{name_hazard(test)} ratio": format_estimate(test.hazard_ratio, low, high, "infinity"),
        }
        notes += [warning for warning in collect_warnings(test) if warning not in notes]

    title = f"Beside the chosen test, {_describe_sides(findings)}"
    if not columns:
        return [Table(title, (), [], notes)]
    quantities = dict.fromkeys(name for column in columns.values() for name in column)
    rows = [(name, *(column.get(name) for column in columns.values())) for name in quantities]
    if findings.look:
        notes.append(IGNORES_STOPPING)
    return [Table(title, ("", *columns), rows, notes)]


def _describe_sides(findings: Findings) -> str:
    alternative = findings.result.alternative
    return alternative if alternative == "two-sided" else f"one-sided ({alternative})"


def tabulate_chosen_test(findings: Findings) -> Table:
    if findings.look:
        return tabulate_result(findings.look)
    if findings.pooled:
        return tabulate_result(findings.pooled)
    title = f"Chosen test: {findings.analysis.record.title}"
    return dataclasses.replace(tabulate_result(findings.result), title=title)
