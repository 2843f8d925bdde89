"""Parsing R's serialization format, in which .rds and .RData files are saved.

The format is described in "R Internals", under Serialization Formats, and defined by R's
serialize.c, whose names are in the comments here. Each object begins with an integer of flags,
whose lowest byte is its type. Code among the objects is stepped over, and never run.
`r_data.py` makes a table of what is parsed here.

The rdata package (1.1) is not used, since it cannot open an ordinary workspace, such as one that
holds a glm.
"""

import contextlib
import itertools
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._util import R_MISSING, InputError, Note
from .. import limits
from ..messages import quote
from .delimited import decode_text

# A workspace's mark, if it is one. Then X for XDR, B for the machine's byte order, or A for text.
R_SIGNATURE = re.compile(
    rb"(?P<workspace>RD[XAB][23]\r?\n)?"
    rb"(?:[XB]\n(?=\0\0\0[\2\3]|[\2\3]\0\0\0)|(?P<text>A)\r?\n(?=[23]\s+\d{6}\s+\d{6}\s))"
)

# The types of object.
_SYMBOL = 1  # SYMSXP
_ENVIRONMENT = 4  # ENVSXP
_STRING = 9  # CHARSXP
_BYTECODE = 21  # BCODESXP
_POINTER = 22  # EXTPTRSXP
_WEAK_REFERENCE = 23  # WEAKREFSXP
_S4 = 25  # S4SXP
_ALTREP = 238  # ALTREP_SXP
_NULL = 254  # NILVALUE_SXP
_BACK_REFERENCE = 255  # REFSXP
_PAIR_TYPES = (2, 3, 5, 6, 17)  # pairlist, closure, promise, call and ...
_PRIMITIVE_TYPES = (7, 8)  # special and builtin functions
_PACKAGE_TYPES = (247, 248, 249)  # persistent names, packages and namespaces
_CONSTANT_TYPES = (241, 242, 250, 251, 252, 253, _NULL)  # such as the global environment
# A later back reference may point to an object of these types.
_REFERABLE_TYPES = (_SYMBOL, _ENVIRONMENT, _POINTER, _WEAK_REFERENCE, *_PACKAGE_TYPES)
# The names that R's typeof() gives, and for numbers NumPy's code for how they are stored.
_OBJECT_VECTORS = {16: "character", 19: "list", 20: "expression"}
_NUMBER_VECTORS = {
    10: ("logical", "i4"),
    13: ("integer", "i4"),
    14: ("double", "f8"),
    15: ("complex", "f8"),
    24: ("raw", "u1"),
}

# The types that bytecode gives its constants.
_SHARED_CALL_DEFINITION = 244  # BCREPDEF
_SHARED_CALL_REFERENCE = 243  # BCREPREF
_CALL_TYPES = (2, 6)  # LISTSXP, LANGSXP
_CALL_TYPES_WITH_ATTRIBUTES = (239, 240)  # ATTRLISTSXP, ATTRLANGSXP

# The parts of an object's flags.
_TYPE_MASK = 0xFF
_HAS_ATTRIBUTES = 1 << 9
_HAS_TAG = 1 << 10
_IS_LATIN1 = 1 << 14
_IS_UTF8 = 1 << 15

_ESCAPES = dict(zip(b"ntvbrfa", b"\n\t\v\b\r\f\a", strict=True))


@dataclass
class RObject:
    """One of R's objects.

    Attributes:
        kind: As R's typeof() has it, or empty for an object that holds no data.
        value: By its kind, an array of numbers, a list of strings, a list of objects, a list of
            (tag, object) for a pairlist, or a symbol's name.
    """

    kind: str = ""
    value: Any = None
    attributes: dict[str, "RObject"] = field(default_factory=dict)

    @property
    def elements(self) -> list[Any] | None:
        """The numbers or strings of an atomic vector, with None for NA; else None."""
        if self.kind == "character":
            return self.value
        if self.kind not in ("logical", "integer", "double"):
            return None
        is_na = np.isnan(self.value) if self.kind == "double" else self.value == R_MISSING
        values = self.value != 0 if self.kind == "logical" else self.value
        return np.where(is_na, np.array(None), values.astype(object)).tolist()

    def get_attribute(self, name: str) -> list[Any]:
        """Return the elements of an attribute, or an empty list if there is none."""
        return self.attributes.get(name, RObject()).elements or []


class _BinaryStream:
    """The numbers and strings of a binary file, in either byte order."""

    def __init__(self, content: bytes) -> None:
        self._content = content
        self._position = 0
        # The version comes first, and is a small number.
        self._is_little_endian = content[0] != 0

    def read_bytes(self, length: int) -> bytes:
        start, stop = self._position, self._position + length
        if not start <= stop <= len(self._content):
            raise EOFError("it ends early")
        self._position = stop
        return self._content[start:stop]

    def read_integer(self) -> int:
        return int.from_bytes(
            self.read_bytes(4), "little" if self._is_little_endian else "big", signed=True
        )

    def read_numbers(self, count: int, dtype: str) -> np.ndarray:
        stored = np.dtype(dtype).newbyteorder("<" if self._is_little_endian else ">")
        return np.frombuffer(self.read_bytes(count * stored.itemsize), stored).astype(dtype)


