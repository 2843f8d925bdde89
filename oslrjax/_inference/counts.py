"""Observed and expected events, and the statistics that follow from them alone."""

from typing import NamedTuple

from .._family.model import weighted
from .._runtime.arrays import Array, Scalar, namespace
from .comparison import Comparison


class Counts(NamedTuple):
    """O and E with the parts of Var(O − E), for k weights: vectors of k, and k by k matrices."""

    observed: Array
    expected: Array
    by_events: Array  # the trial's own variance, estimated from its events
    by_exposure: Array  # the same, estimated from its time at risk
    reference: Array  # n_trial · V2

    def own_variance(self, w: Scalar) -> Array:
        """n_trial · V1"""
        return w * self.by_events + (1 - w) * self.by_exposure

    @property
    def relative_variance(self) -> Array:
        """Var(E) / E²: one over the number of control events that would be as informative."""
        return self.reference[0, 0] / self.expected[0] ** 2

    def uncorrected(self) -> "Counts":
        # An undetermined reference stays NaN: then E itself is arbitrary.
        return self._replace(reference=0 * self.reference)

    def scaled(self, ratio: Scalar) -> "Counts":
        """The counts if the trial's hazard is taken to be `ratio` times the reference's."""
        return self._replace(
            expected=ratio * self.expected,
            by_exposure=ratio * self.by_exposure,
            reference=ratio**2 * self.reference,
        )


def plain_counts(observed: Array, expected: Array, reference: Array) -> Counts:
    xp = namespace(observed, expected)
    observed, expected = xp.reshape(1.0 * observed, (1, 1)), xp.reshape(expected, (1, 1))
    return Counts(observed[0], expected[0], observed, expected, xp.reshape(reference, (1, 1)))


def count_events(comparison: Comparison) -> Counts:
    """O = Σ δ, E = Σ Λ(X), and Var(E) = gᵀ C g with g = Σ ∇Λ(X)."""
    curve, trial, _ = comparison
    cumulative, gradient = curve.cumulative(trial.time, trial.covariates)
    if trial.entry is not None:
        before, gradient_before = curve.cumulative(trial.entry, trial.covariates)
        cumulative, gradient = cumulative - before, gradient - gradient_before
    if trial.background is not None:
        cumulative = cumulative + trial.background
    expected = weighted(cumulative, trial).sum()
    reference = curve.variance_of(weighted(gradient, trial).sum(axis=0)[None, :], expected)
    return plain_counts(weighted(trial.event, trial).sum(), expected, reference)


def standardised(counts: Counts, w: Scalar) -> Array:
    """Z = (O − E) / √(n (V1 + V2)), for each weight."""
    variance = (counts.own_variance(w) + counts.reference).diagonal()
    return (counts.observed - counts.expected) / variance**0.5


def log1p_over(x: Array) -> Array:
    xp = namespace(x)
    return xp.where(x > 1e-9, xp.log1p(x) / x, 1 - x / 2)
