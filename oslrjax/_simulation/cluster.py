"""Running chunks on a dask.distributed cluster.

The study is pickled once, with the user's families and tests, and each chunk is a task. The
scheduler repeats the chunks of a worker that is lost. Only the submitting process adds up the
results and writes the checkpoint.
"""

import contextlib
import itertools
import os
import pickle
import secrets
import sys
import threading
from collections.abc import Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING, NamedTuple

import jax

from .._runtime import source_digest
from .._storage import Probes, find_changed_probe
from .._util import InputError
from .._version import __version__
from .fingerprint import probe_curves
from .job import Job
from .local import Worker
from .placement import choose_placement, is_long_study
from .tally import Chunk, Tally

if TYPE_CHECKING:
    from distributed import Client, Future

_MAX_TASKS_IN_FLIGHT = 2000
_STUDIES_KEPT = 4
_CONNECTION_ERRORS = (OSError, CancelledError)

# On a worker, its latest studies by their tokens. A family that was unpickled anew for each chunk
# would be compiled each time.
_studies: dict[str, Worker] = {}
_studies_lock = threading.Lock()


class _Study(NamedTuple):
    """What is sent to the workers. The `probes` let them check that its functions arrived whole."""

    jobs: Sequence[Job]
    probes: Probes
    runs: int
    device: str | None
    batch: int | None
    keep: bool


def run_on_cluster(
    client: "Client | str",
    jobs: Sequence[Job],
    chunks: Iterable[Chunk],
    *,
    runs: int,
    device: str | None,
    batch: int | None,
    keep: bool,
) -> Generator[tuple[Chunk, Tally]]:
    """Yield finished chunks in any order. `client` may be a scheduler's address."""
    import asyncio

    try:
        import cloudpickle
        import distributed
    except ImportError:
        raise InputError("A cluster needs dask. Install oslrjax with its dask extra.") from None
    study = _Study(
        jobs=jobs, probes=probe_curves(jobs), runs=runs, device=device, batch=batch, keep=keep
    )
    waiting, token = iter(chunks), secrets.token_hex(8)
    running: set[Future] = set()
    with _connect(client) as connection, _explain_lost_scheduler(connection):
        # A task, not scattered data, so that it can be made again if its worker dies.
        payload = connection.submit(bytes, cloudpickle.dumps(study), key=f"oslrjax-study-{token}")
        completed = distributed.as_completed(loop=connection.loop)

        def submit(count: int) -> None:
            for chunk in itertools.islice(waiting, count):
                arguments = token, payload, _describe_versions(), chunk
                future = connection.submit(_run_on_worker, *arguments, pure=False)
                running.add(future)
                completed.add(future)

        try:
            submit(_MAX_TASKS_IN_FLIGHT)
            for future in completed:
                yield _fetch_result(future)
                running.remove(future)
                submit(1)
        finally:
            # If the scheduler has gone too, that must not hide why the study ended.
            after_closing = asyncio.CancelledError, AttributeError, RuntimeError
            with contextlib.suppress(*_CONNECTION_ERRORS, *after_closing):
                connection.cancel(list(running))


@contextlib.contextmanager
def _connect(client: "Client | str") -> Iterator["Client"]:
    """Use the user's client, or open one to an address and close it afterwards."""
    from distributed import Client

    with contextlib.ExitStack() as stack:
        if isinstance(client, str):
            try:
                client = stack.enter_context(Client(client, set_as_default=False))
            except (OSError, ValueError) as error:
                raise InputError(
                    f"Cannot reach a dask scheduler at {client}: {error}. Check the address.",
                    option="client",
                ) from None
        if not isinstance(client, Client):
            raise InputError(
                "client must be a dask.distributed Client or a scheduler's address.",
                option="client",
            )
        if not client.nthreads():
            print("The dask cluster has no workers yet. Waiting for one.", file=sys.stderr)
        yield client


class _WorkerFailed(Exception):
    """Carries a worker's own `OSError` past the handling of a lost connection."""


def _fetch_result(future: "Future") -> tuple[Chunk, Tally]:
    if future.status == "error" and isinstance(error := future.exception(), OSError):
        error.add_note("This happened on a dask worker.")
        raise _WorkerFailed(error)
    return future.result()


@contextlib.contextmanager
def _explain_lost_scheduler(client: "Client") -> Iterator[None]:
    """Turn the many errors by which Dask shows a lost connection into one message."""
    try:
        yield
    except _WorkerFailed as failure:
        raise failure.args[0] from None
    except Exception as error:
        if client.status == "running" and not isinstance(error, _CONNECTION_ERRORS):
            raise
        raise InputError(
            "The dask scheduler was lost, or cancelled the study. Start it again and repeat this "
            "call; with a checkpoint, it resumes."
        ) from None


def _describe_versions() -> str:
    return f"oslrjax {__version__} (source {source_digest()[:8]}) with JAX {jax.__version__}"


def _run_on_worker(token: str, payload: bytes, versions: str, chunk: Chunk) -> tuple[Chunk, Tally]:
    """The task that Dask runs for each chunk."""
    if versions != _describe_versions():
        raise InputError(f"A worker has {_describe_versions()}, not {versions}. Install the same.")
    with _studies_lock:
        if token not in _studies:
            if len(_studies) >= _STUDIES_KEPT:
                del _studies[next(iter(_studies))]
            _studies[token] = _receive_study(payload)
        worker = _studies[token]
    return worker.run(chunk)


def _receive_study(payload: bytes) -> Worker:
    # JAX would take 75% of a GPU's memory at its first use, and leave none for a second worker on
    # the same card. It reads this variable when it starts, which unpickling may make it do.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    study: _Study = pickle.loads(payload)
    if function := find_changed_probe(study.probes, probe_curves(study.jobs)):
        raise InputError(
            f"On a worker, {function} gives other values than here. Give the workers the same "
            "versions of the modules that it imports."
        )
    placement = choose_placement(study.device, study.batch, is_long_study(study.jobs, study.runs))
    return Worker(study.jobs, study.runs, placement, study.keep)
