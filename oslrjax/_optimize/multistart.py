"""The search for the highest maximum, which a single fit, a batch and `oj.core` all follow.

It goes in rounds. Each runs Newton's method from some starts, classifies the solutions from the
highest down, and keeps the best. What has been found so far decides the next round's starts:

1. The first starts.
2. More starts, unless the highest solution is a regular maximum.
3. More again, if no valid maximum has been found.
4. Starts far out on both sides of a regular maximum that is poorly determined.

Before a stage ends, a solution on a plateau is restarted from a higher point nearby, and one that
ran into overflow or rounding noise retreats to where it can be trusted (`limits.py`). Each of the
n problems moves through the stages at its own pace. There is only one call of `Objective.maximise`,
so that within a trace the Hessian is compiled once.
"""

import enum
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._runtime import Array, eigh, namespace
from .control_flow import apply_where, on_host, take_per_row, tree_where, while_any
from .diagnosis import (
    WIDE_VARIANCE,
    Geometry,
    check_stationarity,
    diagnose,
    is_spike,
    is_well_conditioned,
    negligible_change,
    parameter_units,
)
from .limits import (
    describe_limit,
    is_degenerate,
    is_near_limit,
    is_noisy,
    measure_sharpness,
    retreat,
)
from .newton import fix_parameters
from .objective import Objective, Solution, Status, no_solution

# How many starts each of the second and third stages tries.
EXTRA_STARTS = 6
# Where the fourth stage starts, in standard errors along the least determined direction.
_DISTANT_STEPS = np.array([3, -3, 7, -7], np.int8)
# A run that is this far below the best optimum is not examined for noise or limits. One that
# stalled without noise must be above it by the second margin, for its retreat to be of use.
_WITHIN_REACH, _WORTH_A_RETREAT = 0.1, 1e-3
# A stage has at most this many further rounds, and one more for each parameter.
_EXTRA_ROUNDS = 8
# Of the runs that could retreat in one round, only this many of the highest do.
_MOST_RETREATS = 2


class _Stage(enum.IntEnum):
    FIRST = 0
    IN_DOUBT = 1
    AFTER_FAILURE = 2
    DISTANT = 3
    DONE = 4


class Starts(NamedTuple):
    """Starting points for n problems. One that is NaN is skipped.

    Attributes:
        first: Shape (n, k, p).
        later: Computes twice `EXTRA_STARTS` more. On the host it is called only if they are needed.
    """

    first: Array
    later: Callable[[], Array]


class PiecewiseStarts(NamedTuple):
    """Further first starts for a log-likelihood that is smooth only in pieces.

    Attributes:
        points: The best points that a search over the pieces found, shape (n, k, p).
        origins: The starts that it found them from.
        on_edge: The parameters that it put on the edge of a piece, shape (p,).
        non_smooth: Those of them in which not even a maximum inside a piece is regular.
        has_jumps: Whether the log-likelihood jumps. Newton steps do not see a jump, so the
            ordinary first starts are then left out.
    """

    points: Array
    origins: Array
    on_edge: np.ndarray
    non_smooth: np.ndarray
    has_jumps: bool


class Optimum(NamedTuple):
    """A solution for each problem, with its diagnosis.

    Attributes:
        start: Where the search for it began, shape (n, p).
        status: A `Status`, shape (n,).
        rising: Whether the log-likelihood still rose, ever more slowly, along a ridge.
        degenerate: Whether it is a limit with a spike or an edge: see `is_degenerate`.
        fixed: The parameters in which the log-likelihood is not smooth there, shape (n, p).
        pinned: Those that were stopped on their way to a limit, as arithmetic gave out.
    """

    start: Array
    solution: Solution
    geometry: Geometry
    status: Array
    rising: Array
    degenerate: Array
    fixed: Array
    pinned: Array

    @property
    def regular(self) -> Array:
        """Whether it is a valid maximum at which every parameter matters."""
        return self.status <= Status.NON_SMOOTH.value

    @property
    def valid(self) -> Array:
        return self.status <= Status.RIDGE.value

    def is_rival_of(self, best: "Optimum") -> Array:
        """Whether it is a maximum that could beat `best` for slightly different data."""
        # An edge never beats a peak. A ridge that still rises may be `best` itself, cut off sooner.
        is_other_kind = self.degenerate & ~best.degenerate
        return self.valid & namespace(self.status).where(is_other_kind, ~best.regular, ~self.rising)


