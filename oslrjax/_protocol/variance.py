"""A reference's error in a contrast, and the components that can add to it.

The error starts as the delta method's variance, which is the paper's V2. Each `VarianceComponent`
of the reference then revises it, as for variation between studies or for estimated weights.
"""

import dataclasses
import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import numpy as np

from .._data import Cohort
from .._runtime import Array, Scalar, namespace, special_functions
from .._util import Note
from .contrast import Contrast

# How a record of methods marks whatever has no published source.
UNPUBLISHED = "oslrjax's own, supported by its simulations only and not published"


class StudyEffect(NamedTuple):
    """How a new study's log hazard lies about the reference, beyond the error that V2 counts.

    Attributes:
        variance: The variance of that log hazard.
        shift: Its mean, which is the log ratio of a typical study to the pooled curve.
        df: The degrees of freedom of `variance`, if that is an estimate.
    """

    variance: Scalar
    shift: Scalar = 0.0
    df: Scalar | None = None

    def widen(self, z: Scalar, precision: Scalar) -> Array:
        """The normal score of a test that allows for this effect.

        `z` is the score without it, and `precision` is one over the sampling variance of the log
        hazard ratio. An estimated variance makes the statistic a t (Higgins et al. 2009).
        """
        t = z / (1 + self.variance * precision) ** 0.5
        xp = namespace(t, self.df)
        if self.df is None:
            return xp.asarray(t)[()]
        special = special_functions(t, self.df)
        tail = special.betainc(self.df / 2, 0.5, self.df / (self.df + t**2)) / 2
        return -xp.sign(t) * special.ndtri(xp.maximum(tail, 1e-300))

    def t_quantile(self, score: Scalar) -> Array:
        """The value of t that has this normal score."""
        if self.df is None:
            return np.asarray(score)[()]
        from scipy.special import ndtr, stdtrit

        t = -np.sign(score) * stdtrit(self.df, ndtr(-np.abs(score)))
        return np.where(np.isinf(score), score, t)[()]


NO_EFFECT = StudyEffect(variance=0.0)


class Uncertainty(NamedTuple):
    """The reference's error in a contrast of k values.

    Attributes:
        variance: The covariance of the expected values, shape (k, k). For counts of events it is
            the paper's n_trial · V2.
        effect: Any variation between studies.
    """

    variance: Array
    effect: StudyEffect | None = None


@dataclass(frozen=True, eq=False)
class VarianceComponent:
    """An error of a reference besides the covariance of its parameters.

    A subclass is a frozen dataclass of arrays. Its fields are traced and sent to workers with the
    reference, so every analysis, simulation and design allows for it.
    """

    # Its name in a saved fit, and its topic in a record of methods.
    key: ClassVar[str]
    # Whether it reads a contrast's `residuals`, which a simulation otherwise leaves out.
    by_patient: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls,
            lambda component: (list(component.fields().values()), None),
            lambda _, arrays: cls(*arrays),
        )

    def fields(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def revise(self, uncertainty: Uncertainty, contrast: Contrast) -> Uncertainty:
        """The uncertainty with this component allowed for. It is pure, for NumPy and JAX alike."""
        raise NotImplementedError

    def describe(self, contrast: Contrast) -> list[str]:
        """Sentences on what `revise` did, for the record of an analysis."""
        raise NotImplementedError

    def find_mismatch(self, trial: Cohort) -> tuple[Note, str] | None:
        """Why the component belongs to another trial than this one, with a remedy."""
        return None

    def for_new_trials(self, mix: Array | None) -> "VarianceComponent | None":
        """What it becomes for trials with this case mix that are drawn from the curve itself."""
        return self

    def without_patients(self) -> "VarianceComponent":
        """What a saved fit keeps of it, which must not describe any one patient."""
        return self


@dataclass(frozen=True, eq=False)
class AssumedVariation(VarianceComponent):
    """A given variation between studies, in place of any other. Without a `variance`, none."""

    key = "variation"
    variance: Scalar | None = None
    df: Scalar | None = None

    def revise(self, uncertainty: Uncertainty, contrast: Contrast) -> Uncertainty:
        if self.variance is None:
            return uncertainty._replace(effect=None)
        return uncertainty._replace(effect=StudyEffect(variance=self.variance, df=self.df))

    def describe(self, contrast: Contrast) -> list[str]:
        return [describe_variation(self.variance, "assumed")] if self.variance else []


def describe_variation(variance: Scalar, source: str) -> str:
    return (
        "The trial's log hazard was allowed to differ from the reference's as studies do, with an "
        f"SD of {math.sqrt(variance):.3g} ({source}). This allowance is {UNPUBLISHED}."
    )
