"""Fitting and testing as pure functions, for your own `jit`, `vmap`, `grad` and sharding.

Nothing here raises on account of the data: a failure is a flag, and NaN in what depends on it.
Under a JAX transformation the functions compute in the precision that JAX is set to, so turn on
`jax_enable_x64`. Given plain values, they compute in float64 and return NumPy.
"""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ._data import (
    Cohort,
    Times,
    apply_weights,
    as_traceable,
    conversion_factor,
    cut_at,
    make_traced_cohort,
    read_time_metadata,
    select_numeric_columns,
    split_plain_formulas,
)
from ._fitting import Reason, check_targets, event_times, search_traced, timed_events
from ._inference import (
    HAZARD_RATIO,
    PAPER_METHOD,
    Diagnostics,
    Estimate,
    Method,
    Spec,
    Weight,
    adapt_to_reference,
    analyse,
    build_spec,
    is_coefficient,
    make_estimate,
    make_estimate_reference,
    match_test,
    read_layout,
)
from ._models import (
    ColumnNames,
    Curve,
    Family,
    Layout,
    Model,
    ParametricReference,
    check_family,
    is_tracing,
    pack,
    read_covariates,
)
from ._protocol import Capability
from ._references import as_reference
from ._runtime import Array, PyTree, in_float64, is_traced, suspend_strict_flags, to_numpy
from ._util import InputError, warn

__all__ = ["Estimate", "Reason", "TestResult", "fit", "oslr_test"]

# A cohort as the user gave it: the arguments of `make_traced_cohort`.
_Columns = dict[str, PyTree]
# It stands in for a number that may be traced, while the other options are checked.
_ANY_VALID_NUMBER = 0.25


class TestResult(NamedTuple):
    """O, E, the variances for each trial patient, and Z, which is negative for a benefit."""

    observed: Array
    expected: Array
    v1: Array
    v2: Array
    statistic: Array


def fit(
    family: Family,
    time: ArrayLike,
    event: ArrayLike | None = None,
    *,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    start: Mapping[str, ArrayLike] | None = None,
    upper: ArrayLike | None = None,
    covariates: Mapping[str, str] | None = None,
    data: PyTree = None,
) -> Estimate:
    """Fit a family to one cohort by maximum likelihood.

    Derivatives in the times, weights and covariates pass through the estimate by the implicit
    function theorem, in forward and reverse mode.

    Args:
        mask: False for a row that is only padding, whatever values it holds.
        weights: How many patients each row counts as.
        entry: Times of delayed entry.
        start: Values to start from, for any parameters. They are never required.
        upper: For interval censoring, as in `oj.fit`.
        covariates: Sums of columns, keyed by what they act on, as in {"ph": "age + sex"}.
        data: Those columns by name. They are numbers, and may be traced.

    It follows the search of `oj.fit`. As there, a fit on a boundary or a ridge is the limiting
    curve, and counts as `converged`. In place of a warning it has a `reason` above 0.

    >>> def rate(time):
    ...     return oj.core.fit(oj.families.exponential, time, time > 0).params["rate"]
    >>> print(jax.vmap(rate)(jnp.array([[1.0, 3.0], [4.0, 4.0]])).round(3))
    [0.5  0.25]
    """
    terms = split_plain_formulas(covariates, data)
    formulas = {target: ColumnNames(names) for target, names in terms.items()}
    check_targets(check_family(family), formulas)
    if not (family.model.free or formulas):
        raise InputError(f"Every parameter of {family.name} is fixed, so there is nothing to fit.")
    starts = dict(family.starts)
    starts |= {family.parameter(name).name: value for name, value in (start or {}).items()}
    layout = Layout.of(formulas, None)
    columns = _gather_columns(
        select_numeric_columns(data, layout.names),
        time=time,
        event=event,
        mask=mask,
        weights=weights,
        entry=entry,
        upper=upper,
    )
    kernel = functools.partial(_fit, layout.add_effects(family.model), layout, family.from_data)
    return _call(kernel, family.fixed, starts, columns)


