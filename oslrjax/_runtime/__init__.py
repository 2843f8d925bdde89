"""Running on JAX: precision, devices, compiling, the compilation cache and threads."""

from . import cache, compile, threads
from .arrays import (
    Array,
    Scalar,
    T,
    frozen,
    in_blocks,
    in_float64,
    is_traced,
    namespace,
    pad_rows,
    relaxed,
    special_functions,
    to_numpy,
    varying_like,
)
from .cache import damaged_note, use_cache, use_compilation_cache
from .compile import Compiled, Tuning, compiled, has_plain_loops, is_lasting, lasting, tuning_for
from .context import asked_device, batch_device, on_cpu, placed_on
from .exported import source_digest
from .fusion import shared, summed, together
from .threads import available_cores, thread_map, thread_pool

__all__ = [
    "Array",
    "Compiled",
    "Scalar",
    "T",
    "Tuning",
    "asked_device",
    "available_cores",
    "batch_device",
    "cache",
    "compile",
    "compiled",
    "damaged_note",
    "devices",
    "frozen",
    "has_plain_loops",
    "in_blocks",
    "in_float64",
    "is_lasting",
    "is_traced",
    "lasting",
    "namespace",
    "on_cpu",
    "pad_rows",
    "placed_on",
    "relaxed",
    "shared",
    "source_digest",
    "special_functions",
    "summed",
    "thread_map",
    "thread_pool",
    "threads",
    "to_numpy",
    "together",
    "tuning_for",
    "use_cache",
    "use_compilation_cache",
    "varying_like",
]
