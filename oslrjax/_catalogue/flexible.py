"""Splines and the piecewise exponential, whose knots and cuts can be placed from the data.

Knots and cuts are settings: parameters that are never estimated. Their values are arrays, so
families with the same number of them share compiled code, wherever they lie.
"""

import functools
from collections.abc import Callable, Sequence
from numbers import Integral

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr

from .._models import POSITIVE, REAL, Declaration, Family, Guarantees, Parameter
from .._runtime import Array, namespace
from .._util import InputError, as_column, check_choice, check_count

MAX_KNOTS = 20
MAX_CUTS = 50

_TESTED = Guarantees(is_pure=True, is_tested=True)
# Λ from the value of the spline, on each of its scales.
_INVERSE_LINKS: dict[str, Callable[[Array], Array]] = {
    "hazard": jnp.exp,
    "odds": lambda eta: jnp.log1p(jnp.exp(eta)),
    "normal": lambda eta: -log_ndtr(-eta),
}


def spline(knots: int | Sequence[float] = 1, scale: str = "hazard") -> Family:
    """The family of Royston and Parmar (2002): a natural cubic spline in log time, as in flexsurv.

    Args:
        knots: The number of interior knots, placed at equally spaced quantiles of the log event
            times with boundary knots at their extremes. Or the times (not their logs) of all the
            knots, the two boundary knots included.
        scale: What the spline models: the log cumulative "hazard", the log "odds" of the event,
            or its "normal" quantile.

    >>> oj.families.spline(knots=2, scale="odds").parameters
    ('gamma0', 'gamma1', 'gamma2', 'gamma3')
    """
    check_choice("scale", scale, _INVERSE_LINKS)
    positions = None if isinstance(knots, Integral) else _check_positions("knots", knots, least=2)
    count = check_count("knots", knots if positions is None else len(positions) - 2, 0, MAX_KNOTS)
    family = Family(
        _declare_spline(count, scale),
        starts=_straight_line(count),
        from_data=functools.partial(_place_knots, count),
        is_built_in=True,
    )
    return family if positions is None else family.fix(knots=positions)


def piecewise_exponential(cuts: int | Sequence[float] = 2) -> Family:
    """A hazard that is constant on each interval (cut, next cut], with a vector of `rates`.

    `cuts` is the times at which the hazard may change, or their number; they are then placed at
    equally spaced quantiles of the event times.

    >>> curve = oj.families.piecewise_exponential([6]).at(rates=[0.1, 0.05])
    >>> print(curve.cumulative_hazard(10).round(3))
    0.8
    """
    positions = None if isinstance(cuts, Integral) else _check_positions("cuts", cuts, least=1)
    count = check_count("cuts", cuts if positions is None else len(positions), 1, MAX_CUTS)
    family = Family(
        _declare_piecewise(count), from_data=functools.partial(_place_cuts, count), is_built_in=True
    )
    return family if positions is None else family.fix(cuts=positions)


def _check_positions(name: str, values: int | Sequence[float], least: int) -> np.ndarray:
    times = as_column(name, values) if np.ndim(values) == 1 else np.zeros(0)
    increase = (np.diff(times, prepend=0, append=np.inf) > 0).all()
    if len(times) < least or not increase:
        raise InputError(
            f"{name} must be a count, or at least {least} positive times in increasing order, "
            f"not {values!r}."
        )
    return times


