"""Observed and expected events, and the paper's statistic that follows from them.

With O the trial's events, E the sum of its patients' Λ and n their number, Danzer & Schmidt have

    Z = (O − E) / √(n V1 + n V2),    n V1 = w O + (1 − w) E,    n V2 = gᵀ C g,

where g is the gradient of E in the reference's parameters and C is their covariance.
"""

from typing import Any, NamedTuple

from .._data import Cohort, apply_variance_weights, apply_weights
from .._models import ParametricReference
from .._protocol import Contrast, Reference, StudyEffect, Uncertainty, case_mix
from .._runtime import Array, Scalar, namespace


class Comparison(NamedTuple):
    """What a method is given: a reference, the trial within the test's period, and any controls."""

    reference: Reference
    trial: Cohort
    control: Cohort | None = None

    @property
    def curve(self) -> ParametricReference:
        """The reference, for a method that requires a family's curve."""
        assert isinstance(self.reference, ParametricReference)
        return self.reference


class Counts(NamedTuple):
    """A `Contrast` of k values with the reference's error in it.

    Attributes:
        reference: The covariance of `expected`, which is n V2; shape (k, k).
        effect: Any variation between studies.
    """

    observed: Array
    expected: Array
    by_events: Array
    by_exposure: Array
    reference: Array
    spread: Scalar = 0.0
    effect: StudyEffect | None = None
    fitted: Any = None
    overfitting: Scalar = 0.0

    @classmethod
    def of(cls, contrast: Contrast, uncertainty: Uncertainty) -> "Counts":
        return cls(
            observed=contrast.observed,
            expected=contrast.expected,
            by_events=contrast.by_events,
            by_exposure=contrast.by_exposure,
            reference=uncertainty.variance,
            spread=contrast.spread,
            effect=uncertainty.effect,
            fitted=contrast.fitted,
            overfitting=contrast.overfitting,
        )

    def trial_variance(self, w: Scalar) -> Array:
        """n V1, with the share `w` of it estimated from the events."""
        return w * self.by_events + (1 - w) * self.by_exposure

    @property
    def relative_variance(self) -> Array:
        """Var(E) / E²: one over the number of control events that would be as informative."""
        return self.reference[0, 0] / self.expected[0] ** 2

    def uncorrected(self) -> "Counts":
        """Without V2. That of an undetermined reference stays NaN, as E itself is arbitrary."""
        return self._replace(reference=0 * self.reference)

    def scaled(self, ratio: Scalar) -> "Counts":
        """The counts if the trial's hazard is taken to be `ratio` times the reference's."""
        return self._replace(
            expected=ratio * self.expected,
            by_exposure=ratio * self.by_exposure,
            reference=ratio**2 * self.reference,
        )


def count_events(reference: Reference, trial: Cohort) -> Contrast:
    """O = Σ a δ against E = Σ a Λ, for the patients' weights a and event indicators δ."""
    expectation = reference.expectation(trial)
    xp, events = namespace(expectation.events), 1.0 * trial.event
    observed, expected = apply_weights(events, trial).sum(), expectation.events
    residuals = None
    if expectation.each is not None:
        residuals = (trial.event * expected / observed - expectation.each)[:, None]
    return Contrast(
        observed=xp.reshape(observed, (1,)),
        expected=xp.reshape(expected, (1,)),
        by_events=xp.reshape(apply_variance_weights(events, trial).sum(), (1, 1)),
        by_exposure=xp.reshape(expectation.variance, (1, 1)),
        gradient=expectation.gradient[None],
        slope=xp.reshape(expected, (1,)),
        mix=case_mix(trial),
        residuals=residuals,
        spread=expectation.half_squares / expected**2,
    )


def join_contrasts(parts: list[Contrast], nested: bool) -> Contrast:
    """Contrasts of one component each, as the components of one.

    They count separate periods, or else they are `nested`: each counts all that the last did.
    """
    xp = namespace(parts[0].expected)

    def stack(name: str) -> Array:
        return xp.concatenate([getattr(part, name) for part in parts])

    def covariance(name: str) -> Array:
        variances, index = stack(name)[:, 0], xp.arange(len(parts))
        # Nested counts have independent increments, so two share the variance of the earlier.
        return variances[xp.minimum(index[:, None], index)] if nested else xp.diag(variances)

    residuals = [part.residuals for part in parts if part.residuals is not None]
    have_same_patients = len(residuals) == len(parts) and len({r.shape for r in residuals}) == 1
    return Contrast(
        observed=stack("observed"),
        expected=stack("expected"),
        by_events=covariance("by_events"),
        by_exposure=covariance("by_exposure"),
        gradient=stack("gradient"),
        slope=stack("slope"),
        mix=parts[-1].mix,
        competing_gradient=None
        if parts[0].competing_gradient is None
        else stack("competing_gradient"),
        residuals=xp.hstack(residuals) if have_same_patients else None,
    )


def standardise(counts: Counts, w: Scalar) -> Array:
    """The paper's Z, for each component."""
    variance = (counts.trial_variance(w) + counts.reference).diagonal()
    return (counts.observed - counts.expected) / variance**0.5


def implied_precision(
    z: Array, observed: Array, expected: Array, trial_variance: Array, reference_variance: Array
) -> Array:
    """One over the variance of log(O / E) that a test's Z implies, which is (Z / log(O / E))²."""
    xp = namespace(z, expected)
    # With no events, about half of one stands in.
    without_events = xp.log1p(2 * expected**2 / trial_variance)
    log_ratio = xp.where(observed > 0, xp.log(observed / expected), without_events)
    in_the_limit = expected**2 / (trial_variance + reference_variance)
    return xp.where(xp.abs(log_ratio) > 1e-6, (z / log_ratio) ** 2, in_the_limit)


def log1p_over(x: Array) -> Array:
    """log(1 + x) / x, also at 0."""
    xp = namespace(x)
    return xp.where(x > 1e-9, xp.log1p(x) / x, 1 - x / 2)
