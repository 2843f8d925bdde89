"""`oslrjax fit`: fit the controls, and save a reference that holds no patient rows."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from .._base.errors import InputError
from .._files import cells, names
from .._files.cohort import Cohort, read_cohort
from .._files.contents import Column
from .._files.messages import quoted
from .._files.patients import cohort_from_table
from .._files.tables import DataTable, read_table
from .._report.findings import examine
from .._report.tables import reading_table, reference_tables, without_warnings
from .family_option import FamilyOption, chosen_families, family_files, is_saved_fit
from .fitting import CovariatesOption, CriterionOption, fit_cohort, formulas
from .json_parts import cohort_json, reference_json
from .output import JsonFlag, check_outputs, show, show_json, tell
from .reading import TABLE_FLAGS, Reading, numbers, reading_flags
from .running import warnings_so_far


@reading_flags()
def fit(
    controls: Annotated[Path, typer.Argument(metavar="CONTROL", help="The controls' data file.")],
    *,
    family: FamilyOption = None,
    criterion: CriterionOption = None,
    covariates: CovariatesOption = None,
    upper: Annotated[
        str | None,
        typer.Option(
            metavar="COLUMN",
            help="Interval censoring: the event lies in (time, upper]. Empty or inf: no event.",
        ),
    ] = None,
    weights: Annotated[str | None, typer.Option(metavar="COLUMN", help="Case weights.")] = None,
    background_hazard: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The population hazard at each time.")
    ] = None,
    output: Annotated[
        Path | None, typer.Option(metavar="FILE.json", help="Save the best fit, for analyze.")
    ] = None,
    as_json: JsonFlag = False,
    reading: Reading,
) -> None:
    """Fit a family to the controls, or rank several."""
    check_outputs([output], [controls, *family_files(family)])
    if output is not None and not is_saved_fit(output):
        raise InputError(f"The name of a saved fit, {output}, must end in .json.")
    if upper is None:
        cohort, ends = read_cohort(controls, **reading.options()), None
    else:
        cohort, ends = _read_intervals(controls, upper, reading.options())
    named = {"upper": upper, "weights": weights, "background_hazard": background_hazard}
    used = [f"{k.replace('_', ' ').capitalize()} from {quoted(v)}." for k, v in named.items() if v]
    cohort = dataclasses.replace(cohort, notes=(*used, *cohort.notes))
    fitted = fit_cohort(
        chosen_families(family),
        cohort,
        formulas(covariates),
        criterion,
        upper=ends,
        weights=numbers(cohort, weights, "weights"),
        background_hazard=numbers(cohort, background_hazard, "background_hazard"),
    )
    reference = examine(fitted)
    if output is not None:
        assert reference.fit is not None
        reference.fit.save(output)
    if as_json:
        parts = {"control": cohort_json(cohort), **reference_json(reference)}
        show_json("fit-summary", parts | {"warnings": warnings_so_far()})
    else:
        tables = [reading_table({"controls": cohort}), *reference_tables(reference)]
        show(*without_warnings(tables, warnings_so_far()))
    if output is not None:
        tell(f"Saved the fit to {output}")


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
