"""What a command prints and writes: tables, JSON and plots, and the checks of its output files."""

import json
import math
import sys
import textwrap
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .._io import expand_home
from .._plotting import render_figure
from .._util import LINE_WIDTH, InputError, Table, check_output, make_printable, write_atomically
from .._version import __version__
from .process import find_json_stream

if TYPE_CHECKING:
    from matplotlib.figure import Figure

JSON_VERSION = 1
_PLOT_SUFFIXES = (".png", ".svg", ".pdf")


def tell(message: str) -> None:
    """Print one line on standard error."""
    print(make_printable(message.replace("\n", " ")), file=sys.stderr)


def tell_written(*paths: Path | None) -> None:
    for path in paths:
        if path is not None:
            tell(f"Wrote {path}")


def print_tables(tables: Iterable[Table], conclusion: str | None = None) -> None:
    print("\n\n".join(table.text() for table in tables))
    if conclusion:
        print("\n" + textwrap.fill(make_printable(conclusion), LINE_WIDTH))


def print_json(kind: str, content: Mapping[str, object]) -> None:
    """Print strict JSON, in which a number that is missing or infinite is null."""
    document = {
        "format": f"oslrjax-{kind}",
        "version": JSON_VERSION,
        "written_by": f"oslrjax {__version__}",
        **content,
    }
    text = json.dumps(_convert_for_json(document), indent=2, allow_nan=False)
    print(text, file=find_json_stream(), flush=True)


def _convert_for_json(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _convert_for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_convert_for_json(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def check_outputs(
    outputs: Mapping[str, Path | None], inputs: Iterable[Path | None], *, replace: bool
) -> None:
    """Refuse, before any long work, what could not be written.

    `outputs` has each file under its kind, such as "report". None stands for a flag left out.
    """
    targets = {kind: path for kind, path in outputs.items() if path is not None}
    sources = [expand_home(path) for path in inputs if path is not None]
    for kind, path in targets.items():
        check_output(path, sources, kind=kind, replace=replace)
    if len({path.resolve() for path in targets.values()}) < len(targets):
        raise InputError("Two outputs have the same name. Give each its own file.")


def check_csv_name(path: Path | None) -> None:
    if path is not None and path.suffix.lower() != ".csv":
        raise InputError(f"The table is written as CSV, so its name, {path}, must end in .csv.")


def check_json_name(path: Path | None) -> None:
    if path is not None and path.suffix.lower() != ".json":
        raise InputError(f"It is saved as JSON, so its name, {path}, must end in .json.")


def check_plot_name(path: Path | None) -> None:
    if path is not None and path.suffix.lower() not in _PLOT_SUFFIXES:
        raise InputError(f"The name of the plot, {path}, must end in {', '.join(_PLOT_SUFFIXES)}.")


def write_plot(path: Path, draw: Callable[["Figure"], object], *, replace: bool) -> None:
    """Draw on a figure that needs no display, and write it in the format that `path` names."""
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    draw(figure)
    file_format = path.suffix.lower().removeprefix(".")
    write_atomically(path, render_figure(figure, file_format), replace=replace)
