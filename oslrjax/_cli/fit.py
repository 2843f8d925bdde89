"""`oslrjax fit`: fit the controls, and save a reference that holds no patient rows."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._files import cells, names
from .._files.cohort import Cohort, read_cohort
from .._files.contents import Column
from .._files.messages import quoted
from .._files.patients import cohort_from_table
from .._files.tables import DataTable, read_table
from .._report.findings import examine
from .._report.tables import reading_table, reference_tables, without_warnings
from .family_option import chosen_families, family_files, is_saved_fit
from .fitting import fit_cohort, formulas
from .flags.fit import FitFlags
from .flags.reading import TABLE_FLAGS
from .json_parts import cohort_json, reference_json
from .output import check_outputs, show, show_json, tell
from .reading import labels, numbers
from .running import warnings_so_far


def fit(flags: FitFlags) -> None:
    check_outputs([flags.output], [flags.controls, *family_files(flags.family)])
    if flags.output is not None and not is_saved_fit(flags.output):
        raise InputError(f"The name of a saved fit, {flags.output}, must end in .json.")
    if flags.upper is None:
        cohort, ends = read_cohort(flags.controls, **flags.reading.options()), None
    else:
        cohort, ends = _read_intervals(flags.controls, flags.upper, flags.reading.options())
    named = {
        "upper": flags.upper,
        "weights": flags.weights,
        "sampling_weights": flags.sampling_weights,
        "study": flags.study,
        "background_hazard": flags.background_hazard,
    }
    used = [f"{k.replace('_', ' ').capitalize()} from {quoted(v)}." for k, v in named.items() if v]
    cohort = dataclasses.replace(cohort, notes=(*used, *cohort.notes))
    fitted = fit_cohort(
        chosen_families(flags.family),
        cohort,
        formulas(flags.covariates),
        flags.criterion,
        upper=ends,
        weights=numbers(cohort, flags.weights, "weights"),
        sampling_weights=numbers(cohort, flags.sampling_weights, "sampling_weights"),
        study=labels(cohort, flags.study, "study"),
        background_hazard=numbers(cohort, flags.background_hazard, "background_hazard"),
    )
    reference = examine(fitted)
    if flags.output is not None:
        assert reference.fit is not None
        reference.fit.save(flags.output)
    if flags.as_json:
        parts = {"control": cohort_json(cohort), **reference_json(reference)}
        show_json("fit-summary", parts | {"warnings": warnings_so_far()})
    else:
        tables = [reading_table({"controls": cohort}), *reference_tables(reference)]
        tables += (
            [reference.fit.studies._table()] if reference.fit and reference.fit.studies else []
        )
        show(*without_warnings(tables, warnings_so_far()))
    if flags.output is not None:
        tell(f"Saved the fit to {flags.output}")


def _read_intervals(path: Path, upper: str, options: dict[str, Any]) -> tuple[Cohort, np.ndarray]:
    """A cohort and its upper limits. Without an event column, a finite limit is the event."""
    columns = (options.get(role) for role in ("time", "event", "start", "end", "entry", "arm"))
    table = read_table(
        path,
        expected=names.header_test(upper, *columns),
        **{name: options.pop(name, None) for name in TABLE_FLAGS},
    )
    upper = table.find(upper, "upper")
    if "event" not in options and not names.candidates(table, "event"):
        made = f"{upper} is given"
        flags = Column(np.isfinite(_limits(table, upper)).astype(float))
        table = dataclasses.replace(table, columns={**table.columns, made: flags})
        options |= {"event": made}
    cohort = cohort_from_table(table, **options)
    return cohort, _limits(cohort._rows, upper)


def _limits(table: DataTable, name: str) -> np.ndarray:
    texts = table.texts(name)
    endless = ("inf", "+inf", "infinity", "∞")
    given = np.array([not (cells.is_missing(x) or x.strip().lower() in endless) for x in texts])
    limits = np.full(len(table), np.inf)
    if given.any():
        limits[given] = table.take(given).numbers(name)
    return limits