def oslr_test(
    family: Family,
    estimate: Estimate | Curve,
    time: ArrayLike,
    event: ArrayLike,
    *,
    w: ArrayLike = 0.5,
    correct: bool = True,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    method: str | Method = PAPER_METHOD,
    t_max: ArrayLike | None = None,
    weight: Weight | str | None = None,
    variance: str = "model",
    null_ratio: ArrayLike = 1.0,
    between_study_sd: ArrayLike | None = None,
    data: PyTree = None,
) -> TestResult:
    """Test one trial against an estimate: Z = (O − E) / √(n (V1 + V2)).

    The arguments are those of `oj.oslr_test` and of `fit`. The numbers among them may be traced,
    and so may the constants of a weight or of your own method. The method is by default the
    paper's. `estimate` may also be a fit or a curve, together with its own `family`, and then
    brings all its errors. Z is NaN if it did not converge or the trial's data are invalid.

    >>> family = oj.families.exponential
    >>> estimate = oj.core.fit(family, [1.0, 3.0], [1, 1])
    >>> print(oj.core.oslr_test(family, estimate, [2.0, 6.0], [1, 0]).expected.round(3))
    4.0
    """
    check_family(family)
    spec = _build_traceable_spec(
        {"w": w, "t_max": t_max, "null_ratio": null_ratio, "between_study_sd": between_study_sd},
        method=method,
        correct=bool(correct),
        weight=weight,
        variance=variance,
    )
    gather_trial = functools.partial(
        _gather_columns, time=time, event=event, mask=mask, weights=weights, entry=entry
    )
    if isinstance(estimate, Estimate):
        layout = read_layout(estimate)
        if data is not None and not layout.formulas:
            raise InputError("data= was given, but this estimate has no covariates. Leave it out.")
        columns = gather_trial(select_numeric_columns(data, layout.names))
        model = layout.add_effects(family.model)
        # Whatever its parameters, an estimate can do what any curve of its model can.
        any_curve = ParametricReference.known(model, np.zeros(len(model.domains)), np.zeros(0))
        spec, _ = _match_test(spec, any_curve, columns)
        kernel = functools.partial(_test_estimate, model, layout)
        return _call(kernel, spec, _with_fixed_values(estimate, family), columns)

    reference = _check_curve(estimate, family)
    covariates = read_covariates(reference, data)
    columns = gather_trial(() if covariates is None else covariates.T)
    if conversion_factor(read_time_metadata(time).unit, reference.unit) != 1:
        raise InputError("The reference and the trial have different units of time. Convert one.")
    spec, reference = _match_test(adapt_to_reference(spec, reference), reference, columns)
    if reference.on_host and not is_traced(columns, spec):
        _warn_outside_scope(reference, spec, columns)
    if spec.variance == "sandwich":
        spec, reference = spec.replace(variance="model"), reference.with_sandwich()
    control = reference.controls if spec.method.refits else None
    return _call(_test, spec, reference, control, columns)


def _gather_columns(covariates: Iterable[ArrayLike], **columns: ArrayLike | None) -> _Columns:
    gathered = {name: as_traceable(column) for name, column in columns.items()}
    return gathered | {"covariates": [as_traceable(column) for column in covariates]}


def _with_fixed_values(estimate: Estimate, family: Family) -> Estimate:
    """An estimate that was made by hand need not repeat what its family has fixed."""
    coefficients = {name: value for name, value in estimate.params.items() if is_coefficient(name)}
    values = {name: value for name, value in estimate.params.items() if name not in coefficients}
    return estimate._replace(params=family.complete_values(values, check=False) | coefficients)


def _check_curve(curve: Curve, family: Family) -> ParametricReference:
    reference = as_reference(curve)
    if not isinstance(reference, ParametricReference) or reference.has_background:
        raise InputError(
            "oj.core takes an Estimate, or a family's curve with no population or background "
            f"hazard, so not {reference.title}. Use oj.oslr_test for this one.",
            kind="capability",
        )
    if reference.can(Capability.COMPETING):
        raise InputError("oj.core takes no competing event. Use oj.oslr_test.", kind="capability")

    def list_parameters(model: Model) -> list[str]:
        return [parameter.name for parameter in model.declaration.parameters]

    if list_parameters(reference.model) != list_parameters(family.model):
        raise InputError(f"This is no curve of {family.name}. Pass its own family: fit.family.")
    return reference


def _build_traceable_spec(numbers: dict[str, ArrayLike | None], **options: Any) -> Spec:
    """A number that is traced or out of range cannot be refused here, and makes Z NaN."""
    defaults = {"w": 0.5, "null_ratio": 1.0}
    for name, value in numbers.items():
        if value is not None and (is_traced(value) or value != defaults.get(name)):
            options[name] = _ANY_VALID_NUMBER
    spec = build_spec(**options)
    method = spec.method
    if spec.resamples or spec.is_combination:
        kind = "bootstrap" if spec.resamples else "max-combo test"
        raise InputError(f"oj.core gives Z and no p-value, so it has no {kind}. Use oj.oslr_test.")
    if Capability.COMPETING in method.requires:
        raise InputError(
            f"oj.core takes no competing event, so it has no method={method.name!r}. Use "
            "oj.oslr_test.",
            option="method",
        )
    if method.keeps_to_controls or not method.uses_curve:
        raise InputError(
            "oj.core tests against the curve as it is given, so it has no "
            f"method={method.name!r}. Use oj.oslr_test, or method='calibrated'.",
            option="method",
        )
    return spec.replace(**numbers)


