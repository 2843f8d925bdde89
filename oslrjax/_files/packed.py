"""Compressed files, unpacked in memory and within the limit on size."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable
from typing import IO, Any

from .._base.errors import InputError
from . import limits
from .messages import listed, unreadable_as


def _only_member(file: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(file)
    names = [x for x in archive.namelist() if not (x.endswith("/") or x.startswith("__MACOSX/"))]
    if "mimetype" in names:
        raise InputError("OpenDocument files are not read. Save the table as xlsx or CSV.")
    if len(names) != 1:
        raise InputError(f"The archive holds {listed(names)}. Unpack the one table from it.")
    return archive.open(names[0])


def _inflated(file: IO[bytes]) -> IO[bytes]:
    stream = zlib.decompressobj()
    content = stream.decompress(file.read(), limits.UNPACKED_BYTES + 1)
    if not (stream.eof or stream.unconsumed_tail):
        raise EOFError("it ends early")
    return io.BytesIO(content)


_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    b"PK\x03\x04": _only_member,
    # Dataset-JSON's .dsjc.
    b"\x78\x9c": _inflated,
    b"\x78\xda": _inflated,
}
_OPENERS |= {b"BZh%d1AY" % level: bz2.open for level in range(1, 10)}


def unpacked(content: bytes) -> bytes:
    """The content itself if it is not compressed. A workbook is left to its own reader."""
    # An .rds file in a zip archive is packed twice.
    for _ in range(2):
        opener = next((own for start, own in _OPENERS.items() if content.startswith(start)), None)
        if opener is None or (opener is _only_member and b"[Content_Types].xml" in content):
            break
        with unreadable_as("a compressed file or a workbook"), opener(io.BytesIO(content)) as file:
            content = file.read(limits.UNPACKED_BYTES + 1)
        limits.check_unpacked_size(len(content))
    return content
