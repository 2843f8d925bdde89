"""Whether a reference is a survival curve where it is used, and its kernels are right there."""

import numpy as np

from .._data import Times
from .._runtime import Array, CompiledKernel, in_float64
from .._util import Note, caveat
from .guard import ROWS_TO_CHECK, choose_directions, expand_hazards, fallback_note
from .model import OFFSET, PROPORTIONAL_HAZARDS, Model
from .parametric import Reference
from .validity import DECREASING, NEAR_ZERO, NOT_ZERO, find_defect

SOME_PATIENTS = " for some of the covariate values"
_MOST_PATTERNS = 512
# The catalogue's formulas are tested, so there the compiler is all that is left to check, once.
_passed: set[str] = set()


def has_passed(model: Model, kernel: str) -> bool:
    key, store = f"{kernel} {model.identity}", CompiledKernel.store
    return bool(model.identity and (key in _passed or (store and store.is_verified(key))))


def record_pass(model: Model, kernel: str) -> None:
    if model.identity:
        _passed.add(key := f"{kernel} {model.identity}")
        if CompiledKernel.store:
            CompiledKernel.store.mark_verified(key)


@in_float64
def defect_within(reference: Reference, time: Array, covariates: Array | None = None) -> str | None:
    """Why this is no cumulative hazard from 0 to the last of these times, for any of the rows."""
    model, first = reference.model, np.min(time, where=time > 0, initial=np.inf)
    if first == np.inf or model.declaration.always_rises:
        return None
    first = min(first, time.max() / 10)
    early = np.geomspace(1e-12 * first, first, 40, endpoint=False)
    grid = np.concatenate([NEAR_ZERO, early, np.geomspace(first, time.max(), 214)])

    def of(pattern: Array | None) -> str | None:
        own = None if pattern is None else np.broadcast_to(pattern, (grid.size, pattern.size))
        values = reference.cumulative(grid, own)[0]
        problem = find_defect(values)
        if problem is DECREASING and values[0] >= values[1] > 1e-9:
            problem = NOT_ZERO
        if problem is NOT_ZERO and values[0] < values[1]:
            return None
        return problem and problem.split(". ")[0]

    if typical := of(None if covariates is None else covariates.mean(axis=0)):
        return typical
    targets = {target.removeprefix(OFFSET) for target, _ in model.effects}
    if covariates is None or targets <= {PROPORTIONAL_HAZARDS}:
        return None
    some = next(filter(None, map(of, _patterns(model, reference.theta, covariates))), None)
    return some and some + SOME_PATIENTS


def _patterns(model: Model, theta: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """Rows with distinct effects on the curve's shape. Of very many, a spread with the extremes."""
    widths = [1 if target.startswith(OFFSET) else columns for target, columns in model.effects]
    slopes = np.append(theta[sum(p.size for p in model.free) :], np.ones(len(widths)))
    parts = np.hsplit(covariates * slopes[: covariates.shape[1]], np.cumsum(widths)[:-1])
    shaping = [x.removeprefix(OFFSET) != PROPORTIONAL_HAZARDS for x, _ in model.effects]
    effects = np.column_stack([own.sum(axis=1) for own in parts])[:, shaping]
    rows = np.unique(effects, axis=0, return_index=True)[1]
    if len(rows) > _MOST_PATTERNS:
        spread = rows[np.linspace(0, len(rows) - 1, _MOST_PATTERNS).astype(int)]
        directions = np.random.default_rng(0).normal(size=(64, effects.shape[1]))
        standard = effects / (effects.std(axis=0) + 1e-300)
        rows = np.append(spread, [np.argmax(standard @ direction) for direction in directions])
    return covariates[rows]


@in_float64
def inaccuracy(reference: Reference, time: Array, covariates: Array | None = None) -> list[Note]:
    """A note if a hazard is not integrated well enough at these times."""
    model = reference.model
    if not model.declaration.integrated or not len(
        usable := np.flatnonzero((time > 0) & (time < np.inf))
    ):
        return []
    some = usable[np.argsort(time[usable])][
        np.linspace(0, len(usable) - 1, ROWS_TO_CHECK).astype(int)
    ]
    own = None if covariates is None else covariates[some]
    working, slowing, _ = model.patient(reference.theta, reference.constants, own)
    natural = {
        p.name: np.broadcast_to(p.domain.natural(working[p.name]), (ROWS_TO_CHECK, *p.shape))
        for p in model.declaration.parameters
    }
    error = model.declaration.inaccuracy(
        time[some] * np.exp(0.0 if slowing is None else -slowing), natural
    )
    if not error > 1e-8:
        return []
    text = (
        f"The hazard of {reference.name} is integrated with a relative error of about {error:.0e}, "
        "above the 1e-8 that is aimed for. It may have a narrow peak, very many steps, or too much "
        "mass near time 0. Declare its cumulative hazard if you can."
    )
    return [caveat("inaccurate_integral", text, relative_error=float(error))]


def cumulative_is_right(
    reference: Reference, moves: Array, times: Times, covariates: Array | None
) -> bool:
    """The guard for the kernel that gives every test its E and V2."""
    value, gradient = reference.cumulative(times, covariates)
    written = expand_hazards(reference, moves, times, covariates)[0]
    right = not written.rejects(value, moves @ gradient.T).any()
    if right and written.trusted.mean() > 0.5:
        record_pass(reference.model, "cumulative")
    return right


@in_float64
def guarded_at(
    reference: Reference, time: Array, covariates: Array | None = None
) -> tuple[Reference, list[Note]]:
    """The reference to use at these times, which may be its plain twin, and any notes."""
    notes = inaccuracy(reference, time, covariates)
    if has_passed(reference.model, "cumulative") or reference.model.declaration.as_written:
        return reference, notes
    count = reference.model.declaration.rows_to_check
    some = np.argsort(time)[np.linspace(0, len(time) - 1, count).astype(int)]
    rows = (Times.of(time[some]), None if covariates is None else covariates[some])
    moves = choose_directions(np.minimum(np.abs(reference.theta), 1.0))
    if not cumulative_is_right(reference, moves, *rows):
        plain = reference.replace(model=reference.model.plain)
        if cumulative_is_right(plain, moves, *rows):
            return plain, [*notes, fallback_note(reference.name, "at these parameters")]
    return reference, notes
