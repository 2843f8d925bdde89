"""The objects in a file that R saved. Code among them is stepped over, and never run.

The rdata package (1.1) cannot open an ordinary workspace, such as one that holds a glm.
"""

import contextlib
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._util import R_MISSING, InputError, Note
from . import limits
from .delimited import decode
from .messages import quoted
from .r_stream import Binary, Text

# A workspace's mark, and then XDR, the machine's own order of bytes, or text.
SIGNATURE = re.compile(
    rb"(RD[XAB][23]\r?\n)?(?:[XB]\n(?=\0\0\0[\2\3]|[\2\3]\0\0\0)|(A)\r?\n(?=[23]\s+\d{6}\s+\d{6}\s))"
)
# R's numbers for its types, and the flags that come with them.
_SYMBOL, _ENVIRONMENT, _STRING, _BYTECODE, _POINTER, _WEAK, _S4 = 1, 4, 9, 21, 22, 23, 25
_ALTREP, _CALL_DEFINED, _CALL_REPEATED, _NULL, _SEEN = 238, 244, 243, 254, 255
_PAIRS, _PRIMITIVES, _PACKAGES = (2, 3, 5, 6, 17), (7, 8), (247, 248, 249)
_CONSTANTS, _CALLS, _CALLS_WITH_ATTRIBUTES = (241, 242, *range(250, 255)), (2, 6), (239, 240)
_NUMBERS = {10: ("logical", "i4"), 13: ("integer", "i4"), 14: ("double", "f8")}
_NUMBERS |= {15: ("complex", "f8"), 24: ("raw", "u1")}
_VECTORS = {16: "character", 19: "list", 20: "expression"}
_HAS_ATTRIBUTES, _HAS_TAG, _LATIN1, _UTF8 = 1 << 9, 1 << 10, 1 << 14, 1 << 15


@dataclass
class RObject:
    """`kind` is as R's typeof() has it, or empty for what holds no data."""

    kind: str = ""
    value: Any = None
    attributes: dict[str, "RObject"] = field(default_factory=dict)

    @property
    def values(self) -> list[Any] | None:
        """With None for NA. None if it is no plain vector."""
        if self.kind not in ("logical", "integer", "double"):
            return self.value if self.kind == "character" else None
        absent = np.isnan(self.value) if self.kind == "double" else self.value == R_MISSING
        plain = self.value != 0 if self.kind == "logical" else self.value
        return np.where(absent, np.array(None), plain.astype(object)).tolist()

    def attribute(self, name: str) -> list[Any]:
        return self.attributes.get(name, RObject()).values or []


