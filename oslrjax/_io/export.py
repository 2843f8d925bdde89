"""Writing tables as CSV that spreadsheets open safely."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import TYPE_CHECKING

import numpy as np

from .._util import PathLike, write_atomically

if TYPE_CHECKING:
    import pandas as pd


def write_table(
    frame: "pd.DataFrame", path: PathLike, inputs: Iterable[PathLike] = (), *, replace: bool = False
) -> None:
    """Write `frame` as `write_atomically` writes any file.

    Numbers keep every digit. Text that a spreadsheet would take for a formula gets an apostrophe
    in front. The index is written only if it has a name.
    """
    if any(name is not None for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    cells = frame.astype(object).where(frame.notna(), None)
    rows = [frame.columns, *cells.itertuples(index=False, name=None)]
    text = "".join((",".join(map(_field, row)) or '""') + "\n" for row in rows)
    # Without the mark, Excel reads UTF-8 as the local code page.
    encoding = "utf-8" if text.isascii() else "utf-8-sig"
    write_atomically(path, text.encode(encoding, "backslashreplace"), inputs, replace=replace)


def _field(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    if isinstance(value, Real):
        return str(value) if isinstance(value, Integral) else repr(float(value))
    text = str(value)
    if text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(tuple("=+-@＝＋－＠")):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"'