def _no_optimum(start: Array) -> Optimum:
    solution = no_solution(start)
    zeros, no_parameter = solution.score, solution.score > 0
    geometry = Geometry(
        covariance=solution.information,
        undetermined=solution.information,
        unidentified=no_parameter,
        limit_side=zeros,
        in_ridge=no_parameter,
        restart=zeros + np.nan,
    )
    return Optimum(
        start=start,
        solution=solution,
        geometry=geometry,
        status=solution.evaluations + Status.NO_LIKELIHOOD.value,
        rising=solution.converged,
        degenerate=solution.converged,
        fixed=no_parameter,
        pinned=no_parameter,
    )


def _without_fixed(objective: Objective, solution: Solution, fixed: Array) -> Solution:
    """The solution with derivatives in which the `fixed` parameters look well determined."""
    if on_host(fixed) and not fixed.any():
        return solution
    # Transposing puts the problems last, as Newton's method has them.
    _, score, hessian = fix_parameters(
        fixed.T, objective.sample_size, solution.loglik, solution.score.T, -solution.information.T
    )
    return solution._replace(score=score.T, information=-hessian.T)


def classify_solutions(
    objective: Objective,
    solution: Solution,
    is_maximum: Array,
    is_stationary: Array,
    fixed: Array | None = None,
    pinned_side: Array | None = None,
) -> Optimum:
    """Give one solution of each problem its `Status`.

    A plateau is no maximum, and its geometry has a point to restart from.

    Args:
        is_maximum, is_stationary: As `check_stationarity` gives them, shape (n,).
        fixed: The parameters in which the log-likelihood is not smooth, shape (n, p).
        pinned_side: −1 or 1 for a parameter that is pinned on its way to that limit, or else 0.
    """
    xp = namespace(is_stationary)
    if fixed is None:
        fixed = xp.zeros(solution.theta.shape, bool)
    if pinned_side is None:
        pinned_side = xp.zeros_like(solution.theta)
    pinned = pinned_side != 0
    free = _without_fixed(objective, solution, fixed | pinned)
    geometry = diagnose(objective, free, is_stationary, fixed | pinned)
    if not on_host(pinned) or pinned.any():
        geometry = describe_limit(objective, solution, geometry, pinned_side)
    on_boundary, on_ridge = geometry.unidentified.any(axis=1), geometry.in_ridge.any(axis=1)
    on_plateau = ~xp.isnan(geometry.restart).any(axis=1)
    is_optimum = is_stationary & (is_maximum | on_boundary | on_ridge) & ~on_plateau
    flawed, invalid = objective.check_validity(solution.theta, is_optimum)
    status = xp.zeros(is_optimum.shape, np.int32)
    for worse_status, applies in (
        (Status.NON_SMOOTH, fixed.any(axis=1)),
        (Status.BOUNDARY, on_boundary),
        (Status.RIDGE, on_ridge),
        (Status.FLAWED, flawed),
        (Status.INVALID, invalid),
        (Status.NO_MAXIMUM, ~is_optimum),
    ):
        status = xp.where(applies, worse_status.value, status)
    return Optimum(
        start=solution.theta,
        solution=solution,
        geometry=geometry,
        status=status,
        rising=~is_maximum,
        degenerate=xp.zeros_like(is_maximum),
        fixed=fixed,
        pinned=pinned,
    )


class _Search(NamedTuple):
    """The search between two rounds. The last four fields have a column for each start."""

    best: Optimum
    # The log-likelihoods of the highest solution of any kind, and of the second best maximum.
    highest: Array
    runner_up: Array
    stage: Array
    # How many rounds of this stage were restarts or retreats.
    restarts: Array
    # Where each run first began, where it goes on from, with what pinned, and whether it does.
    origins: Array
    starts: Array
    pinned: Array
    queued: Array


