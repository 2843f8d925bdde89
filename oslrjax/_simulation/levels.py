"""The levels at which p-values are counted."""

import numpy as np

# Checkpoints store counts at these levels; changing them needs a new format version.
LEVELS = np.concatenate(
    [np.arange(1, 100) / 100_000, np.arange(2, 501) / 2000, np.arange(26, 100) / 100]
)


def binned(pvalues: np.ndarray) -> np.ndarray:
    """Along the last axis, how many are in (previous level, level]."""
    rows = np.sort(pvalues.reshape(-1, pvalues.shape[-1]))
    # A bootstrap p-value such as 25/1000 must count at 0.025, whatever its last bit.
    reached = [np.searchsorted(row, LEVELS * (1 + 1e-12), "right") for row in rows]
    return np.diff(reached, prepend=0).reshape(*pvalues.shape[:-1], -1)


def place_of(alpha: float) -> int | None:
    return next(iter(np.flatnonzero(np.isclose(LEVELS, alpha, rtol=1e-9, atol=0)).tolist()), None)
