"""Warnings of a covariate that is probably not what its type says."""

import re

import numpy as np

from .._base.codes import unknown_codes
from .._base.errors import warn
from .._base.rows import first_rows
from .columns import folded

_FIGURE = re.compile(r"[-+]?[.,]?\d[\d\s.,:/\-eET]*")
_FEW_LEVELS = 10


def doubt_numbers(name: str, values: np.ndarray) -> None:
    for code in unknown_codes(values):
        coded = values >= code if code > 0 else values <= code
        warn(
            f"{name!r} is far from all its other values in {first_rows(coded, values)}. If that is "
            "a code for unknown, make those values missing, and impute them or leave the rows out."
        )


def doubt_text(name: str, values: np.ndarray) -> None:
    levels = sorted(set(values.tolist()))
    figures = set(filter(_FIGURE.fullmatch, levels))
    if len(figures) > max(_FEW_LEVELS, len(levels) / 2):
        odd = np.array([value not in figures for value in values])
        cause = f"has words in {first_rows(odd, values)}" if odd.any() else "is text"
        warn(
            f"{name!r} {cause}, so each of its {len(levels)} values is a level of a factor. For a "
            f"slope, make it a column of numbers or dates; for a factor, write C({name})."
        )
    spelt: dict[str, str] = {}
    for level in levels:
        if (other := spelt.setdefault(folded(level), level)) != level:
            warn(
                f"{name!r} has both {other!r} and {level!r}, which count as different levels. "
                f"Spell them alike, or write C({name}) if they do differ."
            )
            break
