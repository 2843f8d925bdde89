"""The times that a reference speaks for, and what is said of any others."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from .._data import Cohort
from .._runtime import Array
from .._util import Note, TimeMetadata, caveat

_FAR_BEYOND, MUCH_BEYOND = 1.5, 0.2
# Less than this part of a patient at risk is no information.
_WEIGHTLESS = 0.05


class Departure(NamedTuple):
    """How the controls depart from a fitted model, in m smooth terms (`_fitting/departure.py`)."""

    coefficients: Array
    # Shape (m, m): that of the coefficients if the model is right.
    covariance: Array
    # Shape (parameters, m): the terms' regression on the model's own scores.
    explained: Array
    # The terms see (covariates − centre) @ whitening.
    centre: Array | None
    whitening: Array | None


class LifeTable(NamedTuple):
    """The controls in k intervals of time. It has sums over patients, and no patient's row."""

    edges: Array
    person_time: Array
    # The events that the reference expects of the controls.
    expected: Array
    # None for a reference that has no model to depart from.
    departure: Departure | None = None


class Milestone(NamedTuple):
    """The one point of their curve that is known of the controls."""

    time: float
    survival: float
    # Of log Λ at that time, from whatever was published but a median's interval.
    variance: float
    # From a median's interval; 0 without one.
    log_median_se: float


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["span", "life_table"],
    meta_fields=["time_metadata", "milestone"],
)
@dataclass(frozen=True, eq=False)
class Scope:
    # The first and the last time at which controls were at risk; None if that is not known.
    span: Array | None = None
    time_metadata: TimeMetadata = TimeMetadata()
    # A saved fit has one. That of a fresh fit is made from its rows when a test needs it.
    life_table: LifeTable | None = None
    milestone: Milestone | None = None

    @classmethod
    def between(cls, first: float, last: float, time_metadata: TimeMetadata) -> "Scope":
        return cls(np.array([first, last], float), time_metadata)

    @classmethod
    def of(cls, rows: Cohort, time: np.ndarray, time_metadata: TimeMetadata) -> "Scope":
        """Of controls who were seen until these times."""
        entry = 0 * time if rows.entry is None else rows.entry
        if rows.weight is None:
            return cls.between(entry.min(), time.max(), time_metadata)
        weights, least = rows.weight, _WEIGHTLESS * min(1.0, rows.weight.mean())

        def reached(times: np.ndarray) -> float:
            order = np.argsort(times)
            return times[order][np.argmax(np.cumsum(weights[order]) >= least)]

        return cls.between(reached(entry), -reached(-time), time_metadata)

    @property
    def first(self) -> float:
        return 0.0 if self.span is None else self.span[0]

    @property
    def last(self) -> float:
        return math.nan if self.span is None else self.span[1]

    def outside(self, times: np.ndarray) -> list[Note]:
        """Warnings for values at these times."""
        notes, early = [], times[(times > 0) & (times < self.first)]
        if np.any(times > self.last * (1 + 1e-9)):
            asked = f"Time {times.max():.6g}" if np.isfinite(times.max()) else "An infinite time"
            text = (
                f"{asked} is beyond the controls' last time, {self.last:.6g}, so the value there "
                "is an extrapolation by the family."
            )
            notes.append(caveat("extrapolation", text, time=times.max(), last=self.last))
        if len(early):
            text = (
                f"No control was at risk before time {self.first:.6g}, so the value at "
                f"{early.min():.6g} is an extrapolation by the family."
            )
            notes.append(caveat("before_entry", text, time=early.min(), first=self.first))
        return notes

    def extrapolation(
        self, longest: float, share: float, cap: str
    ) -> tuple[list[Note], list[Note]]:
        """A warning or a note on a trial with this `share` of its expected events after `last`."""
        if not (longest > self.last * (1 + 1e-9) and share > 1e-9):
            return [], []
        serious = share > MUCH_BEYOND or (longest > _FAR_BEYOND * self.last and share > 1e-3)
        portion = f"{share:.0%}" if share >= 0.005 else "under 1%"
        text = (
            f"Trial follow-up ({longest:.4g}) goes {'far ' if serious else ''}beyond the controls' "
            f"({self.last:.4g}), and {portion} of the expected events rest on extrapolation."
        )
        figures = {"longest": longest, "last": self.last, "share": share}
        if not serious:
            return [], [Note("extrapolation", text, is_warning=False, **figures)]
        remedy = f" Check that both use one unit of time, or set {cap}={self.last:.4g}."
        return [caveat("extrapolation", text + remedy, **figures)], []
