"""Sampling weights: checking them and deriving them."""

from typing import NamedTuple

import numpy as np

from .._util import InputError, Note, caveat, describe_rows


class Estimation(NamedTuple):
    """Weights exp(x α): the controls' x, and each patient's influence on the estimate of α."""

    columns: np.ndarray
    of_controls: np.ndarray
    of_trial: np.ndarray


def effective_size(weights: np.ndarray, counts: np.ndarray | float = 1.0) -> float:
    """Kish's: the number of unweighted patients whose mean would be as precise."""
    scaled = weights / weights.max()
    return float(np.sum(counts * scaled) ** 2 / np.sum(counts * scaled**2))


def extreme_weights(
    cohort: str, weights: np.ndarray, counts: np.ndarray | None = None
) -> list[Note]:
    counts = np.ones(len(weights)) if counts is None else counts
    n, size, largest = counts.sum(), effective_size(weights, counts), weights.max()
    share = largest / (counts @ weights)
    if size >= 0.1 * n and share <= max(0.1, 5 / n):
        return []
    text = (
        f"The sampling weights of the {cohort} are extreme: {n:,.0f} patients are worth "
        f"{size:.1f}, and one has {share:.0%} of the total weight. The cohorts overlap little, and "
        "the variance may be too small. Weight on fewer covariates, or apply the same eligibility "
        "criteria to both cohorts."
    )
    return [
        caveat(
            "extreme_weights", text, cohort=cohort, effective_size=size, largest_share=float(share)
        )
    ]


def tilted(
    names: tuple[str, ...], own: np.ndarray, target: np.ndarray, logistic: bool
) -> tuple[np.ndarray, Estimation]:
    """Weights exp(x α) that make the `own` rows like the `target` rows, and sum to about as many.

    They are the odds of a logistic regression, or else they give the target's means exactly.
    """
    from scipy.special import expit

    spread = own.std(axis=0) + np.abs(target.mean(axis=0) - own.mean(axis=0))
    x, goal = (
        np.column_stack(
            [np.ones(len(rows)), (rows - own.mean(axis=0)) / np.where(spread, spread, 1)]
        )
        for rows in (own, target)
    )

    def loss(at: np.ndarray) -> float:
        if logistic:
            return np.logaddexp(0, x @ at).sum() + np.logaddexp(0, -goal @ at).sum()
        return np.exp(x @ at).sum() - (goal @ at).sum()

    alpha = np.log(len(goal) / len(x)) * np.eye(x.shape[1])[0]
    for _ in range(200):
        pushes = expit(x @ alpha) if logistic else np.exp(x @ alpha)
        pulls = expit(-goal @ alpha) if logistic else np.ones(len(goal))
        hessian = x.T * (pushes * (1 - logistic * pushes)) @ x
        hessian += goal.T * (pulls * (1 - pulls)) @ goal
        inverse, slope = np.linalg.pinv(hessian, 1e-14, hermitian=True), pushes @ x - pulls @ goal
        if np.abs(slope).max() < 1e-11 * len(goal):
            break
        steps = (alpha - 0.5**halvings * inverse @ slope for halvings in range(40))
        ceiling = loss(alpha) + 1e-12 * len(goal)
        alpha = next((step for step in steps if loss(step) <= ceiling), alpha)
    else:
        check_reachable(names, own, target)
        raise InputError(
            "No weights can give all these means together, although each is within its own range: "
            "the cohorts overlap too little. Check the targets, or match on fewer covariates."
        )
    if (alone := pulls < 1e-7).any():
        raise InputError(
            f"No control is like the trial's {describe_rows(alone)}: their propensity score is 1, so "
            "no weights can stand in for them. Merge rare levels, or leave those patients out."
        )
    estimation = Estimation(x, -pushes[:, None] * x @ inverse, pulls[:, None] * goal @ inverse)
    return np.exp(x @ alpha), estimation


def check_reachable(names: tuple[str, ...], own: np.ndarray, target: np.ndarray) -> None:
    """A column that is constant, as for a level that the cohort lacks, is named first."""
    columns = zip(names, own.min(axis=0), own.max(axis=0), target.mean(axis=0), strict=True)
    for name, low, high, mean in sorted(columns, key=lambda x: x[1] != x[2]):
        slack = 1e-12 * max(abs(low), abs(high))
        if not low - slack <= mean <= high + slack:
            raise InputError(
                f"No weights can give {name!r} a mean of {mean:.6g}, as it runs from "
                f"{low:.6g} to {high:.6g} in the cohort that is weighted. Check its unit (a share "
                "is not a percentage), merge levels, or leave it out of the formula."
            )
