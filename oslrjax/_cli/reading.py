"""Reading cohorts as the flags say."""

from pathlib import Path

import numpy as np

from .._base.errors import InputError
from .._files.cohort import Cohort, read_arms, read_with
from .flags.reading import READING_FLAGS, SIDES, Reading


def read_side(
    path: Path, side: str, reading: Reading, arms: list[str] | None, needed: list[str]
) -> Cohort:
    """One of two files. `arms` is the value of --control or --trial."""
    options = reading.options(side)
    if arms:
        if "arm_value" in options:
            raise InputError(f"--{side} and --arm-value both choose the arm. Give one of them.")
        options["arm_value"] = arms
    try:
        return read_with(path, needed=needed, **options)
    except InputError as error:
        flags = [name.replace("_", "-") for name in READING_FLAGS if f"{name}= (--" in str(error)]
        if not flags:
            raise
        raise InputError(f"{error} For this file alone, write --{side}-{flags[0]}.") from error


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
