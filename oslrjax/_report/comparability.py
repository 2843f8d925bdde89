"""The tables and sentences on how comparable the controls are."""

import math
from typing import Any

from .._base.display import Table
from .._base.numbers import shown, shown_p, with_interval
from .._family.curve import reference_of
from .._inference.method import HAZARD_RATIO, OURS
from .findings import Findings


def family_table(findings: Findings) -> Table:
    selection, result = findings.reference.selection, findings.result
    assert selection is not None and findings.families is not None
    rows, notes = [], []
    for name, delta, expected, *ratio, pvalue, note in findings.families:
        if math.isnan(pvalue):
            notes.append(f"Not available: {name}. {note}")
        else:
            rows.append(
                (name, f"{delta:.2f}", shown(expected), with_interval(*ratio), shown_p(pvalue))
            )
    if findings.procedure.resamples:
        notes.append("These p-values are from the normal distribution, not from a bootstrap.")
    header = ["family", f"{selection.criterion.upper()} above best", "expected", "hazard ratio"]
    if result._effect != HAZARD_RATIO or math.isnan(result.hazard_ratio):
        header, rows = header[:3], [(*row[:3], row[4]) for row in rows]  # type: ignore[misc]
    return Table("The result under each family", [*header, "p-value"], rows, notes)


def comparability_tables(findings: Findings) -> dict[str, Table]:
    fit = findings.reference.fit
    found: dict[str, Any] = {
        "balance": findings.balance and findings.balance._table(),
        "studies": fit and fit.studies and fit.studies._table(),
        "families": findings.families and family_table(findings),
    }
    return {name: table for name, table in found.items() if table}


def sentences(findings: Findings) -> list[str]:
    """For the paragraph on methods."""
    result, fit, found = findings.result, findings.reference.fit, []
    control, trial = result._analysis.control, result._analysis.trial
    weighting = fit and reference_of(fit).origin.weighting
    if (own := findings.balance) and own.weighted:
        found.append(f"{own._how}, for {own.formula}.")
    if weighting or trial.sampling is not None or (control and control.sampling is not None):
        estimated = weighting and weighting.of_trial is not None and not findings.procedure.weights
        estimated = estimated and result._effect == HAZARD_RATIO
        taken = "allowed for their being estimated" if estimated else "took them as fixed"
        found.append(f"The variance was robust to the sampling weights, and {taken}; it is {OURS}.")
    if result.null_ratio != 1:
        found.append(f"The null hypothesis was a hazard ratio of {result.null_ratio:g}.")
    if result.between_study_sd:
        source = "assumed"
        if (df := result._analysis.effect.df) < math.inf:
            source = f"estimated by REML from {df + 1} studies, with a t distribution"
        found.append(
            "The trial's log hazard was allowed to differ from the reference's as studies do, with "
            f"an SD of {result.between_study_sd:.3g} ({source}). This allowance is {OURS}."
        )
    return found
