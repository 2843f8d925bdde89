"""`oj.simulate`: from scenarios to a table of rejection rates.

Each scenario, with what is fitted and tested in it, becomes a `Job`. `run_jobs` splits the jobs'
runs into chunks, leaves out those that a checkpoint has, hands the rest to threads or to a
cluster, and adds up their tallies.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from .._models import Family
from .._util import InputError, Note, PathLike, caveat, check_count, check_flag, warn
from .checkpoint import Checkpoint
from .cluster import run_on_cluster
from .estimands import EstimandsArgument, parse_estimands
from .generator import GeneratorFunction
from .job import Job, ProceduresArgument, make_job, parse_procedures
from .local import Worker, run_locally
from .placement import DeviceChoice, choose_placement, is_long_study
from .progress import Forecast, progress_bar
from .result import Simulation
from .scenario import Scenario, diagnose_extrapolation
from .tally import Chunk, RunningTotal, Tally

if TYPE_CHECKING:
    from distributed import Client

DEFAULT_RUNS, MAX_RUNS, MAX_SCENARIOS = 10_000, 10**10, 10_000
_MAX_WORKERS, _MAX_BATCH = 4096, 2**20
_MAX_KEPT_BYTES, _BYTES_PER_KEPT_STATISTIC = 8 * 2**30, 32
# A study of up to this many runs is repeated if its hazard ratios are asked for only afterwards.
_MAX_REPEATED_RUNS = 10**6
# A warning is given if a procedure or an estimand fails in a greater share of the runs.
_TOLERATED_FAILURES = 0.01


def simulate(
    scenario: Scenario | GeneratorFunction | Sequence[Scenario | GeneratorFunction],
    family: Family | Sequence[Family] | None = None,
    *,
    runs: int = DEFAULT_RUNS,
    seed: int = 0,
    procedures: ProceduresArgument = None,
    estimands: EstimandsArgument = None,
    keep_statistics: bool = False,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    workers: int | None = None,
    client: "Client | str | None" = None,
    device: DeviceChoice = None,
    batch_size: int | None = None,
) -> Simulation:
    """Draw studies, fit their controls and test their trials, compiled and in batches.

    Args:
        scenario: One scenario, or a list such as `oj.grid` makes. In place of a scenario, a JAX
            function from a key to ((control_time, control_event), (trial_time, trial_event)).
            A time from it that is not finite stops the simulation with an error.
        family: What is fitted; by default the true family. From a list, each run chooses by AIC.
            Only a family with kinks in several parameters at once is fitted one run at a time.
            With a competing event it serves both causes, and by default each has its true family.
        procedures: By default the paper's seven. A list of names, of tests from `oj.method` and of
            functions of an `oj.Replicate`; or a dict from labels to those, or to dicts of
            `oslr_test`'s options. A failed fit fails such a function only if it uses the fit.
        estimands: For `performance()`, a dict from labels to functions of the fitted curve, as
            `fit.estimate` takes them. A pair (function, true value) states the truth. Each
            procedure's hazard ratio is measured too, and with `{}` nothing else is.
        keep_statistics: Keep every run's Z and estimates, at 32 bytes for each.
        checkpoint: A folder for finished chunks. The same call resumes from it.
        progress: Show a progress bar on standard error. Even without one, a study with more than
            a minute left says so after a few seconds, with what makes it slow.
        workers: Threads to use; by default enough for every accelerator, or for every core within
            a container's quota.
        client: A dask.distributed client, or a scheduler's address, to run on. A worker with
            another oslrjax or JAX is refused, a worker's own error is raised as it is, and a lost
            scheduler ends the study with a message.
        device: "cpu", "gpu", or a list of JAX devices; by default JAX's own choice. Drawing,
            fitting, sorting and testing all stay on an accelerator.
        batch_size: Runs in one compiled call; by default fitted to the cache or the device. It is
            halved whenever memory runs out.

    The result depends on the seed, the scenario and the number of runs, not on the last six.
    Ctrl-C stops it within about two seconds, or when a compilation ends. Work is handed in every
    few seconds, so a checkpoint loses little.

    >>> curve = oj.families.exponential.at(rate=0.7)
    >>> scenario = oj.Scenario(control=curve, n_control=50, n_trial=50, accrual=2, follow_up=3)
    >>> runs = oj.simulate(scenario, runs=4000, procedures=["uncorrected_wu", "corrected_wu"])
    >>> runs.rates(alpha=0.05, alternative="two-sided")["rate"].round(2).tolist()
    [0.16, 0.05]
    """
    is_grid = isinstance(scenario, list | tuple)
    scenarios = scenario if isinstance(scenario, list | tuple) else [scenario]
    tests, requests = parse_procedures(procedures), parse_estimands(estimands)
    return run_jobs(
        [make_job(source, family, tests, seed, requests) for source in scenarios],  # type: ignore[arg-type]
        runs,
        is_grid=is_grid,
        keep_statistics=keep_statistics,
        checkpoint=checkpoint,
        progress=progress,
        workers=workers,
        client=client,
        device=device,
        batch_size=batch_size,
    )


def run_jobs(
    jobs: Sequence[Job],
    runs: int,
    *,
    is_grid: bool = True,
    keep_statistics: bool = False,
    checkpoint: PathLike | None = None,
    progress: bool = False,
    workers: int | None = None,
    client: "Client | str | None" = None,
    device: DeviceChoice = None,
    batch_size: int | None = None,
) -> Simulation:
    """Make so many runs of each job, with `simulate`'s options, and warn of what they show.

    With `is_grid`, the result's tables start with the columns of each scenario.
    """
    check_count("The number of scenarios", len(jobs), 1, MAX_SCENARIOS)
    runs = check_count("runs", runs, 1, MAX_RUNS)
    keep = check_flag("keep_statistics", keep_statistics)
    threads = None if workers is None else check_count("workers", workers, 1, _MAX_WORKERS)
    batch = None if batch_size is None else check_count("batch_size", batch_size, 1, _MAX_BATCH)
    if keep:
        _check_room_to_keep(jobs, runs)
    if client is not None and (threads or not isinstance(device, str | None)):
        raise InputError("A cluster has its own workers. Leave out workers, and name the device.")
    jobs = _pad_short_jobs(jobs, runs)
    # The devices of a cluster are not this machine's, which then only decides the chunks.
    local_device = device if client is None else "cpu"
    placement = choose_placement(local_device, batch, is_long_study(jobs, runs))

    store = None if checkpoint is None else Checkpoint(checkpoint, jobs, runs, keep)
    totals = [RunningTotal(runs) for _ in jobs]
    stored_chunks: list[list[Chunk]] = [[] for _ in jobs]
    if store:
        jobs = store.jobs
        for chunk, tally in store.read_finished():
            totals[chunk.job].add(chunk, tally)
            stored_chunks[chunk.job].append(chunk)
    unfinished = [index for index, total in enumerate(totals) if total.finished_runs < runs]

    def missing_chunks() -> Iterator[Chunk]:
        for index in unfinished:
            size = placement.choose_chunk(jobs[index], runs)
            yield from _fill_gaps(index, stored_chunks[index], runs, size)

    worker = Worker(jobs, runs, placement, keep)
    if client is None:
        results = run_locally(worker, unfinished, missing_chunks(), threads)
    else:
        assert isinstance(device, str | None)
        results = run_on_cluster(
            client, jobs, missing_chunks(), runs=runs, device=device, batch=batch, keep=keep
        )
    all_runs, stored_runs = runs * len(jobs), sum(total.finished_runs for total in totals)
    forecast = Forecast(all_runs - stored_runs, worker.explain_slowness)
    with progress_bar(progress, stored_runs, all_runs) as advance_bar, contextlib.closing(results):
        for chunk, tally in results:
            if store:
                store.write(chunk, tally)
            totals[chunk.job].add(chunk, tally)
            advance_bar(tally.runs)
            forecast.advance(tally.runs)

    tallies = tuple(total.finish() for total in totals)
    notes = _diagnose(jobs, tallies)
    for note in notes:
        warn(note)
    repeat = None
    if all_runs <= _MAX_REPEATED_RUNS and not any(job.resamples for job in jobs):
        repeat = functools.partial(_repeat_with_estimates, tuple(jobs), runs, keep)
    return Simulation(
        runs=runs,
        jobs=tuple(jobs),
        tallies=tallies,
        is_grid=is_grid,
        repeat_with_estimates=repeat,
        notes=(*store.notes, *notes) if store else tuple(notes),
    )


def _check_room_to_keep(jobs: Sequence[Job], runs: int) -> None:
    statistics = 0
    for job in jobs:
        statistics += len(job.procedures)
        if job.estimands is not None:
            # Each procedure may estimate a hazard ratio and its logarithm.
            statistics += 2 * len(job.procedures) + len(job.estimands)
    if runs * statistics * _BYTES_PER_KEPT_STATISTIC > _MAX_KEPT_BYTES:
        raise InputError(
            "keep_statistics would take over 8 GB. Leave it out, or use fewer runs.",
            option="keep_statistics",
        )


def _pad_short_jobs(jobs: Sequence[Job], runs: int) -> Sequence[Job]:
    """In a grid of many sizes, let short jobs share their compiled code.

    Padding at most doubles the work, which for a short job is less than compiling for its size.
    """
    sizes = {(job.scenario.n_control, job.scenario.n_trial) for job in jobs}
    if len(sizes) <= 2:
        return jobs
    return [job.with_padding() if job.is_short(runs) else job for job in jobs]


def _fill_gaps(job: int, stored: Sequence[Chunk], runs: int, size: int) -> Iterator[Chunk]:
    """Yield chunks of up to `size` for the runs before, between and after the stored chunks."""
    gap_starts = [0, *(chunk.last for chunk in stored)]
    gap_ends = [*(chunk.first for chunk in stored), runs]
    for start, end in zip(gap_starts, gap_ends, strict=True):
        for first in range(start, end, size):
            yield Chunk(job=job, first=first, last=min(first + size, end))


def _repeat_with_estimates(jobs: Sequence[Job], runs: int, keep: bool) -> Simulation:
    measuring = [dataclasses.replace(job, estimands=(), quiet=True) for job in jobs]
    return run_jobs(measuring, runs, keep_statistics=keep)


def _diagnose(jobs: Sequence[Job], tallies: Sequence[Tally]) -> list[Note]:
    """Gather the runs' notes, the first scenario that extrapolates, and the worst failures."""
    notes = sorted({note for tally in tallies for note in tally.notes})
    for job in jobs:
        if isinstance(job.scenario, Scenario) and not job.quiet:
            warnings, _ = diagnose_extrapolation(job.scenario)
            if warnings:
                notes.append(warnings[0])
                break
    return notes + _diagnose_failures(jobs, tallies)