def find_maximum(
    objective: Objective, starts: Starts, wanted: Array, piecewise: PiecewiseStarts | None = None
) -> tuple[Optimum, Array]:
    """Search each problem that is wanted.

    Returns:
        The best optimum of each, and the log-likelihood of its next best maximum, or −∞.
    """
    xp = namespace(wanted)
    count, size = starts.first.shape[1:]
    width = max(count, EXTRA_STARTS)
    origins = points = starts.first[:, np.arange(width) % count]
    in_first_round = np.arange(width) < count
    on_edge = non_smooth = np.zeros((width, size), bool)
    if piecewise is not None:
        # A maximum can also lie inside a piece, so each point goes on both free and fixed.
        added = piecewise.points.shape[1]
        origins = xp.concatenate([origins, piecewise.origins, piecewise.origins], axis=1)
        points = xp.concatenate([points, piecewise.points, piecewise.points], axis=1)
        on_edge = np.zeros((width + 2 * added, size), bool)
        on_edge[-added:] = piecewise.on_edge
        non_smooth = on_edge | piecewise.non_smooth
        in_first_round = np.append(in_first_round & (not piecewise.has_jumps), [True] * 2 * added)
    later_starts = functools.cache(starts.later)
    if not on_host(wanted):
        later_starts()  # What is cached must be traced outside the loop.

    def run_round(search: _Search) -> _Search:
        queued = search.queued & xp.isfinite(search.starts).all(axis=-1)
        fixed = search.pinned | on_edge
        solutions = objective.maximise(search.starts, queued, fixed)
        runs = _inspect_runs(objective, search, solutions, fixed, is_smooth=piecewise is None)
        search, failed = _keep_best(objective, search, runs, xp.asarray(non_smooth))
        search = _queue_retreats(objective, search, runs, failed)
        has_jumps = piecewise is not None and piecewise.has_jumps
        search = _queue_later_starts(objective, search, later_starts, has_jumps)
        if count > 1 and piecewise is None:
            search = _queue_distant_starts(objective, search)
        goes_on = search.queued.any(axis=1)
        return search._replace(stage=xp.where(goes_on, search.stage, _Stage.DONE.value))

    nothing = _no_optimum(starts.first[:, 0])
    stage = xp.where(wanted, _Stage.FIRST.value, _Stage.DONE.value)
    search = _Search(
        best=nothing,
        highest=nothing.solution.loglik,
        runner_up=nothing.solution.loglik,
        stage=stage,
        restarts=xp.zeros_like(stage),
        origins=origins,
        starts=points,
        pinned=xp.zeros(points.shape, bool),
        queued=wanted[:, None] & in_first_round,
    )
    like = objective.sample_size + starts.first[:, 0, 0]
    search = while_any(lambda search: search.queued, run_round, search, like)
    stalled = (search.best.status == Status.NO_LIKELIHOOD.value) & (search.highest > -np.inf)
    status = xp.where(stalled, Status.NO_MAXIMUM.value, search.best.status)
    return search.best._replace(status=status), search.runner_up


class _Runs(NamedTuple):
    """A round's solutions, shape (n, k, ...), and what is known of them short of a diagnosis.

    Attributes:
        is_stationary: False also for one that is noisy, or is pinned far short of its limit.
        may_retreat: Whether it is worth a retreat, if it does not turn out a valid optimum.
    """

    solutions: Solution
    is_maximum: Array
    is_stationary: Array
    well_conditioned: Array
    noisy: Array
    degenerate: Array
    may_retreat: Array


def _inspect_runs(
    objective: Objective, search: _Search, solutions: Solution, fixed: Array, is_smooth: bool
) -> _Runs:
    """Unless the log-likelihood `is_smooth`, its derivatives cannot show noise or limits."""
    xp, free = namespace(search.stage), _without_fixed(objective, solutions, fixed)
    is_maximum, is_stationary = check_stationarity(objective, free)
    has_retreated = search.pinned.any(axis=-1)
    well_conditioned = is_well_conditioned(objective, free) & ~has_retreated
    noisy = degenerate = may_retreat = xp.zeros_like(is_maximum)
    if is_smooth:
        to_beat = xp.where(search.best.valid, search.best.solution.loglik, -np.inf)[:, None]
        doubtful = ~well_conditioned & (solutions.loglik > to_beat - _WITHIN_REACH)
        # A lower edge must be known as one too, or it would pass for a rival of the best.
        suspect = doubtful | (is_stationary & ~well_conditioned)
        sharpness = measure_sharpness(objective, solutions, suspect)
        is_sharp = is_degenerate(sharpness)
        # A parameter can be as steep as a spike on a sound curve, if all observations feel it.
        is_steep = is_spike(solutions, objective.is_real, objective.sample_size[:, None])
        doubtful &= ~(is_steep & is_sharp)
        is_rough = is_noisy(objective, solutions, doubtful)
        # An edge bends within the usual move, and so passes for noise. It gets a shorter one.
        noisy = is_rough & ~is_sharp
        noisy |= is_noisy(objective, solutions, is_rough & is_sharp, sharpness)
        degenerate = is_sharp & ~noisy
        # Not in place, since on the host it may be the same array as `is_stationary`.
        is_maximum = is_maximum & ~has_retreated & ~is_rough
        near_limit = is_near_limit(objective, solutions, search.origins, search.pinned, degenerate)
        # A run that was fitted well and still has far to go gains nothing by coming further back.
        hopeless = is_stationary & ~noisy & ~near_limit
        is_stationary = is_stationary & ~noisy & near_limit
        may_retreat = doubtful & ~hopeless
    return _Runs(
        solutions=solutions,
        is_maximum=is_maximum,
        is_stationary=is_stationary,
        well_conditioned=well_conditioned,
        noisy=noisy,
        degenerate=degenerate,
        may_retreat=may_retreat,
    )


