"""Numbers that stand for "unknown" in registries, such as 999 and -9."""

import itertools
import re

import numpy as np

_CODE = re.compile(r"9{2,}[78]?(\.9+)?|8{3,}|7{3,}")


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
