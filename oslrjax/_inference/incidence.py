"""The cumulative incidence at milestones, for a trial with competing events and its reference.

It takes the place of survival in `result.effects`, since one minus a Kaplan-Meier curve is then no
share of patients. Intervals are symmetric in arcsin √F, as the test of the incidence is.
"""

from typing import NamedTuple

import numpy as np

from .._data import AalenJohansen, Cohort
from .._models import ParametricReference, mean_incidence
from .._protocol import Capability, Reference, StudyEffect
from .._runtime import Array, Scalar, namespace
from .._util import InputError, option
from .survival_curves import first_entry


class IncidenceBand(NamedTuple):
    """The incidence at some times, with the standard error of its arcsine."""

    value: np.ndarray
    se: np.ndarray

    def limits(self, z: float) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper limits, so many standard errors away."""
        centre = arcsine(self.value)
        low, high = (np.clip(centre + side * z * self.se, 0, np.pi / 2) for side in (-1, 1))
        return np.sin(low) ** 2, np.sin(high) ** 2


def arcsine(incidence: Scalar) -> Array:
    xp = namespace(incidence)
    return xp.arcsin(xp.sqrt(xp.clip(incidence, 0.0, 1.0)))


def difference_from_arcsine(trial: float, reference: float, shift: float) -> float:
    """The difference in incidence whose arcsines lie `shift` further apart, about their middle.

    It uses sin²(m + d/2) − sin²(m − d/2) = sin(2m) sin(d), and so is 0 just where d is.
    """
    of_trial, of_reference = arcsine(trial), arcsine(reference)
    distance = np.clip(of_trial - of_reference + shift, -np.pi / 2, np.pi / 2)
    # Neither arcsine may leave its range, so a wide distance moves the middle inwards.
    middle = np.clip((of_trial + of_reference) / 2, abs(distance) / 2, (np.pi - abs(distance)) / 2)
    return float(np.sin(2 * middle) * np.sin(distance))


def find_incidence_start(reference: Reference, trial: Cohort) -> Scalar:
    """The first entry. An Aalen-Johansen curve is that of the patients who are event-free then."""
    start = first_entry(trial)
    if trial.entry is not None and trial.covariates is not None and (trial.entry > start).any():
        raise InputError(
            "With delayed entry, the patients at risk are not like the whole trial, so a fit with "
            "covariates has no cumulative incidence for them. Use the cause-specific test.",
            kind="capability",
        )
    return start


def observe_incidence(cohort: Cohort, times: np.ndarray) -> IncidenceBand:
    """A cohort's Aalen-Johansen curve. It is NaN after the follow-up."""
    curve = AalenJohansen(cohort)
    estimates = [curve.at(time) for time in times]
    sizes = np.array([estimate.size for estimate in estimates])
    return IncidenceBand(np.array([estimate.value for estimate in estimates]), 0.5 / sizes**0.5)


def expect_incidence(
    reference: Reference, trial: Cohort, times: np.ndarray, effect: StudyEffect
) -> IncidenceBand:
    """What the reference expects of the trial's curve, with every error that it has."""
    remedy = f"Fit the controls with {option('competing')}."
    reference.require(Capability.COMPETING, "The cumulative incidence", remedy)
    assert isinstance(reference, ParametricReference)
    start = find_incidence_start(reference, trial)
    contrast = mean_incidence(reference, trial, times, effect.shift, start)
    variance = reference.uncertainty(contrast).variance.diagonal()
    variance = np.maximum(variance, 0) + effect.variance * contrast.slope**2
    binomial = contrast.expected * (1 - contrast.expected)
    se = np.sqrt(np.divide(variance, 4 * binomial, out=0 * variance, where=binomial > 0))
    return IncidenceBand(contrast.expected, se)


def compare_incidence(
    reference: Reference, trial: Cohort, times: np.ndarray, effect: StudyEffect, z: float
) -> list[tuple[float, ...]]:
    """For each time: the trial's incidence, the reference's and their difference, with limits."""
    observed = observe_incidence(trial, times)
    start = float(first_entry(trial))
    if (unknown := np.isnan(observed.value) | ~(times > start)).any():
        first = f"the first entry, {start:.6g}," if start else "0"
        raise InputError(
            f"A milestone must be above {first} and within the follow-up, which ends at "
            f"{trial.time.max():.6g}; {times[unknown][0]:g} is not. Choose another.",
            option="at",
        )
    expected = expect_incidence(reference, trial, times, effect)
    t = float(effect.t_quantile(z))
    columns = [observed.value, *observed.limits(z), expected.value, *expected.limits(t)]
    rows = []
    for index, width in enumerate(t * np.hypot(observed.se, expected.se)):
        pair = observed.value[index], expected.value[index]
        differences = [difference_from_arcsine(*pair, shift) for shift in (0.0, -width, width)]
        rows.append((*(float(column[index]) for column in columns), *differences))
    return rows
