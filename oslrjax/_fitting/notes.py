"""Saying in words, by parameter name, what is unusual about a fit."""

import dataclasses
import functools

import numpy as np

from .._errors import DeclarationError
from .._family.declaration import Declaration
from .._family.model import Model
from .problem import Problem
from .search import Outcome

_LIMITS = {"positive": ("0", "infinity"), "unit": ("0", "1"), "real": ("-infinity", "infinity")}


def describe_maximum(problem: Problem, outcome: Outcome, names: list[str]) -> list[str]:
    diagnosis, solution = outcome.best.diagnosis, outcome.best.solution
    assert diagnosis is not None
    notes = []
    for index, side in diagnosis.inert.items():
        name, kind = names[index], problem.model.kinds[index]
        if side == 0:
            notes.append(
                f"The likelihood is flat in {name}: these data say nothing about it, and its value "
                "is arbitrary. V2 leaves it out, and a test that depends on it is refused."
            )
            continue
        note = (
            f"{name} ran to its boundary, {_LIMITS[kind][side > 0]}. The fit is that limiting "
            f"curve, and V2 treats {name} as known there, so it may be too small. Consider the "
            "simpler family."
        )
        if kind == "positive" and side < 0 and _better_if_negative(problem, outcome, index):
            note += f" A negative {name} fits better: if it may be negative, annotate it oj.Real."
        notes.append(note)
    notes.extend(
        f"The likelihood is flat along a combination of {', '.join(names[i] for i in ridge)}: "
        "one is redundant, or they run together to a simpler family. Their separate values mean "
        "nothing. V2 uses the directions that the data determine, which is exact for a redundant "
        "parameter and treats a limit as known."
        for ridge in diagnosis.ridges
    )
    if outcome.highest > solution.loglik + 1e-3:
        notes.append(
            f"This is a local maximum. From another start the log-likelihood rose to "
            f"{outcome.highest:.3f}, towards a limit in which the family degenerates."
        )
    return notes


def describe_failure(problem: Problem, outcome: Outcome, names: list[str]) -> str:
    start, solution = outcome.best.start, outcome.best.solution
    if not np.isfinite(solution.loglik):
        return "the derivatives of the likelihood were not finite at any start"
    for name, kind, value in zip(names, problem.model.kinds, solution.theta, strict=True):
        if kind == "positive" and abs(value) > 650:
            return (
                f"{name} reached {np.exp(value):.0e}, the end of floating-point numbers. If it "
                "depends on the unit of time or on a covariate's origin, give times near 1 and "
                "centre the covariates"
            )
    scale = np.where(problem.real, np.maximum(np.abs(start), 1.0), 1.0)
    moved = (solution.theta - start) / scale
    index = int(np.abs(moved).argmax())
    limit = _LIMITS[problem.model.kinds[index]][int(moved[index] > 0)]
    return (
        f"no maximum was found; {names[index]} was still moving towards {limit}. These data may "
        "have too few distinct event times for this family"
    )


@functools.lru_cache(maxsize=64)
def _with_real(declaration: Declaration, name: str) -> Declaration:
    parameters = tuple(
        dataclasses.replace(p, kind="real") if p.name == name else p for p in declaration.parameters
    )
    return Declaration(declaration.name, declaration.function, parameters)


def _better_if_negative(problem: Problem, outcome: Outcome, index: int) -> bool:
    model, solution = problem.model, outcome.best.solution
    owners = [p for p in model.free for _ in range(p.size)]
    parameter = owners[index]
    ours = str(getattr(model.declaration.function, "__module__", "")).startswith("oslrjax.")
    if ours or parameter.name in dict(model.effects):
        return False
    theta = solution.theta.copy()
    own = [position for position, owner in enumerate(owners) if owner is parameter]
    theta[own] = np.exp(theta[own])
    # From just below 0, Newton steps soon show whether that side is higher.
    freed = Model(_with_real(model.declaration, parameter.name), model.fixed, model.effects)
    theta[index] = -theta[index]
    try:
        found = Problem(freed, problem.constants, problem.rows).newton(theta, 30)
    except DeclarationError:
        return False
    return bool(found.theta[index] < 0 and found.loglik > solution.loglik + 1e-4)
