"""The tables of what happened to the patients: each cohort's survival, and the trial's effect."""

import numpy as np

from .._data import COMPETING, Cohort
from .._inference import (
    INCIDENCE,
    Curves,
    EffectRow,
    ObservedCurve,
    first_entry,
    log_log_interval,
    observe_incidence,
    observed_median,
)
from .._models import normal_quantile
from .._runtime import in_float64
from .._util import Table, format_count, format_estimate, format_number, state_pvalue
from .findings import Findings
from .labels import Labels, round_time
from .other_tests import name_curve

IGNORES_STOPPING = "These figures do not allow for the stopping rule."


def _title_with_level(subject: str, findings: Findings) -> str:
    return f"{subject}, with {100 * findings.confidence_level:g}% intervals"


@in_float64
def tabulate_cohorts(findings: Findings) -> Table:
    """Return the table with which a report opens. It has a column for each cohort."""
    labels, analysis = findings.labels, findings.analysis
    cohorts = [(labels.trial, analysis.trial)]
    if (controls := findings.shown_controls) is not None:
        cohorts.append((labels.controls, controls))
    header, columns = [""], []
    for name, cohort in cohorts:
        header.append(name if cohort.sampling is None else f"{name}, weighted")
        columns.append(_describe_cohort(cohort, findings))
    rows = [
        (quantity, *(column.get(quantity, "-") for column in columns)) for quantity in columns[0]
    ]
    notes = ["The incidences are Aalen-Johansen estimates."] if findings.has_competing else []
    return Table(_title_with_level("The cohorts", findings), header, rows, notes)


def _describe_cohort(cohort: Cohort, findings: Findings) -> dict[str, str]:
    """The median follow-up is by the reverse Kaplan-Meier curve (Schemper & Smith 1996)."""
    labels, z = findings.labels, normal_quantile(findings.confidence_level)
    # A row may stand for several patients. A sampling weight does not make it do so.
    patients = np.ones(len(cohort.event))
    if cohort.weight is not None and cohort.sampling is None:
        patients = cohort.weight
    has_outcome = cohort.event if cohort.competing is None else cohort.event | cohort.competing
    censoring = ObservedCurve(cohort.replace(event=~has_outcome))
    cells = {
        "Patients": f"{patients.sum():,.0f}",
        "Events": f"{patients[cohort.event].sum():,.0f}",
    }
    if cohort.competing is not None:
        cells["Competing events"] = f"{patients[cohort.competing].sum():,.0f}"
    cells[labels.add_unit("Median follow-up")] = format_estimate(*observed_median(censoring, z))
    if not findings.has_competing:
        return cells | _describe_survival(cohort, findings, z)
    if cohort.competing is None:
        return cells  # These controls' competing events, if they had any, were censored.
    return cells | _describe_incidence(cohort, findings, z)


def _describe_incidence(cohort: Cohort, findings: Findings, z: float) -> dict[str, str]:
    """Give the competing event's incidence too, since each limits the other."""
    swapped = cohort.replace(
        event=cohort.competing, columns={**cohort.columns, COMPETING: cohort.event}
    )
    cells = {}
    for quantity, outcomes in (("Cumulative incidence", cohort), ("Competing incidence", swapped)):
        for time in findings.milestones:
            incidence = observe_incidence(outcomes, np.array([time]))
            percentages = 100 * np.concatenate([incidence.value, *incidence.limits(z)])
            name = f"{quantity} at {findings.labels.format_time(time)} (%)"
            cells[name] = format_estimate(*percentages)
    return cells


def _describe_survival(cohort: Cohort, findings: Findings, z: float) -> dict[str, str]:
    labels, survival = findings.labels, ObservedCurve(cohort)
    cells = {labels.add_unit("Median survival"): format_estimate(*observed_median(survival, z))}
    for time in findings.milestones:
        percentages = 100 * np.array(log_log_interval(survival.survival(time), z))
        cells[f"Survival at {labels.format_time(time)} (%)"] = format_estimate(*percentages)
    return cells


