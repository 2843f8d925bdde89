"""Keeping compiled programs within a device's memory.

What a user's function needs cannot be told from outside, but XLA knows it once the function is
compiled. Within `memory_budget`, a kernel asks XLA before it runs. That matters most on a CPU,
where the system ends a process that takes too much, and there is no error to catch.
"""

import contextlib
import contextvars
from collections.abc import Iterator, Sequence

import jax

from .arrays import PyTree

_budget_bytes = contextvars.ContextVar[int | None]("memory_budget", default=None)


class OverMemoryBudget(MemoryError):
    """A program was not run, because it would take more than the budget."""

    def __init__(self, needed_bytes: int, budget_bytes: int) -> None:
        super().__init__(needed_bytes, budget_bytes)
        self.needed_bytes, self.budget_bytes = needed_bytes, budget_bytes


@contextlib.contextmanager
def memory_budget(budget_bytes: int) -> Iterator[None]:
    """Within this, a kernel that would take more memory raises `OverMemoryBudget`.

    Each call of a kernel then costs about a millisecond more.
    """
    token = _budget_bytes.set(budget_bytes)
    try:
        yield
    finally:
        _budget_bytes.reset(token)


def check_memory_budget(jitted: jax.stages.Wrapped, arguments: Sequence[PyTree]) -> None:
    """Compare a program with the budget, if there is one. The call itself reuses the compiling."""
    budget = _budget_bytes.get()
    if budget is None:
        return
    sizes = jitted.lower(*arguments).compile().memory_analysis()
    # A backend need not offer the analysis.
    if sizes is None:
        return
    needed = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    if needed > budget:
        raise OverMemoryBudget(needed, budget)


def is_out_of_memory(error: Exception) -> bool:
    """Whether NumPy or XLA failed to get memory. XLA has one class for all its errors."""
    if isinstance(error, MemoryError):
        return True
    # JAX passes the failure of an earlier, asynchronous step on as a ValueError.
    is_from_xla = isinstance(error, jax.errors.JaxRuntimeError | ValueError)
    return is_from_xla and ("RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error))
