"""Printing tables and JSON, and checking the files that a command will write."""

import dataclasses
import json
import math
import sys
import textwrap
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._io import expand_home
from .._util import _LINE_WIDTH, InputError, Table, check_output, printable, write_atomically
from .._version import __version__
from .process import json_stream
from .wording import in_flags

if TYPE_CHECKING:
    from matplotlib.figure import Figure

JSON_VERSION = 1
_PICTURES = (".png", ".svg", ".pdf")


def tell(message: str) -> None:
    """One line on standard error."""
    print(printable(message.replace("\n", " ")), file=sys.stderr)


def show(*tables: Table, text: str | None = None) -> None:
    """Tables, and a paragraph after them."""
    worded = (dataclasses.replace(t, notes=list(map(in_flags, t.notes))) for t in tables)
    print("\n\n".join(table.text() for table in worded))
    if text:
        print("\n" + textwrap.fill(printable(text), _LINE_WIDTH))


def show_json(kind: str, content: Mapping[str, Any]) -> None:
    """Strict JSON, in which a number that is missing or infinite is null."""
    header = {
        "format": f"oslrjax-{kind}",
        "version": JSON_VERSION,
        "written_by": f"oslrjax {__version__}",
    }
    text = json.dumps(_plain(header | dict(content)), indent=2, allow_nan=False)
    print(text, file=json_stream(), flush=True)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def check_outputs(
    outputs: Mapping[str, Path | None],
    inputs: Iterable[Path | None],
    *,
    replace: bool = False,
) -> None:
    """Refuse, before any long work, what could not be written. `outputs` maps kinds to files."""
    targets = {kind: path for kind, path in outputs.items() if path is not None}
    sources = [expand_home(path) for path in inputs if path is not None]
    for kind, path in targets.items():
        check_output(path, sources, kind=kind, replace=replace)
    if len({path.resolve() for path in targets.values()}) < len(targets):
        raise InputError("Two outputs have the same name. Give each its own file.")


def check_csv(path: Path | None) -> None:
    if path is not None and path.suffix.lower() != ".csv":
        raise InputError(f"The table is written as CSV, so its name, {path}, must end in .csv.")


def check_json(path: Path | None) -> None:
    if path is not None and path.suffix.lower() != ".json":
        raise InputError(f"It is saved as JSON, so its name, {path}, must end in .json.")


def check_picture(path: Path | None) -> None:
    if path is not None and path.suffix.lower() not in _PICTURES:
        raise InputError(f"The name of the plot, {path}, must end in {', '.join(_PICTURES)}.")


def new_figure() -> "Figure":
    """A figure that needs no display, and that pyplot does not know of."""
    from matplotlib.figure import Figure

    return Figure(layout="constrained")


def save_figure(figure: "Figure", path: Path, *, replace: bool = False) -> None:
    from ..plot import rendered

    write_atomically(path, rendered(figure, path.suffix.lower()[1:]), replace=replace)