class _Classifying(NamedTuple):
    search: _Search
    # By run: whether it is still to be classified, and whether it has turned out no valid optimum.
    pending: Array
    failed: Array


def _keep_best(
    objective: Objective, search: _Search, runs: _Runs, non_smooth: Array
) -> tuple[_Search, Array]:
    """Classify a round's solutions from the highest down, and queue restarts from any plateaus.

    `non_smooth` has shape (k, p). The second result marks the runs that are no valid optimum.
    """
    xp, logliks = namespace(search.stage), runs.solutions.loglik
    columns = np.arange(logliks.shape[1])
    tie = negligible_change(objective.sample_size) / 10
    sides = xp.where(search.pinned, xp.sign(runs.solutions.theta - search.origins), 0.0)

    def drop_beaten(pending: Array, best: Optimum) -> Array:
        # A lower solution matters only if it may be a plateau. Among equal maxima the first wins,
        # so that rounding does not choose between mirror images.
        gap = logliks - best.solution.loglik[:, None]
        lower_peak = runs.well_conditioned & (gap < 0) & ~best.degenerate[:, None]
        beaten = (xp.abs(gap) <= tie[:, None]) | lower_peak
        return pending & ~(beaten & best.valid[:, None])

    def classify_highest(carry: _Classifying) -> _Classifying:
        search, pending, failed = carry
        best, active = search.best, xp.any(pending, axis=1)
        candidates = xp.where(pending, logliks, -np.inf)
        column = (candidates >= (candidates.max(axis=1) - tie)[:, None]).argmax(axis=1)
        origin, run, side = take_per_row((search.origins, runs, sides), column)
        arguments = objective, run.solutions, run.is_maximum, active, non_smooth[column], side
        new = apply_where(active, classify_solutions, arguments, best)
        new = new._replace(start=origin, degenerate=run.degenerate & ~new.regular)

        is_distant = search.stage == _Stage.DISTANT.value
        is_sound = new.regular | (new.valid & ~new.degenerate)
        eligible = active & xp.where(is_distant, is_sound, new.status < Status.NO_MAXIMUM.value)
        wins = eligible & _is_better(new, best, tie)
        loser = xp.where(wins & best.is_rival_of(new), best.solution.loglik, -np.inf)
        loser = xp.where(eligible & ~wins & new.is_rival_of(best), new.solution.loglik, loser)
        classified = active[:, None] & (columns == column[:, None])
        restart = classified & ~xp.isnan(new.geometry.restart).any(axis=1, keepdims=True)
        search = search._replace(
            best=tree_where(wins, new, best),
            runner_up=xp.maximum(search.runner_up, loser),
            starts=xp.where(restart[..., None], new.geometry.restart[:, None], search.starts),
            queued=search.queued | restart,
        )
        same = eligible[:, None] & (xp.abs(logliks - new.solution.loglik[:, None]) <= tie[:, None])
        return _Classifying(
            search=search,
            pending=drop_beaten(pending & ~classified & ~same, search.best),
            failed=failed | (classified & ~restart & ~new.valid[:, None]),
        )

    search = search._replace(
        highest=xp.maximum(search.highest, logliks.max(axis=1)),
        queued=xp.zeros_like(runs.is_stationary),
    )
    initial = _Classifying(
        search=search,
        pending=drop_beaten(runs.is_stationary, search.best),
        failed=~runs.is_stationary,
    )
    search, _, failed = while_any(lambda carry: carry.pending, classify_highest, initial, logliks)
    lower_maxima = runs.well_conditioned & (logliks < (search.best.solution.loglik - tie)[:, None])
    runner_up = xp.where(lower_maxima, logliks, -np.inf).max(axis=1)
    return search._replace(runner_up=xp.maximum(search.runner_up, runner_up)), failed


def _is_better(new: Optimum, old: Optimum, tie: Array) -> Array:
    """Validity comes first, and then the log-likelihood; but a peak beats a degenerate limit."""
    higher = (new.solution.loglik > old.solution.loglik + tie) | (new.regular & old.degenerate)
    higher &= ~(new.degenerate & old.regular)
    return namespace(tie).where(new.valid == old.valid, higher, new.valid)