class _TextStream:
    """The same for a file saved with ascii = TRUE. Each value is one word: spaces are escaped."""

    def __init__(self, content: bytes) -> None:
        if not content.endswith(b"\n"):
            raise EOFError("it ends early")
        self._words = (match[0] for match in re.finditer(rb"\S+", content))

    def read_bytes(self, length: int) -> bytes:
        escaped = self._read_words(1)[0] if length > 0 else b""
        word = re.sub(rb"\\([0-7]{3}|.)", _unescape, escaped)
        if len(word) != length:
            raise ValueError("a string has the wrong length")
        return word

    def read_integer(self) -> int:
        return int(self._read_words(1)[0])

    def read_numbers(self, count: int, dtype: str) -> np.ndarray:
        return np.array([_parse_word(word, dtype) for word in self._read_words(count)], dtype)

    def _read_words(self, count: int) -> list[bytes]:
        words = list(itertools.islice(self._words, count))
        if len(words) < count:
            raise EOFError("it ends early")
        return words


def _parse_word(word: bytes, dtype: str) -> float:
    if word == b"NA":
        return np.nan if dtype == "f8" else R_MISSING
    if dtype == "f8":
        return float.fromhex(word.decode()) if b"x" in word else float(word)
    return int(word, 16 if dtype == "u1" else 10)


def _unescape(match: re.Match[bytes]) -> bytes:
    escape = match[1]
    is_octal = len(escape) == 3
    return bytes([int(escape, 8) if is_octal else _ESCAPES.get(escape[0], escape[0])])


