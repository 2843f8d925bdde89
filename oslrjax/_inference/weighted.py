"""Weighted counts: O = Σ δ w(X) and E = Σ ∫ w dΛ."""

import itertools
import math

import jax
import numpy as np

from .._data import Times, apply_variance_weights, apply_weights
from .._fitting import take
from .._protocol import Contrast, case_mix
from .._runtime import Array, namespace
from .._util import InputError
from .counts import Comparison
from .weight import Weight, Window, weight_name

CELLS = 64


def weighted_contrast(comparison: Comparison, weights: tuple[Weight, ...]) -> Contrast:
    curve = comparison.reference
    observed, expected, by_events, by_exposure, gradient, at_events, *each = (
        _refined(comparison, weights)
        if curve.on_host
        else _sums(
            comparison, weights, CELLS, any(own.by_patient for own in curve.variance_components)
        )
    )
    residuals = at_events * expected / observed - each[0] if each else None
    more = case_mix(comparison.trial), residuals
    return Contrast(observed, expected, by_events, by_exposure, gradient, expected, *more)


def _refined(comparison: Comparison, weights: tuple[Weight, ...]) -> tuple[Array, ...]:
    """Outside a batch, the cells are halved until the integrals stop changing."""
    trial, previous, change = comparison.trial, None, math.inf
    for cells in (CELLS, 2 * CELLS, 8 * CELLS, 32 * CELLS):
        size = 2**18 // cells
        groups = (take(trial, slice(i, i + size)) for i in range(0, len(trial.event), size))
        parts = [_sums(comparison._replace(trial=g), weights, cells) for g in groups]
        sums: tuple[Array, ...] = jax.tree.map(lambda *each: sum(each), *(x[:5] for x in parts))
        if not all(np.isfinite(part).all() for part in sums):
            raise InputError("A weight is NaN or infinite at some time in the trial. Bound it.")
        if previous is not None:
            # In standard errors, so that it is the change in Z.
            change = np.max(np.abs(sums[1] - previous) / (sums[3].diagonal() + 1e-300) ** 0.5)
            if change < 1e-6:
                break
        previous = sums[1]
    if change > 5e-3:
        raise InputError(
            "A weight jumps too much to be integrated accurately. Smooth it, or for a window use "
            "oj.weights.early, middle or delayed."
        )
    return *sums, *(np.concatenate(each) for each in zip(*(x[5:] for x in parts), strict=True))


def weights_at(weights: tuple[Weight, ...], time: Array, cumulative: Array) -> Array:
    xp = namespace(time, cumulative)
    values = []
    for weight in weights:
        try:
            value = xp.asarray(weight(time, xp.exp(-cumulative)), float)
            values.append(xp.broadcast_to(value, time.shape))
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The weight {weight_name(weight)} failed: {str(error).splitlines()[0]} It must "
                "take arrays (t, survival), and use jnp.where in place of if."
            ) from error
    return xp.stack(values)


