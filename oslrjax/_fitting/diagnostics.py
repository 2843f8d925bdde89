"""Saying in words, by parameter name, what is unusual about a fit or why it failed.

The facts come from the `SearchResult` of `single.py`. The sentences become the fit's notes.
"""

import dataclasses
import functools

import numpy as np

from .._models import POSITIVE, REAL, Declaration, Domain, Model, ParametricReference
from .._util import DeclarationError, Note, caveat
from .data import event_times, timed_events
from .derivatives import real_parameters
from .likelihood import CohortLikelihood
from .single import SearchResult

# A log or a logit that moved this far from its start has run to a limit.
_RAN_TO_LIMIT = 25
# Beyond these, the exponential of a working value, or its square, is about to overflow.
_NEAR_OVERFLOW, _VARIANCE_OVERFLOWS = 650, 350


def _name_limit(domain: Domain, upper: bool) -> str:
    return f"{domain.high if upper else domain.low:g}".replace("inf", "infinity")


def describe_maximum(
    likelihood: CohortLikelihood, result: SearchResult, names: list[str]
) -> list[Note]:
    """A note for each way in which the estimate is not a regular, highest maximum."""
    diagnosis = result.best.diagnosis
    assert diagnosis is not None
    notes = [
        _describe_unidentified(likelihood, result, names[index], index, side)
        for index, side in diagnosis.unidentified.items()
    ]
    if diagnosis.ridge:
        ridge = [names[index] for index in diagnosis.ridge]
        text = (
            f"The likelihood is flat along a combination of {', '.join(ridge)}: one is redundant, "
            "or they run together to a simpler family. Their separate values mean nothing. V2 uses "
            "the directions that the data determine, which is exact for a redundant parameter and "
            "treats a limit as known."
        )
        notes.append(caveat("ridge", text, parameters=ridge))
    if diagnosis.cut_short:
        stopped = [names[index] for index in diagnosis.cut_short]
        text = (
            f"The likelihood still rises in {', '.join(stopped)}, but further on the formula "
            "overflows or loses its digits. The fit is the last curve that can be computed "
            "accurately, and is treated as the limit."
        )
        notes.append(caveat("arithmetic_limit", text, parameters=stopped))
    if diagnosis.jumps:
        jumps = [names[index] for index in diagnosis.jumps]
        listed = ", ".join(jumps)
        text = (
            f"The likelihood jumps where {listed} moves a cut past an event, so each such position "
            f"was tried, except any where it has no bound. There is no standard error for "
            f"{listed}. V2 treats it as known, which is right in a large cohort with a clear "
            "change in the hazard, and too small otherwise."
        )
        notes.append(caveat("likelihood_jumps", text, parameters=jumps))
    if diagnosis.bends:
        bends = [names[index] for index in diagnosis.bends]
        text = (
            f"The likelihood is not smooth in {', '.join(bends)}, so the covariance and V2 "
            "come from the outer product of the scores and not from second derivatives."
        )
        notes.append(caveat("likelihood_kinks", text, parameters=bends))
    return [*notes, *_describe_alternatives(result)]


def _describe_unidentified(
    likelihood: CohortLikelihood, result: SearchResult, name: str, index: int, side: int
) -> Note:
    domain = likelihood.model.domains[index]
    moved = result.best.solution.theta[index] - result.best.start[index]
    if side == 0 and domain.kind != "real" and abs(moved) > _RAN_TO_LIMIT:
        # It is so far out that the likelihood is flat on both sides.
        side = int(np.sign(moved))
    if side == 0:
        text = (
            f"The likelihood is flat in {name}: these data say nothing about it, and its value is "
            "arbitrary. V2 leaves it out, and a test that depends on it is refused."
        )
        return caveat("flat_likelihood", text, parameters=[name])
    text = (
        f"{name} ran to its boundary, {_name_limit(domain, side > 0)}. The fit is that limiting "
        f"curve, and V2 treats {name} as known there, so it may be too small. Consider the "
        "simpler family."
    )
    if domain == POSITIVE and side < 0 and _is_better_if_negative(likelihood, result, index):
        text += f" A negative {name} fits better: if it may be negative, annotate it oj.Real."
    return caveat("boundary", text, parameters=[name])


