"""What the search asks of the cohorts that it fits."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from .._models import Model
from .._optimize import MAX_EVALUATIONS, Likelihood, Solution
from .._runtime import Array


class Likelihoods(Likelihood, Protocol):
    """Arrays begin with an axis for the cohorts. What is not `wanted` is not computed."""

    @property
    def model(self) -> Model: ...

    def climb(
        self,
        starts: Array,
        wanted: Array,
        held: np.ndarray | None = None,
        limit: int = MAX_EVALUATIONS,
        tolerance: float = 0.0,
    ) -> Solution:
        """From starts by cohort and slot. The log-likelihood is −∞ where none is wanted.

        A `tolerance` for twice the remaining rise ends the climbs early.
        """

    def defects(self, theta: Array, wanted: Array) -> tuple[Array, Array]:
        """Whether each curve falls somewhere, and whether it is no cumulative hazard at all."""

    def crossings(self, theta: Array, wanted: Array, index: int) -> Array:
        """The values of one element at which an event changes its piece, padded with NaN."""

    def outer_scores(self, theta: Array, wanted: Array) -> Array:
        """The sum over the rows of each score's product with itself."""

    @property
    def simplex(self) -> Callable[..., Array] | None:
        """A search in several bent elements at once, where there is one."""
