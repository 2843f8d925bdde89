"""A plan for a user's test, whose drift and variance are derived from the user's own function.

The test has Z = Σψ / √(Σv + gᵀCg). Its function gives ψ, v and their derivatives for any patient,
so it is evaluated at every outcome of the quadrature. Nothing else about it is assumed, but that ψ
has the mean 0 without an effect. That is checked, under the censoring of each analysis.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._data import Cohort, Times
from .._inference import UserMethod
from .._models import ParametricReference
from .._protocol import StudyEffect
from .._util import InputError, Note
from .curve_error import OneControl
from .curve_plan import DIFFERENCE_STEP, CurvePlan, Moments, Sums, scale_controls
from .distribution import Cumulants, ZDistribution, expand_statistic
from .quadrature import Grid, PatientValue, at_outcomes, midpoints

# The mean of ψ without an effect may be this many of its SDs from 0, which quadrature can explain.
_LARGEST_BIAS = 0.02


class TabulatedTerms(NamedTuple):
    """A user's `Terms` as functions of a patient's time and event.

    The arrays of `gradient` have the curve's parameters as a further axis.
    """

    psi: PatientValue
    variance: PatientValue
    slope: PatientValue
    gradient: PatientValue


def tabulate_terms(
    method: UserMethod,
    curve: ParametricReference,
    edges: np.ndarray,
    covariates: np.ndarray | None,
    log_ratio: float,
) -> TabulatedTerms:
    """For k rows of covariates, each with its own edges of cells: shape (edges, k)."""
    times = np.concatenate([edges, midpoints(edges)])
    patients = Cohort(
        times=Times.of(times.ravel()),
        event=np.arange(times.size) >= edges.size,
        covariates=None if covariates is None else np.tile(covariates, (len(times), 1)),
    )
    terms = method.contribution.terms(curve, patients, log_ratio)

    def as_function(values: np.ndarray) -> PatientValue:
        by_time = values.reshape(*times.shape, *values.shape[1:])
        censored, with_event = by_time[: len(edges)], by_time[len(edges) :]
        return PatientValue(censored=censored, jump=with_event - midpoints(censored))

    return TabulatedTerms(
        psi=as_function(terms.psi),
        variance=as_function(terms.variance),
        slope=as_function(terms.slope),
        gradient=as_function(terms.gradient),
    )


@functools.lru_cache(maxsize=64)
def _tabulate_on_grid(
    method: UserMethod, curve: ParametricReference, grid: Grid, null_ratio: float
) -> TabulatedTerms:
    edges = np.tile(grid.time[:, None], len(grid.shares))
    return tabulate_terms(method, curve, edges, grid.patterns, float(np.log(null_ratio)))


def _average(terms: TabulatedTerms, probability: np.ndarray) -> tuple[float, Sums]:
    """The mean of ψ, and of the other terms."""
    psi, variance, slope, gradient = (probability @ term.at_outcomes() for term in terms)
    return float(psi), Sums(variance=float(variance), slope=float(slope), gradient=gradient)


@dataclass(frozen=True, eq=False)
class UserPlan(CurvePlan):
    """The trial's errors are those of Σψ, Σv, the slope and the part of g that decides V2.

    Each is relative, but that of Σψ is in units of the slope, and so is about a log hazard ratio.
    The controls' errors are those of the first three sums, and of the log of V2.
    """

    @property
    def user_method(self) -> UserMethod:
        assert isinstance(self.requested.method, UserMethod)
        return self.requested.method

    @functools.cached_property
    def _terms(self) -> TabulatedTerms:
        terms = _tabulate_on_grid(self.user_method, self.curve, self.grid, self.null_ratio_to_curve)
        if not all(np.isfinite(part).all() for term in terms for part in term):
            raise InputError(
                f"The method {self.method} or its derivative is not finite at some time up to "
                f"{self.grid.time[-1]:.4g}. Check it with oj.conformance.",
                option="method",
            )
        return terms

    def sums(self, calendar: float | None) -> Sums:
        return _average(self._terms, self.grid.outcomes(calendar).probability)[1]

    def moments(self, calendar: float | None, *, event_driven: bool = False) -> Moments:
        psi, null = _average(self.null._terms, self.null.grid.outcomes(calendar).probability)
        if null.slope < 0:
            raise InputError(
                f"The sum of {self.method} falls as the trial's hazard rises, so a negative Z is "
                "no benefit. Reverse its sign.",
                option="method",
            )
        if abs(psi) > _LARGEST_BIAS * np.sqrt(null.variance):
            raise InputError(
                f"Without an effect, the method {self.method} has the mean {psi:.3g} for each "
                "patient under this trial's censoring, and not 0. It would not control the type I "
                "error rate. Check it with oj.conformance.",
                option="method",
            )
        return super().moments(calendar, event_driven=event_driven)

    def diagnose(self) -> list[Note]:
        if self.curve_error is not None:
            self.user_method.check_smooth(self.curve, self.expected_trial())
        return []

    def patient_values(self, direction: np.ndarray) -> list[PatientValue]:
        psi, variance, slope, gradient = self._terms
        deciding_v2 = slope
        if direction.any():
            deciding_v2 = PatientValue(gradient.censored @ direction, gradient.jump @ direction)
        return [psi, variance, slope, deciding_v2]

    def scales(self, means: np.ndarray) -> np.ndarray:
        _, variance, slope, deciding_v2 = means
        return np.array([slope, variance, slope, deciding_v2])

    def controls_cumulants(self, one_control: OneControl, calendar: float | None) -> Cumulants:
        grid, slope = self.grid.coarse, self.sums(calendar).slope
        probability = grid.outcomes(calendar).probability

        def implications(curve: ParametricReference) -> tuple[list[float], np.ndarray]:
            terms = _tabulate_on_grid(self.user_method, curve, grid, self.null_ratio_to_curve)
            psi, sums = _average(terms, probability)
            return [-psi / slope, np.log(sums.variance), np.log(sums.slope)], sums.gradient / slope

        return one_control.propagate(implications)

    def expand(
        self, moments: Moments, n: float, more_controls: float = 1.0, *, correct: bool = True
    ) -> ZDistribution:
        study, (mean_psi, mean_variance, mean_slope, _) = self.setting.effect, n * moments.means
        # How each mean moves with the log of a factor on the trial's hazard, whose score is δ − Λ.
        cumulative = at_outcomes(self.grid.truth)
        score = self.grid.counted_events.at_outcomes() - cumulative
        values = np.column_stack([value.at_outcomes() for value in moments.values])
        by_study = (moments.probability * score) @ values
        by_study_squared = (moments.probability * (score**2 - cumulative)) @ values / 2

        def statistic(
            trial: np.ndarray, controls: np.ndarray, log_factor: np.ndarray
        ) -> np.ndarray:
            of_study = np.multiply.outer(by_study, log_factor)
            of_study += np.multiply.outer(by_study_squared, log_factor**2)
            psi, variance, slope, gradient = trial + of_study
            of_psi, of_variance, of_slope, of_v2 = controls
            total = mean_psi + mean_slope * (psi - of_psi * (1 + gradient))
            denominator = mean_variance * (1 + variance) * np.exp(of_variance)
            if not correct:
                return total / np.sqrt(denominator)
            v2 = moments.relative_variance / more_controls * (mean_slope * (1 + gradient)) ** 2
            denominator = denominator + v2 * np.exp(of_v2)
            z = total / np.sqrt(denominator)
            if not study:
                return z
            # As in the paper's test, the estimate is the log of 1 + Σψ over its slope.
            total_slope = mean_slope * (1 + slope) * np.exp(of_slope)
            excess = np.maximum(total / total_slope, -0.999)
            secant = np.where(np.abs(excess) > 1e-6, excess / np.log1p(excess), 1 + excess / 2)
            precision = (total_slope * secant) ** 2 / denominator
            return StudyEffect(study.variance).widen(z, precision)

        z = expand_statistic(
            statistic,
            trial=moments.trial.over(n),
            controls=scale_controls(moments, more_controls, n_errors=4),
            study=study,
            event_elasticity=moments.event_elasticity,
            step=DIFFERENCE_STEP,
        )
        return z if correct else z._replace(study=None)

    def probe_method(self) -> np.ndarray:
        """ψ and its variance at a few times, by which a saved design recognises its function."""
        edges = self.end * np.linspace(0, 1, 17)[:, None] ** 2
        edges = np.minimum(edges, self.scenario.max_follow_up or np.inf)
        mix = self.setting.mix
        covariates = None if mix is None else mix[None]
        terms = tabulate_terms(self.user_method, self.curve, edges, covariates, log_ratio=0.0)
        return np.concatenate([np.ravel(part) for part in (*terms.psi, *terms.variance)])
