"""The numbers and strings of a file that R saved, in binary of either order of bytes or as text."""

import itertools
import re

import numpy as np

from .._util import R_MISSING

_ESCAPES = dict(zip(b"ntvbrfa", b"\n\t\v\b\r\f\a", strict=True))


class Binary:
    def __init__(self, content: bytes) -> None:
        # The version comes first, and is a small number.
        self.content, self.at, self.little = content, 0, content[0] != 0

    def string(self, length: int) -> bytes:
        start, self.at = self.at, self.at + length
        if not start <= self.at <= len(self.content):
            raise EOFError("it ends early")
        return self.content[start : self.at]

    def integer(self) -> int:
        return int.from_bytes(self.string(4), "little" if self.little else "big", signed=True)

    def numbers(self, count: int, code: str) -> np.ndarray:
        stored = np.dtype(code).newbyteorder("<" if self.little else ">")
        return np.frombuffer(self.string(count * stored.itemsize), stored).astype(code)


class Text:
    """Every value is one word, since a string's spaces are escaped."""

    def __init__(self, content: bytes) -> None:
        if not content.endswith(b"\n"):
            raise EOFError("it ends early")
        self.words = (found[0] for found in re.finditer(rb"\S+", content))

    def _next(self, count: int) -> list[bytes]:
        if len(words := list(itertools.islice(self.words, count))) < count:
            raise EOFError("it ends early")
        return words

    def string(self, length: int) -> bytes:
        word = re.sub(rb"\\([0-7]{3}|.)", _unescaped, b"".join(self._next(length > 0)))
        if len(word) != length:
            raise ValueError("a string has the wrong length")
        return word

    def integer(self) -> int:
        return int(self._next(1)[0])

    def numbers(self, count: int, code: str) -> np.ndarray:
        base = 16 if code == "u1" else 10
        parse = _real if code == "f8" else lambda word: int(word, base)
        absent = np.nan if code == "f8" else R_MISSING
        return np.array([absent if x == b"NA" else parse(x) for x in self._next(count)], code)


def _real(word: bytes) -> float:
    return float.fromhex(word.decode()) if b"x" in word else float(word)


def _unescaped(found: re.Match[bytes]) -> bytes:
    code = found[1]
    return bytes([int(code, 8) if len(code) == 3 else _ESCAPES.get(code[0], code[0])])
