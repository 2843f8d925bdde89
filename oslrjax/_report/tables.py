"""The tables of an analysis, the same in the terminal and on the page."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence

from .._inference import TITLES, OslrResult
from .._io import FileCohort
from .._util import Displayed, Table, p_equals, shown, shown_count, shown_p, with_interval
from .beside import Beside, curve_in_words, first_sentence, is_papers_test
from .comparability import comparability_tables
from .findings import Examined, Findings, warnings_of
from .pooled import of_first_set
from .survival import effects_table, periods_table


def reading_table(cohorts: Mapping[str, FileCohort | None]) -> Table:
    present = {name: cohort for name, cohort in cohorts.items() if cohort is not None}
    rows = [(name, len(c.time), c.event.sum(), shown(c.time.max())) for name, c in present.items()]
    notes = []
    for name, cohort in present.items():
        notes += [f"{name.capitalize()}: {cohort.description}", *cohort.notes]
    return Table("Data", ("cohort", "patients", "events", "longest time") * bool(rows), rows, notes)


def data_table(findings: Findings) -> Table:
    table = reading_table({"controls": findings.control, "trial": findings.trial})
    stored = [own for own in findings.sources if own.role in ("saved fit", "design")]
    notes = [f"Controls: the {own.role} {own.path.name}." for own in stored[-1:]] + list(
        table.notes
    )
    return dataclasses.replace(table, notes=notes or ["The data were given in Python."])


def reference_tables(reference: Examined) -> list[Table]:
    fit, tables = reference.fit, []
    if fit is None:
        curve = reference.curve
        if isinstance(curve, Displayed):
            return [curve._table()]
        return [Table(f"Reference: {curve.title}", (), [], [*curve.describe(), *curve.notes])]
    if reference.selection:
        ranking = reference.selection._table()
        # The chosen fit's own notes come first, and are shown with it.
        tables.append(dataclasses.replace(ranking, notes=ranking.notes[len(fit.notes) :]))
    table = fit._table()
    notes = [*table.notes, *filter(None, [reference.unchecked])]
    if goodness := reference.goodness:
        verdict = ", which is a poor fit" if reference.fits_poorly else ""
        notes.append(
            f"Goodness of fit: the controls' largest gap between observed and expected events is "
            f"{shown(goodness.statistic)}, at time {shown(goodness.time)} "
            f"({p_equals(goodness.pvalue)}){verdict}."
        )
    return [*tables, dataclasses.replace(table, notes=notes)]


def described_reference(findings: Findings) -> list[Table]:
    tables = reference_tables(findings.reference)
    if findings.spec.method.uses_controls:
        role = "The conclusion assumes no family. This curve is the reference of the paper's test."
        notes = [*tables[-1].notes, *filter(None, [findings.reference.substitute]), role]
        tables[-1] = dataclasses.replace(tables[-1], notes=notes)
    refitted = findings.analysis.control is not None
    return [of_first_set(findings, table) if refitted else table for table in tables]


def comparison_tables(findings: Findings) -> list[Table]:
    if all(isinstance(test, str) for test in findings.comparisons.values()):
        return []
    rows: list[Sequence[object]] = []
    notes = ["A negative Z means a lower hazard in the trial."]
    for name, own in findings.comparisons.items():
        if isinstance(own, str):
            notes.append(f"Not available: {TITLES[name]}. {first_sentence(own)}")
            continue
        variances = (shown(own.v1), shown(own.v2)) if isinstance(own, OslrResult) else (None,) * 2
        counts = shown_count(own.observed), shown(own.expected)
        z = f"{own.statistic:.3f}"
        rows.append((TITLES[name], *counts, *variances, z, shown_p(own.pvalue)))
    result, trial, control = findings.result, findings.analysis.trial, findings.analysis.control
    if control is not None:
        if trial.covariates is not None:
            notes.append("The two-sample test is not adjusted for covariates.")
        if not (trial.sampling is control.sampling is None):
            notes.append("The two-sample test is not weighted.")
    if result.null_ratio != 1 or "studies" in findings.analysis.record.applied:
        notes.append("These test a hazard ratio of 1, and allow for no variation between studies.")
    t_max, ran = findings.spec.t_max, findings.analysis.outcome.spec
    if ran.t_min or ran.t_max != t_max:
        notes.append(
            "Unlike the chosen test, the one-sample tests here also count follow-up that the "
            "controls do not cover, where the curve may be far off."
        )
    title = f"Standard tests, {_sides(findings)}" + (f", up to time {t_max:g}" if t_max else "")
    header = ("test", "observed", "expected", "V1", "V2", "Z", "p-value")
    return [Table(title, header, rows, notes)]


def beside_tables(findings: Findings) -> list[Table]:
    """The paper's corrected test and Cox's, unless that is the chosen one."""
    paper = "the paper's corrected test"
    if findings.paper.test:
        paper += f" ({curve_in_words(findings.test).removeprefix('the ')})"
    tests: dict[str, Beside] = {} if is_papers_test(findings.test) else {paper: findings.paper}
    if not findings.spec.method.uses_controls and findings.analysis.control is not None:
        tests["Cox's test"] = findings.cox
    columns, notes = {}, []
    for name, (test, interval, obstacle) in tests.items():
        if test is None:
            notes.append(f"Not available: {name}. {obstacle}")
            continue
        limits = interval or (math.nan, math.nan)
        columns[name] = {
            "observed events": shown_count(test.observed),
            "expected events": shown(test.expected),
            "V1 (trial)": shown(test.v1),
            "V2 (reference)": shown(test.v2),
            "t" if findings.pooled else "Z": f"{test.statistic:.3f}",
            "p-value": shown_p(test.pvalue),
            "hazard ratio": with_interval(test.hazard_ratio, *limits, "infinity"),
        }
        # Those of the chosen test are shown as warnings already.
        notes += [x for x in warnings_of(test) if x not in (*findings.warnings, *notes)]
    labels = next(iter(columns.values()), {})
    rows = [(label, *(column[label] for column in columns.values())) for label in labels]
    if findings.look and rows:
        notes.append("These figures do not allow for the stopping rule.")
    title = f"Beside the chosen test, {_sides(findings)}"
    return [Table(title, ("", *columns) if rows else (), rows, notes)] if tests else []


def _sides(findings: Findings) -> str:
    alternative = findings.result.alternative
    return alternative if alternative == "two-sided" else f"one-sided ({alternative})"


def chosen_table(findings: Findings) -> Table:
    if findings.look:
        return findings.look._table()
    if findings.pooled:
        return findings.pooled._table()
    title = f"Chosen test: {findings.analysis.record.title}"
    return dataclasses.replace(findings.result._table(), title=title)


def all_tables(findings: Findings) -> list[Table]:
    tests = [*comparison_tables(findings), *beside_tables(findings), chosen_table(findings)]
    effects = [effects_table(findings)] if findings.effects else []
    effects += [periods_table(findings)] if findings.periods else []
    described = [data_table(findings), *described_reference(findings)]
    tables = [*described, *comparability_tables(findings).values(), *effects, *tests]
    return without_warnings(tables, findings.warnings)


def without_warnings(tables: Iterable[Table], warnings: Sequence[str]) -> list[Table]:
    """The tables without the notes that are shown as warnings, perhaps after a file's name."""

    def warned(note: str) -> bool:
        return any(warning == note or warning.endswith(f": {note}") for warning in warnings)

    return [dataclasses.replace(t, notes=[x for x in t.notes if not warned(x)]) for t in tables]
