"""Families that are declared by their survival, their distribution function or their hazard."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var, jaxpr_as_fun

from .._runtime import Array
from .._symbolic import Written, bind, is_float, materialise, terms, trace_flat, walk
from .calculus import bisected, gauss_legendre
from .declaration import Declaration, Working
from .parameters import Parameter

# Panels in log(t / s): narrow near t, where a hazard can be steep, and wide towards s = 0.
_EDGES = (0, 0.03, 0.12, 0.3, 0.6, 1, 1.5, 2, 2.75, 3.5, 4.5, 5.5, 7, 8.5, 10.5, 13, 16, 20, 26, 35)
_FAR_EDGES = (50, 80, 130, 200)
# Between two cuts, as shares of the interval in log time.
_PIECE_EDGES = (0, 0.01, 0.04, 0.12, 0.25, 0.4, 0.6, 0.75, 0.88, 0.96, 0.99, 1)
_NODES = 10
# A running sum has even panels between a cohort's log times, and these depths below its first.
_BETWEEN, _SUM_NODES = 32, 5
_BELOW = (200, 160, 120, 85, 60, 42, 30, 21, 15, 11, 8, 6, 4.5, 3.2, 2.2, 1.4, 0.8, 0.3)
_DECISIONS = {"lt", "le", "gt", "ge", "lt_to", "le_to", "min", "max", "abs", "sign"}


class FromSurvival(Declaration):
    given = "survival"

    def cumulative_hazard(self, t: Array, **params: Array) -> Array:
        return -jnp.log(self.function(t, **params))


class FromDistribution(Declaration):
    given = "cdf"

    def cumulative_hazard(self, t: Array, **params: Array) -> Array:
        return -jnp.log1p(-self.function(t, **params))


def _rule(edges: Any, splits: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on these panels, each cut into `splits`."""
    edges = np.interp(np.arange(splits * (len(edges) - 1) + 1) / splits, range(len(edges)), edges)
    return gauss_legendre(edges, _NODES)