def _sums(
    comparison: Comparison, weights: tuple[Weight, ...], cells: int, by_patient: bool = False
) -> tuple[Array, ...]:
    """The five sums of a contrast; each patient's w δ; and if it is known, their ∫ w dΛ."""
    trial = comparison.trial
    xp = namespace(trial.times.value)
    end = trial.time
    start = xp.zeros_like(end) if trial.entry_times is None else trial.entry
    at_end = comparison.reference.cumulative(trial.times, trial.covariates)[0]
    at_events = xp.where(trial.event, weights_at(weights, end, at_end), 0.0)

    # Cells of about equal √Λ: fine near 0, where a hazard or a weight can be singular.
    halfway = comparison.reference.cumulative(Times.of(end / 2), trial.covariates)[0]
    steepness = xp.nan_to_num(xp.log2(at_end / halfway), nan=1.0, posinf=1e3)
    grading = 2 / xp.clip(steepness, 0.4, 1e3)
    windows = [weight for weight in weights if isinstance(weight, Window)]
    cells = 2 if len(windows) == len(weights) else cells
    # In a batch, patients on one curve share their cells.
    own = (trial.covariates, trial.entry_times, trial.weight)
    shared = not (comparison.reference.on_host or by_patient) and all(x is None for x in own)
    edges = sorted({0.0, math.inf, *(edge for w in windows for edge in (w.after, w.until))})
    pieces = []
    for first, last in itertools.pairwise(edges):
        low, high = xp.clip(first, start, end), xp.clip(last, start, end)
        if shared:
            pieces.append(
                _integrals(comparison, weights, *_shared_cells(low, high, grading, cells))[:3]
            )
        else:
            grid = (
                low[:, None]
                + (high - low)[:, None] * np.linspace(0, 1, cells + 1) ** grading[:, None]
            )
            pieces.append(
                _integrals(comparison, weights, grid, apply_weights(xp.ones_like(low), trial))
            )
    expected, by_exposure, gradient, *each = jax.tree.map(lambda *each: sum(each), *pieces)
    observed, by_events = (
        apply_weights(at_events.T, trial),
        at_events @ apply_variance_weights(at_events.T, trial),
    )
    return observed.sum(axis=0), expected, by_events, by_exposure, gradient, at_events.T, *each


def _shared_cells(low: Array, high: Array, grading: Array, cells: int) -> tuple[Array, Array]:
    """The longest follow-up's cells and each patient's last part of one, with their counts."""
    xp, longest = namespace(high), high.argmax()
    first = low[longest]
    edges = first + (high[longest] - first) * np.linspace(0, 1, cells + 1) ** grading[longest]
    passed = high[:, None] >= edges[1:]
    reached = xp.minimum(xp.where(passed, edges[1:], first).max(axis=1), high)
    starts, ends = xp.append(edges[:-1], reached), xp.append(edges[1:], high)
    counts = xp.append(passed.sum(axis=0, dtype=float), xp.ones_like(high))
    return xp.stack([starts, (starts + ends) / 2, ends], axis=1), counts


def _integrals(
    comparison: Comparison, weights: tuple[Weight, ...], grid: Array, counts: Array
) -> tuple[Array, ...]:
    """Σ ∫ w dΛ, Σ ∫ w wᵀ dΛ and Σ ∫ w d∇Λ, and the first's terms.

    The sums are over the rows of times, each of which counts `counts` times.

    The gradient does not pass through w, even if w depends on the fit: that term multiplies
    dN − Y dΛ, which has mean zero, and vanishes asymptotically.
    """
    xp, trial = namespace(grid), comparison.trial
    covariates, sampling = trial.covariates, trial.sampling
    if covariates is not None:
        covariates = xp.repeat(covariates, grid.shape[1], axis=0)
    cumulative, gradient = comparison.reference.cumulative(Times.of(grid.ravel()), covariates)
    cumulative, gradient = cumulative.reshape(grid.shape), gradient.reshape(*grid.shape, -1)

    def midpoint_rule(stride: int) -> tuple[Array, ...]:
        time, value = grid[:, ::stride], cumulative[:, ::stride]
        middles = ((x[:, 1:] + x[:, :-1]).ravel() / 2 for x in (time, value))
        w = xp.where(xp.diff(time).ravel() > 0, weights_at(weights, *middles), 0.0)
        counted = w * xp.repeat(counts, time.shape[1] - 1)
        mass = counted * xp.diff(value).ravel()
        moves = xp.diff(gradient[:, ::stride], axis=1).reshape(w.shape[1], -1)
        again = w if sampling is None else w * xp.repeat(sampling, time.shape[1] - 1)
        each = mass.reshape(len(weights), len(grid), -1).sum(axis=2).T
        return mass.sum(axis=1), mass @ again.T, counted @ moves, each

    # Richardson's extrapolation cancels the h² error.
    return jax.tree.map(lambda a, b: (4 * a - b) / 3, midpoint_rule(1), midpoint_rule(2))
