"""Compiling our kernels, with the XLA options that suit small loops on a CPU.

A kernel is a pure function of arrays that the host calls. `compile_kernel` is `jax.jit` for one,
and adds three things: the options below, which profiling chose; a trace that can be kept on disk
(`exported.py`); and a limit on how much compiled code a long process gathers.

By default a kernel that holds a family is compiled quickly. Within `compile_for_speed` it is
optimised fully, which takes about twice as long and pays only in a long simulation.
"""

import contextlib
import contextvars
import enum
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import ClassVar, TypeAlias

import jax

from .arrays import PyTree
from .context import is_on_cpu
from .exported import KernelStore
from .memory import check_memory_budget
from .threads import stop_if_pool_is_closing

XlaOptions: TypeAlias = dict[str, str | int | bool]
ArrayFunction: TypeAlias = Callable[..., PyTree]

# JAX keeps all compiled code, and each program takes memory and about 100 of the 65,530 memory
# mappings that Linux allows a process. So JAX's caches are cleared after this many programs, and
# what is still in use is compiled again. A program that is compiled quickly is one piece of code,
# with a quarter of those mappings, and counts as half.
MAX_PROGRAMS = 200

_DISABLED_PASSES = (
    # A sum is fastest as one loop with the terms that feed it; a tree writes them all to memory.
    "tree_reduction_rewriter",
    # Barriers are kept to the end, where they stop XLA from repeating work in several loops.
    "cse_barrier_expander",
    # This makes one kernel of a tiny loop, and aborts the process if it holds such a barrier.
    "small-while-loop-hoisting",
    # Our loops are too short to share between cores, which are given whole batches instead.
    "cpu-parallel-task-assigner",
)
_SMALL_LOOPS: XlaOptions = {
    "xla_disable_hlo_passes": ",".join(_DISABLED_PASSES),
    # For arrays that fit the processor's cache, fused loops beat calls into the YNNPACK library.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
_WIDE_VECTORS: XlaOptions = {"xla_cpu_prefer_vector_width": 512}
# Only XLA's older generator of loops vectorises several sums at once.
_OLDER_LOOPS: XlaOptions = {"xla_cpu_use_fusion_emitters": False}
# The algebraic simplifier would take apart what `compute_jointly` has joined.
_NO_SIMPLIFIER: XlaOptions = {"xla_disable_hlo_passes": ",".join((*_DISABLED_PASSES, "algsimp"))}
# These halve the time to compile a family, whose code then runs up to twice as long. JAX 0.12
# lacks the second group, which does most.
_QUICK_COMPILATION: tuple[XlaOptions, ...] = (
    {"xla_llvm_disable_expensive_passes": True, "xla_backend_optimization_level": 1},
    {**_OLDER_LOOPS, "xla_cpu_parallel_codegen_split_count": 1},
)
# Wide vectors miscompile arctan in JAX 0.10. So they are used only with these operations, which
# the catalogue's tests cover.
_TESTED_WITH_WIDE_VECTORS = """
    add sub mul div neg abs sign min max pow integer_pow square sqrt exp expm1 log log1p logistic
    erf erfc lgamma igamma igammac regularized_incomplete_beta lt le gt ge eq ne and or xor not
    is_finite select_n clamp polynomial convert_element_type bitcast_convert_type broadcast_in_dim
    reshape slice squeeze dynamic_slice concatenate iota reduce_sum reduce_or stop_gradient
    stack optimization_barrier jit custom_jvp_call scan while taylor_expansion
"""

_for_speed = contextvars.ContextVar("compile_for_speed", default=False)


class Tuning(enum.IntEnum):
    """Which of our XLA options some code may be compiled with. A lower one is more cautious."""

    # XLA's defaults: for an accelerator, and for a family whose tuned code was found wrong.
    NONE = 0
    # All but 512-bit vectors: for a user's code with operations that we have not tested.
    NARROW = 1
    FULL = 2


def choose_tuning(primitives: Iterable[str]) -> Tuning:
    """Choose the tuning for code that uses the JAX primitives of these names."""
    is_tested = set(primitives) <= set(_TESTED_WITH_WIDE_VECTORS.split())
    return Tuning.FULL if is_tested else Tuning.NARROW


@contextlib.contextmanager
def compile_for_speed(enabled: bool) -> Iterator[None]:
    """Within this, and if `enabled`, a batch's kernels are optimised fully."""
    token = _for_speed.set(enabled)
    try:
        yield
    finally:
        _for_speed.reset(token)


def is_compiling_for_speed() -> bool:
    return _for_speed.get()


def supports_joint_loops() -> bool:
    """Whether this version of XLA can vectorise the loops that `fusion.py` asks for."""
    with jax.core.eval_context():
        return _is_accepted(tuple(_OLDER_LOOPS.items()))


@functools.cache
def _is_accepted(options: tuple[tuple[str, str | int | bool], ...]) -> bool:
    """Whether XLA knows these options. They may vanish, and only speed is lost without them."""
    try:
        jax.jit(jax.lax.optimization_barrier, compiler_options=dict(options)).lower(0).compile()
    except Exception:
        return False
    return True


def _options(tuning: Tuning, quickly: bool, joint_loops: bool = False) -> XlaOptions:
    """The XLA options for one way of compiling, without any group that XLA rejects."""
    if tuning == Tuning.NONE:
        return {}
    groups = [_SMALL_LOOPS]
    if tuning == Tuning.FULL:
        groups.append(_WIDE_VECTORS)
    if quickly:
        groups += _QUICK_COMPILATION
    if joint_loops:
        groups += [_OLDER_LOOPS, _NO_SIMPLIFIER]

    def merge(chosen: list[XlaOptions]) -> XlaOptions:
        return {name: value for group in chosen for name, value in group.items()}

    if _is_accepted(tuple(merge(groups).items())):
        return merge(groups)
    return merge([group for group in groups if _is_accepted(tuple(group.items()))])


class CompiledKernel:
    """A function that is compiled when it is called. `compile_kernel` makes one."""

    # Set while the compilation cache is on.
    store: ClassVar[KernelStore | None] = None
    # How many programs were traced since JAX's caches were last cleared.
    programs: ClassVar[float] = 0

    def __init__(
        self, function: ArrayFunction, *, static: int, storable: bool, joint_loops: bool
    ) -> None:
        self.function = function
        self._static_count = static
        self._storable = storable
        self._joint_loops = joint_loops
        self._jitted: dict[Hashable, ArrayFunction] = {}

    def __call__(self, *args: PyTree) -> PyTree:
        return self.bind(*args)(*args[self._static_count :])

    def bind(self, *args: PyTree) -> ArrayFunction:
        """Fix the static arguments, and return a function of arrays like the remaining ones.

        A loop on the host calls that function, so as not to look up the code in every turn.
        """
        stop_if_pool_is_closing()
        if CompiledKernel.programs > MAX_PROGRAMS:
            CompiledKernel.programs = 0
            jax.clear_caches()
        static = args[: self._static_count]
        if self._storable and self.store and is_on_cpu() and static[0].fingerprint:
            return functools.partial(self._jit_stored(self.store, *args), *static)
        jitted = self.jitted(*args)
        check_memory_budget(jitted, args)
        return functools.partial(jitted, *static)

    def jitted(self, *args: PyTree) -> jax.stages.Wrapped:
        """The `jax.jit` function that serves these arguments."""
        holders = [*jax.tree.leaves(args[: self._static_count]), *args]
        tunings = [holder.tuning for holder in holders if hasattr(holder, "tuning")]
        tuning = min(tunings, default=Tuning.FULL) if is_on_cpu() else Tuning.NONE
        # A kernel without a family serves them all and is compiled once, so it is optimised fully.
        # A storable one belongs to a single fit, which is never long work.
        quickly = bool(tunings) and (self._storable or not is_compiling_for_speed())
        # Without our options, as on an accelerator, short and long studies share their code.
        key = tuning, quickly and tuning != Tuning.NONE
        if key not in self._jitted:
            # Threads that share one jitted function wait for each other's compiling.
            self._jitted.setdefault(key, self._jit(self.function, tuning, quickly))
        return self._jitted[key]

    def _jit_stored(self, store: KernelStore, model: PyTree, *arrays: PyTree) -> ArrayFunction:
        """Like `jitted`, with the trace taken from the store or put into it."""
        leaves, structure = jax.tree.flatten(arrays)
        name = self.function.__name__
        key = name, model.fingerprint, structure, tuple(map(jax.typeof, leaves))
        if key not in self._jitted:
            of_arrays = functools.partial(self.function, model)
            stored = store.load_or_export(name, key, of_arrays, arrays)

            def call_stored(_model: Hashable, *arrays: PyTree) -> PyTree:
                return stored(*arrays)

            call_stored.__name__ = name
            self._jitted.setdefault(key, self._jit(call_stored, model.tuning, True))
        return self._jitted[key]

    def _jit(self, function: ArrayFunction, tuning: Tuning, quickly: bool) -> ArrayFunction:
        options = _options(tuning, quickly, self._joint_loops)
        weight = 0.5 if "xla_cpu_parallel_codegen_split_count" in options else 1

        @functools.wraps(function)
        def count_and_trace(*args: PyTree) -> PyTree:
            CompiledKernel.programs += weight
            return function(*args)

        return jax.jit(
            count_and_trace,
            static_argnums=tuple(range(self._static_count)),
            compiler_options=options,
        )


def compile_kernel(
    static: int = 0, storable: bool = False, joint_loops: bool = False
) -> Callable[[ArrayFunction], CompiledKernel]:
    """Decorate a pure function of arrays, to be compiled as by `jax.jit`.

    Any argument that holds a user's code has an attribute `tuning`, and the lowest of them decides
    the XLA options.

    Args:
        static: How many of the first arguments are hashed, and not traced.
        storable: Keep the trace on disk while the compilation cache is on. The kernel must have
            one static argument, with a `tuning` and a `fingerprint`: a text that identifies it in
            any process, or None. It must return an array, or a plain tuple of arrays.
        joint_loops: The kernel relies on `fusion.py` to compute several results in one loop.
    """
    return functools.partial(
        CompiledKernel, static=static, storable=storable, joint_loops=joint_loops
    )
