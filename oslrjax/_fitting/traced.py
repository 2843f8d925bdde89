"""The search for one cohort as a pure function, differentiable by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort, Times, weighted
from .._models import Model, ParametricReference, loglik_derivatives, with_gradient
from .._optimize import MAX_EVALUATIONS, Solution, holding, maximise, repeat, symmetric_inverse
from .._runtime import Array, in_float64
from .cohorts import Cohorts, Layout
from .data import any_event
from .kinks import Kinks, find_kinks
from .lanes import Batch, solutions
from .policy import has_estimate, search_all
from .problem import Problem
from .starts import typical_constants


class _Alone(Cohorts):
    """One cohort in a user's trace. It needs no lanes, and without them compiles much sooner."""

    def _mapped(self, function: Callable[..., Array], points: Array, wanted: Array) -> Array:
        constants, rows = jax.tree.map(lambda own: own[0], (self.batch.constants, self.batch.rows))
        each = points.reshape(wanted.size, *points.shape[wanted.ndim :])
        found = jax.lax.map(lambda point: function(self.model, point, constants, rows), each)
        return found.reshape(*wanted.shape, *found.shape[1:])

    def climb(
        self,
        starts: Array,
        wanted: Array,
        held: np.ndarray | None = None,
        limit: int = MAX_EVALUATIONS,
        tolerance: float = 0.0,
    ) -> Solution:
        rows, _, constants, events, _ = jax.tree.map(lambda own: own[0], self.batch)

        def climb_next(state: tuple[jax.Array, jax.Array]) -> tuple[Array, Array]:
            (pending, results), slot = state, state[0].argmax()

            def derivatives(theta: Array) -> tuple[Array, ...]:
                found = loglik_derivatives(self.model, theta, constants, rows)
                return found if held is None else holding(jnp.asarray(held)[slot], events, *found)

            settings = self.real, events, limit, tolerance or self.layout.tolerance
            end = jnp.hstack([*map(jnp.ravel, maximise(derivatives, starts[0, slot], *settings))])
            here = np.arange(len(pending)) == slot
            return pending & ~here, jnp.where(here[:, None], end, results)

        size = len(self.real)
        nowhere = np.zeros((wanted.size, size * (size + 2) + 5), starts.dtype)
        nowhere[:, size] = -np.inf
        results = repeat(lambda own: own[0], climb_next, (wanted[0], nowhere), events + starts)[1]
        return solutions(results[None], size)


def search_traced(
    model: Model, given: dict[int, Array], constants: Array, rows: Cohort
) -> tuple[ParametricReference, Array]:
    """The fit that `search` finds, and its `Reason`. The rows may have any of their columns.

    `given` has working starts by element. Derivatives treat what the fit leaves undetermined, and
    any cut, as constant.
    """
    rows, dtype = rows.replace(sampling=None), constants.dtype
    size = sum(p.size for p in model.free)
    known, kinks = np.array([index in given for index in range(size)], bool), kinks_of(model)
    values = jnp.array([given.get(index, 0.0) for index in range(size)], dtype)
    events = weighted(any_event(rows).astype(dtype), rows).sum()
    batch, values = jax.tree.map(
        lambda own: jax.lax.stop_gradient(jnp.asarray(own))[None],
        (Batch(rows, None, constants, events), values),
    )
    cohorts = _Alone.of(model, batch, Layout(1, tolerance=1e-14 if dtype == np.float64 else 1e-7))
    wanted = batch.events > 0
    found = search_all(cohorts, cohorts.starts(values, known, wanted), wanted, kinks)[0]
    found = jax.tree.map(lambda own: own[0], found)
    cuts = Kinks(kinks.jumps, kinks.bends).mask(len(model.domains))
    own, held = found.shape.covariance, found.held | found.shape.inert | cuts

    def loglik(theta: Array) -> Array:
        return model.loglik(theta, constants, rows)

    def score(theta: Array) -> Array:
        return jnp.where(held, 0.0, with_gradient(loglik, theta)[1])

    def inverse(hessian: Array) -> Array:
        """The diagnosis's covariance, with the terms of its series that two derivatives need."""
        once = own @ (change := _change_in(hessian)) @ own
        return own + once + once @ change @ own

    def divide(linear: Any, values: Array) -> Array:
        hessian = jax.jacfwd(linear)(values)
        if not kinks.bends:
            return -inverse(hessian) @ values
        return -symmetric_inverse(-holding(held, 1.0, values, values, hessian)[2]).inverse @ values

    theta = jax.lax.custom_root(score, found.at.theta, lambda _, root: root, divide)
    if kinks.bends:
        scores = model.row_scores(theta, constants, rows)
        hessian = -weighted(scores, rows).T @ scores
    else:
        hessian = loglik_derivatives(model, theta, constants, rows)[2]
    value = found.at.loglik + _change_in(loglik(theta))
    value = jnp.where(has_estimate(found.reason), value, jnp.nan)
    reference = ParametricReference(
        model, theta, constants, inverse(hessian), found.shape.undetermined, value
    )
    return reference, found.reason


@jax.custom_jvp
def _change_in(values: Array) -> Array:
    """0, with the derivatives of `values`. Unless those are asked for, it is not computed."""
    return jnp.zeros_like(values)


_change_in.defjvp(lambda primals, tangents: (_change_in(*primals), *tangents))


@functools.lru_cache(maxsize=64)
@in_float64
def kinks_of(model: Model) -> Kinks:
    """What the family's cuts do, found once on a made-up cohort with times of every size."""
    if not model.breakpoint_elements:
        return Kinks()
    generator, size = np.random.default_rng(0), len(model.domains)
    points, columns = 0.5 * generator.normal(size=(3, size)), model.columns
    rows = Cohort(Times.of(np.geomspace(1e-3, 1e5, 256)), np.ones(256, bool))
    rows = rows.replace(covariates=generator.normal(size=(256, columns)) if columns else None)
    return find_kinks(Problem(model, typical_constants(model), rows), points, np.ones(size))
