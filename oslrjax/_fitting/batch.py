"""Fitting one family to many cohorts at once, each to the maximum that `oj.fit` would find.

Simulations and bootstraps fit thousands of cohorts that are alike. So each first gets one run of
Newton's method from a warm start, which is where a pilot cohort ended. Only those for which that
is not enough get the full search of a single fit. `pilot.py` finds out what is enough.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from .._data import Cohort, Times
from .._formula import CovariateDesign
from .._models import (
    Basis,
    Family,
    FromData,
    Model,
    Parameter,
    ParametricReference,
    in_basis,
    list_effects,
)
from .._optimize import (
    WIDE_VARIANCE,
    Optimum,
    Solution,
    apply_where,
    check_stationarity,
    classify_solutions,
    is_at_bound,
    is_noisy,
    is_well_conditioned,
    on_host,
    symmetric_inverse,
    tree_where,
)
from .._runtime import Array, CompiledKernel, PyTree, compile_kernel, namespace, to_numpy
from .._util import DeclarationError, InputError, Note
from .batch_kernels import Batch
from .batch_likelihood import BatchLikelihoods, Schedule
from .breakpoints import Breakpoints
from .condensing import (
    NODE_COUNT,
    Nodes,
    condense,
    has_loops,
    is_costly,
    nodes_for_hazard,
    simpson_nodes,
)
from .data import any_event
from .estimation import fit_controls, fit_in_basis
from .result import Fit
from .search import Reason, has_estimate, search_cohorts
from .starts import has_few_parameters

T = TypeVar("T")

# Even steps in log time, which bridge the gaps between a cohort's own times.
_BRIDGING_STEPS = 88


class Trust(NamedTuple):
    """The solutions for which one run from a warm start is enough.

    Attributes:
        max_variance: A regular maximum is trusted if its total variance is below this. The flatter
            a maximum is, the likelier it is that a higher one lies elsewhere.
        irregular: Whether a boundary or a ridge is trusted.
    """

    max_variance: float
    irregular: bool

    def covers(self, total_variance: np.ndarray) -> np.ndarray:
        return np.where(
            np.isinf(total_variance), self.irregular, total_variance < self.max_variance
        )


NO_TRUST = Trust(max_variance=0.0, irregular=False)
FULL_TRUST = Trust(max_variance=np.inf, irregular=True)


class Estimates(NamedTuple):
    """The fits of a batch of cohorts.

    Attributes:
        loglik: NaN where there is no estimate.
        reason: A `Reason`.
        total_variance: As in a `Solution`, and infinite unless the maximum is regular.
        runner_up: The log-likelihood of the next best maximum that was seen, or −∞.
    """

    theta: Array
    covariance: Array
    undetermined: Array
    loglik: Array
    reason: Array
    total_variance: Array
    runner_up: Array


def _to_estimates(optimum: Optimum, runner_up: Array) -> Estimates:
    xp, solution = namespace(runner_up), optimum.solution
    return Estimates(
        theta=solution.theta,
        covariance=optimum.geometry.covariance,
        undetermined=optimum.geometry.undetermined,
        loglik=xp.where(has_estimate(optimum.status), solution.loglik, np.nan),
        reason=optimum.status,
        total_variance=xp.where(optimum.regular, solution.total_variance, np.inf),
        runner_up=runner_up,
    )


def _no_estimates(count: int, size: int) -> Estimates:
    return Estimates(
        theta=np.zeros((count, size)),
        covariance=np.zeros((count, size, size)),
        undetermined=np.zeros((count, size, size)),
        loglik=np.full(count, np.nan),
        reason=np.full(count, Reason.NO_LIKELIHOOD.value, np.int32),
        total_variance=np.full(count, np.inf),
        runner_up=np.full(count, np.nan),
    )


def _invert(information: Array, usable: Array) -> Array:
    """The inverse of each matrix that is usable."""
    if not on_host(usable):
        return symmetric_inverse(information.T).inverse.T
    # LAPACK raises an error for a singular matrix, but not for one of NaN.
    usable = usable & (np.linalg.slogdet(information).sign > 0)
    return np.linalg.inv(np.where(usable[:, None, None], information, np.nan))


def search_from_warm_start(
    likelihoods: BatchLikelihoods, starts: Array, wanted: Array
) -> Estimates:
    """One run of Newton's method for each cohort. Only a valid maximum gives an estimate."""
    xp = namespace(wanted)
    solutions = likelihoods.maximise(starts[:, None], wanted[:, None])
    solution = jax.tree.map(lambda field: field[:, 0], solutions)
    regular = is_well_conditioned(likelihoods, solution)
    covariance = _invert(solution.information, regular)
    if_regular = Estimates(
        theta=solution.theta,
        covariance=covariance,
        undetermined=xp.zeros_like(covariance),
        loglik=xp.where(regular, solution.loglik, np.nan),
        reason=xp.where(regular, Reason.REGULAR.value, Reason.NO_MAXIMUM.value).astype(np.int32),
        total_variance=xp.asarray(solution.total_variance),
        runner_up=xp.full(wanted.shape, -np.inf),
    )

    def classify(likelihoods: BatchLikelihoods, solution: Solution, runner_up: Array) -> Estimates:
        is_maximum, is_stationary = check_stationarity(likelihoods, solution)
        # A ridge that noise or overflow cut off short of its bound is left to the full search.
        at_bound = is_at_bound(solution, likelihoods.is_real).any(axis=1)
        usable = is_maximum | (is_stationary & at_bound)
        as_runs = jax.tree.map(lambda field: field[:, None], solution)
        usable &= ~is_noisy(likelihoods, as_runs, usable[:, None])[:, 0]
        optimum = classify_solutions(likelihoods, solution, is_maximum, usable)
        estimates = _to_estimates(optimum, runner_up)
        return estimates._replace(loglik=xp.where(optimum.valid, estimates.loglik, np.nan))

    arguments = likelihoods, solution, if_regular.runner_up
    return apply_where(wanted & ~regular, classify, arguments, if_regular)


