"""What a simulation estimates in each run, and the true values that it is judged against.

An estimand is a function of the fitted curve, such as its median. Beside those that the user asks
for, each procedure estimates the hazard ratio. `performance.py` sums up how well they do.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._fitting import BatchFitter
from .._inference import HAZARD_RATIO, HazardRatio, Spec, Test
from .._models import REAL, Estimand, Layout, ParametricReference, TracedCurve, evaluate_estimand
from .._protocol import Capability
from .._runtime import Array, PyTree
from .._util import InputError, Note, by_interface, caveat
from .generator import CohortGenerator
from .performance import Scale, Target
from .scenario import Scenario, derive_setting

# A function of a curve or a text such as "quantile(0.5)", alone or with its true value.
_Function: TypeAlias = str | Callable[[TracedCurve], PyTree]
_EstimandArgument: TypeAlias = _Function | tuple[_Function, ArrayLike]
EstimandsArgument: TypeAlias = (
    _Function | Sequence[_Function] | Mapping[str, _EstimandArgument] | None
)

_FUNCTION_CALL = re.compile(
    r"\s*(survival|cumulative_hazard|hazard|density|quantile|restricted_mean)\((.*)\)\s*"
)


class EstimandRequest(NamedTuple):
    """An estimand that the user asked for. Its `true` values are None unless they were stated."""

    label: str
    estimand: Estimand
    true: tuple[float, ...] | None = None


@dataclass(frozen=True)
class _NamedEstimand:
    """An estimand that was given as text: a function of the curve `at` a point, or a parameter."""

    name: str
    at: float | None

    def __call__(self, curve: TracedCurve) -> Array:
        if self.at is not None:
            return getattr(curve, self.name)(self.at)
        if self.name not in curve.params:
            how = by_interface(python="estimands=", shell="--estimand FILE.py:NAME")
            raise InputError(
                f"There is no estimand {self.name!r}. Use a parameter ({', '.join(curve.params)}) "
                f"or text such as 'quantile(0.5)'. A function of your own must be passed in: "
                f"{how}.",
                option="estimands",
            )
        return curve.params[self.name]

    def choose_scale(self, fit: ParametricReference) -> Scale:
        """The scale of the interval that `Curve.predict` or `Fit.summary` would give."""
        if self.at is None:
            domains = {parameter.name: parameter.domain for parameter in fit.model.free}
            domain = domains.get(self.name, REAL)
            return Scale(low=domain.low, high=domain.high)
        if self.name == "survival":
            return Scale(low=0.0, high=1.0, is_log_log=True)
        if self.name == "restricted_mean":
            return Scale(low=0.0, high=self.at)
        # Only `Curve.estimate` has an interval for a density, and that is symmetric.
        return Scale() if self.name == "density" else Scale(low=0.0)


def parse_estimands(estimands: EstimandsArgument) -> tuple[EstimandRequest, ...] | None:
    """Check what `simulate` takes as `estimands`. In a list, each is labelled by its own name."""
    if estimands is None:
        return None
    if isinstance(estimands, Mapping):
        return tuple(_parse_estimand(label, entry) for label, entry in estimands.items())
    listed = estimands if isinstance(estimands, list | tuple) else [estimands]
    labels = [
        entry if isinstance(entry, str) else getattr(entry, "__name__", None) for entry in listed
    ]
    if len(set(labels)) < len(labels):
        raise _wrong_form()
    return tuple(map(_parse_estimand, labels, listed))


def _parse_estimand(label: object, entry: Any) -> EstimandRequest:
    is_pair = isinstance(entry, list | tuple) and len(entry) == 2
    function, true = entry if is_pair else (entry, None)
    try:
        if isinstance(function, str):
            if call := _FUNCTION_CALL.fullmatch(function):
                function = _NamedEstimand(name=call[1], at=float(call[2]))
            else:
                function = _NamedEstimand(name=function, at=None)
        if true is not None:
            true = tuple(np.asarray(true, float).ravel().tolist())
    except (TypeError, ValueError):
        raise _wrong_form() from None
    if not (isinstance(label, str) and callable(function)):
        raise _wrong_form()
    estimand = Estimand(function, f"The estimand {label}")
    return EstimandRequest(label=label, estimand=estimand, true=true)


def _wrong_form() -> InputError:
    return InputError(
        "estimands must be a dict from labels to functions of a curve, to pairs of such a function "
        "and its true value, or to text such as 'quantile(0.5)', 'survival(2)' or a parameter's "
        "name.",
        option="estimands",
    )


class Measurements(NamedTuple):
    """What each run estimates.

    Attributes:
        quantities: What is computed. Each gives one or more of the targets, in their order.
        targets: The rows of the table of performance.
    """

    quantities: list[Estimand | HazardRatio]
    targets: list[Target]
    notes: list[Note]


def plan_measurements(
    requests: Sequence[EstimandRequest] | None,
    procedures: Iterable[tuple[str, Test]],
    scenario: Scenario | CohortGenerator,
    truth: ParametricReference | None,
    fitters: Sequence[BatchFitter],
) -> Measurements:
    """List the requested estimands, and then the hazard ratios. With no requests there is none."""
    plan = Measurements(quantities=[], targets=[], notes=[])
    if requests is None:
        return plan
    for request in requests:
        targets = _list_targets(request, truth, fitters)
        plan.quantities.append(request.estimand)
        plan.targets.extend(targets)
        if any(np.isnan(target.true) for target in targets):
            text = (
                f"{request.estimand.name} has no finite true value here, so it has no bias or "
                "coverage. To state one, give the pair (function, true value)."
            )
            plan.notes.append(caveat("no_true_value", text, estimand=request.label))

    ratio = _find_true_ratio(scenario)
    for label, test in procedures:
        if ratio is not None and isinstance(test, Spec) and _estimates_ratio(test):
            # Its interval covers the true ratio just where its test of that ratio does not reject.
            plan.quantities.append(HazardRatio(test.replace(null_ratio=ratio)))
            plan.targets.append(Target(label=f"{label}: hazard ratio", true=ratio))
            plan.targets.append(Target(label=f"{label}: log hazard ratio", true=np.log(ratio)))
    return plan


def _list_targets(
    request: EstimandRequest, truth: ParametricReference | None, fitters: Sequence[BatchFitter]
) -> list[Target]:
    """Make a target of each number that an estimand gives."""
    estimand = request.estimand
    fits = [_make_placeholder_fit(fitter) for fitter in fitters]
    descriptions = [
        estimand.list_outputs(fit, Layout.of(fitter.designs, fitter.basis))
        for fit, fitter in zip(fits, fitters, strict=True)
    ]
    suffixes, reads_parameters = descriptions[0]
    if any(other != suffixes for other, _ in descriptions):
        raise InputError(
            f"{estimand.name} must give the same numbers for every candidate.", option="estimands"
        )

    true_values: Sequence[float] | None = request.true
    if true_values is None and truth is not None:
        # Two families may both have a `shape`, which then means two things.
        is_comparable = not reads_parameters or all(_are_one_family(truth, fit) for fit in fits)
        if is_comparable:
            true_values = evaluate_estimand(estimand, Layout.of_curve(truth), truth)[
                0
            ].value.tolist()
    if true_values is None:
        true_values = [np.nan] * len(suffixes)
    if len(true_values) != len(suffixes):
        raise InputError(
            f"{estimand.name} gives {len(suffixes)} numbers, so it needs as many true values.",
            option="estimands",
        )

    # A user's function has the symmetric interval of `Curve.estimate`.
    function = estimand.function
    scale = function.choose_scale(fits[0]) if isinstance(function, _NamedEstimand) else Scale()
    return [
        Target(
            label=request.label + suffix, true=true if np.isfinite(true) else np.nan, scale=scale
        )
        for suffix, true in zip(suffixes, true_values, strict=True)
    ]


def _make_placeholder_fit(fitter: BatchFitter) -> ParametricReference:
    """Make a curve with the shapes of a family's fits, on which an estimand can be traced."""
    model = fitter.model
    constants = np.ones(sum(parameter.size for parameter in model.fixed_parameters))
    return ParametricReference.known(model, np.zeros(len(model.domains)), constants)


def _are_one_family(curve: ParametricReference, other: ParametricReference) -> bool:
    first, second = curve.model.declaration, other.model.declaration
    return first.name == second.name and first.parameters == second.parameters


def _find_true_ratio(scenario: Scenario | CohortGenerator) -> float | None:
    """The scenario's hazard ratio, if it has one that is constant."""
    if not isinstance(scenario, Scenario) or scenario.trial is not None:
        return None
    ratios = {ratio for _, ratio in derive_setting(scenario).ratios}
    return float(ratios.pop()) if len(ratios) == 1 else None


def _estimates_ratio(spec: Spec) -> bool:
    """Whether a test estimates the scenario's ratio. Gray's is of subdistribution hazards."""
    if Capability.COMPETING in spec.method.requires:
        return False
    is_two_sample = spec.reference == "controls"
    return spec.method.effect == HAZARD_RATIO and not spec.is_combination and not is_two_sample
