"""Sampling weights: their effective size, and estimating them so that two cohorts are alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Literal, NamedTuple

import numpy as np

from .._util import InputError, Note, caveat, check_row_order, describe_rows

# Weights are extreme if they are worth less than this share of the patients. So they are if one
# patient has more than this share of their sum, and more than so many patients' fair share.
_EXTREME_SHARE = 0.1
_EXTREME_MULTIPLE = 5

_MAX_NEWTON_STEPS = 200
_MAX_HALVINGS = 40
# For each patient of the target: the gradient at which Newton's method stops, and the rounding
# error that is allowed in the loss.
_GRADIENT_TOLERANCE = 1e-11
_LOSS_TOLERANCE = 1e-12
# A propensity score this close to 1 shows that the cohorts are separated.
_SEPARATION_TOLERANCE = 1e-7

_METHOD_WORDS = {
    "propensity": "by the odds of their propensity score",
    "matching": "to match the other cohort's means",
    "given": "as given",
}


class WeightEstimation(NamedTuple):
    """How weights exp(x α) with k coefficients were estimated, for the variance that this adds.

    Attributes:
        columns: The controls' x, with an intercept, of shape (n_controls, k).
        of_controls, of_trial: Each patient's influence on the estimate of α, of shape (n, k). The
            estimate's error is about the sum of all these rows.
        trial_columns, is_logistic: The trial's x, and the loss, to estimate them again for a part.
    """

    columns: np.ndarray
    of_controls: np.ndarray
    of_trial: np.ndarray
    trial_columns: np.ndarray | None = None
    is_logistic: bool = True


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DerivedWeights:
    """The part of a `Balance` that a fit or a test takes as `sampling_weights=`."""

    formula: str
    weighted: str | None
    weights: np.ndarray | None
    _method: Literal["propensity", "matching", "given"]
    # None if the weights were given, or were matched to published means, which are taken as known.
    _estimation: WeightEstimation | None
    # The pandas row labels of the weighted cohort, if it had any.
    _row_labels: object

    def _describe_method(self) -> str:
        patients = "controls" if self.weighted == "controls" else "trial's patients"
        return f"The {patients} were weighted {_METHOD_WORDS[self._method]}"

    def _get_weights_for(self, cohort_name: str) -> np.ndarray | None:
        """Return the weights, unless they are of the other cohort or of rows in another order."""
        if self.weighted is None:
            raise InputError(
                "This balance has no weights. Ask for weights='propensity' or 'matching'."
            )
        if self.weighted != cohort_name:
            function = "oj.fit" if self.weighted == "controls" else "oj.oslr_test"
            raise InputError(f"These weights are for the {self.weighted}. Pass them to {function}.")
        check_row_order("the table given to oj.balance", SimpleNamespace(index=self._row_labels))
        return self.weights


def effective_size(weights: np.ndarray, counts: np.ndarray | float = 1.0) -> float:
    """(Σw)² / Σw²: the number of unweighted patients whose mean is as precise (Kish 1965)."""
    scaled = weights / weights.max()  # so that no square overflows
    return float(np.sum(counts * scaled) ** 2 / np.sum(counts * scaled**2))


def note_extreme_weights(
    cohort_name: str, weights: np.ndarray, counts: np.ndarray | None = None
) -> list[Note]:
    """Return a warning if a few patients dominate. `counts` says how many each row is."""
    counts = np.ones(len(weights)) if counts is None else counts
    n_patients = counts.sum()
    size = effective_size(weights, counts)
    largest_share = float(weights.max() / (counts @ weights))
    one_dominates = largest_share > max(_EXTREME_SHARE, _EXTREME_MULTIPLE / n_patients)
    if size >= _EXTREME_SHARE * n_patients and not one_dominates:
        return []
    message = (
        f"The sampling weights of the {cohort_name} are extreme: {n_patients:,.0f} patients are "
        f"worth {size:.1f}, and one has {largest_share:.0%} of the total weight. The cohorts "
        "overlap little, and the variance may be too small. Weight on fewer covariates, or apply "
        "the same eligibility criteria to both cohorts."
    )
    return [
        caveat(
            "extreme_weights",
            message,
            cohort=cohort_name,
            effective_size=size,
            largest_share=largest_share,
        )
    ]


def estimate_weights(
    names: Sequence[str], source: np.ndarray, target: np.ndarray, *, logistic: bool
) -> tuple[np.ndarray, WeightEstimation]:
    """Estimate weights exp(x α) that make the `source` rows like the `target` rows.

    Both have a column for each of `names`. With i over the source and j over the target, α
    minimises a convex loss, by Newton's method with step halving:

    - If `logistic`, Σ log(1 + exp(xᵢα)) + Σ log(1 + exp(−xⱼα)). That is logistic regression, and
      the weights are the odds of the propensity score (Rosenbaum and Rubin 1983).
    - Otherwise Σ exp(xᵢα) − Σ xⱼα, whose minimum gives the source the target's means exactly
      (Signorovitch et al. 2010; Hainmueller 2012).

    Either way the weights sum to about the number of target rows.
    """
    from scipy.special import expit

    # Standardised columns keep the Hessian well conditioned, whatever the covariates' units.
    centre = source.mean(axis=0)
    spread = source.std(axis=0) + np.abs(target.mean(axis=0) - centre)
    spread = np.where(spread > 0, spread, 1.0)
    source_x = np.column_stack([np.ones(len(source)), (source - centre) / spread])
    target_x = np.column_stack([np.ones(len(target)), (target - centre) / spread])

    def loss(alpha: np.ndarray) -> float:
        if logistic:
            return (
                np.logaddexp(0, source_x @ alpha).sum() + np.logaddexp(0, -target_x @ alpha).sum()
            )
        return np.exp(source_x @ alpha).sum() - (target_x @ alpha).sum()

    alpha = np.zeros(source_x.shape[1])
    alpha[0] = np.log(len(target) / len(source))
    for _ in range(_MAX_NEWTON_STEPS):
        # The size of the first and of the second derivative of each row's term in x α.
        if logistic:
            source_slope, target_slope = expit(source_x @ alpha), expit(-target_x @ alpha)
            source_curvature = source_slope * (1 - source_slope)
            target_curvature = target_slope * (1 - target_slope)
        else:
            source_slope, target_slope = np.exp(source_x @ alpha), np.ones(len(target))
            source_curvature, target_curvature = source_slope, np.zeros(len(target))
        gradient = source_slope @ source_x - target_slope @ target_x
        hessian = (
            source_x.T * source_curvature @ source_x + target_x.T * target_curvature @ target_x
        )
        # A pseudo-inverse allows columns that are constant or collinear.
        inverse = np.linalg.pinv(hessian, 1e-14, hermitian=True)
        if np.abs(gradient).max() < _GRADIENT_TOLERANCE * len(target):
            break
        max_loss = loss(alpha) + _LOSS_TOLERANCE * len(target)
        for halvings in range(_MAX_HALVINGS):
            candidate = alpha - 0.5**halvings * inverse @ gradient
            if loss(candidate) <= max_loss:
                alpha = candidate
                break
    else:
        check_means_are_reachable(names, source, target)
        raise InputError(
            "No weights can give all these means together, although each is within its own range: "
            "the cohorts overlap too little. Check the targets, or match on fewer covariates."
        )

    is_unmatched = target_slope < _SEPARATION_TOLERANCE
    if is_unmatched.any():
        raise InputError(
            f"No control is like the trial's {describe_rows(is_unmatched)}: their propensity score "
            "is 1, so no weights can stand in for them. Merge rare levels, or leave those patients "
            "out."
        )
    estimation = WeightEstimation(
        columns=source_x,
        of_controls=-source_slope[:, None] * source_x @ inverse,
        of_trial=target_slope[:, None] * target_x @ inverse,
        trial_columns=target_x,
        is_logistic=logistic,
    )
    return np.exp(source_x @ alpha), estimation


def check_means_are_reachable(names: Sequence[str], source: np.ndarray, target: np.ndarray) -> None:
    """Refuse a target's mean that lies outside the range of the rows that are to be weighted."""
    lows, highs, means = source.min(axis=0), source.max(axis=0), target.mean(axis=0)
    # A constant column, as for a level that the cohort lacks, is the likeliest cause.
    for index in np.argsort(lows != highs, kind="stable"):
        low, high, mean = lows[index], highs[index], means[index]
        rounding = 1e-12 * max(abs(low), abs(high))
        if not low - rounding <= mean <= high + rounding:
            raise InputError(
                f"No weights can give {names[index]!r} a mean of {mean:.6g}, as it runs from "
                f"{low:.6g} to {high:.6g} in the cohort that is weighted. Check its unit (a share "
                "is not a percentage), merge levels, or leave it out of the formula."
            )