@functools.cache
def _declare_spline(count: int, scale: str) -> Declaration:
    """η = γ₀ + γ₁ x + Σ γₖ₊₁ vₖ(x) at x = log t, with a basis function for each interior knot.

    vₖ(x) = (x − xₖ)₊³ − s (x − x_first)₊³ − (1 − s) (x − x_last)₊³, where the share
    s = (x_last − xₖ) / (x_last − x_first) makes it linear beyond the boundary knots.
    """
    last = count + 1

    def cumulative_hazard(t: Array, knots: Array, **gamma: Array) -> Array:
        log_time, log_knots = jnp.log(t), jnp.log(knots)

        def cube(k: int) -> Array:
            return jnp.maximum(log_time - log_knots[k], 0.0) ** 3

        eta = gamma["gamma0"] + gamma["gamma1"] * log_time
        for k in range(1, last):
            share = (log_knots[last] - log_knots[k]) / (log_knots[last] - log_knots[0])
            eta += gamma[f"gamma{k + 1}"] * (cube(k) - share * cube(0) - (1 - share) * cube(last))
        return _INVERSE_LINKS[scale](eta)

    gammas = [Parameter(f"gamma{k}", REAL) for k in range(count + 2)]
    knots = Parameter("knots", POSITIVE, shape=(count + 2,), setting=True)
    return Declaration(f"spline_{scale}_{count}", cumulative_hazard, (*gammas, knots), _TESTED)


@functools.cache
def _declare_piecewise(count: int) -> Declaration:
    def cumulative_hazard(t: Array, rates: Array, cuts: Array) -> Array:
        total = rates[0] * jnp.minimum(t, cuts[0])
        for k in range(1, count + 1):
            until = jnp.minimum(t, cuts[k]) if k < count else t
            total += rates[k] * jnp.maximum(until - cuts[k - 1], 0.0)
        return total

    rates = Parameter("rates", POSITIVE, shape=(count + 1,))
    cuts = Parameter("cuts", POSITIVE, shape=(count,), setting=True)
    return Declaration(f"piecewise_exponential_{count}", cumulative_hazard, (rates, cuts), _TESTED)


def _straight_line(count: int) -> dict[str, float]:
    """Starting slopes for a spline. A line in log time is a valid curve wherever the knots are."""
    return {"gamma1": 1.0} | {f"gamma{k + 2}": 0.0 for k in range(count)}


def _place_knots(
    count: int, time: Array, event: Array, weight: Array | None = None
) -> dict[str, Array]:
    """The knots for a cohort, with its exponential fit as the starting curve."""
    xp = namespace(time)
    return {
        **{name: np.array(slope) for name, slope in _straight_line(count).items()},
        "knots": xp.exp(_event_quantiles(xp.log(time), event, weight, count + 1)),
        "gamma0": xp.log(_event_rate(time, event, weight)),
    }


def _place_cuts(
    count: int, time: Array, event: Array, weight: Array | None = None
) -> dict[str, Array]:
    """The cuts for a cohort, with its exponential fit as the starting curve."""
    return {
        "cuts": _event_quantiles(time, event, weight, count + 1)[1:-1],
        "rates": namespace(time).full(count + 1, _event_rate(time, event, weight)),
    }


def _event_quantiles(values: Array, event: Array, weight: Array | None, intervals: int) -> Array:
    """The least and greatest of the events' values, and equally spaced quantiles between them.

    With whole weights, they are the quantiles of the rows repeated that many times.
    """
    xp, shares = namespace(values), np.linspace(0, 1, intervals + 1)
    if weight is None:
        return xp.nanquantile(xp.where(event, values, xp.nan), shares)
    # The censored rows come last, as copies of the last event, so that shapes stay as they are.
    order = xp.argsort(xp.where(event, values, xp.inf))
    last_event = xp.max(xp.where(event, values, -xp.inf))
    ordered = xp.where(event, values, last_event)[order]
    # Each row takes up the ranks of its copies. The lightest event has at least one copy.
    one_copy = xp.minimum(1.0, xp.min(xp.where(event, weight, 1.0)))
    copies_so_far = xp.cumsum(xp.where(event, weight / one_copy, 1.0)[order])
    first_rank, last_rank = xp.append(0.0, copies_so_far[:-1]), copies_so_far - 1
    ranks = xp.column_stack([first_rank, last_rank]).ravel()
    return xp.interp(shares * (weight @ event / one_copy - 1), ranks, xp.repeat(ordered, 2))


def _event_rate(time: Array, event: Array, weight: Array | None) -> Array:
    return event.sum() / time.sum() if weight is None else (weight @ event) / (weight @ time)
