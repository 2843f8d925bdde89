"""How uncertain the reference is: from a fit in hand, or from controls that are only planned."""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._errors import InputError
from .._family.curve import Curve
from .._inference.evidence import Evidence
from .._simulation.scenario import Censoring, Scenario
from .misjudgement import OneControl, one_control
from .quadrature import control_grid, outcomes


class Reference(NamedTuple):
    curve: Curve
    covariance: np.ndarray
    undetermined: np.ndarray
    n: float  # NaN if a publication does not say
    censoring: Censoring
    one: OneControl

    def covariance_of(self, gradients: np.ndarray, size: float) -> np.ndarray:
        """Of expected counts of about this `size` that have these rows of gradients."""
        own = (self.curve._model, self.curve._theta, self.curve._constants)
        evidence = Evidence(*own, self.covariance, self.undetermined, None)  # type: ignore[arg-type]
        covariance = evidence.variance_of(gradients, size)
        if np.isnan(covariance).any():
            raise InputError(
                "The trial's expected events depend on a parameter that the controls do not "
                "determine. Use a simpler family, or max_follow_up within the controls' follow-up."
            )
        return covariance


def reference_of(scenario: Scenario) -> Reference | None:
    """None for a known curve."""
    curve = scenario.control
    if scenario.n_control is not None:
        return _planned(curve, scenario._control_censoring, scenario.n_control)
    if not (curve._covariance.any() or curve._undetermined.any()):
        return None
    censoring = _censoring_like(curve) or scenario._trial_censoring
    return _planned(curve, censoring, 1)._replace(
        covariance=curve._covariance,
        undetermined=curve._undetermined,
        n=getattr(curve, "n", math.nan),
    )


def _planned(curve: Curve, censoring: Censoring, n: float) -> Reference:
    one = one_control(curve, censoring)
    return Reference(curve, one.covariance / n, one.undetermined, n, censoring, one)


@functools.lru_cache(maxsize=16)
def _censoring_like(fit: Curve) -> Censoring | None:
    """Censoring that gives a fit's longest time and its share of events, as far as it has them."""
    from scipy.optimize import brentq

    last = getattr(fit, "_last_time", math.nan)
    if not math.isfinite(last):
        return None
    share = getattr(fit, "events", math.nan) / getattr(fit, "n", math.nan)

    def censoring(losses: float) -> Censoring:
        return Censoring(accrual=0, follow_up=last, dropout=losses / last)

    def excess(losses: float) -> float:
        seen = outcomes(control_grid(fit, censoring(losses)))
        return seen.probability @ seen.event - share

    return censoring(brentq(excess, 0, 100, xtol=1e-4) if excess(0) > 0 > excess(100) else 0.0)