class RFile:
    """`objects` are by name. An .rds file has one, without a name."""

    def __init__(self, content: bytes, encoding: str | None) -> None:
        start = SIGNATURE.match(content)
        assert start is not None
        self._stream = stream = (Text if start[2] else Binary)(content[start.end() :])
        self._seen: list[RObject] = []
        self._cells, self._given = 0, encoding
        self.notes: set[Note] = set()
        version = stream.numbers(3, "i4")[0]
        self._native = stream.string(stream.integer()).decode() if version == 3 else None
        self.objects = self._named() if start[1] else {"": self._object()}

    def _named(self) -> dict[str, RObject]:
        return dict(self._object().value or ())

    def _object(self, flags: int | None = None) -> RObject:
        stream = self._stream
        flags = stream.integer() if flags is None else flags
        code, found = flags & 255, RObject()
        if code == _SEEN:
            return self._seen[(flags >> 8 or stream.integer()) - 1]
        if code in _PAIRS:
            return self._pairs(flags)
        if code == _ALTREP:
            name, state = self._object().value[0][1].value, self._object()
            return RObject(*self._expanded(name, state), self._named())
        if code in (_SYMBOL, _ENVIRONMENT, _POINTER, _WEAK, *_PACKAGES):
            self._seen.append(found)
        if code in _NUMBERS:
            found.kind, stored = _NUMBERS[code]
            found.value = stream.numbers(stream.integer() * (1 + (found.kind == "complex")), stored)
        elif code in _VECTORS:
            found.kind, count = _VECTORS[code], self._counted(stream.integer())
            read = self._string if found.kind == "character" else self._object
            found.value = [read() for _ in range(count)]
        elif code in (_SYMBOL, _STRING):
            found.value = self._string(flags if code == _STRING else None)
        else:
            self._skip(code)
        if flags & _HAS_ATTRIBUTES and code not in (_ENVIRONMENT, _STRING):
            found.attributes = self._named()
        return found

    def _counted(self, cells: int) -> int:
        if cells < 0:
            raise ValueError("a length is negative")
        self._cells += cells
        limits.check_shape(0, 0, self._cells)
        return cells

    def _pairs(self, flags: int) -> RObject:
        """Each link's tag and object. A last link that is no pair has no tag."""
        links = []
        while flags & 255 in _PAIRS:
            self._counted(1)
            if flags & _HAS_ATTRIBUTES:
                self._object()
            links.append((self._object().value if flags & _HAS_TAG else None, self._object()))
            flags = self._stream.integer()
        return RObject("pairlist", links + [(None, self._object(flags))] * (flags != _NULL))

    def _skip(self, code: int) -> None:
        stream = self._stream
        if code in _PACKAGES:
            for _ in range(stream.numbers(2, "i4")[1]):
                self._string()
        elif code in _PRIMITIVES:
            stream.string(stream.integer())
        elif code == _BYTECODE:
            stream.integer()
            self._skip_bytecode()
        elif code in (_ENVIRONMENT, _POINTER):
            # Whether it is locked, and four parts; a pointer has two.
            stream.numbers(int(code == _ENVIRONMENT), "i4")
            for _ in range(4 if code == _ENVIRONMENT else 2):
                self._object()
        elif code not in (_WEAK, _S4, *_CONSTANTS):
            raise ValueError(f"R has no type {code}")

    def _skip_bytecode(self) -> None:
        self._object()
        left = self._stream.integer()
        while left > 0:
            code, left = self._stream.integer(), left - 1
            if code == _CALL_DEFINED:
                code = self._stream.numbers(2, "i4")[1]
            if code == _BYTECODE:
                self._skip_bytecode()
            elif code == _CALL_REPEATED:
                self._stream.integer()
            else:
                # A constant, or the tag of a link whose two halves follow.
                for _ in range(1 + (code in _CALLS_WITH_ATTRIBUTES)):
                    self._object()
                left += 2 * (code in _CALLS + _CALLS_WITH_ATTRIBUTES)

    def _expanded(self, name: str, state: RObject) -> tuple[str, Any]:
        """A vector that R keeps in a short form, or that a package keeps for it."""
        if name in ("compact_intseq", "compact_realseq"):
            length, first, step = state.value
            values = first + step * np.arange(self._counted(int(length)))
            return ("integer", values.astype("i4")) if "int" in name else ("double", values)
        if name == "deferred_string":
            (_, numbers), (_, penalty) = state.value
            return "character", [_as_character(x, penalty.value[0]) for x in numbers.values]
        if name.startswith("wrap_"):
            state = state.value[0][1] if state.kind == "pairlist" else state.value[0]
        elif not name.startswith("arrow::"):
            raise InputError(
                f"The file holds a vector that only its own package can read ({quoted(name)}). "
                "Save it again with saveRDS(..., version = 2)."
            )
        return state.kind, state.value

    def _string(self, flags: int | None = None) -> Any:
        """Each declares its encoding, or else has that of the session that saved it."""
        flags = self._stream.integer() if flags is None else flags
        if flags & 255 != _STRING:
            raise ValueError("a string was expected")
        length = self._stream.integer()
        raw = None if length == -1 else self._stream.string(length)
        if flags & _HAS_ATTRIBUTES:
            self._object()
        if raw is None or raw.isascii():
            return raw if raw is None else raw.decode()
        declared = "cp1252" if flags & _LATIN1 else "utf-8" if flags & _UTF8 else None
        with contextlib.suppress(UnicodeError, LookupError):
            return raw.decode(declared or self._given or self._native or "utf-8")
        text, notes = decode(raw, self._given)
        self.notes.update(notes)
        return text


def _as_character(number: Any, penalty: int) -> str | None:
    """As R's function writes it, with the option scipen at `penalty`."""
    if number is None:
        return None
    options: dict[str, Any] = {"precision": 14, "unique": False, "trim": "-"}
    short = np.format_float_scientific(number, **options).replace("inf", "Inf")
    fixed = np.format_float_positional(float(short), trim="-").replace("inf", "Inf")
    return fixed if isinstance(number, int) or len(fixed) <= len(short) + penalty else short
