"""One iteration of Newton's method on the exact Hessian, within a trust region.

The step s maximises the quadratic model gᵀs − sᵀJs / 2, for the score g and the information J,
subject to ‖s‖ ≤ radius. That is s = (J + μI)⁻¹g for some damping μ ≥ 0 (Moré and Sorensen, 1983).
The radius grows while the model predicts the rise well, and shrinks when it does not.

Likelihoods often have their supremum at infinity, which needs four additions:

- A ridge that bends is followed by correcting a step sideways before it is judged.
- Where successive steps are alike, as they are on the way to a limit, many are made at once.
- A ridge that narrows to an edge of the hazard is left once it has levelled out.
- A parameter that reaches the end of floating-point numbers is pinned there, and the others go on.

The functions here only turn one state into the next; `drivers.py` has the loops. Vectors have shape
(p, ...), where the trailing axes are problems that run side by side.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime import Array, Scalar, mark_varying_like, namespace
from .matrices import Inverse, diagonal, identity_like, matvec, symmetric_inverse, with_batch_axes
from .objective import Solution

# Curvatures are for each observation, in the units of `squared_scales`. Below the first, the data
# hardly determine a direction. Above the second, the likelihood is so close to a spike that
# rounding hides any further rise.
WEAK_CURVATURE = 1e-4
SPIKE_CURVATURE = 1e12
# A parameter within this distance of its bound is at it.
BOUND_MARGIN = 1e-3

_INITIAL_RADIUS, _MIN_RADIUS = 2, 1e-13
# Added to the diagonal, relative to its size, so that a redundant parameter can converge.
_REGULARISATION = 1e-12
_RELATIVE_ROUNDING = 1e-13
_SHORT_STEP, _LONG_STEP = 1e-2, 0.2
# A ridge is level if a long step along it gains less than this.
_LEVEL_RISE = 1e-5
# Only an edge or a spike has this curvature, for each observation, in the log of a parameter.
_EDGE_CURVATURE = 1e6
_MAX_CORRECTIONS = 5
_MAX_DAMPINGS = 100
# A step that only crawls adds 1 to the stagnation, one that is lost in rounding adds 10, and one
# along a level edge adds 20.
_MAX_STAGNATION = 40

Invert = Callable[[Array], Inverse]


class Derivatives(NamedTuple):
    """A log-likelihood with its gradient and Hessian, and its error if it is an approximation."""

    loglik: Array
    score: Array
    hessian: Array
    error: Scalar = 0.0


class Stopping(NamedTuple):
    """Stop when the Newton decrement gᵀJ⁻¹g, which is twice the remaining rise, is below tolerance.

    With `max_evaluations` of 0, the start is only evaluated.
    """

    max_evaluations: Scalar
    tolerance: Scalar


class NewtonState(NamedTuple):
    """What one iteration hands to the next.

    Attributes:
        best: The last point that was accepted.
        step: From there to the point that is evaluated next.
        predicted_rise: What the quadratic model expects `step` to gain.
        radius: Of the trust region.
        metric: The squared scale of each parameter, in which steps are measured.
        stagnation: A score of the steps that made no real progress.
        multiple: How many Newton steps `step` stands for.
        corrections: How often `step` has been bent back onto its ridge.
        shortfall: How much of `predicted_rise` it lacked before the last correction.
    """

    best: Solution
    step: Array
    predicted_rise: Array
    radius: Array
    metric: Array
    stagnation: Array
    multiple: Array
    corrections: Array
    shortfall: Array
    done: Array

    @property
    def trial_point(self) -> Array:
        return self.best.theta + self.step


def initial_state(start: Array) -> NewtonState:
    """The state whose trial point is `start`, of shape (p,)."""
    zeros = namespace(start).zeros_like(start)
    zero = zeros[0]
    count, false, infinity = zero.astype(np.int32), zero > 0, zero + np.inf
    nowhere = Solution(
        theta=start,
        loglik=-infinity,
        score=zeros,
        information=identity_like(start) + zero,
        converged=false,
        evaluations=count,
        total_variance=infinity,
        error=infinity,
    )
    return NewtonState(
        best=nowhere,
        step=zeros,
        predicted_rise=zero,
        radius=zero + _INITIAL_RADIUS,
        metric=zeros + 1,
        stagnation=count,
        multiple=zero + 1,
        corrections=count,
        shortfall=infinity,
        done=false,
    )


def final_solution(state: NewtonState) -> Solution:
    """The best point, after one more step if that is too short to need checking.

    Such a step squares the error at no cost. On the way to a limit the step is long, and would part
    the estimate from its information.
    """
    is_short = state.best.converged & (_norm(state.step, state.metric) < _SHORT_STEP)
    theta = namespace(is_short).where(is_short, state.trial_point, state.best.theta)
    return state.best._replace(theta=theta)


def squared_scales(curvatures: Array, is_real: np.ndarray, sample_size: Scalar) -> Array:
    """How much a step of 1 in each parameter changes the model, squared.

    A log or a logit is already on a natural scale. A real parameter may be in any unit, such as
    1/seconds, so its curvature for each observation stands in. That frees the method of units.
    """
    xp = namespace(curvatures)
    curvatures = xp.abs(curvatures) / sample_size
    return xp.where(is_real & (curvatures > 0), curvatures, 1.0)


def parameter_bounds(is_real: Array, dtype: np.dtype) -> Array:
    """The greatest size of each parameter: a log stops just before its exponential overflows."""
    largest_log = 0.96 * np.log(np.finfo(dtype).max)
    return namespace(is_real).where(is_real, np.inf, largest_log).astype(dtype)


def fix_parameters(
    fixed: Array, sample_size: Scalar, loglik: Array, score: Array, hessian: Array
) -> tuple[Array, Array, Array]:
    """Change the derivatives so that Newton steps leave the `fixed` parameters where they are."""
    xp = namespace(score, fixed)
    in_row_or_column = fixed[:, None] | fixed[None, :]
    hessian = xp.where(in_row_or_column, -sample_size * identity_like(score), hessian)
    return loglik, xp.where(fixed, 0.0, score), hessian


class _Verdict(NamedTuple):
    """How the trial point compares with what the quadratic model predicted."""

    # Whether its derivatives are finite, and its log-likelihood can be believed.
    usable: Array
    # Whether it gained under a quarter of the prediction.
    poor: Array
    accepted: Array
    # Whether it is kept on trial, while a step across the ridge corrects it.
    correcting: Array
    on_ridge: Array
    rise: Array
    length: Array
    # The rounding error of a well-computed log-likelihood.
    rounding: Array


def _judge_trial(
    state: NewtonState, trial: Derivatives, fixed: Array, sample_size: Scalar
) -> _Verdict:
    best, predicted = state.best, state.predicted_rise
    relative_rounding = max(_RELATIVE_ROUNDING, 4 * jnp.finfo(state.step.dtype).eps)
    rounding = relative_rounding * (jnp.abs(trial.loglik) + sample_size)
    rise, length = trial.loglik - best.loglik, _norm(state.step, state.metric)

    _, score, hessian = fix_parameters(fixed, sample_size, trial.loglik, trial.score, trial.hessian)
    finite = jnp.isfinite(trial.loglik + (score + hessian.sum(axis=0)).sum(axis=0))
    # Far along a ridge, the function's own rounding can pass for a rise that nothing predicted.
    plausible_rise = jnp.where(state.multiple > 1, 2.5, 10) * predicted + rounding
    spurious = (rise > plausible_rise) & (predicted < 1e-2) & (best.total_variance < jnp.inf)
    usable = finite & ~spurious
    poor = ~usable | (rise < 0.25 * predicted - rounding)

    # A straight step leaves a ridge that bends. Steps across it then bring the point back, for as
    # long as each makes up a good part of the shortfall.
    on_ridge = (best.evaluations > 6) & (predicted < 30 * WEAK_CURVATURE * sample_size * length**2)
    correcting = on_ridge & poor & usable & (state.corrections < _MAX_CORRECTIONS)
    correcting &= predicted - rise < 0.6 * state.shortfall
    return _Verdict(
        usable=usable,
        poor=poor,
        accepted=usable & ~correcting & (rise >= 1e-4 * predicted - rounding),
        correcting=correcting,
        on_ridge=on_ridge,
        rise=rise,
        length=length,
        rounding=rounding,
    )


def _next_radius(state: NewtonState, verdict: _Verdict) -> Array:
    """Grow the trust region after a good step, and shrink it after a poor one."""
    is_first = state.best.evaluations == 0
    good = jnp.where(
        verdict.on_ridge, state.corrections < 3, verdict.rise > 0.75 * state.predicted_rise
    )
    grown = jnp.where(good, jnp.where(verdict.on_ridge, 2, 2.5) * verdict.length, 0.0)
    radius = jnp.where(
        verdict.poor & ~is_first, verdict.length / 4, jnp.maximum(state.radius, grown)
    )
    return jnp.where(verdict.correcting, state.radius, radius)


class _Proposal(NamedTuple):
    step: Array
    predicted_rise: Array
    # These two are of the undamped step, and infinite if the information is not definite.
    decrement: Array
    total_variance: Array


def _step_multiple(
    state: NewtonState, verdict: _Verdict, proposal: _Proposal, metric: Array
) -> Array:
    """How many Newton steps to make at once.

    Towards a limit the log-likelihood is like −exp(−θ), so each step is like the last and divides
    the remaining rise by e. The multiple then triples, as far as a rise can be told from rounding.
    """
    change = _norm(proposal.step - state.step / state.multiple, metric)
    alike = change < 0.1 * _norm(proposal.step, metric)
    alike &= ~verdict.poor & (state.best.evaluations != 0) & (state.corrections == 0)
    undamped = proposal.predicted_rise > 0.49 * proposal.decrement
    alike &= (proposal.decrement < 1) & undamped
    steps_to_rounding = 1 + jnp.log(proposal.decrement / verdict.rounding)
    multiple = jnp.where(alike, jnp.minimum(3 * state.multiple, steps_to_rounding), 1.0)
    return jnp.maximum(jnp.floor(multiple), 1.0)


def newton_iteration(
    state: NewtonState,
    trial: Derivatives,
    is_real: np.ndarray,
    fixed: Array,
    sample_size: Scalar,
    stopping: Stopping,
    invert: Invert = symmetric_inverse,
) -> NewtonState:
    """Accept or reject the trial point, whose derivatives are `trial`, and choose the next.

    The parameters that are `fixed` do not move, but the solution keeps their derivatives.
    """
    previous, is_first = state.best, state.best.evaluations == 0
    is_real = with_batch_axes(is_real, state.step)
    # Without a barrier, XLA repeats the work before it for each use after it.
    trial = jax.lax.optimization_barrier(trial)
    verdict = _judge_trial(state, trial, fixed, sample_size)
    accepted, correcting = verdict.accepted, verdict.correcting
    candidate = previous._replace(
        theta=state.trial_point,
        loglik=trial.loglik,
        score=trial.score,
        information=-trial.hessian,
        error=trial.error,
    )
    best = jax.tree.map(lambda new, old: jnp.where(accepted, new, old), candidate, previous)
    radius = _next_radius(state, verdict)
    # The metric falls gradually, as a curvature can pass through zero by chance.
    curvatures = jnp.where(fixed, sample_size, diagonal(best.information))
    least_metric = jnp.where(is_first, 0.0, jnp.where(accepted, state.metric / 4, state.metric))
    metric = jnp.maximum(squared_scales(curvatures, is_real, sample_size), least_metric)

    # A correction starts from the trial point, and a stiff penalty keeps it across the last step.
    origin = jnp.where(correcting, candidate.theta, best.theta)
    score = jnp.where(correcting, candidate.score, best.score)
    information = jnp.where(correcting, candidate.information, best.information)
    bounds = parameter_bounds(is_real, origin.dtype)
    pinned = jnp.abs(jnp.abs(origin) - bounds) < BOUND_MARGIN
    at_bound = pinned.any(axis=0)
    along = jnp.where(correcting & ~at_bound, metric * state.step / verdict.length, 0.0)
    information = information + 10 * sample_size * along[:, None] * along[None, :]
    # Beside a ridge, its weak curvatures are wrong by about the shortfall. Damping by that much
    # keeps the correction to the steep directions.
    shortfall = state.predicted_rise - verdict.rise
    information += identity_like(score) * jnp.where(correcting, 10 * shortfall * metric, 0.0)
    _, score, hessian = fix_parameters(
        fixed | pinned, sample_size, trial.loglik, score, -information
    )
    reach = jnp.where(correcting, verdict.length / 2, radius)
    proposal = _trust_region_step(score, hessian, metric, reach, sample_size, stopping, invert)

    multiple = _step_multiple(state, verdict, proposal, metric)
    inside = ~pinned & (jnp.abs(origin) < bounds)
    steps_to_bound = (bounds - origin * jnp.sign(proposal.step)) / jnp.abs(proposal.step)
    factor = jnp.minimum(multiple, jnp.where(inside, steps_to_bound, jnp.inf).min(axis=0))
    step, predicted = factor * proposal.step, jnp.minimum(factor, 1.0) * proposal.predicted_rise

    # A weak curvature means something only where the slope has all but vanished.
    weak = at_bound | ~(proposal.total_variance * sample_size < 1 / WEAK_CURVATURE)
    tolerance = stopping.tolerance
    tolerance = jnp.where(weak & (tolerance < 1e-7), jnp.minimum(tolerance, 1e-18), tolerance)
    stationary = (proposal.decrement < tolerance) & jnp.isfinite(best.loglik) & ~correcting
    best = best._replace(
        converged=stationary & ~at_bound,
        evaluations=previous.evaluations + jnp.where(accepted, state.multiple, 1).astype(np.int32),
        total_variance=jnp.where(correcting | at_bound, jnp.inf, proposal.total_variance),
    )

    # Near overflow, the derivatives are not finite, or are wrong and allow only steps that are
    # tiny, by themselves or beside the trust region.
    tiny_length = jnp.clip(radius / 10, _SHORT_STEP / 3, _LONG_STEP)
    tiny = accepted & (verdict.length < tiny_length) & (proposal.decrement == jnp.inf)
    lost_in_rounding = accepted & (predicted < verdict.rounding)
    # A ridge that narrows to an edge takes many steps for each digit, and would end as steep as a
    # spike. Others are followed down to rounding, where their parameters no longer move the curve.
    is_edge = curvatures * jnp.where(is_real, best.theta**2, 1.0) > _EDGE_CURVATURE * sample_size
    # The padding that `drivers.py` adds is as steep, but stays at 0.
    levelled_out = accepted & (is_edge & (best.theta != 0)).any(axis=0)
    levelled_out &= (verdict.length > _LONG_STEP) & (verdict.rise < _LEVEL_RISE)
    stagnation = state.stagnation + (~verdict.usable | tiny)
    stagnation += 10 * lost_in_rounding.astype(np.int32) + 20 * levelled_out.astype(np.int32)
    # Far below its maximum, a likelihood can be as steep as a spike without being one.
    spike = (~is_real & (curvatures > SPIKE_CURVATURE * sample_size)).any(axis=0)
    spike &= best.loglik > -1e3 * sample_size
    stuck = (is_first & ~verdict.usable) | (stagnation >= _MAX_STAGNATION) | ~(radius > _MIN_RADIUS)
    return NewtonState(
        best=best,
        step=jnp.where(correcting, state.step + step, step),
        predicted_rise=jnp.where(correcting, state.predicted_rise, predicted),
        radius=radius,
        metric=metric,
        stagnation=stagnation,
        multiple=multiple,
        corrections=jnp.where(correcting, state.corrections + 1, 0),
        shortfall=jnp.where(correcting, shortfall, jnp.inf),
        done=stationary | stuck | spike | (best.evaluations >= stopping.max_evaluations),
    )


def _norm(step: Array, metric: Scalar = 1.0) -> Array:
    return namespace(step).sqrt((metric * step**2).sum(axis=0))


class _Damping(NamedTuple):
    """The state of the search for a damping μ whose step fits the trust region."""

    attempts: Array
    damping: Array
    step: Array
    decrement: Array
    total_variance: Array
    fits: Array


def _trust_region_step(
    score: Array,
    hessian: Array,
    metric: Array,
    radius: Array,
    sample_size: Scalar,
    stopping: Stopping,
    invert: Invert,
) -> _Proposal:
    """The Newton step, damped until it is uphill and within `radius`."""
    unit = 1 / jnp.sqrt(metric)
    gradient, information = score * unit, -hessian * unit[:, None] * unit[None, :]
    curvatures = diagonal(information)
    regularisation = _REGULARISATION * jnp.maximum(jnp.abs(curvatures), sample_size)
    least_damping = jnp.maximum(-1.5 * curvatures.min(axis=0), _REGULARISATION * sample_size)

    def attempt(last: _Damping) -> _Damping:
        is_first = last.attempts == 0
        damped = invert(information + identity_like(score) * (regularisation + last.damping))
        step = matvec(damped.inverse, gradient)
        length = _norm(step)
        # Newton's method for 1 / ‖s(μ)‖ = 1 / (0.9 radius), whose left side is nearly linear in μ.
        increase = length**2 / jnp.sum(step * matvec(damped.inverse, step), axis=0)
        increase *= length / (0.9 * radius) - 1
        if_indefinite = jnp.maximum(2 * (last.damping + damped.deficit), least_damping)
        damping = jnp.where(
            damped.definite & (increase > 0), last.damping + increase, if_indefinite
        )
        # A damped step that is a little too long is as good shortened as damped again.
        fits = ~last.fits & damped.definite & (length <= radius * jnp.where(is_first, 1.0, 1.5))
        undamped = damped.definite & is_first
        decrement = jnp.abs(jnp.sum(step * gradient, axis=0))
        total_variance = diagonal(damped.inverse).sum(axis=0)
        return _Damping(
            attempts=last.attempts + 1,
            damping=damping,
            step=jnp.where(fits, step * jnp.minimum(1.0, radius / length), last.step),
            decrement=jnp.where(undamped, decrement, last.decrement),
            total_variance=jnp.where(undamped, total_variance, last.total_variance),
            fits=last.fits | fits | ~jnp.isfinite(damping),
        )

    zero = jnp.zeros_like(score[0])
    initial = _Damping(
        attempts=jnp.zeros((), jnp.int32),
        damping=zero,
        step=jnp.zeros_like(score),
        decrement=zero + jnp.inf,
        total_variance=zero + jnp.inf,
        fits=zero > 0,
    )
    max_attempts = jnp.where(stopping.max_evaluations > 0, _MAX_DAMPINGS, 0)
    final = jax.lax.while_loop(
        lambda last: ~last.fits.all() & (last.attempts < max_attempts),
        attempt,
        mark_varying_like(initial, score),
    )
    step = final.step * unit
    return _Proposal(
        step=step,
        predicted_rise=jnp.sum(step * (score + matvec(hessian, step) / 2), axis=0),
        decrement=final.decrement,
        total_variance=final.total_variance,
    )
