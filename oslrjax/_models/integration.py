"""Families that are declared by their hazard or their density, whose Λ is a numerical integral.

Integrals are taken in log time, by Gauss-Legendre rules on fixed panels, so that they are smooth in
the parameters and the same at every scale of time. A function in pieces is integrated piece by
piece, between breakpoints that move with the parameters.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime import Array, mark_varying_like
from .._symbolic import (
    NumpyFunction,
    PieceFinder,
    call_trace,
    differentiate_in_log_time,
    input_shapes,
    trace_flat,
)
from .calculus import bisect, gauss_legendre
from .declaration import NO_GUARANTEES, Declaration, Guarantees, Part, Values
from .parameters import Parameter

# A function of a vector of log times.
OfLogTime: TypeAlias = Callable[[Array], Array]

# The edges of the panels of an integral up to t, as distances below log t. They are narrow near t,
# where a function can be steep, and wide towards time 0. Only float64 can reach the far ones.
_EDGES = (0, 0.03, 0.12, 0.3, 0.6, 1, 1.5, 2, 2.75, 3.5, 4.5, 5.5, 7, 8.5, 10.5, 13, 16, 20, 26, 35)
_FAR_EDGES = (50, 80, 130, 200)
# The upper tail of a density can fall much more steeply than a hazard rises.
_STEEP_EDGES = (0, 4e-5, 2e-4, 1e-3, 6e-3, *_EDGES[1:])
# The edges between two breakpoints, as shares of that interval in log time.
_PIECE_EDGES = (0, 0.01, 0.04, 0.12, 0.25, 0.4, 0.6, 0.75, 0.88, 0.96, 0.99, 1)
_NODES_IN_PANEL = 10
# The error of a rule is judged by one whose panels are each split into so many.
_FINER = 3

# A running sum has even panels between a cohort's log times, and these edges below its first.
_SUM_PANELS = 32
_SUM_EDGES_BELOW = (200, 160, 120, 85, 60, 42, 30, 21, 15, 11, 8, 6, 4.5, 3.2, 2.2, 1.4, 0.8, 0.3)
_NODES_IN_SUM_PANEL = 5

# A density's integral over all times is taken for 1 if it is less by no more than this.
_LEAST_CURE = 1e-7
# If it is above this, the function is no density at those parameters.
_LARGEST_MASS = 1.001


class Integrated(Declaration):
    """A declaration whose function must be integrated. That function is `integrand`."""

    def __init__(
        self,
        name: str,
        function: Callable[..., Array],
        parameters: tuple[Parameter, ...],
        guarantees: Guarantees = NO_GUARANTEES,
        parts: Sequence[Part] = (),
    ) -> None:
        super().__init__(name, function, parameters, guarantees, parts)
        self.integrand = Declaration(name, function, parameters)
        self.integrand.given = self.given

    def _integrate_as_written(self, splits: int, t: Array, *natural: Array) -> Array:
        """Λ from the trace of the function as it is, with each panel split into so many."""
        raise NotImplementedError

    def cumulative_hazard(self, t: Array, **params: Array) -> Array:
        natural = [params[parameter.name] for parameter in self.parameters]
        return self._integrate_as_written(1, t, *natural)

    def variant(
        self, *, parameters: tuple[Parameter, ...] | None = None, as_written: bool | None = None
    ) -> Self:
        other = super().variant(parameters=parameters, as_written=as_written)
        other.integrand = self.integrand.variant(parameters=parameters, as_written=as_written)
        return other

    @functools.cached_property
    def integrand_at(self) -> Callable[[Array, Array, Values], tuple[Array, Array]]:
        """(t, log t, working parameters) → the simplified function and its log, at one time."""

        def at(time: Array, log_time: Array, working: Values) -> tuple[Array, Array]:
            aval = self.integrand.trace().out_avals[0]

            def value_and_log(time: Array, log_time: Array) -> tuple[Array, Array]:
                term = self.integrand.result_term(time, log_time, working)
                return term.materialise(aval), term.materialise_log(aval)

            if not self.breakpoint_inputs:
                return value_and_log(time, log_time)
            # Only under differentiation in time is a time on a breakpoint told from one beside it.
            return differentiate_in_log_time(value_and_log, time, log_time)[0]

        return jax.jit(at)

    def _natural_values(self, working: Values) -> list[Array]:
        return [self.parameter_term(parameter, working).value() for parameter in self.parameters]

    def _log_breakpoints(self, natural: Sequence[Array]) -> Array:
        if not self.breakpoint_inputs:
            return jnp.zeros(0)
        return self._locate_breakpoints(natural)

    @functools.cached_property
    def _locate_breakpoints(self) -> Callable[[Sequence[Array]], Array]:
        def locate(natural: Sequence[Array]) -> Array:
            return _locate_breakpoints(PieceFinder(self.integrand.trace()), natural)

        return jax.jit(locate)

    def piece(self, time: Array, log_time: Array, working: Values) -> Array:
        return self.integrand.piece(time, log_time, working)

    @functools.cached_property
    def breakpoint_inputs(self) -> frozenset[str]:
        return self.integrand.breakpoint_inputs

    @property
    def may_jump(self) -> bool:
        return False

    @property
    def integrated(self) -> bool:
        return True

    def digest(self) -> str | None:
        return self.integrand.digest()

    def integration_error(self, time: np.ndarray, natural: Values) -> float:
        columns = [natural[parameter.name] for parameter in self.parameters]
        used, finer = (rule(time, columns) for rule in self._used_and_finer_rules)
        # Beyond this Λ, nobody is left to whom it could matter.
        return np.max(np.abs(used / finer - 1), where=(finer > 0) & (finer < 40), initial=0.0)

    @functools.cached_property
    def _used_and_finer_rules(self) -> list[NumpyFunction]:
        shapes = input_shapes(self.trace())
        rules = [functools.partial(self._integrate_as_written, splits) for splits in (1, _FINER)]
        return [NumpyFunction(trace_flat(rule, *shapes), block_size=48) for rule in rules]


class FromHazard(Integrated):
    """A family that is declared by its hazard: Λ(t) = ∫ s λ(s) d log s, up to t."""

    given = "hazard"

    @property
    def always_rises(self) -> bool:
        return self.integrand.result_is_positive

    @property
    def hazard_at(self) -> Callable[[Array, Array, Values], tuple[Array, Array]]:
        """(t, log t, working parameters) → (λ, log λ), at one time."""
        return self.integrand_at

    def _integrate_as_written(self, splits: int, t: Array, *natural: Array) -> Array:
        def per_log_time(time: Array) -> Array:
            return call_trace(self.integrand.trace(), time, *natural) * time

        rule = _make_rule(jnp.log(t), self._log_breakpoints(natural), _EDGES, splits)
        return rule.integrate(jax.vmap(per_log_time)(jnp.exp(rule.nodes)))

    def _per_log_time(self, log_times: Array, working: Values) -> Array:
        times = jnp.exp(log_times)
        return times * jax.vmap(self.hazard_at, (0, 0, None))(times, log_times, working)[0]

    def _evaluate(self, time: Array, log_time: Array, working: Values) -> tuple[Array, Array]:
        rule = _make_rule(log_time, self._log_breakpoints(self._natural_values(working)), _EDGES)
        cumulative = rule.integrate(self._per_log_time(rule.nodes, working))
        return cumulative, self.hazard_at(time, log_time, working)[1]

    def running_sum(self, log_times: Array, working: Values) -> Array:
        """Λ at all of a cohort's times, on one grid, which is coarser the further they spread.

        Each time gets the sum of the whole panels before it, and one integral for the rest.
        """
        first, last = jax.lax.stop_gradient((log_times.min(), log_times.max()))
        even = first + (last - first) * np.arange(_SUM_PANELS) / _SUM_PANELS
        edges = jnp.concatenate([first - np.array(_SUM_EDGES_BELOW), even])
        breakpoints = self._log_breakpoints(self._natural_values(working))
        if breakpoints.size:
            edges = jnp.sort(jnp.concatenate([edges, jnp.clip(breakpoints, edges[2], last)]))
        last_edge = (edges <= log_times[:, None]).sum(axis=1) - 1

        low, high = jnp.append(edges[:-1], edges[last_edge]), jnp.append(edges[1:], log_times)
        shares, weights = gauss_legendre(np.array([0.0, 1.0]), _NODES_IN_SUM_PANEL)
        nodes = low + (high - low) * shares[:, None]
        values = self._per_log_time(nodes.ravel(), working).reshape(nodes.shape)
        integrals = (high - low) * (weights[:, None] * values).sum(axis=0)
        panels, rests = jnp.split(jax.lax.optimization_barrier(integrals), [len(edges) - 1])

        # Nearer to 0 the hazard is taken as a power of t, so the panels form a geometric series.
        vanishes = jnp.abs(panels[0]) < 1e-30 * jnp.abs(panels.sum()) + np.finfo(float).tiny
        ratio = jnp.where(vanishes, 2.0, panels[1]) / jnp.where(vanishes, 1.0, panels[0])
        before = jnp.where(ratio > 1 + 1e-9, panels[0] / (ratio - 1), jnp.inf)
        return jnp.cumsum(jnp.append(jnp.where(vanishes, 0.0, before), panels))[last_edge] + rests


class FromDensity(Integrated):
    """A family that is declared by its density f, with log λ = log f + Λ.

    Λ comes from the smaller tail at t, so that it keeps its digits at both ends: it is
    −log(1 − ∫ f up to t) or −log ∫ f from t on. At parameters where f integrates to less than 1,
    as a Gompertz density with a negative shape does, the rest never have the event.
    """

    given = "density"

    def total_mass(self, *natural: Array) -> Array:
        """The integral over all times of the function as written."""
        log_density = functools.partial(self._log_as_written, natural)
        return _total_mass(log_density, self._log_breakpoints(natural), splits=1)

    def _log_as_written(self, natural: Sequence[Array], log_times: Array) -> Array:
        density = jax.vmap(lambda time: call_trace(self.integrand.trace(), time, *natural))
        return jnp.log(density(jnp.exp(log_times))) + log_times

    def _integrate_as_written(self, splits: int, t: Array, *natural: Array) -> Array:
        log_density = functools.partial(self._log_as_written, natural)
        breakpoints = self._log_breakpoints(natural)
        return _cumulative_from_density(log_density, jnp.log(t), breakpoints, splits)

    def _evaluate(self, time: Array, log_time: Array, working: Values) -> tuple[Array, Array]:
        def log_density(log_times: Array) -> Array:
            for_each = jax.vmap(self.integrand_at, (0, 0, None))
            return for_each(jnp.exp(log_times), log_times, working)[1] + log_times

        breakpoints = self._log_breakpoints(self._natural_values(working))
        cumulative = _cumulative_from_density(log_density, log_time, breakpoints, splits=1)
        return cumulative, self.integrand_at(time, log_time, working)[1] + cumulative


class _Rule(NamedTuple):
    """A rule for an integral over log time from −∞. Its first two nodes have no weight.

    Below those the function is taken as a power of t, which may be infinite at 0.
    """

    nodes: Array
    weights: Array

    def integrate(self, values: Array) -> Array:
        lowest, next_lowest, total = values[0], values[1], jnp.sum(self.weights * values[2:])
        vanishes = jnp.abs(lowest) < 1e-30 * jnp.abs(total) + jnp.finfo(lowest.dtype).tiny
        power = jnp.log(jnp.where(vanishes, 2.0, next_lowest) / jnp.where(vanishes, 1.0, lowest))
        return total + jnp.where(vanishes, 0.0, jnp.where(power > 1e-9, lowest / power, jnp.inf))


def _make_rule(
    log_time: Array, breakpoints: Array, near_edges: tuple[float, ...], splits: int = 1
) -> _Rule:
    """The rule up to one log time, with panels of its own between any sorted breakpoints."""
    edges = np.array(
        near_edges + _FAR_EDGES if jnp.result_type(float) == np.float64 else near_edges
    )
    # A finer rule also reaches further, or it could not tell that this one stops too soon.
    edges[-1] *= splits**0.25
    ends = jnp.append(jnp.minimum(log_time, breakpoints), log_time)
    depths, weights = _split_panels(edges, splits)
    nodes = ends[0] - np.r_[edges[-1], edges[-1] - 1, depths]
    if not breakpoints.size:
        return _Rule(nodes, weights)
    shares, share_weights = _split_panels(np.array(_PIECE_EDGES), splits)
    widths = jnp.diff(ends)[:, None]
    return _Rule(
        nodes=jnp.append(nodes, ends[:-1, None] + widths * shares),
        weights=jnp.append(weights, widths * share_weights),
    )


def _split_panels(edges: np.ndarray, splits: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on these panels, each cut into `splits`."""
    positions = np.arange(splits * (len(edges) - 1) + 1) / splits
    return gauss_legendre(np.interp(positions, range(len(edges)), edges), _NODES_IN_PANEL)


