"""What a test method is, and `Spec`, the one value that holds a method with all its settings."""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Protocol

import jax
import numpy as np

from .._protocol import NO_CAPABILITY, Capability, Contrast
from .._runtime import Array, Scalar, Tuning, namespace
from .._util import InputError, Note, option
from .counts import Comparison, Counts, count_events, implied_precision, standardise
from .statistic import HAZARD_RATIO, Effect, Statistic
from .time_weights import Custom, Weight, weight_name


class Resamples(Protocol):
    """A bootstrap's distribution of the statistic."""

    def __call__(self, log_ratio: float, /) -> np.ndarray:
        """The sorted statistics of the resamples that did not fail, under this hypothesis."""

    def sentence(self, failed: int, /) -> str:
        """How the resamples were drawn, for the record."""


@dataclass(frozen=True)
class Method:
    """A test. The built-in ones are subclasses, and so are those of `oj.method`, and your own.

    `contrast` reduces a trial to observed and expected values, once. `statistic` then tests any
    hazard ratio from them, and inverting it gives the confidence interval. Both are pure: they run
    on NumPy for one trial, and are traced for a simulation. As they stand they are the paper's
    test, so a subclass needs a `name` and a `title`, and overrides only what it changes. Any
    constants of its own must be fields of a frozen dataclass, as they key its compiled code.

    Attributes:
        options: Which of `oslr_test`'s options it takes besides `t_max`. "weights" is a list of
            weights, and "background" a known hazard for each patient.
        requires: What it needs of a reference. Any other reference is refused by name.
        compares_with: The reference's "curve", its "controls" themselves, or its one published
            "milestone".
        keeps_to_controls: Whether it compares only in the period that the controls cover, unless
            `t_max` says otherwise.
        checks_model: Whether it is refused if the controls contradict the model.
        frees_family: Whether its resamples come from the data's own curve, and so show the bias of
            a wrong family.
        lower_is_better: For an effect that is a difference, whether a benefit makes it negative.
        hazard: The hazard whose ratio it estimates, if another event competes.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    options: ClassVar[set[str]] = {"correct", "variance", "background"}
    requires: ClassVar[Capability] = NO_CAPABILITY
    compares_with: ClassVar[Literal["curve", "controls", "milestone"]] = "curve"
    keeps_to_controls: ClassVar[bool] = False
    checks_model: ClassVar[bool] = False
    needs_t_max: ClassVar[bool] = False
    frees_family: ClassVar[bool] = False
    effect: ClassVar[Effect] = HAZARD_RATIO
    lower_is_better: ClassVar[bool] = False
    hazard: ClassVar[str] = "cause-specific hazard"

    @property
    def uses_curve(self) -> bool:
        return self.compares_with == "curve"

    @property
    def uses_controls(self) -> bool:
        return self.compares_with == "controls"

    @property
    def uses_milestone(self) -> bool:
        return self.compares_with == "milestone"

    @property
    def refits(self) -> bool:
        """Whether it fits the family to the cohorts' rows again."""
        return Capability.REFIT in self.requires

    def contrast(self, spec: "Spec", comparison: Comparison) -> Contrast:
        """What is compared. By default it is the trial's events with those expected."""
        return count_events(comparison.reference, comparison.trial)

    def statistic(
        self, spec: "Spec", counts: Counts, comparison: Comparison, log_ratio: Scalar
    ) -> Statistic:
        """Test whether the log of the hazard ratio is `log_ratio`. Negative favours the trial."""
        null = self.at_ratio(spec, counts, comparison, log_ratio)
        return Statistic(standardise(null, spec.w)[0])

    def at_ratio(
        self, spec: "Spec", counts: Counts, comparison: Comparison, log_ratio: Scalar
    ) -> Counts:
        """The counts that `statistic` works from at this ratio."""
        return spec.under_null(counts, log_ratio)

    def difference_limit(self, outcome: Any, z: float) -> float | None:
        """The limit of O − E with the normal score `z`, or None if its interval is symmetric."""
        return None

    def sentences(self, spec: "Spec") -> list[str]:
        """How the trial was tested, for the record."""
        return [f"The trial was tested with the {self.title}."]

    def details(self, spec: "Spec") -> list[str]:
        """The title, and the settings that follow it."""
        return [self.title]

    def check(self, spec: "Spec", comparison: Comparison) -> None:
        """Before the test, refuse a reference and a trial that cannot support it."""

    def caveats(
        self, spec: "Spec", contrast: Contrast, counts: Counts, is_primary: bool
    ) -> list[Note]:
        """After it, refuse counts that say nothing, and give warnings on others.

        A test that is not primary is one look of a design, or one of several that are shown.
        """
        if (counts.by_exposure.diagonal() == 0).any():
            raise InputError(
                "The reference expects no events in the trial: it has no time at risk where the "
                "controls had any, and the hazard and the weight are above 0. Check the times and "
                f"their unit, any delayed entry, {option('t_max')} and any window."
            )
        return []

    def as_option(self) -> "str | Method":
        """What `method=` takes for it."""
        return self.name if self.is_built_in else self

    @property
    def is_built_in(self) -> bool:
        """Whether its name alone stands for it, as in a saved design or a checkpoint."""
        return type(self) is not Method and type(self).__module__.startswith("oslrjax.")

    @property
    def __name__(self) -> str:
        """Its label among a simulation's procedures, as a function's name is."""
        return self.name

    def current(self) -> "Method":
        """The method with the present values of any variables that it reads."""
        return self

    def with_papers_statistic(self) -> "Method":
        """What the method becomes if `w`, `correct` or `variance` is given."""
        return self

    def without_refitting(self) -> "Method":
        """What stands in for a method that refits, where it cannot."""
        return self

    def before_resampling(self, spec: "Spec") -> "Spec":
        """The test that gives Z. A method that takes "resamples" also defines `resampler`."""
        return spec

    @property
    def resampler(self) -> Callable[..., Resamples]:
        raise NotImplementedError


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["w", "t_max", "t_min", "null_ratio", "between_study_sd"],
    meta_fields=[
        "method",
        "correct",
        "variance",
        "weights",
        "resamples",
        "reselect",
        "reference",
        "has_period",
    ],
    drop_fields=["alternative", "alpha", "seed", "confirm"],
)
@dataclass(frozen=True)
class Spec:
    """Every setting of an analysis, as `oslr_test` describes them.

    Its numbers are traced, so another value of one compiles nothing.

    Attributes:
        reference: The `key` of the kind of reference; in a simulation, what each trial meets.
        between_study_sd: None for any that the reference has.
        alpha: None for the usual significance level.
        t_min: Where the comparison starts, if the controls entered late.
        has_period: Whether `analyse` or a design has chosen `t_min` and `t_max`, in the reference's
            unit, as the period that the controls cover.
        confirm: The kinds of doubt that the user has settled.
    """

    method: Method
    w: float = 0.5
    correct: bool = True
    t_max: float | None = None
    variance: str = "model"
    weights: tuple[Weight, ...] = ()
    resamples: int | None = None
    reselect: bool = False
    reference: str = "fit"
    null_ratio: float = 1.0
    between_study_sd: float | None = None
    alternative: str = "two-sided"
    alpha: float | None = None
    seed: int = 0
    t_min: float | None = None
    has_period: bool = False
    confirm: frozenset[str] = frozenset()

    def replace(self, **changes: Any) -> "Spec":
        return dataclasses.replace(self, **changes)

    @property
    def tuning(self) -> Tuning:
        parts = (self.method, *self.weights)
        return min(getattr(part, "tuning", Tuning.FULL) for part in parts)

    @property
    def level(self) -> float:
        """The significance level."""
        return self.alpha or (0.05 if self.alternative == "two-sided" else 0.025)

    @property
    def is_combination(self) -> bool:
        """Whether it is a max-combo test of several weights."""
        return len(self.weights) > 1

    def within(self, t_min: Scalar | None, t_max: Scalar | None) -> "Spec":
        """With this period of comparison, which `analyse` then takes as it is."""
        return self.replace(t_min=t_min, t_max=t_max, has_period=True)

    def options(self) -> dict[str, Any]:
        """The arguments of `oslr_test` that give this again, without those that do not apply."""
        options: dict[str, Any] = {"method": self.method.as_option()}
        options["alternative"] = self.alternative
        for name in ("w", "correct", "variance"):
            if name in self.method.options:
                options[name] = getattr(self, name)
        weights = [each if isinstance(each, Custom) else repr(each) for each in self.weights]
        optional = {
            "t_max": self.t_max,
            "weight": weights or None,
            "resamples": self.resamples,
            "seed": self.seed if self.resamples else None,
            "reselect": self.reselect or None,
            "null_ratio": None if self.null_ratio == 1 else self.null_ratio,
            "between_study_sd": self.between_study_sd,
            "confirm": sorted(self.confirm) or None,
        }
        return options | {name: value for name, value in optional.items() if value is not None}

    def under_null(self, counts: Counts, log_ratio: Scalar = 0.0) -> Counts:
        """The counts that the hypothesis implies, without V2 if that is not to be added."""
        ratio = namespace(log_ratio).exp(log_ratio)
        return (counts if self.correct else counts.uncorrected()).scaled(ratio)

    def precision(self, statistic: Statistic, counts: Counts, log_ratio: Scalar) -> Array:
        """For each component, one over the sampling variance of the estimated log hazard ratio."""
        null, xp = self.under_null(counts, log_ratio), namespace(counts.expected)
        of_trial = xp.where(null.observed > 0, null.trial_variance(self.w), null.by_exposure)
        implied = implied_precision(
            statistic.z,
            observed=null.observed,
            expected=null.expected,
            trial_variance=of_trial.diagonal(),
            reference_variance=null.reference.diagonal(),
        )
        if statistic.precision is None:
            return implied
        return xp.where(null.observed != 0, statistic.precision, implied)

    def components(self, counts: Counts, log_ratio: Scalar) -> tuple[Array, Array]:
        """Each component's own Z, and the covariance of their O − E, with every error."""
        null, effect = self.under_null(counts, log_ratio), counts.effect
        z, covariance = standardise(null, self.w), null.trial_variance(self.w) + null.reference
        if effect is None:
            return z, covariance
        z = effect.widen(z, self.precision(Statistic(z), counts, log_ratio))
        return z, covariance + effect.variance * null.expected[:, None] * null.expected

    @property
    def title(self) -> str:
        """The test's name, with every setting that is not the usual one."""
        details = self.method.details(self)
        if self.weights:
            details.append(f"weight {', '.join(map(weight_name, self.weights))}")
        if self.variance == "sandwich":
            details.append("sandwich variance")
        if self.reference == "nelson_aalen" and self.method.uses_curve:
            details.append("Nelson-Aalen reference")
        if self.resamples:
            details.append(self.method.name.replace("_", " "))
        if self.reselect:
            details.append("selection repeated")
        if self.t_min:
            details.append(f"from time {self.t_min:g}")
        if self.t_max is not None:
            details.append(f"up to time {self.t_max:g}")
        if self.null_ratio != 1:
            details.append(f"against a ratio of {self.null_ratio:g}")
        return ", ".join(details)
