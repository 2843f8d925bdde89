"""A cohort condensed to 32 weighted times, so that its size does not decide a fit's cost.

For given parameters, Λ and log λ are functions of log t alone, and for most families smooth ones.
Interpolating such a function f at Chebyshev's nodes x_j gives f(x) ≈ Σ_j l_j(x) f(x_j), so

    Σ_i f(log t_i) ≈ Σ_j w_j f(x_j),  with  w_j = Σ_i l_j(log t_i).

The weights do not depend on θ, and are computed once for a cohort. The last Chebyshev coefficients
of f show the error (Trefethen, 2013), and where it is too large the rows themselves are used. For a
family given by its hazard, the weights also do the integrating, so only the hazard is evaluated.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev

from .._data import Cohort, Times
from .._models import Model, ParametricReference
from .._optimize import take_per_row
from .._runtime import Array, Scalar, compile_kernel, namespace
from .._symbolic import all_equations, is_loop
from .data import row_weights

NODE_COUNT = 32
# Errors in the log-likelihood. Above the first, a fit is finished on the rows themselves. Above
# the second, the nodes can miss a peak of the hazard and lead a search to where there is none.
ACCEPTABLE_ERROR = 1e-6
MISLEADING_ERROR = 1e-2

# On a family of these operations alone, such as the Weibull, a fit takes no longer than condensing.
_QUICK_OPERATIONS = frozenset(
    {"add", "sub", "mul", "neg", "div", "exp", "broadcast_in_dim", "convert_element_type", "jit"}
)
_LOOPS = frozenset({"while", "scan"})

# Rows are first summed in panels, within which a low degree is as accurate as the nodes.
_PANELS, _POWERS = 24, 8
# The nodes, from 1 down to −1. They include both ends, since a sharp edge of the hazard tends to
# settle at a cohort's first or last time, where nodes that stop short of it would not see it.
_POSITIONS = chebyshev.chebpts2(NODE_COUNT)[::-1]
# The matrix from values at the nodes to Chebyshev coefficients.
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_POSITIONS, NODE_COUNT - 1))
_TO_LAST_COEFFICIENTS = _TO_COEFFICIENTS[-2:].T

# A hazard is integrated from time 0 to a cohort's first time by a double exponential rule (Takahasi
# and Mori, 1974). Its points lie at these depths below the first log time, with these weights.
_GRID, _SPACING = np.linspace(-2.9, 5.3, NODE_COUNT, retstep=True)
_EARLY_DEPTHS = np.exp(_GRID - np.exp(-_GRID))
_EARLY_WEIGHTS = _SPACING * _EARLY_DEPTHS * (1 + np.exp(-_GRID))
# That rule's error is far below the difference between its odd and its even points.
_ERROR_WEIGHTS = np.vstack(
    [_TO_LAST_COEFFICIENTS, np.outer(_EARLY_WEIGHTS * (-1) ** np.arange(NODE_COUNT), [0.01, 0])]
)
# Beyond the log of any floating-point time.
_BEYOND_ANY_LOG = 1e3


class Nodes(NamedTuple):
    """Times with weights, such that the log-likelihood is Σ events · log λ − Σ patients · Λ.

    For a model that sums its hazard, `patients` weighs t λ(t) in place of Λ. It is None if every
    weight is 1.
    """

    times: Times
    events: Array
    patients: Array | None

    @classmethod
    def from_rows(cls, cohort: Cohort) -> "Nodes":
        """A cohort's own rows as nodes, which are exact."""
        return cls(
            times=cohort.times._replace(positive=None),
            events=cohort.event,
            patients=cohort.times.positive,
        )

    def terms(self, model: Model, theta: Array, constants: Array) -> tuple[Array, Array]:
        """The two functions that `events` and `patients` weigh, at each node."""
        if not model.uses_running_sum:
            return model.row_terms(theta, constants, Cohort(self.times, self.events != 0))
        working = model.patient_parameters(theta, constants, None)[0]
        hazards = jax.vmap(model.declaration.hazard_at, (0, 0, None))  # type: ignore[attr-defined]
        hazard, log_hazard = hazards(self.times.value, self.times.log, working)
        return jnp.where(self.events != 0, log_hazard, 0.0), self.times.value * hazard

    def total(self, log_hazard: Array, cumulative: Array) -> Array:
        """The log-likelihood from its `terms`."""
        return (self.events * log_hazard - self.patients * cumulative).sum()

    @property
    def error_weights(self) -> np.ndarray:
        """Shape (nodes, 2). Sums of the terms with these weights show the size of the error."""
        return _ERROR_WEIGHTS[: self.events.shape[-1]]

    def take_blocks(self, cohorts: Array, blocks: Array, size: int) -> "Nodes":
        """From nodes of shape (cohorts, nodes), one block of `size` for each pair of indices.

        A last block that would be short begins earlier, and the overlap gets no weight.
        """
        first = jnp.minimum(blocks * size, self.events.shape[1] - size).astype(cohorts.dtype)

        def take(column: Array) -> Array:
            def one_block(cohort: Array, start: Array) -> Array:
                return jax.lax.dynamic_slice(column, (cohort, start), (1, size))[0]

            return jax.vmap(one_block)(cohorts, first)

        times, events, patients = jax.tree.map(take, self)
        counts = 1.0 * (np.arange(size) >= (blocks * size - first)[:, None])
        return Nodes(
            times=times,
            events=counts * events,
            patients=counts if patients is None else counts * patients,
        )


