"""Weights on time, and the weighted counts O = Σ δ w(X) and E = Σ ∫ w dΛ (Chu 2020).

A weight is a function of time and of the reference's survival. It is also a key for compiled code,
so ours are equal whenever their constants are, and a user's is equal only to itself.
"""

import itertools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import jax
import numpy as np

from .._data import Times, apply_variance_weights, apply_weights
from .._protocol import Contrast, case_mix
from .._runtime import Array, Tuning, is_traced, namespace
from .._util import InputError, check_number
from .counts import Comparison

Weight = Callable[[Array, Array], Array]

_MOST_WEIGHTS = 12
# The cells of each patient's follow-up in a simulation, and in turn for a real trial.
_CELLS = 64
_REFINEMENTS = (_CELLS, 2 * _CELLS, 8 * _CELLS, 32 * _CELLS)
# A real trial is integrated in groups of patients who have this many cells in all.
_CELLS_AT_ONCE = 2**18
# The change in Z at which refining stops, and the most that is accepted of the finest cells.
_CONVERGED, _TOLERATED = 1e-6, 5e-3


@dataclass(frozen=True, repr=False, eq=False)
class BuiltInWeight:
    """A weight whose fields are its constants. They may be traced, and then count by identity."""

    @property
    def constants(self) -> list[float]:
        return [getattr(self, field.name) for field in fields(self)]

    @property
    def _key(self) -> tuple[object, ...]:
        return type(self), *(
            (id(value),) if is_traced(value) else value for value in self.constants
        )

    def __eq__(self, other: object) -> bool:
        return isinstance(other, BuiltInWeight) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def _format_call(name: str, *constants: float) -> str:
    """The text that `as_weights` reads back."""
    texts = ("traced" if is_traced(value) else f"{value:.15g}" for value in constants)
    return f"{name}({','.join(texts)})"


@dataclass(frozen=True, repr=False, eq=False)
class FlemingHarrington(BuiltInWeight):
    """S(t)^rho (1 − S(t))^gamma (Fleming & Harrington 1991)."""

    rho: float
    gamma: float

    def __call__(self, t: Array, survival: Array) -> Array:
        return survival**self.rho * namespace(survival).maximum(1 - survival, 0.0) ** self.gamma

    def __repr__(self) -> str:
        return _format_call("fleming_harrington", self.rho, self.gamma)


@dataclass(frozen=True, repr=False, eq=False)
class Window(BuiltInWeight):
    """1 in (after, until], and else 0. A window from 0 includes the time 0 itself."""

    after: float
    until: float

    def __call__(self, t: Array, survival: Array) -> Array:
        return 1.0 * (((t > self.after) | (self.after == 0)) & (t <= self.until))

    def __repr__(self) -> str:
        if not is_traced(self.until) and self.until == math.inf:
            return _format_call("delayed", self.after)
        if not is_traced(self.after) and self.after == 0:
            return _format_call("early", self.until)
        return _format_call("middle", self.after, self.until)


def _check_constant(name: str, value: float, inclusive: bool = False) -> float:
    """A traced number has no value to check."""
    return value if is_traced(value) else check_number(name, value, inclusive=inclusive)


def fleming_harrington(rho: float, gamma: float) -> Weight:
    """S(t)^rho (1 − S(t))^gamma, with the reference's S: rho stresses early times, gamma late."""
    return FlemingHarrington(
        rho=_check_constant("rho", rho, inclusive=True),
        gamma=_check_constant("gamma", gamma, inclusive=True),
    )


def early(until: float) -> Weight:
    """Count only the time up to `until`."""
    return Window(after=0.0, until=_check_constant("until", until))


def middle(after: float, until: float) -> Weight:
    """Count only the time in (after, until]."""
    window = Window(after=_check_constant("after", after), until=_check_constant("until", until))
    if not is_traced(after, until) and after >= until:
        raise InputError(f"The window ({after}, {until}] is empty. Give the earlier time first.")
    return window


