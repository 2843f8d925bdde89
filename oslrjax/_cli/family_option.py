"""`--family`, `--method` and `--estimand`. Only a Python file that is named here is ever run."""

import functools
import runpy
import sys
import traceback
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from .._catalogue import CLASSIC, parse_family, standard
from .._fitting import Fit
from .._inference import UserMethod
from .._io import expand_home
from .._models import Family
from .._references import load
from .._runtime import in_float64
from .._util import InputError


def _file_and_name(text: str) -> tuple[Path | None, str | None]:
    file, _, name = text.rpartition(":")
    if text.lower().endswith(".py"):
        return expand_home(text), None
    return (expand_home(file), name) if file.lower().endswith(".py") else (None, None)


def family_files(texts: Iterable[str] | None) -> list[Path]:
    """The files among the values of `--family`, without running them."""
    return [file for text in texts or () if (file := _file_and_name(text)[0])]


def chosen_families(texts: Iterable[str] | None) -> list[Family]:
    """The families that the values of `--family` stand for, each once. None means auto."""
    found: dict[tuple[Path | None, str], Family] = {}
    for text in texts or ["auto"]:
        file, name = _file_and_name(text)
        if file:
            found |= {(file.resolve(), key): own for key, own in _from_file(file, name).items()}
        else:
            built_in = standard if text.strip().lower() == "auto" else [parse_family(text)]
            found |= {(None, own.name): own for own in built_in}
    return list(found.values())


def chosen_methods(texts: Iterable[str] | None) -> list[UserMethod]:
    """Those of each FILE.py or FILE.py:NAME."""
    found: list[UserMethod] = []
    for text in texts or ():
        file, name = _file_and_name(text)
        if file is None:
            raise InputError(f"Here --method takes FILE.py, not {text!r}. Name ours in the study.")
        found += _from_file(file, name, UserMethod, "method").values()
    return found


def chosen_method(text: str) -> str | UserMethod:
    if not family_files([text]):
        return text.replace("-", "_")
    if len(found := chosen_methods([text])) > 1:
        names = ", ".join(own.name for own in found)
        raise InputError(f"{text} has several methods ({names}). Name one, as in FILE.py:NAME.")
    return found[0]


def chosen_estimands(texts: Iterable[str] | None) -> dict[str, Any] | None:
    """Each is FILE.py:NAME, or text that a study file could hold."""
    found: dict[str, Any] = {}
    for text in texts or ():
        file, name = _file_and_name(text)
        own = _run(file, "estimand").get(name or "") if file else text
        if file and not callable(own):
            raise InputError(f"{text} names no function. Write --estimand FILE.py:NAME.")
        found[name or text] = own
    return found or None


def saved_fit(path: Path, texts: list[str] | None) -> Fit:
    return load(expand_home(path), family=custom_family(path, texts))


def custom_family(path: Path, texts: list[str] | None) -> Family | None:
    """For a stored reference, `--family` can only supply the code of a custom family."""
    families = chosen_families(texts) if texts else [None]
    if len(families) > 1:
        raise InputError(
            f"{path} is a saved fit, so there is nothing to choose between. Leave --family out, "
            "or name the one custom family that was fitted, as FILE.py or FILE.py:NAME."
        )
    return families[0]


def _from_file(
    file: Path, wanted: str | None, kind: Any = Family, noun: str = "family"
) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name, value in _run(file, noun).items():
        # Families compare by identity: skip ours, where imported, and second names.
        if isinstance(value, kind) and value not in (*CLASSIC.values(), *found.values()):
            found[name] = value
    picked = {
        name: own
        for name, own in found.items()
        if (wanted in (name, own.name) if wanted else not name.startswith("_"))
    }
    if not picked:
        remedy = f"It has {', '.join(found)}." if found else f"Put @oj.{noun} above a function."
        raise InputError(f"{file} declares no {noun}{f' {wanted!r}' if wanted else ''}. {remedy}")
    return picked


@in_float64  # so that the file's own JAX constants are not rounded to float32
def _run(file: Path, noun: str) -> dict[str, object]:
    if not file.is_file():
        raise InputError(f"There is no {noun} file {file}. Check the name.")
    try:
        # What the file prints is no part of our result.
        own_print = functools.partial(print, file=sys.stderr)
        return runpy.run_path(str(file), {"print": own_print}, run_name="family_file")
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(file)]
        place = f"{file}, line {lines[-1]}" if lines else str(file)
        if isinstance(error, InputError):
            raise InputError(f"{place}: {error}") from error
        raise InputError(f"{place}: {type(error).__name__}: {error}. Correct the file.") from error


def parameter_values(pairs: list[str]) -> dict[str, Any]:
    """The parameters given as `--at NAME=VALUE`."""
    values: dict[str, Any] = {}
    for pair in pairs:
        name, _, text = pair.partition("=")
        try:
            numbers = list(map(float, text.split(",")))
        except ValueError:
            raise InputError(
                f"--at takes NAME=VALUE, with commas in a vector, not {pair!r}."
            ) from None
        values[name.strip()] = numbers if len(numbers) > 1 else numbers[0]
    return values
