"""The search for a batch of cohorts, with a shortcut from where like cohorts ended."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._models import Model
from .._optimize import (
    WIDE_VALLEY,
    Solution,
    is_clear,
    on_host,
    only,
    select,
    stops,
    symmetric_inverse,
    walls,
)
from .._runtime import Array, T, compile_kernel, namespace
from .cohorts import Cohorts, Layout
from .kinks import Kinks
from .lanes import Batch
from .policy import Found, Reason, has_estimate, judged, search_all

# The kinds of end that the shortcut may or may not be trusted with.
NARROW, WIDE, IRREGULAR = KINDS = 0, 1, 2


class Estimates(NamedTuple):
    theta: Array
    covariance: Array
    undetermined: Array
    # NaN where there is no estimate.
    loglik: Array
    reason: Array
    kind: Array
    # The log-likelihood of the next best maximum that was seen.
    rival: Array

    @classmethod
    def of(cls, found: Found, rival: Array) -> "Estimates":
        xp, at, shape = namespace(rival), found.at, found.shape
        loglik = xp.where(has_estimate(found.reason), at.loglik, np.nan)
        kind = xp.where(found.regular, _kind(at), IRREGULAR)
        return cls(
            at.theta, shape.covariance, shape.undetermined, loglik, found.reason, kind, rival
        )


def _kind(at: Solution) -> Array:
    return namespace(at.theta).where(at.spread < WIDE_VALLEY, NARROW, WIDE)


def _inverses(information: Array, usable: Array) -> Array:
    if not on_host(usable):
        return symmetric_inverse(information.T).inverse.T
    eye = np.eye(information.shape[-1])
    usable = usable & (np.linalg.slogdet(information).sign > 0)
    return np.linalg.inv(np.where(usable[:, None, None], information, eye * np.nan))


def search_from_hint(cohorts: Cohorts, hint: Array, wanted: Array) -> Estimates:
    """One climb for each cohort. There is no estimate unless it ends at a valid maximum."""
    xp = namespace(wanted)
    at = jax.tree.map(lambda own: own[:, 0], cohorts.climb(hint[:, None], wanted[:, None]))
    clear, nothing = is_clear(cohorts, at), xp.full(wanted.shape, -np.inf)
    covariance = _inverses(at.information, clear)
    reason = xp.where(clear, Reason.REGULAR.value, Reason.NO_MAXIMUM.value).astype(np.int32)
    loglik = xp.where(clear, at.loglik, np.nan)
    plain = Estimates(
        at.theta, covariance, xp.zeros_like(covariance), loglik, reason, _kind(at), nothing
    )

    def diagnosed(some: Cohorts, at: Solution, nothing: Array) -> Estimates:
        found = judged(some, at, *stops(some, at), xp.zeros(at.theta.shape, bool))
        own = Estimates.of(found, nothing)
        # Short of its wall, a ridge was cut off by overflow, and other starts may get further.
        stalled = found.rising & (xp.abs(at.theta) < walls(some.real, hint.dtype) - 1e-3).all(
            axis=1
        )
        return own._replace(loglik=xp.where(found.valid & ~stalled, own.loglik, np.nan))

    return only(wanted & ~clear, diagnosed, (cohorts, at, nothing), plain)


def search_in_full(
    cohorts: Cohorts, given: Array, wanted: Array, known: tuple[bool, ...], kinks: Kinks
) -> Estimates:
    """What a single fit does, from the same starts."""
    starts = cohorts.starts(given, np.array(known, bool), wanted)
    return Estimates.of(*search_all(cohorts, starts, wanted, kinks))


@compile_kernel(static=4)
def _on_device(
    stage: Callable[..., T],
    model: Model,
    layout: Layout,
    settings: tuple[Any, ...],
    batch: Batch,
    points: Array,
    wanted: Array,
    old: T | None,
) -> T:
    new = stage(Cohorts.of(model, batch, layout), points, wanted, *settings)
    return new if old is None else select(wanted, new, old)


def staged(
    stage: Callable[..., T],
    cohorts: Cohorts,
    points: Array,
    wanted: np.ndarray,
    old: T | None,
    *settings: Any,
) -> T:
    """`old`, with the stage's results where wanted. On an accelerator, a stage is one program."""
    if not on_host(cohorts.events):
        fixed = stage, cohorts.model, cohorts.layout, settings
        return _on_device(*fixed, cohorts.batch, points, wanted, old)
    if old is None:
        return stage(cohorts, points, wanted, *settings)
    return only(wanted, lambda *own: stage(*own, *settings), (cohorts, points, wanted), old)


def blank(count: int, size: int) -> Estimates:
    matrix, number = np.zeros((count, size, size)), np.full(count, np.nan)
    reason = np.full(count, Reason.NO_LIKELIHOOD.value, np.int32)
    return Estimates(matrix[:, 0], matrix, matrix, number, reason, np.zeros(count, int), number)
