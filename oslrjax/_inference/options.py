"""From the options of `oslr_test`, or the name of a simulated procedure, to a checked `Spec`."""

from collections.abc import Mapping
from typing import Any

from .._protocol import NO_CAPABILITY, Capability, Reference, capability_in_words
from .._references import NelsonAalen
from .._util import (
    Confirm,
    InputError,
    check_choice,
    check_count,
    check_flag,
    check_number,
    confirmed_kinds,
    option,
)
from .interface import Method, Spec
from .max_combo import MaxCombo
from .methods import METHODS
from .statistic import ALTERNATIVES
from .time_weights import as_weights
from .user_method import UserMethod

DEFAULT_METHOD, PAPER_METHOD = "default", "asymptotic"

# What a simulated trial can be compared with, and the capabilities of each. "saved" is the run's
# fit without its controls' rows, and "controls" is the two-sample test.
_OF_A_FAMILY = Capability.CURVE | Capability.DIFFERENTIATE | Capability.COMPETING
_CAPABILITIES = {
    "fit": ~NO_CAPABILITY,
    "saved": _OF_A_FAMILY | Capability.SANDWICH,
    "true": _OF_A_FAMILY,
    "nelson_aalen": NelsonAalen.capabilities,
    "controls": NO_CAPABILITY,
}
_AGAINST = {
    "saved": " against a saved fit",
    "true": " against the true curve",
    "nelson_aalen": " against a Nelson-Aalen reference",
    "controls": " in the two-sample test",
}
# A simulation counts every alternative and level, has a seed of its own, and confirms nothing.
_PROCEDURE_OPTIONS = (
    *("method", "w", "correct", "t_max", "variance", "weight", "resamples", "reselect"),
    *("reference", "null_ratio", "between_study_sd"),
)


