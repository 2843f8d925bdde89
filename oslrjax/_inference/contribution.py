"""A test that is given by one patient's contribution, from which all the rest is derived."""

import dataclasses
import functools
import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from .._data import Cohort, Times
from .._models import (
    FEW_NODES,
    Layout,
    Model,
    Names,
    ParametricReference,
    View,
    kind_of,
    span_of,
    traced_for_user,
    with_gradient,
)
from .._runtime import Array, Tuning, apply_in_blocks, choose_tuning, compile_kernel, in_float64
from .._symbolic import all_equations, trace_flat
from .._util import DeclarationError, InputError

# The name of a made-up covariate, which answers to every other.
ANY_COLUMN = ""
_ASKED = ("entry", "covariates")
_FORM = "It takes one patient's (time, event, curve), and by name their entry or covariates"
_FUNCTIONS = ("cumulative_hazard", "survival", "hazard", "density", "quantile", "restricted_mean")
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne", "lt_to", "le_to"}
_DECISIONS = _COMPARISONS | {"sign", "floor", "ceil", "round"}
# Shares of a patient's follow-up, between which the variance is integrated. They crowd towards
# the start, where a hazard may be infinite, and the first stands for the start itself.
_SHARES = np.r_[1e-30, 1e-6, 1e-4, np.linspace(0, 1, 22)[1:] ** 2]
# For a function that takes an integral itself.
_FEW_SHARES = np.r_[1e-30, np.linspace(0, 1, 9)[1:] ** 2]


class Terms(NamedTuple):
    """For each patient, at one hazard ratio."""

    psi: Array
    variance: Array
    # Minus what they would have contributed had they been censored.
    expected: Array
    # Of −ψ: in the reference's parameters, and in the log of the ratio.
    gradient: Array
    slope: Array
    # Of the times at which the curve was used.
    span: Array

    @property
    def sound(self) -> Array:
        total = self.psi + self.variance + self.gradient.sum(axis=1) + self.slope
        return np.isfinite(total) & (self.variance >= 0)


class AnyColumn(dict[str, Any]):
    """Covariates that have every name, with one value for all."""

    def __missing__(self, name: str) -> Any:
        return self.setdefault(name, next(iter(self.values())))


class _StandIn:
    """A curve for tracing a function alone, which records what is asked of it."""

    def __init__(self, value: Array) -> None:
        self.value, self.params, self.asked = value, AnyColumn({ANY_COLUMN: value}), list[str]()

    def __getattr__(self, name: str) -> Any:
        if name not in _FUNCTIONS:
            raise AttributeError(name)
        self.asked.append(name)
        return lambda t, survived=0.0: self.value * (jnp.asarray(t, float) + survived)