class FromHazard(Declaration):
    """Λ is a quadrature in log time, piece by piece, and the hazard is the function itself."""

    given = "hazard"

    def __init__(
        self, name: str, function: Callable[..., Array], parameters: tuple[Parameter, ...]
    ) -> None:
        super().__init__(name, function, parameters)
        self.rate = Declaration(name, function, parameters)
        self.rate.given = "hazard"

    def variant(self, **changes: Any) -> Declaration:
        other = super().variant(**changes)
        vars(other)["rate"] = self.rate.variant(**changes)
        return other

    def cumulative_hazard(self, t: Array, **params: Array) -> Array:
        return self._integral(1, t, *(params[p.name] for p in self.parameters))

    def _integral(self, splits: int, t: Array, *values: Array) -> Array:
        hazard = jaxpr_as_fun(self.rate.trace())

        def in_log_time(log_time: Array) -> Array:
            return jax.vmap(lambda s: hazard(s, *values)[0] * s)(jnp.exp(log_time))

        return _integrated(in_log_time, jnp.log(t), self._cuts(list(values)), splits)

    def _cuts(self, values: list[Array]) -> Array:
        if not self.rate.breakpoint_inputs:
            return jnp.zeros(0)
        return _log_cuts(self._gaps_at, values)

    @functools.cached_property
    def _gaps_at(self) -> Callable[..., Array]:
        """Each gap at its own log time."""

        def each(log_times: Array, values: list[Array]) -> Array:
            gaps = jax.vmap(lambda s: _gaps(self.rate.trace(), [s, *values]))(jnp.exp(log_times))
            return gaps if len(log_times) != gaps.shape[1] else jnp.diagonal(gaps)

        return jax.jit(each)

    @functools.cached_property
    def hazard_at(self) -> Callable[[Array, Array, Working], tuple[Array, Array]]:
        """λ and log λ at one time."""

        def at(time: Array, log_time: Array, working: Working) -> tuple[Array, Array]:
            aval = self.rate.trace().out_avals[0]

            def both(time: Array, log_time: Array) -> tuple[Array, Array]:
                hazard = self.rate.result(time, log_time, working)
                return materialise(hazard, aval), materialise(terms.logarithm(hazard), aval)

            if not self.rate.breakpoint_inputs:
                return both(time, log_time)
            # Only under differentiation in time is a time on a cut told from one beside it.
            return jax.jvp(both, (time, log_time), (time, jnp.ones_like(time)))[0]

        return jax.jit(at)

    def _integrand(self, working: Working) -> tuple[Callable[[Array], Array], Array]:
        """The simplified hazard for each unit of log time, and the log times of its cuts."""

        def in_log_time(log_time: Array) -> Array:
            time = jnp.exp(log_time)
            return time * jax.vmap(self.hazard_at, (0, 0, None))(time, log_time, working)[0]

        return in_log_time, self._cuts([self._term(p, working).value() for p in self.parameters])

    def log_hazard(self, time: Array, log_time: Array, working: Working) -> Array:
        return self.hazard_at(time, log_time, working)[1]

    def running_sum(self, log_time: Array, working: Working) -> Array:
        """Λ at all of a cohort's times, on one grid, which is coarser the further they spread."""
        in_log_time, cuts = self._integrand(working)
        shares, weights = gauss_legendre(np.array([0.0, 1.0]), _SUM_NODES)

        def integrals(low: Array, high: Array) -> Array:
            nodes = low + (high - low) * shares[:, None]
            values = in_log_time(nodes.ravel()).reshape(nodes.shape)
            return (high - low) * (weights[:, None] * values).sum(axis=0)

        first, last = jax.lax.stop_gradient((log_time.min(), log_time.max()))
        even = first + (last - first) * np.arange(_BETWEEN) / _BETWEEN
        edges = jnp.concatenate([first - np.array(_BELOW), even])
        if cuts.size:
            edges = jnp.sort(jnp.concatenate([edges, jnp.clip(cuts, edges[2], last)]))
        panel = (edges <= log_time[:, None]).sum(axis=1) - 1
        found = integrals(jnp.append(edges[:-1], edges[panel]), jnp.append(edges[1:], log_time))
        panels, rest = jnp.split(jax.lax.optimization_barrier(found), [len(edges) - 1])
        # Nearer to 0 the hazard is taken as a power of t, so the panels form a geometric series.
        tiny = jnp.abs(panels[0]) < 1e-30 * jnp.abs(panels.sum()) + np.finfo(float).tiny
        ratio = jnp.where(tiny, 2.0, panels[1]) / jnp.where(tiny, 1.0, panels[0])
        head = jnp.where(tiny, 0.0, jnp.where(ratio > 1 + 1e-9, panels[0] / (ratio - 1), jnp.inf))
        return jnp.cumsum(jnp.append(head, panels))[panel] + rest

    def piece(self, time: Array, log_time: Array, working: Working) -> Array:
        return self.rate.piece(time, log_time, working)

    @functools.cached_property
    def breakpoint_inputs(self) -> frozenset[str]:
        return self.rate.breakpoint_inputs

    @property
    def has_branches(self) -> bool:
        return False

    @property
    def always_rises(self) -> bool:
        return "cumulative" in self.rate._proven

    def _evaluate(self, time: Array, log_time: Array, working: Working) -> tuple[Array, Array]:
        in_log_time, cuts = self._integrand(working)
        return _integrated(in_log_time, log_time, cuts, 1), self.log_hazard(time, log_time, working)

    @functools.cached_property
    def _two_rules(self) -> list[Written]:
        shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in self.trace().in_avals]
        return [
            Written(trace_flat(functools.partial(self._integral, k), *shapes), 48) for k in (1, 3)
        ]

    @property
    def integrated(self) -> bool:
        return True

    def integration_error(self, time: np.ndarray, natural: Working) -> float:
        used, finer = (
            rule(time, [natural[p.name] for p in self.parameters]) for rule in self._two_rules
        )
        # Beyond this Λ, nobody is left to whom it could matter.
        return np.max(np.abs(used / finer - 1), where=(finer > 0) & (finer < 40), initial=0.0)


