"""How a cohort is recruited and followed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._util import InputError, check_number

# (from this time on, this value), starting at time 0.
Steps = tuple[tuple[float, float], ...]


def as_steps(name: str, value: Any, pauses: bool = False) -> Steps:
    """A constant, or pairs of a starting time and a value that is positive, or 0 in `pauses`."""
    if not isinstance(value, list | tuple) and np.ndim(value) == 0:
        return ((0.0, check_number(name, value)),)
    try:
        pairs = [(start, level) for start, level in value]
    except (TypeError, ValueError):
        pairs = []
    steps = tuple(
        (
            check_number(f"A time in {name}", start, inclusive=True),
            check_number(name, level, inclusive=pauses),
        )
        for start, level in pairs
    )
    starts = [start for start, _ in steps]
    if not 0 < len(steps) <= 100 or starts[0] != 0 or sorted(set(starts)) != starts:
        raise InputError(
            f"{name} must be a number, or up to 100 pairs (from time, value) in increasing order "
            f"of time and starting at 0, such as [(0, 1.0), (0.5, 0.6)]; not {value!r:.80}."
        )
    if not any(level for _, level in steps):
        raise InputError(f"{name} is 0 throughout, so nobody is recruited. Raise one of its rates.")
    return steps


@dataclass(frozen=True, kw_only=True)
class Censoring:
    """How one cohort is recruited and followed.

    Args:
        accrual: Length of the recruitment period.
        follow_up: Time from the end of recruitment to the analysis.
        accrual_pattern: Pairs (from time, relative rate of recruitment); uniform by default.
            A rate of 0 is a pause.
        dropout: Constant hazard of being lost; −log(0.9) loses 10% in each unit of time.
        max_follow_up: No patient is followed for longer than this.
    """

    accrual: float
    follow_up: float
    accrual_pattern: Any = None
    dropout: float = 0.0
    max_follow_up: float | None = None

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            name: check_number(name, getattr(self, name), inclusive=True)
            for name in ("accrual", "follow_up", "dropout")
        }
        if self.accrual + self.follow_up == 0:
            raise InputError("accrual and follow_up are both 0, so nobody is observed. Raise one.")
        if self.max_follow_up is not None:
            checked["max_follow_up"] = check_number("max_follow_up", self.max_follow_up)
        if self.accrual_pattern is not None:
            steps = as_steps("accrual_pattern", self.accrual_pattern, pauses=True)
            checked["accrual_pattern"] = steps
            if steps[-1][0] >= self.accrual:
                raise InputError(
                    f"accrual_pattern changes at {steps[-1][0]:g}, but recruitment ends at "
                    f"{self.accrual:g}. Remove that step or lengthen accrual."
                )
        for name, value in checked.items():
            object.__setattr__(self, name, value)


def horizon_of(own: Censoring) -> float:
    """The longest time that anyone can be followed."""
    opening = next(start for start, rate in own.accrual_pattern or [(0.0, 1.0)] if rate)
    return min(own.accrual + own.follow_up - opening, own.max_follow_up or np.inf)


def recruitment_of(own: Censoring) -> tuple[np.ndarray, np.ndarray]:
    """Calendar times and the share recruited by then, which is linear between them."""
    starts, rates = np.array(own.accrual_pattern or [(0.0, 1.0)]).T
    times = np.append(starts, own.accrual)
    recruited = np.cumsum(rates * np.diff(times)) if own.accrual else np.ones(1)
    return times, np.append(0.0, recruited / recruited[-1])
