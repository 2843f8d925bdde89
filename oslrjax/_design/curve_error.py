"""How a fit to random controls misjudges what the trial can expect, and its own precision.

The controls are those of a fit in hand, or are only planned. Either way one control's likelihood is
expanded to third order. The parameters are put on axes on which that control's information is the
identity. With the controls' mean score ū, their mean Hessian H̄ − 1 and K = E ∇³ℓ, the error of the
estimate is then ū + H̄ ū + K[ū, ū] / 2 (McCullagh 1987, chapter 7).
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._models import (
    CompetingCause,
    CurveReference,
    ParametricReference,
    find_competing_cause,
    reference_of,
)
from .._protocol import Contrast
from .._references import PublishedCurve
from .._simulation import (
    Censoring,
    PatientMix,
    Scenario,
    Setting,
    check_covariate_rank,
    longest_follow_up,
)
from .._util import InputError, option
from .distribution import Cumulants, sum_placements
from .quadrature import TINY, Grid, TooFewEvents, at_outcomes, tabulate_controls

# Of differences, in standard deviations of one control's estimate.
_STEP = 1e-2
# The number expected at risk when the last one leaves, as a geometric mean: exp(−Euler's γ).
_AT_THE_LAST_TIME = 0.56
# The most drop-out that is tried, as its cumulative hazard at the controls' last time.
_MOST_LOSS = 100

# From a fitted curve to k values that it implies for the trial, and the gradient of the first.
Implications = Callable[[ParametricReference], tuple[list[float], np.ndarray]]


@dataclass(frozen=True, eq=False)
class OneControl:
    """The error of an estimate from one control, along the q directions that controls determine.

    Attributes:
        axes: Those directions in the p working parameters, shape (q, p).
        undetermined: The other directions, as rows.
        bias, third: The estimate's first and third cumulants, shapes (q,) and (q, q, q).
        ancillary: The part of the Hessian that the score does not predict, times the root of each
            outcome's probability, shape (outcomes, q, q). It is the observed information's noise.
    """

    curve: ParametricReference
    grid: Grid
    axes: np.ndarray
    undetermined: np.ndarray
    bias: np.ndarray
    third: np.ndarray
    ancillary: np.ndarray

    @property
    def covariance(self) -> np.ndarray:
        return self.axes.T @ self.axes

    def as_fitted_to(self, n: int) -> ParametricReference:
        """The curve with the error of a fit to this many controls, and no other."""
        return self.curve.replace(
            covariance=self.covariance / n, undetermined=self.undetermined, variance_components=()
        )

    # Most moves are the same at every look of a trial.
    @functools.lru_cache(maxsize=48)  # noqa: B019
    def _move_estimate(self, move: tuple[float, ...]) -> tuple[ParametricReference, np.ndarray]:
        """The curve after this move along the axes, and one control's information under it."""
        curve = self.curve.replace(theta=self.curve.theta + np.array(move) @ self.axes)
        cumulative, gradient = curve.cumulative_on_grid(self.grid.time, self.grid.patterns)
        grid = dataclasses.replace(
            self.grid, reference=cumulative, gradient=gradient @ self.axes.T, truth=cumulative
        )
        return curve, np.nan_to_num(_expected_information(grid))

    def propagate(self, implications: Implications) -> Cumulants:
        """The cumulants of k + 1 errors: of the k `implications`, and of the log of V2.

        V2 is the variance that the fit reports for the first of them. The cumulants are for
        controls who make that variance 1, so `.over(1 / v)` gives those for a variance of v.
        """

        def evaluate(move: np.ndarray) -> np.ndarray:
            curve, information = self._move_estimate(tuple(move))
            values, gradient = implications(curve)
            along_axes = self.axes @ gradient
            variance = along_axes @ np.linalg.lstsq(information, np.nan_to_num(along_axes))[0]
            return np.array([*values, np.log(variance)])

        def differentiate(direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            length = max(np.linalg.norm(direction), np.abs(direction @ self.axes).max(), 1e-6)
            step = _STEP / length
            above, below = evaluate(step * direction), evaluate(-step * direction)
            return (above - below) / (2 * step), (above + below - 2 * centre) / step**2

        centre = evaluate(np.zeros(len(self.axes)))
        by_axis = [differentiate(axis) for axis in np.eye(len(self.axes))]
        slopes = np.array([slope for slope, _ in by_axis])
        laplacian = np.sum([bend for _, bend in by_axis], axis=0)

        # curvature[i, j, l] is the second derivative of l along the gradients of i and of j.
        size = len(centre)
        curvature = np.zeros((size, size, size))
        for i in range(size):
            curvature[i, i] = differentiate(slopes[:, i])[1]
            for j in range(i):
                along_sum = differentiate(slopes[:, j] + slopes[:, i])[1]
                across = (along_sum - curvature[j, j] - curvature[i, i]) / 2
                curvature[i, j] = curvature[j, i] = across

        of_first = slopes[:, 0]
        variance = of_first @ of_first
        # V2 comes from the observed information, which varies about the expected.
        noise = np.zeros(size)
        noise[-1] = np.sum((self.ancillary @ of_first @ of_first / variance) ** 2)
        third = np.einsum("ijk,ix,jy,kz->xyz", self.third, slopes, slopes, slopes, optimize=True)
        cumulants = Cumulants(
            first=self.bias @ slopes + (laplacian + noise) / 2,
            second=slopes.T @ slopes + np.diag(noise),
            third=third + sum_placements(curvature),
        ).over(variance)
        if all(np.isfinite(part).all() for part in cumulants):
            return cumulants
        # The curve is at the edge of its family, where only the first order has a meaning.
        first_order = Cumulants.zeros(size)
        first_order.second[0, 0] = 1.0
        return first_order


class CurveError(NamedTuple):
    """The error of a plan's reference.

    Attributes:
        curve: The reference, with the covariance that the test will use.
        n: The number of controls; NaN if a publication does not say.
        censoring: How they were observed, or a censoring that is like it.
        competing_control: `one_control` for the competing event, if the test rests on both causes.
            A gradient then has that cause's parameters after the first's.
    """

    curve: ParametricReference
    n: float
    censoring: Censoring
    one_control: OneControl
    competing_control: OneControl | None = None

    def covariance(self, gradients: np.ndarray, size: float) -> np.ndarray:
        """Of k expected values of about this `size`, from their gradients of shape (k, p)."""
        sizes = np.full(len(gradients), size)
        of_cause, of_competing = np.split(gradients, [self.curve.theta.size], axis=1)
        contrast = Contrast.of_reference(expected=sizes, gradient=of_cause, slope=sizes)
        if self.competing_control is not None:
            contrast = contrast._replace(competing_gradient=of_competing)
        covariance = self.curve.uncertainty(contrast).variance
        if np.isnan(covariance).any():
            raise InputError(
                "The trial's expected events depend on a parameter that the controls do not "
                f"determine. Use a simpler family, or {option('max_follow_up')} within the "
                "controls' follow-up."
            )
        return covariance

    @property
    def parameter_covariance(self) -> np.ndarray:
        from scipy.linalg import block_diag

        competing = find_competing_cause(self.curve)
        if competing is None or self.competing_control is None:
            return self.curve.covariance
        return block_diag(self.curve.covariance, competing.curve.covariance)

    def count_equivalent_controls(self, gradient: np.ndarray, variance: float) -> float:
        """How many controls with this `censoring` give this variance to a value."""
        from scipy.linalg import block_diag

        causes = filter(None, (self.one_control, self.competing_control))
        of_one = gradient @ block_diag(*(cause.covariance for cause in causes)) @ gradient
        return float(of_one / max(variance, TINY))


def find_curve_error(
    scenario: Scenario, setting: Setting, *, of_both_causes: bool = False
) -> CurveError | None:
    """The error of the scenario's reference, or None for a known curve."""
    curve, patients = reference_of(scenario.control), setting.control_patients
    causes: list[ParametricReference] = [curve, _swap_causes(curve)] if of_both_causes else [curve]
    n = scenario.n_control
    if n is None and all(cause.is_known for cause in causes):
        return None
    if n is not None and patients is not None:
        check_covariate_rank(patients.formulas, patients.columns)
    censoring = setting.controls
    if n is None:
        censoring = imitate_censoring(curve, patients) or setting.trial
    one_control, *competing = (expand_likelihood(cause, censoring, patients) for cause in causes)

    if n is None:
        reference: ParametricReference = curve.for_new_trials(setting.mix)
    else:
        components = [CompetingCause(cause.as_fitted_to(n)) for cause in competing]
        reference = one_control.as_fitted_to(n).with_components(*components)
    return CurveError(
        curve=reference,
        n=curve.n_controls if n is None else n,
        censoring=censoring,
        one_control=one_control,
        competing_control=competing[0] if competing else None,
    )


@functools.lru_cache(maxsize=8)
def _swap_causes(curve: ParametricReference) -> ParametricReference:
    """The competing event's curve, with the first cause as the event that competes."""
    competing = find_competing_cause(curve)
    assert competing is not None
    first = CompetingCause(curve.replace(variance_components=()))
    return competing.curve.replace(variance_components=(first,))


def typical_last_time(
    curve: ParametricReference, censoring: Censoring, patients: PatientMix | None, n: int
) -> float:
    """A typical longest time among `n` controls who are yet to be drawn."""
    grid = tabulate_controls(curve, censoring, patients)
    at_risk = n * (grid.uncensored() * np.exp(-grid.truth)) @ grid.shares
    if at_risk[-1] >= _AT_THE_LAST_TIME:
        return longest_follow_up(censoring)
    return float(np.interp(-_AT_THE_LAST_TIME, -at_risk, grid.time))


@functools.lru_cache(maxsize=16)
def imitate_censoring(fit: CurveReference, patients: PatientMix | None) -> Censoring | None:
    """Censoring that gives a fit's longest time and its share of events, if it records the time."""
    from scipy.optimize import brentq

    last = float(fit.scope.last)
    if not math.isfinite(last):
        return None
    event_share = fit.n_events / fit.n_controls

    def censor(loss: float) -> Censoring:
        return Censoring(accrual=0, follow_up=last, dropout=loss / last)

    def excess_events(loss: float) -> float:
        outcomes = tabulate_controls(fit, censor(loss), patients).outcomes()
        return float(outcomes.probability @ outcomes.event - event_share)

    if excess_events(0) > 0 > excess_events(_MOST_LOSS):
        return censor(brentq(excess_events, 0, _MOST_LOSS, xtol=1e-4))
    return censor(0.0)


@functools.lru_cache(maxsize=8)
def expand_likelihood(
    curve: ParametricReference, censoring: Censoring, patients: PatientMix | None
) -> OneControl:
    """The moments of the derivatives of one control's log-likelihood, δ log λ − Λ."""
    grid = tabulate_controls(curve, censoring, patients)
    outcomes = grid.outcomes()
    if not outcomes.probability @ outcomes.event > 0:
        raise TooFewEvents("The controls would have no events. Follow them for longer.")
    axes, undetermined = _find_axes(curve, _expected_information(grid))

    if patients is not None:
        grid = grid.coarse
        outcomes = grid.outcomes()
    of_log_hazard = grid.per_unit_of_hazard(grid.gradient) @ axes.T
    second_derivatives, events = _differentiate_twice(curve, grid, axes), slice(len(of_log_hazard))
    scores = -outcomes.gradient @ axes.T
    scores[events] += of_log_hazard
    # Each outcome's Hessian less the mean Hessian, which is minus the identity.
    hessians = np.eye(len(axes)) - at_outcomes(second_derivatives)
    hessians[events] += grid.per_unit_of_hazard(second_derivatives) - _outer_squares(of_log_hazard)

    weighted_scores = scores * outcomes.probability[:, None]
    hessian_by_score = np.tensordot(hessians, weighted_scores, (0, 0))
    score_cubed = np.tensordot(_outer_squares(scores), weighted_scores, (0, 0))
    # Bartlett's (1953) third identity gives K without third derivatives.
    k = -score_cubed - sum_placements(hessian_by_score)
    unpredicted = hessians - np.tensordot(scores, hessian_by_score, (1, 2))
    return OneControl(
        curve=curve,
        grid=grid.coarse,
        axes=axes,
        undetermined=undetermined,
        bias=np.einsum("ijj->i", hessian_by_score + k / 2),
        third=k - score_cubed,
        ancillary=unpredicted * np.sqrt(np.abs(outcomes.probability))[:, None, None],
    )


def _expected_information(grid: Grid) -> np.ndarray:
    """One control's E[δ ∇log λ ∇log λᵀ]."""
    of_log_hazard = grid.per_unit_of_hazard(grid.gradient)
    event_probability = grid.outcomes().probability[: len(of_log_hazard)]
    return of_log_hazard.T * event_probability @ of_log_hazard


def _find_axes(
    curve: ParametricReference, information: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The directions along which the information is 1, and those along which there is none."""
    is_published = isinstance(curve, PublishedCurve)
    if is_published:
        # New controls change only the first parameter, a factor on the hazard. The shape is fixed.
        information[1:] = information[:, 1:] = 0
    # On a common scale, or the cut-off would drop real directions.
    scale = np.sqrt(np.where(information.diagonal() > 0, information.diagonal(), 1.0))
    eigenvalues, eigenvectors = np.linalg.eigh(information / np.outer(scale, scale))
    directions, is_determined = eigenvectors.T / scale, eigenvalues > 1e-11
    axes = directions[is_determined] / np.sqrt(eigenvalues[is_determined, None])
    flat = directions[~is_determined]
    if is_published:
        return axes, np.zeros_like(flat)
    return axes, flat / np.linalg.norm(flat, axis=1, keepdims=True)


def _differentiate_twice(curve: ParametricReference, grid: Grid, axes: np.ndarray) -> np.ndarray:
    """Λ's second derivatives along the axes, by differences, so that nothing more is compiled."""

    def gradient_at(theta: np.ndarray) -> np.ndarray:
        return curve.replace(theta=theta).cumulative_on_grid(grid.time, grid.patterns)[1]

    derivatives = np.zeros((*grid.truth.shape, len(axes), len(axes)))
    for index, axis in enumerate(axes):
        step = 1e-4 / max(1.0, np.abs(axis).max())
        change = gradient_at(curve.theta + step * axis) - gradient_at(curve.theta - step * axis)
        derivatives[:, :, index] = change @ axes.T / (2 * step)
    return derivatives


def _outer_squares(rows: np.ndarray) -> np.ndarray:
    return rows[:, :, None] * rows[:, None, :]
