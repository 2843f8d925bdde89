"""Sampling weights that were estimated to make the controls like one particular trial."""

from dataclasses import dataclass
from typing import Any

from .._data import Cohort, Estimation, weighted
from .._runtime import Array, namespace
from .._util import Note
from .uncertainty import Contrast, Source, Uncertain, Uncertainty


@dataclass(frozen=True, eq=False)
class EstimatedWeights(Source):
    key, by_patient = "estimated_weights", True
    # How the covariance that the controls cause differs from that with fixed weights.
    change: Array
    # Each trial patient's influence on `theta`.
    of_trial: Array
    # For a test that uses the controls' rows themselves. No saved fit has it.
    estimation: Estimation | None = None

    @classmethod
    def of(cls, curve: Any, rows: Cohort, estimation: Estimation) -> "EstimatedWeights":
        """`curve` has the inverse of the information as its covariance."""
        # The weights' own estimating equations are stacked with the score.
        fixed = weighted(curve.scores(rows), rows) @ curve.covariance
        passed_on = estimation.columns.T @ fixed
        stacked = fixed + estimation.of_controls @ passed_on
        return cls(
            change=stacked.T @ stacked - fixed.T @ fixed,
            of_trial=estimation.of_trial @ passed_on,
            estimation=estimation,
        )

    def revised(self, found: Uncertainty, contrast: Contrast) -> Uncertainty:
        if (residuals := contrast.residuals) is None or contrast.gradient is None:
            return found
        # The weights follow the trial's case mix, and so E follows a part of the chance in O.
        gradient, xp = contrast.gradient, namespace(contrast.gradient, residuals)
        moved = self.of_trial @ gradient.T
        variance = found.variance + gradient @ self.change @ gradient.T
        variance += moved.T @ (moved - residuals) - residuals.T @ moved
        variance -= xp.diag(xp.minimum(variance.diagonal(), 0.0))
        # Without events the trial's own hazard is unknown.
        return found._replace(variance=xp.where(xp.isnan(variance), found.variance, variance))

    def sentences(self, found: Uncertainty, contrast: Contrast) -> list[str]:
        residuals = contrast.residuals
        in_curve = residuals is not None and not namespace(residuals).isnan(residuals).all()
        in_rows = contrast.gradient is None and self.estimation is not None
        return ["It allowed for their being estimated."] if in_curve or in_rows else []

    def obstacle(self, trial: Cohort) -> tuple[Note, str] | None:
        return self.without_patients().obstacle(trial)

    def planned(self, mix: Array | None) -> None:
        """Another trial had no part in the weights, so for it they are fixed."""

    def without_patients(self) -> "WeightsForOneTrial":
        """An influence would give away the patient's covariates."""
        return WeightsForOneTrial(patients=len(self.of_trial))


@dataclass(frozen=True, eq=False)
class WeightsForOneTrial(Source):
    """Estimated weights as a saved fit has them: fixed, but still meant for one trial."""

    key = "weights_for_one_trial"
    patients: int

    def revised(self, found: Uncertainty, contrast: Contrast) -> Uncertainty:
        return found

    def sentences(self, found: Uncertainty, contrast: Contrast) -> list[str]:
        return []

    def obstacle(self, trial: Cohort) -> tuple[Note, str] | None:
        if self.patients == len(trial.event) and trial.weight is None:
            return None
        doubt = Note(
            "other_patients",
            f"The controls' weights were estimated for a trial of {int(self.patients):,} "
            "unweighted patients, which this is not.",
            patients=int(self.patients),
        )
        return doubt, (
            "They make the controls like those patients alone. For a subgroup or another trial, "
            "estimate them anew with oj.balance, or adjust by covariates in the fit."
        )

    def planned(self, mix: Array | None) -> None:
        """A trial that is drawn has any size."""


def estimation_of(reference: Uncertain) -> Estimation | None:
    sources = (x for x in reference.errors if isinstance(x, EstimatedWeights))
    return next((source.estimation for source in sources), None)
