"""From the text of a flag to the value that the library takes.

`--family`, `--method` and `--estimand` may name a Python file, as FILE.py or FILE.py:NAME. Only a
file that is named in one of those is ever run.
"""

import functools
import runpy
import sys
import traceback
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from .._catalogue import CLASSIC
from .._inference import UserMethod
from .._io import expand_home, quote
from .._models import Family
from .._runtime import in_float64
from .._util import InputError, option
from .._workflow import list_families

_Declared = TypeVar("_Declared", Family, UserMethod)


def omit_none(**options: object) -> dict[str, Any]:
    """Keep the flags that were given, so that the library's defaults apply to the others."""
    return {name: value for name, value in options.items() if value is not None}


def parse_number_list(name: str, text: str | None, remedy: str = "") -> list[float] | None:
    """Parse a flag such as `--interval 9.5,15.2`. `name` is the option's name in Python."""
    if text is None:
        return None
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        raise InputError(
            f"{option(name)} takes numbers with commas between them, not {quote(text)}.",
            remedy=remedy,
            option=name,
        ) from None


def parse_parameters(assignments: Iterable[str] | None) -> dict[str, float | list[float]]:
    """Parse each `--at NAME=VALUE`."""
    values: dict[str, float | list[float]] = {}
    for assignment in assignments or ():
        name, _, text = assignment.partition("=")
        try:
            numbers = [float(part) for part in text.split(",")]
        except ValueError:
            raise InputError(
                f"--at takes NAME=VALUE, with commas in a vector, not {assignment!r}."
            ) from None
        values[name.strip()] = numbers if len(numbers) > 1 else numbers[0]
    return values


def parse_means(assignments: list[str] | None) -> dict[str, float] | None:
    """Parse each `--mean TERM=NUMBER`. The term itself may hold an equals sign."""
    if not assignments:
        return None
    means = {}
    for assignment in assignments:
        try:
            term, number = assignment.rsplit("=", 1)
            means[term.strip()] = float(number)
        except ValueError:
            raise InputError(
                f"--mean takes TERM=NUMBER, as in age=61.5, not {assignment!r}."
            ) from None
    return means


class _CodeLocation(NamedTuple):
    """A user's Python file, and the one name in it that was asked for, if any."""

    file: Path
    name: str | None


def _locate_code(text: str) -> _CodeLocation | None:
    if text.lower().endswith(".py"):
        return _CodeLocation(file=expand_home(text), name=None)
    file, _, name = text.rpartition(":")
    if file.lower().endswith(".py"):
        return _CodeLocation(file=expand_home(file), name=name)
    return None


def list_code_files(texts: Iterable[str] | str | None) -> list[Path]:
    """Return the Python files among a flag's values, without running them."""
    if isinstance(texts, str):
        texts = [texts]
    locations = [_locate_code(text) for text in texts or ()]
    return [location.file for location in locations if location is not None]


def load_families(texts: Iterable[str] | None) -> list[Family] | None:
    """Return the families that the values of `--family` stand for, each once; None for none."""
    # A file that is named twice runs twice, so its families are told apart by their names.
    families: dict[tuple[Path | None, str], Family] = {}
    for text in texts or ():
        if location := _locate_code(text):
            for name, family in _load_declared(location, Family, "family").items():
                families[location.file.resolve(), name] = family
        else:
            for family in list_families(text):
                families[None, family.name] = family
    return list(families.values()) or None


def load_methods(texts: Iterable[str] | None) -> list[UserMethod]:
    """Return the tests that each FILE.py or FILE.py:NAME declares."""
    methods: list[UserMethod] = []
    for text in texts or ():
        location = _locate_code(text)
        if location is None:
            raise InputError(f"Here --method takes FILE.py, not {text!r}. Name ours in the study.")
        methods += _load_declared(location, UserMethod, "method").values()
    return methods


def load_method(text: str | None) -> str | UserMethod | None:
    """Return the one test that `--method` names: a built-in one's name, or a user's test."""
    if not text:
        return None
    if _locate_code(text) is None:
        return text.replace("-", "_")
    methods = load_methods([text])
    if len(methods) > 1:
        names = ", ".join(method.name for method in methods)
        raise InputError(f"{text} has several methods ({names}). Name one, as in FILE.py:NAME.")
    return methods[0]


def load_estimands(texts: Iterable[str] | None) -> dict[str, str | Callable[..., object]]:
    """Return each `--estimand` by its label. It is FILE.py:NAME, or text as in a study file."""
    estimands: dict[str, str | Callable[..., object]] = {}
    for text in texts or ():
        location = _locate_code(text)
        if location is None:
            estimands[text] = text
            continue
        name = location.name or ""
        function = _run_file(location.file, "estimand").get(name)
        if not callable(function):
            raise InputError(f"{text} names no function. Write --estimand FILE.py:NAME.")
        estimands[name] = function
    return estimands


def _load_declared(
    location: _CodeLocation, kind: type[_Declared], noun: str
) -> dict[str, _Declared]:
    """Run a file, and return its public families or methods, or the one that was named."""
    declared: dict[str, _Declared] = {}
    for name, value in _run_file(location.file, noun).items():
        # Skip built-in families that the file imports, and second names for one object.
        if isinstance(value, kind) and value not in (*CLASSIC.values(), *declared.values()):
            declared[name] = value

    def is_wanted(name: str) -> bool:
        if location.name:
            return location.name in (name, declared[name].name)
        return not name.startswith("_")

    wanted = {name: value for name, value in declared.items() if is_wanted(name)}
    if not wanted:
        sought = f"{noun} {location.name!r}" if location.name else noun
        remedy = (
            f"It has {', '.join(declared)}." if declared else f"Put @oj.{noun} above a function."
        )
        raise InputError(f"{location.file} declares no {sought}. {remedy}")
    return wanted


@in_float64  # so that the file's JAX constants are not rounded to float32
def _run_file(file: Path, noun: str) -> Mapping[str, object]:
    """Return the names that a user's file defines. An error in it is reported with its line."""
    if not file.is_file():
        raise InputError(f"There is no {noun} file {file}. Check the name.")
    # What the file prints is no part of the command's result.
    print_aside = functools.partial(print, file=sys.stderr)
    try:
        return runpy.run_path(str(file), {"print": print_aside}, run_name="family_file")
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(file)]
        place = f"{file}, line {lines[-1]}" if lines else str(file)
        if isinstance(error, InputError):
            raise InputError(f"{place}: {error}") from error
        raise InputError(f"{place}: {type(error).__name__}: {error}. Correct the file.") from error