@dataclass(frozen=True)
class Contribution:
    """A user's function. It shares compiled code for as long as its trace is the same."""

    function: Callable[..., Any]
    name: str
    asks: tuple[str, ...]
    trace: Any = None
    tuning: Tuning = Tuning.NARROW
    may_jump: bool = True
    # The most values that it works on at once for a patient.
    width: int = len(FEW_NODES[0])
    # Only for a study that an earlier release began.
    variance_is_square: bool = False

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "Contribution":
        name = str(getattr(getattr(function, "func", function), "__name__", "method"))
        name = name if name.isidentifier() else "method"
        try:
            signature = inspect.signature(function)
            asks = tuple(x for x in _ASKED if x in signature.parameters)
            signature.bind(0, 0, 0, **dict.fromkeys(asks))
        except (TypeError, ValueError) as error:
            raise DeclarationError(f"{name} is no method: {error}. {_FORM}.") from None
        return cls(function, name, asks)

    def __reduce__(self) -> tuple[Any, ...]:
        # The decorator rebinds the function's name, so pickle cannot find it by that name.
        import cloudpickle

        return _unpickled, (cloudpickle.dumps(self.function), self.variance_is_square)

    @in_float64
    def current(self) -> "Contribution":
        """With the values that its variables have now."""
        asked, names = list[str](), list[str]()

        def alone(time: Array, event: Array, value: Array) -> Any:
            curve, columns = _StandIn(value), AnyColumn({ANY_COLUMN: value})
            found = self(time, event, curve, value, columns)
            asked.extend(curve.asked)
            names.extend([*curve.params, *columns])
            return found

        try:
            closed = trace_flat(alone, *[jax.ShapeDtypeStruct((), float)] * 3)
        except Exception:  # it needs a real curve, which will show any true fault
            return dataclasses.replace(self, trace=object())
        steps = list(all_equations(closed.jaxpr))
        atoms = [*closed.jaxpr.outvars, *(atom for step in steps for atom in step.invars)]
        numbers = [*closed.consts, *(atom.val for atom in atoms if isinstance(atom, Literal))]
        primitives = {step.primitive.name for step in steps}
        width = max(math.prod(getattr(atom.aval, "shape", ())) for atom in atoms)
        return dataclasses.replace(
            self,
            trace=(str(closed), *asked, *names, *(np.asarray(own).tobytes() for own in numbers)),
            tuning=choose_tuning(primitives | (set(asked) - set(_FUNCTIONS[:2]))),
            may_jump=bool(primitives & _DECISIONS),
            width=width * (len(FEW_NODES[0]) if "restricted_mean" in asked else 1),
        )

    def __call__(self, time: Any, event: Any, curve: Any, *more: Any) -> tuple[Any, Any]:
        """ψ, and its variance or None. `more` is the patient's entry and covariates."""
        asked = {name: own for name, own in zip(_ASKED, more, strict=True) if name in self.asks}
        with traced_for_user(self.name, _FORM):
            found = self.function(time, event, curve, **asked)
        parts = found if isinstance(found, tuple | list) and len(found) == 2 else [found]
        if kind := next(filter(None, map(kind_of, parts)), None):
            raise InputError(
                f"{self.name} returned {kind}. It must return one patient's contribution, a number "
                "that is negative for a benefit, or that and its variance."
            )
        psi, *variance = (jnp.asarray(own, float) for own in parts)
        return psi, variance[0] if variance else None

    def terms(self, curve: ParametricReference, trial: Cohort, log_ratio: Any) -> Terms:
        layout = Layout.of_curve(curve)
        # What a formula learnt from the controls would compile again for each cohort.
        named = tuple((on, Names(design.names, design.has_offset)) for on, design in layout.designs)
        fixed = self, dataclasses.replace(layout, designs=named), curve.model
        given = *fixed, curve.theta, curve.constants, log_ratio
        rows = Cohort(
            trial.times, trial.event, entry_times=trial.entry_times, covariates=trial.covariates
        )
        if not curve.on_host:
            return _within_trace(*given, rows)
        kernel = functools.partial(_terms, *given[:-1], np.float64(log_ratio))
        few = len(rows.event) <= 2048 or self.width > 16
        return in_float64(apply_in_blocks)(kernel, rows, 256 if few else 8192)


def _unpickled(function: bytes, variance_is_square: bool = False) -> Contribution:
    import pickle

    contribution = Contribution.of(pickle.loads(function)).current()
    return dataclasses.replace(contribution, variance_is_square=variance_is_square)


