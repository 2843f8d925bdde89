"""Reading the table of --data as its flags say."""

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from .._io import FileCohort, apply_conditions, cohort_table, expand_home
from .._util import InputError, Note
from .._workflow import covariate_columns
from .._workflow import labels as labels
from .._workflow import numbers as numbers
from .flags.reading import HOW_WRITTEN, READING_FLAGS, Reading
from .options import refuse
from .output import tell


@contextlib.contextmanager
def _naming_data_flag() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        flags = [name.replace("_", "-") for name in READING_FLAGS if f"{name}= (--" in str(error)]
        if not flags:
            raise
        raise InputError(f"{error} For this file alone, write --data-{flags[0]}.") from error


def read_data(
    path: Path | None, reading: Reading, formulas: Iterable[str], controls: FileCohort | None = None
) -> Any:
    """The table of --data, which needs no times. The controls' own file stands for the controls."""
    options = reading.only_for("data")
    if path is None:
        refuse("needs --data", **{f"data_{name}": True for name in options})
        return None
    if controls and expand_home(path).resolve() == controls.path.resolve():
        if not options:
            return controls.data
        options = {k: x for k, x in reading.options().items() if k in HOW_WRITTEN} | options
    with _naming_data_flag():
        needed, notes = covariate_columns(formulas), list[Note]()
        table = cohort_table(path, options | {"confirm": reading.confirm}, *needed)
        if options.keys() & {"paramcd", "where"}:
            table, _, notes = apply_conditions(table, options.get("paramcd"), options.get("where"))
    for note in notes:
        tell(f"In --data: {note}")
    return table.frame()
