"""A data frame that R saved as .rds or .RData. The rdata package parses it, and nothing is run."""

import dataclasses
import datetime
import warnings
from typing import Any

import numpy as np

from .._base.errors import InputError
from . import limits
from .cells import category
from .contents import Column, Contents
from .messages import listed, unreadable_as
from .typed import as_cells, as_contents

SIGNATURES = (b"X\n\0\0\0", b"A\n2\n1", b"A\n2\n2", b"A\n3\n2", b"RDX2\n", b"RDX3\n")
_EPOCH = datetime.datetime(1970, 1, 1)


def read_r(content: bytes) -> Contents:
    from rdata import parser

    cells = 0

    def bounded(constructor: Any) -> Any:
        """A few bytes can stand for a sequence such as 1:1e9."""

        def expand(state: Any) -> Any:
            nonlocal cells
            cells += int(state.value[0])
            limits.check_shape(int(state.value[0]), 1, cells)
            return constructor(state)

        return expand

    expanders = {
        name: bounded(own) if name.startswith(b"compact") else own
        for name, own in parser.DEFAULT_ALTREP_MAP.items()
    }
    with unreadable_as("an R file"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="rdata")
        several = content.startswith(b"RD")
        kind = ".rda" if several else ".rds"
        saved = parser.parse_data(content, altrep_constructor_dict=expanders, extension=kind).object
        objects = _pairs(saved) if several else {"": saved}
        frames = {k: x for k, x in objects.items() if "data.frame" in _attribute(x, "class")}
        if len(frames) != 1:
            found = f"the data frames {listed(frames)}" if frames else "no data frame"
            raise InputError(f"The file holds {found}. Save one with saveRDS(), and read that.")
        (frame,) = frames.values()
        limits.check_shape(len(frame.value[0].value) if frame.value else 0, len(frame.value))
        columns = dict(enumerate(map(_column, frame.value)))
        names = _attribute(frame, "names")
        rows = min((len(own.cells) for own in columns.values() if own), default=0)
        kept = {k: own for k, own in columns.items() if own and len(own.cells) == rows}
        found_contents = as_contents([names[k] for k in kept], list(kept.values()))
    if others := [name for k, name in enumerate(names) if k not in kept]:
        note = f"Skipped {listed(others)}: a list, a matrix or a Surv object is not a plain column."
        return dataclasses.replace(found_contents, notes=(note,))
    return found_contents


def _pairs(node: Any) -> dict[str, Any]:
    """An R pairlist, such as an object's attributes."""
    found = {}
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag.referenced_object or node.tag
        found[_text(symbol.value)], node = node.value
    return found


def _text(characters: Any) -> Any:
    value = characters.value
    try:
        return None if value is None else value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")


def _values(vector: Any) -> list[Any]:
    """None stands for NA."""
    if vector.info.type.name == "STR":
        return list(map(_text, vector.value))
    return [None if x != x else x for x in np.ma.asarray(vector.value).tolist()]


def _attribute(node: Any, name: str) -> list[Any]:
    own = _pairs(node.attributes).get(name)
    return [] if own is None else _values(own)


def _column(vector: Any) -> Column | None:
    if vector.info.type.name not in ("STR", "INT", "REAL", "LGL") or _attribute(vector, "dim")[
        1:
    ] > [1]:
        return None
    values, classes = _values(vector), _attribute(vector, "class")
    if "factor" in classes:
        levels = _attribute(vector, "levels")
        values = [x and levels[x - 1] for x in values]
    elif {"Date", "POSIXct"} & set(classes):
        step = datetime.timedelta(days=1) if "Date" in classes else datetime.timedelta(seconds=1)
        values = [None if x is None else _EPOCH + x * step for x in values]
    # As the haven package keeps them.
    codes = _pairs(vector.attributes).get("labels")
    named = zip(_values(codes), _attribute(codes, "names"), strict=False) if codes else ()
    label = " ".join(map(str, _attribute(vector, "label") + _attribute(vector, "units")))
    return Column(as_cells(values), label, {category(code): text for code, text in named})
