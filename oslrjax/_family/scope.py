"""The times that a reference speaks for, and what is said of any others."""

import functools
import math
from dataclasses import dataclass

import jax
import numpy as np

from .._base.units import Stated
from .._runtime.arrays import Array
from .model import Rows

_FAR_BEYOND, MUCH_BEYOND = 1.5, 0.2
# Less than this part of a patient at risk is no information.
_WEIGHTLESS = 0.05


@functools.partial(jax.tree_util.register_dataclass, data_fields=["span"], meta_fields=["stated"])
@dataclass(frozen=True, eq=False)
class Scope:
    # The first and the last time at which controls were at risk; None if that is not known.
    span: Array | None = None
    stated: Stated = Stated()

    @classmethod
    def between(cls, first: float, last: float, stated: Stated) -> "Scope":
        return cls(np.array([first, last], float), stated)

    @classmethod
    def of(cls, rows: Rows, time: np.ndarray, stated: Stated) -> "Scope":
        """Of controls who were seen until these times."""
        entry = 0 * time if rows.entry is None else rows.entry.actual
        if rows.weight is None:
            return cls.between(entry.min(), time.max(), stated)
        weights, least = rows.weight, _WEIGHTLESS * min(1.0, rows.weight.mean())

        def reached(times: np.ndarray) -> float:
            order = np.argsort(times)
            return times[order][np.argmax(np.cumsum(weights[order]) >= least)]

        return cls.between(reached(entry), -reached(-time), stated)

    @property
    def first(self) -> float:
        return 0.0 if self.span is None else self.span[0]

    @property
    def last(self) -> float:
        return math.nan if self.span is None else self.span[1]

    def outside(self, times: np.ndarray, ends: bool = False) -> list[str]:
        """Warnings for values at these times, of a curve that `ends` at its last time or not."""
        found, early = [], times[(times > 0) & (times < self.first)]
        if np.any(times > self.last * (1 + 1e-9)):
            asked = f"Time {times.max():.6g}" if np.isfinite(times.max()) else "An infinite time"
            found.append(
                f"{asked} is beyond the end of the published curve, {self.last:.6g}, after which "
                "its hazard is unknown and is taken as 0. Stay within the curve."
                if ends
                else f"{asked} is beyond the controls' last time, {self.last:.6g}, so the value "
                "there is an extrapolation by the family."
            )
        if len(early):
            found.append(
                f"No control was at risk before time {self.first:.6g}, so the value at "
                f"{early.min():.6g} is an extrapolation by the family."
            )
        return found

    def extrapolation(self, longest: float, share: float, cap: str) -> tuple[list[str], list[str]]:
        """A warning or a note on a trial with this `share` of its expected events after `last`."""
        if not (longest > self.last * (1 + 1e-9) and share > 1e-9):
            return [], []
        serious = share > MUCH_BEYOND or (longest > _FAR_BEYOND * self.last and share > 1e-3)
        portion = f"{share:.0%}" if share >= 0.005 else "under 1%"
        text = (
            f"Trial follow-up ({longest:.4g}) goes {'far ' * bool(serious)}beyond the controls' "
            f"({self.last:.4g}), and {portion} of the expected events rest on extrapolation."
        )
        remedy = f" Check that both use one unit of time, or set {cap}={self.last:.4g}."
        return ([text + remedy], []) if serious else ([], [text])
