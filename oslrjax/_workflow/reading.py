"""Reading the files, data frames or Cohorts that `oj.analyze` is given."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._io import (
    FILE_BYTES,
    DataTable,
    FileCohort,
    expand_home,
    is_dataset_json,
    read_arms,
    read_patients,
)
from .._references import ReferenceLike
from .._util import InputError, option
from .frames import frame_table, is_frame
from .options import READING_OPTIONS, SIDES, Options, refuse

Reference = ReferenceLike
_FRAME_NAMES = {"control": "the controls' data frame", "trial": "the trial's data frame"}


def is_path(data: object) -> bool:
    return isinstance(data, str | os.PathLike)


def is_saved_fit(path: Path) -> bool:
    if path.suffix.lower() != ".json":
        return False
    with contextlib.suppress(OSError), expand_home(path).open("rb") as file:
        return not is_dataset_json(file.read(FILE_BYTES))
    return True


def read_cohorts(
    controls: Any, trial: Any, options: Options, needed: dict[str, list[str]]
) -> tuple[FileCohort | None, FileCohort]:
    """Both cohorts, or the trial alone if `controls` is None.

    Without `trial`, the first holds both arms. `needed` has each side's further columns.
    """
    if all(isinstance(data, FileCohort | None) for data in (controls, trial)):
        for side in SIDES:
            _refuse_reading_again(options.reading_for(side))
    if trial is None:
        return _read_arms(controls, options, needed)
    if controls is not None:
        controls = _read_side(controls, "control", options, needed["control"])
    return controls, _read_side(trial, "trial", options, needed["trial"])


def _refuse_reading_again(reading: dict[str, Any]) -> None:
    refuse(
        "does not go with a Cohort, which has been read already. Give it to oj.read_cohort, or "
        "pass the file itself",
        **{
            name: True
            for name, value in reading.items()
            if name != "unit" and (name, value) not in (("missing", "impute"), ("missing", "error"))
        },
    )


def _read_side(data: Any, side: str, options: Options, needed: list[str]) -> FileCohort:
    reading = options.reading_for(side)
    if isinstance(data, FileCohort):
        _refuse_reading_again(options.reading_only_for(side))
        if reading.get("unit") is None:
            return data
        return data.with_unit(reading["unit"])
    source = _source(data, _FRAME_NAMES[side], reading)
    with _naming_side(side), _keeping_gaps(reading) as reading:
        return read_patients(source, needed=needed, confirm=options.confirm, **reading)


def _read_arms(
    data: Any, options: Options, needed: dict[str, list[str]]
) -> tuple[FileCohort, FileCohort]:
    if isinstance(data, FileCohort):
        raise InputError("A Cohort is one arm. Give the trial's after that of the controls.")
    arms = {side: options.reading_only_for(side) for side in SIDES}
    if "arm_value" in options.reading or any(set(only) - {"arm_value"} for only in arms.values()):
        raise InputError(
            f"With one table, choose its arms with {option('control')} and {option('trial')}; the "
            "other reading options apply to both. To read the two differently, give it twice."
        )
    reading = options.reading_for("control")
    reading.pop("arm_value", None)
    try:
        with _keeping_gaps(reading) as reading:
            return read_arms(
                _source(data, "the data frame", reading),
                control=arms["control"].get("arm_value"),
                trial=arms["trial"].get("arm_value"),
                needed=(needed["control"], needed["trial"]),
                confirm=options.confirm,
                **reading,
            )
    except InputError as error:
        if "usual name for the arm" not in str(error):
            raise
        raise InputError(f"{error} Or give two files: the controls', then the trial's.") from error


def _source(data: Any, frame_name: str, reading: dict[str, Any]) -> Path | DataTable:
    if is_path(data):
        return Path(data)
    if is_frame(data):
        return frame_table(data, frame_name, reading)
    raise InputError(
        f"A cohort is a file's name, a data frame or a Cohort, not a {type(data).__name__}. For "
        "columns of times and events, pass {'time': time, 'event': event}."
    )


@contextlib.contextmanager
def _naming_side(side: str) -> Iterator[None]:
    """A refusal that names a reading option also says how to give it for one cohort."""
    try:
        yield
    except InputError as error:
        named = re.findall(r"(\w+)= \(--", str(error))
        if not named or named[0] not in READING_OPTIONS:
            raise
        one_side = option(f"{side}_{named[0]}")
        raise InputError(f"{error} For this cohort alone, write {one_side}.") from error


@contextlib.contextmanager
def _keeping_gaps(reading: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """The options with which a cohort is read. Covariates to be imputed stay missing for now."""
    if reading.get("missing") != "impute":
        yield reading
        return
    try:
        yield reading | {"missing": "error"}
    except InputError as error:
        problem, advises_dropping, _ = str(error).partition(" Fill in the values, or impute")
        if not advises_dropping:
            raise
        raise InputError(
            f"{problem} Only covariates are imputed. Fill in the values from the records: leaving "
            "those patients out biases the result if the gaps depend on the outcome."
        ) from error


def labels(cohort: FileCohort, column: str | None, given_as: str) -> np.ndarray | None:
    """A further column of a cohort's rows as text, if one was named."""
    if column is None:
        return None
    rows = cohort._rows
    name = rows.find(column, given_as)
    if (missing := rows.categories(name) == "").any():
        raise rows.missing_error(name, missing)
    return cohort.data[name].to_numpy()


def numbers(cohort: FileCohort, column: str | None, given_as: str) -> np.ndarray | None:
    """A further numeric column of a cohort's rows, if one was named."""
    if column is None:
        return None
    return cohort._rows.numbers(cohort._rows.find(column, given_as))
