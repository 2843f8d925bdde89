"""Unpacking a compressed file in memory, within the limit on its size.

The compression is told from the first bytes, whatever the file is called.
"""

import bz2
import gzip
import io
import lzma
import re
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterable
from typing import IO, TypeAlias

from ..._util import InputError
from .. import limits
from ..messages import quote_all, report_damage

_Stream: TypeAlias = IO[bytes] | io.BufferedIOBase

# An .rds file in a .tar.gz archive is packed three times.
_MAX_LAYERS = 3
# Folders, and what macOS adds to an archive.
_IGNORED_MEMBER = re.compile(r"/$|^__MACOSX/|(^|/)\.(_|DS_Store$)")
# A zip archive with one of these is an xlsx, xlsb or ods workbook.
_WORKBOOK_MEMBERS = {"[Content_Types].xml", "mimetype"}
# Dataset-JSON's .dsjc is a zlib stream of any level and window, after this header or on its own.
_DSJC_HEADER = b"\x1f\x8b\x08" + bytes(5)


def decompress(content: bytes) -> bytes:
    """Return the one file within `content`, or `content` itself if it is not compressed."""
    for _ in range(_MAX_LAYERS):
        with report_damage("a compressed file or a workbook"):
            stream = _open_compressed(content)
            if stream is None:
                break
            with stream:
                content = stream.read(limits.UNPACKED_BYTES + 1)
        limits.check_unpacked_size(len(content))
    return content


def _open_compressed(content: bytes) -> _Stream | None:
    for signature, open_stream in _OPENERS.items():
        if re.match(signature, content) and (stream := open_stream(io.BytesIO(content))):
            return stream
    return None


def _find_only_member(members: Iterable[str]) -> str:
    names = [name for name in members if not _IGNORED_MEMBER.search(name)]
    if len(names) != 1:
        raise InputError(f"The archive holds {quote_all(names)}. Unpack the one table from it.")
    return names[0]


def _open_zip(file: IO[bytes]) -> _Stream | None:
    """Return None for a workbook, which is left to its own reader."""
    archive = zipfile.ZipFile(file)
    names = archive.namelist()
    if _WORKBOOK_MEMBERS & set(names):
        return None
    return archive.open(_find_only_member(names))


def _open_tar(file: IO[bytes]) -> _Stream | None:
    archive = tarfile.TarFile(fileobj=file)
    names = [member.name for member in archive if member.isfile()]
    return archive.extractfile(_find_only_member(names))


def _open_zstd(file: IO[bytes]) -> _Stream:
    from pyarrow import CompressedInputStream

    return CompressedInputStream(file, "zstd")


def _open_zlib(file: IO[bytes]) -> _Stream | None:
    """Return None for text that only begins as a zlib stream does, such as "x,y"."""
    packed = file.read().removeprefix(_DSJC_HEADER)
    # A stream's first two bytes are a multiple of 31 (RFC 1950).
    if int.from_bytes(packed[:2]) % 31:
        return None
    decompressor = zlib.decompressobj()
    try:
        content = decompressor.decompress(packed, limits.UNPACKED_BYTES + 1)
        if not (decompressor.eof or decompressor.unconsumed_tail):
            raise EOFError("it ends early")
    except (zlib.error, EOFError):
        has_control_bytes = re.search(rb"[\x01-\x08]", packed[:200])
        has_usual_header = packed[:2] in (b"x\x9c", b"x\xda")
        if has_control_bytes or has_usual_header:
            raise
        return None
    return io.BytesIO(content)


# By the pattern of a format's first bytes, the function that opens it. They are tried in order.
_OPENERS: dict[bytes, Callable[[IO[bytes]], _Stream | None]] = {
    b"(%s)?[\x18(8HXhx]" % _DSJC_HEADER: _open_zlib,
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ|]\0\0[\0-\x80][\0-\4]": lzma.open,
    b"BZh[1-9]1AY": bz2.open,
    b"\\(\xb5/\xfd": _open_zstd,
    b"PK\3\4": _open_zip,
    b"(?s).{257}ustar[\0 ][0 ]": _open_tar,
}
