"""Running scenarios: splitting them into chunks, sharing those out, and adding up the results."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .._models import Family
from .._util import InputError, Note, PathLike, caveat, check_count, check_flag, warn
from .checkpoint import Checkpoint
from .cluster import run_on_cluster
from .devices import placement
from .estimands import labelled_estimands
from .forecast import Forecast
from .grid import MAX_SCENARIOS
from .job import Job, labelled_procedures, make_job
from .local import Chunk, Workshop, run_locally
from .rejections import Rejections
from .result import Simulation
from .scenario import Scenario, extrapolation

MAX_RUNS = 10**10
MAX_KEPT_BYTES = 8 * 2**30
# A study of up to this many runs is repeated if its hazard ratios are asked for only afterwards.
_MOST_REPEATED = 10**6


def simulate(
    scenario: Scenario | Callable[..., Any] | Sequence[Scenario | Callable[..., Any]],
    family: Family | Sequence[Family] | None = None,
    *,
    runs: int = 10_000,
    seed: int = 0,
    procedures: Any = None,
    estimands: Any = None,
    keep_statistics: bool = False,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    workers: int | None = None,
    client: Any = None,
    device: Any = None,
    batch_size: int | None = None,
) -> Simulation:
    """Draw studies, fit their controls and test their trials, compiled and in batches.

    Args:
        scenario: One scenario, or a list such as `oj.grid` makes. In place of a scenario, a JAX
            function from a key to ((control_time, control_event), (trial_time, trial_event)).
        family: What is fitted; by default the true family. From a list, each run chooses by AIC.
        procedures: By default the paper's seven. A list of names, of tests from `oj.method` and of
            functions of an `oj.Replicate`; or a dict from labels to those, or to dicts of
            `oslr_test`'s options.
        estimands: For `performance()`, a dict from labels to functions of the fitted curve, as
            `fit.estimate` takes them. A pair (function, true value) states the truth. Each
            procedure's hazard ratio is measured too, and with `{}` nothing else is.
        keep_statistics: Keep every run's Z and estimates, at 32 bytes for each.
        checkpoint: A folder for finished chunks. The same call resumes from it.
        progress: Show a progress bar on standard error.
        workers: Threads to use; by default enough for every core or accelerator.
        client: A dask.distributed client, or a scheduler's address, to run on.
        device: "cpu", "gpu", or a list of JAX devices; by default JAX's own choice.
        batch_size: Replicates in one compiled call; by default fitted to the cache or device.

    The result depends on the seed, the scenario and the number of runs, not on the last six.

    >>> curve = oj.families.exponential.at(rate=0.7)
    >>> scenario = oj.Scenario(control=curve, n_control=50, n_trial=50, accrual=2, follow_up=3)
    >>> runs = oj.simulate(scenario, runs=4000, procedures=["uncorrected_wu", "corrected_wu"])
    >>> runs.rates(alpha=0.05, alternative="two-sided")["rate"].round(2).tolist()
    [0.16, 0.05]
    """
    is_grid = isinstance(scenario, list | tuple)
    scenarios = list(scenario) if isinstance(scenario, list | tuple) else [scenario]
    labelled, asked = labelled_procedures(procedures), labelled_estimands(estimands)
    jobs = [make_job(own, family, labelled, seed, asked) for own in scenarios]
    result = run_jobs(
        jobs,
        runs,
        keep_statistics=keep_statistics,
        checkpoint=checkpoint,
        progress=progress,
        workers=workers,
        client=client,
        device=device,
        batch_size=batch_size,
    )
    return dataclasses.replace(result, _is_grid=is_grid)


def run_jobs(
    jobs: Sequence[Job],
    runs: int,
    *,
    keep_statistics: bool = False,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    workers: int | None = None,
    client: Any = None,
    device: Any = None,
    batch_size: int | None = None,
) -> Simulation:
    check_count("The number of scenarios", len(jobs), 1, MAX_SCENARIOS)
    runs, keep = (
        check_count("runs", runs, 1, MAX_RUNS),
        check_flag("keep_statistics", keep_statistics),
    )
    workers = None if workers is None else check_count("workers", workers, 1, 4096)
    batch = None if batch_size is None else check_count("batch_size", batch_size, 1, 2**20)
    measured = [job for job in jobs if job.estimands is not None]
    columns = sum(len(job.procedures) for job in jobs)
    columns += sum(2 * len(job.procedures) + len(job.estimands or ()) for job in measured)
    if keep and 32 * runs * columns > MAX_KEPT_BYTES:
        raise InputError("keep_statistics would take over 8 GB. Leave it out, or use fewer runs.")
    if client is not None and (workers or not (device is None or isinstance(device, str))):
        raise InputError("A cluster has its own workers. Leave out workers, and name the device.")
    # Padding at most doubles the work, which for a short job is less than compiling for its size.
    if len({(job.scenario.n_control, job.scenario.n_trial) for job in jobs}) > 2:
        jobs = [job.sharing_code() if job.is_short(runs) else job for job in jobs]
    # The devices of a cluster are not this machine's.
    where = placement("cpu" if client is not None else device, batch)
    store = None if checkpoint is None else Checkpoint(checkpoint, jobs, runs, keep)
    jobs = jobs if store is None else store.jobs

    totals = _Totals(len(jobs), runs, keep)
    stored: list[list[Chunk]] = [[] for _ in jobs]
    for chunk, rejections in store.finished() if store else ():
        totals.add(chunk, rejections)
        stored[chunk.job].append(chunk)
    unfinished = [index for index in range(len(jobs)) if totals.done(index) < runs]
    chunks = (
        chunk
        for index in unfinished
        for chunk in _missing(index, stored[index], runs, where.chunk(jobs[index], runs))
    )
    workshop = Workshop(jobs, runs, where, keep)
    if client is None:
        results = run_locally(workshop, unfinished, chunks, workers)
    else:
        results = run_on_cluster(
            client, jobs, chunks, runs=runs, device=device, batch=batch, keep=keep
        )
    already = sum(map(totals.done, range(len(jobs))))
    forecast = Forecast(runs * len(jobs) - already, workshop.slow_because)
    with _progress_bar(progress, already, runs * len(jobs)) as advance, contextlib.closing(results):
        for chunk, rejections in results:
            if store:
                store.write(chunk, rejections)
            totals.add(chunk, rejections)
            advance(rejections.runs)
            forecast.advance(rejections.runs)
    counted = totals.result()
    of_guard = {note for rejections in counted for note in rejections.notes}
    extrapolated = [note for job in jobs for note in _extrapolation(job)]
    notes = [*sorted(of_guard), *extrapolated[:1], *_failures(jobs, counted)]
    for note in notes:
        warn(note)
    is_short = runs * len(jobs) <= _MOST_REPEATED and not any(job.resamples for job in jobs)
    again = functools.partial(_with_estimates, tuple(jobs), runs, keep)
    return Simulation(
        runs=runs,
        _jobs=tuple(jobs),
        _counted=counted,
        _is_grid=True,
        _again=again if is_short else None,
        notes=(*(store.notes if store else ()), *notes),
    )


def _extrapolation(job: Job) -> list[Note]:
    """A warning if the scenario follows the trial beyond the data behind its true curve."""
    if job.quiet or not isinstance(job.scenario, Scenario):
        return []
    return extrapolation(job.scenario)[0]


def _with_estimates(jobs: Sequence[Job], runs: int, keep: bool) -> Simulation:
    measured = [dataclasses.replace(job, estimands=(), quiet=True) for job in jobs]
    return run_jobs(measured, runs, keep_statistics=keep)


def _missing(job: int, stored: list[Chunk], runs: int, size: int) -> Iterator[Chunk]:
    reached = 0
    for _, first, last in [*stored, Chunk(job, runs, runs)]:
        for start in range(reached, first, size):
            yield Chunk(job, start, min(start + size, first))
        reached = last


class _Totals:
    def __init__(self, jobs: int, runs: int, keep: bool) -> None:
        self.jobs, self.runs, self.keep = jobs, runs, keep
        self.counted: dict[int, Rejections] = {}
        self.kept: dict[tuple[int, str], np.ndarray] = {}

    def add(self, chunk: Chunk, rejections: Rejections) -> None:
        job = chunk.job
        self.counted[job] = self.counted[job] + rejections if job in self.counted else rejections
        for kind, own in (("statistics", rejections), ("estimates", rejections.performance)):
            if own and own.kept is not None:
                if (job, kind) not in self.kept:
                    self.kept[job, kind] = np.empty((self.runs, *own.kept.shape[1:]))
                self.kept[job, kind][chunk.first : chunk.last] = own.kept

    def done(self, job: int) -> int:
        return self.counted[job].runs if job in self.counted else 0

    def result(self) -> tuple[Rejections, ...]:
        assert all(self.done(job) == self.runs for job in range(self.jobs))
        return tuple(map(self._whole, range(self.jobs)))

    def _whole(self, job: int) -> Rejections:
        own = self.counted[job].performance
        own = own and dataclasses.replace(own, kept=self.kept.get((job, "estimates")))
        kept = self.kept.get((job, "statistics"))
        return dataclasses.replace(self.counted[job], kept=kept, performance=own)


@contextlib.contextmanager
def _progress_bar(shown: bool, done: int, total: int) -> Iterator[Callable[[int], None]]:
    if not shown:
        yield lambda _: None
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), refresh_per_second=2) as bar:
        task = bar.add_task("Resuming" if done else "Simulating", total=total, completed=done)
        yield lambda count: bar.advance(task, count)


def _failures(jobs: Sequence[Job], counted: Sequence[Rejections]) -> list[Note]:
    runs, procedures, estimands, notes = counted[0].runs, [], [], []
    for number, (job, own) in enumerate(zip(jobs, counted, strict=True), 1):
        where = f" of scenario {number}" * (len(jobs) > 1)
        procedures.append((own.failed.max(), job.procedures[own.failed.argmax()][0], where))
        if own.performance:
            failed = own.performance.failed(runs)
            label = own.performance.labels[failed.argmax()]
            estimands.append((failed.max(), f"The estimand {label!r}", where))
    for each, noun in ((procedures, "Rates"), (estimands, "Its measures")):
        count, label, where = max(each, key=lambda own: own[0], default=(0, "", ""))
        if count > runs / 100:
            text = (
                f"{label} failed in {count:,} of {runs:,} runs{where}. {noun} are over the other "
                "runs, so they may be biased; see the column 'failed'."
            )
            notes.append(caveat("failed_runs", text, failed=int(count), runs=runs))
    return notes