@in_float64
def tabulate_milestones(findings: Findings) -> Table:
    """Set the trial against the reference at the milestones."""
    labels = findings.labels
    title = _title_with_level("The trial against the reference", findings)
    if isinstance(findings.effects, str):
        return Table(title, (), [], [f"Not available. {findings.effects}"])
    rows = [_format_effect(row, labels) for row in findings.effects or ()]
    notes = [
        "The reference's values are those expected of the trial's patients without the treatment, "
        "and their intervals include the reference's error."
    ]
    if findings.has_competing:
        notes.append("They rest on both causes' curves. The trial's are Aalen-Johansen estimates.")
        is_observed, start = False, float(first_entry(findings.analysis.trial))
    else:
        notes[0] += " NR means not reached."
        curves = Curves.of(findings.analysis.outcome, findings.analysis.trial)
        is_observed, start = isinstance(curves.reference_curve, ObservedCurve), curves.start
    if is_observed:
        notes.append("They are from the controls' Kaplan-Meier curve.")
    elif findings.spec.method.uses_controls:
        notes.append(f"Unlike the conclusion, they rest on {name_curve(findings.test)}.")
    if start:
        state = "free of both events" if findings.has_competing else "alive"
        entry = labels.format_time(start)
        notes.append(f"All are for patients who are {state} at the first entry, {entry}.")
    if findings.look:
        notes.append(IGNORES_STOPPING)
    return Table(title, ("", labels.trial, "Reference", "Difference"), rows, notes)


def _format_effect(row: EffectRow, labels: Labels) -> tuple[str, str, str, str]:
    if row.quantity == "survival":
        name, scale = f"Survival at {labels.format_time(row.time)} (%)", 100
    elif row.quantity == INCIDENCE:
        name, scale = f"Cumulative incidence at {labels.format_time(row.time)} (%)", 100
    elif row.quantity == "restricted mean":
        name, scale = f"Restricted mean to {labels.format_time(row.time)}", 1
    else:
        name, scale = labels.add_unit("Median survival"), 1

    def format_scaled(estimate: float, low: float, high: float) -> str:
        return format_estimate(scale * estimate, scale * low, scale * high)

    difference = "-"
    if np.isfinite(row.difference):
        difference = format_scaled(row.difference, row.difference_low, row.difference_high)
    return (
        name,
        format_scaled(row.trial, row.trial_low, row.trial_high),
        format_scaled(row.reference, row.reference_low, row.reference_high),
        difference,
    )


def tabulate_periods(findings: Findings) -> list[Table]:
    """Return the hazard ratio by period, if there are several."""
    periods = findings.periods
    if periods is None:
        return []
    rows = [
        (
            f"{round_time(period.start):g} to {round_time(period.end):g}",
            format_count(period.observed),
            format_number(period.expected),
            format_estimate(period.hazard_ratio, period.low, period.high, "infinity"),
        )
        for period in periods.rows
    ]
    notes = [f"The test of one ratio in all periods gives {state_pvalue(periods.pvalue)}."]
    if findings.look:
        notes.append(IGNORES_STOPPING)
    header = (findings.labels.add_unit("period"), "observed", "expected", "hazard ratio")
    title = _title_with_level(f"The {findings.ordinary_hazard} ratio by period", findings)
    return [Table(title, header, rows, notes)]


def tabulate_subgroups(findings: Findings) -> list[Table]:
    """Return a table for each variable whose subgroups were asked for."""
    tables = []
    for variable, subgroups in findings.subgroups.items():
        rows = [
            (
                row.subgroup,
                row.n,
                format_count(row.observed),
                format_number(row.expected),
                format_estimate(row.hazard_ratio, row.low, row.high, "infinity"),
            )
            for row in subgroups.rows
        ]
        if np.isnan(subgroups.pvalue):
            interaction = "Too few subgroups can be tested for a test of interaction."
        else:
            interaction = (
                "The test of interaction, which allows for the shared reference, gives "
                f"{state_pvalue(subgroups.pvalue)}."
            )
        notes = [interaction, "The intervals are not adjusted for multiplicity.", *subgroups.notes]
        if findings.look:
            notes.append(IGNORES_STOPPING)
        title = _title_with_level(f"The {findings.tested_hazard} ratio by {variable}", findings)
        header = ("subgroup", "patients", "observed", "expected", "hazard ratio")
        tables.append(Table(title, header, rows, notes))
    return tables
