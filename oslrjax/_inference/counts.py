"""Observed and expected events, and the statistics that follow from them alone."""

from typing import Any, NamedTuple

from .._data import Cohort, for_variance, weighted
from .._protocol import Contrast, StudyEffect, Uncertainty, case_mix
from .._runtime import Array, Scalar, namespace


class Comparison(NamedTuple):
    """A reference of any kind, a trial that is cut at t_max, and any control rows."""

    reference: Any
    trial: Cohort
    control: Cohort | None = None


class Counts(NamedTuple):
    """A contrast with the reference's error in it: vectors of k, and k by k matrices."""

    observed: Array
    expected: Array
    by_events: Array
    by_exposure: Array
    reference: Array  # n_trial · V2
    spread: Any = 0.0
    effect: StudyEffect | None = None
    fitted: Any = None
    overfitting: Any = 0.0

    @classmethod
    def of(cls, contrast: Contrast, error: Uncertainty) -> "Counts":
        return cls(
            *contrast[:4],
            reference=error.variance,
            spread=contrast.spread,
            effect=error.effect,
            fitted=contrast.fitted,
            overfitting=contrast.overfitting,
        )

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


def count_events(reference: Any, trial: Cohort) -> Contrast:
    """O = Σ a δ against E = Σ a Λ(X), for weights a."""
    own = reference.expectation(trial)
    xp = namespace(own.events)
    observed, by_events = (by(1.0 * trial.event, trial).sum() for by in (weighted, for_variance))
    residuals = None
    if own.each is not None:
        residuals = (trial.event * own.events / observed - own.each)[:, None]
    vectors = (xp.reshape(x, (1,)) for x in (observed, own.events))
    matrices = (xp.reshape(x, (1, 1)) for x in (by_events, own.variance))
    more = case_mix(trial), residuals, own.half_squares / own.events**2
    return Contrast(*vectors, *matrices, own.gradient[None], xp.reshape(own.events, (1,)), *more)  # type: ignore[call-arg]


def joined(parts: list[Contrast], nested: bool) -> Contrast:
    """Contrasts of one component each, as one.

    They count separate periods, or else they are `nested`: each counts all that the last did.
    """
    xp = namespace(parts[0].expected)

    def vector(name: str) -> Array:
        return xp.concatenate([getattr(own, name) for own in parts])

    def matrix(name: str) -> Array:
        own, index = vector(name)[:, 0], xp.arange(len(parts))
        return own[xp.minimum(index[:, None], index)] if nested else xp.diag(own)

    each = [own.residuals for own in parts]
    alike = all(x is not None and x.shape == each[0].shape for x in each)  # type: ignore[union-attr]
    return Contrast(
        vector("observed"),
        vector("expected"),
        matrix("by_events"),
        matrix("by_exposure"),
        vector("gradient"),
        vector("slope"),
        parts[-1].mix,
        xp.hstack(each) if alike else None,
    )


def standardised(counts: Counts, w: Scalar) -> Array:
    """Z = (O − E) / √(n (V1 + V2)), for each component."""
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
