"""Reading and rewriting the traces of functions."""

from . import rewrite, terms
from .cuts import Cuts
from .digest import digest_of
from .recognition import recognised
from .rewrite import REPLACEMENTS, RULES, interpret, materialise
from .scalars import compile_elementwise
from .terms import Term
from .tracing import advice, all_equations, bind, flattened, is_float, trace_flat, unusable, walk
from .written import Written, rearranged

__all__ = [
    "REPLACEMENTS",
    "RULES",
    "Cuts",
    "Term",
    "Written",
    "advice",
    "all_equations",
    "bind",
    "compile_elementwise",
    "digest_of",
    "flattened",
    "interpret",
    "is_float",
    "materialise",
    "rearranged",
    "recognised",
    "rewrite",
    "terms",
    "trace_flat",
    "unusable",
    "walk",
]
