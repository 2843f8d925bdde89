"""Choosing how a batch is fitted, from a pilot cohort and a validation sample of a few more.

The single fit of the pilot shows any breakpoints, whether to condense, and a warm start. The
validation cohorts are then fitted both from that start and by the full search. The warm start is
trusted only with solutions like those at which the two agree, and at which the full search saw no
close second maximum.
"""

import collections
import dataclasses
import hashlib
import threading
from collections.abc import Callable, Hashable, Mapping

import jax
import numpy as np

from .._data import Cohort, Times
from .._formula import CovariateDesign
from .._models import (
    Family,
    ParametricReference,
    fallback_note,
    has_passed,
    in_basis,
    list_effects,
    record_pass,
)
from .._optimize import WIDE_VARIANCE, tree_index
from .._runtime import in_float64, is_compiling_for_speed, to_numpy
from .batch import (
    FULL_TRUST,
    NO_TRUST,
    BatchFitter,
    Estimates,
    PreparedBatch,
    Trust,
    exact_hazard_nodes,
    fit_or_none,
    run_stage,
    search_from_warm_start,
)
from .batch_likelihood import BatchLikelihoods
from .breakpoints import find_breakpoints_near, find_model_breakpoints
from .condensing import MISLEADING_ERROR, has_loops, is_worth_condensing
from .fitted import FittedReference
from .likelihood import CohortLikelihood
from .result import Fit
from .search import Reason
from .starts import has_few_parameters, score_candidates

# A second maximum within this of the first could be the higher one in another cohort.
_CLOSE_SECOND = 2.0
# A warm start is trusted up to this share of the least variance at which it was seen to fail.
_SAFETY_FACTOR = 0.8
# Where a search has many starts, a pilot of this size saves more than its rougher estimate costs.
_SMALL_PILOT = 1024
_MOST_CACHED = 64

_cached_fitters: collections.OrderedDict[Hashable, BatchFitter] = collections.OrderedDict()
_cache_lock = threading.Lock()


