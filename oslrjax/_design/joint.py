"""What a planned trial's looks can expect: their events, information and joint distribution."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .boundaries import correlation_by_information, correlation_of
from .cox_plan import CoxPlan
from .distribution import Distribution
from .plan import Analysis, Plan
from .quadrature import covariance_between, outcomes


class Law(NamedTuple):
    looks: list[Distribution]
    correlation: np.ndarray


def end_of(plan: Plan) -> float:
    return plan.scenario.accrual + plan.scenario.follow_up


def events_by(plan: Plan, interim: float) -> float:
    """Those expected without an effect."""
    seen = outcomes(plan.null.grid, interim)
    return plan.scenario.n_trial * seen.probability @ seen.cumulative


def _moments(plan: Plan, times: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
    """Each look's E, and the covariance E_j + g_jᵀ C g_k, with any variation between studies."""
    n, seen = plan.scenario.n_trial, [outcomes(plan.grid, time) for time in times]
    expected = np.array([n * own.probability @ own.cumulative for own in seen])
    shared = np.outer(expected, expected) * (plan.setting.effect or (0.0,))[0]
    if plan.reference is not None:
        gradients = np.array([n * own.probability @ own.gradient for own in seen])
        shared = shared + plan.reference.covariance_of(gradients, expected[-1])
    return expected, np.minimum.outer(expected, expected) + shared


def null_correlation(plan: Plan, interims: Sequence[float]) -> np.ndarray:
    """Of these looks and the final one, without an effect."""
    if isinstance(plan, CoxPlan):
        return joint_law(plan.null, interims).correlation
    return correlation_of(_moments(plan.null, [*interims, end_of(plan)])[1])


def information_by(plan: Plan, time: float, with_effect: bool = False) -> float:
    """One over the variance of the estimated log hazard ratio: V for cox, or E² / Var(O − E)."""
    plan = plan if with_effect else plan.null
    if isinstance(plan, CoxPlan):
        return plan.expect(time).information
    (expected,), ((variance,),) = _moments(plan, [time])
    return float(expected**2 / variance) if expected > 0 else 0.0


def times_of(plan: Plan, fractions: Sequence[float]) -> list[float]:
    """When the information, which may also fall, first reaches these fractions of its last."""
    from scipy.optimize import brentq

    grid = end_of(plan) * np.linspace(0, 1, 17)
    reached = np.array([information_by(plan, time) for time in grid])

    def time_of(aim: float) -> float:
        k = int(np.argmax(reached >= aim))
        ends, tolerance = grid[k - 1 : k + 1], 1e-10 * grid[-1]
        return brentq(lambda time: information_by(plan, time) - aim, *ends, xtol=tolerance)

    return [time_of(own * reached[-1]) for own in fractions]


def joint_law(plan: Plan, interims: Sequence[float]) -> Law:
    """Of Z at these looks and the final one."""
    n, times = plan.scenario.n_trial, [*interims, end_of(plan)]
    if isinstance(plan, CoxPlan):
        z, information = plan.looks_at(times)
        return Law(z, correlation_by_information(information))
    looks = [*map(plan.analysis, interims), plan.final]
    z = [plan.distribution(look.sums(n)) for look in looks]

    def linear(look: Analysis, own: Distribution) -> tuple[float, np.ndarray]:
        # `direction` is scaled so that its product with the mean gradient is 1.
        on_curve = np.append(own.slopes[1] / look.expected, own.slopes[2] * look.direction)
        return own.slopes[0] / look.observed, on_curve

    covariance, parts = np.diag([own.sd**2 for own in z]), list(map(linear, looks, z))
    for j, k in itertools.combinations(range(len(looks)), 2):
        shared = covariance_between(plan.grid, times[j], times[k], parts[j], parts[k]) / n
        if plan.reference is not None and z[j].controls_sd > 0:
            cosine = looks[j].direction @ looks[k].gradient * looks[j].expected / looks[k].expected
            cosine *= math.sqrt(looks[j].relative_variance / looks[k].relative_variance)
            shared += cosine * z[j].controls_sd * z[k].controls_sd
        if study := plan.setting.effect:
            shared += study.variance * z[j].slopes[5] * z[k].slopes[5]
        covariance[j, k] = covariance[k, j] = shared
    return Law(z, correlation_of(covariance))
