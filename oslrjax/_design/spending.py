"""Spending functions, and the bounds for futility that spend the type II error."""

import functools
import math
from numbers import Real
from typing import Any

import numpy as np

from .._util import InputError, check_number
from .boundaries import crossing, next_bound

_NAMES = {"obrien_fleming": "O'Brien-Fleming type", "pocock": "Pocock type"}


def check_spending(name: str, value: Any) -> str | float:
    if isinstance(value, str) and value in _NAMES:
        return value
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(
            f"{name} must be 'obrien_fleming', 'pocock', or the number γ of a Hwang-Shih-DeCani "
            f"function, such as -4; not {value!r}."
        )
    return check_number(name, value, -40, 40, inclusive=True)


def in_words(spending: str | float) -> str:
    return _NAMES[spending] if isinstance(spending, str) else f"Hwang-Shih-DeCani ({spending:g})"


def spent_by(spending: str | float, level: float, fractions: Any) -> np.ndarray:
    """The part of `level` that is spent by each fraction of the information."""
    from scipy.special import exprel, ndtr, ndtri

    t = np.asarray(fractions, float)
    if not isinstance(spending, str):
        spent = level * t * exprel(-spending * t) / exprel(-spending)
    elif spending == "pocock":
        spent = level * np.log1p((math.e - 1) * t)
    else:
        spent = 2 * ndtr(ndtri(level / 2) / np.sqrt(t))
    return np.where(t < 1, np.minimum(spent, level), level)


def futility_bounds(
    beta: np.ndarray, efficacy: np.ndarray, shape: np.ndarray, correlation: np.ndarray
) -> tuple[np.ndarray, float]:
    """The bounds that spend the cumulative `beta` if Z is normal about −drift · `shape`.

    The drift, which is also returned, is that at which the last one meets the bound for efficacy.
    """
    from scipy.optimize import brentq
    from scipy.special import ndtri

    @functools.cache
    def at(drift: float) -> tuple[np.ndarray, float]:
        # A stop for futility is a stop for efficacy of −Z.
        mean, below, missed = drift * shape, [], 0.0  # type: ignore[var-annotated]
        above = -efficacy - mean
        for k, spent in enumerate(beta[:-1]):
            bound = next_bound(spent - missed, below, above[:k], correlation)
            if bound > above[k]:
                bound, spent = above[k], missed + crossing(below, above[:k], above[k], correlation)
            below, missed = [*below, bound], spent
        missed += crossing(below, above[:-1], above[-1], correlation)
        return -mean[:-1] - below, ndtri(np.clip(missed, 1e-300, 1 - 1e-15)) - ndtri(beta[-1])

    low = high = -efficacy[-1] - ndtri(beta[-1])
    step = 0.25
    while at(low)[1] < 0 and step < 100:
        low, high, step = low - step, low, 2 * step
    while at(high)[1] > 0 and step < 100:
        low, high, step = high, high + step, 2 * step
    if at(low)[1] * at(high)[1] > 0:
        raise InputError("No bounds for futility give this power. Spend less early, or use none.")
    drift = brentq(lambda x: at(x)[1], low, high, xtol=1e-5) if low < high else low
    return np.append(at(drift)[0], math.inf), drift
