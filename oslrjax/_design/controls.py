"""How uncertain the reference is: from a fit in hand, or from controls that are only planned."""

import functools
import math
from typing import NamedTuple

import numpy as np

from .._models import ParametricReference, reference_of
from .._protocol import Contrast
from .._simulation import (
    Censoring,
    PatientMix,
    Scenario,
    Setting,
    check_covariate_rank,
    longest_follow_up,
)
from .._util import InputError
from .estimation_error import OneControl, one_control
from .quadrature import control_grid, outcomes, still_observed

# The number expected at risk when the last one leaves, as a geometric mean: exp(−Euler's γ).
_AT_THE_LAST_TIME = 0.56


class Controls(NamedTuple):
    curve: ParametricReference
    n: float  # NaN if a publication does not say
    censoring: Censoring
    one: OneControl

    def covariance_of(self, gradients: np.ndarray, size: float) -> np.ndarray:
        """Of expected counts of about this `size` that have these rows of gradients."""
        sizes = np.full(len(gradients), size)
        covariance = self.curve.uncertainty(Contrast.of_reference(sizes, gradients, sizes)).variance
        if np.isnan(covariance).any():
            raise InputError(
                "The trial's expected events depend on a parameter that the controls do not "
                "determine. Use a simpler family, or max_follow_up within the controls' follow-up."
            )
        return covariance


def controls_of(scenario: Scenario, setting: Setting) -> Controls | None:
    """None for a known curve."""
    curve, patients = reference_of(scenario.control), setting.control_patients
    if scenario.n_control is not None:
        return _planned(curve, setting.controls, patients, scenario.n_control)
    if curve.is_known:
        return None
    censoring = censoring_like(curve, patients) or setting.trial
    return Controls(
        curve.for_new_trials(setting.mix),
        curve.n_controls,
        censoring,
        one_control(curve, censoring, patients),
    )


def _planned(
    curve: ParametricReference, censoring: Censoring, patients: PatientMix | None, n: float
) -> Controls:
    if patients is not None:
        check_covariate_rank(patients.designs, patients.columns)
    one = one_control(curve, censoring, patients)
    return Controls(
        curve.replace(covariance=one.covariance / n, undetermined=one.undetermined, errors=()),
        n,
        censoring,
        one,
    )


def last_at_risk(
    curve: ParametricReference, censoring: Censoring, patients: PatientMix | None, n: int
) -> float:
    """A typical longest time among `n` controls that are yet to be drawn."""
    grid = control_grid(curve, censoring, patients)
    at_risk = n * still_observed(grid, None) * (np.exp(-grid.own) @ grid.shares)
    if at_risk[-1] >= _AT_THE_LAST_TIME:
        return longest_follow_up(censoring)
    return float(np.interp(-_AT_THE_LAST_TIME, -at_risk, grid.time))


@functools.lru_cache(maxsize=16)
def censoring_like(fit: ParametricReference, patients: PatientMix | None) -> Censoring | None:
    """Censoring that gives a fit's longest time and its share of events, as far as it has them."""
    from scipy.optimize import brentq

    last = float(fit.scope.last)
    if not math.isfinite(last):
        return None
    share = fit.n_events / fit.n_controls

    def censoring(losses: float) -> Censoring:
        return Censoring(accrual=0, follow_up=last, dropout=losses / last)

    def excess(losses: float) -> float:
        seen = outcomes(control_grid(fit, censoring(losses), patients))
        return seen.probability @ seen.event - share

    return censoring(brentq(excess, 0, 100, xtol=1e-4) if excess(0) > 0 > excess(100) else 0.0)
