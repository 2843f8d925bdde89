"""A reference that is known for each patient, such as that of a matched general population."""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from .._catalogue import exponential
from .._data import follow_up_times
from .._fitting import assumption
from .._models import Curve, reference_of
from .._util import InputError, Table


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Population(Curve):
    """To a test, it is a background hazard with no excess."""

    _cumulative: np.ndarray
    notes = (assumption("each patient's cumulative hazard is known, with no sampling error."),)

    @property
    def params(self) -> dict[str, Any]:
        return {}

    def _evaluate(self, *_: Any, **__: Any) -> NoReturn:
        raise InputError("A population has each patient's total hazard, but no curve over time.")

    estimate = _evaluate

    def _table(self) -> Table:
        rows = [("patients", len(self._cumulative)), ("expected events", self._cumulative.sum())]
        return Table("Matched population", (), rows, self.notes)


def background_of(reference: Any) -> np.ndarray | None:
    return reference._cumulative if isinstance(reference, Population) else None


def population(cumulative_hazard: ArrayLike) -> Curve:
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
    nothing = exponential.at(rate=1e-300)
    return Population(
        family=nothing.family,
        _reference=reference_of(nothing).described(background=True),
        _cumulative=follow_up_times("cumulative_hazard", cumulative_hazard),
    )
