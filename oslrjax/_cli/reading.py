"""Reading cohorts as the flags say."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._base.errors import InputError
from .._files.cohort import Cohort, cohort_table, read_arms, read_with
from .._files.conditions import apply_conditions
from .._files.tables import expanded
from .fitting import covariate_columns
from .flags.reading import HOW_WRITTEN, READING_FLAGS, SIDES, Reading
from .options import refuse
from .output import tell


def read_side(
    path: Path, side: str, reading: Reading, arms: list[str] | None, needed: list[str]
) -> Cohort:
    """One of two files. `arms` is the value of --control or --trial."""
    options = reading.options(side)
    if arms:
        if "arm_value" in options:
            raise InputError(f"--{side} and --arm-value both choose the arm. Give one of them.")
        options["arm_value"] = arms
    with _one_file(side):
        return read_with(path, needed=needed, **options)


@contextlib.contextmanager
def _one_file(side: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        flags = [name.replace("_", "-") for name in READING_FLAGS if f"{name}= (--" in str(error)]
        if not flags:
            raise
        raise InputError(f"{error} For this file alone, write --{side}-{flags[0]}.") from error


def read_data(
    path: Path | None, reading: Reading, formulas: Iterable[str], controls: Cohort | None = None
) -> Any:
    """The table of --data, which needs no times. The controls' own file stands for the controls."""
    options = reading.only_for("data")
    if path is None:
        refuse("needs --data", **{f"data_{name}": True for name in options})
        return None
    if controls and expanded(path).resolve() == controls.path.resolve():
        if not options:
            return controls.data
        options = {k: x for k, x in reading.options().items() if k in HOW_WRITTEN} | options
    with _one_file("data"):
        needed, notes = covariate_columns(formulas), list[str]()
        table = cohort_table(path, options, *needed)
        if options.keys() & {"paramcd", "where"}:
            table, _, notes = apply_conditions(table, options.get("paramcd"), options.get("where"))
    for note in notes:
        tell(f"In --data: {note}")
    return table.frame()


def read_one_file(
    path: Path,
    reading: Reading,
    control: list[str] | None,
    trial: list[str] | None,
    needed: tuple[list[str], list[str]],
) -> tuple[Cohort, Cohort]:
    if any(map(reading.only_for, SIDES)) or "arm_value" in reading.given:
        raise InputError(
            "With one file, choose its arms with --control and --trial; the other reading flags "
            "apply to both. To read the two differently, name the file twice."
        )
    try:
        return read_arms(path, control=control, trial=trial, needed=needed, **reading.options())
    except InputError as error:
        if "usual name for the arm" not in str(error):
            raise
        raise InputError(f"{error} Or give two files: CONTROL TRIAL.") from error


def labels(cohort: Cohort, column: str | None, flag: str) -> np.ndarray | None:
    """A further column of a cohort's rows as text, if one was named."""
    if column is None:
        return None
    rows = cohort._rows
    if (missing := rows.categories(name := rows.find(column, flag)) == "").any():
        raise rows.missing_error(name, missing)
    return cohort.data[name].to_numpy()


def numbers(cohort: Cohort, column: str | None, flag: str) -> np.ndarray | None:
    """A further numeric column of a cohort's rows, if one was named."""
    return None if column is None else cohort._rows.numbers(cohort._rows.find(column, flag))
