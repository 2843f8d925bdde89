"""What the default test will make of a planned trial: the period it counts, and its model check."""

import functools
import math

import numpy as np

from .._data import Cohort, Times, apply_weights
from .._inference import Spec, analyse, find_misfit
from .._models import ParametricReference
from .._protocol import (
    LifeTable,
    Reference,
    case_mix,
    choose_edges,
    find_supported_period,
    person_time,
)
from .._util import Note, require_confirmation
from .estimation_error import coarse
from .quadrature import Grid, at_outcomes, outcomes


def expected_rows(grid: Grid, n: float, calendar: float | None = None) -> Cohort:
    """A cohort of `n` as a row for each possible outcome, with its expected number of patients."""
    grid = coarse(grid)
    seen = outcomes(grid, calendar)
    time = at_outcomes(np.tile(grid.time[:, None], len(grid.shares)))
    kinds = None if grid.kinds is None else np.tile(grid.kinds, (len(time) // len(grid.kinds), 1))
    possible = (seen.probability > 0) & (time > 0)
    return Cohort(
        times=Times.of(time[possible]),
        event=seen.event[possible] > 0,
        weight=n * seen.probability[possible],
        covariates=None if kinds is None else kinds[possible],
    )


def expected_life_table(controls: Cohort, last: float) -> LifeTable:
    """Of controls that are only planned, from their `expected_rows`."""
    edges = choose_edges(controls, np.array(0.0), np.array(last))
    events = apply_weights(1.0 * controls.event, controls)
    expected = np.bincount(np.searchsorted(edges[1:-1], controls.time), events, len(edges) - 1)
    return LifeTable(edges=edges, person_time=person_time(controls, edges), expected=expected)


@functools.lru_cache(maxsize=8)
def with_its_life_table(reference: ParametricReference) -> ParametricReference:
    return reference.with_life_table(reference.controls)


def covered_period(reference: Reference) -> tuple[float, float]:
    """The first and the last time at which controls were at risk; infinite if it is unknown."""
    scope = reference.scope
    return float(scope.first), math.inf if math.isnan(scope.last) else float(scope.last)


def supported_by(reference: ParametricReference, trial: Cohort) -> tuple[float, float]:
    """The part of the covered period that the default test would count for this trial."""
    if (table := with_its_life_table(reference).scope.life_table) is None:
        return covered_period(reference)
    first, last = find_supported_period(table, trial)
    return float(first), float(last)


def check_model(spec: Spec, reference: ParametricReference, trial: Cohort, when: str) -> list[Note]:
    """Refuse a model that the controls contradict for this trial, unless that is confirmed."""
    # Weights that were estimated for one trial are fixed for the one that is planned.
    planned = with_its_life_table(reference).for_new_trials(case_mix(trial))
    if (refusal := find_misfit(analyse(spec, planned, trial))) is None:
        return []
    doubt, remedy = refusal
    return [require_confirmation(doubt.reworded(f"{doubt} {when}"), spec.confirm, remedy)]