def _describe_alternatives(result: SearchResult) -> list[Note]:
    """A note if the estimate is no survival curve, or if the search saw something higher."""
    noticeably_higher = result.best.solution.loglik + 1e-3
    if result.best.defect:
        text = (
            f"The fitted cumulative hazard {result.best.defect} between time 0 and the end of the "
            "data, so it is no survival curve there (a decrease is a negative hazard). No maximum "
            "that is a valid curve was found. Prefer a family with fewer parameters."
        )
        return [caveat("not_a_curve", text)]
    if result.highest_loglik > noticeably_higher:
        text = (
            "This is a local maximum. From another start the log-likelihood rose to "
            f"{result.highest_loglik:.3f}, towards a limit in which the family degenerates."
        )
        return [caveat("local_maximum", text, highest=result.highest_loglik)]
    higher = result.higher_defective
    if higher is not None and higher.solution.loglik > noticeably_higher:
        text = (
            "This is the best maximum that is a survival curve. At a higher one, "
            f"{higher.solution.loglik:.3f}, the cumulative hazard {higher.defect}."
        )
        return [caveat("best_valid_maximum", text, highest=float(higher.solution.loglik))]
    return []


def describe_failure(likelihood: CohortLikelihood, result: SearchResult, names: list[str]) -> str:
    """Why no maximum was found, as a clause."""
    start, solution, domains = result.best.start, result.best.solution, likelihood.model.domains
    if not np.isfinite(solution.loglik):
        return "the derivatives of the likelihood were not finite at any start"
    for name, domain, value in zip(names, domains, solution.theta, strict=True):
        if domain.kind == "positive" and abs(value) > _NEAR_OVERFLOW:
            return (
                f"{name} reached {np.exp(value):.0e}, the end of floating-point numbers. If it "
                "depends on the unit of time, give times near 1; if not, the likelihood rises "
                "towards that limit"
            )
    scale = np.where(likelihood.is_real, np.maximum(np.abs(start), 1.0), 1.0)
    moved = (solution.theta - start) / scale
    furthest = int(np.abs(moved).argmax())
    point = f"{names[furthest]} = {domains[furthest].natural(solution.theta[furthest]):.3g}"
    if abs(moved[furthest]) > 3:
        limit = _name_limit(domains[furthest], moved[furthest] > 0)
        text = f"no maximum was found; the likelihood rose as far as {point}, on the way to {limit}"
    else:
        text = (
            f"no maximum was found; the search stopped at {point}, where the likelihood is not "
            "smooth or ends"
        )
    cohort = likelihood.cohort
    distinct = len(np.unique(event_times(cohort)[timed_events(cohort)]))
    if distinct == 1:
        text += f". There is only 1 distinct event time for {len(names)} parameters"
    elif distinct <= 2 * len(names):
        text += f". There are only {distinct} distinct event times for {len(names)} parameters"
    return text


def describe_origin(
    curve: ParametricReference, names: list[str], unabsorbed: list[str]
) -> list[Note]:
    """Notes on what follows from covariates whose values lie far from 0.

    `unabsorbed` has the targets on which the family cannot absorb a constant effect.
    """
    notes = []
    for target in unabsorbed:
        text = (
            f"{curve.name} cannot absorb a constant effect on {target!r}, so the model depends on "
            f"the origin of {curve.formulas[target].formula!r}, and its values lie far from "
            "0. Centre them, as in center(year), unless 0 is meant."
        )
        notes.append(caveat("covariate_origin", text, target=target))
    if curve.reported is None:
        return notes
    theta = curve.reported.theta
    overflows = ~real_parameters(curve.model) & (np.abs(theta) > _VARIANCE_OVERFLOWS)
    lost = np.array(names)[overflows | ~np.isfinite(theta)].tolist()
    if lost:
        text = (
            f"{', '.join(lost)} describes a patient whose covariates are all 0, and there it or "
            "its variance is beyond floating-point numbers. The coefficients, curves and tests are "
            "not affected. Centre the covariates to read it."
        )
        notes.append(caveat("baseline_overflow", text, parameters=lost))
    return notes


@functools.lru_cache(maxsize=64)
def _make_real(declaration: Declaration, name: str) -> Declaration:
    parameters = tuple(
        dataclasses.replace(p, domain=REAL) if p.name == name else p for p in declaration.parameters
    )
    return declaration.variant(parameters=parameters)


def _is_better_if_negative(likelihood: CohortLikelihood, result: SearchResult, index: int) -> bool:
    """Whether a user's positive parameter, which ran to 0, would fit better below it."""
    model, solution = likelihood.model, result.best.solution
    owners = [parameter.name for parameter in model.free for _ in range(parameter.size)]
    name = owners[index]
    if model.declaration.guarantees.is_pure or name in dict(model.effects):
        return False
    theta = solution.theta.copy()
    elements = [position for position, owner in enumerate(owners) if owner == name]
    theta[elements] = np.exp(theta[elements])
    # From just below 0, Newton steps soon show whether that side is higher.
    theta[index] = -theta[index]
    freed = Model(_make_real(model.declaration, name), model.fixed, model.effects)
    try:
        refit = CohortLikelihood(freed, likelihood.constants, likelihood.cohort).newton(theta, 30)
    except DeclarationError:
        return False
    return bool(refit.theta[index] < 0 and refit.loglik > solution.loglik + 1e-4)