def _cumulative_from_density(
    log_density: OfLogTime, log_time: Array, breakpoints: Array, splits: int
) -> Array:
    """Λ at one time from the log of the density of log time."""
    lower, log_upper = _tails(log_density, log_time, breakpoints, splits)
    upper, mass = jnp.exp(log_upper), _total_mass(log_density, breakpoints, splits)
    # The larger tail holds the peak, which the wide panels far from the time may miss.
    use_lower, some_are_cured = lower < upper, mass < 1 - _LEAST_CURE
    cdf = jnp.where(use_lower, lower, jnp.where(some_are_cured, mass - upper, 0.0))
    cumulative = jnp.where(use_lower | some_are_cured, -jnp.log1p(-cdf), -log_upper)
    return jnp.where(mass < _LARGEST_MASS, cumulative, jnp.nan)


def _total_mass(log_density: OfLogTime, breakpoints: Array, splits: int) -> Array:
    """The sum of both tails at the peak. It is the same for all times, so `vmap` finds it once."""
    peak, half_width = jnp.zeros(()), _log_time_limit() / 3
    for _ in range(3):
        grid = peak + np.linspace(-half_width, half_width, 65).astype(peak.dtype)
        heights = jax.lax.stop_gradient(log_density(grid))
        peak = grid[jnp.argmax(jnp.where(heights < jnp.inf, heights, -jnp.inf))]
        half_width /= 32
    lower, log_upper = _tails(log_density, peak, breakpoints, splits)
    # A peak so narrow that the density underflows all over the grid tells nothing.
    return jnp.where(jnp.isfinite(heights).any(), lower + jnp.exp(log_upper), 1.0)


