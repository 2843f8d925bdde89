"""What the command sets once and for good, when the whole process is its own."""

import atexit
import contextlib
import gc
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

# A command that can resume says how.
interruption_message = ContextVar("interruption_message", default="Interrupted.")
# A running command removes its partial files. Importing that here would delay --help.
before_interruption: ContextVar[Callable[[], None]] = ContextVar("cleanup", default=lambda: None)


def own_the_process() -> None:
    # A job that was started with Ctrl-C ignored, as in the background of a script, stays so.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _end_at_once)
        # Python drops its handlers while it shuts down. By then there is nothing to interrupt.
        atexit.register(signal.signal, signal.SIGINT, signal.SIG_IGN)
    # Importing and tracing make many objects that stay; searching them slows a short run.
    gc.set_threshold(2_000_000, 20, 20)
    atexit.register(gc.freeze)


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
    """From now on, whatever a user's code or its imports print goes to standard error."""
    sys.stdout = sys.stderr


def json_stream() -> TextIO | None:
    return sys.__stdout__ if sys.stdout is sys.stderr else sys.stdout
