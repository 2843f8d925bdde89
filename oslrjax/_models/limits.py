"""A curve's functions at extreme arguments: the limit where it shows, and otherwise a refusal."""

from collections.abc import Callable

import numpy as np

from .._runtime import Array
from .._util import InputError
from . import functions
from .calculus import NOBODY_LEFT

# Up to this time, and down to its inverse, even a square is a floating-point number.
LATEST_TIME = 1e150


def check_defined(name: str, at: np.ndarray, values: np.ndarray) -> None:
    if (undefined := ~(values >= -1e-9)).any():
        raise InputError(
            f"{name} is negative or undefined at {at[undefined][0]:g} with these parameters, so it "
            "is no survival curve there. Stay within the range of the data, or use another family."
        )


def apply_limits(
    name: str,
    function: Callable[..., Array],
    at: np.ndarray,
    values: np.ndarray,
    evaluate: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """`values` are those of `function` at `at`, or at `LATEST_TIME` if that is earlier.

    `evaluate` gives it at other times.
    """
    if (
        function is functions.quantile
        and (unresolved := (at > 0) & (values < 1 / LATEST_TIME)).any()
    ):
        raise InputError(
            f"The quantile of {name} for p = {at[unresolved][0]:g} is below {1 / LATEST_TIME:g}, too "
            "small to be computed. Ask for a larger share."
        )
    late = at > LATEST_TIME
    if not late.any():
        return values
    first, second = (evaluate(np.minimum(at, time)) for time in (1e50, 1e100))
    with np.errstate(invalid="ignore"):
        settled = np.isclose(values, second, rtol=1e-10, atol=0) | np.isinf(values)
        # These times are evenly spaced in log t. A power of t falls by like factors between them,
        # and whatever rises by like steps, as log t does, has no bound.
        vanishes = np.isinf(at) & (values < 1e-3 * second) & (second < 1e-3 * first)
        unbounded = np.isinf(at) & (values > second) & (values - second > 0.999 * (second - first))
    if (unknown := late & ~(settled | vanishes | unbounded)).any():
        raise InputError(
            f"{name} can be evaluated up to time {LATEST_TIME:g}, and has not reached a limit by then, "
            f"so its value at {at[unknown][0]:g} is not known. Ask for an earlier time."
        )
    return np.select([~late | settled, vanishes], [values, 0.0], np.inf)


def survival_from_cumulative(
    cumulative: Callable[[np.ndarray], np.ndarray], time: np.ndarray
) -> np.ndarray:
    """exp(−Λ). Where it is 0 by the latest time that can be evaluated, it stays so."""
    if (time > LATEST_TIME).any():
        earlier = np.minimum(time, LATEST_TIME)
        time = np.where(cumulative(earlier) > NOBODY_LEFT, earlier, time)
    return np.exp(-cumulative(time))