def _tails(
    log_density: OfLogTime, log_time: Array, breakpoints: Array, splits: int
) -> tuple[Array, Array]:
    """The lower tail at one log time, and the log of the upper tail, which does not underflow."""
    below = _make_rule(log_time, breakpoints, _EDGES, splits)
    # The upper tail is a lower one in −log t. A breakpoint that does not exist stays out of reach.
    limit = _log_time_limit()
    mirrored = jnp.sort(jnp.where(breakpoints < limit, -breakpoints, jnp.inf))
    above = _make_rule(-log_time, mirrored, _STEEP_EDGES, splits)

    def scaled_integral(rule: _Rule, nodes: Array) -> tuple[Array, Array]:
        """The integral over the largest value at its nodes, and the log of that value."""
        # Far out, a formula overflows where it stands for 0. Such nodes are not differentiated.
        heights = jax.lax.stop_gradient(log_density(nodes))
        heights = jnp.where(heights < jnp.inf, heights, -jnp.inf)
        log_scale = jnp.where(heights.max() > -jnp.inf, heights.max(), 0.0)
        matters = heights - log_scale > np.log(jnp.finfo(heights.dtype).tiny) / 2
        safe_nodes = jnp.where(matters, nodes, nodes[jnp.argmax(heights)])
        values = jnp.where(matters, jnp.exp(log_density(safe_nodes) - log_scale), 0.0)
        return rule.integrate(values), log_scale

    lower, lower_log_scale = scaled_integral(below, below.nodes)
    upper, upper_log_scale = scaled_integral(above, -above.nodes)
    log_upper = jnp.where(upper > 0, jnp.log(upper) + upper_log_scale, -jnp.inf)
    return lower * jnp.exp(lower_log_scale), log_upper