def _search_in_full(
    likelihoods: BatchLikelihoods,
    suggested: Array,
    wanted: Array,
    is_suggested: tuple[bool, ...],
    breakpoints: Breakpoints,
) -> Estimates:
    """What a single fit does, from the same starts."""
    starts = likelihoods.choose_starts(suggested, np.array(is_suggested, bool), wanted)
    return _to_estimates(*search_cohorts(likelihoods, starts, wanted, breakpoints))


@compile_kernel(static=4)
def _stage_on_device(
    stage: Callable[..., T],
    model: Model,
    schedule: Schedule,
    settings: tuple[Hashable, ...],
    batch: Batch,
    points: Array,
    wanted: Array,
    otherwise: T | None,
) -> T:
    results = stage(BatchLikelihoods.for_all(model, batch, schedule), points, wanted, *settings)
    return results if otherwise is None else tree_where(wanted, results, otherwise)


def run_stage(
    stage: Callable[..., T],
    likelihoods: BatchLikelihoods,
    points: Array,
    wanted: np.ndarray,
    *,
    settings: tuple[Hashable, ...] = (),
    otherwise: T | None = None,
) -> T:
    """`stage(likelihoods, points, wanted, *settings)`, with `otherwise` where it is not wanted.

    On an accelerator, a stage is compiled as one program.
    """
    if not on_host(likelihoods.sample_size):
        static = stage, likelihoods.model, likelihoods.schedule, settings
        return _stage_on_device(*static, likelihoods.batch, points, wanted, otherwise)

    def run(likelihoods: BatchLikelihoods, points: Array, wanted: Array) -> T:
        return stage(likelihoods, points, wanted, *settings)

    if otherwise is None:
        return run(likelihoods, points, wanted)
    return apply_where(wanted, run, (likelihoods, points, wanted), otherwise)


@compile_kernel(static=1)
def _place_from_data(place: FromData, cohorts: Cohort) -> dict[str, Array]:
    """Each cohort's own knots or cuts, and the starts that go with them."""
    return jax.vmap(lambda cohort: place(cohort.time, cohort.event, cohort.weight))(cohorts)


@compile_kernel()
def _count_events(cohorts: Cohort) -> Array:
    events = any_event(cohorts)
    return 1.0 * (events if cohorts.weight is None else events * cohorts.weight).sum(axis=1)


@compile_kernel()
def exact_hazard_nodes(cohorts: Cohort) -> Nodes:
    """The nodes that stand in for the rows of a family whose hazard is summed."""
    return simpson_nodes(cohorts, _BRIDGING_STEPS)


def condense_on_demand(cohorts: Cohort) -> Callable[[], Nodes]:
    """A function that condenses a batch when first asked, once for all the families."""
    return functools.cache(lambda: condense(cohorts))


def fit_or_none(
    family: Family,
    cohort: Cohort,
    guard: bool = False,
    designs: Mapping[str, CovariateDesign] | None = None,
    rebased: bool = False,
) -> Fit | None:
    """A single fit with no explanatory notes, or None if the cohort allows none.

    If the covariates are `rebased` already, no other basis is chosen for them.
    """
    if not cohort.event.any():
        return None
    try:
        # With a mask for times of 0, as a user's cohort has, it shares that compiled code.
        controls = cohort.replace(times=Times.of(cohort.time)).with_metadata(formulas=designs or {})
        if rebased:
            return fit_in_basis(family, controls, None, guard=guard, explain=False)
        return fit_controls(family, controls, guard=guard, explain=False)
    except DeclarationError:
        raise
    except InputError:
        return None


