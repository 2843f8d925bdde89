"""The tables on how comparable the controls are."""

import dataclasses
import math
from typing import Any

from .._models import format_family_name
from .._util import Table, shown, shown_p, with_interval
from .beside import first_sentence
from .findings import Findings
from .pooled import of_first_set


def family_table(findings: Findings) -> Table:
    selection, result = findings.reference.selection, findings.result
    assert selection is not None and findings.families is not None
    rows: list[list[str]] = []
    notes, has_ratio = [], not math.isnan(result.hazard_ratio)
    for under in findings.families:
        if math.isnan(under.pvalue):
            notes.append(
                f"Not available: {format_family_name(under.family)}. {first_sentence(under.notes)}"
            )
            continue
        ratio = [with_interval(under.hazard_ratio, under.low, under.high)] if has_ratio else []
        counts = [f"{under.delta:.2f}", shown(under.expected)]
        rows.append([under.family, *counts, *ratio, shown_p(under.pvalue)])
    if not findings.spec.method.uses_curve:
        notes.insert(0, "Each is the default test against that family. The conclusion uses none.")
    if findings.spec.resamples:
        notes.append("These p-values are from the normal distribution, not from a bootstrap.")
    header = ["family", f"{selection.criterion.upper()} above best", "expected"]
    if has_ratio:
        header.append("hazard ratio")
    return Table("The result under each family", [*header, "p-value"], rows, notes)


def _balance_table(findings: Findings, table: Table) -> Table:
    if findings.balance_used:
        return table
    unused = "The test did not use these weights, so the differences after weighting do not apply."
    return dataclasses.replace(table, notes=[table.notes[0], unused])


def comparability_tables(findings: Findings) -> dict[str, Table]:
    fit = findings.reference.fit
    found: dict[str, Any] = {
        "balance": findings.balance and _balance_table(findings, findings.balance._table()),
        "studies": fit and fit.studies and fit.studies._table(),
    }
    tables = {name: of_first_set(findings, table) for name, table in found.items() if table}
    return tables | ({"families": family_table(findings)} if findings.families else {})
