"""Sampling weights that were estimated to make the controls like one particular trial."""

from dataclasses import dataclass

from .._family.model import Rows, weighted
from .._family.reference import Reference
from .._family.uncertainty import Contrast, Source, Uncertainty
from .._runtime.arrays import Array, namespace
from .._sample.weights import Estimation


@dataclass(frozen=True, eq=False)
class EstimatedWeights(Source):
    key, by_patient = "estimated_weights", True
    # How the covariance that the controls cause differs from that with fixed weights.
    change: Array
    # Each trial patient's influence on `theta`.
    of_trial: Array

    @classmethod
    def of(cls, curve: Reference, rows: Rows, estimation: Estimation) -> "EstimatedWeights":
        """`curve` has the inverse of the information as its covariance."""
        # The weights' own estimating equations are stacked with the score.
        fixed = weighted(curve.scores(rows), rows) @ curve.covariance
        passed_on = estimation.columns.T @ fixed
        stacked = fixed + estimation.of_controls @ passed_on
        return cls(stacked.T @ stacked - fixed.T @ fixed, estimation.of_trial @ passed_on)

    def revised(self, found: Uncertainty, contrast: Contrast) -> Uncertainty:
        if (residuals := contrast.residuals) is None:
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
        if contrast.residuals is None or namespace(found.variance).isnan(contrast.residuals).all():
            return []
        return ["It allowed for their being estimated."]

    def obstacle(self, trial: Rows) -> str | None:
        if len(self.of_trial) == len(trial.event) and trial.weight is None:
            return None
        return (
            f"The controls' weights were estimated for a trial of {len(self.of_trial):,} "
            "unweighted patients. Pass those, in the same order. For any other trial, fit with "
            "sampling_weights=balance.weights, which takes them as fixed."
        )

    def planned(self, mix: Array | None) -> None:
        """Another trial had no part in the weights, so for it they are fixed."""