def _plan_schedule(model: Model, cohorts: int, rows: int | None, accelerated: bool) -> Schedule:
    """For a batch of so many cohorts of so many rows, which is None if they are condensed."""
    if accelerated:
        return Schedule(slots=min(cohorts, 4096))
    many_tasks = not has_few_parameters(model) or bool(model.breakpoint_elements)
    uneven_runs = many_tasks or has_loops(model)
    slots = 32 if uneven_runs else 64
    if rows is not None:
        # A large cohort's batch is small, and the slots' rows should stay in the processor's cache.
        fit_in_cache = 1 << max(2, (2**15 // rows).bit_length() - 1)
        slots = min(slots, fit_in_cache)
    # A group has a fixed cost of its own, which matters the less, the more each slot costs.
    group = 16 if uneven_runs else slots
    if rows is not None and is_costly(model) and has_loops(model):
        group = 2
    tasks_per_call = 2048 if many_tasks else slots * -(-cohorts // slots)
    return Schedule(slots=slots, tasks_per_call=tasks_per_call, group=min(group, slots))


class PreparedBatch(NamedTuple):
    """A batch's likelihoods, with what its searches start from.

    Attributes:
        events: Each cohort's number, on the host.
        warm_starts: Shape (cohorts, p).
        suggested: The family's own starts, for the elements that `is_suggested` marks.
    """

    likelihoods: BatchLikelihoods
    events: np.ndarray
    warm_starts: np.ndarray
    suggested: np.ndarray
    is_suggested: tuple[bool, ...]


def _pack_by_cohort(
    parameters: tuple[Parameter, ...], values: Mapping[str, Array], cohorts: int
) -> np.ndarray:
    """Each cohort's natural values as a row of working ones, with NaN for those that it lacks."""
    columns = [np.zeros((cohorts, 0))]
    for parameter in parameters:
        if parameter.name in values:
            columns.append(parameter.domain.working(values[parameter.name]).reshape(cohorts, -1))
        else:
            columns.append(np.full((cohorts, parameter.size), np.nan))
    return np.hstack(columns)


@dataclass(frozen=True, kw_only=True)
class BatchFitter:
    """Fits a family to batches of like cohorts, with the settings that `pilot.py` chose.

    Attributes:
        accelerated: Whether the batches are on an accelerator, where each stage is one program.
        designs: The covariates' formulas. Cohorts come with their columns as they are.
        basis: That of the covariates in which estimates are given.
        warm_start: Where like cohorts end.
        trust: The solutions for which one run from there is enough.
        condensed: Whether cohorts are condensed to nodes.
        sum_hazard: Whether a family's hazard is integrated by one running sum for a cohort.
        has_sharp_peaks: Whether some maxima are peaks between the nodes, so that a full search
            must use the rows.
    """

    family: Family
    accelerated: bool
    designs: Mapping[str, CovariateDesign] = field(default_factory=dict)
    basis: Basis | None = None
    warm_start: np.ndarray | None = None
    trust: Trust = NO_TRUST
    breakpoints: Breakpoints = field(default_factory=Breakpoints)
    condensed: bool = False
    sum_hazard: bool = False
    has_sharp_peaks: bool = False
    notes: tuple[Note, ...] = ()

    @functools.cached_property
    def model(self) -> Model:
        model = self.family.model.with_effects(list_effects(self.designs))
        return model.with_running_sum if self.sum_hazard else model

    @property
    def fits_one_by_one(self) -> bool:
        """Bends in several parameters at once need the simplex search of a single fit."""
        return len(self.breakpoints.bends) > 1

    @property
    def slow_because(self) -> str | None:
        """Why its runs take much longer than a Weibull's, if they do."""
        name = self.family.name
        if self.fits_one_by_one:
            return f"{name} is not smooth in several parameters, so each run is fitted by itself"
        if self.breakpoints.elements:
            return f"{name} has a cut that is tried at every event"
        if self.trust.max_variance <= WIDE_VARIANCE:
            return (
                f"{name} may have several maxima here, so some runs are searched from many starts"
            )
        if not self.sum_hazard and has_loops(self.model):
            return f"{name} takes a loop or an integral for each time"
        return None

    def __call__(
        self, cohorts: Cohort, count: int, nodes: Callable[[], Nodes] | None = None
    ) -> ParametricReference:
        """Fit the first `count` cohorts; any others are only padding.

        `nodes`, from `condense_on_demand`, lets several fitters share the condensing.
        """
        prepared = self.prepare(in_basis(cohorts, self.basis), nodes)
        if self.fits_one_by_one:
            return self._fit_one_by_one(prepared, count)
        return self.to_references(prepared, self.search(prepared, count, self.trust))

    def _run_in_place(self, kernel: CompiledKernel, cohorts: Cohort) -> PyTree:
        """On the accelerator, or else by NumPy, which compiles nothing."""
        return kernel(cohorts) if self.accelerated else kernel.function(to_numpy(cohorts))

    def prepare(self, cohorts: Cohort, nodes: Callable[[], Nodes] | None = None) -> PreparedBatch:
        """Place any knots, choose the starts and condense the cohorts, which are in `basis`."""
        family, model, (count, patients) = self.family, self.model, cohorts.event.shape
        placed = to_numpy(_place_from_data(family.from_data, cohorts)) if family.from_data else {}
        values = {
            name: np.broadcast_to(value, (count, *np.shape(value)))
            for name, value in {**family.starts, **family.fixed_values}.items()
        }
        values |= {name: value for name, value in placed.items() if name not in family.fixed_values}
        names = [parameter.name for parameter in model.free for _ in range(parameter.size)]
        suggested = _pack_by_cohort(model.free, values, count)
        warm_start = np.zeros(len(model.domains)) if self.warm_start is None else self.warm_start
        warm_starts = np.tile(warm_start, (count, 1))
        if any(parameter.name not in family.fixed_values for parameter in model.fixed_parameters):
            # With other knots, the same parameters would be another curve.
            with_knots = [index for index, name in enumerate(names) if name in placed]
            warm_starts[:, with_knots] = suggested[:, with_knots]

        batch = Batch(
            cohorts=cohorts,
            constants=_pack_by_cohort(model.fixed_parameters, values, count),
            events=self._run_in_place(_count_events, cohorts),
        )
        if self.condensed and (patients > NODE_COUNT or model.uses_running_sum):
            batch = batch._replace(nodes=nodes() if nodes else condense(cohorts))
            if model.uses_running_sum:
                exact_nodes = self._run_in_place(exact_hazard_nodes, cohorts)
                batch = batch._replace(nodes=nodes_for_hazard(batch.nodes), exact_nodes=exact_nodes)
        rows = patients if batch.nodes is None else None
        schedule = _plan_schedule(model, count, rows, self.accelerated)
        return PreparedBatch(
            likelihoods=BatchLikelihoods.for_all(model, batch, schedule),
            events=to_numpy(batch.events),
            warm_starts=warm_starts,
            suggested=suggested,
            is_suggested=tuple(name in values for name in names),
        )

    def search(self, prepared: PreparedBatch, count: int, trust: Trust) -> Estimates:
        """Fit the first `count` cohorts, in full unless the warm start gives what is trusted."""
        likelihoods = prepared.likelihoods
        wanted = (prepared.events > 0) & (np.arange(len(prepared.events)) < count)
        if trust != NO_TRUST:
            estimates = run_stage(search_from_warm_start, likelihoods, prepared.warm_starts, wanted)
            loglik, total_variance = to_numpy((estimates.loglik, estimates.total_variance))
            wanted &= np.isnan(loglik) | ~trust.covers(total_variance)
        else:
            estimates = _no_estimates(*prepared.warm_starts.shape)
        if not wanted.any():
            return estimates
        schedule = likelihoods.schedule._replace(always_exact=self.has_sharp_peaks)
        return run_stage(
            _search_in_full,
            dataclasses.replace(likelihoods, schedule=schedule),
            prepared.suggested,
            wanted,
            settings=(prepared.is_suggested, self.breakpoints),
            otherwise=estimates,
        )

    def to_references(self, prepared: PreparedBatch, estimates: Estimates) -> ParametricReference:
        """The fits as one reference, whose arrays begin with an axis for the cohorts."""
        return ParametricReference(
            model=self.model,
            theta=estimates.theta,
            constants=prepared.likelihoods.batch.constants,
            covariance=estimates.covariance,
            undetermined=estimates.undetermined,
            loglik=estimates.loglik,
            reason=estimates.reason,
        )

    def _fit_one_by_one(self, prepared: PreparedBatch, count: int) -> ParametricReference:
        nothing = _no_estimates(*prepared.warm_starts.shape)
        references = jax.tree.map(np.array, self.to_references(prepared, nothing))
        cohorts = to_numpy(prepared.likelihoods.batch.cohorts)
        for index in range(count):
            fit = fit_or_none(self.family, cohorts.take(index), designs=self.designs, rebased=True)
            if fit and fit.converged:
                for name in (
                    "theta",
                    "constants",
                    "covariance",
                    "undetermined",
                    "loglik",
                    "reason",
                ):
                    getattr(references, name)[index] = getattr(fit._reference, name)
        return references
