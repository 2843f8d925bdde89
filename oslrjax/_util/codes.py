"""Numbers that stand for "unknown" in registries, such as 999 and -9."""

import itertools
import re

import numpy as np

_CODE = re.compile(r"9{2,}[78]?(\.9+)?|8{3,}|7{3,}|(\d)\2{3,}")


def unknown_codes(values: np.ndarray, covariate: bool = True) -> list[float]:
    """The innermost such number at each end, if it is far from all the other values."""
    distinct = np.unique(values[np.isfinite(values)])
    found = [_far(distinct[distinct > 0][::-1]), -_far(-distinct[distinct < 0])]
    rest = distinct[distinct >= 0]
    if covariate and len(rest) > 1 and np.isfinite(values).sum() >= 10:
        # Among the small numbers of a grade or a sex, one digit is enough.
        if rest[-1] == 9 and set(rest[:-1]) <= {0, 1, 2, 3, 4} and np.sum(values == 9) > 1:
            found[0] = 9
        below = -distinct[distinct < 0]
        coded = all(x in range(1, 10) or x in (77, 88) or _is_code(x) for x in below)
        # A centred variable has negative values too, but no gap above them.
        if 0 < len(below) <= 3 and coded and rest[0] + below[-1] > 4 * np.median(np.diff(rest)):
            repeated = below[-1] >= 7 or rest[0] > 1 or np.sum(values == -below[-1]) > 2
            found[1] = -below[-1] if repeated else found[1]
    return [float(code) for code in found if code]


def _is_code(size: float) -> bool:
    return bool(_CODE.fullmatch(f"{size:.10g}"))


def _far(falling: np.ndarray) -> float:
    for code, below in itertools.pairwise(falling[:5]):
        if not _is_code(code):
            break
        if code > below * (1.5 if code > 100 else 3):
            return code
    return 0.0


def coded_times(time: np.ndarray, event: np.ndarray) -> np.ndarray:
    """Which follow-up times are probably such codes.

    A code stands apart from the longest times, or is shared by far more patients than any other
    time is. One long survivor, or censoring of everyone at one time, is no reason to think so.
    """
    distinct, counts = np.unique(time, return_counts=True)
    falling = distinct[::-1]
    for place, (code, below) in enumerate(itertools.pairwise(falling[:5])):
        if not _is_code(code):
            break
        # In an exponential tail, the k-th gap from the top times k has the same mean for every k.
        gaps = -np.diff(falling[place + 1 : place + 12])
        usual_gap = np.mean(gaps * np.arange(2, len(gaps) + 2)) if len(gaps) else 0.0
        unusual = np.sum(time >= code) > 1 or code - below > 7 * usual_gap
        if code > 3 * below > 0 or (code > 1.5 * below > 0 and unusual):
            return time >= code
    # Among longer times, 999 shows only by how often it occurs.
    for code, count in zip(distinct[counts >= 5], counts[counts >= 5], strict=True):
        if _is_code(code) and (code < falling[0] or event[time == code].any()):
            others = counts[(distinct != code) & (distinct > 0) & (distinct < falling[0])]
            if len(others) >= 10 and count > 4 * others.max():
                return time == code
    return np.zeros(len(time), bool)
