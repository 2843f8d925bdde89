"""What is compared with a reference, and how the reference's errors bear on it."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np

from .._data import Cohort, weighted
from .._runtime import Array, Scalar, namespace, special_functions
from .._util import Note
from .scope import Scope

OURS = "oslrjax's own, supported by its simulations only and not published"


class Contrast(NamedTuple):
    """k values that a trial shows, against those that the reference expects of it.

    The components may be weights, periods, looks or milestones.
    """

    observed: Array
    expected: Array
    # The trial's own covariance, estimated from its events and from its time at risk.
    by_events: Array
    by_exposure: Array
    # Of `expected`: in the reference's parameters, and in the log of a factor on its hazard.
    # A method that does not use the reference's curve has no gradient.
    gradient: Array | None
    slope: Array
    # The trial's mean covariates.
    mix: Array | None = None
    # Each patient's influence on `observed − expected`, with the trial's own hazard as the truth.
    residuals: Array | None = None
    spread: Any = 0.0  # Σ Λ² / (2 E²), which times E estimates E[δ Λ] / E[δ]
    # What the method has worked out once, for its tests of every hazard ratio.
    fitted: Any = None
    # The reference's coefficients for each of its controls' events, where a test allows for that.
    overfitting: Any = 0.0

    @classmethod
    def of_reference(
        cls, expected: Array, gradient: Array, slope: Array, mix: Array | None = None
    ) -> "Contrast":
        """Values of the reference that no trial is set against."""
        nothing = np.zeros((len(expected), len(expected)))
        return cls(expected, expected, nothing, nothing, gradient, slope, mix)


def case_mix(rows: Cohort) -> Array | None:
    if rows.covariates is None:
        return None
    shares = weighted(namespace(rows.covariates).ones_like(rows.times.value), rows)
    # A row that only pads a simulated cohort has a time of 0.
    shares = rows.times.masked(shares)
    return shares @ rows.covariates / (shares.sum() + 1e-300)


class StudyEffect(NamedTuple):
    """How a new study's log hazard lies about the reference, beyond the error that V2 counts."""

    variance: Any
    shift: Any = 0.0
    # None unless the variance is an estimate.
    df: Any = None

    def applied(self, z: Scalar, precision: Scalar) -> Any:
        """From a Z whose log ratio has this sampling precision, to the normal score with it."""
        t = z / (1 + self.variance * precision) ** 0.5
        if self.df is None:
            return t
        xp, special = namespace(t, self.df), special_functions(t, self.df)
        tail = special.betainc(self.df / 2, 0.5, self.df / (self.df + t**2)) / 2
        return -xp.sign(t) * special.ndtri(xp.maximum(tail, 1e-300))

    def before_scoring(self, score: Any) -> Any:
        """The value of t that has this normal score."""
        from scipy.special import ndtr, stdtrit

        if self.df is None:
            return score
        t = -np.sign(score) * stdtrit(self.df, ndtr(-np.abs(score)))
        return np.where(np.isinf(score), score, t)[()]


NO_EFFECT = StudyEffect(0.0)


class Uncertainty(NamedTuple):
    """The reference's error in a contrast."""

    # Of its `expected` values: n_trial · V2 for counts.
    variance: Array
    effect: StudyEffect | None = None


@dataclass(frozen=True, eq=False)
class Source:
    """An error of a reference besides the covariance of its parameters.

    A subclass is a frozen dataclass of arrays in one file of `_uncertainty`. Its fields are then
    traced, saved and sent to workers with the reference, and every analysis allows for it.
    """

    key: ClassVar[str]
    # Whether it reads a contrast's `residuals`, which cost a batch more.
    by_patient: ClassVar[bool] = False
    kinds: ClassVar[dict[str, type["Source"]]] = {}

    def __init_subclass__(cls) -> None:
        Source.kinds[cls.key] = cls
        jax.tree_util.register_pytree_node(
            cls, lambda own: (list(own.fields().values()), None), lambda _, leaves: cls(*leaves)
        )

    def fields(self) -> dict[str, Any]:
        return {own.name: getattr(self, own.name) for own in dataclasses.fields(self)}

    def revised(self, found: Uncertainty, contrast: Contrast) -> Uncertainty:
        """`found`, with this error allowed for. It is pure, for NumPy and JAX alike."""
        raise NotImplementedError

    def sentences(self, found: Uncertainty, contrast: Contrast) -> list[str]:
        """What `revised` did to give `found`, for the record of an analysis."""
        raise NotImplementedError

    def obstacle(self, trial: Cohort) -> tuple[Note, str] | None:
        """Why it does not describe this trial, and a remedy. It can then serve only `planned`."""
        return None

    def planned(self, mix: Array | None) -> "Source | None":
        """What it becomes for trials that are yet to be drawn from the curve itself."""
        return self

    def without_patients(self) -> "Source":
        """What a saved fit keeps of it."""
        return self


@dataclass(frozen=True, eq=False)
class Variation(Source):
    """A given variation between studies, in place of any other; with no `variance`, none."""

    key = "variation"
    variance: Any = None
    df: Any = None

    def revised(self, found: Uncertainty, contrast: Contrast) -> Uncertainty:
        given = self.variance is not None
        return found._replace(effect=StudyEffect(self.variance, 0.0, self.df) if given else None)

    def sentences(self, found: Uncertainty, contrast: Contrast) -> list[str]:
        return [varying(self.variance, "assumed")] if self.variance else []


def varying(variance: float, source: str) -> str:
    return (
        "The trial's log hazard was allowed to differ from the reference's as studies do, with an "
        f"SD of {math.sqrt(variance):.3g} ({source}). This allowance is {OURS}."
    )


class Uncertain:
    """What every kind of reference has: a curve with parameters, their errors, and a scope."""

    errors: tuple[Source, ...]
    scope: Scope

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]

    def variance_of(self, gradient: Array, size: Array | float) -> Array:
        """G C Gᵀ by the delta method, for quantities of about this `size` with gradients G."""
        raise NotImplementedError

    def uncertainty(self, contrast: Contrast) -> Uncertainty:
        """The one place where a reference's error in anything is computed."""
        size = abs(contrast.expected) + abs(contrast.by_exposure.diagonal()) ** 0.5
        found = Uncertainty(0 * contrast.by_exposure)
        if contrast.gradient is not None:
            found = Uncertainty(self.variance_of(contrast.gradient, size))
        for source in self.errors:
            found = source.revised(found, contrast)
        return found

    def with_errors(self, *sources: Source) -> Self:
        return self.replace(errors=(*self.errors, *sources)) if sources else self

    def planned(self, mix: Array | None) -> Self:
        """For trials that are drawn from this curve, with these mean covariates."""
        errors = tuple(filter(None, (source.planned(mix) for source in self.errors)))
        return self.replace(errors=errors) if self.errors else self
