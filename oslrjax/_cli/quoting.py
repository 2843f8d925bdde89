"""The command line as a report quotes it, with no folder and no identifier."""

import dataclasses
import re
import shlex
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

_PYTHON_FILE = re.compile(r".*\.py(:\w+)?", re.IGNORECASE)
_CODE_FLAGS = ("--family", "--method", "--estimand")
_THRESHOLD = re.compile(r"[^=<>!]+[<>]=?[\s\d.,/+-]+")


def quote_command(words: Sequence[str], flags: "DataclassInstance") -> str:
    """The words that were typed. Files keep only their names, and conditions lose their values."""
    paths = set(_paths_in(flags))
    quoted = ["oslrjax"]
    for previous, word in zip(["", *words], words, strict=False):
        if word.startswith("--") and "=" in word:
            flag, _, value = word.partition("=")
            quoted.append(f"{flag}={_shareable(flag, value, paths)}")
        else:
            flag = previous if previous.startswith("--") and "=" not in previous else ""
            quoted.append(_shareable(flag, word, paths))
    return shlex.join(quoted)


def _paths_in(flags: "DataclassInstance") -> Iterator[Path]:
    for field in dataclasses.fields(flags):
        value = getattr(flags, field.name)
        for item in value if isinstance(value, list | tuple) else [value]:
            if isinstance(item, Path):
                yield item


def _shareable(flag: str, value: str, paths: set[Path]) -> str:
    if flag.endswith("-where"):
        return _without_value(value)
    if Path(value) in paths or (flag in _CODE_FLAGS and _PYTHON_FILE.fullmatch(value)):
        return Path(value).name
    return value


def _without_value(condition: str) -> str:
    """A threshold, as in age>=65, stays. Any value that is matched could be an identifier."""
    if _THRESHOLD.fullmatch(condition):
        return condition
    column_and_sign = re.match(r".*?([<>!=]?=|[<>])", condition, re.DOTALL)
    return f"{column_and_sign[0] if column_and_sign else ''}..."
