"""The objects in a file that R saved. The rdata package parses it, and nothing is run."""

import contextlib
import dataclasses
import re
import warnings
from typing import Any

import numpy as np

from .._base.errors import InputError
from . import limits
from .messages import option

# A workspace's mark, and then XDR, the machine's own order of bytes, or text.
SIGNATURE = re.compile(
    rb"(RD[XAB][23]\r?\n)?(?=[XB]\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\s)"
)
_LATIN1, _UTF8 = 4, 8
# As saveRDS(ascii = NA) writes numbers.
_HEXADECIMAL = re.compile(rb"(?m)^-?0x[0-9a-f.]+p[-+]\d+(?=\r?$)")


class RFile:
    """`objects` are by name. An .rds file has one, without a name."""

    def __init__(self, content: bytes, encoding: str | None) -> None:
        from rdata import parser

        start = SIGNATURE.match(content)
        assert start is not None
        stream = content[start.end() :]
        if stream.startswith(b"A"):
            stream = _HEXADECIMAL.sub(lambda x: b"%r" % float.fromhex(x[0].decode()), stream)
        self.cells, self.guessed = 0, False
        expanders = dict(parser.DEFAULT_ALTREP_MAP)
        expanders |= dict.fromkeys((b"compact_intseq", b"compact_realseq"), self._sequence)
        expanders |= {b"deferred_string": _as_character, b"wrap_list": expanders[b"wrap_real"]}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="rdata")
            try:
                saved = parser.parse_data(stream, altrep_constructor_dict=expanders)
            except NotImplementedError as error:
                raise InputError(
                    f"The file holds a kind of R object that cannot be read ({error}). Save the "
                    "data frame alone with saveRDS(), without any column of raw bytes."
                ) from error
        self.given, self.native = encoding, saved.extra.encoding
        self.objects = self.pairs(saved.object) if start[1] else {"": saved.object}

    def _sequence(self, state: Any) -> tuple[Any, np.ndarray]:
        """A few bytes can stand for 1:1e9. rdata's own version cuts a falling sequence short."""
        length, first, step = state.value
        self.cells += int(length)
        limits.check_shape(int(length), 1, self.cells)
        return dataclasses.replace(state.info), first + step * np.arange(int(length))

    def pairs(self, node: Any) -> dict[str, Any]:
        """An R pairlist, such as an object's attributes."""
        found = {}
        while node is not None and node.info.type.name == "LIST":
            symbol = node.tag.referenced_object or node.tag
            found[self._text(symbol.value)], node = node.value
        return found

    def attribute(self, node: Any, name: str) -> list[Any]:
        return self.values(self.pairs(node.attributes).get(name)) or []

    def values(self, vector: Any) -> list[Any] | None:
        """With None for NA. None if it is no plain vector."""
        kind = vector and vector.info.type.name
        if kind == "STR":
            return [x if x is None or isinstance(x, str) else self._text(x) for x in vector.value]
        if kind in ("INT", "REAL", "LGL"):
            return [None if x != x else x for x in np.ma.asarray(vector.value).tolist()]
        return None

    def _text(self, characters: Any) -> Any:
        """Each string declares its encoding, or else has that of the session that saved it."""
        raw, flags = characters.value, characters.info.gp
        if raw is None or raw.isascii():
            return raw if raw is None else raw.decode()
        declared = "cp1252" if flags & _LATIN1 else "utf-8" if flags & _UTF8 else None
        if self.given and not declared:
            try:
                return raw.decode(self.given)
            except (UnicodeError, LookupError) as error:
                raise InputError(
                    f"The file's text cannot be decoded ({error}). Check {option('encoding')}."
                ) from error
        for encoding in filter(None, (declared, self.native, "utf-8")):
            with contextlib.suppress(UnicodeError, LookupError):
                return raw.decode(encoding)
        self.guessed = True
        return raw.decode("cp1252", "replace")


def _as_character(state: Any) -> tuple[Any, list[str | None]]:
    """R puts off turning numbers into text. rdata's own version fails on NA and on integers."""
    numbers, penalty = state.value[0].value, int(state.value[1].value[0])

    def written(number: Any) -> str | None:
        if number is None or number != number:
            return None
        options: dict[str, Any] = {"precision": 14, "unique": False, "trim": "-"}
        short = np.format_float_scientific(number, **options).replace("inf", "Inf")
        fixed = np.format_float_positional(float(short), trim="-").replace("inf", "Inf")
        return fixed if isinstance(number, int) or len(fixed) <= len(short) + penalty else short

    info = dataclasses.replace(state.info, type=type(state.info.type).STR)
    return info, list(map(written, np.ma.asarray(numbers).tolist()))
