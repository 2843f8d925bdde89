"""A design's planned looks, and the bounds that they give a trial with its own correlation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .boundaries import final_bound, spending_bounds

# A bound is a smooth function of the correlation, so a simulation interpolates it between the
# runs that lie between these quantiles.
_GROUPS = (0, 0.002, 0.02, 0.15, 0.5, 0.85, 0.98, 0.998, 1)


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """Each tuple has one value for each planned look."""

    times: tuple[float, ...]
    # The cumulative level: the true one, and that which the bounds spend if Z is normal.
    spent: tuple[float, ...]
    nominal: tuple[float, ...]
    efficacy: tuple[float, ...]
    futility: tuple[float, ...]
    binding: bool = False
    # How many of the first bounds stay as planned, whatever the correlation.
    fixed: int = 0
    # The share of the trial's own variance in the correlation that is taken from its events.
    w: float = 0.0
    information: tuple[float, ...] = field(compare=False)

    def relied_on(self, number: int) -> float:
        """A look's futility bound as far as the level goes."""
        return self.futility[number - 1] if self.binding else math.inf

    def bounds(
        self, numbers: Sequence[int], earlier: Sequence[float], correlation: np.ndarray
    ) -> list[float]:
        """For efficacy at the planned looks with these numbers. The `earlier` ones stand."""
        given = [
            *earlier,
            *(self.efficacy[k - 1] for k in numbers[len(earlier) :] if k <= self.fixed),
        ]
        spent, futility = [self.nominal[k - 1] for k in numbers], list(map(self.relied_on, numbers))
        return spending_bounds(spent, correlation, given, futility)

    def bounds_of_runs(self, correlation: np.ndarray) -> np.ndarray:
        """`bounds` at every look for each of many runs."""
        found = np.tile(self.efficacy, (len(correlation), 1))
        for k in range(max(self.fixed, 1), len(self.times)):
            adjacent = correlation[:, k - 1, k]
            if len(self.times) == 2 and self.nominal[0] < self.nominal[1]:
                found[:, 1] = final_bound(
                    self.nominal[1], self.efficacy[0], self.relied_on(1), adjacent
                )
                break
            found[:, k] = self._interpolated(found[:, :k], correlation)
        return found

    def _interpolated(self, earlier: np.ndarray, correlation: np.ndarray) -> np.ndarray:
        """Each run's next bound, from those of a few typical runs."""
        runs, k = earlier.shape

        def solved(among: np.ndarray) -> float:
            typical = earlier[among].mean(axis=0), correlation[among].mean(axis=0)
            return self.bounds(range(1, k + 2), *typical)[-1]

        # What is new since the look before decides most of a bound's variation.
        new = np.sqrt(1 - correlation[:, k - 1, k] ** 2)
        edges = np.unique(np.round(np.multiply(_GROUPS, runs)).astype(int))
        groups = np.split(np.argsort(new), edges[1:-1])

        def along_new(values: list[float]) -> np.ndarray:
            return np.interp(new, [new[own].mean() for own in groups], values)

        found = along_new(list(map(solved, groups)))
        # What is new since the one before that decides most of the rest.
        rest = np.sqrt(1 - correlation[:, max(k - 2, 0), k] ** 2)
        rest -= along_new([rest[own].mean() for own in groups])
        if k < 2 or rest.std() < 1e-6 or not np.isfinite(found).all():
            return found
        low, high = rest < rest.mean(), rest >= rest.mean()
        gaps = [solved(own) - found[own].mean() for own in (low, high)]
        return found + rest * (gaps[1] - gaps[0]) / (rest[high].mean() - rest[low].mean())
