"""Reading the files, data frames or cohorts that an analysis is given.

`_io` reads one table. This module decides which options and columns apply to which cohort.
"""

import contextlib
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._formula import ParsedFormula, TableLike
from .._io import (
    FileCohort,
    expand_home,
    holds_dataset_json,
    read_arms,
    read_covariate_table,
    read_patients,
)
from .._util import InputError, Note, PathLike, option, refuse_options
from .options import READING_OPTIONS, SIDES, Options, ReadingOptions

if TYPE_CHECKING:
    import pandas as pd

# A file's name, a data frame, a dict of columns, or a cohort that has been read.
Data = PathLike | TableLike | FileCohort

_FRAME_NAMES = {"control": "the controls' data frame", "trial": "the trial's data frame"}
# The options that say how a file is written, and not which of its rows and columns are wanted.
_FORMAT_OPTIONS = ("sheet", "encoding", "separator", "decimal", "date_order")


def as_path(source: object) -> Path | None:
    return Path(source) if isinstance(source, str | os.PathLike) else None


def is_saved_fit(path: Path) -> bool:
    return path.suffix.lower() == ".json" and not holds_dataset_json(path)


def list_needed_columns(formulas: Iterable[str], *columns: str | None) -> list[str]:
    """Return the `columns` that were named, and those that the formulas use."""
    needed = [column for column in columns if column]
    for formula in formulas:
        if formula:
            needed += ParsedFormula(formula).columns
    return needed


def read_numbers(cohort: FileCohort, column: str | None, option_name: str) -> np.ndarray | None:
    """Read the numeric column that an option names, if it was given."""
    return None if column is None else cohort.read_numbers(column, option_name)


def read_labels(cohort: FileCohort, column: str | None, option_name: str) -> np.ndarray | None:
    """Read the column of labels that an option names, if it was given."""
    return None if column is None else cohort.read_labels(column, option_name)


def read_cohorts(
    controls: Data | None, trial: Data | None, options: Options
) -> tuple[FileCohort | None, FileCohort]:
    """Read both cohorts, or the trial alone. Without `trial`, the first table holds both arms."""
    if all(isinstance(source, FileCohort | None) for source in (controls, trial)):
        for side in SIDES:
            _refuse_reading_again(options.reading.for_file(side))
    control_columns = list_needed_columns(
        options.formulas, options.strata, options.study, options.control_sampling_weights
    )
    trial_columns = list_needed_columns(
        options.formulas,
        options.strata,
        options.trial_sampling_weights,
        options.background_cumulative_hazard,
        options.population,
    )
    if trial is None:
        assert controls is not None
        return _read_both_arms(controls, options.reading, (control_columns, trial_columns))
    control_cohort = None
    if controls is not None:
        control_cohort = _read_side(controls, "control", options.reading, control_columns)
    return control_cohort, _read_side(trial, "trial", options.reading, trial_columns)


def _read_side(source: Data, side: str, reading: ReadingOptions, needed: list[str]) -> FileCohort:
    arguments = reading.for_file(side)
    if isinstance(source, FileCohort):
        _refuse_reading_again(reading.only_for(side))
        return source if arguments.get("unit") is None else source.with_unit(arguments["unit"])
    with _advise_option_for(side, "cohort"):
        return read_patients(
            source, frame_name=_FRAME_NAMES[side], needed=needed, **keep_gaps(arguments)
        )


def _read_both_arms(
    source: Data, reading: ReadingOptions, needed: tuple[list[str], list[str]]
) -> tuple[FileCohort, FileCohort]:
    if isinstance(source, FileCohort):
        raise InputError("A Cohort is one arm. Give the trial's after that of the controls.")
    control_options, trial_options = reading.only_for("control"), reading.only_for("trial")
    if "arm_value" in reading.values or {*control_options, *trial_options} - {"arm_value"}:
        raise InputError(
            f"With one table, choose its arms with {option('control')} and {option('trial')}; the "
            "other reading options apply to both. To read the two differently, give it twice."
        )
    try:
        return read_arms(
            source,
            control=control_options.get("arm_value"),
            trial=trial_options.get("arm_value"),
            needed=needed,
            **keep_gaps(reading.for_file()),
        )
    except InputError as error:
        if (error.kind, error.option) != ("no_usual_column", "arm"):
            raise
        raise error.with_remedy("Or give two files: the controls', then the trial's.") from error


def keep_gaps(arguments: dict[str, Any]) -> dict[str, Any]:
    """Covariates that will be imputed stay missing while the file is read."""
    if arguments.get("missing") != "impute":
        return arguments
    return arguments | {"missing": "error", "imputing": True}


def _refuse_reading_again(arguments: dict[str, Any]) -> None:
    """A cohort that has been read can still be given a unit, and have its covariates imputed."""
    for name, value in arguments.items():
        still_applies = name in ("unit", "confirm") or (name == "missing" and value != "drop")
        if not still_applies:
            refuse_options(
                "does not go with a Cohort, which has been read already. Give it to "
                "oj.read_cohort, or pass the file itself",
                **{name: True},
            )


@contextlib.contextmanager
def _advise_option_for(side: str, noun: str) -> Iterator[None]:
    """Make a refusal that asks for a reading option also say how to give it for one file alone."""
    try:
        yield
    except InputError as error:
        if error.option not in READING_OPTIONS:
            raise
        one_side = option(f"{side}_{error.option}")
        raise error.with_remedy(f"For this {noun} alone, write {one_side}.") from error


def read_planned_patients(
    path: Path | None,
    reading: ReadingOptions,
    formulas: Iterable[str],
    controls: FileCohort | None = None,
) -> tuple["pd.DataFrame | None", list[Note]]:
    """Read a table of covariates, which needs no times, with notes on any rows left out.

    The controls' file stands for the controls that were read from it, unless the side "data" has
    options that choose other rows.
    """
    if path is None:
        reading.refuse_side("data", f"needs {option('data')}")
        return None, []
    arguments = reading.only_for("data")
    if controls is not None and expand_home(path).resolve() == controls.path.resolve():
        if not arguments:
            return controls.data, []
        for name, value in reading.for_file().items():
            if name in _FORMAT_OPTIONS:
                arguments.setdefault(name, value)
    with _advise_option_for("data", "file"):
        return read_covariate_table(
            path, needed=list_needed_columns(formulas), confirm=reading.confirm, **arguments
        )
