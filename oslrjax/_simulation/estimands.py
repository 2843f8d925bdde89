"""What a simulation estimates in each run, and the true values."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._inference import HAZARD_RATIO, HazardRatio, Spec
from .._models import REAL, Estimand, Layout, ParametricReference, estimated
from .._util import InputError, Note, caveat
from .performance import Scale, Truth
from .scenario import Scenario, setting_of

_FUNCTIONS = "survival|cumulative_hazard|hazard|density|quantile|restricted_mean"
_FORMS = (
    "estimands must be a dict from labels to functions of a curve, to pairs of such a function "
    "and its true value, or to text such as 'quantile(0.5)', 'survival(2)' or a parameter's name."
)


class Asked(NamedTuple):
    label: str
    estimand: Estimand
    # None to take it from the scenario.
    true: Any = None


@dataclass(frozen=True)
class _Written:
    """An estimand that was given as text, as in a study file."""

    name: str
    at: float | None

    def __call__(self, curve: Any) -> Any:
        if self.at is not None:
            return getattr(curve, self.name)(self.at)
        if self.name not in (params := curve.params):
            raise InputError(
                f"There is no estimand {self.name!r}. Use a parameter ({', '.join(params)}) or "
                "text such as 'quantile(0.5)'. A function of your own must be passed in: "
                "estimands= or --estimand FILE.py:NAME."
            )
        return params[self.name]

    def scale(self, fitted: ParametricReference) -> Scale:
        """That of `Curve.predict`, or for a parameter that of `Fit.summary`."""
        if self.at is None:
            domains = {parameter.name: parameter.domain for parameter in fitted.model.free}
            domain = domains.get(self.name, REAL)
            return Scale(domain.low, domain.high)
        if self.name == "survival":
            return Scale(0.0, 1.0, is_log_log=True)
        if self.name == "restricted_mean":
            return Scale(0.0, self.at)
        # Only `Curve.estimate` has an interval for a density, and that is symmetric.
        return Scale() if self.name == "density" else Scale(low=0.0)


def labelled_estimands(estimands: Any) -> tuple[Asked, ...] | None:
    """What `simulate` takes as `estimands`, checked."""
    if estimands is None:
        return None
    if not isinstance(estimands, Mapping):
        listed = estimands if isinstance(estimands, list | tuple) else [estimands]
        names = [x if isinstance(x, str) else getattr(x, "__name__", None) for x in listed]
        if len(set(names)) < len(names):
            raise InputError(_FORMS)
        estimands = dict(zip(names, listed, strict=True))
    return tuple(_asked(label, given) for label, given in estimands.items())


def _asked(label: Any, given: Any) -> Asked:
    is_pair = isinstance(given, list | tuple) and len(given) == 2
    function, true = given if is_pair else (given, None)
    try:
        if isinstance(function, str):
            match = re.fullmatch(rf"\s*({_FUNCTIONS})\((.*)\)\s*", function)
            function = _Written(match[1], float(match[2])) if match else _Written(function, None)
        true = None if true is None else tuple(np.ravel(np.asarray(true, float)).tolist())
    except (TypeError, ValueError):
        raise InputError(_FORMS) from None
    if not (isinstance(label, str) and callable(function)):
        raise InputError(_FORMS)
    return Asked(label, Estimand(function, f"The estimand {label}"), true)


class Targets(NamedTuple):
    """The rows of a table of performance, and the tests that give them."""

    labels: tuple[str, ...] = ()
    truths: tuple[Truth, ...] = ()
    tests: tuple[Estimand | HazardRatio, ...] = ()
    notes: tuple[Note, ...] = ()


def targets_of(
    asked: tuple[Asked, ...] | None,
    procedures: Iterable[tuple[str, Any]],
    scenario: Any,
    truth: ParametricReference | None,
    fitted: list[tuple[ParametricReference, Layout]],
) -> Targets:
    """`fitted` has a curve of the shape of each candidate's fits."""
    labels, truths, notes = list[str](), list[Truth](), list[Note]()
    tests: list[Estimand | HazardRatio] = []
    for label, estimand, given in asked or ():
        places, by_params = estimand.described(*fitted[0])
        if any(estimand.described(*other)[0] != places for other in fitted[1:]):
            raise InputError(f"{estimand.name} must give the same numbers for every candidate.")
        # Two families may have a `shape`, which then means two things.
        if given is None and truth and (not by_params or all(_alike(truth, x) for x, _ in fitted)):
            given = estimated(estimand, Layout.of_curve(truth), truth)[0].value.tolist()
        if given is not None and len(given) != len(places):
            raise InputError(
                f"{estimand.name} gives {len(places)} numbers, so it needs as many true values."
            )
        if given is None or not np.isfinite(given).all():
            text = (
                f"{estimand.name} has no finite true value here, so it has no bias or coverage. To "
                "state one, give the pair (function, true value)."
            )
            notes.append(caveat("no_true_value", text, estimand=label))
        # A function has the symmetric interval of `Curve.estimate`.
        function = estimand.function
        scale = function.scale(fitted[0][0]) if isinstance(function, _Written) else Scale()
        labels += [label + place for place in places]
        values = given or [np.nan] * len(places)
        truths += [Truth(value if np.isfinite(value) else np.nan, scale) for value in values]
        tests.append(estimand)
    if asked is not None and (ratio := _true_ratio(scenario)):
        for label, chosen in procedures:
            if isinstance(chosen, Spec) and _has_ratio(chosen):
                labels += [f"{label}: hazard ratio", f"{label}: log hazard ratio"]
                truths += [Truth(ratio), Truth(np.log(ratio))]
                tests.append(HazardRatio(chosen.replace(null_ratio=ratio)))
    return Targets(tuple(labels), tuple(truths), tuple(tests), tuple(notes))


def _alike(one: ParametricReference, other: ParametricReference) -> bool:
    first, second = one.model.declaration, other.model.declaration
    return (first.name, first.parameters) == (second.name, second.parameters)


def _true_ratio(scenario: Any) -> float | None:
    if not isinstance(scenario, Scenario) or scenario.trial is not None:
        return None
    ratios = {ratio for _, ratio in setting_of(scenario).ratios}
    return float(ratios.pop()) if len(ratios) == 1 else None


def _has_ratio(spec: Spec) -> bool:
    return spec.method.effect == HAZARD_RATIO and not (
        spec.is_combination or spec.reference == "controls"
    )
