"""Rejection counts at many levels, which take the same memory for any number of runs."""

from dataclasses import dataclass

import numpy as np

from .._inference import Statistic
from .._util import InputError, Note
from .levels import binned, place_of
from .performance import Performance


@dataclass(frozen=True)
class Rejections:
    runs: int
    # By procedure, alternative and level: the runs whose p-value is in (previous level, level].
    counts: np.ndarray
    failed: np.ndarray
    # How many runs chose each candidate family.
    selected: np.ndarray
    # By run and procedure: Z and the three p-values. None unless they were asked for.
    kept: np.ndarray | None = None
    # What the guard said where these runs were made.
    notes: frozenset[Note] = frozenset()
    # None unless estimands were asked for, and there are any.
    performance: Performance | None = None
    # By procedure: the runs in which the controls contradicted the model. They reject nothing.
    # None if no procedure checks the model.
    refused: np.ndarray | None = None

    @classmethod
    def of(
        cls, tested: list[Statistic], chosen: np.ndarray, families: int, keep: bool
    ) -> "Rejections":
        statistics = np.stack([own.z for own in tested])
        pvalues = np.stack([own.tails().T for own in tested])
        failed = np.isnan(statistics) | np.isnan(pvalues).any(axis=1)
        never = np.zeros(len(chosen), bool)
        refused = ~failed & np.stack([never if x.refused is None else x.refused for x in tested])
        statistics = np.where(refused, np.nan, statistics)
        pvalues[np.broadcast_to((failed | refused)[:, None], pvalues.shape)] = np.nan
        kept = (
            np.concatenate([statistics[:, None], pvalues], 1).transpose(2, 0, 1) if keep else None
        )
        selected = np.bincount(chosen[chosen >= 0], minlength=families)
        return cls(
            runs=len(chosen),
            counts=binned(pvalues),
            failed=failed.sum(axis=1),
            selected=selected,
            kept=kept,
            refused=refused.sum(axis=1) if any(x.refused is not None for x in tested) else None,
        )

    def __add__(self, other: "Rejections") -> "Rejections":
        """The counts of both. Kept statistics are left to the caller, who knows their order."""
        return Rejections(
            self.runs + other.runs,
            self.counts + other.counts,
            self.failed + other.failed,
            self.selected + other.selected,
            notes=self.notes | other.notes,
            performance=self.performance and self.performance + other.performance,  # type: ignore[operator]
            refused=None if self.refused is None else self.refused + other.refused,
        )

    def at(self, alpha: float, side: int) -> np.ndarray:
        if self.kept is not None:
            return np.sum(self.kept[:, :, 1 + side] <= alpha * (1 + 1e-12), axis=0)
        if (place := place_of(alpha)) is None:
            raise InputError(
                f"Rejections were not counted at alpha={alpha:g}. Use a multiple of 0.00001 up to "
                "0.001, of 0.0005 up to 0.25 or of 0.01, or simulate with keep_statistics=True."
            )
        return self.counts[:, side, : place + 1].sum(axis=1)
