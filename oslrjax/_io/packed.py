"""Compressed files, unpacked in memory and within the limit on size."""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable
from typing import IO, Any

from .._util import InputError
from . import limits
from .messages import listed, unreadable_as


def _only(members: Iterable[str]) -> str:
    names = [x for x in members if not re.search(r"/$|^__MACOSX/|(^|/)\.(_|DS_Store$)", x)]
    if len(names) != 1:
        raise InputError(f"The archive holds {listed(names)}. Unpack the one table from it.")
    return names[0]


def _from_zip(file: IO[bytes]) -> IO[bytes] | None:
    """None for a workbook, which is left to its own reader."""
    archive = zipfile.ZipFile(file)
    names = archive.namelist()
    return None if {"[Content_Types].xml", "mimetype"} & set(names) else archive.open(_only(names))


def _from_tar(file: IO[bytes]) -> IO[bytes] | None:
    archive = tarfile.TarFile(fileobj=file)
    return archive.extractfile(_only(member.name for member in archive if member.isfile()))


def _from_zstd(file: IO[bytes]) -> Any:
    from pyarrow import CompressedInputStream

    return CompressedInputStream(file, "zstd")


def _inflated(file: IO[bytes]) -> IO[bytes] | None:
    """None for text that only begins as a zlib stream does."""
    packed, stream = file.read().removeprefix(_DSJC_HEADER), zlib.decompressobj()
    if int.from_bytes(packed[:2]) % 31:
        return None
    try:
        content = stream.decompress(packed, limits.UNPACKED_BYTES + 1)
        if not (stream.eof or stream.unconsumed_tail):
            raise EOFError("it ends early")
    except (zlib.error, EOFError):
        if re.search(rb"[\x01-\x08]", packed[:200]) or packed[:2] in (b"x\x9c", b"x\xda"):
            raise
        return None
    return io.BytesIO(content)


# Dataset-JSON's .dsjc is a zlib stream of any level and window, after this or on its own.
_DSJC_HEADER = b"\x1f\x8b\x08" + bytes(5)
_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"(%s)?[\x18(8HXhx]" % _DSJC_HEADER: _inflated,
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ|]\0\0[\0-\x80][\0-\4]": lzma.open,
    b"BZh[1-9]1AY": bz2.open,
    b"\\(\xb5/\xfd": _from_zstd,
    b"PK\3\4": _from_zip,
    b"(?s).{257}ustar[\0 ][0 ]": _from_tar,
}


def unpacked(content: bytes) -> bytes:
    """The content itself if it is not compressed."""
    # An .rds file in a .tar.gz archive is packed three times.
    for _ in range(3):
        with unreadable_as("a compressed file or a workbook"):
            fitting = (opener for start, opener in _OPENERS.items() if re.match(start, content))
            file = next(filter(None, (opener(io.BytesIO(content)) for opener in fitting)), None)
            if file is None:
                break
            with file:
                content = file.read(limits.UNPACKED_BYTES + 1)
        limits.check_unpacked_size(len(content))
    return content
