"""The pooled test of a hazard ratio, at any null value."""

import math
from collections.abc import Sequence

import numpy as np

from .._inference import OslrResult, get_analysis
from .._runtime import in_float64
from .._util import InputError
from .rubin import Rubin, rubin

# Their pooled interval inverts the pooled test. That of the others is symmetric, as in R's mice.
_INVERTED = ("default", "cox")
_STEP = 1e-3
_FARTHEST_LOG_RATIO = 32


class RatioTest:
    """Each set gives Q, the log ratio at which its Z is 0, with the variance (Q − null)² / Z².

    That variance carries whatever the set's test allowed for, and gives back its p-value when
    nothing is missing. Q is the log of the estimate, unless Z has a correction for few events.
    """

    def __init__(self, results: Sequence[OslrResult]) -> None:
        self.results = results
        self.centres = np.array([_find_centre(result) for result in results])
        self.at_null = self.rules_at(math.log(results[0].null_ratio))
        self._limits: dict[tuple[float, int], float] = {}

    def rules_at(self, log_ratio: float) -> Rubin:
        variances = [
            _variance(result, centre, log_ratio)
            for result, centre in zip(self.results, self.centres, strict=True)
        ]
        return rubin(self.centres, np.array(variances))

    def limit(self, tail: float, side: int) -> float:
        """The lower (`side` is −1) or upper confidence limit, which leaves out this `tail`."""
        # The table, the tipping point and the E-value all ask, and each search tests every set.
        if (tail, side) not in self._limits:
            self._limits[tail, side] = np.exp(self._find_log_limit(tail, side))
        return self._limits[tail, side]

    def _find_log_limit(self, tail: float, side: int) -> float:
        from scipy.optimize import brentq
        from scipy.special import stdtrit

        def half_width(rules: Rubin) -> float:
            return -stdtrit(rules.df, tail) * rules.se

        def excess(distance: float) -> float:
            return distance - half_width(self.rules_at(centre + side * distance))

        centre, symmetric = self.at_null.mean, half_width(self.at_null)
        if self.results[0].method not in _INVERTED or symmetric == 0:
            return centre + side * symmetric
        near, far = 0.0, 1.2 * symmetric
        while excess(far) * symmetric < 0:
            if abs(far) > _FARTHEST_LOG_RATIO:
                return side * far * math.inf
            near, far = far, 1.5 * far
        return centre + side * brentq(excess, near, far, xtol=1e-9)


@in_float64
def _z_at(result: OslrResult, log_ratio: float) -> float:
    z = float(get_analysis(result).outcome.test(log_ratio).z)
    if math.isnan(z):
        raise InputError(
            f"A set's test fails at a hazard ratio of {math.exp(log_ratio):.3g}, so it cannot be "
            "pooled. Use method='signed_root' or a simpler family."
        )
    return z


@in_float64
def _find_centre(result: OslrResult) -> float:
    estimate = math.log(result.hazard_ratio)
    if abs(_z_at(result, estimate)) < 1e-5:
        return estimate
    # Z is 0 at the limit that leaves out half.
    alpha = 1.0 if result.alternative == "two-sided" else 0.5
    return math.log(get_analysis(result).limit(alpha, upper=result.alternative == "less"))


def _variance(result: OslrResult, centre: float, log_ratio: float) -> float:
    if abs(centre - log_ratio) > 1e-5:
        return ((centre - log_ratio) / _z_at(result, log_ratio)) ** 2
    # That is 0/0 at the centre, where the slope of Z tells the same.
    return (2 * _STEP / (_z_at(result, centre - _STEP) - _z_at(result, centre + _STEP))) ** 2