def _from_logs(log_time: Array) -> Times:
    return Times(value=namespace(log_time).exp(log_time), log=log_time, positive=None)


def _node_log_times(lowest: Scalar, width: Scalar) -> Array:
    return lowest + width * (1 + _POSITIONS) / 2


def _log_time_range(log_time: Array, is_patient: Array | bool) -> tuple[Array, Array]:
    """The least and greatest along the last axis. A row that is no patient may hold any time."""
    xp = namespace(log_time)
    lowest = -xp.where(is_patient, -log_time, -_BEYOND_ANY_LOG).max(axis=-1)
    return lowest, xp.where(is_patient, log_time, -_BEYOND_ANY_LOG).max(axis=-1)


def is_right_censored_only(cohort: Cohort) -> bool:
    """Whether a row's log-likelihood depends on nothing but its time and its event."""
    columns = cohort.entry_times, cohort.upper_times, cohort.background, cohort.covariates
    return all(column is None for column in columns)


@functools.cache
def _moments_to_weights() -> np.ndarray:
    """The matrix to the nodes' weights, from each panel's sums of powers of positions."""
    within = np.cos(np.pi * (np.arange(_POWERS) + 0.5) / _POWERS)
    positions = (2 * np.arange(_PANELS)[:, None] + 1 + within) / _PANELS - 1
    cardinal = chebyshev.chebvander(positions, NODE_COUNT - 1) @ _TO_COEFFICIENTS
    return np.linalg.solve(np.vander(within, increasing=True), cardinal).reshape(-1, NODE_COUNT)


@compile_kernel()
def condense(cohorts: Cohort) -> Nodes:
    """The nodes of a batch of cohorts without weights, from shape (n, rows) to (n, nodes)."""

    def condense_one(rows: Nodes) -> Nodes:
        is_patient = True if rows.patients is None else rows.patients
        lowest, highest = _log_time_range(rows.times.log, is_patient)
        width = jnp.maximum(highest - lowest, 1e-3)
        position = jnp.where(is_patient, (rows.times.log - lowest) * (_PANELS / width), 0.0)
        panel = jnp.minimum(position.astype(np.int32), _PANELS - 1)
        within = 2 * (position - panel) - 1
        powers = jnp.stack([is_patient * within**power for power in range(_POWERS)], axis=-1)
        # The censored rows' panels come first, and then the events'.
        moments = jnp.zeros((2 * _PANELS, _POWERS))
        moments = moments.at[panel + _PANELS * rows.events].add(powers, mode="promise_in_bounds")
        censored, events = moments.reshape(2, -1) @ _moments_to_weights()
        times = _from_logs(_node_log_times(lowest, width))
        return Nodes(times=times, events=events, patients=events + censored)

    return jax.vmap(condense_one)(Nodes.from_rows(cohorts))


@compile_kernel()
def nodes_for_hazard(nodes: Nodes) -> Nodes:
    """A batch's nodes, changed to weigh t λ(t) in place of Λ, with as many more before them."""
    assert nodes.patients is not None
    log_time = nodes.times.log
    # From a function's values at the nodes to those of its integral from the lowest log time.
    integrate = chebyshev.chebvander(_POSITIONS, NODE_COUNT) @ chebyshev.chebint(
        _TO_COEFFICIENTS, lbnd=-1
    )
    lowest = log_time[:, -1:]
    half_width = (log_time[:, :1] - lowest) / 2
    early_weights = nodes.patients.sum(axis=1)[:, None] * _EARLY_WEIGHTS
    return Nodes(
        times=_from_logs(jnp.hstack([log_time, lowest - _EARLY_DEPTHS])),
        events=jnp.pad(nodes.events, ((0, 0), (0, NODE_COUNT))),
        patients=jnp.hstack([half_width * (nodes.patients @ integrate), early_weights]),
    )


def simpson_nodes(cohorts: Cohort, grid: int) -> Nodes:
    """Like `nodes_for_hazard`, but by Simpson's rule between each cohort's own log times.

    `grid` evenly spaced ones are added, to bridge any gaps. The weights are all positive, so no
    peak of the hazard is so sharp that it could avoid its cost.
    """
    xp, log_time = namespace(cohorts.event), cohorts.times.log
    weight = xp.ones_like(log_time) if cohorts.weight is None else cohorts.weight
    patients = cohorts.times.masked(weight)
    lowest, highest = (end[:, None] for end in _log_time_range(log_time, patients > 0))
    even = lowest + (highest - lowest) * np.linspace(0, 1, grid, endpoint=False)
    edges, nobody = xp.hstack([xp.clip(log_time, lowest, highest), even]), xp.zeros_like(even)
    columns = edges, xp.hstack([patients, nobody]), xp.hstack([patients * cohorts.event, nobody])
    in_order = take_per_row(columns, xp.argsort(edges, axis=1))
    # NumPy sorts faster than XLA, but for a whole batch the rest is worth compiling.
    return _simpson(*in_order) if xp is np and grid else _simpson.function(*in_order)


