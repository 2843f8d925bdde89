"""A plan for the one-sample Gray test, which compares cumulative incidences.

That test is a log-rank test of the subdistribution's cumulative hazard Γ = −log(1 − F), in which a
patient stays at risk after the competing event for as long as they would have been followed (Fine &
Gray 1999). So it is planned as a test of O against E, on a grid that has Γ in the place of Λ.
"""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from .._models import ParametricReference, incidence_by_time
from .._simulation import Censoring
from .._util import Note
from .curve_error import CurveError, OneControl, find_curve_error
from .curve_plan import CountsPlan
from .distribution import Cumulants
from .quadrature import TINY, Grid


@dataclass(frozen=True, eq=False)
class GrayPlan(CountsPlan):
    """The scenario's hazard ratio is still that of the cause-specific hazard."""

    @property
    def statistic(self) -> str:
        return "signed_root"

    @functools.cached_property
    def curve_error(self) -> CurveError | None:
        return find_curve_error(self.scenario, self.setting, of_both_causes=True)

    def _tabulate(self, censoring: Censoring, start: float = 0.0) -> Grid:
        return _to_subdistribution(super()._tabulate(censoring, start), self.curve)

    def controls_cumulants(self, one_control: OneControl, calendar: float | None) -> Cumulants:
        """As the test does, this takes E to be in proportion to a Poisson count D of the controls.

        Then a is the error of log D, and b = −a.
        """
        signs = np.array([1.0, -1.0])
        return Cumulants(
            first=-signs / 2,
            second=np.outer(signs, signs),
            third=-2 * np.einsum("i,j,k->ijk", signs, signs, signs),
        )

    def diagnose(self) -> list[Note]:
        observed, expected = self.counts_per_patient
        text = (
            "The scenario's effect is on the cause-specific hazard. It gives a subdistribution "
            f"hazard ratio of {observed / expected:.3g}, which the Gray test estimates."
        )
        return [Note("subdistribution_ratio", text, ratio=float(observed / expected))]


@functools.lru_cache(maxsize=16)
def _to_subdistribution(grid: Grid, reference: ParametricReference) -> Grid:
    """The gradient is in both causes' parameters. The test takes no covariates."""
    assert grid.competing is not None
    # In each cell, the first cause has its share of those who leave by either.
    rises, other_rises = np.diff(grid.truth, axis=0), np.diff(grid.competing, axis=0)
    leaving = -np.diff(np.exp(-grid.truth - grid.competing), axis=0)
    true_incidence = np.cumsum(leaving * rises / (rises + other_rises + TINY), axis=0)
    incidence = incidence_by_time(reference, grid.time)
    free = np.maximum(1 - incidence.value[0], TINY)[:, None]
    gradient = np.hstack([incidence.gradient[0], incidence.competing_gradient[0]]) / free
    return dataclasses.replace(
        grid,
        reference=-np.log(free),
        gradient=gradient[:, None],
        truth=np.vstack([[0.0], -np.log(np.maximum(1 - true_incidence, TINY))]),
        competing=None,
    )
