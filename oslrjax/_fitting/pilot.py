"""What a pilot cohort and an audit of a few more show about how a batch can be fitted."""

import collections
import dataclasses
import hashlib
import threading
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from .._data import Cohort, Times
from .._models import (
    Family,
    ParametricReference,
    fallback_note,
    has_passed,
    in_basis,
    list_effects,
    record_pass,
)
from .._runtime import in_float64, is_compiling_for_speed, to_numpy
from .batch import BatchFitter, Prepared, condenser, fine_nodes, fit_or_none
from .batch_search import KINDS, NARROW, Estimates, search_from_hint, staged
from .cohorts import Cohorts
from .condensed import MISLEADING, has_loops, is_worth_condensing
from .data import take
from .fitted import FittedReference
from .kinks import kinks_near
from .problem import Problem
from .result import Fit
from .starts import logliks_of, start_count
from .traced import kinks_of

# A second maximum within this of the first could be the higher one in another cohort.
_CLOSE = 2.0


def audit_size(patients: int, few_starts: bool = True) -> int:
    """How many cohorts show whether the shortcut is enough.

    A search from one start sees no second maxima, and must meet the differences that they cause.
    """
    usual = int(np.clip(128_000 // patients, 16, 64))
    return max(usual, min(64_000 // patients, 256)) if few_starts else usual


@in_float64
def from_pilot(
    family: Family,
    pilot: Fit | None,
    audit: Callable[[], Cohort],
    accelerated: bool,
    designs: Mapping[str, Any],
) -> BatchFitter:
    """Start where a like cohort ended, and check on the `audit` cohorts that this is enough."""
    basis = pilot._reference.basis if pilot else None
    fitter = BatchFitter(family, accelerated, designs, basis)
    if pilot and pilot.family.declaration.as_written:
        fitter = _as_written(fitter)
    fitter = _like(fitter, pilot, audit)
    few = start_count(fitter.model) == 1
    if fitter.singly or (few and has_passed(fitter.model, "batch")):
        return fitter
    cohorts = in_basis(audit(), fitter.basis)
    # The catalogue's families of one or two parameters have only one maximum.
    unique = few and bool(fitter.model.identity)
    count = min(audit_size(cohorts.event.shape[1], few and not unique), len(cohorts.event))
    if fitter.kinks.elements:
        count = min(count, 4)
    elif has_loops(fitter.model):
        count = min(count, 32)
    for _ in range(2):
        own = fitter.prepared(cohorts, condenser(cohorts))
        found = fitter.searched(own, count, fitter.trusted if unique else ())
        if _is_right(fitter, *to_numpy((fitter.references(own, found), cohorts))):
            break
        fitter = _as_written(fitter)
    record_pass(fitter.model, "batch")
    if unique or fitter.kinks.elements:
        return fitter
    return _among_peaks(_audited(fitter, own, count, found), own, found)


def _like(fitter: BatchFitter, pilot: Fit | None, audit: Callable[[], Cohort]) -> BatchFitter:
    """With what the pilot shows: any kinks, whether to condense, and a first hint."""
    if pilot is None:
        condensed = is_worth_condensing(fitter.model, take(to_numpy(audit()), 0), None)
        return dataclasses.replace(fitter, kinks=kinks_of(fitter.model), condensed=condensed)
    curve = pilot._reference
    assert isinstance(curve, FittedReference)
    assert curve.controls is not None
    problem = Problem(curve.model, curve.constants, curve.controls)
    if curve.model.summed.uses_running_sum and problem.sums_well(curve.theta):
        fitter, problem.solved = dataclasses.replace(fitter, summed=True), curve.model.summed
    points = np.array([curve.start, curve.theta])
    kinks = kinks_near(problem, points)
    if kinks.elements:
        return dataclasses.replace(fitter, kinks=kinks)
    hint = curve.theta
    if curve.irregular or not pilot.converged:
        # From a limit, Newton steps would never find their way back. So this stops short of it.
        hint = problem.newton(np.asarray(curve.start), 40, tolerance=0.5).theta
    condensed = is_worth_condensing(fitter.model, curve.controls, curve)
    if condensed and fitter.summed and curve.model.declaration.breakpoint_inputs:
        condensed = _has_no_jump(problem, points)
    return dataclasses.replace(fitter, hint=hint, trusted=KINDS, condensed=condensed)


def _audited(fitter: BatchFitter, prepared: Prepared, count: int, full: Estimates) -> BatchFitter:
    """Trusting the hint with the kinds of end at which the full search found nothing else."""
    if fitter.hint is None:
        return fitter
    wanted = np.arange(len(prepared.events)) < count
    quick = staged(search_from_hint, prepared.cohorts, prepared.hints, wanted, None)
    quick, full = take(to_numpy((quick, full)), np.s_[:count])
    trusted: list[int] = []
    differs = ~(np.abs(quick.loglik - full.loglik) < 1e-4)
    # So few cohorts can miss a rare difference, but not the second maxima that would cause it.
    contested = full.rival > full.loglik - _CLOSE
    common = []
    for kind in KINDS:
        own = np.isfinite(quick.loglik) & (quick.kind == kind)
        seen = own.sum() >= count // 16
        agrees = not differs[own].any() and contested[own].sum() <= count // 32
        if agrees and (seen or kind == NARROW):
            trusted.append(kind)
            common.append(seen)
    # A rare narrow maximum is safe, but alone it is not worth a first climb for every run.
    return dataclasses.replace(fitter, trusted=tuple(trusted) if any(common) else ())


def _among_peaks(fitter: BatchFitter, prepared: Prepared, found: Estimates) -> BatchFitter:
    """Less reliant on the nodes, if the audit's maxima have features that they miss."""
    cohorts, found = prepared.cohorts, to_numpy(found)
    if cohorts.batch.condensed is None:
        return fitter
    fitted = np.isfinite(found.loglik)
    near = np.asarray(staged(Cohorts.node_heights, cohorts, found.theta, fitted, None))
    missed = np.flatnonzero(fitted & ~(np.abs(near - found.loglik) < MISLEADING))
    # Two rules of integration part over a narrow peak, and a single fit's must then be used.
    for index in missed[:8] if fitter.summed else ():
        constants, rows = take(to_numpy((cohorts.batch.constants, cohorts.batch.rows)), index)
        single = Problem(dataclasses.replace(fitter.model, uses_running_sum=False), constants, rows)
        if not abs(single.integrated_loglik(found.theta[index]) - found.loglik[index]) < 1e-3:
            return dataclasses.replace(fitter, condensed=False, trusted=())
    return dataclasses.replace(fitter, sharp=len(missed) > fitted.sum() / 16)


def _as_written(fitter: BatchFitter) -> BatchFitter:
    if fitter.family.declaration.as_written:
        return fitter
    note = fallback_note(fitter.family.name, "in a pilot run")
    return dataclasses.replace(fitter, family=fitter.family.without_simplifying(), notes=(note,))


def _is_right(fitter: BatchFitter, estimates: ParametricReference, cohorts: Cohort) -> bool:
    """The batch is a program of its own, so it is held to the one that the guard has seen."""
    found = np.isfinite(estimates.loglik)
    irregular = np.abs(estimates.undetermined).sum(axis=(1, 2)) != 0
    for index in np.lexsort((irregular, ~found))[: min(2, found.sum())]:
        own, rows = take((estimates, cohorts), index)
        rows = rows.replace(times=Times.of(rows.time))
        single = Problem(own.model, own.constants, rows).newton(own.theta, 1)
        determined = np.sum(~own.undetermined.any(axis=1))
        gaps = (
            single.loglik - own.loglik,
            single.score @ own.covariance @ single.score,
            (np.sum(single.information * own.covariance) - determined) / own.theta.size,
        )
        # Across a kink, and along a ridge, the covariance is no inverse of the information.
        plain = not (fitter.kinks.elements or irregular[index])
        if not np.abs(gaps if plain else gaps[:1]).max() < 1e-2:
            return False
    return True


def _has_no_jump(problem: Problem, points: np.ndarray) -> bool:
    """Whether the fine nodes, which know nothing of cuts, sum the hazard well at these points."""
    nodes = take(fine_nodes.function(take(problem.rows, None)), 0)
    found = logliks_of(problem.solved, problem.constants, nodes, points)
    return bool(np.abs(found - [*map(problem.loglik, points)]).max() < 1e-4)


_fitters: collections.OrderedDict[Any, BatchFitter] = collections.OrderedDict()
_shelf = threading.Lock()


def fitter_for(
    family: Family,
    pilot: Cohort,
    shape: tuple[int, int],
    audit: Callable[[], Cohort],
    accelerated: bool,
    designs: Mapping[str, Any],
) -> BatchFitter:
    """For batches of this `shape`, whose cohorts are drawn as the `pilot` and the `audit` are.

    Scenarios that differ only in their trial or their seed share it, if they run the same program.
    """
    numbers = jax.tree.leaves((pilot, dict(family._fixed), dict(family._starts)))
    digest = hashlib.sha256(b"".join(np.asarray(own).tobytes() for own in numbers)).digest()
    model = family._model.with_effects(list_effects(designs))
    key = (
        model,
        family.from_data,
        tuple(family._starts),
        digest,
        shape,
        accelerated,
        is_compiling_for_speed(),
    )
    with _shelf:
        if key in _fitters:
            return _fitters[key]
    # Where a search has many starts, a smaller pilot saves more than its rougher hint costs.
    few = start_count(model) == 1 and not model.declaration.integrated
    rows = pilot if few or designs else take(pilot, np.s_[:1024])
    fit = fit_or_none(family, rows, True, designs)
    fitter = from_pilot(family, fit, audit, accelerated, designs)
    with _shelf:
        _fitters[key] = fitter
        if len(_fitters) > 64:
            _fitters.popitem(last=False)
    return fitter
