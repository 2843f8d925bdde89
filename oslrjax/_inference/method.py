"""What a test method is, and the one value that holds a method with its settings."""

import dataclasses
import functools
from dataclasses import dataclass
from typing import Any, ClassVar

import jax

from .._protocol import Contrast
from .._runtime import Array, Tuning, namespace
from .._util import InputError, Note
from .counts import Comparison, Counts, count_events, precision_of, standardised
from .statistic import HAZARD_RATIO, Effect, Statistic
from .weight import Custom, Weight, weight_name


@dataclass(frozen=True)
class Method:
    """A built-in one is a subclass in one file of `methods`, and is found there.

    `contrast` and `statistic` are pure: NumPy for one trial, and traced for a batch.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    # Which of `oslr_test`'s options it takes besides t_max; "weights" is a list of them.
    options: ClassVar[set[str]] = {"correct", "variance", "background"}
    # What it can compare with: a "fit", the "true" curve, "nelson_aalen" or the "controls".
    references: ClassVar[set[str]] = {"fit", "true", "nelson_aalen"}
    # Whether it fits a curve to both cohorts' rows again.
    refits: ClassVar[bool] = False
    # Whether it reads the controls' rows, without fitting a curve to them.
    needs_rows: ClassVar[bool] = False
    # Whether its result depends on the family, and not only on what the family was fitted to.
    uses_curve: ClassVar[bool] = True
    # Whether it compares only in the period that the controls cover, unless t_max says otherwise.
    keeps_to_controls: ClassVar[bool] = False
    # Whether it is refused if the controls contradict the model.
    checks_model: ClassVar[bool] = False
    needs_t_max: ClassVar[bool] = False
    # Whether its resamples come from the data's own curve, and so show the bias of a wrong family.
    frees_family: ClassVar[bool] = False
    effect: ClassVar[Effect] = HAZARD_RATIO

    def contrast(self, spec: "Spec", comparison: Comparison) -> Contrast:
        return count_events(comparison.reference, comparison.trial)

    def statistic(
        self, spec: "Spec", counts: Counts, comparison: Comparison, log_ratio: Any
    ) -> Statistic:
        """Test whether the log of the hazard ratio is `log_ratio`. Negative favours the trial."""
        raise NotImplementedError

    def at_ratio(
        self, spec: "Spec", counts: Counts, comparison: Comparison, log_ratio: Any
    ) -> Counts:
        """The counts that `statistic` works from at this ratio."""
        return spec.under_null(counts, log_ratio)

    def difference_limit(self, outcome: Any, z: float) -> float | None:
        """The limit of O − E with the normal score `z`, or None if its interval is symmetric."""
        return None

    def sentences(self, spec: "Spec") -> list[str]:
        """How the trial was tested, for the record."""
        raise NotImplementedError

    def details(self, spec: "Spec") -> list[str]:
        """The title, and the settings that follow it."""
        return [self.title]

    def check(self, spec: "Spec", comparison: Comparison) -> None:
        """Raise if this reference and trial cannot support the method."""

    def caveats(self, spec: "Spec", contrast: Contrast, counts: Counts, alone: bool) -> list[Note]:
        """Warnings on these counts. A test that is not `alone` is one look of a design."""
        if (counts.by_exposure.diagonal() == 0).any():
            raise InputError(
                "The reference expects no events in the trial: it has no time at risk where the "
                "controls had any, and the hazard and the weight are above 0. Check the times and "
                "their unit, any delayed entry, t_max and any window."
            )
        return []

    def as_option(self) -> Any:
        """What `method=` takes for it."""
        return self.name

    def without_rows(self) -> "Method":
        """What stands in for a method that `refits`, where it cannot."""
        return self

    def before_resampling(self, spec: "Spec") -> "Spec":
        """The test that gives Z. A method that takes "resamples" also defines `resampler`."""
        return spec

    def resampler(self, outcome: Any, given: Any, trial: Any, parallel: bool) -> Any:
        raise NotImplementedError


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["w", "t_max", "t_min", "null_ratio", "between_study_sd"],
    meta_fields=["method", "correct", "variance", "weights", "resamples", "reselect", "reference"],
    drop_fields=["alternative", "alpha", "seed", "confirm"],
)
@dataclass(frozen=True)
class Spec:
    """Every setting of an analysis. Its numbers are traced, so a new one compiles nothing."""

    method: Method
    w: Any = 0.5
    correct: bool = True
    t_max: Any = None
    variance: str = "model"
    weights: tuple[Weight, ...] = ()
    resamples: int | None = None
    reselect: bool = False
    reference: str = "fit"
    null_ratio: Any = 1.0
    # None for any that the reference has.
    between_study_sd: Any = None
    alternative: str = "two-sided"
    # None for the usual one.
    alpha: float | None = None
    seed: int = 0
    # Where the comparison starts, if the controls entered late. `analyse` sets it.
    t_min: Any = None
    # The kinds of doubt that the user has settled.
    confirm: frozenset[str] = frozenset()

    def replace(self, **changes: Any) -> "Spec":
        return dataclasses.replace(self, **changes)

    @property
    def tuning(self) -> Tuning:
        parts = (self.method, *self.weights)
        return min(getattr(own, "tuning", Tuning.FULL) for own in parts)

    @property
    def level(self) -> float:
        """The significance level."""
        return self.alpha or (0.05 if self.alternative == "two-sided" else 0.025)

    @property
    def is_combination(self) -> bool:
        return len(self.weights) > 1

    def options(self) -> dict[str, Any]:
        """The arguments of `oslr_test` that give this again, without those that do not apply."""
        found = {"method": self.method.as_option(), "alternative": self.alternative}
        taken = [x for x in ("w", "correct", "variance") if x in self.method.options]
        optional = {
            "t_max": self.t_max,
            "weight": [x if isinstance(x, Custom) else repr(x) for x in self.weights] or None,
            "resamples": self.resamples,
            "seed": self.seed if self.resamples else None,
            "reselect": self.reselect or None,
            "null_ratio": None if self.null_ratio == 1 else self.null_ratio,
            "between_study_sd": self.between_study_sd,
            "confirm": sorted(self.confirm) or None,
        }
        found |= {name: getattr(self, name) for name in taken}
        return found | {name: value for name, value in optional.items() if value is not None}

    def under_null(self, counts: Counts, log_ratio: Any = 0.0) -> Counts:
        """The counts that the hypothesis implies, without V2 if that is not to be added."""
        ratio = namespace(log_ratio).exp(log_ratio)
        return (counts if self.correct else counts.uncorrected()).scaled(ratio)

    def precision(self, found: Statistic, counts: Counts, log_ratio: Any) -> Array:
        """For each component, one over the sampling variance of the estimated log hazard ratio."""
        null, xp = self.under_null(counts, log_ratio), namespace(counts.expected)
        own = xp.where(null.observed > 0, null.own_variance(self.w), null.by_exposure).diagonal()
        implied = precision_of(
            found.z, null.observed, null.expected, own, null.reference.diagonal()
        )
        if found.precision is None:
            return implied
        return xp.where(null.observed != 0, found.precision, implied)

    def components(self, counts: Counts, log_ratio: Any) -> tuple[Array, Array]:
        """Each component's own Z, and the covariance of their O − E, with every error."""
        null = self.under_null(counts, log_ratio)
        z, covariance = standardised(null, self.w), null.own_variance(self.w) + null.reference
        if (effect := counts.effect) is None:
            return z, covariance
        z = effect.applied(z, self.precision(Statistic(z), counts, log_ratio))
        return z, covariance + effect.variance * null.expected[:, None] * null.expected

    @property
    def title(self) -> str:
        names = ", ".join(map(weight_name, self.weights))
        against_steps = self.reference == "nelson_aalen" and self.method.uses_curve
        details = [
            names and f"weight {names}",
            "sandwich variance" if self.variance == "sandwich" else "",
            "Nelson-Aalen reference" if against_steps else "",
            self.method.name.replace("_", " ") if self.resamples else "",
            "selection repeated" if self.reselect else "",
            f"from time {self.t_min:g}" if self.t_min else "",
            "" if self.t_max is None else f"up to time {self.t_max:g}",
            "" if self.null_ratio == 1 else f"against a ratio of {self.null_ratio:g}",
        ]
        return ", ".join([*self.method.details(self), *filter(None, details)])