@compile_kernel()
def _simpson(edges: Array, patients: Array, events: Array) -> Nodes:
    xp, first = namespace(edges), edges[:, :1]
    at_risk = patients[:, ::-1].cumsum(axis=1)[:, ::-1]
    widths = xp.diff(edges, prepend=first)
    sixths = widths * at_risk / 6
    weights = [sixths + xp.roll(sixths, -1, axis=1), 4 * sixths, at_risk[:, :1] * _EARLY_WEIGHTS]
    return Nodes(
        times=_from_logs(xp.hstack([edges, edges - widths / 2, first - _EARLY_DEPTHS])),
        events=xp.pad(events, ((0, 0), (0, edges.shape[1] + NODE_COUNT))),
        patients=xp.hstack(weights),
    )


def condense_to_cohort(cohort: Cohort) -> Cohort | None:
    """One cohort's nodes, as events and as censored rows, some of them with negative weights.

    It is None if the cohort cannot be condensed.
    """
    if not is_right_censored_only(cohort):
        return None
    log_time = cohort.times.log
    lowest, width = log_time.min(), max(np.ptp(log_time), 1e-3)
    weights = cohort.times.masked(row_weights(cohort)) * np.array([cohort.event, ~cohort.event])
    polynomials = chebyshev.chebvander(2 * (log_time - lowest) / width - 1, NODE_COUNT - 1)
    return Cohort(
        times=Times.of(np.tile(np.exp(_node_log_times(lowest, width)), 2)),
        event=np.arange(2 * NODE_COUNT) < NODE_COUNT,
        weight=(weights @ polynomials @ _TO_COEFFICIENTS).ravel(),
    )


@functools.lru_cache(maxsize=64)
def _operations(model: Model) -> frozenset[str]:
    """The names of what is computed for each time, once the family is simplified."""
    theta, constants = (
        np.zeros(len(model.domains)),
        np.ones(sum(p.size for p in model.fixed_parameters)),
    )
    times = Times(value=np.ones(NODE_COUNT), log=np.zeros(NODE_COUNT), positive=None)
    covariates = np.ones((NODE_COUNT, model.columns))
    trace = jax.make_jaxpr(model.hazards)(theta, constants, times, covariates)
    return frozenset(
        "scan" if is_loop(equation) else equation.primitive.name
        for equation in all_equations(trace.jaxpr)
        if any(NODE_COUNT in result.aval.shape for result in equation.outvars)
    )


def has_loops(model: Model) -> bool:
    """Whether each time takes an integral or any loop, such as a special function's series."""
    return model.declaration.integrated or not _operations(model).isdisjoint(_LOOPS)


@functools.lru_cache(maxsize=64)
def _longest_own_loop(model: Model) -> float:
    """The most turns of any loop that the user wrote. A while loop has no known end."""
    if model.declaration.is_tested:
        return 0
    written = all_equations(model.declaration.trace().jaxpr)
    loops = [equation for equation in written if equation.primitive.name in _LOOPS]
    return max((loop.params.get("length", np.inf) for loop in loops), default=0)


def is_costly(model: Model) -> bool:
    """Whether it takes an integral or a loop of the user's own."""
    return model.declaration.integrated or _longest_own_loop(model) > 0


def _has_shared_loop(model: Model) -> bool:
    """Whether most of its work is one loop that serves all times, as an ODE's solver does."""
    return _longest_own_loop(model) > NODE_COUNT and not has_loops(model)


def is_worth_condensing(model: Model, cohort: Cohort, pilot: ParametricReference | None) -> bool:
    """Whether cohorts like this one can be condensed, and are then fitted sooner.

    `pilot` is a fit to it, which shows whether any breakpoints of the family are smooth ones.
    """
    is_quick = not model.declaration.integrated and _operations(model) <= _QUICK_OPERATIONS
    if is_quick or cohort.weight is not None or not is_right_censored_only(cohort):
        return False
    # Beside nodes, the rows are read in blocks, and each block would repeat such a loop.
    if _has_shared_loop(model):
        return False
    if not model.declaration.breakpoint_inputs:
        return True
    if pilot is None or model.uses_running_sum:
        return pilot is not None
    time = np.exp(_node_log_times(cohort.times.log.min(), np.ptp(cohort.times.log)))
    error = np.abs(pilot.cumulative(time)[0] @ _TO_LAST_COEFFICIENTS).sum()
    # Where the rows are costly, it pays to come near on the nodes and finish on the rows.
    return bool(error < (MISLEADING_ERROR / 10 if is_costly(model) else ACCEPTABLE_ERROR / 100))
