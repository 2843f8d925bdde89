"""The tables of survival with which a report opens."""

import numpy as np

from .._base.display import Table
from .._base.numbers import shown, with_interval
from .._family.curve import normal_quantile
from .._family.model import Rows
from .._inference.effects import band, median
from .._inference.survival_curves import ObservedCurve
from .._runtime.arrays import in_float64
from .findings import Findings


@in_float64
def cohorts_table(findings: Findings) -> Table:
    words, own, z = (
        findings.words,
        findings.result._analysis,
        normal_quantile(findings.two_sided_level),
    )
    cohorts = [(words.trial, own.trial)]
    if own.control is not None and own.control.upper is None:
        cohorts.append((words.control, own.control))

    def column(rows: Rows) -> list[str]:
        curve = ObservedCurve(rows)
        censoring = ObservedCurve(rows._replace(event=~rows.event))
        rates = (100 * np.array(band(curve.survival(t), z)) for t in findings.milestones)
        counted = 1 if rows.weight is None or rows.sampling is not None else rows.weight
        return [
            *(f"{np.sum(counted * x):,.0f}" for x in (np.ones(len(rows.event)), rows.event)),
            *(with_interval(*median(each, each.last, z)) for each in (censoring, curve)),
            *(with_interval(*rate) for rate in rates),
        ]

    names = ["Patients", "Events", *map(words.in_unit, ("Median follow-up", "Median survival"))]
    names += [f"Survival at {words.at(t)} (%)" for t in findings.milestones]
    header = ["", *(name + ", weighted" * (rows.sampling is not None) for name, rows in cohorts)]
    rows = list(zip(names, *(column(rows) for _, rows in cohorts), strict=True))
    return Table(f"The cohorts, with {_level(findings)} intervals", header, rows)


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
    notes += ["These figures do not allow for the stopping rule."] * bool(findings.look)
    return Table(title, ("", words.trial, "Reference", "Difference"), rows, notes)


def _level(findings: Findings) -> str:
    return f"{100 * findings.two_sided_level:g}%"