def delayed(after: float) -> Weight:
    """Count only the time after `after`."""
    return Window(after=_check_constant("after", after), until=math.inf)


_BY_NAME: dict[str, Callable[..., Weight]] = {
    "fleming_harrington": fleming_harrington,
    "fh": fleming_harrington,
    "early": early,
    "middle": middle,
    "delayed": delayed,
}


@jax.tree_util.register_static
class Custom:
    """A user's function, equal only to itself.

    It is traced anew for each call of ours, in case a variable that it uses has changed.
    """

    # No guard sees this code, so it gets none of the options that have miscompiled.
    tuning = Tuning.NARROW

    def __init__(self, function: Callable[..., Array]) -> None:
        self.function = function
        self.__name__ = getattr(function, "__name__", "custom")

    def __call__(self, *arguments: object) -> Array:
        return self.function(*arguments)

    def __repr__(self) -> str:
        return self.__name__ if self.__name__.isidentifier() else "weight"


def weight_name(weight: Weight) -> str:
    return weight.__name__ if isinstance(weight, Custom) else repr(weight)


def describe_weight(weight: Weight) -> str:
    """The part of follow-up that a weighted test is about."""
    if not isinstance(weight, Window):
        return f"with time weighted by {weight_name(weight)}"
    limits = {"after": weight.after, "up to": weight.until}
    return " and ".join(f"{word} time {t:g}" for word, t in limits.items() if 0 < t < math.inf)


def as_weights(weight: Weight | str | Sequence[Weight | str] | None) -> tuple[Weight, ...]:
    """None, one weight or several. Text such as "delayed(6)" names one of ours."""
    if weight is None:
        return ()
    listed: Sequence[Any] = weight if isinstance(weight, list | tuple) else [weight]
    weights = [_parse_weight(each) if isinstance(each, str) else each for each in listed]
    if not 0 < len(weights) <= _MOST_WEIGHTS or not all(map(callable, weights)):
        raise InputError(
            "weight must come from oj.weights or be a function weight(t, survival); "
            f"a list of up to {_MOST_WEIGHTS} gives their max-combo test.",
            option="weight",
        )
    is_wrapped = FlemingHarrington | Window | Custom
    return tuple(each if isinstance(each, is_wrapped) else Custom(each) for each in weights)


def _parse_weight(text: str) -> Weight:
    match = re.fullmatch(r"\s*(\w+)\((.*)\)\s*", text)
    try:
        if match and match[1] in _BY_NAME:
            return _BY_NAME[match[1]](*map(float, match[2].split(",")))
    except InputError:
        raise
    except (TypeError, ValueError):
        pass  # The constants are no numbers, or too many or too few.
    raise InputError(
        f"There is no weight {text!r}. Use fleming_harrington(RHO,GAMMA) or fh(RHO,GAMMA), "
        "early(UNTIL), middle(AFTER,UNTIL) or delayed(AFTER).",
        option="weight",
    )


def weights_at(weights: tuple[Weight, ...], time: Array, cumulative: Array) -> Array:
    """Each of k weights at n times where the reference has this Λ; shape (k, n)."""
    xp, values = namespace(time, cumulative), []
    for weight in weights:
        try:
            value = xp.asarray(weight(time, xp.exp(-cumulative)), float)
            values.append(xp.broadcast_to(value, time.shape))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The weight {weight_name(weight)} failed: {str(error).splitlines()[0]} It must "
                "take arrays (t, survival), and use jnp.where in place of if.",
                option="weight",
            ) from error
    return xp.stack(values)


class Integrals(NamedTuple):
    """For k weights, n patients and p parameters.

    Attributes:
        expected: Σ ∫ w dΛ, shape (k,).
        by_exposure: Σ ∫ w wᵀ dΛ, shape (k, k).
        gradient: Σ ∫ w d∇Λ, shape (k, p).
        by_patient: The terms of `expected`, shape (n, k); None where patients share their cells.
    """

    expected: Array
    by_exposure: Array
    gradient: Array
    by_patient: Array | None