class _FailureCount(NamedTuple):
    failed_runs: int
    subject: str
    scenario_number: int


def _diagnose_failures(jobs: Sequence[Job], tallies: Sequence[Tally]) -> list[Note]:
    """Warn of the procedure and of the estimand that failed most, if that was often."""
    runs = tallies[0].runs
    procedures: list[_FailureCount] = []
    estimands: list[_FailureCount] = []
    for number, (job, tally) in enumerate(zip(jobs, tallies, strict=True), 1):
        for label, failed in zip(job.labels, tally.rejections.failed, strict=True):
            procedures.append(_FailureCount(int(failed), label, number))
        if performance := tally.performance:
            for label, failed in zip(performance.labels, performance.failed(runs), strict=True):
                estimands.append(_FailureCount(int(failed), f"The estimand {label!r}", number))

    notes = []
    for candidates, affected in ((procedures, "Rates"), (estimands, "Its measures")):
        worst = max(candidates, key=lambda failures: failures.failed_runs, default=None)
        if worst and worst.failed_runs > _TOLERATED_FAILURES * runs:
            where = f" of scenario {worst.scenario_number}" if len(jobs) > 1 else ""
            text = (
                f"{worst.subject} failed in {worst.failed_runs:,} of {runs:,} runs{where}. "
                f"{affected} are over the other runs, so they may be biased; see the column "
                "'failed'."
            )
            notes.append(caveat("failed_runs", text, failed=worst.failed_runs, runs=runs))
    return notes
