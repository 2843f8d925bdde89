"""Barndorff-Nielsen's (1986) r* for the joint model in which the trial's Λ is e^ψ Λ(t; θ).

Both cohorts are fitted together, once freely and once with ψ at the hypothesis. With r as the
signed root of their likelihood ratio, r* = r + log(u / r) / r. In u, the derivatives in the sample
space are replaced by Severini's (1999) empirical covariances.

The test assumes that the family is right. A result's O, E, V1 and V2 are the paper's, and only
describe the data.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ..._data import Cohort, apply_weights
from ..._fitting import pad_cohort, real_parameters, row_capacity
from ..._models import Model, with_gradient, with_hessian
from ..._optimize import Solution, fix_parameters, maximise, symmetric_inverse
from ..._protocol import NO_CAPABILITY, UNPUBLISHED, Capability
from ..._runtime import Array, PyTree, Scalar, compile_kernel, det, namespace
from ..counts import Comparison, Counts
from ..interface import Method, Spec
from ..likelihood_roots import NEAR_ZERO, r_star_from_counts, score_without_events
from ..statistic import Statistic

# Real cohorts are padded to at least this many rows, so that most share one compiled program.
_LEAST_ROWS = 512
_MOST_STEPS = 100
# In standard errors: how far from the maximum its quadratic model may place a start.
_TRUSTED_DISTANCE = 4


class Calibrated(Method):
    """r* from a joint fit of both cohorts. It is NaN if that has no regular maximum."""

    name = "calibrated"
    title = "calibrated one-sample test (r*)"
    options: ClassVar[set[str]] = set()
    requires = Capability.REFIT

    def statistic(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Scalar
    ) -> Statistic:
        curve, trial, control = comparison.curve, comparison.trial, comparison.control
        assert control is not None
        kernel = _joint_r_star.function
        if curve.on_host:
            kernel = _joint_r_star
            trial = pad_cohort(trial, row_capacity(len(trial.event), _LEAST_ROWS))
            control = pad_cohort(control, row_capacity(len(control.event), _LEAST_ROWS))
        values = kernel(
            curve.model, curve.theta, curve.constants, trial, control, counts, log_ratio
        )
        z, log_estimate, precision = map(namespace(counts.expected).asarray, values)
        return Statistic(z, log_estimate=log_estimate, precision=precision)

    def without_refitting(self) -> Method:
        return CalibratedFromCounts()

    def sentences(self, spec: Spec) -> list[str]:
        return [
            "The trial was tested with Barndorff-Nielsen's modified signed likelihood root r*, "
            "with Severini's empirical covariances, in a joint model of both cohorts in which the "
            "trial's hazard is a constant multiple of the controls'. "
            f"Its use for this comparison is {UNPUBLISHED}."
        ]


class CalibratedFromCounts(Calibrated):
    """What the calibrated test becomes where both cohorts cannot be fitted together."""

    title = "calibrated one-sample test (r* from counts)"
    options: ClassVar[set[str]] = {"background"}
    requires = NO_CAPABILITY

    def statistic(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Scalar
    ) -> Statistic:
        return r_star_from_counts(spec.under_null(counts, log_ratio))

    def sentences(self, spec: Spec) -> list[str]:
        return [
            "The trial was tested with Barndorff-Nielsen's modified signed likelihood root r* for "
            "its observed and expected events, with any error in the reference taken as that of a "
            f"count of control events. This test is {UNPUBLISHED}."
        ]


@compile_kernel(static=1)
def _joint_r_star(
    model: Model,
    theta: Array,
    constants: Array,
    trial: Cohort,
    control: Cohort,
    counts: Counts,
    log_ratio: Array,
) -> tuple[Array, Array, Array]:
    """r* for ψ = `log_ratio`, the estimate of ψ, and its precision. `joint` below is (ψ, θ)."""
    observed = counts.observed[0]
    events = observed + apply_weights(1.0 * control.event, control).sum() + 1
    is_real = np.concatenate([[False], real_parameters(model)])
    is_psi = np.arange(is_real.size) == 0

    def row_logliks(joint: Array) -> list[Array]:
        log_hazard, cumulative = model.row_terms(joint[1:], constants, trial)
        of_trial = log_hazard + joint[0] * trial.event - jnp.exp(joint[0]) * cumulative
        return [model.row_logliks(joint[1:], constants, control), of_trial]

    def loglik(joint: Array) -> Array:
        of_controls, of_trial = row_logliks(joint)
        return apply_weights(of_controls, control).sum() + apply_weights(of_trial, trial).sum()

    def fit_jointly(start: Array, fixes_psi: Array) -> tuple[Array, tuple[Solution, PyTree]]:
        """The start of the next fit; and this fit, with its rows' log-likelihoods and scores."""

        def derivatives(joint: Array) -> tuple[Array, Array, Array]:
            return fix_parameters(is_psi & fixes_psi, 1.0, *with_hessian(loglik, joint))

        steps = jnp.where(observed > 0, _MOST_STEPS, 1)
        solution = maximise(derivatives, start, is_real, events, steps, 1e-14)
        # The next start has ψ at the hypothesis, or at the edge of the band about r = 0.
        with_psi = symmetric_inverse(solution.information).inverse[0]
        distance, nearest = solution.theta[0] - log_ratio, NEAR_ZERO * jnp.sqrt(with_psi[0])
        distance = jnp.where(distance < 0, -1, 1) * jnp.maximum(jnp.abs(distance), nearest)
        # θ follows the quadratic model, unless that could take it out of the family's domain.
        moves_theta = (distance**2 < _TRUSTED_DISTANCE**2 * with_psi[0]) & (not is_real.any())
        move = jnp.where(is_psi | moves_theta, distance * with_psi / with_psi[0], 0.0)
        return solution.theta - move, (solution, with_gradient(row_logliks, solution.theta, 0))

    guess = jnp.log(jnp.maximum(observed, 0.5) / counts.expected[0])
    start = jnp.concatenate([guess[None], theta])
    # One loop runs the free fit and then the restricted one, so that the solver is compiled once.
    _, (fits, (logliks, scores)) = jax.lax.scan(fit_jointly, start, jnp.array([False, True]))

    score_covariance = cross_covariance = jnp.zeros((is_real.size, is_real.size))
    log_likelihood_ratio = 0.0
    for cohort, loglik_pair, score_pair in zip((control, trial), logliks, scores, strict=True):
        (score, null_score), gain = score_pair, loglik_pair[0] - loglik_pair[1]
        weighted_score = apply_weights(score.T, cohort).T
        score_covariance += weighted_score @ score.T
        # Putting Severini's Q in his S's column for ψ gives det S · (S⁻¹Q)_ψ, by Cramer's rule.
        cross_covariance += weighted_score @ jnp.where(is_psi[:, None], gain, null_score).T
        log_likelihood_ratio += apply_weights(gain, cohort).sum()
    free, restricted, empirical = (
        symmetric_inverse(matrix, 1e-11) for matrix in (*fits.information, score_covariance)
    )
    estimate, tested = fits.theta[:, 0]
    r = jnp.sign(estimate - tested) * jnp.sqrt(2 * log_likelihood_ratio)
    u = det(empirical.inverse @ cross_covariance)
    u *= jnp.exp((free.log_determinant - restricted.log_determinant) / 2)
    # Within the band about 0, r is interpolated linearly.
    z = r * (estimate - log_ratio) / (estimate - tested) + jnp.log(u / r) / r

    curvatures = jnp.diagonal(fits.information, axis1=1, axis2=2)
    is_regular = fits.converged.all() & free.definite & restricted.definite & empirical.definite
    is_regular &= jnp.all(is_real | (curvatures > 1e-8 * events))
    z = jnp.where(is_regular, z, jnp.nan)
    expected = counts.expected[0] * jnp.exp(log_ratio)
    z = jnp.where(observed > 0, z, score_without_events(expected, counts.relative_variance))
    return z, jnp.where(observed > 0, estimate, -jnp.inf), (r / (estimate - tested)) ** 2