def _match_test(
    spec: Spec, reference: ParametricReference, columns: _Columns
) -> tuple[Spec, ParametricReference]:
    """`match_test` reads only the trial's length and which columns it has, so ones stand in."""
    ones = np.ones(np.shape(columns["time"]))
    has_weights = columns["mask"] is not None or columns["weights"] is not None
    trial = Cohort(times=Times.of(ones), event=ones > 0, weight=ones if has_weights else None)
    diagnostics = Diagnostics()
    spec, matched = match_test(spec, reference, trial, diagnostics, is_primary=True)
    for note in diagnostics.warnings:
        warn(note)
    assert isinstance(matched, ParametricReference)
    return spec, matched


@in_float64
def _warn_outside_scope(reference: ParametricReference, spec: Spec, columns: _Columns) -> None:
    trial, is_valid = to_numpy(make_traced_cohort(**columns))
    if is_valid and np.any(trial.weight * trial.time):
        for note in reference.diagnose(cut_at(trial, spec.t_max)):
            if note.is_warning:
                warn(note)


def _call(kernel: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Within the user's trace if there is one, and else in float64 with NumPy for a result."""
    # A traced constant of a weight or a method is in no argument's arrays, but the trace shows.
    if not (is_traced(arguments) or is_tracing()):
        return to_numpy(in_float64(kernel)(*arguments))
    tracers: Sequence[jax.Array] = list(filter(is_traced, jax.tree.leaves(arguments)))
    for mesh in (jax.typeof(tracer).sharding.mesh for tracer in tracers):
        if mesh.explicit_axes:
            # On such axes every step would have to name its sharding, so XLA is left to infer it.
            with jax.sharding.use_abstract_mesh(mesh):
                inferred = jax.sharding.auto_axes(kernel, out_sharding=jax.P())
                return suspend_strict_flags(inferred)(*jax.tree.map(jnp.asarray, arguments))
    return suspend_strict_flags(kernel)(*arguments)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _fit(
    model: Model,
    layout: Layout,
    from_data: Callable[..., dict[str, Array]] | None,
    fixed: dict[str, Array],
    starts: dict[str, Array],
    columns: _Columns,
) -> Estimate:
    """`from_data` is the family's rule for any knots and starts that depend on the cohort."""
    cohort, is_valid = make_traced_cohort(**columns)
    assert cohort.weight is not None
    is_valid &= ~jnp.any(cohort.event & (cohort.time == 0))
    is_event = timed_events(cohort) & (cohort.weight > 0)
    derived = from_data(event_times(cohort), is_event, cohort.weight) if from_data else {}
    values = {name: jnp.asarray(value, float) for name, value in (derived | starts | fixed).items()}

    starts_by_position: dict[int, Array] = {}
    position = 0
    for parameter in model.free:
        if parameter.name in values:
            working = parameter.domain.working(values[parameter.name])
            elements = jnp.broadcast_to(working, parameter.shape).ravel()
            starts_by_position |= dict(enumerate(elements, position))
        position += parameter.size
    constants = jnp.asarray(pack(model.fixed_parameters, values), float)
    curve, reason = search_traced(model, starts_by_position, constants, cohort)
    return make_estimate(curve, layout, jnp.where(is_valid, reason, Reason.INVALID_DATA.value))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _test_estimate(
    model: Model, layout: Layout, spec: Spec, estimate: Estimate, columns: _Columns
) -> TestResult:
    reference = make_estimate_reference(model, layout, estimate)
    return _test(spec, reference, None, columns, estimate.converged)


@jax.jit
def _test(
    spec: Spec,
    reference: ParametricReference,
    control: Cohort | None,
    columns: _Columns,
    converged: Array | bool = True,
) -> TestResult:
    trial, is_valid = make_traced_cohort(**columns)
    outcome = analyse(spec, reference, trial, control)
    is_valid &= converged & (spec.w >= 0) & (spec.w <= 1) & (spec.null_ratio > 0)
    if spec.between_study_sd is not None:
        is_valid &= spec.between_study_sd >= 0
    if not reference.can(Capability.EXTRAPOLATE):
        latest = spec.t_max if spec.method.needs_t_max else outcome.comparison.trial.time.max()
        is_valid &= jnp.asarray(latest) <= reference.scope.last

    def if_valid(value: Array | float) -> Array:
        return jnp.where(is_valid, value, jnp.nan)

    patients = apply_weights(jnp.ones_like(trial.times.value), trial).sum()
    # Counts are sums over patients, and a restricted mean is an average.
    per_patient = 1 / patients if spec.method.effect == HAZARD_RATIO else patients
    counts, variances = outcome.counts_at(0.0), outcome.variances()
    return TestResult(
        observed=counts.observed[0],
        expected=if_valid(counts.expected[0]),
        v1=if_valid(variances.trial[0] * per_patient),
        v2=if_valid(variances.reference[0] * per_patient if spec.correct else 0.0),
        statistic=if_valid(outcome.test().z),
    )
