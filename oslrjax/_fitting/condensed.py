"""A cohort condensed to 32 weighted times, so that its size no longer decides a fit's cost.

For given parameters, Λ and log λ are functions of log t alone, and for most families smooth ones.
The log-likelihood is their sum over the rows, and so is as accurate as their interpolation at
Chebyshev's nodes, which their last coefficients show. For a family given by its hazard, the
weights also do the integrating, so that only the hazard is evaluated.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._data import Cohort, Times
from .._models import Model, ParametricReference
from .._optimize import at_slots
from .._runtime import Array, Scalar, compile_kernel, namespace
from .._symbolic import all_equations
from .data import row_weights

NODES = 32
# A fit whose last coefficients are larger than this is made again on the rows themselves.
ROUGH = 1e-6
# Beyond this the nodes can miss a peak of the hazard, and lead a climb to where there is none.
MISLEADING = 1e-2

# On a family of these operations alone, such as the Weibull, a fit takes no longer than condensing.
_QUICK = {
    "add",
    "sub",
    "mul",
    "neg",
    "div",
    "exp",
    "broadcast_in_dim",
    "convert_element_type",
    "jit",
}

# Rows are summed in panels first, within which a low degree is as accurate as the nodes.
_PANELS, _POWERS = 24, 8
_ANGLES = np.pi * (np.arange(NODES) + 0.5) / NODES
# From values at the nodes to Chebyshev coefficients.
_COEFFICIENTS = np.cos(np.arange(NODES)[:, None] * _ANGLES) * 2 / NODES
_COEFFICIENTS[0] /= 2
LAST_COEFFICIENTS = _COEFFICIENTS[-2:].T
# A double exponential rule for the log times below a cohort's first (Takahasi and Mori, 1974).
_STEPS, _STEP = np.linspace(-2.9, 5.3, NODES, retstep=True)
_DEPTHS = np.exp(_STEPS - np.exp(-_STEPS))
_HEAD = _STEP * _DEPTHS * (1 + np.exp(-_STEPS))
# Its error is far below the difference between its odd and its even points.
_ERRORS_OF_HAZARD = np.vstack(
    [LAST_COEFFICIENTS, np.outer(_HEAD * (-1) ** np.arange(NODES), [0.01, 0])]
)


class Nodes(NamedTuple):
    """Times, with how often log λ and Λ count at each. `patients` is None if Λ counts once."""

    times: Times
    events: Array
    patients: Array | None

    @classmethod
    def of(cls, rows: Cohort) -> "Nodes":
        return cls(rows.times._replace(positive=None), rows.event, rows.times.positive)

    def terms(self, model: Model, theta: Array, constants: Array) -> tuple[Array, Array]:
        if not model.uses_running_sum:
            return model.row_terms(theta, constants, Cohort(self.times, self.events != 0))
        own: Any = model.declaration
        working = model.patient(theta, constants, None)[0]
        hazard, log_hazard = jax.vmap(own.hazard_at, (0, 0, None))(*self.times[:2], working)
        return jnp.where(self.events != 0, log_hazard, 0.0), self.times.value * hazard

    @property
    def error_weights(self) -> np.ndarray:
        """Two sums of the terms with these weights are about as large as their error."""
        return _ERRORS_OF_HAZARD[: self.events.shape[-1]]

    def total(self, log_hazard: Array, cumulative: Array) -> Array:
        return (self.events * log_hazard - self.patients * cumulative).sum()

    def blocks(self, owners: Array, indices: Array, size: int) -> "Nodes":
        """For each owner, `size` of its rows. No row counts in two blocks."""
        first = jnp.minimum(indices * size, self.events.shape[1] - size).astype(owners.dtype)

        def cut(column: Array) -> Array:
            return jax.vmap(lambda *at: jax.lax.dynamic_slice(column, at, (1, size))[0])(
                owners, first
            )

        time, events, patients = jax.tree.map(cut, self)
        fresh = 1.0 * (np.arange(size) >= (indices * size - first)[:, None])
        return Nodes(time, fresh * events, fresh if patients is None else fresh * patients)


def _log_times(low: Scalar, width: Scalar) -> Array:
    return low + width * (1 + np.cos(_ANGLES)) / 2


def is_plain(rows: Cohort) -> bool:
    """Whether a row's terms depend on nothing but its time and its event."""
    return all(
        own is None
        for own in (rows.entry_times, rows.upper_times, rows.background, rows.covariates)
    )


@functools.cache
def _from_moments() -> np.ndarray:
    """The nodes' weights, from the sums of the powers of the rows' places within each panel."""
    local = np.cos(np.pi * (np.arange(_POWERS) + 0.5) / _POWERS)
    places = (2 * np.arange(_PANELS)[:, None] + 1 + local) / _PANELS - 1
    shares = np.polynomial.chebyshev.chebvander(places, NODES - 1) @ _COEFFICIENTS
    return np.linalg.solve(np.vander(local, increasing=True), shares).reshape(-1, NODES)


@compile_kernel()
def condense(cohorts: Cohort) -> Nodes:
    def one(rows: Nodes) -> Nodes:
        log_time, patients = rows.times.log, True if rows.patients is None else rows.patients
        # A row that is no patient may hold any cohort's time.
        low, high = (sign * jnp.where(patients, sign * log_time, -1e3).max() for sign in (-1, 1))
        width = jnp.maximum(high - low, 1e-3)
        place = jnp.where(patients, (log_time - low) * (_PANELS / width), 0.0)
        panel = jnp.minimum(place.astype(np.int32), _PANELS - 1)
        within = 2 * (place - panel) - 1
        powers = jnp.stack([patients * within**power for power in range(_POWERS)], axis=-1)
        moments = jnp.zeros((2 * _PANELS, _POWERS))
        moments = moments.at[panel + _PANELS * rows.events].add(powers, mode="promise_in_bounds")
        censored, events = moments.reshape(2, -1) @ _from_moments()
        log_time = _log_times(low, width)
        return Nodes(Times(jnp.exp(log_time), log_time, None), events, events + censored)

    return jax.vmap(one)(Nodes.of(cohorts))


