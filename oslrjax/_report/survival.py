"""The tables of survival with which a report opens."""

import numpy as np

from .._data import Cohort
from .._inference import Curves, ObservedCurve, log_log_interval, observed_median
from .._models import normal_quantile
from .._runtime import in_float64
from .._util import Table, p_equals, shown, shown_count, with_interval
from .beside import curve_in_words
from .findings import Findings
from .words import rounded_time


@in_float64
def cohorts_table(findings: Findings) -> Table:
    words, own, z = (
        findings.words,
        findings.analysis,
        normal_quantile(findings.two_sided_level),
    )
    cohorts = [(words.trial, own.trial)]
    if own.control is not None and own.control.upper is None:
        cohorts.append((words.control, own.control))

    def column(rows: Cohort) -> list[str]:
        curve = ObservedCurve(rows)
        censoring = ObservedCurve(rows.replace(event=~rows.event))
        rates = (
            100 * np.array(log_log_interval(curve.survival(t), z)) for t in findings.milestones
        )
        counted = 1 if rows.weight is None or rows.sampling is not None else rows.weight
        return [
            *(f"{np.sum(counted * x):,.0f}" for x in (np.ones(len(rows.event)), rows.event)),
            *(with_interval(*observed_median(each, z)) for each in (censoring, curve)),
            *(with_interval(*rate) for rate in rates),
        ]

    names = ["Patients", "Events", *map(words.in_unit, ("Median follow-up", "Median survival"))]
    names += [f"Survival at {words.at(t)} (%)" for t in findings.milestones]
    header = ["", *(name + ", weighted" * (rows.sampling is not None) for name, rows in cohorts)]
    rows = list(zip(names, *(column(rows) for _, rows in cohorts), strict=True))
    return Table(f"The cohorts, with {_level(findings)} intervals", header, rows)


@in_float64
def effects_table(findings: Findings) -> Table:
    words, rows = findings.words, []
    title = f"The trial against the reference, with {_level(findings)} intervals"
    if isinstance(findings.effects, str):
        return Table(title, (), [], [f"Not available. {findings.effects}"])
    for quantity, time, *values in findings.effects or ():
        name = {
            "survival": f"Survival at {words.at(time)} (%)",
            "restricted mean": f"Restricted mean to {words.at(time)}",
            "median": words.in_unit("Median survival"),
        }[quantity]
        scale = 100 if quantity == "survival" else 1
        own, other, gap = ([scale * x for x in values[k : k + 3]] for k in (0, 3, 6))
        difference = with_interval(*gap) if np.isfinite(gap[0]) else shown(np.nan)
        rows.append((name, with_interval(*own), with_interval(*other), difference))
    notes = [
        "The reference's values are those expected of the trial's patients without the treatment, "
        "and their intervals include the reference's error. NR means not reached."
    ]
    curves = Curves.of(findings.analysis.outcome, findings.analysis.trial)
    if isinstance(curves.other, ObservedCurve):
        notes.append("They are from the controls' Kaplan-Meier curve.")
    elif findings.spec.method.uses_controls:
        notes.append(f"Unlike the conclusion, they rest on {curve_in_words(findings.test)}.")
    if start := curves.start:
        notes.append(f"All are for patients who are alive at the first entry, {words.at(start)}.")
    notes += ["These figures do not allow for the stopping rule."] * bool(findings.look)
    return Table(title, ("", words.trial, "Reference", "Difference"), rows, notes)


def periods_table(findings: Findings) -> Table:
    assert findings.periods is not None
    rows = [
        (
            f"{rounded_time(own.start):g} to {rounded_time(own.end):g}",
            shown_count(own.observed),
            shown(own.expected),
            with_interval(own.hazard_ratio, own.low, own.high, "infinity"),
        )
        for own in findings.periods.rows
    ]
    notes = [f"The test of one ratio in all periods gives {p_equals(findings.periods.pvalue)}."]
    notes += ["These figures do not allow for the stopping rule."] * bool(findings.look)
    header = (findings.words.in_unit("period"), "observed", "expected", "hazard ratio")
    return Table(
        f"The hazard ratio by period, with {_level(findings)} intervals", header, rows, notes
    )


def _level(findings: Findings) -> str:
    return f"{100 * findings.two_sided_level:g}%"
