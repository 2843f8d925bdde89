"""A matched general population as a reference, which is known for each patient.

The test against it is the classical one of the standardised mortality ratio (Breslow 1975). It has
no parameters, and so no V2.
"""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from .._data import Cohort, check_follow_up_times, check_optional_column
from .._formula import TableLike
from .._protocol import NO_CAPABILITY, Expectation, Reference, assumption, sum_expected_events
from .._runtime import Array
from .._util import Displayed, InputError, Table, option


@dataclass(frozen=True, repr=False, eq=False)
class Population(Reference, Displayed):
    """Each trial patient's known cumulative hazard, as `oj.population` gives it.

    To a test, it is a background hazard with no excess.
    """

    _totals: np.ndarray

    name = comparator = "population"
    key = "fit"
    capabilities = NO_CAPABILITY
    has_background = is_known = True
    notes = (assumption("each patient's cumulative hazard is known, with no sampling error."),)

    @property
    def title(self) -> str:
        return "the population"

    def with_data(self, trial: Cohort, data: TableLike | None) -> Cohort:
        if trial.background is not None:
            name = "background_cumulative_hazard"
            raise InputError(
                f"A population is the whole hazard. Leave out {option(name)}.", option=name
            )
        totals = check_optional_column("The population", self._totals, trial.time)
        return super().with_data(trial, data).replace(background=totals)

    def cumulative_hazard(self, patients: Cohort) -> Array:
        assert patients.background is not None
        return patients.background

    def gradient(self, patients: Cohort, weights: Array) -> Array:
        return np.zeros(0)

    def delta_variance(self, gradients: Array) -> Array:
        return gradients @ gradients.T

    def expectation(self, trial: Cohort) -> Expectation:
        """The totals are over each patient's time at risk already, whatever their entry."""
        return sum_expected_events(trial, self.cumulative_hazard(trial), gradient=np.zeros(0))

    def _refuse_prediction(self, *arguments: object, **options: object) -> NoReturn:
        raise InputError("A population has each patient's total hazard, but no curve over time.")

    survival = hazard = density = quantile = restricted_mean = predict = _refuse_prediction

    def describe(self) -> list[str]:
        return ["Each patient was compared with their own, known population hazard."]

    def _table(self) -> Table:
        rows = [("patients", len(self._totals)), ("expected events", self._totals.sum())]
        return Table("Matched population", (), rows, self.notes)


def population(cumulative_hazard: ArrayLike) -> Population:
    """A reference for `oslr_test` from each trial patient's own, known cumulative hazard.

    Args:
        cumulative_hazard: For each patient, in the trial's order, the hazard of a matched
            population summed over that patient's time at risk. It is minus the log of the
            expected survival that R's `survexp(..., method = "individual.s")` gives.

    The hazard ratio of the test is then the standardised mortality ratio.

    >>> reference = oj.population([0.5, 0.25, 1.0, 0.25])
    >>> result = oj.oslr_test(reference, [3, 1, 8, 2], [1, 1, 1, 0])
    >>> print(result.hazard_ratio)
    1.5
    """
    return Population(check_follow_up_times("cumulative_hazard", cumulative_hazard))
