"""Fitting and testing as pure functions, for your own `jit`, `vmap`, `grad` and sharding.

Nothing here raises on account of the data: a failure is a flag, and NaN in what depends on it.
Under a JAX transformation the functions compute in the precision that JAX is set to, so turn on
`jax_enable_x64`. Given plain values, they compute in float64 and return NumPy.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ._data import (
    Cohort,
    Columns,
    Times,
    apply_weights,
    conversion_factor,
    cut_at,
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
    Spec,
    analyse,
    build_spec,
    estimate_of,
    layout_of,
    match_test,
    reference_from,
)
from ._models import (
    Family,
    Layout,
    Model,
    Names,
    ParametricReference,
    check_family,
    column_names,
    pack,
)
from ._protocol import Capability
from ._references import as_reference
from ._runtime import Array, in_float64, is_traced, suspend_strict_flags, to_numpy
from ._util import InputError, warn

__all__ = ["Estimate", "Reason", "TestResult", "fit", "oslr_test"]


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
    data: Any = None,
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
    designs = {target: Names(own) for target, own in split_plain_formulas(covariates, data).items()}
    check_targets(check_family(family), designs)
    layout = Layout.of(designs, None)
    if not (family._model.free or designs):
        raise InputError(f"Every parameter of {family.name} is fixed, so there is nothing to fit.")
    starts = dict(family._starts) | {
        family._parameter(name).name: x for name, x in (start or {}).items()
    }
    named = select_numeric_columns(data, layout.names)
    columns = Columns.of(time, event, mask, weights, entry, upper, covariates=named)
    kernel = functools.partial(_fit, layout.model_of(family._model), layout, family.from_data)
    return _call(kernel, family.fixed, starts, columns)


def oslr_test(
    family: Family,
    estimate: Estimate,
    time: ArrayLike,
    event: ArrayLike,
    *,
    w: ArrayLike = 0.5,
    correct: bool = True,
    mask: ArrayLike | None = None,
    weights: ArrayLike | None = None,
    entry: ArrayLike | None = None,
    method: str = PAPER_METHOD,
    t_max: ArrayLike | None = None,
    weight: Any = None,
    variance: str = "model",
    null_ratio: ArrayLike = 1.0,
    between_study_sd: ArrayLike | None = None,
    data: Any = None,
) -> TestResult:
    """Test one trial against an estimate: Z = (O − E) / √(n (V1 + V2)).

    The arguments are those of `oj.oslr_test` and of `fit`, and the numbers among them may be
    traced. The method is by default the paper's.
    `estimate` may also be a fit or a curve, together with its own `family`, and then brings all its
    errors. Z is NaN if it did not converge or the trial's data are invalid.

    >>> family = oj.families.exponential
    >>> estimate = oj.core.fit(family, [1.0, 3.0], [1, 1])
    >>> print(oj.core.oslr_test(family, estimate, [2.0, 6.0], [1, 0]).expected.round(3))
    4.0
    """
    model, given = check_family(family)._model, (time, event, mask, weights, entry)
    numbers = {"w": w, "t_max": t_max, "null_ratio": null_ratio}
    numbers["between_study_sd"] = between_study_sd
    spec = _spec(numbers, method=method, correct=bool(correct), weight=weight, variance=variance)
    if isinstance(estimate, Estimate):
        layout = layout_of(estimate)
        if data is not None and not layout.designs:
            raise InputError("data= was given, but this estimate has no covariates. Leave it out.")
        model = layout.model_of(model)
        columns = Columns.of(*given, covariates=select_numeric_columns(data, layout.names))
        theta = np.zeros(len(model.domains))
        spec = _supported(spec, ParametricReference.known(model, theta, theta[:0]), columns)[0]
        coefficients = {name: x for name, x in estimate.params.items() if ":" in name}
        own = {name: x for name, x in estimate.params.items() if ":" not in name}
        whole = estimate._replace(params=family._complete(own, check=False) | coefficients)
        return _call(functools.partial(_test_estimate, model, layout), spec, whole, columns)
    reference = as_reference(estimate)
    if not isinstance(reference, ParametricReference) or reference.has_background:
        raise InputError(
            "oj.core takes an Estimate, or a curve with no population or background hazard, and "
            "no Nelson-Aalen reference. Use oj.oslr_test for this one."
        )
    columns = Columns.of(*given, covariates=_covariates(reference, data))
    if [p.name for p in reference.model.declaration.parameters] != [
        p.name for p in model.declaration.parameters
    ]:
        raise InputError(f"This is no curve of {family.name}. Pass its own family: fit.family.")
    if conversion_factor(read_time_metadata(time).unit, reference.scope.time_metadata.unit) != 1:
        raise InputError("The reference and the trial have different units of time. Convert one.")
    spec, reference = _supported(spec, reference, columns)
    if not is_traced(columns, spec):
        _warn_outside_scope(reference, spec, columns)
    if spec.variance == "sandwich":
        spec, reference = spec.replace(variance="model"), reference.with_sandwich()
    control = reference.controls if spec.method.refits else None
    return _call(_test, spec, reference, control, columns)


def _covariates(reference: ParametricReference, data: Any) -> Any:
    """The columns that a fit's kernels need. No formula can be applied to traced data."""
    if not (reference.formulas and isinstance(data, Mapping) and is_traced(dict(data))):
        rows = in_float64(reference.covariates)(data)
        return () if rows is None else rows.T
    own = select_numeric_columns(data, column_names(reference.formulas))
    return reference.basis.transform(jnp.stack(own, axis=-1)).T if reference.basis else own


