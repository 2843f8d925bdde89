"""Running chunks on a dask.distributed cluster."""

import asyncio
import contextlib
import dataclasses
import itertools
import logging
import pickle
import secrets
import sys
import threading
from collections.abc import Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

import jax

from .._runtime import source_digest
from .._util import InputError
from .._version import __version__
from .devices import placement
from .fingerprint import curve_probes, first_difference
from .job import Job
from .local import Chunk, Workshop
from .rejections import Rejections

_IN_FLIGHT = 2000
_LOST = (OSError, CancelledError, asyncio.CancelledError)
_LOGGERS = ("distributed.client", "distributed.batched", "distributed.utils", "tornado.application")
# An accelerator sizes its batch by the runs, of which a worker sees one chunk at a time.
_TYPICAL_CHUNK = 8192

# A worker's latest studies. Unpickled anew for each chunk, a family would compile each time.
_workshops: dict[str, Workshop] = {}
_lock = threading.Lock()


def _versions() -> str:
    return f"oslrjax {__version__} (source {source_digest()[:8]}) with JAX {jax.__version__}"


def _run_on_worker(
    token: str, payload: bytes, version: str, chunk: Chunk
) -> tuple[Chunk, Rejections]:
    if version != _versions():
        raise InputError(f"A worker has {_versions()}, not {version}. Install the same.")
    with _lock:
        if token not in _workshops:
            jobs, probes, runs, device, batch, keep = pickle.loads(payload)
            if changed := first_difference(probes, curve_probes(jobs)):
                raise InputError(
                    f"On a worker, {changed} gives other values than here. Give the workers the "
                    "same versions of the modules that it imports."
                )
            where = dataclasses.replace(placement(device, batch), most_runs=_TYPICAL_CHUNK)
            if len(_workshops) >= 4:
                del _workshops[next(iter(_workshops))]
            _workshops[token] = Workshop(jobs, runs, where, keep)
        workshop = _workshops[token]
    return workshop.run(chunk)


class _WorkerFailed(Exception):
    """Carries an error that a worker raised past the handling of a lost scheduler."""


def _is_no_traceback_of_a_lost_connection(record: logging.LogRecord) -> bool:
    return not (record.exc_info and isinstance(record.exc_info[1], _LOST))


@contextlib.contextmanager
def _if_scheduler_is_lost(client: Any) -> Iterator[None]:
    """One message, and not a traceback from each part of Dask that notices."""
    loggers = [logging.getLogger(name) for name in _LOGGERS]
    for logger in loggers:
        logger.addFilter(_is_no_traceback_of_a_lost_connection)
    lost = False
    try:
        yield
    except _WorkerFailed as failure:
        raise failure.args[0] from None
    except Exception as error:
        if client.status == "running" and not isinstance(error, _LOST):
            raise
        lost = True
        raise InputError(
            "The dask scheduler was lost, or cancelled the study. Start it again and repeat this "
            "call; with a checkpoint, it resumes."
        ) from None
    finally:
        # A client goes on trying to reach a lost scheduler, and closes with the same tracebacks.
        for logger in () if lost else loggers:
            logger.removeFilter(_is_no_traceback_of_a_lost_connection)


def _result(future: Any) -> tuple[Chunk, Rejections]:
    if future.status == "error" and isinstance(error := future.exception(), OSError):
        error.add_note("This happened on a dask worker.")
        raise _WorkerFailed(error)
    return future.result()


def run_on_cluster(
    client: Any,
    jobs: Sequence[Job],
    chunks: Iterable[Chunk],
    *,
    runs: int,
    device: str | None,
    batch: int | None,
    keep: bool,
) -> Generator[tuple[Chunk, Rejections]]:
    """Finished chunks in any order. The scheduler repeats those of a worker that is lost."""
    try:
        import cloudpickle
        import distributed
    except ImportError:
        raise InputError("A cluster needs dask. Install oslrjax with its dask extra.") from None
    with contextlib.ExitStack() as stack:
        if isinstance(client, str):
            try:
                client = stack.enter_context(distributed.Client(client, set_as_default=False))
            except (OSError, ValueError) as error:
                raise InputError(
                    f"Cannot reach a dask scheduler at {client}: {error}. Check the address."
                ) from None
        elif not isinstance(client, distributed.Client):
            raise InputError("client must be a dask.distributed Client or a scheduler's address.")
        if not client.nthreads():
            print("The dask cluster has no workers yet. Waiting for one.", file=sys.stderr)
        stack.enter_context(_if_scheduler_is_lost(client))
        token = secrets.token_hex(8)
        content = cloudpickle.dumps((jobs, curve_probes(jobs), runs, device, batch, keep))
        # A task, not scattered data, so that it can be made again if its worker dies.
        payload = client.submit(bytes, content, key=f"oslrjax-study-{token}")
        waiting = iter(chunks)

        def submit(count: int) -> list[Any]:
            return [
                client.submit(_run_on_worker, token, payload, _versions(), chunk, pure=False)
                for chunk in itertools.islice(waiting, count)
            ]

        running = set(submit(_IN_FLIGHT))

        @stack.callback
        def cancel_the_rest() -> None:
            # If the scheduler has gone too, that must not hide why the study ended.
            with contextlib.suppress(*_LOST, AttributeError, RuntimeError):
                client.cancel(list(running))

        completed = distributed.as_completed(running, loop=client.loop)
        for future in completed:
            yield _result(future)
            running.remove(future)
            for following in submit(1):
                running.add(following)
                completed.add(following)