def weighted_contrast(comparison: Comparison, weights: tuple[Weight, ...]) -> Contrast:
    """The contrast with a component for each weight."""
    curve, trial = comparison.curve, comparison.trial
    at_end = curve.cumulative(trial.times, trial.covariates)[0]
    at_events = namespace(at_end).where(trial.event, weights_at(weights, trial.time, at_end), 0.0).T
    if curve.on_host:
        _check_finite(at_events)
        integrals = _integrate_to_convergence(comparison, weights, at_end)
    else:
        integrals = _integrate(comparison, weights, at_end, _CELLS)
    observed, expected, residuals = (
        apply_weights(at_events, trial).sum(axis=0),
        integrals.expected,
        None,
    )
    if integrals.by_patient is not None:
        residuals = at_events * expected / observed - integrals.by_patient
    return Contrast(
        observed=observed,
        expected=expected,
        by_events=at_events.T @ apply_variance_weights(at_events, trial),
        by_exposure=integrals.by_exposure,
        gradient=integrals.gradient,
        slope=expected,
        mix=case_mix(trial),
        residuals=residuals,
    )


def _check_finite(*values: Array) -> None:
    if not all(np.isfinite(value).all() for value in values):
        raise InputError("A weight is NaN or infinite at some time in the trial. Bound it.")


def _integrate_to_convergence(
    comparison: Comparison, weights: tuple[Weight, ...], at_end: Array
) -> Integrals:
    """For a real trial, the cells are refined until the integrals stop changing."""
    trial, previous, change = comparison.trial, None, math.inf
    for cells in _REFINEMENTS:
        size, parts = _CELLS_AT_ONCE // cells, []
        for first in range(0, len(trial.event), size):
            rows = slice(first, first + size)
            group = comparison._replace(trial=trial.take(rows))
            parts.append(_integrate(group, weights, at_end[rows], cells))
        by_patient = np.concatenate([part.by_patient for part in parts])
        total = _add_integrals([part._replace(by_patient=None) for part in parts])
        _check_finite(total.expected, total.by_exposure, total.gradient)
        if previous is not None:
            # In standard errors, so that it is the change in Z.
            sd = (total.by_exposure.diagonal() + 1e-300) ** 0.5
            change = np.max(np.abs(total.expected - previous) / sd)
            if change < _CONVERGED:
                break
        previous = total.expected
    if change > _TOLERATED:
        raise InputError(
            "A weight jumps too much to be integrated accurately. Smooth it, or for a window use "
            "oj.weights.early, middle or delayed."
        )
    return total._replace(by_patient=by_patient)


def _add_integrals(parts: list[Integrals]) -> Integrals:
    return jax.tree.map(lambda *terms: sum(terms), *parts)


def _integrate(
    comparison: Comparison, weights: tuple[Weight, ...], at_end: Array, cells: int
) -> Integrals:
    """Over each patient's time at risk, in pieces that end where a window opens or closes.

    `at_end` is each patient's Λ at their time.
    """
    curve, trial = comparison.curve, comparison.trial
    xp, end = namespace(trial.times.value), trial.time
    start = xp.zeros_like(end) if trial.entry is None else trial.entry
    # Cells of about equal √Λ are fine near 0, where a hazard or a weight can be singular.
    halfway = curve.cumulative(Times.of(end / 2), trial.covariates)[0]
    steepness = xp.nan_to_num(xp.log2(at_end / halfway), nan=1.0, posinf=1e3)
    grading = 2 / xp.clip(steepness, 0.4, 1e3)
    windows = [weight for weight in weights if isinstance(weight, Window)]
    if len(windows) == len(weights):
        cells = 2  # A constant weight is integrated exactly.
    # In a simulation, patients who are alike share their cells, unless each one's term is needed.
    are_alike = trial.covariates is None and trial.entry is None and trial.weight is None
    needs_terms = any(component.by_patient for component in curve.variance_components)
    shares_cells = are_alike and not curve.on_host and not needs_terms

    pieces = []
    for first, last in itertools.pairwise(_sort_edges(windows)):
        low, high = xp.clip(first, start, end), xp.clip(last, start, end)
        if shares_cells:
            grid, counts = _share_cells(low, high, grading, cells)
        else:
            shares = np.linspace(0, 1, cells + 1) ** grading[:, None]
            grid = low[:, None] + (high - low)[:, None] * shares
            counts = apply_weights(xp.ones_like(low), trial)
        piece = _integrate_on_grid(comparison, weights, grid, counts)
        pieces.append(piece._replace(by_patient=None) if shares_cells else piece)
    return _add_integrals(pieces)


