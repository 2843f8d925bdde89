"""Saying in words, by parameter name, what is unusual about a fit."""

import dataclasses
import functools

import numpy as np

from .._models import POSITIVE, REAL, Declaration, Domain, Model, ParametricReference
from .._util import DeclarationError, Note, caveat
from .data import event_times, timed_events
from .problem import Problem, real_elements
from .search import Outcome


def _limit(domain: Domain, upper: bool) -> str:
    return f"{domain.high if upper else domain.low:g}".replace("inf", "infinity")


def describe_maximum(problem: Problem, outcome: Outcome, names: list[str]) -> list[Note]:
    diagnosis, solution = outcome.best.diagnosis, outcome.best.solution
    assert diagnosis is not None
    notes = []
    for index, side in diagnosis.inert.items():
        name, domain = names[index], problem.model.domains[index]
        # So far out that the likelihood is level on both sides, it has still run to a limit.
        moved = solution.theta[index] - outcome.best.start[index]
        side = side or int(np.sign(moved) * (abs(moved) > 25 and domain.kind != "real"))
        if side == 0:
            notes.append(
                caveat(
                    "flat_likelihood",
                    f"The likelihood is flat in {name}: these data say nothing about it, and its "
                    "value is arbitrary. V2 leaves it out, and a test that depends on it is "
                    "refused.",
                    parameters=[name],
                )
            )
            continue
        note = (
            f"{name} ran to its boundary, {_limit(domain, side > 0)}. The fit is that limiting "
            f"curve, and V2 treats {name} as known there, so it may be too small. Consider the "
            "simpler family."
        )
        if domain == POSITIVE and side < 0 and _better_if_negative(problem, outcome, index):
            note += f" A negative {name} fits better: if it may be negative, annotate it oj.Real."
        notes.append(caveat("boundary", note, parameters=[name]))
    if ridge := [names[index] for index in diagnosis.ridge]:
        notes.append(
            caveat(
                "ridge",
                f"The likelihood is flat along a combination of {', '.join(ridge)}: one is "
                "redundant, or they run together to a simpler family. Their separate values mean "
                "nothing. V2 uses the directions that the data determine, which is exact for a "
                "redundant parameter and treats a limit as known.",
                parameters=ridge,
            )
        )
    if jumps := ", ".join(names[index] for index in diagnosis.jumps):
        notes.append(
            caveat(
                "likelihood_jumps",
                f"The likelihood jumps where {jumps} moves a cut past an event, so each such "
                "position was tried, except any where it has no bound. There is no standard error "
                f"for {jumps}. V2 treats it as known, which is right in a large cohort with a "
                "clear change in the hazard, and too small otherwise.",
                parameters=[names[index] for index in diagnosis.jumps],
            )
        )
    if bends := ", ".join(names[index] for index in diagnosis.bends):
        notes.append(
            caveat(
                "likelihood_kinks",
                f"The likelihood has kinks in {bends}, so the covariance and V2 come from the "
                "outer product of the scores and not from second derivatives.",
                parameters=[names[index] for index in diagnosis.bends],
            )
        )
    if outcome.best.defect:
        notes.append(
            caveat(
                "not_a_curve",
                f"The fitted cumulative hazard {outcome.best.defect} between time 0 and the end of "
                "the data, so it is no survival curve there (a decrease is a negative hazard). No "
                "maximum that is a valid curve was found. Prefer a family with fewer parameters.",
            )
        )
    elif outcome.highest > solution.loglik + 1e-3:
        notes.append(
            caveat(
                "local_maximum",
                f"This is a local maximum. From another start the log-likelihood rose to "
                f"{outcome.highest:.3f}, towards a limit in which the family degenerates.",
                highest=outcome.highest,
            )
        )
    elif outcome.top.defect and outcome.top.solution.loglik > solution.loglik + 1e-3:
        notes.append(
            caveat(
                "best_valid_maximum",
                "This is the best maximum that is a survival curve. At a higher one, "
                f"{outcome.top.solution.loglik:.3f}, the cumulative hazard {outcome.top.defect}.",
                highest=float(outcome.top.solution.loglik),
            )
        )
    return notes


def describe_failure(problem: Problem, outcome: Outcome, names: list[str]) -> str:
    start, solution = outcome.best.start, outcome.best.solution
    if not np.isfinite(solution.loglik):
        return "the derivatives of the likelihood were not finite at any start"
    for name, domain, value in zip(names, problem.model.domains, solution.theta, strict=True):
        if domain.kind == "positive" and abs(value) > 650:
            return (
                f"{name} reached {np.exp(value):.0e}, the end of floating-point numbers. If it "
                "depends on the unit of time, give times near 1; if not, the likelihood rises "
                "towards that limit"
            )
    scale = np.where(problem.real, np.maximum(np.abs(start), 1.0), 1.0)
    moved = (solution.theta - start) / scale
    index = int(np.abs(moved).argmax())
    domain = problem.model.domains[index]
    value = f"{names[index]} = {domain.natural(solution.theta[index]):.3g}"
    if abs(moved[index]) > 3:
        limit = _limit(domain, moved[index] > 0)
        found = f"the likelihood rose as far as {value}, on the way to {limit}"
    else:
        found = f"the search stopped at {value}, where the likelihood is not smooth or ends"
    distinct = len(np.unique(event_times(problem.rows)[timed_events(problem.rows)]))
    few = f". There {'is' if distinct == 1 else 'are'} only {distinct} distinct event time"
    few += f"{'s' * (distinct > 1)} for {len(names)} parameters"
    return f"no maximum was found; {found}{few if distinct <= 2 * len(names) else ''}"


def describe_origin(
    curve: ParametricReference, names: list[str], unabsorbed: list[str]
) -> list[Note]:
    """What follows from covariates whose values lie far from 0."""
    notes = [
        caveat(
            "covariate_origin",
            f"{curve.name} cannot absorb a constant effect on {target!r}, so the model depends on "
            f"the origin of {curve.formulas[target].formula!r}, and its values lie far from "
            "0. Centre them, as in center(year), unless 0 is meant.",
            target=target,
        )
        for target in unabsorbed
    ]
    theta = (curve.reported or curve).theta
    lost = ~np.isfinite(theta) | (~real_elements(curve.model) & (np.abs(theta) > 350))
    if curve.reported is not None and lost.any():
        notes.append(
            caveat(
                "baseline_overflow",
                f"{', '.join(np.array(names)[lost])} describes a patient whose covariates are all "
                "0, and there it or its variance is beyond floating-point numbers. The "
                "coefficients, curves and tests are not affected. Centre the covariates to read "
                "it.",
                parameters=np.array(names)[lost].tolist(),
            )
        )
    return notes


@functools.lru_cache(maxsize=64)
def _with_real(declaration: Declaration, name: str) -> Declaration:
    parameters = tuple(
        dataclasses.replace(p, domain=REAL) if p.name == name else p for p in declaration.parameters
    )
    return declaration.variant(parameters=parameters)


def _better_if_negative(problem: Problem, outcome: Outcome, index: int) -> bool:
    model, solution = problem.model, outcome.best.solution
    owners = [p for p in model.free for _ in range(p.size)]
    parameter = owners[index]
    if model.declaration.ours or parameter.name in dict(model.effects):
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
