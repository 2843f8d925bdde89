"""Barndorff-Nielsen's r* for the joint model in which the trial's Λ is e^ψ Λ(t; θ).

The sample-space derivatives are replaced by Severini's empirical covariances.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._data import Cohort, apply_weights
from ..._fitting import pad_cohort, real_parameters, row_capacity
from ..._models import Model, with_gradient, with_hessian
from ..._optimize import Solution, fix_parameters, maximise, symmetric_inverse
from ..._protocol import UNPUBLISHED, Capability
from ..._runtime import Array, compile_kernel, namespace
from ..counts import Comparison, Counts
from ..method import Method, Spec
from ..poisson import NEAR_ZERO, CalibratedFromCounts, without_events
from ..statistic import Statistic


class Calibrated(Method):
    name, title = "calibrated", "calibrated one-sample test (r*)"
    options, requires = set(), Capability.REFIT

    def statistic(
        self, spec: Spec, counts: Counts, comparison: Comparison, log_ratio: Any
    ) -> Statistic:
        """r* for ψ = `log_ratio`, and ψ̂. r* is NaN if there is no regular maximum."""
        curve, kernel = comparison.reference, _r_star.function
        cohorts = list(filter(None, comparison[1:]))
        if curve.on_host:
            cohorts = [pad_cohort(rows, row_capacity(len(rows.event), 512)) for rows in cohorts]
            kernel = _r_star
        found = kernel(curve.model, curve.theta, curve.constants, *cohorts, counts, log_ratio)
        z, estimate, precision = map(namespace(counts.expected).asarray, found)
        return Statistic(z, log_estimate=estimate, precision=precision)

    def without_refitting(self) -> Method:
        return CalibratedFromCounts()

    def sentences(self, spec: Spec) -> list[str]:
        return [
            "The trial was tested with Barndorff-Nielsen's modified signed likelihood root r*, "
            "with Severini's empirical covariances, in a joint model of both cohorts in which the "
            "trial's hazard is a constant multiple of the controls'. "
            f"Its use for this comparison is {UNPUBLISHED}."
        ]


@compile_kernel(static=1)
def _r_star(
    model: Model,
    theta: Array,
    constants: Array,
    trial: Cohort,
    control: Cohort,
    counts: Counts,
    log_ratio: Array,
) -> tuple[Array, ...]:
    cohorts = (control, trial)
    observed = counts.observed[0]
    events = observed + apply_weights(1.0 * control.event, control).sum() + 1
    real = np.concatenate([[False], real_parameters(model)])
    is_psi = np.arange(real.size) == 0

    def row_logliks(joint: Array) -> list[Array]:
        event, cumulative = model.row_terms(joint[1:], constants, trial)
        own = event + joint[0] * trial.event - jnp.exp(joint[0]) * cumulative
        return [model.row_logliks(joint[1:], constants, control), own]

    def loglik(joint: Array) -> Array:
        of_controls, of_trial = row_logliks(joint)
        return apply_weights(of_controls, control).sum() + apply_weights(of_trial, trial).sum()

    def fit_joint(start: Array, held: Array) -> tuple[Array, tuple[Solution, list[Array]]]:
        def derivatives(joint: Array) -> tuple[Array, Array, Array]:
            return fix_parameters(is_psi & held, 1.0, *with_hessian(loglik, joint))

        limit = jnp.where(observed > 0, 100, 1)
        found = maximise(derivatives, start, real, events, limit, 1e-14)
        # The next start: ψ at the hypothesis, and θ where the quadratic model then puts it.
        column = symmetric_inverse(found.information).inverse[0]
        distance, nearest = found.theta[0] - log_ratio, NEAR_ZERO * jnp.sqrt(column[0])
        distance = jnp.where(distance < 0, -1, 1) * jnp.maximum(jnp.abs(distance), nearest)
        # Where that could leave the family's domain, θ stays as it is.
        linear = (distance**2 < 16 * column[0]) & (not real.any())
        move = jnp.where(is_psi | linear, distance * column / column[0], 0.0)
        return found.theta - move, (found, with_gradient(row_logliks, found.theta, 0))

    guess = jnp.log(jnp.maximum(observed, 0.5) / counts.expected[0])
    start = jnp.concatenate([guess[None], theta])
    # One loop runs both fits, so that the solver is compiled once.
    both: Array = jax.lax.scan(fit_joint, start, jnp.array([False, True]))[1]
    fits, (logliks, scores) = both

    spread = crossing = jnp.zeros((real.size, real.size))
    rise = 0.0
    for rows, (hat, tilde), (score, null_score) in zip(cohorts, logliks, scores, strict=True):
        counted = apply_weights(score.T, rows).T
        spread += counted @ score.T
        # Putting Q in S's column for ψ gives det S · (S⁻¹Q)_ψ, by Cramer's rule.
        crossing += counted @ jnp.where(is_psi[:, None], hat - tilde, null_score).T
        rise += apply_weights(hat - tilde, rows).sum()
    free, held, empirical = (
        symmetric_inverse(matrix, 1e-11) for matrix in (*fits.information, spread)
    )
    estimate, tested = fits.theta[:, 0]
    r = jnp.sign(estimate - tested) * jnp.sqrt(2 * rise)
    u = jnp.linalg.det(empirical.inverse @ crossing)
    u *= jnp.exp((free.log_determinant - held.log_determinant) / 2)
    statistic = r * (estimate - log_ratio) / (estimate - tested) + jnp.log(u / r) / r

    curvatures = jnp.diagonal(fits.information, axis1=1, axis2=2)
    regular = fits.converged.all() & free.definite & held.definite & empirical.definite
    regular &= jnp.all(real | (curvatures > 1e-8 * events))
    statistic = jnp.where(regular, statistic, jnp.nan)
    none = without_events(counts.expected[0] * jnp.exp(log_ratio), counts.relative_variance)
    found = jnp.where(observed > 0, statistic, none), jnp.where(observed > 0, estimate, -jnp.inf)
    return *found, (r / (estimate - tested)) ** 2
