"""From the options of `oslr_test`, or a name that stands for some, to a checked `Spec`."""

import inspect
from collections.abc import Mapping
from typing import Any

from .._base.checks import check_choice, check_count, check_flag, check_number
from .._base.errors import InputError
from .max_combo import MaxCombo
from .method import Method, Spec
from .methods import METHODS
from .statistic import ALTERNATIVES
from .user_method import UserMethod
from .weight import as_weights

DEFAULT_METHOD = "asymptotic"
# What a simulated trial is compared with. "saved" is the fit without the controls' rows, and
# "controls" is the two-sample test.
REFERENCES = ("fit", "saved", "true", "nelson_aalen", "controls")
_AGAINST = {
    "saved": " against a saved fit",
    "true": " against the true curve",
    "nelson_aalen": " against a Nelson-Aalen reference",
    "controls": " in the two-sample test",
}


def spec_of(
    *,
    method: Any = DEFAULT_METHOD,
    w: float = 0.5,
    correct: bool = True,
    t_max: float | None = None,
    variance: str = "model",
    weight: Any = None,
    resamples: int | None = None,
    reselect: bool = False,
    reference: str = "fit",
    null_ratio: float = 1.0,
    between_study_sd: float | None = None,
    alternative: str = "two-sided",
    alpha: float | None = None,
    seed: int = 0,
) -> Spec:
    """Check the options, and refuse any that the method would have to ignore."""
    asked = _method(method)
    check_choice("variance", variance, ("model", "sandwich"))
    check_choice("reference", reference, REFERENCES)
    check_choice("alternative", alternative, ALTERNATIVES)
    alpha = None if alpha is None else check_number("alpha", alpha, 0, 0.5)
    w, weights = check_number("w", w, 0, 1, inclusive=True), as_weights(weight)
    correct, reselect = check_flag("correct", correct), check_flag("reselect", reselect)
    chosen = asked if reference == "fit" else asked.without_rows()
    if reference == "saved" and not chosen.refits:
        reference = "fit"
    fitted = reference == "fit"
    takes = chosen.options - ({"w", "correct"} if reference == "controls" else set())
    null_ratio = check_null_ratio(null_ratio)
    between_study_sd = None if between_study_sd is None else check_study_sd(between_study_sd)
    unused = {
        "null_ratio": null_ratio != 1 and reference == "controls",
        "between_study_sd": between_study_sd and reference == "controls",
        "w": w != 0.5 and "w" not in takes,
        "correct=False": not correct and "correct" not in takes,
        "variance='sandwich'": variance != "model"
        and not ("variance" in takes and correct and fitted),
        "weight": weights and not ("weight" in takes and reference in ("fit", "true")),
        "a list of weights": len(weights) > 1 and "weights" not in takes,
        "resamples": resamples is not None and "resamples" not in takes,
        "reselect": reselect and "resamples" not in takes,
        "t_max": t_max is not None and reference == "controls",
    }
    against = _AGAINST.get(reference, "")
    for option, given in unused.items():
        if given:
            raise InputError(
                f"{option} does not go with method={method!r}{against}"
                f"{' and correct=False' * (not correct and 'correct' not in option)}. Leave it out."
            )
    allowed = [name for name, own in METHODS.items() if reference in own.references]
    if reference not in asked.references:
        raise InputError(
            f"method={method!r} needs a fit, so it cannot be used{against}. "
            f"Here, use {' or '.join(allowed)}."
        )
    if t_max is not None:
        t_max = None if t_max == float("inf") else check_number("t_max", t_max)
    if chosen.needs_t_max and t_max is None:
        raise InputError(
            f"method={method!r} needs t_max, the time up to which curves are compared."
        )
    if "resamples" in takes:
        resamples = check_count("resamples", 9999 if resamples is None else resamples, 19, 10**7)
    options = (w, correct, t_max, variance, weights, resamples, reselect, reference)
    ends = alternative, alpha, check_count("seed", seed, 0)
    chosen = MaxCombo(chosen) if len(weights) > 1 else chosen
    return Spec(chosen, *options, null_ratio, between_study_sd, *ends)


def _method(given: Any) -> Method:
    if isinstance(given, UserMethod):
        return given.current()
    if callable(given):
        raise InputError("method= takes a name or a declared test. Put @oj.method above yours.")
    check_choice("method", given, METHODS)
    return METHODS[given]


def check_null_ratio(ratio: Any) -> float:
    return check_number("null_ratio, a hazard ratio,", ratio, 1e-3, 1e3, inclusive=True)


def check_study_sd(sd: Any) -> float:
    return check_number("between_study_sd, an SD of log hazards,", sd, 0, 3, inclusive=True)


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
    "sandwich": {"variance": "sandwich"},
    "nelson_aalen": {"reference": "nelson_aalen"},
    "max_combo": {"weight": ["fh(0,0)", "fh(1,0)", "fh(0,1)", "fh(1,1)"]},
}
# Each method is also a procedure of its own name.
NAMED |= {
    name: {"method": name, "resamples": 999 if "resamples" in own.options else None}
    for name, own in METHODS.items()
    if name != DEFAULT_METHOD and not own.needs_t_max
}
TITLES = {
    name: name.replace("_w0", ", w = 0").replace("_wu", ", w = 0.5").replace("_", " ")
    for name in NAMED
}
TITLES |= {
    "two_sample": "two-sample log-rank",
    "nelson_aalen": "Nelson-Aalen",
    "max_combo": "max-combo",
}


def described_spec(description: Any) -> Spec:
    """A simulated test, from its name, a user's method or a dict of `oslr_test`'s options."""
    if isinstance(description, UserMethod):
        return spec_of(method=description)
    if not isinstance(description, Mapping):
        check_choice("A procedure's name", description, NAMED)
        description = NAMED[description]
    # A simulation counts every alternative and level, and has a seed of its own.
    known = list(inspect.signature(spec_of).parameters)[:-3]
    for option in description:
        check_choice("A procedure's option", option, known)
    return spec_of(**description)
