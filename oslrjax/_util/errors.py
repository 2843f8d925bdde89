"""The errors and the warning that oslrjax raises."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])
_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


class InputError(ValueError):
    """Data, a file or an argument cannot be used. The message gives the cause and the remedy."""


class DeclarationError(InputError):
    """A declared function is not a cumulative hazard that JAX can differentiate."""


class ConvergenceError(InputError):
    """A result was asked of a fit that did not converge."""


class OslrWarning(UserWarning):
    """A result stands, but needs a caveat."""


@contextlib.contextmanager
def warnings_to(listener: Callable[[str], None]) -> Iterator[None]:
    """Within this block, and in this thread alone, `warn` calls the listener instead.

    It decides only how a warning is shown. What a result records comes from its own notes.
    """
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def warn(message: str) -> None:
    """Issue an `OslrWarning` that points at the caller's line, not at ours."""
    if listener := _listener.get():
        listener(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, OslrWarning, stacklevel=level)
