"""Families that are declared by their survival, their distribution function or their hazard."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Var, jaxpr_as_fun

from .._runtime.arrays import Array
from . import terms
from .calculus import gauss_legendre, root_of
from .declaration import Declaration, Working
from .parameters import Parameter
from .rewrite import materialise
from .tracing import bind, flat_trace, is_float, walk
from .written import Written

# Panels in log(t / s): narrow near t, where a hazard can be steep, and wide towards s = 0.
_EDGES = (0, 0.03, 0.12, 0.3, 0.6, 1, 1.5, 2, 2.75, 3.5, 4.5, 5.5, 7, 8.5, 10.5, 13, 16, 20, 26, 35)
_FAR_EDGES = (50, 80, 130, 200)
# Between two cuts, as shares of the interval in log time.
_PIECE_EDGES = (0, 0.01, 0.04, 0.12, 0.25, 0.4, 0.6, 0.75, 0.88, 0.96, 0.99, 1)
_NODES = 10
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
        trace = self.rate.trace()
        hazard = jaxpr_as_fun(trace)

        def in_log_time(log_time: Array) -> Array:
            return jax.vmap(lambda s: hazard(s, *values)[0] * s)(jnp.exp(log_time))

        log_t = jnp.log(t)
        cuts = _log_cuts(lambda s: _gaps(trace, [s, *values])) if self.rate.cut_inputs else ()
        ends = [*(jnp.minimum(log_t, cut) for cut in cuts), log_t]
        edges = np.array(_EDGES + _FAR_EDGES * (jnp.result_type(float) == np.float64))
        # A finer rule also reaches further, or it could not tell that this one stops too soon.
        edges[-1] *= splits**0.25
        depth, weights = _rule(edges, splits)
        total = jnp.sum(weights * in_log_time(ends[0] - depth))
        # Nearer to 0 the hazard is taken as a power of t, which it may take to infinity.
        last, before = in_log_time(ends[0] - np.array([edges[-1], edges[-1] - 1]))
        tiny = jnp.abs(last) < 1e-30 * jnp.abs(total) + jnp.finfo(last.dtype).tiny
        power = jnp.log(jnp.where(tiny, 2.0, before) / jnp.where(tiny, 1.0, last))
        total += jnp.where(tiny, 0.0, jnp.where(power > 1e-9, last / power, jnp.inf))
        shares, weights = _rule(_PIECE_EDGES, splits)
        for low, high in itertools.pairwise(ends):
            total += (high - low) * jnp.sum(weights * in_log_time(low + (high - low) * shares))
        return total

    def piece(self, time: Array, log_time: Array, working: Working) -> Array:
        return self.rate.piece(time, log_time, working)

    @functools.cached_property
    def cut_inputs(self) -> frozenset[str]:
        return self.rate.cut_inputs

    @property
    def has_branches(self) -> bool:
        return False

    def _evaluate(self, time: Array, log_time: Array, working: Working) -> tuple[Array, Array]:
        aval = self.trace().out_avals[0]

        def both(time: Array, log_time: Array) -> tuple[Array, Array]:
            cumulative, hazard = (own.result(time, log_time, working) for own in (self, self.rate))
            return materialise(cumulative, aval), materialise(terms.logarithm(hazard), aval)

        # Only under differentiation in time is a time on a cut told from one beside it.
        return jax.jvp(both, (time, log_time), (time, jnp.ones_like(time)))[0]

    @functools.cached_property
    def _two_rules(self) -> list[Written]:
        shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in self.trace().in_avals]
        return [
            Written(flat_trace(functools.partial(self._integral, k), *shapes), 48) for k in (1, 3)
        ]

    @property
    def integrated(self) -> bool:
        return True

    def inaccuracy(self, time: np.ndarray, natural: Working) -> float:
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


def _log_cuts(gaps: Callable[[Array], Array]) -> Array:
    """The log times, in order, at which the gaps change sign; they move with the parameters."""
    count = gaps(jnp.ones(())).size
    if not count:
        return jnp.zeros(0)

    def each(log_times: Array) -> Array:
        return jnp.diagonal(jax.vmap(gaps)(jnp.exp(log_times)))

    far = float(np.log(jnp.finfo(jnp.result_type(float)).max)) / 4
    first, last = (jax.lax.stop_gradient(each(jnp.full(count, x * far))) for x in (-1.0, 1.0))
    sign = jnp.where(last > first, 1.0, -1.0)
    roots = root_of(lambda x: sign * each(x), first * last < 0, far)
    return jnp.sort(jnp.where(first * last < 0, roots, far))


GIVEN: dict[str, type[Declaration]] = {
    own.given: own for own in (Declaration, FromHazard, FromSurvival, FromDistribution)
}
