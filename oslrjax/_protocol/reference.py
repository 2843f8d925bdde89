"""The protocol of a reference: all that a test, a plot or a report may ask of one.

Fits, known and published curves, the Nelson-Aalen curve and a matched population implement it, and
so can a user. What a reference can be used for follows from its `capabilities`.
"""

import abc
import copy
import enum
import functools
import math
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NamedTuple, Self

import numpy as np

from .._data import STRATUM, Cohort, apply_variance_weights, apply_weights
from .._formula import CovariateDesign, TableLike
from .._runtime import Array, namespace
from .._util import InputError, Note
from .contrast import Contrast, Expectation
from .life_table import build_life_table
from .scope import Scope
from .variance import Uncertainty, VarianceComponent


class Capability(enum.Flag):
    """What a reference offers besides a trial's expected events. Combine them with `|`.

    Attributes:
        CURVE: Λ is known at any time. This gives `t_max`, periods, milestones and plots.
        EXTRAPOLATE: The curve goes on, by its model, after the controls' last time.
        CONTROL_ROWS: Its `controls` have every covariate that it adjusts for, so the `cox` test
            can compare the trial with them.
        DIFFERENTIATE: It is a family, which JAX can differentiate in time and in its parameters.
            This gives weights, the restricted-mean test, a user's tests and `oj.core`.
        SAMPLE: Event times can be drawn from it. This gives simulations and designs.
        REFIT: It can be fitted again to other rows. This gives the bootstraps.
        SANDWICH: It has a covariance that holds even if its model is wrong.
        COMPETING: It has a family's curve for a competing event too. This gives the cumulative
            incidence and its tests.
    """

    CURVE = enum.auto()
    EXTRAPOLATE = enum.auto()
    CONTROL_ROWS = enum.auto()
    DIFFERENTIATE = enum.auto()
    SAMPLE = enum.auto()
    REFIT = enum.auto()
    SANDWICH = enum.auto()
    COMPETING = enum.auto()


NO_CAPABILITY = Capability(0)
# These rest on a family's compiled code, so no other reference can declare them.
FAMILY_CAPABILITIES = (
    Capability.DIFFERENTIATE
    | Capability.SAMPLE
    | Capability.REFIT
    | Capability.SANDWICH
    | Capability.COMPETING
)
_IN_WORDS = {
    Capability.CURVE: "a curve over time",
    Capability.EXTRAPOLATE: "a curve beyond the controls' follow-up",
    Capability.CONTROL_ROWS: "the control rows",
    Capability.DIFFERENTIATE: "a smooth curve of a family",
    Capability.SAMPLE: "a curve of a family, from which times can be drawn",
    Capability.REFIT: "the control rows and a fit of a family to them",
    Capability.SANDWICH: "a fit to data",
    Capability.COMPETING: "a curve for the competing event too",
}


def capability_in_words(capabilities: Capability) -> str:
    """What a refusal says is needed: the last of these, which is the most specific."""
    return _IN_WORDS[list(capabilities)[-1]]


class Weighting(NamedTuple):
    """What is known of the controls' sampling weights.

    Attributes:
        patients: The number of controls, whatever their weights.
        derivation: A sentence on how `oj.balance` made the weights, if it did.
        inverse_information: The covariance of a fresh fit before it was made robust.
    """

    patients: float
    derivation: str | None = None
    inverse_information: np.ndarray | None = None