def _spec(numbers: dict[str, Any], **options: Any) -> Spec:
    """A number that is traced or out of range cannot be refused here, and makes Z NaN."""
    usual = {"w": 0.5, "null_ratio": 1.0}
    stand_ins: dict[str, Any] = {
        name: 0.25
        for name, value in numbers.items()
        if value is not None and (is_traced(value) or value != usual.get(name))
    }
    spec = build_spec(**options, **stand_ins)
    if spec.resamples or spec.is_combination:
        kind = "bootstrap" if spec.resamples else "max-combo test"
        raise InputError(f"oj.core gives Z and no p-value, so it has no {kind}. Use oj.oslr_test.")
    if spec.method.keeps_to_controls or not spec.method.uses_curve:
        raise InputError(
            "oj.core tests against the curve as it is given, so it has no "
            f"method={spec.method.name!r}. Use oj.oslr_test, or method='calibrated'."
        )
    return spec.replace(**numbers)


def _supported(
    spec: Spec, reference: ParametricReference, columns: Columns
) -> tuple[Spec, ParametricReference]:
    ones = np.ones(np.shape(columns.time))
    shape = Cohort(
        Times.of(ones), ones > 0, None if columns.mask is columns.weights is None else ones
    )
    return match_test(spec, reference, shape, Diagnostics(), is_primary=True)


@in_float64
def _warn_outside_scope(reference: ParametricReference, spec: Spec, columns: Columns) -> None:
    rows, valid = to_numpy(columns.rows())
    if valid and np.any(rows.weight * rows.time):
        for note in reference.diagnose(cut_at(rows, spec.t_max)):
            if note.is_warning:
                warn(note)


def _call(kernel: Callable[..., Any], *arrays: Any) -> Any:
    if is_traced(arrays):
        types = (jax.typeof(leaf) for leaf in jax.tree.leaves(arrays) if is_traced(leaf))
        for mesh in {own.sharding.mesh for own in types if own.sharding.mesh.explicit_axes}:
            # On such axes every step would have to name its sharding, so XLA is left to infer it.
            with jax.sharding.use_abstract_mesh(mesh):
                inferred = jax.sharding.auto_axes(kernel, out_sharding=jax.P())
                return suspend_strict_flags(inferred)(*jax.tree.map(jnp.asarray, arrays))
        return suspend_strict_flags(kernel)(*arrays)
    return to_numpy(in_float64(kernel)(*arrays))


def _floats(values: Mapping[str, Any]) -> dict[str, Array]:
    return {name: jnp.asarray(value, float) for name, value in values.items()}


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _fit(
    model: Model, layout: Layout, from_data: Any, fixed: Any, starts: Any, columns: Columns
) -> Estimate:
    rows, valid = columns.rows()
    valid &= ~jnp.any(rows.event & (rows.time == 0))
    counted = timed_events(rows) & (rows.weight > 0)  # type: ignore[operator]
    placed = from_data(event_times(rows), counted, rows.weight) if from_data else {}
    values = _floats(placed | starts | fixed)
    given: dict[int, Array] = {}
    first = 0
    for p in model.free:
        if p.name in values:
            own = jnp.broadcast_to(p.domain.working(values[p.name]), p.shape).ravel()
            given |= dict(enumerate(own, first))
        first += p.size
    constants = jnp.asarray(pack(model.held, values), float)
    found, reason = search_traced(model, given, constants, rows)
    reason = jnp.where(valid, reason, Reason.INVALID_DATA.value)
    return estimate_of(found, layout, reason)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _test_estimate(
    model: Model, layout: Layout, spec: Spec, estimate: Estimate, columns: Columns
) -> TestResult:
    reference = reference_from(model, layout, estimate)
    return _test(spec, reference, None, columns, estimate.converged)


@jax.jit
def _test(
    spec: Spec,
    reference: ParametricReference,
    control: Cohort | None,
    columns: Columns,
    converged: Any = True,
) -> TestResult:
    rows, usable = columns.rows()
    outcome = analyse(spec, reference, rows, control)
    usable &= converged & (spec.w >= 0) & (spec.w <= 1) & (spec.null_ratio > 0)
    if spec.between_study_sd is not None:
        usable &= spec.between_study_sd >= 0
    if not reference.can(Capability.EXTRAPOLATE):
        last = outcome.comparison.trial.time.max()
        usable &= (spec.t_max if spec.method.needs_t_max else last) <= reference.scope.last
    n = apply_weights(jnp.ones_like(rows.times.value), rows).sum()
    per_patient = 1 / n if spec.method.effect == HAZARD_RATIO else n
    counts, (own, of_reference, _) = outcome.counts_at(0.0), outcome.variances()
    parts = counts.expected[0], own[0] * per_patient, spec.correct * of_reference[0] * per_patient
    return TestResult(
        counts.observed[0], *(jnp.where(usable, x, jnp.nan) for x in (*parts, outcome.test().z))
    )
