"""What the command sets for good when it is the whole program, such as its handling of Ctrl-C."""

import atexit
import contextlib
import gc
import logging
import os
import signal
import sys
from collections.abc import Callable
from contextvars import ContextVar
from types import FrameType
from typing import NoReturn, TextIO

INTERRUPTED = 130
_STANDARD_ERROR = 2
_SHOW_CURSOR = "\x1b[?25h"
_DASK_LOGGERS = (
    "distributed.client",
    "distributed.batched",
    "distributed.utils",
    "tornado.application",
)

# A command that can resume says how.
interruption_message = ContextVar("interruption_message", default="Interrupted.")
# A running command removes its partial files. Importing that here would delay --help.
before_interruption: ContextVar[Callable[[], None]] = ContextVar("cleanup", default=lambda: None)


def take_over_process() -> None:
    """Make Ctrl-C end the program at once, and collect garbage less often."""
    # A job that was started with Ctrl-C ignored, as in the background of a script, stays so.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _end_at_once)
        # Python drops its handlers while it shuts down. By then there is nothing to interrupt.
        atexit.register(signal.signal, signal.SIGINT, signal.SIG_IGN)
    # Importing and tracing make many objects that stay; searching them slows a short run.
    gc.set_threshold(2_000_000, 20, 20)
    atexit.register(gc.freeze)
    for name in _DASK_LOGGERS:
        logging.getLogger(name).addFilter(_is_not_lost_connection)


def _is_not_lost_connection(record: logging.LogRecord) -> bool:
    """A lost scheduler gets one message from us, and not a traceback from each part of Dask."""
    import asyncio  # Dask has loaded it by now.
    import concurrent.futures

    error = record.exc_info[1] if record.exc_info else None
    lost = (OSError, asyncio.CancelledError, concurrent.futures.CancelledError)
    return not isinstance(error, lost)


def _end_at_once(signal_number: int, frame: FrameType | None) -> NoReturn:
    """End the process from the signal handler, with no `KeyboardInterrupt`.

    An exception can be swallowed by an import or a destructor. It would also wait for every
    thread, and Python crashes if it shuts down while XLA is still compiling. Nothing is lost by
    skipping that, as each output and each chunk of a checkpoint is whole once it has its name.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    before_interruption.get()()
    # A progress bar hides the cursor. The write is raw, as this may have interrupted a `print`.
    start = f"{_SHOW_CURSOR}\n" if os.isatty(_STANDARD_ERROR) else ""
    with contextlib.suppress(OSError):
        message = f"{start}{interruption_message.get()}\n"
        os.write(_STANDARD_ERROR, message.encode(errors="backslashreplace"))
    os._exit(INTERRUPTED)


def reserve_output_for_json() -> None:
    """Send whatever a user's code or its imports print to standard error."""
    sys.stdout = sys.stderr


def find_json_stream() -> TextIO | None:
    """Return the real standard output, even if it has been reserved."""
    return sys.__stdout__ if sys.stdout is sys.stderr else sys.stdout