def _sort_edges(windows: list[Window]) -> list[float]:
    edges = [0.0, math.inf, *(edge for window in windows for edge in window.constants)]
    return list(jax.numpy.sort(jax.numpy.array(edges))) if is_traced(edges) else sorted(set(edges))


def _share_cells(low: Array, high: Array, grading: Array, cells: int) -> tuple[Array, Array]:
    """The longest follow-up's cells and each patient's last part of one, with their counts."""
    xp, longest = namespace(high), high.argmax()
    first = low[longest]
    edges = first + (high[longest] - first) * np.linspace(0, 1, cells + 1) ** grading[longest]
    has_passed = high[:, None] >= edges[1:]
    reached = xp.minimum(xp.where(has_passed, edges[1:], first).max(axis=1), high)
    starts, ends = xp.append(edges[:-1], reached), xp.append(edges[1:], high)
    counts = xp.append(has_passed.sum(axis=0, dtype=float), xp.ones_like(high))
    return xp.stack([starts, (starts + ends) / 2, ends], axis=1), counts


def _integrate_on_grid(
    comparison: Comparison, weights: tuple[Weight, ...], grid: Array, counts: Array
) -> Integrals:
    """Over each row of times in `grid`, which counts `counts` times.

    The gradient does not pass through w, even if w depends on the fit: that term multiplies
    dN − Y dΛ, which has mean zero, and vanishes asymptotically.
    """
    xp, covariates, sampling = (
        namespace(grid),
        comparison.trial.covariates,
        comparison.trial.sampling,
    )
    if covariates is not None:
        covariates = xp.repeat(covariates, grid.shape[1], axis=0)
    cumulative, gradient = comparison.curve.cumulative(Times.of(grid.ravel()), covariates)
    cumulative, gradient = cumulative.reshape(grid.shape), gradient.reshape(*grid.shape, -1)

    def middles(values: Array) -> Array:
        return (values[:, 1:] + values[:, :-1]).ravel() / 2

    def midpoint_rule(stride: int) -> Integrals:
        time, value = grid[:, ::stride], cumulative[:, ::stride]
        cells = time.shape[1] - 1
        w = weights_at(weights, middles(time), middles(value))
        w = xp.where(xp.diff(time).ravel() > 0, w, 0.0)
        counted = w * xp.repeat(counts, cells)
        terms = counted * xp.diff(value).ravel()
        # In a variance a sampling weight counts twice.
        second_factor = w if sampling is None else w * xp.repeat(sampling, cells)
        return Integrals(
            expected=terms.sum(axis=1),
            by_exposure=terms @ second_factor.T,
            gradient=counted @ xp.diff(gradient[:, ::stride], axis=1).reshape(w.shape[1], -1),
            by_patient=terms.reshape(len(weights), len(grid), -1).sum(axis=2).T,
        )

    # Richardson's extrapolation cancels the error in the square of the cells' width.
    return jax.tree.map(
        lambda fine, coarse: (4 * fine - coarse) / 3, midpoint_rule(1), midpoint_rule(2)
    )
