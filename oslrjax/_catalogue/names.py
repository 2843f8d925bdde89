"""Built-in families by name, as the command line, study files, saved fits and pickles give them."""

import ast
import copyreg
import re
from collections.abc import Callable, Mapping

import numpy as np

from .._models import Family
from .._util import InputError
from .classic import (
    CLASSIC,
    exponential,
    gamma,
    gengamma,
    gompertz,
    loglogistic,
    lognormal,
    weibull,
)
from .combinators import mixture, mixture_cure, nonmixture_cure, sum_of_hazards
from .flexible import piecewise_exponential, spline
from .tabulated import MAX_POINTS, PRINTED, make_tabulated_family

# What `--family auto` compares: the usual parametric candidates and one spline.
standard = (exponential, weibull, gompertz, lognormal, loglogistic, gamma, gengamma, spline(1))

# Each combinator, with the number of families that it takes.
_COMBINATORS: dict[str, tuple[Callable[..., Family], int]] = {
    "mixture_cure": (mixture_cure, 1),
    "nonmixture_cure": (nonmixture_cure, 1),
    "mixture": (mixture, 2),
    "sum_of_hazards": (sum_of_hazards, 2),
}
# The names that `parse_family` takes, where K is a number and A and B are families.
PATTERNS = (
    *CLASSIC,
    "spline_hazard_K",
    "spline_odds_K",
    "spline_normal_K",
    "piecewise_exponential_K",
    "mixture_cure(A)",
    "nonmixture_cure(A)",
    "mixture(A,B)",
    "sum_of_hazards(A,B)",
)
_LONGEST_NAME = 300

_SPLINE = r"spline_(hazard|odds|normal)_(\d+)"
_PIECEWISE = r"piecewise_exponential_(\d+)"
_TABULATED = rf"{PRINTED}_(\d+)"


def parse_family(name: str) -> Family:
    """The built-in family whose `name` this is. The text is parsed and never run."""
    try:
        family = _build(ast.parse(name.strip().lower()[:_LONGEST_NAME], mode="eval").body)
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


def _build(node: ast.expr) -> Family | None:
    """The family that a parsed name stands for, or None if there is none."""
    if isinstance(node, ast.Name):
        if match := re.fullmatch(_SPLINE, node.id):
            return spline(knots=int(match[2]), scale=match[1])
        if match := re.fullmatch(_PIECEWISE, node.id):
            return piecewise_exponential(int(match[1]))
        if (match := re.fullmatch(_TABULATED, node.id)) and int(match[1]) <= MAX_POINTS:
            return make_tabulated_family(int(match[1]))
        return CLASSIC.get(node.id)
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and not node.keywords:
        combinator, part_count = _COMBINATORS.get(node.func.id, (None, 0))
        parts = [_build(argument) for argument in node.args]
        if combinator and len(parts) == part_count and all(parts):
            return combinator(*parts)
    return None


def _reduce_family(family: Family) -> tuple:
    """Pickle a built-in family by its name, so that its copy shares the compiled code."""
    if family.is_built_in and not family.declaration.as_written:
        return _rebuild_family, (family.name, family.fixed)
    return object.__new__, (Family,), family.__getstate__()


def _rebuild_family(name: str, fixed: Mapping[str, np.ndarray]) -> Family:
    return parse_family(name).fix(**fixed)


copyreg.pickle(Family, _reduce_family)
