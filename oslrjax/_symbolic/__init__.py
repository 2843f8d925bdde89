"""Reading and rewriting the traces (jaxprs) of functions. Only this package imports `jax.extend`.

A trace is evaluated in three ways. `simplify` runs it on symbolic terms, for speed and for accuracy
in the tails. `NumpyFunction` runs it as written, to check that. `compile_elementwise` turns the
derivatives of a likelihood into a few vectorised loops.
"""

from .breakpoints import PieceFinder
from .inspection import (
    constants_in,
    digest_trace,
    explain_tracing_error,
    explain_unusable,
    find_composites,
    is_loop,
    largest_size,
    primitive_names,
    used_arguments,
)
from .numpy_function import NumpyFunction, rearrange
from .scalar_loops import compile_elementwise
from .simplifier import differentiate_in_log_time, simplify, simplify_slope
from .terms import TIME, Term, bounded, input_term, time_term
from .tracing import (
    COMPARISONS,
    Atom,
    Equation,
    Trace,
    all_equations,
    call_trace,
    current_trace_state,
    flatten_trace,
    input_shapes,
    trace_flat,
    walk,
)