def validation_size(patients: int, few_starts: bool = True) -> int:
    """How many cohorts of this size show whether a warm start is enough.

    A search from one start sees no second maxima, and must meet the differences that they cause.
    """
    usual = int(np.clip(128_000 // patients, 16, 64))
    return max(usual, min(64_000 // patients, 256)) if few_starts else usual


def get_fitter(
    family: Family,
    pilot: Cohort,
    shape: tuple[int, int],
    draw_validation: Callable[[], Cohort],
    accelerated: bool,
    designs: Mapping[str, CovariateDesign],
) -> BatchFitter:
    """The fitter for batches of this shape, whose cohorts are drawn as the pilot was.

    Scenarios that differ only in their trial or their seed share one, if they run the same program.
    """
    numbers = jax.tree.leaves((pilot, dict(family.fixed_values), dict(family.starts)))
    digest = hashlib.sha256(b"".join(np.asarray(array).tobytes() for array in numbers)).digest()
    model = family.model.with_effects(list_effects(designs))
    key = (
        model,
        family.from_data,
        tuple(family.starts),
        digest,
        shape,
        accelerated,
        is_compiling_for_speed(),
    )
    with _cache_lock:
        if key in _cached_fitters:
            return _cached_fitters[key]
    is_quick = has_few_parameters(model) and not model.declaration.integrated
    if not is_quick and not designs:
        pilot = pilot.take(slice(_SMALL_PILOT))
    pilot_fit = fit_or_none(family, pilot, guard=True, designs=designs)
    fitter = make_fitter(family, pilot_fit, draw_validation, accelerated, designs)
    with _cache_lock:
        _cached_fitters[key] = fitter
        if len(_cached_fitters) > _MOST_CACHED:
            _cached_fitters.popitem(last=False)
    return fitter


@in_float64
def make_fitter(
    family: Family,
    pilot: Fit | None,
    draw_validation: Callable[[], Cohort],
    accelerated: bool,
    designs: Mapping[str, CovariateDesign],
) -> BatchFitter:
    """A fitter for cohorts like the pilot's, which is None if it had no fit.

    `draw_validation` gives a batch of them, of at least `validation_size` if it can.
    """
    basis = pilot._reference.basis if pilot else None
    fitter = BatchFitter(family=family, accelerated=accelerated, designs=designs, basis=basis)
    if pilot is None:
        first_cohort = to_numpy(draw_validation()).take(0)
        fitter = dataclasses.replace(
            fitter,
            breakpoints=find_model_breakpoints(fitter.model),
            condensed=is_worth_condensing(fitter.model, first_cohort, None),
        )
    else:
        fitter = _learn_from_pilot(fitter, pilot)
    few_starts = has_few_parameters(fitter.model)
    if fitter.fits_one_by_one or (few_starts and has_passed(fitter.model, "batch")):
        return fitter

    cohorts = in_basis(draw_validation(), fitter.basis)
    available, patients = cohorts.event.shape
    # The catalogue's families of one or two parameters have only one maximum.
    unimodal = few_starts and bool(fitter.model.identity)
    count = min(validation_size(patients, few_starts and not unimodal), available)
    if fitter.breakpoints.elements:
        count = min(count, 4)
    elif has_loops(fitter.model):
        count = min(count, 32)
    for _ in range(2):
        prepared = fitter.prepare(cohorts)
        estimates = fitter.search(prepared, count, fitter.trust if unimodal else NO_TRUST)
        references = fitter.to_references(prepared, estimates)
        if _agrees_with_single_kernels(fitter, to_numpy(references), to_numpy(cohorts)):
            break
        fitter = _without_simplifying(fitter)
    record_pass(fitter.model, "batch")
    if unimodal or fitter.breakpoints.elements:
        return fitter
    fitter = _validate_warm_start(fitter, prepared, count, estimates)
    return _validate_nodes(fitter, prepared, to_numpy(estimates))


def _learn_from_pilot(fitter: BatchFitter, pilot: Fit) -> BatchFitter:
    """Set what one fit shows: any breakpoints, how to integrate and condense, and a warm start."""
    if pilot.family.declaration.as_written:
        fitter = _without_simplifying(fitter)
    curve = pilot._reference
    assert isinstance(curve, FittedReference) and curve.controls is not None
    likelihood = CohortLikelihood(curve.model, curve.constants, curve.controls, sum_hazard=True)
    if likelihood.kernel_model.uses_running_sum and likelihood.sums_accurately(curve.theta):
        fitter = dataclasses.replace(fitter, sum_hazard=True)
    else:
        likelihood.kernel_model = curve.model
    points = np.array([curve.start, curve.theta])
    breakpoints = find_breakpoints_near(likelihood, points)
    if breakpoints.elements:
        return dataclasses.replace(fitter, breakpoints=breakpoints)
    warm_start = curve.theta
    if curve.irregular or not pilot.converged:
        # From a limit, Newton steps would never find their way back. So this stops short of it.
        warm_start = likelihood.newton(np.asarray(curve.start), 40, tolerance=0.5).theta
    condensed = is_worth_condensing(fitter.model, curve.controls, curve)
    if condensed and fitter.sum_hazard and curve.model.declaration.breakpoint_inputs:
        condensed = _nodes_sum_accurately(likelihood, points)
    return dataclasses.replace(fitter, warm_start=warm_start, trust=FULL_TRUST, condensed=condensed)


def _nodes_sum_accurately(likelihood: CohortLikelihood, points: np.ndarray) -> bool:
    """Whether Simpson's rule, which ignores breakpoints, sums the hazard at these points."""
    nodes = tree_index(exact_hazard_nodes.function(tree_index(likelihood.cohort, None)), 0)
    on_nodes = score_candidates(likelihood.kernel_model, likelihood.constants, nodes, points)
    on_rows = [likelihood.loglik(point) for point in points]
    return bool(np.abs(on_nodes - on_rows).max() < 1e-4)


def _validate_warm_start(
    fitter: BatchFitter, prepared: PreparedBatch, count: int, full: Estimates
) -> BatchFitter:
    """Trust the warm start with solutions like those at which the `full` search found no other."""
    if fitter.warm_start is None:
        return fitter
    wanted = np.arange(len(prepared.events)) < count
    warm = run_stage(search_from_warm_start, prepared.likelihoods, prepared.warm_starts, wanted)
    warm, full = tree_index(to_numpy((warm, full)), slice(count))
    differs = ~(np.abs(warm.loglik - full.loglik) < 1e-4)
    # So few cohorts can miss a rare difference, but not the second maxima that would cause it.
    contested = full.runner_up > full.loglik - _CLOSE_SECOND
    variance, ended = warm.total_variance, np.isfinite(warm.loglik)
    regular, irregular = ended & np.isfinite(variance), ended & np.isinf(variance)
    # A kind of solution is common from this many on, and so many second maxima are let pass.
    common, tolerated = count // 16, count // 32

    trust_irregular = (
        irregular.sum() >= common
        and not differs[irregular].any()
        and contested[irregular].sum() <= tolerated
    )
    # Regular maxima are trusted up to the variance at which trouble begins, so that one awkward
    # cohort in the sample does not send every run to the full search.
    first_difference = variance[regular & differs].min(initial=np.inf)
    too_contested = np.sort(variance[regular & contested])[tolerated:].min(initial=np.inf)
    max_variance = min(_SAFETY_FACTOR * first_difference, too_contested)
    covered = regular & (variance < max_variance)
    # Trouble that begins early has little to do with the variance. And wide maxima must be seen.
    begins_early = covered.sum() < regular.sum() / 2
    if begins_early or (covered & (variance > WIDE_VARIANCE)).sum() < common:
        max_variance = WIDE_VARIANCE if max_variance >= WIDE_VARIANCE else 0.0
    trust = Trust(max_variance=float(max_variance), irregular=bool(trust_irregular))
    # What is rare is not worth a first run for every cohort, however safe it is.
    is_worthwhile = (ended & trust.covers(variance)).sum() >= common
    return dataclasses.replace(fitter, trust=trust if is_worthwhile else NO_TRUST)


def _validate_nodes(fitter: BatchFitter, prepared: PreparedBatch, full: Estimates) -> BatchFitter:
    """Rely less on the nodes, if the validation cohorts' maxima have features that they miss."""
    likelihoods, batch = prepared.likelihoods, prepared.likelihoods.batch
    if batch.nodes is None:
        return fitter
    fitted = np.isfinite(full.loglik)
    on_nodes = run_stage(BatchLikelihoods.logliks_on_nodes, likelihoods, full.theta, fitted)
    missed = np.flatnonzero(
        fitted & ~(np.abs(np.asarray(on_nodes) - full.loglik) < MISLEADING_ERROR)
    )
    if fitter.sum_hazard:
        # Two rules of integration part over a narrow peak, and a single fit's must then be used.
        unsummed = dataclasses.replace(fitter.model, uses_running_sum=False)
        for index in missed[:8]:
            constants, cohort = tree_index(to_numpy((batch.constants, batch.cohorts)), index)
            single = CohortLikelihood(unsummed, constants, cohort)
            if not abs(single.integrated_loglik(full.theta[index]) - full.loglik[index]) < 1e-3:
                return dataclasses.replace(fitter, condensed=False, trust=NO_TRUST)
    return dataclasses.replace(fitter, has_sharp_peaks=len(missed) > fitted.sum() / 16)


def _without_simplifying(fitter: BatchFitter) -> BatchFitter:
    """The fitter that evaluates the family as it is written, with a note that says so."""
    if fitter.family.declaration.as_written:
        return fitter
    note = fallback_note(fitter.family.name, "in a pilot run")
    return dataclasses.replace(fitter, family=fitter.family.without_simplifying(), notes=(note,))


def _agrees_with_single_kernels(
    fitter: BatchFitter, fits: ParametricReference, cohorts: Cohort
) -> bool:
    """Check two of a batch's fits with a single fit's compiled code, which the guard has seen.

    That code should find the same log-likelihood, a score of 0, and the covariance's inverse.
    """
    fitted = np.isfinite(fits.loglik)
    irregular = np.asarray(fits.reason) != Reason.REGULAR
    regular_first = np.lexsort((irregular, ~fitted))
    for index in regular_first[: min(2, fitted.sum())]:
        fit, cohort = tree_index((fits, cohorts), index)
        cohort = cohort.replace(times=Times.of(cohort.time))
        single = CohortLikelihood(fit.model, fit.constants, cohort).evaluate(fit.theta)
        errors = [single.loglik - fit.loglik]
        # Across a breakpoint, and along a ridge, the covariance is no inverse of the information.
        if not (fitter.breakpoints.elements or irregular[index]):
            errors.append(single.score @ fit.covariance @ single.score)
            errors.append(np.sum(single.information * fit.covariance) / fit.theta.size - 1)
        if not np.abs(errors).max() < 1e-2:
            return False
    return True