def _gaps(trace: ClosedJaxpr, values: list[Array]) -> Array:
    """The differences whose signs decide which piece of a traced function its time is in."""
    gaps, timed = [jnp.zeros(0)], {trace.jaxpr.invars[0]}

    def apply(equation: JaxprEqn, args: list[Any], _: Any) -> list[Array]:
        if any(isinstance(atom, Var) and atom in timed for atom in equation.invars):
            timed.update(equation.outvars)
            if equation.primitive.name in _DECISIONS and is_float(args[0]):
                gaps.append(jnp.ravel(args[0] - sum(args[1:])))
        return bind(equation, args)

    walk(trace, values, jnp.asarray, apply)
    return jnp.concatenate(gaps)


def _integrated(
    in_log_time: Callable[[Array], Array], log_t: Array, cuts: Array, splits: int
) -> Array:
    """The integral up to one time, piece by piece, from a single call of the integrand."""
    ends = jnp.append(jnp.minimum(log_t, cuts), log_t)
    edges = np.array(_EDGES + _FAR_EDGES * (jnp.result_type(float) == np.float64))
    # A finer rule also reaches further, or it could not tell that this one stops too soon.
    edges[-1] *= splits**0.25
    (depth, weights), (shares, parts) = _rule(edges, splits), _rule(_PIECE_EDGES, splits)
    nodes, widths = ends[0] - np.r_[edges[-1], edges[-1] - 1, depth], jnp.diff(ends)[:, None]
    if cuts.size:
        nodes = jnp.append(nodes, ends[:-1, None] + widths * shares)
        weights = jnp.append(weights, widths * parts)
    values = in_log_time(nodes)
    last, before, total = values[0], values[1], jnp.sum(weights * values[2:])
    # Nearer to 0 the hazard is taken as a power of t, which it may take to infinity.
    tiny = jnp.abs(last) < 1e-30 * jnp.abs(total) + jnp.finfo(last.dtype).tiny
    power = jnp.log(jnp.where(tiny, 2.0, before) / jnp.where(tiny, 1.0, last))
    return total + jnp.where(tiny, 0.0, jnp.where(power > 1e-9, last / power, jnp.inf))


def _log_cuts(gaps: Callable[..., Array], values: list[Array]) -> Array:
    """The log times, in order, at which the gaps change sign; they move with the parameters."""
    frozen = jax.lax.stop_gradient(values)
    count = jax.eval_shape(gaps, jnp.zeros(1), frozen).size
    if not count:
        return jnp.zeros(0)
    far = float(np.log(jnp.finfo(jnp.result_type(float)).max)) / 4
    first, last = (gaps(jnp.full(count, x * far, float), frozen) for x in (-1.0, 1.0))
    sign, found = jnp.where(last > first, 1.0, -1.0), first * last < 0
    roots = bisected(lambda x: sign * gaps(x, frozen), found, far)
    roots = jnp.where(found := found & (roots < far), roots, 0.0)
    slope = jax.jvp(lambda x: gaps(x, frozen), (roots,), (jnp.ones_like(roots),))[1]
    # Each Newton step, though of length 0, makes one more of the roots' derivatives right.
    for _ in range(3):
        gap = gaps(roots, values)
        roots -= (gap - jax.lax.stop_gradient(gap)) / jnp.where(found, slope, 1.0)
    return jnp.sort(jnp.where(found, roots, far))


GIVEN: dict[str, type[Declaration]] = {
    own.given: own for own in (Declaration, FromHazard, FromSurvival, FromDistribution)
}