def build_spec(
    *,
    method: str | Method | None = None,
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
    has_paper_option = any(setting is not None for setting in (w, correct, variance))
    if method is None:
        method = PAPER_METHOD if has_paper_option else DEFAULT_METHOD
    asked = _find_method(method)
    if has_paper_option:
        asked = asked.with_papers_statistic()
    w = check_number("w", 0.5 if w is None else w, 0, 1, inclusive=True)
    variance = "model" if variance is None else variance
    check_choice("variance", variance, ("model", "sandwich"))
    check_choice("reference", reference, _CAPABILITIES)
    check_choice("alternative", alternative, ALTERNATIVES)
    chosen = asked if reference == "fit" else asked.without_refitting()
    spec = Spec(
        method=chosen,
        w=w,
        correct=check_flag("correct", True if correct is None else correct),
        t_max=None if t_max is None or t_max == float("inf") else check_number("t_max", t_max),
        variance=variance,
        weights=as_weights(weight),
        resamples=resamples,
        reselect=check_flag("reselect", reselect),
        reference=reference,
        null_ratio=check_null_ratio(null_ratio),
        between_study_sd=None if between_study_sd is None else check_study_sd(between_study_sd),
        alternative=alternative,
        alpha=None if alpha is None else check_number("alpha", alpha, 0, 0.5),
        seed=check_count("seed", seed, 0),
        confirm=confirmed_kinds(confirm),
    )
    _refuse_unused_options(spec)
    _check_simulated_reference(spec)
    if chosen.needs_t_max and spec.t_max is None:
        raise InputError(
            f"{option('method', chosen.name)} needs {option('t_max').removesuffix('=')}, the time "
            "up to which curves are compared.",
            option="t_max",
        )
    if "resamples" in chosen.options:
        count = check_count("resamples", 9999 if resamples is None else resamples, 19, 10**7)
        spec = spec.replace(resamples=count)
    return spec.replace(
        method=MaxCombo(chosen) if spec.is_combination else chosen,
        # A method that a saved fit supports reads nothing of the run's fit that it would lack.
        reference="fit" if reference == "saved" else reference,
    )


def _find_method(method: object) -> Method:
    if isinstance(method, type) and issubclass(method, Method):
        raise InputError(f"method= takes an instance: {method.__name__}().", option="method")
    if isinstance(method, Method):
        _check_declaration(method)
        return method.current()
    if callable(method):
        raise InputError(
            "method= takes a name or a declared test. Put @oj.method above yours.", option="method"
        )
    check_choice("method", method, METHODS)
    return METHODS[str(method)]


def _check_declaration(method: Method) -> None:
    """A user's subclass must be named, and not so that a result could pass for one of ours."""
    if method.is_built_in or isinstance(method, UserMethod):
        return
    if not (hasattr(method, "name") and hasattr(method, "title")) or method.name in METHODS:
        raise InputError(
            f"{type(method).__name__} needs a `title`, and a `name` that no built-in test has.",
            option="method",
        )


def _refuse_unused_options(spec: Spec) -> None:
    """An option that a test ignored would mislead, so it is refused."""
    takes, offers = spec.method.options, _CAPABILITIES[spec.reference]
    is_two_sample = spec.reference == "controls"
    if is_two_sample:
        takes = takes - {"w", "correct"}
    has_sandwich = "variance" in takes and spec.correct and Capability.SANDWICH in offers
    has_weights = "weight" in takes and Capability.DIFFERENTIATE in offers
    is_unused = {
        "null_ratio": is_two_sample and spec.null_ratio != 1,
        "between_study_sd": is_two_sample and bool(spec.between_study_sd),
        "w": spec.w != 0.5 and "w" not in takes,
        option("correct", False): not spec.correct and "correct" not in takes,
        option("variance", "sandwich"): spec.variance != "model" and not has_sandwich,
        "weight": bool(spec.weights) and not has_weights,
        "a list of weights": spec.is_combination and "weights" not in takes,
        "resamples": spec.resamples is not None and "resamples" not in takes,
        "reselect": spec.reselect and "resamples" not in takes,
        "t_max": is_two_sample and spec.t_max is not None,
    }
    for setting, unused in is_unused.items():
        if unused:
            test = option("method", spec.method.as_option()) + _AGAINST.get(spec.reference, "")
            if not spec.correct and "correct" in takes:
                test += f" and {option('correct', False)}"
            raise InputError(f"{setting} does not go with {test}. Leave it out.")


def _suits_simulated_reference(method: Method, reference: str) -> bool:
    if reference == "controls":
        return method.name == PAPER_METHOD
    if method.uses_milestone:
        return reference in ("fit", "saved")
    return method.without_refitting().requires in _CAPABILITIES[reference]


def _check_simulated_reference(spec: Spec) -> None:
    method, reference = spec.method, spec.reference
    if _suits_simulated_reference(method, reference):
        return
    missing = method.requires & ~_CAPABILITIES[reference]
    needed = capability_in_words(missing) if missing else "a fit"
    others = [name for name in METHODS if _suits_simulated_reference(METHODS[name], reference)]
    raise InputError(
        f"{option('method', method.as_option())} needs {needed}, so it cannot be used"
        f"{_AGAINST[reference]}. Here, use {' or '.join(others)}.",
        option="method",
    )


def adapt_to_reference(spec: Spec, reference: Reference) -> Spec:
    """The test for this kind of reference.

    A published figure with no shape has no curve, so a test of counts becomes one at its time. The
    paper's test, and others that are asked for by name, take its hazard as constant.
    """
    if reference.key != "fit":
        spec = spec.replace(reference=reference.key)
    if reference.scope.milestone is None:
        if spec.method.uses_milestone:
            raise InputError(
                f"{option('method', 'milestone')} is for a published median or rate that has no "
                "shape. To test survival at a time of your choice, use "
                f"{option('method', 'survival')} with {option('t_max')}.",
                option="method",
            )
        return spec
    if spec.method.name not in (DEFAULT_METHOD, "calibrated", "signed_root"):
        return spec
    if spec.weights:
        setting = "weight"
    elif not spec.correct:
        setting = option("correct", False)
    elif spec.variance != "model":
        setting = "variance"
    else:
        return spec.replace(method=METHODS["milestone"])
    raise InputError(
        f"{setting} needs a curve, and a published figure is known at one time alone. To assume a "
        f"curve, give the reference a {option('shape')}."
    )


def check_null_ratio(ratio: object) -> float:
    return check_number("null_ratio, a hazard ratio,", ratio, 1e-3, 1e3, inclusive=True)


def check_study_sd(sd: object) -> float:
    return check_number("between_study_sd, an SD of log hazards,", sd, 0, 3, inclusive=True)


# The seven procedures of the paper's simulations.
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
# Each method that needs no further option is also a procedure of its own name.
NAMED |= {
    name: {"method": name, "resamples": 999 if "resamples" in method.options else None}
    for name, method in METHODS.items()
    if name != PAPER_METHOD and not (method.uses_milestone or method.needs_t_max)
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


def build_procedure(description: str | Method | Mapping[str, Any]) -> Spec:
    """A simulated test, from its name, a user's method or a dict of `oslr_test`'s options."""
    if isinstance(description, Method):
        return build_spec(method=description)
    if not isinstance(description, Mapping):
        check_choice("A procedure's name", description, NAMED)
        description = NAMED[description]
    for name in description:
        check_choice("A procedure's option", name, _PROCEDURE_OPTIONS)
    # Options with no method vary the paper's test, which is what stored studies mean by them.
    return build_spec(**{"method": PAPER_METHOD, **description})
