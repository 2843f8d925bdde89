"""Reading and rewriting the traces of functions."""

from . import rewrite, terms
from .cuts import Cuts
from .digest import digest_of
from .recognition import recognised
from .rewrite import REPLACEMENTS, RULES, interpret, materialise
from .scalars import by_elements
from .terms import Term
from .tracing import advice, bind, equations, flat_trace, flattened, is_float, unusable, walk
from .written import Written, rearranged

__all__ = [
    "REPLACEMENTS",
    "RULES",
    "Cuts",
    "Term",
    "Written",
    "advice",
    "bind",
    "by_elements",
    "digest_of",
    "equations",
    "flat_trace",
    "flattened",
    "interpret",
    "is_float",
    "materialise",
    "rearranged",
    "recognised",
    "rewrite",
    "terms",
    "unusable",
    "walk",
]
