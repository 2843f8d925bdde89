"""Running on JAX: precision, devices, compiling, the compilation cache and threads."""

from . import cache, compile, linear_algebra, threads
from .arrays import (
    Array,
    PyTree,
    Scalar,
    apply_in_blocks,
    copy_read_only,
    is_traced,
    mark_varying_like,
    namespace,
    pad_rows,
    special_functions,
    to_numpy,
)
from .cache import describe_cache_damage, open_cache, use_cache
from .compile import (
    CompiledKernel,
    Tuning,
    choose_tuning,
    compile_for_speed,
    compile_kernel,
    is_compiling_for_speed,
    supports_joint_loops,
)
from .context import (
    batch_device,
    in_float64,
    is_on_cpu,
    requested_device,
    suspend_strict_flags,
    use_device,
)
from .exported import source_digest
from .fusion import compute_jointly, keep_in_loop, sum_jointly
from .linear_algebra import det, eigh, inv, pinvh, slogdet, solve
from .memory import OverMemoryBudget, is_out_of_memory, memory_budget
from .threads import available_cores, thread_map, thread_pool
