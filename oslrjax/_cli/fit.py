"""`oslrjax fit`: fit the controls, and save a reference that holds no patient rows."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from .._io import (
    Column,
    DataTable,
    FileCohort,
    cells,
    cohort_from_table,
    cohort_table,
    names,
    quote,
    read_patients,
)
from .._report import examine, reading_table, reference_tables, warnings_of, without_warnings
from .._util import Note
from .._workflow import covariate_columns, fit_cohort, formulas, labels, numbers
from .family_option import chosen_families, family_files
from .flags.fit import FitFlags
from .json_parts import cohort_json, reference_json
from .options import refuse
from .output import check_json, check_outputs, show, show_json, tell


def fit(flags: FitFlags) -> None:
    inputs = [flags.controls, *family_files(flags.family)]
    check_outputs({"fit": flags.output}, inputs, replace=flags.replace)
    check_json(flags.output)
    named = {
        "upper": flags.upper,
        "weights": flags.weights,
        "sampling_weights": flags.sampling_weights,
        "study": flags.study,
        "background_hazard": flags.background_hazard,
    }
    needed = covariate_columns(formulas(flags.covariates).values(), *[*named.values()][1:])
    options = flags.reading.options() | {"needed": needed}
    if flags.upper is None:
        cohort, ends = read_patients(flags.controls, **options), None
    else:
        refuse(
            "does not go with --upper, where 0 has a meaning", zero_time=options.get("zero_time")
        )
        cohort, ends = _read_intervals(flags.controls, flags.upper, options)
    background = numbers(cohort, flags.background_hazard, "background_hazard")
    cohort = cohort.with_notes([*_columns_used(named), *cohort.notes])
    fitted = fit_cohort(
        chosen_families(flags.family),
        cohort,
        formulas(flags.covariates),
        flags.criterion,
        confirm=flags.reading.confirm,
        upper=ends,
        weights=numbers(cohort, flags.weights, "weights"),
        sampling_weights=numbers(cohort, flags.sampling_weights, "sampling_weights"),
        study=labels(cohort, flags.study, "study"),
        background_hazard=None if background is None else background / cohort._factor,
    )
    reference = examine(fitted)
    if flags.output is not None:
        assert reference.fit is not None
        reference.fit.save(flags.output, replace=flags.replace)
    warnings = warnings_of(cohort, fitted)
    if flags.as_json:
        parts = {"control": cohort_json(cohort), **reference_json(reference)}
        show_json("fit-summary", parts | {"warnings": warnings})
    else:
        tables = [reading_table({"controls": cohort}), *reference_tables(reference)]
        tables += (
            [reference.fit.studies._table()] if reference.fit and reference.fit.studies else []
        )
        show(*without_warnings(tables, warnings))
    if flags.output is not None:
        tell(f"Saved the fit to {flags.output}")


def _columns_used(columns: dict[str, str | None]) -> list[Note]:
    notes = []
    for role, column in columns.items():
        if column is not None:
            text = f"{role.replace('_', ' ').capitalize()} from {quote(column)}."
            notes.append(Note("column_used", text, role=role, column=column))
    return notes


def _read_intervals(
    path: Path, upper: str, options: dict[str, Any]
) -> tuple[FileCohort, np.ndarray]:
    """A cohort and its upper limits. Without an event column, a finite limit is the event."""
    table = cohort_table(path, options, upper)
    upper = table.find(upper, "upper")
    if "event" not in options and not names.candidates(table, "event"):
        made = f"{upper} is given"
        flags = Column(np.isfinite(_limits(table, upper)).astype(float))
        table = dataclasses.replace(table, columns={**table.columns, made: flags})
        options |= {"event": made}
    cohort = cohort_from_table(table, **options)
    return cohort, _limits(cohort._rows, upper) * cohort._factor


def _limits(table: DataTable, name: str) -> np.ndarray:
    texts = table.texts(name)
    endless = ("inf", "+inf", "infinity", "∞")
    given = np.array([not (cells.is_missing(x) or x.strip().lower() in endless) for x in texts])
    limits = np.full(len(table), np.inf)
    if given.any():
        limits[given] = table.take(given).numbers(name)
    return limits
