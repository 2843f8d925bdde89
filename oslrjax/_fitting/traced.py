"""The search for one cohort as a pure function, for `oj.core` under `jit`, `vmap` or `grad`.

The search itself is not differentiated. At a maximum the score U(θ, data) is 0, so by the implicit
function theorem dθ = J⁻¹ ∂U, for the information J. `jax.lax.custom_root` applies that.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort, apply_weights
from .._models import Model, ParametricReference, loglik_derivatives, with_gradient
from .._optimize import (
    MAX_EVALUATIONS,
    Solution,
    fix_parameters,
    maximise,
    no_solution,
    symmetric_inverse,
    tree_index,
    tree_where,
    while_any,
)
from .._runtime import Array
from .batch_kernels import Batch, CohortFunction
from .batch_likelihood import BatchLikelihoods, Schedule
from .breakpoints import element_mask, find_model_breakpoints
from .data import any_event
from .search import has_estimate, search_cohorts


class _TracedCohort(BatchLikelihoods):
    """A batch of one cohort in a user's trace. It needs no slots, and so compiles much sooner."""

    def _map(self, function: CohortFunction, points: Array, wanted: Array) -> Array:
        batch = tree_index(self.batch, 0)
        each = points.reshape(wanted.size, *points.shape[wanted.ndim :])
        results = jax.lax.map(
            lambda point: function(self.model, point, batch.constants, batch.cohorts), each
        )
        return results.reshape(*wanted.shape, *results.shape[1:])

    def maximise(
        self,
        starts: Array,
        wanted: Array,
        fixed: Array | None = None,
        max_evaluations: int = MAX_EVALUATIONS,
        tolerance: float = 0.0,
    ) -> Solution:
        batch, tolerance = tree_index(self.batch, 0), tolerance or self.schedule.tolerance

        def run_next(carry: tuple[Array, Solution]) -> tuple[Array, Solution]:
            pending, solutions = carry
            column = pending.argmax()

            def derivatives(theta: Array) -> tuple[Array, Array, Array]:
                return loglik_derivatives(self.model, theta, batch.constants, batch.cohorts)

            solution = maximise(
                derivatives,
                starts[0, column],
                is_real=self.is_real,
                sample_size=batch.events,
                max_evaluations=max_evaluations,
                tolerance=tolerance,
                fixed=None if fixed is None else jnp.asarray(fixed)[0, column],
            )
            is_next = np.arange(len(pending)) == column
            return pending & ~is_next, tree_where(is_next, tree_index(solution, None), solutions)

        initial = wanted[0], no_solution(jnp.zeros_like(starts[0]))
        _, solutions = while_any(lambda carry: carry[0], run_next, initial, batch.events + starts)
        return tree_index(solutions, None)


def search_traced(
    model: Model, suggested: dict[int, Array], constants: Array, cohort: Cohort
) -> tuple[ParametricReference, Array]:
    """The fit that `oj.fit` would find, and its `Reason`.

    `suggested` has any working starts, by element of θ. Derivatives treat what the fit leaves
    undetermined, and any breakpoint, as constant.
    """
    cohort, dtype = cohort.replace(sampling=None), constants.dtype
    elements = range(sum(parameter.size for parameter in model.free))
    is_suggested = np.array([index in suggested for index in elements], bool)
    start = jnp.array([suggested.get(index, 0.0) for index in elements], dtype)
    events = apply_weights(any_event(cohort).astype(dtype), cohort).sum()
    batch, start = jax.tree.map(
        lambda array: jax.lax.stop_gradient(jnp.asarray(array))[None],
        (Batch(cohorts=cohort, constants=constants, events=events), start),
    )
    schedule = Schedule(slots=1, tolerance=1e-14 if dtype == np.float64 else 1e-7)
    likelihoods, wanted = _TracedCohort.for_all(model, batch, schedule), batch.events > 0
    breakpoints = find_model_breakpoints(model)
    starts = likelihoods.choose_starts(start, is_suggested, wanted)
    optimum = tree_index(search_cohorts(likelihoods, starts, wanted, breakpoints)[0], 0)

    not_smooth = element_mask(breakpoints.jumps | breakpoints.bends, len(model.domains))
    constant = optimum.fixed | optimum.pinned | optimum.geometry.unidentified | not_smooth

    def loglik(theta: Array) -> Array:
        return model.loglik(theta, constants, cohort)

    def score(theta: Array) -> Array:
        return jnp.where(constant, 0.0, with_gradient(loglik, theta)[1])

    def covariance(hessian: Array) -> Array:
        """The diagnosis's covariance C, with derivatives from (J − Δ)⁻¹ = C + CΔC + CΔCΔC + …"""
        at_estimate, change = optimum.geometry.covariance, _zero_with_derivatives(hessian)
        first_order = at_estimate @ change @ at_estimate
        return at_estimate + first_order + first_order @ change @ at_estimate

    def solve_linearised(linear_score: Callable[[Array], Array], values: Array) -> Array:
        hessian = jax.jacfwd(linear_score)(values)
        if not breakpoints.bends:
            return -covariance(hessian) @ values
        # Across bends the covariance is no inverse of the Hessian.
        _, _, hessian = fix_parameters(constant, 1.0, values, values, hessian)
        return -symmetric_inverse(-hessian).inverse @ values

    theta = jax.lax.custom_root(
        score, optimum.solution.theta, lambda _, root: root, solve_linearised
    )
    if breakpoints.bends:
        scores = model.row_scores(theta, constants, cohort)
        hessian = -apply_weights(scores, cohort).T @ scores
    else:
        _, _, hessian = loglik_derivatives(model, theta, constants, cohort)
    maximum = optimum.solution.loglik + _zero_with_derivatives(loglik(theta))
    reference = ParametricReference(
        model=model,
        theta=theta,
        constants=constants,
        covariance=covariance(hessian),
        undetermined=optimum.geometry.undetermined,
        loglik=jnp.where(has_estimate(optimum.status), maximum, jnp.nan),
    )
    return reference, optimum.status


@jax.custom_jvp
def _zero_with_derivatives(values: Array) -> Array:
    """0, with the derivatives of `values`. Unless those are asked for, `values` is not computed."""
    return jnp.zeros_like(values)


_zero_with_derivatives.defjvp(
    lambda primals, tangents: (_zero_with_derivatives(*primals), *tangents)
)
