"""Built-in families by name, as the command line, study files and saved fits give them."""

import ast
import copyreg
import re
from collections.abc import Callable
from typing import Any

from .._models import PRINTED, Family
from .._util import InputError
from . import _classic, _combinators
from ._flexible import piecewise_exponential, spline
from ._printed import MAX_POINTS, printed_curve

CLASSIC = {name: value for name, value in vars(_classic).items() if isinstance(value, Family)}
COMBINATORS: dict[str, tuple[Callable[..., Family], int]] = {
    "mixture_cure": (_combinators.mixture_cure, 1),
    "nonmixture_cure": (_combinators.nonmixture_cure, 1),
    "mixture": (_combinators.mixture, 2),
    "sum_of_hazards": (_combinators.sum_of_hazards, 2),
}
PATTERNS = (
    *CLASSIC,
    "spline_hazard_K",
    "spline_odds_K",
    "spline_normal_K",
    "piecewise_exponential_K",
    *(f"{name}({','.join('AB'[:parts])})" for name, (_, parts) in COMBINATORS.items()),
)


_WORDS = {
    r"spline_(hazard|odds|normal)_(\d+)": r"\2-knot \1 spline",
    r"piecewise_exponential_(\d+)": r"piecewise exponential, \1 cuts",
    rf"{PRINTED}_\d+": "published curve",
    "weibull(_ph)?": "Weibull",
    "gompertz": "Gompertz",
    "log(normal|logistic)": r"log-\1",
    "gengamma": "generalised gamma",
    "genf": "generalised F",
    "nonmixture_cure": "non-mixture cure",
}


def in_words(name: str) -> str:
    """A family's name as a paper would print it."""
    for pattern, words in _WORDS.items():
        name = re.sub(rf"\b{pattern}\b", words, name)
    return name.replace("_", " ").replace("(", " (")


def named(name: str) -> Family:
    """The built-in family whose `name` this is. The text is parsed and never run."""
    try:
        family = _built(ast.parse(name.strip().lower()[:300], mode="eval").body)
    except InputError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        family = None
    if family is None:
        raise InputError(
            f"There is no built-in family {name!r:.80}. Use one of {', '.join(PATTERNS)}, where K "
            "is a number of knots or cuts and A and B are families."
        )
    return family


def rebuilt(name: str, fixed: dict[str, Any]) -> Family:
    """How a built-in family is unpickled, so that it shares the compiled code of the original."""
    return named(name).fix(**fixed)


def _pickled(family: Family) -> Any:
    if family.is_built_in and not family.declaration.as_written:
        return rebuilt, (family.name, family.fixed)
    return object.__new__, (Family,), family.__getstate__()


copyreg.pickle(Family, _pickled)


def _built(node: ast.expr) -> Family | None:
    if isinstance(node, ast.Name):
        if match := re.fullmatch(r"spline_(hazard|odds|normal)_(\d+)", node.id):
            return spline(int(match[2]), match[1])
        if match := re.fullmatch(r"piecewise_exponential_(\d+)", node.id):
            return piecewise_exponential(int(match[1]))
        if (match := re.fullmatch(rf"{PRINTED}_(\d+)", node.id)) and int(match[1]) <= MAX_POINTS:
            return printed_curve(int(match[1]))
        return CLASSIC.get(node.id)
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not node.keywords:
        combinator, count = COMBINATORS.get(node.func.id, (None, 0))
        parts = [_built(argument) for argument in node.args]
        if combinator and len(parts) == count and all(parts):
            return combinator(*parts)
    return None
