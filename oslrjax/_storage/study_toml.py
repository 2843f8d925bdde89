"""The format of a study file: a simulation that a user describes in TOML.

It names families and methods, and never holds code. Its values are the arguments of `oj.simulate`
and `oj.Scenario`, which check them and word the messages. So only the file's outline is checked
here. There is one version, and so no migration.
"""

import tomllib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NotRequired, TypedDict, cast

from .._util import InputError, PathLike, check_choice
from .documents import read_bytes

STUDY_VERSION = 1
# The keys of a grid that name tables of patients.
STUDY_TABLE_KEYS = ("data", "control_data")
_MAX_BYTES = 1_000_000


class StudyFile(TypedDict):
    version: int
    runs: NotRequired[int]
    seed: NotRequired[int]
    # Each is a list of names, or a table by label.
    procedures: NotRequired[list[Any] | dict[str, Any]]
    estimands: NotRequired[list[Any] | dict[str, Any]]
    # Each grid has the arguments of `oj.grid`, and may have `fit` and its own `procedures`.
    grid: list[dict[str, Any]]


def read_study_file(path: PathLike, decode_text: Callable[[bytes], str]) -> StudyFile:
    """Read a study file. Editors save in many encodings, so `decode_text` must detect this one."""
    content = read_bytes(path, max_bytes=_MAX_BYTES, noun="study")
    try:
        study = tomllib.loads(decode_text(content))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. Correct it.") from None
    try:
        _check_version(study.get("version"))
        for key in study:
            check_choice("A study's setting", key, tuple(StudyFile.__annotations__))
        study["grid"] = _check_grids(study.get("grid"))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return cast(StudyFile, study)


def list_study_inputs(study: StudyFile, folder: Path) -> list[Path]:
    """The tables and saved fits that a study in `folder` reads, which no output may replace."""
    return [folder / name for name in _find_file_names(study, key="")]


def _check_version(version: object) -> None:
    if version == STUDY_VERSION:
        return
    if isinstance(version, int) and version > STUDY_VERSION:
        remedy = "Upgrade oslrjax."
    elif isinstance(version, str):
        remedy = f"Start it with: version = {STUDY_VERSION} (without quotes)"
    else:
        remedy = f"Start it with: version = {STUDY_VERSION}"
    raise InputError(f"This release reads study files of version {STUDY_VERSION}. {remedy}")


def _check_grids(grids: object) -> list[dict[str, Any]]:
    """Return the grids as a list. A single one may be written as [grid]."""
    if isinstance(grids, dict):
        return [grids]
    if isinstance(grids, list) and grids and all(isinstance(grid, dict) for grid in grids):
        return grids
    raise InputError("A study needs at least one [[grid]] table of scenarios. Add one.")


def _find_file_names(value: object, key: str) -> Iterator[str]:
    if isinstance(value, dict):
        for inner_key, part in value.items():
            yield from _find_file_names(part, inner_key)
    elif isinstance(value, list):
        for part in value:
            yield from _find_file_names(part, key)
    elif key in (*STUDY_TABLE_KEYS, "saved"):
        yield str(value)
