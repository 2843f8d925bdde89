"""How a family's parameters follow a change in the unit of time, found by trying the usual laws.

A shape stays as it is, a scale is multiplied by the factor, a rate is divided by it, and so on.
With the law known, `starts.py` chooses its starts as if times were near 1. A family with several
maxima then reaches the same one in days as in years.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._data import Cohort, Times
from .._models import Model

# By kind of domain, each law as the (shift, power) of a `TimeScaling`. The commonest come first.
_LAWS = {
    # A pure number, a time, a rate, and their squares.
    "positive": ((0, 0), (1, 0), (-1, 0), (2, 0), (-2, 0)),
    # A pure number, a log time, a rate, a log rate and a time.
    "real": ((0, 0), (1, 0), (0, -1), (-1, 0), (0, 1)),
    "unit": ((0, 0),),
}
_MOST_COMBINATIONS = 4096
_TEST_FACTOR = 3.0


class TimeScaling(NamedTuple):
    """Multiplying all times by c takes the working values θ to θ · c^power + shift · log c."""

    shift: np.ndarray
    power: np.ndarray


def _all_laws(model: Model) -> TimeScaling:
    """Each combination of laws for the family's parameters, shape (combinations, p)."""
    choices = [_LAWS[parameter.domain.kind] for parameter in model.free]
    if math.prod(map(len, choices)) > _MOST_COMBINATIONS:
        choices = [laws[:3] for laws in choices]
    combinations = list(itertools.islice(itertools.product(*choices), _MOST_COMBINATIONS))
    sizes = [parameter.size for parameter in model.free]
    by_element = np.repeat(np.array(combinations, float), sizes, axis=1)
    # The coefficients of covariates are pure numbers.
    by_element = np.pad(by_element, ((0, 0), (0, model.coefficients), (0, 0)))
    return TimeScaling(shift=by_element[..., 0], power=by_element[..., 1])


def find_time_scaling(
    model: Model, size: int, logliks: Callable[[Cohort, np.ndarray], np.ndarray]
) -> TimeScaling | None:
    """The law that leaves the likelihood of a made-up cohort of `size` events as it is, if any.

    `logliks` gives a cohort's log-likelihood at each of some points.
    """
    cohort = Cohort(
        times=Times.of(np.geomspace(0.1, 4, size)),
        event=np.ones(size, bool),
        weight=np.ones(size),
        covariates=np.zeros((size, model.columns)) if model.columns else None,
    )
    points = -0.5 * np.random.default_rng(0).random((16, len(model.domains)))
    points[8:] *= -1
    points[:, len(model.domains) - model.coefficients :] = 0.0
    at_points = logliks(cohort, points)
    best = np.where(np.isfinite(at_points), at_points, -np.inf).argmax()
    theta, before = points[best], at_points[best]

    laws, log_factor = _all_laws(model), np.log(_TEST_FACTOR)
    times = cohort.times._replace(
        value=cohort.times.value * _TEST_FACTOR, log=cohort.times.log + log_factor
    )
    moved = theta * _TEST_FACTOR**laws.power + laws.shift * log_factor
    # Each event's density is divided by the factor.
    after = logliks(cohort.replace(times=times), moved) + log_factor * size
    matches = np.flatnonzero(np.abs(after - before) < 1e-10 * (1 + np.abs(before)))
    if not len(matches):
        return None
    return TimeScaling(shift=laws.shift[matches[0]], power=laws.power[matches[0]])
