"""The errors and the warning that oslrjax raises."""

import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


class InputError(ValueError):
    """Data, a file or an argument cannot be used. The message gives the cause and the remedy."""


class DeclarationError(InputError):
    """A declared function is not a cumulative hazard that JAX can differentiate."""


class ConvergenceError(InputError):
    """A result was asked of a fit that did not converge."""


class OslrWarning(UserWarning):
    """A result stands, but needs a caveat."""


def warn(message: str) -> None:
    """Issue an `OslrWarning` that points at the caller's line, not at ours."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, OslrWarning, stacklevel=level)