class RFile:
    """A file that R saved, parsed on construction.

    Attributes:
        objects: The objects by name. An .rds file has one, whose name is "".
        notes: On any encoding that had to be guessed.
    """

    def __init__(self, content: bytes, encoding: str | None) -> None:
        signature = R_SIGNATURE.match(content)
        assert signature is not None
        body = content[signature.end() :]
        self._stream = _TextStream(body) if signature["text"] else _BinaryStream(body)
        self._referable: list[RObject] = []
        self._n_cells = 0
        self.notes: set[Note] = set()

        # The format's version is followed by two versions of R, and in 3 by the session's encoding.
        version = self._stream.read_numbers(3, "i4")[0]
        self._user_encoding = encoding
        self._session_encoding = None
        if version == 3:
            self._session_encoding = self._stream.read_bytes(self._stream.read_integer()).decode()
        self.objects = self._read_named() if signature["workspace"] else {"": self._read_object()}

    def _read_named(self) -> dict[str, RObject]:
        """Read a pairlist of tagged objects, as attributes and workspaces are stored."""
        return dict(self._read_object().value or ())

    def _read_object(self, flags: int | None = None) -> RObject:
        """Read the next object, whose flags may have been read already."""
        stream = self._stream
        if flags is None:
            flags = stream.read_integer()
        type_code = flags & _TYPE_MASK
        if type_code == _BACK_REFERENCE:
            # The index counts from 1. It is packed into the flags if it fits.
            return self._referable[(flags >> 8 or stream.read_integer()) - 1]
        if type_code in _PAIR_TYPES:
            return self._read_pairlist(flags)
        if type_code == _ALTREP:
            return self._read_altrep()

        result = RObject()
        if type_code in _REFERABLE_TYPES:
            self._referable.append(result)
        if type_code in _NUMBER_VECTORS:
            result.kind, dtype = _NUMBER_VECTORS[type_code]
            length = stream.read_integer()
            count = 2 * length if result.kind == "complex" else length
            result.value = stream.read_numbers(count, dtype)
        elif type_code in _OBJECT_VECTORS:
            result.kind = _OBJECT_VECTORS[type_code]
            length = stream.read_integer()
            self._count_cells(length)
            read_element = self._read_string if result.kind == "character" else self._read_object
            result.value = [read_element() for _ in range(length)]
        elif type_code == _SYMBOL:
            result.value = self._read_string()
        elif type_code == _STRING:
            result.value = self._read_string(flags)
        else:
            self._skip_object(type_code)
        # These two types have read their attributes already.
        if flags & _HAS_ATTRIBUTES and type_code not in (_ENVIRONMENT, _STRING):
            result.attributes = self._read_named()
        return result

    def _count_cells(self, count: int) -> None:
        """Check the file's total of cells, before this many more are made."""
        if count < 0:
            raise ValueError("a length is negative")
        self._n_cells += count
        limits.check_cells(self._n_cells)

    def _read_pairlist(self, flags: int) -> RObject:
        """Read each link's tag and object. A last link that is no pair has no tag."""
        links = []
        while flags & _TYPE_MASK in _PAIR_TYPES:
            self._count_cells(1)
            if flags & _HAS_ATTRIBUTES:
                self._read_object()
            tag = self._read_object().value if flags & _HAS_TAG else None
            links.append((tag, self._read_object()))
            flags = self._stream.read_integer()
        if flags != _NULL:
            links.append((None, self._read_object(flags)))
        return RObject(kind="pairlist", value=links)

    def _read_altrep(self) -> RObject:
        """Expand a vector that R keeps in a short form, or that a package keeps for it."""
        _, class_symbol = self._read_object().value[0]
        class_name = class_symbol.value
        state = self._read_object()
        if class_name in ("compact_intseq", "compact_realseq"):
            length, first, step = state.value
            self._count_cells(int(length))
            vector = RObject(kind="double", value=first + step * np.arange(int(length)))
            if class_name == "compact_intseq":
                vector = RObject(kind="integer", value=vector.value.astype("i4"))
        elif class_name == "deferred_string":
            (_, numbers), (_, scipen) = state.value
            strings = [_format_as_r(number, scipen.value[0]) for number in numbers.elements]
            vector = RObject(kind="character", value=strings)
        elif class_name.startswith("wrap_"):
            vector = state.value[0][1] if state.kind == "pairlist" else state.value[0]
        elif class_name.startswith("arrow::"):
            vector = state
        else:
            raise InputError(
                f"The file holds a vector that only its own package can read ({quote(class_name)})"
                ". Save it again with saveRDS(..., version = 2)."
            )
        return RObject(kind=vector.kind, value=vector.value, attributes=self._read_named())

    def _read_string(self, flags: int | None = None) -> str | None:
        """Read a string, or None for NA. It declares its encoding, or has that of the session."""
        if flags is None:
            flags = self._stream.read_integer()
        if flags & _TYPE_MASK != _STRING:
            raise ValueError("a string was expected")
        length = self._stream.read_integer()
        encoded = None if length == -1 else self._stream.read_bytes(length)
        if flags & _HAS_ATTRIBUTES:
            self._read_object()
        if encoded is None:
            return None
        if encoded.isascii():
            return encoded.decode()

        if flags & _IS_LATIN1:
            encoding = "cp1252"
        elif flags & _IS_UTF8:
            encoding = "utf-8"
        else:
            encoding = self._user_encoding or self._session_encoding or "utf-8"
        with contextlib.suppress(UnicodeError, LookupError):
            return encoded.decode(encoding)
        text, notes = decode_text(encoded, self._user_encoding)
        self.notes.update(notes)
        return text

    def _skip_object(self, type_code: int) -> None:
        """Step over an object that holds no data."""
        stream = self._stream
        if type_code in _PACKAGE_TYPES:
            _, n_strings = stream.read_numbers(2, "i4")
            for _ in range(n_strings):
                self._read_string()
        elif type_code in _PRIMITIVE_TYPES:
            stream.read_bytes(stream.read_integer())
        elif type_code == _BYTECODE:
            stream.read_integer()  # the number of shared calls
            self._skip_bytecode()
        elif type_code == _ENVIRONMENT:
            stream.read_integer()  # whether it is locked
            for _ in ("enclosure", "frame", "hash table", "attributes"):
                self._read_object()
        elif type_code == _POINTER:
            for _ in ("protected value", "tag"):
                self._read_object()
        elif type_code not in (_WEAK_REFERENCE, _S4, *_CONSTANT_TYPES):
            raise ValueError(f"R has no type {type_code}")

    def _skip_bytecode(self) -> None:
        """Step over the instructions and their constants, which may be calls or more bytecode."""
        stream = self._stream
        self._read_object()
        n_remaining = stream.read_integer()
        while n_remaining > 0:
            n_remaining -= 1
            type_code = stream.read_integer()
            if type_code == _SHARED_CALL_DEFINITION:
                _, type_code = stream.read_numbers(2, "i4")
            if type_code == _BYTECODE:
                self._skip_bytecode()
            elif type_code == _SHARED_CALL_REFERENCE:
                stream.read_integer()
            else:
                if type_code in _CALL_TYPES_WITH_ATTRIBUTES:
                    self._read_object()
                # This is a plain constant, or the tag of a call whose two halves follow.
                self._read_object()
                if type_code in _CALL_TYPES + _CALL_TYPES_WITH_ATTRIBUTES:
                    n_remaining += 2


def _format_as_r(number: float | None, scipen: int) -> str | None:
    """Write a number as R's as.character() does, with 15 digits and this option `scipen`."""
    if number is None:
        return None
    scientific = np.format_float_scientific(number, precision=14, unique=False, trim="-")
    fixed = np.format_float_positional(float(scientific), trim="-")
    prefers_fixed = isinstance(number, int) or len(fixed) <= len(scientific) + scipen
    return (fixed if prefers_fixed else scientific).replace("inf", "Inf")