def _log_time_limit() -> float:
    """Breakpoints are looked for within this of log t = 0. One that does not exist is put here."""
    return float(np.log(jnp.finfo(jnp.result_type(float)).max)) / 4


def _locate_breakpoints(pieces: PieceFinder, natural: Sequence[Array]) -> Array:
    """The log times of a function's breakpoints in order, with their derivatives in the parameters.

    Bisection finds them, and each takes its derivatives from the gap that is 0 there.
    """
    if not pieces.simple_count + pieces.table_count:
        return jnp.zeros(0)
    limit, fixed = _log_time_limit(), jax.lax.stop_gradient(natural)

    def all_gaps(log_times: Array, parameters: Sequence[Array] = fixed) -> Array:
        """Shape (times, gaps)."""
        return jax.vmap(lambda time: pieces.evaluate(time, parameters).gaps)(jnp.exp(log_times))

    roots, columns = jnp.zeros(0), jnp.arange(pieces.simple_count)
    if pieces.simple_count:
        roots = _find_sign_changes(lambda at: jnp.diagonal(all_gaps(at)), pieces.simple_count)
    if pieces.table_count:
        steps = _find_steps(lambda at: pieces.evaluate(jnp.exp(at), fixed).look_ups, pieces)
        gaps, slopes = jax.jvp(all_gaps, (steps,), (jnp.ones_like(steps),))
        distances = jnp.nan_to_num(jnp.abs(gaps / slopes), nan=jnp.inf)
        roots, columns = jnp.append(roots, steps), jnp.append(columns, distances.argmin(axis=1))

    def own_gaps(log_times: Array, parameters: Sequence[Array] = fixed) -> Array:
        return jnp.take_along_axis(all_gaps(log_times, parameters), columns[:, None], axis=1)[:, 0]

    exists = roots < limit
    roots = jnp.where(exists, roots, 0.0)
    _, slope = jax.jvp(own_gaps, (roots,), (jnp.ones_like(roots),))
    slope = jnp.where(exists & (slope != 0), slope, 1.0)
    # Each Newton step, though of length 0, makes one more order of the roots' derivatives right.
    for _ in range(3):
        gap = own_gaps(roots, natural)
        roots -= (gap - jax.lax.stop_gradient(gap)) / slope
    return jnp.sort(jnp.where(exists, roots, limit))


