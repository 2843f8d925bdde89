"""Which test to run: the checked options of `oslr_test`, and the names that stand for them."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from .._checks import check_choice, check_count, check_flag, check_number
from .._compile import Tuning
from .._errors import InputError
from .weight import Weight, as_weights, weight_name

ALTERNATIVES = ("less", "greater", "two-sided")
BOOTSTRAPS = ("bootstrap", "parametric_bootstrap")
METHODS = ("asymptotic", "calibrated", "signed_root", "rmst", *BOOTSTRAPS)
# What a simulated trial is compared with. "controls" is the two-sample test.
REFERENCES = ("fit", "true", "nelson_aalen", "controls")


@dataclass(frozen=True)
class Procedure:
    method: str = "asymptotic"
    w: float = 0.5
    correct: bool = True
    t_max: float | None = None
    variance: str = "model"
    weights: tuple[Weight, ...] = ()
    resamples: int | None = None
    reselect: bool = False
    reference: str = "fit"

    @property
    def tuning(self) -> Tuning:
        return min([Tuning.FULL, *(getattr(w, "tuning", Tuning.FULL) for w in self.weights)])

    @property
    def resampled(self) -> "Procedure":
        """The procedure whose statistic a bootstrap resamples; any other is its own."""
        if self.method not in BOOTSTRAPS:
            return self
        return replace(self, method="asymptotic", resamples=None, reselect=False)

    @property
    def title(self) -> str:
        names = ", ".join(map(weight_name, self.weights))
        title = {
            "calibrated": "calibrated one-sample test (r*)",
            "signed_root": "signed-root one-sample test",
            "rmst": "restricted-mean test",
        }.get(
            self.method, "max-combo test" if len(self.weights) > 1 else "one-sample log-rank test"
        )
        details = [
            "" if self.method in ("calibrated", "signed_root", "rmst") else f"w = {self.w:g}",
            names and f"weight {names}",
            "sandwich variance" if self.variance == "sandwich" else "",
            "Nelson-Aalen reference" if self.reference == "nelson_aalen" else "",
            self.method.replace("_", " ") if self.method in BOOTSTRAPS else "",
            "selection repeated" if self.reselect else "",
            "" if self.t_max is None else f"up to time {self.t_max:g}",
        ]
        return ", ".join([title, *filter(None, details)])


def procedure(
    *,
    method: str = "asymptotic",
    w: float = 0.5,
    correct: bool = True,
    t_max: float | None = None,
    variance: str = "model",
    weight: Any = None,
    resamples: int | None = None,
    reselect: bool = False,
    reference: str = "fit",
) -> Procedure:
    """Check the options, and refuse any that the method would have to ignore."""
    check_choice("method", method, METHODS)
    check_choice("variance", variance, ("model", "sandwich"))
    check_choice("reference", reference, REFERENCES)
    w, weights = check_number("w", w, 0, 1, inclusive=True), as_weights(weight)
    correct, reselect = check_flag("correct", correct), check_flag("reselect", reselect)
    resampled = method in BOOTSTRAPS
    counting = resampled or method == "asymptotic"
    fitted = reference == "fit"
    unused = {
        "w": w != 0.5 and (not counting or reference == "controls"),
        "correct=False": not correct and (method == "calibrated" or reference == "controls"),
        "variance='sandwich'": variance != "model"
        and (method == "calibrated" or not correct or not fitted),
        "weight": weights and (not counting or reference not in ("fit", "true")),
        "a list of weights": len(weights) > 1 and resampled,
        "resamples": resamples is not None and not resampled,
        "reselect": reselect and not resampled,
        "t_max": t_max is not None and reference == "controls",
    }
    for option, given in unused.items():
        if given:
            raise InputError(
                f"{option} does not go with method={method!r} and these other options. "
                "Leave it out."
            )
    allowed = {
        "true": ("asymptotic", "signed_root", "rmst"),
        "nelson_aalen": ("asymptotic", "signed_root"),
        "controls": ("asymptotic",),
    }.get(reference, METHODS)
    if method not in allowed:
        raise InputError(f"method={method!r} needs a fit. Here, use {' or '.join(allowed)}.")
    if t_max is not None:
        t_max = None if t_max == float("inf") else check_number("t_max", t_max)
    if method == "rmst" and t_max is None:
        raise InputError("method='rmst' needs t_max, the time up to which the mean is taken.")
    if resampled:
        resamples = check_count("resamples", 9999 if resamples is None else resamples, 19, 10**7)
    return Procedure(method, w, correct, t_max, variance, weights, resamples, reselect, reference)


PAPER: dict[str, dict[str, Any]] = {
    "true_reference_w0": {"reference": "true", "w": 0},
    "true_reference_wu": {"reference": "true"},
    "uncorrected_w0": {"correct": False, "w": 0},
    "uncorrected_wu": {"correct": False},
    "corrected_w0": {"w": 0},
    "corrected_wu": {},
    "two_sample": {"reference": "controls"},
}
NAMED: dict[str, dict[str, Any]] = PAPER | {
    "calibrated": {"method": "calibrated"},
    "signed_root": {"method": "signed_root"},
    "sandwich": {"variance": "sandwich"},
    "nelson_aalen": {"reference": "nelson_aalen"},
    "max_combo": {"weight": ["fh(0,0)", "fh(1,0)", "fh(0,1)", "fh(1,1)"]},
    "bootstrap": {"method": "bootstrap", "resamples": 999},
    "parametric_bootstrap": {"method": "parametric_bootstrap", "resamples": 999},
}


def as_procedure(description: str | Mapping[str, Any]) -> Procedure:
    """A procedure from its name, or from a dict of `oslr_test`'s options."""
    if not isinstance(description, Mapping):
        check_choice("A procedure's name", description, NAMED)
        description = NAMED[description]
    for option in description:
        check_choice("A procedure's option", option, inspect.signature(procedure).parameters)
    return procedure(**description)
