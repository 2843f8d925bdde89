"""Observed and expected events, and the statistics that follow from them alone."""

from typing import Any, NamedTuple

from .._family.model import for_variance, weighted
from .._runtime.arrays import Array, Scalar, namespace
from .comparison import Comparison


class Counts(NamedTuple):
    """O and E with the parts of Var(O − E), for k weights: vectors of k, and k by k matrices."""

    observed: Array
    expected: Array
    by_events: Array  # the trial's own variance, estimated from its events
    by_exposure: Array  # the same, estimated from its time at risk
    reference: Array  # n_trial · V2
    spread: Any = 0.0  # Σ Λ² / (2 E²), which times E estimates E[δ Λ] / E[δ]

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


def plain_counts(*sums: Array) -> Counts:
    """`Counts` from five numbers, for one weight."""
    xp = namespace(*sums)
    return Counts(*(xp.reshape(1.0 * x, (1,) if k < 2 else (1, 1)) for k, x in enumerate(sums)))


def count_events(comparison: Comparison) -> Counts:
    """O = Σ a δ, E = Σ a Λ(X), and Var(E) = gᵀ C g with g = Σ a ∇Λ(X), for weights a."""
    curve, trial, _ = comparison
    cumulative, gradient = curve.exposure(trial)
    if trial.background is not None:
        cumulative = cumulative + trial.background
    sums = [
        by(x, trial).sum() for by in (weighted, for_variance) for x in (trial.event, cumulative)
    ]
    gradient = weighted(gradient, trial).sum(axis=0)
    reference = curve.variance_of(gradient[None, :], sums[1])
    if (own := curve.origin.weighting) and own.of_trial is not None and sums[0] > 0:
        # The weights follow the trial's case mix, and so E follows a part of the chance in O.
        moved, residuals = own.of_trial @ gradient, trial.event * sums[1] / sums[0] - cumulative
        stacked = gradient @ own.of_controls @ gradient + moved @ (moved - 2 * residuals)
        reference = 0 * reference + max(stacked, 0.0)
    spread = for_variance(cumulative**2, trial).sum() / (2 * sums[1] ** 2)
    return plain_counts(*sums, reference)._replace(spread=spread)


def standardised(counts: Counts, w: Scalar) -> Array:
    """Z = (O − E) / √(n (V1 + V2)), for each weight."""
    variance = (counts.own_variance(w) + counts.reference).diagonal()
    return (counts.observed - counts.expected) / variance**0.5


def precision_of(z: Array, observed: Array, expected: Array, own: Array, added: Array) -> Array:
    """One over the variance of log(O / E) that a test's Z implies. `own + added` is Var(O − E)."""
    xp = namespace(z, expected)
    # With no events, about half of one stands in.
    gap = xp.where(observed > 0, xp.log(observed / expected), xp.log1p(2 * expected**2 / own))
    return xp.where(xp.abs(gap) > 1e-6, (z / gap) ** 2, expected**2 / (own + added))


def log1p_over(x: Array) -> Array:
    xp = namespace(x)
    return xp.where(x > 1e-9, xp.log1p(x) / x, 1 - x / 2)
