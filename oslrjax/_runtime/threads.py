"""Using every core from one process: XLA releases the interpreter while it compiles and runs."""

import contextlib
import contextvars
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from pathlib import Path
from typing import ParamSpec, TypeVar

from .devices import asked_device, placed_on

P = ParamSpec("P")
T = TypeVar("T")
R = TypeVar("R")

_CGROUP = Path("/sys/fs/cgroup")
_thread = threading.local()


def available_cores() -> int:
    """The cores that this process may use, which a scheduler or a container can limit."""
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        # With no quota, the files are absent or say "max" or -1.
        with contextlib.suppress(OSError, ValueError):
            quota, period = (int(x) for name in names for x in (_CGROUP / name).read_text().split())
            cores = min(cores, math.ceil(quota / period)) if quota > 0 else cores
    return cores


class _Pool(ThreadPoolExecutor):
    """Runs each task in a copy of its caller's context, which says where warnings go."""

    def submit(self, function: Callable[P, R], /, *args: P.args, **kwargs: P.kwargs) -> Future[R]:
        context = contextvars.copy_context()
        return super().submit(lambda: context.run(function, *args, **kwargs))


@contextlib.contextmanager
def thread_pool(workers: int) -> Iterator[ThreadPoolExecutor]:
    """A pool that on leaving, as after Ctrl-C, stops its threads at their next `stop_if_asked`."""
    leaving = threading.Event()
    pool = _Pool(workers, initializer=setattr, initargs=(_thread, "leaving", leaving))
    try:
        yield pool
    finally:
        leaving.set()
        pool.shutdown(cancel_futures=True)


def stop_if_asked() -> None:
    if (leaving := getattr(_thread, "leaving", None)) and leaving.is_set():
        raise CancelledError


def thread_map(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    device = asked_device()

    def on_device(item: T) -> R:
        with placed_on(device):
            return function(item)

    with thread_pool(available_cores()) as pool:
        return list(pool.map(on_device, items))
