"""The cumulative incidence of an event that another competes with (Aalen & Johansen 1978).

With S the Kaplan-Meier curve of either event, Y the number at risk and dN the events of the first
cause, the incidence is F(t) = Σ S(u−) dN(u) / Y(u) over the times u up to t. Everything here is
pure, for NumPy and JAX alike, and takes O(n log n).
"""

from typing import NamedTuple

from .._runtime import Array, Scalar, namespace
from .cohort import Cohort, apply_variance_weights, apply_weights
from .risk_sets import at_risk, events_at
from .ties import TIE_TOLERANCE, tie_cohorts


class ObservedIncidence(NamedTuple):
    """The incidence at one time. It is NaN if the cohort's follow-up ends earlier.

    Attributes:
        variance: The infinitesimal jackknife's, as in R's `survfit`.
        size: The number of patients, all followed to that time, who would be as informative.
    """

    value: Array
    variance: Array
    size: Array


class AalenJohansen:
    """The estimate for a cohort with `competing` events. Its arrays follow the sorted times.

    Attributes:
        at_risk: Y at each row's time.
        survival_before, incidence_before: S and F just before it.
        incidence: F at it, for the last of any tied rows.
    """

    def __init__(self, cohort: Cohort) -> None:
        xp = namespace(cohort.times.value)
        (cohort,) = tie_cohorts(cohort)
        self.cohort = cohort = cohort.take(xp.argsort(cohort.time))
        assert cohort.competing is not None
        self.time, self._has_either = cohort.time, cohort.event | cohort.competing
        self.at_risk = at_risk(cohort, self.time)
        self._divisor = xp.where(self.at_risk > 0, self.at_risk, 1.0)
        tied = events_at(self.time, self._has_either, cohort.weight)
        self._left = xp.where(self.at_risk - tied > 1e-12 * self.at_risk, self.at_risk - tied, 0.0)

        # Tied events share their step, so that each row can be treated alone.
        share = apply_weights(1.0 * self._has_either, cohort) / xp.where(tied > 0, tied, 1.0)
        self._survival = xp.cumprod(xp.where(share > 0, (self._left / self._divisor) ** share, 1.0))
        first_tied = xp.searchsorted(self.time, self.time, side="left")
        self._after_tied = xp.searchsorted(self.time, self.time, side="right")
        self.survival_before = xp.append(1.0, self._survival)[first_tied]
        steps = self.survival_before * apply_weights(1.0 * cohort.event, cohort) / self._divisor
        self.incidence = xp.cumsum(steps)
        self.incidence_before = xp.append(0.0, self.incidence)[first_tied]

    @property
    def last(self) -> Array:
        """The last time at which anybody is at risk."""
        return namespace(self.time).where(self.at_risk > 0, self.time, 0.0).max()

    @property
    def subdistribution_at_risk(self) -> Array:
        """Gray's (1988) number at risk, Y (1 − F) / S, which keeps those with a competing event."""
        xp = namespace(self.time)
        survival = xp.where(self.survival_before > 0, self.survival_before, 1.0)
        return self.at_risk * (1 - self.incidence_before) / survival

    def at(self, t: Scalar) -> ObservedIncidence:
        xp, cohort = namespace(self.time), self.cohort
        is_by_then = self.time <= t * (1 + TIE_TOLERANCE)
        value = xp.where(is_by_then, self.incidence, 0.0).max()

        # An event of the first cause adds a step, and one of either cause thins all later steps.
        later = value - self.incidence[self._after_tied - 1]
        thinning = xp.where(self._has_either & (self._left > 0), later, 0.0)
        jumps = cohort.event * self.survival_before / self._divisor
        jumps = xp.where(
            is_by_then, jumps - thinning / xp.where(self._left > 0, self._left, 1), 0.0
        )
        expected = xp.append(0.0, xp.cumsum(apply_weights(jumps, cohort) / self._divisor))
        influence = jumps - expected[self._after_tied]
        if cohort.entry is not None:
            missed = expected[xp.searchsorted(self.time, cohort.entry, side="right")]
            influence += xp.where(cohort.entry > 0, missed, 0.0)
        variance = apply_variance_weights(influence**2, cohort).sum()

        # With an incidence of 0 or 1 there is no variance to tell the size, so those at risk do.
        reaching = self.time >= xp.minimum(t, self.last) * (1 - TIE_TOLERANCE)
        followed = xp.where(reaching, self.at_risk / self.survival_before, 0.0)
        has_variance = variance > 1e-20
        binomial = value * (1 - value) / xp.where(has_variance, variance, 1.0)
        size = xp.where(has_variance, binomial, xp.nan_to_num(followed).max())
        is_known = (self.last >= t * (1 - TIE_TOLERANCE)) | (self._survival[-1] == 0)
        return ObservedIncidence(xp.where(is_known, value, xp.nan), variance=variance, size=size)
