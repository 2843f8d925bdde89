"""The flags that say how a data file is read, for all files or for one of them."""

import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from .._base.errors import InputError, warn
from .._files.cohort import Cohort, read_arms, read_cohort, unit_warning

# The name in `read_cohort`, what stands for its value, and the help.
_FLAGS = {
    "time": ("COLUMN", "Follow-up times."),
    "event": ("COLUMN", "The column that tells events from censoring."),
    "event_value": ("VALUE", "Its value for an event; repeatable."),
    "censored_value": ("VALUE", "Its value for censoring; repeatable."),
    "start": ("COLUMN", "Dates at which time starts, in place of --time."),
    "end": ("COLUMN", "Dates of the event or censoring."),
    "date_order": ("dmy|mdy|ymd", "For dates such as 01/02/2024."),
    "entry": ("COLUMN", "Times or dates of delayed entry."),
    "arm": ("COLUMN", "The column of arms."),
    "arm_value": ("VALUE", "The arm to read; repeatable."),
    "paramcd": ("VALUE", "The endpoint of a CDISC ADTTE file."),
    "where": ("COLUMN=VALUE", "Read only these rows; repeatable."),
    "sheet": ("NAME", "A workbook's sheet."),
    "encoding": ("NAME", "The text encoding, such as cp1251."),
    "separator": ("CHARACTER", "Between the cells of a text file; or tab, or space."),
    "decimal": ("MARK", "The decimal mark, . or ,"),
}
_REPEATABLE = ("event_value", "censored_value", "arm_value", "where")
TABLE_FLAGS = ("sheet", "encoding", "separator", "decimal")
SIDES = ("control", "trial")


@dataclass(frozen=True)
class Reading:
    """The reading flags that were given, by their Python names, such as "trial_event_value"."""

    given: dict[str, Any]

    def only_for(self, side: str) -> dict[str, Any]:
        prefix = f"{side}_"
        return {k.removeprefix(prefix): v for k, v in self.given.items() if k.startswith(prefix)}

    def options(self, side: str | None = None) -> dict[str, Any]:
        """Arguments for `read_cohort`. A flag for one side replaces the flag for both."""
        both = {name: value for name, value in self.given.items() if name in _FLAGS}
        return both | (self.only_for(side) if side else {})


def reading_flags(
    names: tuple[str, ...] = tuple(_FLAGS), sides: tuple[str, ...] = ()
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Give a command these flags in place of its parameter `reading`, which receives them.

    For each of `sides` there is also a set such as --trial-time, which the help does not list.
    """
    flags = {
        prefix + name: Annotated[
            (list[str] if name in _REPEATABLE else str) | None,
            typer.Option(
                "--" + (prefix + name).replace("_", "-"),
                metavar=_FLAGS[name][0],
                help=_FLAGS[name][1],
                hidden=bool(prefix),
            ),
        ]
        for prefix in ("", *(f"{side}_" for side in sides))
        for name in names
    }

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        @functools.wraps(function)
        def command(**options: Any) -> None:
            given = {flag: options.pop(flag) for flag in flags}
            function(reading=Reading({k: v for k, v in given.items() if v is not None}), **options)

        own = inspect.signature(function).parameters.values()
        parameters = [p for p in own if p.name != "reading"] + [
            inspect.Parameter(flag, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
            for flag, kind in flags.items()
        ]
        command.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        command.__annotations__ = {p.name: p.annotation for p in parameters}
        return command

    return decorate


def read_side(path: Path, side: str, reading: Reading, arms: list[str] | None) -> Cohort:
    """One of two files. `arms` is the value of --control or --trial."""
    options = reading.options(side)
    if arms:
        if "arm_value" in options:
            raise InputError(f"--{side} and --arm-value both choose the arm. Give one of them.")
        options["arm_value"] = arms
    try:
        return read_cohort(path, **options)
    except InputError as error:
        flags = [name.replace("_", "-") for name in _FLAGS if f"{name}= (--" in str(error)]
        if not flags:
            raise
        raise InputError(f"{error} For this file alone, write --{side}-{flags[0]}.") from error


def read_one_file(
    path: Path, reading: Reading, control: list[str] | None, trial: list[str] | None
) -> tuple[Cohort, Cohort]:
    if any(map(reading.only_for, SIDES)) or "arm_value" in reading.given:
        raise InputError(
            "With one file, choose its arms with --control and --trial; the other reading flags "
            "apply to both. To read the two differently, name the file twice."
        )
    try:
        return read_arms(path, control=control, trial=trial, **reading.options())
    except InputError as error:
        if "usual name for the arm" not in str(error):
            raise
        raise InputError(f"{error} Or give two files: CONTROL TRIAL.") from error


def compare_cohorts(control: Cohort, trial: Cohort) -> None:
    """Warn of what only shows when both are seen together."""
    if message := unit_warning(control, trial):
        warn(message)
    if (control.sha256, control._rows.sheet) == (trial.sha256, trial._rows.sheet) and (
        shared := len(np.intersect1d(control._rows.lines, trial._rows.lines))
    ):
        warn(
            f"{shared:,} rows are in both cohorts, which the tests take to be independent. "
            "Check the file names, or choose the arms with --control and --trial."
        )


def numbers(cohort: Cohort, column: str | None, flag: str) -> np.ndarray | None:
    """A further numeric column of a cohort's rows, if one was named."""
    return None if column is None else cohort._rows.numbers(cohort._rows.find(column, flag))
