"""Compiling with the XLA options that suit small kernels on a CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax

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
    """`jax.jit` for a kernel that the host calls. Its first `static` arguments are hashed."""

    def __init__(self, function: Callable[..., Any], static: int) -> None:
        self.function = function
        self._static = tuple(range(static))

    @functools.cached_property
    def jitted(self) -> Any:
        options = _accepted_options()
        return jax.jit(self.function, static_argnums=self._static, compiler_options=options)

    def __call__(self, *args: Any) -> Any:
        return self.jitted(*args)


def compiled(static: int = 0) -> Callable[[Callable[..., Any]], Compiled]:
    return functools.partial(Compiled, static=static)
