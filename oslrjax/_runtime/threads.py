"""Using every core from one process.

XLA releases the interpreter's lock while it compiles and runs, so threads work side by side and
share their compiled code.
"""

import contextlib
import contextvars
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from pathlib import Path
from typing import ParamSpec, TypeVar

from .context import requested_device, use_device

P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R")

_CGROUP = Path("/sys/fs/cgroup")
# The files with a container's CPU quota and its period, in versions 2 and 1 of Linux's cgroups.
_QUOTA_FILES = (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"])
# In a thread of one of our pools, this has the event `closing`.
_thread = threading.local()


def available_cores() -> int:
    """The cores that this process may use, which a scheduler or a container can limit."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    for names in _QUOTA_FILES:
        # With no quota, the files are absent or say "max" or -1.
        with contextlib.suppress(OSError, ValueError):
            text = " ".join((_CGROUP / name).read_text() for name in names)
            quota, period = map(int, text.split())
            if quota > 0:
                cores = min(cores, math.ceil(quota / period))
    return cores


class _ContextPool(ThreadPoolExecutor):
    """Runs each task in a copy of its caller's context, which says where warnings go."""

    def submit(self, function: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> Future[R]:
        context = contextvars.copy_context()
        return super().submit(lambda: context.run(function, *args, **kwargs))


@contextlib.contextmanager
def thread_pool(workers: int) -> Iterator[ThreadPoolExecutor]:
    """Open a pool of threads. Leaving it, as after Ctrl-C, stops each at its next kernel."""
    closing = threading.Event()

    def start_thread() -> None:
        _thread.closing = closing

    pool = _ContextPool(workers, initializer=start_thread)
    try:
        yield pool
    finally:
        closing.set()
        pool.shutdown(cancel_futures=True)


def stop_if_pool_is_closing() -> None:
    """Raise `CancelledError` in a thread whose pool has been left. Every kernel calls this."""
    closing = getattr(_thread, "closing", None)
    if closing is not None and closing.is_set():
        raise CancelledError


def thread_map(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Apply a function to the items on all cores, keeping any device that the user has chosen."""
    device = requested_device()

    def apply_on_device(item: T) -> R:
        with use_device(device):
            return function(item)

    with thread_pool(available_cores()) as pool:
        return list(pool.map(apply_on_device, items))