@compile_kernel(static=3)
def _terms(
    own: Contribution,
    layout: Layout,
    model: Model,
    theta: Array,
    constants: Array,
    log_ratio: Array,
    rows: Cohort,
) -> Terms:
    if isinstance(own.trace, tuple) and own.current().trace != own.trace:
        raise InputError(
            f"A variable that the method {own.name} uses has changed since this result was made. "
            "Make it again, or give the function its own copy, as with a default argument."
        )
    if "covariates" in own.asks and rows.covariates is None:
        raise InputError(
            f"The method {own.name} asks for covariates, and this reference has none. Fit it with "
            "covariates=, or leave that argument out of the function."
        )

    def contribution(row: Cohort, event: Any, theta: Array, log_ratio: Array) -> tuple[Any, ...]:
        entry = jnp.zeros(()) if row.entry is None else row.entry
        since: Any = None if row.entry is None or "entry" in own.asks else entry
        curve, ratio = ParametricReference.known(model, theta, constants), jnp.exp(log_ratio)
        time = row.time
        view = View(curve, layout, ratio, row.covariates, since, (time, row.times))
        columns = None if row.covariates is None else layout.columns(row.covariates)
        columns = AnyColumn(columns or {}) if layout.names == [ANY_COLUMN] else columns
        found = own(time, jnp.asarray(event, float), view, entry, columns)
        _check_use(own.name, view, since is not None)
        # Whoever was never at risk, such as a row that only pads a cohort, counts for nothing.
        counted = row.event | (time > entry)
        psi, variance = jax.tree.map(lambda x: jnp.where(counted, x, 0.0), found)
        return psi, variance, span_of(view.times_used)

    def patient(row: Cohort) -> Terms:
        def psi(theta: Array, log_ratio: Array) -> Array:
            return -contribution(row, row.event, theta, log_ratio)[0]

        value, variance, span = contribution(row, row.event, theta, log_ratio)
        expected = -contribution(row, 0.0, theta, log_ratio)[0]
        if variance is None and own.variance_is_square:
            variance = value**2
        elif variance is None:
            shares = _SHARES if own.width <= 16 else _FEW_SHARES
            at_null = functools.partial(contribution, theta=theta, log_ratio=log_ratio)
            variance = _null_variance(lambda seen, event: at_null(seen, event)[0], row, shares)
            variance = jnp.where(variance > 0, variance, value**2)
        gradient = with_gradient(lambda at: psi(at, log_ratio), theta)[1]
        slope = jax.jvp(functools.partial(psi, theta), (log_ratio,), (jnp.ones_like(log_ratio),))[1]
        expected = jnp.where(jnp.isfinite(expected), expected, 0.0)
        return Terms(value, variance, expected, gradient, slope, span)

    log_ratio = jnp.asarray(log_ratio, float)
    return jax.vmap(patient)(rows)


# An analysis asks for the terms at several ratios, and this traces them once.
_within_trace = jax.jit(_terms.function, static_argnums=(0, 1, 2), inline=True)


def _null_variance(
    psi: Callable[[Cohort, Array | float], Array], row: Cohort, shares: Array
) -> Array:
    """One patient's variance under the null hypothesis, from `psi(row, event)`. NaN if it has none.

    A ψ with mean 0 under any censoring is a weighted martingale residual, δ H(X) − ∫ H dΛ. So the
    weight H(t) is what an event at t adds to ψ, and H dΛ is what a censored patient's ψ loses
    with time. The variance is the mean of δ H(X)² and ∫ H² dΛ, as in Wu's (2014) test. ψ² has the
    same mean, but moves with ψ, which skews Z.
    """
    entry = 0.0 if row.entry is None else row.entry

    def censored_and_weight(share: Array) -> tuple[Array, Array]:
        time = row.time * share + entry * (1 - share)
        shortened = row.replace(times=Times.of(time), event=row.event | (row.time > entry))
        censored = psi(shortened, 0.0)
        return censored, psi(shortened, 1.0) - censored

    censored, weight = jax.lax.map(censored_and_weight, shares)
    # At the very start a weight such as log t says nothing of its cell.
    before, after = jnp.append(weight[1], weight[1:-1]), weight[1:]
    # A cell's weight leans to the larger end, and so is exact where a window opens or closes.
    size = jnp.abs(before) + jnp.abs(after)
    within = (before * jnp.abs(before) + after * jnp.abs(after)) / jnp.where(size > 0, size, 1.0)
    by_exposure = jnp.abs(within * jnp.diff(censored)).sum()
    by_event = jnp.where(row.event, weight[-1] ** 2, 0.0)
    # A function that is right only without censoring gives something for no follow-up at all.
    is_residual = (jnp.abs(censored[0]) <= 0.01 * jnp.abs(after).max()) & (by_exposure > 0)
    return jnp.where(is_residual, (by_event + by_exposure) / 2, jnp.nan)


def _check_use(name: str, view: View, conditional: bool) -> None:
    if not view.times_used:
        raise InputError(
            f"The method {name} does not use the curve's functions, so it cannot follow a hazard "
            "ratio. Write it with curve.cumulative_hazard, survival or hazard."
        )
    if view.params_used and conditional:
        raise InputError(
            f"The method {name} reads curve.params, which take no account of delayed entry. Give "
            "it an argument `entry`, and allow for that yourself."
        )
