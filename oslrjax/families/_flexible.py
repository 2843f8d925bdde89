"""Splines and the piecewise exponential, whose knots and cuts can be placed from the data."""

import functools
from collections.abc import Callable, Sequence
from numbers import Integral

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr

from .._models import POSITIVE, REAL, Declaration, Family, Parameter
from .._runtime import Array, Scalar, namespace
from .._util import InputError, as_column, check_choice, check_count

MAX_KNOTS, MAX_CUTS = 20, 50

_LINKS: dict[str, Callable[[Array], Array]] = {
    "hazard": jnp.exp,
    "odds": lambda eta: jnp.log1p(jnp.exp(eta)),
    "normal": lambda eta: -log_ndtr(-eta),
}


def spline(knots: int | Sequence[float] = 1, scale: str = "hazard") -> Family:
    """The Royston-Parmar family: a natural cubic spline in log time, as in flexsurv.

    Args:
        knots: The number of interior knots, placed at equally spaced quantiles of the log event
            times with boundary knots at their extremes. Or the times (not their logs) of all the
            knots, the two boundary knots included.
        scale: What the spline models: the log cumulative "hazard", the log "odds" of the event,
            or its "normal" quantile.

    >>> oj.families.spline(knots=2, scale="odds").parameters
    ('gamma0', 'gamma1', 'gamma2', 'gamma3')
    """
    check_choice("scale", scale, _LINKS)
    positions = None if isinstance(knots, Integral) else _positions("knots", knots, 2)
    count = check_count("knots", knots if positions is None else len(positions) - 2, 0, MAX_KNOTS)
    # A straight line in log time is a valid curve wherever the knots are.
    starts = {"gamma1": 1.0} | {f"gamma{k + 2}": 0.0 for k in range(count)}
    placing = functools.partial(_place_knots, count, starts)
    family = Family(_spline(count, scale), _starts=starts, _from_data=placing, _built_in=True)
    return family if positions is None else family.fix(knots=positions)


def piecewise_exponential(cuts: int | Sequence[float] = 2) -> Family:
    """A hazard that is constant on each interval (cut, next cut], with a vector of `rates`.

    `cuts` is the times at which the hazard may change, or their number; they are then placed at
    equally spaced quantiles of the event times.

    >>> curve = oj.families.piecewise_exponential([6]).at(rates=[0.1, 0.05])
    >>> print(curve.cumulative_hazard(10).round(3))
    0.8
    """
    positions = None if isinstance(cuts, Integral) else _positions("cuts", cuts, 1)
    count = check_count("cuts", cuts if positions is None else len(positions), 1, MAX_CUTS)
    placing = functools.partial(_place_cuts, count)
    family = Family(_piecewise(count), _from_data=placing, _built_in=True)
    return family if positions is None else family.fix(cuts=positions)


def _positions(name: str, values: object, least: int) -> np.ndarray:
    times = as_column(name, values) if np.ndim(values) == 1 else np.zeros(0)  # type: ignore[arg-type]
    if len(times) < least or not (np.diff(times, prepend=0, append=np.inf) > 0).all():
        raise InputError(
            f"{name} must be a count, or at least {least} positive times in increasing order, "
            f"not {values!r}."
        )
    return times


@functools.cache
def _spline(count: int, scale: str) -> Declaration:
    def cumulative_hazard(t: Array, knots: Array, **gamma: Array) -> Array:
        x, at = jnp.log(t), jnp.log(knots)

        def cube(k: int) -> Array:
            return jnp.maximum(x - at[k], 0.0) ** 3

        eta = gamma["gamma0"] + gamma["gamma1"] * x
        last = count + 1
        for k in range(1, last):
            share = (at[last] - at[k]) / (at[last] - at[0])
            eta += gamma[f"gamma{k + 1}"] * (cube(k) - share * cube(0) - (1 - share) * cube(last))
        return _LINKS[scale](eta)

    gammas = (Parameter(f"gamma{k}", REAL) for k in range(count + 2))
    knots = Parameter("knots", POSITIVE, (count + 2,), setting=True)
    return Declaration(f"spline_{scale}_{count}", cumulative_hazard, (*gammas, knots))


@functools.cache
def _piecewise(count: int) -> Declaration:
    def cumulative_hazard(t: Array, rates: Array, cuts: Array) -> Array:
        total = rates[0] * jnp.minimum(t, cuts[0])
        for k in range(1, count + 1):
            until = jnp.minimum(t, cuts[k]) if k < count else t
            total += rates[k] * jnp.maximum(until - cuts[k - 1], 0.0)
        return total

    rates = Parameter("rates", POSITIVE, (count + 1,))
    cuts = Parameter("cuts", POSITIVE, (count,), setting=True)
    return Declaration(f"piecewise_exponential_{count}", cumulative_hazard, (rates, cuts))


def _event_quantiles(values: Array, event: Array, weight: Array | None, intervals: int) -> Array:
    xp, shares = namespace(values), np.linspace(0, 1, intervals + 1)
    if weight is None:
        return xp.nanquantile(xp.where(event, values, xp.nan), shares)
    # With whole weights, these are the quantiles of the rows repeated that many times.
    order = xp.argsort(xp.where(event, values, xp.inf))
    # The censored rows come last, as copies of the last event, so that shapes stay as they are.
    values = xp.where(event, values, xp.max(xp.where(event, values, -xp.inf)))[order]
    unit = xp.minimum(1.0, xp.min(xp.where(event, weight, 1.0)))
    ends = xp.cumsum(xp.where(event, weight / unit, 1.0)[order])
    spans = xp.column_stack([xp.append(0.0, ends[:-1]), ends - 1]).ravel()
    return xp.interp(shares * (weight @ event / unit - 1), spans, xp.repeat(values, 2))


def _event_rate(time: Array, event: Array, weight: Array | None) -> Array:
    return event.sum() / time.sum() if weight is None else (weight @ event) / (weight @ time)


def _place_knots(
    count: int, starts: dict[str, float], time: Array, event: Array, weight: Array | None = None
) -> dict[str, Scalar]:
    xp = namespace(time)
    knots = xp.exp(_event_quantiles(xp.log(time), event, weight, count + 1))
    return {**starts, "knots": knots, "gamma0": xp.log(_event_rate(time, event, weight))}


def _place_cuts(
    count: int, time: Array, event: Array, weight: Array | None = None
) -> dict[str, Array]:
    rates = namespace(time).full(count + 1, _event_rate(time, event, weight))
    return {"cuts": _event_quantiles(time, event, weight, count + 1)[1:-1], "rates": rates}
