"""Running pyreadstat in a process of its own.

ReadStat is written in C, and a few damaged bytes in an SPSS file can make it crash. In our process
that would end the user's whole session, with no message. The child runs this very file, which
therefore imports nothing of oslrjax. It costs about as much as importing NumPy.
"""

import io
import pickle
import subprocess
import sys
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyreadstat import metadata_container


def read_in_child(
    content: bytes, file_format: str, *, encoding: str | None, max_rows: int, max_cells: int
) -> tuple[dict[str, list], "metadata_container"]:
    """Return the columns by name, and pyreadstat's description of the file.

    A file that declares more than the limits gives no columns, and one that understates its size
    gives one row too many. What pyreadstat raises is raised here, and a crash is a `RuntimeError`.
    """
    request = (sys.path, content, file_format, encoding, max_rows, max_cells)
    # -P keeps this file's folder off the path, where its modules could hide others.
    child = subprocess.run(
        [sys.executable, "-P", __file__], input=pickle.dumps(request), capture_output=True
    )
    if child.returncode != 0:
        raise RuntimeError(f"the reader crashed, with status {child.returncode}")
    reply = pickle.loads(child.stdout)
    if isinstance(reply, Exception):
        raise reply
    return reply


def _read(
    content: bytes, file_format: str, encoding: str | None, max_rows: int, max_cells: int
) -> tuple[dict[str, list], "metadata_container"]:
    import pyreadstat

    read = getattr(pyreadstat, f"read_{file_format}")
    options: dict[str, Any] = {"output_format": "dict", "disable_datetime_conversion": True}
    if encoding and file_format != "por":
        options["encoding"] = encoding
    _, metadata = read(io.BytesIO(content), metadataonly=True, **options)
    row_limit = min(max_rows, max_cells // (metadata.number_columns or 1))
    if (metadata.number_rows or 0) > row_limit:
        return {}, metadata
    return read(io.BytesIO(content), row_limit=row_limit + 1, **options)


def _answer_request() -> None:
    sys.path[:], *arguments = pickle.load(sys.stdin.buffer)
    reply: object
    try:
        reply = _read(*arguments)
    except Exception as error:
        reply = error
    pickle.dump(reply, sys.stdout.buffer)


if __name__ == "__main__":
    _answer_request()
