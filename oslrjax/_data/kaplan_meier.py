"""The Kaplan-Meier estimator, for rows that have already been validated."""

import numpy as np
from numpy.typing import ArrayLike, NDArray


class KaplanMeier:
    """The product-limit estimate. `time` holds the distinct event times, `survival` its values.

    A patient is at risk at t if entry < t <= time; one who enters at 0 is also at risk at 0.
    """

    def __init__(
        self,
        time: ArrayLike,
        event: ArrayLike,
        *,
        entry: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        self._exit = np.array(time, dtype=float)
        self._entry = np.zeros_like(self._exit) if entry is None else np.array(entry, dtype=float)
        self._entry[self._entry == 0] = -np.inf
        self._weights = np.ones_like(self._exit) if weights is None else np.array(weights, float)
        observed = np.asarray(event, dtype=bool) & (self._weights > 0)
        self.time, step = np.unique(self._exit[observed], return_inverse=True)
        events = np.bincount(step, self._weights[observed])
        # Rounding in sums of weights must not take the curve below zero.
        self.survival = np.cumprod(1 - events / np.maximum(self.at_risk(self.time), events))

    def survival_at(self, times: ArrayLike) -> NDArray[np.float64]:
        """P(T > t): a step counts at its own time, and the last value is carried forward."""
        return np.append(1.0, self.survival)[np.searchsorted(self.time, np.asarray(times), "right")]

    def at_risk(self, times: ArrayLike) -> NDArray[np.float64]:
        """The weighted number at risk just before each time."""
        return self._weight_from(self._exit, times) - self._weight_from(self._entry, times)

    def _weight_from(self, moments: NDArray[np.float64], times: ArrayLike) -> NDArray[np.float64]:
        order = np.argsort(moments)
        later = np.append(np.cumsum(self._weights[order][::-1])[::-1], 0.0)
        return later[np.searchsorted(moments[order], np.asarray(times))]
