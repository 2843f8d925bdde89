"""Compiling with the XLA options that suit small kernels on a CPU."""

import functools
import secrets
from collections.abc import Callable
from typing import Any, ClassVar

import jax

from ._executables import Executables

_DISABLED_PASSES = (
    # A sum is fastest as one loop with the terms that feed it; a tree writes them all to memory.
    "tree_reduction_rewriter",
    # Barriers are kept to the end, where they stop XLA from repeating work in several loops.
    "cse_barrier_expander",
    # Our loops are too short to share between cores, which are given whole batches instead.
    "cpu-parallel-task-assigner",
)
_CPU_OPTIONS = {
    "xla_disable_hlo_passes": ",".join(_DISABLED_PASSES),
    # For arrays that fit the cache, fused loops beat calls into the YNNPACK library.
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}


@functools.cache
def _accepted_options() -> dict[str, Any]:
    """The options are XLA's own and may vanish; speed is all that is lost without them."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(jax.lax.optimization_barrier, compiler_options=_CPU_OPTIONS).lower(0).compile()
    except (jax.errors.JaxRuntimeError, ValueError):
        return {}
    return _CPU_OPTIONS


class Compiled:
    """`jax.jit` for a kernel that the host calls. Its first `static` arguments are hashed.

    A `storable` kernel has a `Model` as its one static argument, and may be kept in `store`.
    """

    store: ClassVar[Executables | None] = None

    def __init__(self, function: Callable[..., Any], static: int, storable: bool) -> None:
        self.function = function
        self._storable = storable
        self._static = tuple(range(static))

    def _jit(self, function: Callable[..., Any]) -> Any:
        return jax.jit(function, static_argnums=self._static, compiler_options=_accepted_options())

    @functools.cached_property
    def jitted(self) -> Any:
        return self._jit(self.function)

    def _compile_afresh(self, *args: Any) -> Any:
        """An executable from JAX's cache serialises without its code; a new name misses it."""

        def renamed(*args: Any) -> Any:
            return self.function(*args)

        renamed.__name__ = f"{self.function.__name__}_{secrets.token_hex(8)}"
        return self._jit(renamed).lower(*args).compile()

    def __call__(self, *args: Any) -> Any:
        if self.store and self._storable and (identity := args[0].identity):
            compile_ = functools.partial(self._compile_afresh, *args)
            return self.store.get(self.function.__name__, identity, args[1:], compile_)(*args[1:])
        return self.jitted(*args)


def compiled(static: int = 0, storable: bool = False) -> Callable[[Callable[..., Any]], Compiled]:
    return functools.partial(Compiled, static=static, storable=storable)
