"""Weights for tests against non-proportional hazards: `oslr_test(..., weight=...)`.

Your own weight is a JAX function `weight(t, survival)` of time and the reference's survival at
that time. A list of weights gives their max-combo test.
"""

import math

from ._checks import check_number
from ._errors import InputError
from ._inference.weight import FlemingHarrington, Weight, Window

__all__ = ["delayed", "early", "fleming_harrington", "middle"]


def fleming_harrington(rho: float, gamma: float) -> Weight:
    """S(t)^rho (1 − S(t))^gamma, with the reference's S: rho stresses early times, gamma late."""
    return FlemingHarrington(
        check_number("rho", rho, inclusive=True), check_number("gamma", gamma, inclusive=True)
    )


def early(until: float) -> Weight:
    """Count only the time up to `until`."""
    return Window(0.0, check_number("until", until))


def middle(after: float, until: float) -> Weight:
    """Count only the time in (after, until]."""
    window = Window(check_number("after", after), check_number("until", until))
    if after >= until:
        raise InputError(f"The window ({after}, {until}] is empty. Give the earlier time first.")
    return window


def delayed(after: float) -> Weight:
    """Count only the time after `after`."""
    return Window(check_number("after", after), math.inf)