@compile_kernel()
def for_hazard(nodes: Nodes) -> Nodes:
    """Nodes whose `patients` weigh t λ(t) in place of Λ, with as many more below them."""
    chebyshev, places, log_time = np.polynomial.chebyshev, np.cos(_ANGLES), nodes.times.log
    integrals = chebyshev.chebvander(places, NODES) @ chebyshev.chebint(_COEFFICIENTS, lbnd=-1)
    half = (log_time[:, :1] - log_time[:, -1:]) / (2 * places[0])
    log_time = jnp.hstack([log_time, log_time[:, :1] - half * (1 + places[0]) - _DEPTHS])
    patients: Any = nodes.patients
    weights = jnp.hstack([half * (patients @ integrals), patients.sum(axis=1)[:, None] * _HEAD])
    events = jnp.pad(nodes.events, ((0, 0), (0, NODES)))
    return Nodes(Times(jnp.exp(log_time), log_time, None), events, weights)


def between_times(cohorts: Cohort, grid: int) -> Nodes:
    """Like `for_hazard`, but by Simpson's rule between a cohort's own times and `grid` even ones.

    Its weights are positive, so no hazard is so sharp that it could escape its cost.
    """
    xp, log_time = namespace(cohorts.event), cohorts.times.log
    patients = cohorts.times.masked(
        xp.ones_like(log_time) if cohorts.weight is None else cohorts.weight
    )
    first, last = (
        sign * xp.where(patients > 0, sign * log_time, -1e3).max(axis=1, keepdims=True)
        for sign in (-1, 1)
    )
    even = first + (last - first) * np.linspace(0, 1, grid, endpoint=False)
    edges, nobody = xp.hstack([xp.clip(log_time, first, last), even]), xp.zeros_like(even)
    columns = edges, xp.hstack([patients, nobody]), xp.hstack([patients * cohorts.event, nobody])
    in_order = at_slots(columns, xp.argsort(edges, axis=1))
    return (_simpson if xp is np and grid else _simpson.function)(*in_order)


@compile_kernel()
def _simpson(edges: Array, patients: Array, events: Array) -> Nodes:
    xp, first = namespace(edges), edges[:, :1]
    at_risk, widths = patients[:, ::-1].cumsum(axis=1)[:, ::-1], xp.diff(edges, prepend=first)
    log_time, before = xp.hstack([edges, edges - widths / 2, first - _DEPTHS]), widths * at_risk / 6
    weights = [before + xp.roll(before, -1, axis=1), 4 * before, at_risk[:, :1] * _HEAD]
    events = xp.pad(events, ((0, 0), (0, edges.shape[1] + NODES)))
    return Nodes(Times(xp.exp(log_time), log_time, None), events, xp.hstack(weights))


def as_rows(rows: Cohort) -> Cohort | None:
    """One cohort's nodes, as events and as censored rows. Some of their weights are negative."""
    if not is_plain(rows):
        return None
    low, width = rows.times.log.min(), max(np.ptp(rows.times.log), 1e-3)
    weights = rows.times.masked(row_weights(rows)) * np.array([rows.event, ~rows.event])
    shares = np.polynomial.chebyshev.chebvander(2 * (rows.times.log - low) / width - 1, NODES - 1)
    time = np.tile(np.exp(_log_times(low, width)), 2)
    event = np.arange(2 * NODES) < NODES
    return Cohort(Times.of(time), event, (weights @ shares @ _COEFFICIENTS).ravel())


@functools.lru_cache(maxsize=64)
def _operations(model: Model) -> frozenset[str]:
    """What is computed for each time, once the family is simplified."""
    theta, constants = np.zeros(len(model.domains)), np.ones(sum(p.size for p in model.held))
    times = Times(np.ones(NODES), np.zeros(NODES), None)
    trace = jax.make_jaxpr(model.hazards)(theta, constants, times, np.ones((NODES, model.columns)))
    return frozenset(
        step.primitive.name
        for step in all_equations(trace.jaxpr)
        if any(NODES in own.aval.shape for own in step.outvars)
    )


def has_loops(model: Model) -> bool:
    return model.declaration.integrated or not _operations(model).isdisjoint({"while", "scan"})


@functools.lru_cache(maxsize=64)
def is_costly(model: Model) -> bool:
    """Whether each time takes an integral or a loop of the user's own, as an ODE's solver is."""
    if (own := model.declaration).integrated or own.is_tested:
        return own.integrated
    return any(
        step.primitive.name in ("while", "scan") for step in all_equations(own.trace().jaxpr)
    )


def is_worth_condensing(model: Model, rows: Cohort, like: ParametricReference | None) -> bool:
    """`like` is a fit to one of the cohorts, which shows whether its cuts are smooth ones."""
    quick = not model.declaration.integrated and _operations(model) <= _QUICK
    if quick or rows.weight is not None or not is_plain(rows):
        return False
    if not model.declaration.breakpoint_inputs or like is None or model.uses_running_sum:
        return not model.declaration.breakpoint_inputs or like is not None
    cumulative = like.cumulative(np.exp(_log_times(rows.times.log.min(), np.ptp(rows.times.log))))[
        0
    ]
    # Where the rows are costly, it pays to come near on the nodes and finish on the rows.
    allowed = MISLEADING / 10 if is_costly(model) else ROUGH / 100
    return bool(np.abs(cumulative @ LAST_COEFFICIENTS).sum() < allowed)