def _find_sign_changes(gaps: OfLogTime, count: int) -> Array:
    """The log time at which each of so many gaps changes its sign, or the limit if it does not."""
    limit = _log_time_limit()
    first, last = gaps(jnp.full(count, -limit, float)), gaps(jnp.full(count, limit, float))
    changes, direction = first * last < 0, jnp.where(last > first, 1.0, -1.0)
    return jnp.where(changes, bisect(lambda at: direction * gaps(at), changes, limit), limit)


def _find_steps(look_ups: Callable[[Array], Array], pieces: PieceFinder) -> Array:
    """The successive log times at which the look-ups change, and the limit once they do not."""
    limit = _log_time_limit()

    def find_next(previous: Array, _: None) -> tuple[Array, Array]:
        start = previous + np.sqrt(jnp.finfo(previous.dtype).eps)  # clear of rounding
        at_start = look_ups(start)

        def has_changed(log_time: Array) -> Array:
            return jnp.where(
                (log_time > start) & jnp.any(look_ups(log_time) != at_start), 1.0, -1.0
            )

        step = bisect(has_changed, previous, limit)
        return step, step

    earliest = jnp.asarray(-limit, float)
    earliest = mark_varying_like(earliest, look_ups(earliest))
    return jax.lax.scan(find_next, earliest, length=pieces.table_count)[1]
