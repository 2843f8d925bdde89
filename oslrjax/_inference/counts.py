"""Observed and expected events, and the statistics that follow from them alone."""

from typing import NamedTuple

from .._arrays import Array, namespace, special_functions
from .evidence import Evidence


class Counts(NamedTuple):
    """O and E with the parts of Var(O − E), for k weights: vectors of k, and k by k matrices."""

    observed: Array
    expected: Array
    by_events: Array  # the trial's own variance, estimated from its events
    by_exposure: Array  # the same, estimated from its time at risk
    reference: Array  # n_trial · V2

    def own_variance(self, w: float) -> Array:
        """n_trial · V1"""
        return w * self.by_events + (1 - w) * self.by_exposure

    def uncorrected(self) -> "Counts":
        # An undetermined reference stays NaN: then E itself is arbitrary.
        return self._replace(reference=0 * self.reference)

    def scaled(self, ratio: Array) -> "Counts":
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


def count_events(evidence: Evidence) -> Counts:
    """O = Σ δ, E = Σ Λ(X), and Var(E) = gᵀ C g with g = Σ ∇Λ(X)."""
    trial = evidence.trial
    cumulative, gradient = evidence.cumulative(trial.time, trial.covariates)
    if trial.entry is not None:
        before, gradient_before = evidence.cumulative(trial.entry, trial.covariates)
        cumulative, gradient = cumulative - before, gradient - gradient_before
    if trial.background is not None:
        cumulative = cumulative + trial.background
    expected = cumulative.sum()
    reference = evidence.variance_of(gradient.sum(axis=0)[None, :], expected)
    return plain_counts(trial.event.sum(), expected, reference)


def standardised(counts: Counts, w: float) -> Array:
    """Z = (O − E) / √(n (V1 + V2)), for each weight."""
    variance = (counts.own_variance(w) + counts.reference).diagonal()
    return (counts.observed - counts.expected) / variance**0.5


def _relative_variance(counts: Counts) -> Array:
    """Var(E) / E²: one over the number of control events that would be as informative."""
    return counts.reference[0, 0] / counts.expected[0] ** 2


def _log1p_over(x: Array) -> Array:
    xp = namespace(x)
    return xp.where(x > 1e-9, xp.log1p(x) / x, 1 - x / 2)


def signed_root(counts: Counts) -> Array:
    """The signed likelihood root for two Poisson counts: O, and E²/Var(E) control events."""
    xp = namespace(counts.expected)
    observed, expected, v = counts.observed[0], counts.expected[0], _relative_variance(counts)

    def pooled(count: Array) -> Array:
        return (1 + v * observed) * count * _log1p_over(v * count)

    own = observed * xp.log(xp.where(observed > 0, observed, 1.0) / expected)
    deviance = 2 * (own - pooled(observed) + pooled(expected))
    return xp.sign(observed - expected) * xp.sqrt(xp.maximum(deviance, 0.0))


def without_events(counts: Counts) -> Array:
    """The normal score of the mid-p of O = 0, where a likelihood has no maximum to expand about."""
    expected = counts.expected[0]
    none = namespace(expected).exp(-expected * _log1p_over(_relative_variance(counts) * expected))
    return special_functions(expected).ndtri(namespace(none).maximum(none / 2, 1e-300))
