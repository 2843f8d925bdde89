"""From the options of `oslr_test`, or a name that stands for some, to a checked `Spec`."""

import inspect
from collections.abc import Mapping
from typing import Any

from .._protocol import Uncertain
from .._util import (
    Confirm,
    InputError,
    check_choice,
    check_count,
    check_flag,
    check_number,
    confirmed_kinds,
)
from .max_combo import MaxCombo
from .method import Method, Spec
from .methods import METHODS
from .statistic import ALTERNATIVES
from .user_method import UserMethod
from .weight import as_weights

DEFAULT_METHOD, PAPER_METHOD = "default", "asymptotic"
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
    method: Any = None,
    w: float | None = None,
    correct: bool | None = None,
    t_max: float | None = None,
    variance: str | None = None,
    weight: Any = None,
    resamples: int | None = None,
    reselect: bool = False,
    reference: str = "fit",
    null_ratio: float = 1.0,
    between_study_sd: float | None = None,
    alternative: str = "two-sided",
    alpha: float | None = None,
    seed: int = 0,
    confirm: Confirm = None,
) -> Spec:
    """Check the options, and refuse any that the method would have to ignore."""
    if method is None:
        has_paper_option = any(option is not None for option in (w, correct, variance))
        method = PAPER_METHOD if has_paper_option else DEFAULT_METHOD
    w, correct = 0.5 if w is None else w, True if correct is None else correct
    asked, variance = _method(method), "model" if variance is None else variance
    check_choice("variance", variance, ("model", "sandwich"))
    check_choice("reference", reference, REFERENCES)
    check_choice("alternative", alternative, ALTERNATIVES)
    alpha = None if alpha is None else check_number("alpha", alpha, 0, 0.5)
    w, weights = check_number("w", w, 0, 1, inclusive=True), as_weights(weight)
    correct, reselect = check_flag("correct", correct), check_flag("reselect", reselect)
    chosen = asked if reference == "fit" else asked.without_rows()
    if reference == "saved" and not (chosen.refits or chosen.needs_rows):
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
        needed = "the controls' rows" if asked.needs_rows else "a fit"
        raise InputError(
            f"method={method!r} needs {needed}, so it cannot be used{against}. "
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
    return Spec(
        method=MaxCombo(chosen) if len(weights) > 1 else chosen,
        w=w,
        correct=correct,
        t_max=t_max,
        variance=variance,
        weights=weights,
        resamples=resamples,
        reselect=reselect,
        reference=reference,
        null_ratio=null_ratio,
        between_study_sd=between_study_sd,
        alternative=alternative,
        alpha=alpha,
        seed=check_count("seed", seed, 0),
        confirm=confirmed_kinds(confirm),
    )


def _method(given: Any) -> Method:
    if isinstance(given, UserMethod):
        return given.current()
    if callable(given):
        raise InputError("method= takes a name or a declared test. Put @oj.method above yours.")
    check_choice("method", given, METHODS)
    return METHODS[given]


def for_reference(spec: Spec, reference: Uncertain) -> Spec:
    """A published figure with no shape has no curve, so a test of counts becomes one at its time.

    The paper's test, and others that are asked for by name, take its hazard as constant.
    """
    name = spec.method.name
    if reference.scope.milestone is None:
        if name == "milestone":
            raise InputError(
                "method='milestone' is for a published median or rate that has no shape. Leave "
                "method out; result.effects() compares survival at a time."
            )
        return spec
    if name not in (DEFAULT_METHOD, "calibrated", "signed_root"):
        return spec
    if spec.weights or not spec.correct or spec.variance != "model":
        option = "weight" if spec.weights else "variance" if spec.correct else "correct=False"
        raise InputError(
            f"{option} needs a curve, and a published figure is known at one time alone. To "
            "assume a curve, give the reference a shape= (--shape)."
        )
    return spec.replace(method=METHODS["milestone"])


def check_null_ratio(ratio: Any) -> float:
    return check_number("null_ratio, a hazard ratio,", ratio, 1e-3, 1e3, inclusive=True)


def check_study_sd(sd: Any) -> float:
    return check_number("between_study_sd, an SD of log hazards,", sd, 0, 3, inclusive=True)


PAPER: dict[str, dict[str, Any]] = {
    "true_reference_w0": {"reference": "true", "w": 0},
    "true_reference_wu": {"reference": "true", "w": 0.5},
    "uncorrected_w0": {"correct": False, "w": 0},
    "uncorrected_wu": {"correct": False, "w": 0.5},
    "corrected_w0": {"w": 0},
    "corrected_wu": {"w": 0.5},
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
    if name not in (PAPER_METHOD, "milestone") and not own.needs_t_max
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
    # A simulation counts every alternative and level, has a seed of its own and asks nothing.
    known = list(inspect.signature(spec_of).parameters)[:-4]
    for option in description:
        check_choice("A procedure's option", option, known)
    # A study that names no method varies the paper's test, so that its stored files keep their
    # meaning.
    return spec_of(**{"method": PAPER_METHOD, **description})
