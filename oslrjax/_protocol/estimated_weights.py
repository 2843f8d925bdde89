"""The variance component of sampling weights that were estimated for one particular trial.

Such weights follow that trial's case mix, so the expected events follow a part of the chance in the
observed ones. Stacking the weights' estimating equations with the fit's score allows for that
(Lunceford & Davidian 2004).
"""

from dataclasses import dataclass
from typing import Self

from .._data import Cohort, WeightEstimation
from .._runtime import Array, namespace
from .._util import Note
from .contrast import Contrast
from .reference import Reference
from .variance import Uncertainty, VarianceComponent


@dataclass(frozen=True, eq=False)
class EstimatedWeights(VarianceComponent):
    """For a reference with p parameters and a trial of n patients.

    Attributes:
        change: How the covariance that the controls cause differs from that with fixed weights,
            shape (p, p).
        of_trial: Each trial patient's influence on the parameters, shape (n, p).
        estimation: The weights' own equations, for a test that uses the controls' rows.
    """

    key = "estimated_weights"
    by_patient = True
    change: Array
    of_trial: Array
    estimation: WeightEstimation | None = None

    @classmethod
    def from_influence(cls, with_fixed_weights: Array, estimation: WeightEstimation) -> Self:
        """From each control's influence on the parameters if the weights were fixed."""
        through_weights = estimation.columns.T @ with_fixed_weights
        stacked = with_fixed_weights + estimation.of_controls @ through_weights
        return cls(
            change=stacked.T @ stacked - with_fixed_weights.T @ with_fixed_weights,
            of_trial=estimation.of_trial @ through_weights,
            estimation=estimation,
        )

    def revise(self, uncertainty: Uncertainty, contrast: Contrast) -> Uncertainty:
        residuals, gradient = contrast.residuals, contrast.gradient
        if residuals is None or gradient is None:
            return uncertainty
        xp = namespace(gradient, residuals)
        on_expected = self.of_trial @ gradient.T
        variance = uncertainty.variance + gradient @ self.change @ gradient.T
        variance += on_expected.T @ (on_expected - residuals) - residuals.T @ on_expected
        variance -= xp.diag(xp.minimum(variance.diagonal(), 0.0))
        # Without events the trial's own hazard, and so its residuals, are unknown.
        variance = xp.where(xp.isnan(variance), uncertainty.variance, variance)
        return uncertainty._replace(variance=variance)

    def describe(self, contrast: Contrast) -> list[str]:
        residuals = contrast.residuals
        in_curve = residuals is not None and not namespace(residuals).isnan(residuals).all()
        in_rows = contrast.gradient is None and self.estimation is not None
        return ["It allowed for their being estimated."] if in_curve or in_rows else []

    def find_mismatch(self, trial: Cohort) -> tuple[Note, str] | None:
        return self.without_patients().find_mismatch(trial)

    def for_new_trials(self, mix: Array | None) -> None:
        """Another trial had no part in the weights, so for it they are fixed."""

    def without_patients(self) -> "WeightsForOneTrial":
        """An influence would give away the patient's covariates, so only their number is kept."""
        return WeightsForOneTrial(patients=len(self.of_trial))


@dataclass(frozen=True, eq=False)
class WeightsForOneTrial(VarianceComponent):
    """Estimated weights as a saved fit has them: fixed, but still meant for one trial."""

    key = "weights_for_one_trial"
    patients: int

    def revise(self, uncertainty: Uncertainty, contrast: Contrast) -> Uncertainty:
        return uncertainty

    def describe(self, contrast: Contrast) -> list[str]:
        return []

    def find_mismatch(self, trial: Cohort) -> tuple[Note, str] | None:
        if self.patients == len(trial.event) and trial.weight is None:
            return None
        doubt = Note(
            "other_patients",
            f"The controls' weights were estimated for a trial of {int(self.patients):,} "
            "unweighted patients, which this is not.",
            patients=int(self.patients),
        )
        remedy = (
            "They make the controls like those patients alone. For a subgroup or another trial, "
            "estimate them anew with oj.balance, or adjust by covariates in the fit."
        )
        return doubt, remedy

    def for_new_trials(self, mix: Array | None) -> None:
        """A trial that is drawn may have any size."""


def find_weight_estimation(reference: Reference) -> WeightEstimation | None:
    """The estimating equations of the controls' weights, if the reference still has them."""
    for component in reference.variance_components:
        if isinstance(component, EstimatedWeights):
            return component.estimation
    return None
