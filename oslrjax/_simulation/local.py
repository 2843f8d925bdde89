"""Running chunks on this machine, with a thread for each core or for each accelerator.

A cluster's workers use `Worker` too. It is here that a batch shrinks if it does not fit in memory.
"""

import contextlib
import itertools
import math
import threading
from collections import OrderedDict
from collections.abc import Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait

import numpy as np

from .._runtime import (
    OverMemoryBudget,
    available_cores,
    compile_for_speed,
    is_out_of_memory,
    memory_budget,
    thread_pool,
    use_device,
)
from .._util import InputError
from .job import Job
from .placement import Placement
from .runner import Runner
from .tally import Chunk, Tally

_RUNNERS_KEPT = 16
# What a thread has done is handed in this often, so that an interruption loses no more.
_HAND_IN_SECONDS = 3.0
# Just under the largest size at which glibc adapts; see `_keep_freed_memory`.
_ALLOCATOR_HINT_BYTES = 30 * 2**20


class Worker:
    """Runs any chunk of a study's jobs, from any thread, and prepares each job only once.

    Args:
        runs: The number of runs of each job in the whole study.
        keep: Whether to keep each run's statistics.
    """

    def __init__(self, jobs: Sequence[Job], runs: int, placement: Placement, keep: bool) -> None:
        self.jobs, self.runs, self.placement, self.keep = jobs, runs, placement, keep
        self._batches = [placement.choose_batch(job) for job in jobs]
        # The jobs whose programs have not been compared with the budget of memory yet. Our own
        # code is allowed for in the batch size, and the user's `batch_size` is taken as it is.
        self._unmeasured = {
            index
            for index, job in enumerate(jobs)
            if job.has_user_code and not placement.requested_batch
        }
        self._runners: OrderedDict[int, Runner] = OrderedDict()
        self._runners_lock = threading.Lock()
        self._preparation_locks = [threading.Lock() for _ in jobs]
        self._next_device = itertools.cycle(placement.devices)
        self._thread = threading.local()
        _keep_freed_memory()

    def run(self, chunk: Chunk, seconds: float = math.inf) -> tuple[Chunk, Tally]:
        """Run as much of the chunk as takes about this long, and return that part with its tally.

        If a batch does not fit in memory, it is halved and the chunk starts again. A run's random
        numbers depend only on its index, so the results are the same.
        """
        while True:
            batch = self._batches[chunk.job]
            try:
                tally = self._run_in_batches(chunk, batch, seconds)
                return chunk._replace(last=chunk.first + tally.runs), tally
            except OverMemoryBudget as excess:
                # Memory grows in step with the batch, so this saves compiling the sizes between.
                halvings = math.ceil(math.log2(excess.needed_bytes / excess.budget_bytes))
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                if batch == 1:
                    raise InputError(
                        "A single run needs more memory than the device has. Use fewer patients, "
                        "a test that holds less, or another device."
                    ) from error
                halvings = 1
            # Another thread may have met the same, and made the batch smaller already.
            self._batches[chunk.job] = min(self._batches[chunk.job], max(1, batch >> halvings))

    def _run_in_batches(self, chunk: Chunk, batch: int, seconds: float) -> Tally:
        with self._on_this_threads_device():
            runner = self._prepare(chunk.job, batch)
            # A checkpoint probes the first few runs even of a study that is shorter.
            in_study = chunk.last <= self.runs
            if chunk.job in self._unmeasured and batch > 1:
                with memory_budget(self.placement.budget_bytes):
                    runner.run(chunk.first, chunk.first + 1, keep=False, checked=in_study)
                self._unmeasured.discard(chunk.job)
            return runner.run(chunk.first, chunk.last, self.keep, seconds, checked=in_study)

    @contextlib.contextmanager
    def _on_this_threads_device(self) -> Iterator[None]:
        if not hasattr(self._thread, "device"):
            self._thread.device = next(self._next_device)
        with use_device(self._thread.device), compile_for_speed(self.placement.is_long):
            yield

    def _prepare(self, index: int, batch: int) -> Runner:
        """Return a job's runner, whose batch is no larger than this. The latest few are kept."""
        with self._preparation_locks[index]:
            runner = self._runners.get(index)
            if runner is None or runner.batch > batch:
                runner = Runner(self.jobs[index], batch, self.placement.accelerated)
                with self._runners_lock:
                    self._runners[index] = runner
                    if len(self._runners) > _RUNNERS_KEPT:
                        self._runners.popitem(last=False)
            return runner

    def explain_slowness(self) -> list[str]:
        """List why the latest jobs take much longer than a Weibull's would."""
        with self._runners_lock:
            return [reason for runner in self._runners.values() for reason in runner.slow_because]


def _keep_freed_memory() -> None:
    """Stop the C library from returning each batch's arrays to the system, to ask for them again.

    glibc keeps up to twice the largest block that was ever freed (see M_MMAP_THRESHOLD in
    mallopt(3)), so freeing one large block is enough. The block is never touched and costs nothing.
    Without it, page faults take a tenth of a Weibull study's time.
    """
    np.empty(_ALLOCATOR_HINT_BYTES, np.uint8)


def run_locally(
    worker: Worker, unfinished: list[int], chunks: Iterable[Chunk], threads: int | None
) -> Generator[tuple[Chunk, Tally]]:
    """Yield finished chunks in any order. `unfinished` lists the jobs that they belong to."""
    threads = threads or _count_threads(worker, len(unfinished))
    next_job = dict(itertools.pairwise(unfinished))
    waiting = iter(chunks)
    pending: dict[Future[tuple[Chunk, Tally]], Chunk] = {}
    with thread_pool(threads) as pool:

        def submit(chunk: Chunk) -> None:
            pending[pool.submit(worker.run, chunk, _HAND_IN_SECONDS)] = chunk

        while True:
            for chunk in itertools.islice(waiting, 2 * threads - len(pending)):
                submit(chunk)
                if chunk.job in next_job:
                    # The next job compiles while this one runs. If that fails, so will its chunks.
                    pool.submit(worker.run, Chunk(job=next_job.pop(chunk.job), first=0, last=1))
            if not pending:
                return
            # With no timeout, Windows would not see Ctrl-C.
            for future in wait(pending, timeout=0.5, return_when=FIRST_COMPLETED).done:
                chunk = pending.pop(future)
                finished, tally = future.result()
                if finished.last < chunk.last:
                    submit(chunk._replace(first=finished.last))
                yield finished, tally


def _count_threads(worker: Worker, jobs: int) -> int:
    if worker.placement.accelerated:
        return len(worker.placement.devices)
    # A spare thread fills the gaps while another waits for the interpreter or the compiler. In a
    # short study it would only leave the last of its few chunks to run alone.
    if worker.placement.is_long or jobs > 1:
        return available_cores() + 1
    return available_cores()