def _queue_retreats(objective: Objective, search: _Search, runs: _Runs, failed: Array) -> _Search:
    """Queue a retreat for each run that failed, if it could still beat the best optimum."""
    xp, best = namespace(failed), search.best
    margin = xp.where(runs.noisy, _WITHIN_REACH, -_WORTH_A_RETREAT)
    could_win = runs.solutions.loglik > best.solution.loglik[:, None] - margin
    could_win &= ~(runs.degenerate & best.regular[:, None])
    wanted = failed & runs.may_retreat & (could_win | ~best.valid[:, None])
    if on_host(wanted) and not wanted.any():
        return search
    starts, pinned = retreat(
        objective, runs.solutions, search.origins, search.pinned, runs.noisy, wanted
    )
    wanted &= pinned.any(axis=-1)
    # Most such runs are on one ridge, and each retreat from it costs as much as a new start.
    logliks = xp.where(wanted, runs.solutions.loglik, -np.inf)
    wanted &= logliks >= xp.sort(logliks, axis=1)[:, -_MOST_RETREATS, None]
    return search._replace(
        starts=tree_where(wanted, starts, search.starts),
        pinned=tree_where(wanted, pinned, search.pinned),
        queued=search.queued | wanted,
    )


def _queue_later_starts(
    objective: Objective, search: _Search, later_starts: Callable[[], Array], has_jumps: bool
) -> _Search:
    """Move each problem that has no restarts left to the second or third stage, if it needs one."""
    xp, best = namespace(search.stage), search.best
    columns = np.arange(search.queued.shape[1])
    restarting = search.queued.any(axis=1) & (
        search.restarts < len(objective.is_real) + _EXTRA_ROUNDS
    )
    tie = negligible_change(objective.sample_size) / 10
    settled = (
        best.valid if has_jumps else best.regular & (best.solution.loglik >= search.highest - tie)
    )
    in_doubt = (search.stage < _Stage.IN_DOUBT.value) & ~settled
    failed = (search.stage < _Stage.AFTER_FAILURE.value) & ~best.valid
    needs_more = ~restarting & (in_doubt | failed)
    next_stage = xp.where(in_doubt, _Stage.IN_DOUBT.value, _Stage.AFTER_FAILURE.value)

    starts = search.starts
    if not on_host(needs_more) or needs_more.any():
        indices = (next_stage[:, None] - 1) * EXTRA_STARTS + columns % EXTRA_STARTS
        starts = tree_where(needs_more, take_per_row(later_starts(), indices), starts)
    queued = (search.queued & restarting[:, None]) | (
        needs_more[:, None] & (columns < EXTRA_STARTS)
    )
    return search._replace(
        stage=xp.where(needs_more, next_stage, search.stage),
        restarts=xp.where(restarting, search.restarts + 1, 0),
        origins=tree_where(restarting, search.origins, starts),
        starts=starts,
        pinned=search.pinned & restarting[:, None, None],
        queued=queued,
    )


def _queue_distant_starts(objective: Objective, search: _Search) -> _Search:
    """Move each problem that has nothing else queued to the fourth stage, if it needs that."""
    xp, best, count = namespace(search.stage), search.best, len(_DISTANT_STEPS)
    columns = np.arange(search.queued.shape[1])
    may_be_wide = ~search.queued.any(axis=1) & (search.stage < _Stage.DISTANT.value) & best.regular
    may_be_wide &= best.solution.total_variance > WIDE_VARIANCE / 2
    arguments = objective, best.solution, best.geometry.covariance
    distant, wide = apply_where(
        may_be_wide, _distant_starts, arguments, (search.starts[:, :count], may_be_wide)
    )
    distant = distant[:, columns % count]
    return search._replace(
        stage=xp.where(wide, _Stage.DISTANT.value, search.stage),
        origins=tree_where(wide, distant, search.origins),
        starts=tree_where(wide, distant, search.starts),
        queued=search.queued | (wide[:, None] & (columns < count)),
    )


def _distant_starts(
    objective: Objective, solution: Solution, covariance: Array
) -> tuple[Array, Array]:
    """Starts far out on the least determined direction, where a higher point tends to hide.

    They are worth trying only where the second result is true, as that direction's variance is
    wide.
    """
    xp = namespace(covariance)
    unit = parameter_units(solution, objective.is_real, objective.sample_size)
    scaled = covariance / (unit[..., :, None] * unit[..., None, :])
    variances, directions = eigh(xp.where(xp.isfinite(scaled), scaled, 0.0))
    move = unit * directions[..., -1] * xp.minimum(variances[..., -1:] ** 0.5, 2.0)
    starts = solution.theta[..., None, :] + _DISTANT_STEPS[:, None] * move[..., None, :]
    return starts, variances[..., -1] > WIDE_VARIANCE
