"""Writing a table as CSV that a spreadsheet opens safely."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import TYPE_CHECKING

import numpy as np

from .._util import PathLike, write_atomically

if TYPE_CHECKING:
    import pandas as pd

# A spreadsheet runs a cell that starts with one of these, also in their full-width forms.
_FORMULA_STARTS = tuple("=+-@＝＋－＠")


def write_table(
    frame: "pd.DataFrame", path: PathLike, inputs: Iterable[PathLike] = (), *, replace: bool = False
) -> None:
    """Write `frame` as CSV, by the rules with which `write_atomically` writes any file.

    Numbers keep every digit. Text that a spreadsheet would take for a formula gets an apostrophe
    in front. The index is written only if it has a name.
    """
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    cells = frame.astype(object).where(frame.notna(), None)
    rows = [frame.columns, *cells.itertuples(index=False, name=None)]
    text = "".join(map(_format_row, rows))
    # Without a byte-order mark, Excel reads UTF-8 as the local code page.
    encoding = "utf-8" if text.isascii() else "utf-8-sig"
    write_atomically(path, text.encode(encoding, "backslashreplace"), inputs, replace=replace)


def _format_row(row: Iterable[object]) -> str:
    # A row of one empty cell would be a blank line, which readers skip.
    line = ",".join(map(_format_field, row)) or '""'
    return line + "\n"


def _format_field(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, Integral):
        return str(value)
    if isinstance(value, Real):
        return repr(float(value))
    text = str(value)
    if text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(_FORMULA_STARTS):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"'
