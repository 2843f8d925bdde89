"""Recognising the numbers that stand for "unknown" in registries, such as 999 and −9.

Such a number is taken for a code only if it also stands apart from the other values, so that a
real 99 among 97 and 98 passes. Both the readers of files and the formulas ask here.
"""

import itertools
import re

import numpy as np
from numpy.typing import NDArray

# Such as 99, 998, 999.9, 888 and 5555.
_CODE = re.compile(r"9{2,}[78]?(\.9+)?|8{3,}|7{3,}|(\d)\2{3,}")
# A registry may have several codes beside each other, such as 997, 998 and 999.
_MAX_CODES = 4
# Codes of one digit, and negative ones, are looked for only among at least so many values.
_MIN_VALUES = 10
# A time is too common if so many patients have it, and so many times as many as any other time.
_MIN_SHARING = 5
_MIN_EXCESS = 4


def _looks_like_code(size: float) -> bool:
    return _CODE.fullmatch(f"{size:.10g}") is not None


def find_unknown_codes(values: np.ndarray) -> list[float]:
    """Return a covariate's innermost code at each end. The values beyond it are codes too."""
    values = values[np.isfinite(values)]
    distinct = np.unique(values)
    non_negative = distinct[distinct >= 0]
    negative_sizes = -distinct[distinct < 0]  # falling
    upper = _find_outlying_code(distinct[distinct > 0][::-1])
    lower = _find_outlying_code(negative_sizes)
    if len(non_negative) > 1 and len(values) >= _MIN_VALUES:
        # Among the small numbers of a grade or a sex, one digit is enough.
        if set(non_negative[:-1]) <= {0, 1, 2, 3, 4} and non_negative[-1] == 9:
            upper = 9 if np.sum(values == 9) > 1 else upper
        if _are_negative_codes(values, negative_sizes, non_negative):
            lower = negative_sizes[-1]
    codes = [upper, None if lower is None else -lower]
    return [float(code) for code in codes if code is not None]


def _find_outlying_code(falling: np.ndarray) -> float | None:
    """Among distinct sizes, from the largest, return the first code that is far above the next."""
    for code, below in itertools.pairwise(falling[: _MAX_CODES + 1]):
        if not _looks_like_code(code):
            break
        min_ratio = 1.5 if code > 100 else 3
        if code > min_ratio * below:
            return code
    return None


def _are_negative_codes(values: np.ndarray, sizes: np.ndarray, non_negative: np.ndarray) -> bool:
    """Whether up to three negative values, such as −1 or −9, lie well below all the others."""
    if not 0 < len(sizes) <= 3:
        return False
    if not all(size in (*range(1, 10), 77, 88) or _looks_like_code(size) for size in sizes):
        return False
    innermost, lowest_real = -sizes[-1], non_negative[0]
    # A centred variable has negative values too, but no gap above them.
    has_gap = lowest_real - innermost > 4 * np.median(np.diff(non_negative))
    # A lone −1 just below 0 may be a real value.
    is_convincing = innermost <= -7 or lowest_real > 1 or np.sum(values == innermost) > 2
    return bool(has_gap and is_convincing)


def flag_coded_times(time: np.ndarray, event: np.ndarray) -> NDArray[np.bool_]:
    """Flag the follow-up times that are probably codes.

    A code stands apart from the longest times, or is shared by far more patients than any other
    time is. One long survivor, or censoring of everyone at one time, is no reason to think so.
    """
    distinct, counts = np.unique(time, return_counts=True)
    falling = distinct[::-1]
    for place, (code, below) in enumerate(itertools.pairwise(falling[: _MAX_CODES + 1])):
        if not _looks_like_code(code):
            break
        is_repeated = np.sum(time >= code) > 1
        has_unusual_gap = code - below > 7 * _estimate_top_gap(falling[place + 1 :])
        min_ratio = 1.5 if is_repeated or has_unusual_gap else 3
        if below > 0 and code > min_ratio * below:
            return time >= code

    # Among longer times, 999 shows only by how often it occurs.
    longest = falling[0]
    is_common = counts >= _MIN_SHARING
    for code, count in zip(distinct[is_common], counts[is_common], strict=True):
        could_be_end_of_study = code == longest and not event[time == code].any()
        if _looks_like_code(code) and not could_be_end_of_study:
            other_counts = counts[(distinct != code) & (distinct > 0) & (distinct < longest)]
            if len(other_counts) >= _MIN_VALUES and count > _MIN_EXCESS * other_counts.max():
                return time == code
    return np.zeros(len(time), dtype=bool)


def _estimate_top_gap(falling: np.ndarray) -> float:
    """Estimate the gap to be expected above these distinct times, from their ten highest gaps.

    In an exponential tail, k times the k-th gap from the top has the same mean for every k (Rényi
    1953). The gap above these times would be the first, so theirs count from 2.
    """
    gaps = -np.diff(falling[:11])
    return float(np.mean(gaps * np.arange(2, len(gaps) + 2))) if len(gaps) else 0.0
