"""Counts of rejections at many levels, which take the same memory for any number of runs.

The user chooses a level only after the simulation. So each p-value is counted in the bin between
two neighbouring `LEVELS`, and the rejections at a level are the total of the bins up to it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._inference import ALTERNATIVES, Statistic
from .._util import InputError, option

# Multiples of 0.00001 up to 0.001, of 0.0005 up to 0.25, and of 0.01 up to 0.99. Checkpoints hold
# counts at these levels, so changing them needs a new version of that format.
LEVELS = np.concatenate(
    [np.arange(1, 100) / 100_000, np.arange(2, 501) / 2000, np.arange(26, 100) / 100]
)
# A bootstrap's p-value such as 25/1000 must reject at 0.025, whatever its last bit.
_ROUNDING_SLACK = 1 + 1e-12


def count_by_level(pvalues: np.ndarray) -> np.ndarray:
    """Count the p-values in each bin (previous level, level]. NaN falls in none.

    The shape goes from (..., runs) to (..., levels).
    """
    rows = np.sort(pvalues.reshape(-1, pvalues.shape[-1]))
    cumulative = [np.searchsorted(row, LEVELS * _ROUNDING_SLACK, "right") for row in rows]
    return np.diff(cumulative, prepend=0).reshape(*pvalues.shape[:-1], -1)


def find_level(alpha: float) -> int | None:
    """Return the position of `alpha` in `LEVELS`, or None if nothing is counted at it."""
    matches = np.flatnonzero(np.isclose(LEVELS, alpha, rtol=1e-9, atol=0))
    return int(matches[0]) if len(matches) else None


@dataclass(frozen=True, kw_only=True)
class Rejections:
    """What the procedures decided in some runs.

    Attributes:
        counts: The p-values in each bin, shape (procedures, alternatives, levels).
        failed: The runs in which each procedure gave no p-value, shape (procedures,).
        refused: The runs in which the controls contradicted the model, shape (procedures,). They
            reject nothing. It is None if no procedure checks the model.
        kept: If asked for, Z and the p-value of each alternative, shape (runs, procedures, 4).
    """

    counts: np.ndarray
    failed: np.ndarray
    refused: np.ndarray | None = None
    kept: np.ndarray | None = None

    @classmethod
    def count(cls, statistics: Sequence[Statistic], keep: bool) -> Self:
        """Count the rejections, given for each procedure its statistics in all the runs."""
        z = np.stack([statistic.z for statistic in statistics])
        pvalues = np.stack([statistic.tails().T for statistic in statistics])
        failed = np.isnan(z) | np.isnan(pvalues).any(axis=1)
        refused = np.zeros_like(failed)
        for row, statistic in enumerate(statistics):
            if statistic.refused is not None:
                refused[row] = statistic.refused & ~failed[row]
        z = np.where(refused, np.nan, z)
        pvalues = np.where((failed | refused)[:, None], np.nan, pvalues)

        can_refuse = any(statistic.refused is not None for statistic in statistics)
        return cls(
            counts=count_by_level(pvalues),
            failed=failed.sum(axis=1),
            refused=refused.sum(axis=1) if can_refuse else None,
            kept=np.concatenate([z[:, None], pvalues], axis=1).transpose(2, 0, 1) if keep else None,
        )

    def __add__(self, other: "Rejections") -> "Rejections":
        """The counts of both. Kept statistics are left to the caller, who knows their order."""
        return Rejections(
            counts=self.counts + other.counts,
            failed=self.failed + other.failed,
            refused=None if self.refused is None else self.refused + other.refused,
        )

    def count_without_pvalue(self) -> int:
        """Count the pairs of a run and a procedure that failed or were refused."""
        return int(self.failed.sum() + (0 if self.refused is None else self.refused.sum()))

    def at(self, alpha: float, alternative: str) -> np.ndarray:
        """The runs in which each procedure rejects at the level `alpha`, shape (procedures,)."""
        side = ALTERNATIVES.index(alternative)
        if self.kept is not None:
            return np.sum(self.kept[:, :, 1 + side] <= alpha * _ROUNDING_SLACK, axis=0)
        position = find_level(alpha)
        if position is None:
            raise InputError(
                f"Rejections were not counted at alpha={alpha:g}. Use a multiple of 0.00001 up to "
                "0.001, of 0.0005 up to 0.25 or of 0.01, or simulate with "
                f"{option('keep_statistics', True)}.",
                option="alpha",
            )
        return self.counts[:, side, : position + 1].sum(axis=1)
