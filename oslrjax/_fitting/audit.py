"""The guard at an estimate: the solver's own compiled code against the function as written."""

import numpy as np

from .._models import (
    Model,
    choose_directions,
    cumulative_is_right,
    expand_logliks,
    has_passed,
    record_pass,
)
from .._optimize import Solution
from .data import event_times, row_weights, take
from .problem import Problem


def kernels_are_right(problem: Problem, at: Solution, model: Model) -> bool:
    """Whether `model`, the problem's own or its plain twin, is right on a spread of the rows."""
    if has_passed(model, "solve"):
        return True
    order = np.argsort(event_times(problem.rows))
    places = np.linspace(0, len(order) - 1, model.declaration.rows_to_check).astype(int)
    rows = take(problem.rows, order[np.unique(places)])
    theta, constants, moves = at.theta, problem.constants, choose_directions(problem.units(at))
    curve = problem.curve(theta).replace(model=model)
    written = expand_logliks(curve, moves, rows)
    if written.trusted.any():
        # With the same room for rows, it is the very program that found the estimate.
        same = Problem(model, constants, take(rows, written.trusted), problem.room)
        same.solved = model.summed if problem.solved.uses_running_sum else model
        own = same.newton(theta, 1)
        found = (own.loglik, moves @ own.score, -np.sum(moves @ own.information * moves, axis=1))
        if written.summed(row_weights(rows)).rejects(*(np.reshape(x, (-1, 1)) for x in found)):
            return False
    if written.trusted.mean() > 0.5:
        record_pass(model, "solve")
    # For the catalogue this waits for a test, as most candidates of a selection never have one.
    return bool(model.identity) or cumulative_is_right(curve, moves, rows.times, rows.covariates)
