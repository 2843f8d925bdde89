"""The tables of an analysis, the same in the terminal and on the page."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

from .._base.display import Table
from .._files.cohort import Cohort
from .._inference.result import OslrResult
from .comparability import comparability_tables, effects_table
from .findings import Examined, Findings
from .numbers import shown_p

_TEST_NAMES = {
    "uncorrected_w0": "uncorrected, w = 0",
    "uncorrected_wu": "uncorrected, w = 0.5",
    "corrected_w0": "corrected, w = 0",
    "corrected_wu": "corrected, w = 0.5",
    "two_sample": "two-sample log-rank",
}


def reading_table(cohorts: Mapping[str, Cohort | None]) -> Table:
    present = {name: cohort for name, cohort in cohorts.items() if cohort is not None}
    rows = [(name, len(c.time), c.event.sum(), c.time.max()) for name, c in present.items()]
    notes = []
    for name, cohort in present.items():
        notes += [f"{name.capitalize()}: {cohort.description}", *cohort.notes]
    return Table("Data", ("cohort", "patients", "events", "longest time"), rows, notes)


def data_table(findings: Findings) -> Table:
    table = reading_table({"controls": findings.control, "trial": findings.trial})
    if findings.control is not None:
        return table
    saved = f"Controls: the saved fit {findings.sources[0].path.name}."
    return dataclasses.replace(table, notes=[saved, *table.notes])


def reference_tables(reference: Examined) -> list[Table]:
    fit, tables = reference.fit, []
    if fit is None:
        return [reference.curve._table()]
    if reference.selection:
        ranking = reference.selection._table()
        # The chosen fit's own notes come first, and are shown with it.
        tables.append(dataclasses.replace(ranking, notes=ranking.notes[len(fit.notes) :]))
    table = fit._table()
    notes = [*table.notes, *filter(None, [reference.unchecked])]
    if goodness := reference.goodness:
        notes.append(
            f"Goodness of fit: the controls' largest |O - E| is {goodness.statistic:.3g}, at time "
            f"{goodness.time:.4g} (p = {shown_p(goodness.pvalue)})."
        )
    return [*tables, dataclasses.replace(table, notes=notes)]


def comparison_table(findings: Findings) -> Table:
    rows: list[Sequence[object]] = []
    notes = ["A negative Z means a lower hazard in the trial."]
    for name, own in findings.comparisons.items():
        if isinstance(own, str):
            notes.append(f"Not available: {_TEST_NAMES[name]}. {own}")
            continue
        variances = (
            (f"{own.v1:.4f}", f"{own.v2:.4f}") if isinstance(own, OslrResult) else (None,) * 2
        )
        counts = (
            round(own.observed, 2) if own.observed % 1 else round(own.observed),
            f"{own.expected:8.2f}",
        )
        z = f"{own.statistic:6.3f}"
        rows.append((_TEST_NAMES[name], *counts, *variances, z, shown_p(own.pvalue)))
    result, trial, control = (
        findings.result,
        findings.result._analysis.trial,
        findings.result._analysis.control,
    )
    if control is not None:
        if trial.covariates is not None:
            notes.append("The two-sample test is not adjusted for covariates.")
        if not (trial.sampling is control.sampling is None):
            notes.append("The two-sample test is not weighted.")
    if result.null_ratio != 1 or result.between_study_sd:
        notes.append("These test a hazard ratio of 1, and allow for no variation between studies.")
    t_max = findings.procedure.t_max
    title = f"Standard tests, {_sides(findings)}" + (f", up to time {t_max:g}" if t_max else "")
    return Table(title, ("test", "observed", "expected", "V1", "V2", "Z", "p-value"), rows, notes)


def _sides(findings: Findings) -> str:
    alternative = findings.result.alternative
    return alternative if alternative == "two-sided" else f"one-sided ({alternative})"


def chosen_table(findings: Findings) -> Table:
    table = findings.result._table(1 - findings.alpha)
    return dataclasses.replace(table, title=f"Chosen test: {findings.result._title}")


def all_tables(findings: Findings) -> list[Table]:
    tests = (comparison_table(findings), chosen_table(findings))
    effects = [effects_table(findings)] if findings.effects else []
    described = [data_table(findings), *reference_tables(findings.reference)]
    return [*described, *comparability_tables(findings).values(), *effects, *tests]


def without_warnings(tables: Iterable[Table], warnings: Sequence[str]) -> list[Table]:
    """The tables without the notes that are shown as warnings, perhaps after a file's name."""

    def warned(note: str) -> bool:
        return any(warning == note or warning.endswith(f": {note}") for warning in warnings)

    return [dataclasses.replace(t, notes=[x for x in t.notes if not warned(x)]) for t in tables]
