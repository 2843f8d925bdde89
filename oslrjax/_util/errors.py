"""The errors and the warning that oslrjax raises, and how their messages name an option.

A message names an option through `option`, which gives `t_max=` in Python and `--t-max` under the
command line. So no message is ever rewritten, and no code needs to read one.
"""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])
_listener: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)
# From an option's name and any value to its flag, or to None if the running command has none.
FlagSpelling = Callable[[str, object], str | None]
_flag_spelling: ContextVar[FlagSpelling | None] = ContextVar("flag_spelling", default=None)


class InputError(ValueError):
    """Data, a file or an argument cannot be used. The message gives the cause and the remedy.

    Attributes:
        option: The name of the argument that is at fault, if it is one.
        kind: A fixed name for the cause, if a program may want to tell it from others. For input
            that only looks like a mistake, it is what `confirm=` takes.
        cause: The message without a `remedy` that was given apart. A report shows this for a test
            or plot that it tried unasked, where advice on what to pass would be out of place.
    """

    def __init__(
        self, message: str, *, remedy: str = "", option: str | None = None, kind: str | None = None
    ) -> None:
        super().__init__(f"{message} {remedy}" if remedy else message)
        self.cause, self.option, self.kind = message, option, kind

    def with_remedy(self, remedy: str) -> "InputError":
        """Return the same refusal with a further remedy, which only the caller knows of."""
        extended = InputError(f"{self} {remedy}", option=self.option, kind=self.kind)
        extended.cause = self.cause
        return extended


class DeclarationError(InputError):
    """A declared function is not a cumulative hazard that JAX can differentiate."""


class ConvergenceError(InputError):
    """A result was asked of a fit that did not converge."""


class OslrWarning(UserWarning):
    """A result stands, but needs a caveat."""


def option(name: str, value: object = None) -> str:
    """An option as the user would type it: `method='cox'` in Python, `--method cox` in a shell."""
    spell_flag = _flag_spelling.get()
    if spell_flag is not None and (flag := spell_flag(name, value)) is not None:
        return flag
    return f"{name}=" if value is None else f"{name}={value!r}"


def option_name(name: str) -> str:
    """An option as the subject of a sentence: `t_max` in Python, `--t-max` in a shell."""
    spell_flag = _flag_spelling.get()
    return (spell_flag and spell_flag(name, None)) or name


def refuse_options(reason: str, /, **options: object) -> None:
    """Refuse the first of these options that was given, which is one that is not None or False."""
    for name, value in options.items():
        if value is not None and value is not False:
            raise InputError(f"{option(name)} {reason}.", option=name)


def by_interface(*, python: str, shell: str) -> str:
    """The words for this user, where a remedy differs by more than the spelling of an option."""
    return python if _flag_spelling.get() is None else shell


@contextlib.contextmanager
def options_as_flags(spell_flag: FlagSpelling) -> Iterator[None]:
    """Within this block, and in this thread alone, messages name the command line's flags."""
    token = _flag_spelling.set(spell_flag)
    try:
        yield
    finally:
        _flag_spelling.reset(token)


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


def suppress_warnings() -> contextlib.AbstractContextManager[None]:
    """Within this block, and in this thread alone, `warn` shows nothing."""
    return warnings_to(lambda message: None)


def warn(message: str) -> None:
    """Issue an `OslrWarning` that points at the caller's line, not at ours."""
    if listener := _listener.get():
        listener(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, OslrWarning, stacklevel=level)