class Reference(abc.ABC):
    """What a trial is compared with. Subclass it to add a kind of your own.

    A reference is an estimate of each patient's cumulative hazard Λ. It has p parameters, which
    may be as many as the steps of a non-parametric curve. A subclass gives Λ, its gradient and the
    parameters' covariance, in `cumulative_hazard`, `gradient` and `delta_variance`. The expected
    events, V2, intervals, delayed entry, weights, curves and the report are derived from those.

    Attributes:
        name: What plots and messages call it, such as "Nelson-Aalen".
        capabilities: What it can be used for besides the tests of observed against expected events.
        controls: The patients from whom it was estimated, if it has them. They give the period of
            the default test and the unit of time, and are drawn beside the trial.
        takes_data: Whether a trial must come with `data=`, which `with_data` then reads.
        notes: Whatever each result should say of the reference.
    """

    name: str = "user-defined"
    capabilities: Capability = Capability.CURVE
    controls: Cohort | None = None
    takes_data: bool = False
    notes: tuple[Note, ...] = ()

    # The rest have defaults that suit most kinds.
    variance_components: tuple[VarianceComponent, ...] = ()
    # The formulas of its covariates, by what they act on.
    formulas: Mapping[str, CovariateDesign] = MappingProxyType({})
    # Whether a trial's expected events include a known total for each patient.
    has_background: bool = False
    # Whether it has no error at all, so that V2 is 0.
    is_known: bool = False
    # Its name in the command line's JSON and among a simulation's procedures.
    key: str = "user"
    comparator: str = "historical controls"
    # The paper that derives V2 for this kind; None if the delta method is all there is to cite.
    correction_source: str | None = None

    @abc.abstractmethod
    def cumulative_hazard(self, patients: Cohort) -> Array:
        """Each patient's Λ from time 0 up to and including their `time`, shape (n,)."""

    @abc.abstractmethod
    def gradient(self, patients: Cohort, weights: Array) -> Array:
        """The gradient of `weights @ cumulative_hazard(patients)` in the parameters, shape (p,)."""

    @abc.abstractmethod
    def delta_variance(self, gradients: Array) -> Array:
        """G C Gᵀ, shape (k, k), for k gradients G of shape (k, p) and the covariance C."""

    def describe(self) -> list[str]:
        """Sentences on the reference, for a report's paragraph on methods."""
        return [f"The reference was {self.title}."]

    def with_data(self, trial: Cohort, data: TableLike | None) -> Cohort:
        """The trial with the `covariates` and `columns` that this reference reads from `data`.

        Raise `InputError` for patients of whom the reference can say nothing.
        """
        if data is not None:
            raise InputError(
                f"data= was given, but {self.title} takes no data, so nothing would be adjusted. "
                "Use a fit with covariates=, or leave data= out.",
                option="data",
            )
        return trial

    def last_times(self, patients: Cohort) -> Array | None:
        """Where each patient's curve ends, if that differs among them, as it does by stratum.

        Tests cut each patient's follow-up there, unless they extrapolate on purpose.
        """
        if self.scope.stratum_ends is None or STRATUM not in patients.columns:
            return None
        codes = patients.columns[STRATUM]
        return namespace(codes).asarray(self.scope.stratum_ends)[codes]

    @property
    def title(self) -> str:
        """Its name within a sentence."""
        return f"the {self.name} curve"

    @functools.cached_property
    def scope(self) -> Scope:
        """The times that it speaks for, and their unit."""
        return Scope() if self.controls is None else Scope.of(self.controls)

    @property
    def unit(self) -> str | None:
        """The unit of time, such as "months", if it was stated."""
        return self.scope.time_metadata.unit

    @functools.cached_property
    def weighting(self) -> Weighting | None:
        if self.controls is None or self.controls.sampling is None:
            return None
        return Weighting(len(self.controls.event), self.controls.metadata.derivation)

    @functools.cached_property
    def n_controls(self) -> float:
        """With sampling weights it is the effective sample size. It is NaN if it is not known."""
        if self.controls is None:
            return math.nan
        return float(apply_weights(np.ones(len(self.controls.event)), self.controls).sum())

    @property
    def adjustments(self) -> Mapping[str, CovariateDesign]:
        """Those of the `formulas` that the user wrote, without any that stand for strata."""
        return self.formulas

    @property
    def original_controls(self) -> Cohort | None:
        """`controls` with their covariates as a trial has them before `in_basis`."""
        return self.controls

    def can(self, capabilities: Capability) -> bool:
        return capabilities in self.capabilities

    def require(self, capabilities: Capability, purpose: str, remedy: str = "") -> None:
        """Refuse a use for which the reference lacks a capability. `purpose` names that use."""
        if missing := capabilities & ~self.capabilities:
            refusal = f"{purpose} needs {capability_in_words(missing)}, {self._lack(missing)}"
            raise InputError(refusal, remedy=remedy, kind="capability")

    def _lack(self, missing: Capability) -> str:
        """The end of a refusal's first sentence."""
        if self.has_background and Capability.CURVE not in self.capabilities:
            return "but a population or background hazard is known only as each patient's total."
        return f"which {self.title} does not have."

    def expectation(self, trial: Cohort) -> Expectation:
        """The events that are expected of these patients over their time at risk."""
        weights = apply_weights(np.ones(len(trial.event)), trial)
        each, gradient = np.asarray(self.cumulative_hazard(trial)), self.gradient(trial, weights)
        if each.shape != weights.shape or np.ndim(gradient) != 1:
            raise InputError(
                f"{type(self).__name__}.cumulative_hazard must give one value for each of the "
                f"{len(weights)} patients, and its gradient one vector for them all, but they have "
                f"the shapes {each.shape} and {np.shape(gradient)}."
            )
        if trial.entry_times is not None:
            # A patient who enters at 0 is at risk for any step of the curve at 0 itself.
            is_delayed = trial.entry_times.actual > 0
            at_entry = trial.replace(times=trial.entry_times)
            each = each - is_delayed * self.cumulative_hazard(at_entry)
            gradient = gradient - self.gradient(at_entry, is_delayed * weights)
        return sum_expected_events(trial, each, gradient)

    def uncertainty(self, contrast: Contrast) -> Uncertainty:
        """The reference's error in a contrast. Nothing else computes it."""
        if contrast.gradient is None:
            uncertainty = Uncertainty(variance=0 * contrast.by_exposure)
        else:
            uncertainty = Uncertainty(variance=self._sampling_variance(contrast))
        for component in self.variance_components:
            uncertainty = component.revise(uncertainty, contrast)
        return uncertainty

    def _sampling_variance(self, contrast: Contrast) -> Array:
        assert contrast.gradient is not None
        variance, shape = self.delta_variance(contrast.gradient), contrast.by_exposure.shape
        if namespace(variance) is np and (
            np.shape(variance) != shape or variance.diagonal().min() < 0
        ):
            raise InputError(
                f"{type(self).__name__}.delta_variance must give a covariance of shape {shape} "
                "here, with no negative variance."
            )
        return variance

    def replace(self, **changes: Any) -> Self:
        """A copy with other values of these attributes."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def with_components(self, *components: VarianceComponent) -> Self:
        if not components:
            return self
        return self.replace(variance_components=(*self.variance_components, *components))

    def for_new_trials(self, mix: Array | None) -> Self:
        """The reference of trials with this case mix that are drawn from its own curve."""
        if not self.variance_components:
            return self
        components = (component.for_new_trials(mix) for component in self.variance_components)
        return self.replace(variance_components=tuple(filter(None, components)))

    def with_life_table(self, controls: Cohort | None) -> Self:
        """With a life table of these controls in its scope, from which a test takes its period."""
        if controls is None or self.scope.life_table is not None:
            return self
        if controls.upper is not None or controls.background is not None:
            # Their time at risk, or the share of their events that is excess, is not observed.
            return self
        return self.replace(scope=self._tabulate(controls, self.with_span(controls).scope))

    def with_span(self, controls: Cohort | None) -> Self:
        """With the times that these controls cover, if it has none, as a fit in a batch has not."""
        if controls is None or self.scope.span is not None:
            return self
        return self.replace(scope=Scope.of_drawn(controls))

    def _tabulate(self, controls: Cohort, scope: Scope) -> Scope:
        return scope.replace(life_table=build_life_table(controls, scope.first, scope.last))

    def in_basis(self, cohort: Cohort) -> Cohort:
        """The cohort with its covariates as the other methods take them."""
        return cohort

    def check_within(self, time: float, name: str) -> None:
        """Refuse a time at which nothing can stand in for the curve. `name` sets that time."""
        return None

    def verify(self, trial: Cohort) -> tuple[Self, list[Note]]:
        """Check the computation at these patients' times: the reference to use, and any notes."""
        return self, []

    def compare_covariates(self, trial: Cohort) -> tuple[list[Note], list[Note]]:
        """Notes on trial patients who are far outside the controls' range, and just outside it."""
        return [], []

    def diagnose(self, trial: Cohort, offered: Cohort | None = None) -> list[Note]:
        """Notes on follow-up that the controls do not cover, or where the curve is unsound.

        `trial` is the follow-up that was compared, out of all that was `offered`.
        """
        if self.can(Capability.EXTRAPOLATE):
            return self.scope.diagnose_extrapolation(trial, self.expectation)
        return self.scope.diagnose_uncovered_events(trial, self.title)


def sum_expected_events(trial: Cohort, each: Array, gradient: Array) -> Expectation:
    """From each patient's Λ over their time at risk, and the gradient of their weighted sum."""
    return Expectation(
        events=apply_weights(each, trial).sum(),
        variance=apply_variance_weights(each, trial).sum(),
        gradient=gradient,
        half_squares=apply_variance_weights(each**2, trial).sum() / 2,
        each=each,
    )


def assumption(statement: str) -> Note:
    """The note on something that a reference takes for granted, and that no data can check."""
    return Note("assumption", f"Assumed: {statement}", statement=statement)


def describe_assumptions(notes: tuple[Note, ...]) -> list[str]:
    return [
        f"It was assumed that {note.fields['statement']}"
        for note in notes
        if note.kind == "assumption"
    ]
