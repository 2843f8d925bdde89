"""`Curve`: one survival curve, known or estimated, as users see it.

Its values and intervals come from `predictions.py`, and under a JAX transformation from
`TracedCurve`.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._formula import TableLike
from .._protocol import Capability
from .._runtime import (
    Array,
    PyTree,
    copy_read_only,
    in_float64,
    is_traced,
    namespace,
    suspend_strict_flags,
    to_numpy,
)
from .._util import (
    ConvergenceError,
    Displayed,
    InputError,
    Table,
    as_times,
    check_choice,
    check_count,
    warn,
)
from . import functions
from .competing import CompetingCause
from .covariates import coefficient_names, list_effects
from .estimand import Estimand, evaluate_estimand
from .functions import (
    survival_from_cumulative,
)
from .known import CurveReference
from .layout import Layout
from .model import Model
from .parameters import unpack
from .predictions import (
    check_within_curve,
    evaluate_incidence,
    evaluate_on_host,
    form_intervals,
    normal_quantile,
    tabulate_prediction,
    trace_incidence,
)
from .traced_curve import TracedCurve, is_tracing

if TYPE_CHECKING:
    import pandas as pd

    from .families import Family

C = TypeVar("C", bound="Curve")
_QUANTITIES = ("survival", "cumulative_hazard", "hazard", "quantile", "restricted_mean")
_INCIDENCE = "cumulative_incidence"
# Of a curve with a competing event, these would describe a world without that event.
_WITHOUT_COMPETING = ("survival", "density", "quantile", "restricted_mean")
MAX_SAMPLE = 10**8


@dataclass(frozen=True)
class _Structure:
    """What a curve keeps besides its arrays when JAX takes it apart. It keys compiled code.

    Every curve has its own copy of its family, so families count as equal by what they compute.
    """

    family: "Family" = dataclasses.field(compare=False)
    model: Model
    fixed_values: tuple[tuple[str, bytes | int], ...]
    layout: Layout
    has_background: bool

    @classmethod
    def of(cls, family: "Family", layout: Layout, has_background: bool) -> "_Structure":
        fixed_values = tuple(
            (name, id(value) if is_traced(value) else np.asarray(value, float).tobytes())
            for name, value in sorted(family.fixed_values.items())
        )
        return cls(family, family.model, fixed_values, layout, has_background)


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Curve(Displayed):
    """A survival curve. `family.at(...)` makes a known one, and a fit is an estimated one.

    With covariates, `data` gives them: one row for all values of `t`, or one row for each.
    `survived` is likewise a time to which the patient is known to have survived. Times, quantiles
    and means then still count from the origin.

    With a competing event, the parameters and the hazard are those of the first cause, and
    `cumulative_incidence` takes the place of survival.

    A curve is a JAX pytree, and its functions and `params` work under `jit`, `vmap` and `grad`.
    There they compute in JAX's own precision, and can neither check a value nor warn. What comes
    out of a transformation is a `Curve` with the parameters and their errors, but no controls.
    """

    family: "Family"
    _reference: CurveReference
    _competing: "Curve | None" = None

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node_class(cls)

    def tree_flatten(self) -> tuple[tuple[PyTree, ...], _Structure]:
        """Its arrays are all floats, so that `grad` takes it. A fit that failed has NaN."""
        reference = self._reference.replace(reason=None)
        try:
            self._check_usable()
        except ConvergenceError:
            reference = reference.replace(theta=np.full_like(reference.theta, np.nan))
        structure = _Structure.of(self.family, self._layout, reference.has_background)
        return (jax.tree.map(_cast_to_float, reference), self._competing), structure

    @classmethod
    def tree_unflatten(cls, structure: _Structure, children: tuple[PyTree, ...]) -> "Curve":
        reference, competing = children
        # JAX also rebuilds a tree around stand-ins for its parts, such as `in_axes`.
        if isinstance(reference, CurveReference):
            reference = structure.layout.restore(reference)
            reference = reference.replace(has_background=structure.has_background)
        curve = Curve(family=structure.family, _reference=reference, _competing=competing)
        vars(curve)["_layout"] = structure.layout
        return curve

    @functools.cached_property
    def _layout(self) -> Layout:
        return Layout.of_curve(self._reference)

    @property
    def causes(self) -> tuple["Curve", ...]:
        """An ordinary curve for the event, and one for any event that competes with it."""
        if self._competing is None:
            return (self,)
        components = self._reference.variance_components
        others = tuple(each for each in components if not isinstance(each, CompetingCause))
        reference = self._reference.replace(variance_components=others)
        return dataclasses.replace(self, _reference=reference, _competing=None), self._competing

    @property
    def unit(self) -> str | None:
        """The unit of time, such as "months", if it was stated."""
        return self._reference.unit

    @property
    def params(self) -> dict[str, Any]:
        """The parameters on their natural scale, and any coefficients."""
        reference, theta = self._reference, self._reported_theta
        with np.errstate(over="ignore"):
            values = {**self.family.fixed_values, **unpack(reference.model.free, theta)}
        if is_traced(reference.constants, values):
            values |= unpack(reference.model.fixed_parameters, reference.constants)
        params = {}
        for parameter in self.family.declaration.parameters:
            if not parameter.setting:
                value = values[parameter.name]
                params[parameter.name] = value if is_traced(value) else copy_read_only(value)
        names = coefficient_names(self._reference.formulas)
        return params | dict(zip(names, theta[theta.size - len(names) :], strict=True))

    def cumulative_hazard(
        self, t: ArrayLike, *, data: TableLike | None = None, survived: ArrayLike | None = None
    ) -> Array:
        """Λ(t), which is −log S(t)."""
        return self._evaluate(functions.cumulative_hazard, t, data, survived)[0]

    def hazard(
        self, t: ArrayLike, *, data: TableLike | None = None, survived: ArrayLike | None = None
    ) -> Array:
        """The rate of events at `t` among those who have reached it."""
        return self._evaluate(functions.hazard, t, data, survived)[0]

    def survival(
        self, t: ArrayLike, *, data: TableLike | None = None, survived: ArrayLike | None = None
    ) -> Array:
        """The chance of no event by `t`."""
        self._refuse_if_competing("survival")
        if is_tracing():
            return jax.numpy.exp(-self.cumulative_hazard(t, data=data, survived=survived))
        cumulative = functools.partial(self.cumulative_hazard, data=data, survived=survived)
        return survival_from_cumulative(cumulative, as_times("t", t))

    def cumulative_incidence(
        self, t: ArrayLike, *, data: TableLike | None = None, survived: ArrayLike | None = None
    ) -> Array:
        """The chance of the event by `t`, and before any competing one."""
        if self._competing is None:
            cumulative = self.cumulative_hazard(t, data=data, survived=survived)
            return -namespace(cumulative).expm1(-cumulative)
        cause, other = reference_of(self), reference_of(self._competing)
        if is_tracing():
            return trace_incidence(cause, other, t, data, survived)
        return evaluate_incidence(cause, other, t, data, survived)[0]

    def density(
        self, t: ArrayLike, *, data: TableLike | None = None, survived: ArrayLike | None = None
    ) -> Array:
        """The density of the event's time, which is the hazard times survival."""
        return self._evaluate(functions.density, t, data, survived)[0]

    def quantile(
        self, p: ArrayLike, *, data: TableLike | None = None, survived: ArrayLike | None = None
    ) -> Array:
        """The time by which a share `p` has had the event; infinite if that never happens."""
        return self._evaluate(functions.quantile, p, data, survived)[0]

    def restricted_mean(
        self, t: ArrayLike, *, data: TableLike | None = None, survived: ArrayLike | None = None
    ) -> Array:
        """The area under the survival curve from 0 to `t`."""
        return self._evaluate(functions.restricted_mean, t, data, survived)[0]

    def sample(
        self,
        size: int,
        *,
        seed: int | jax.Array,
        data: TableLike | None = None,
        survived: ArrayLike | None = None,
    ) -> np.ndarray:
        """Simulated event times; infinite for the cured. `seed` may also be a key of JAX's."""
        size = check_count("size", size, 1, MAX_SAMPLE)
        if isinstance(seed, jax.Array):
            draw = _draw_uniform if is_tracing() else in_float64(_draw_uniform)
            shares = draw(seed, size)
            return self._evaluate(functions.quantile, shares, data, survived, at_limits=False)[0]
        generator = np.random.default_rng(check_count("seed", seed, 0))
        shares = generator.random(size)
        return self._evaluate(functions.quantile, shares, data, survived, at_limits=False)[0]

    @in_float64
    def predict(
        self,
        quantity: str,
        at: ArrayLike,
        *,
        data: TableLike | None = None,
        level: float = 0.95,
        survived: ArrayLike | None = None,
    ) -> "pd.DataFrame":
        """A table of estimates with standard errors and delta-method intervals.

        `quantity` is "survival", "cumulative_incidence", "cumulative_hazard", "hazard", "quantile"
        or "restricted_mean". Intervals are symmetric in log(−log S) for survival and for one minus
        the incidence, in the logit of the share of `t` for the restricted mean, and in the log
        otherwise. They are NaN where the data cannot tell.
        """
        import pandas as pd

        check_choice("quantity", quantity, (*_QUANTITIES, _INCIDENCE))
        if quantity == _INCIDENCE:
            return pd.DataFrame(self._predict_incidence(at, data, survived, level))
        self._refuse_if_competing(quantity)
        columns = tabulate_prediction(reference_of(self), quantity, at, data, survived, level)
        return pd.DataFrame(columns)

    @in_float64
    def estimate(self, function: Callable[..., Any], *, level: float = 0.95) -> "pd.DataFrame":
        """Any function of the curve, with its standard error and a delta-method interval.

        It is written in JAX with this curve's methods and `params`, and gives a row for each
        number that it returns. The interval is symmetric, so return a logarithm if that suits it.

        >>> fit = oj.fit(oj.families.exponential, [1, 2, 4, 9], [1, 1, 1, 1])
        >>> print(fit.estimate(lambda curve: 1 / curve.params["rate"]).round(2))
           estimate   se  lower  upper
        0       4.0  2.0   0.08   7.92
        """
        import pandas as pd

        self._refuse_if_competing("estimate")
        reference, z, estimand = reference_of(self), normal_quantile(level), Estimand(function)
        layout = Layout.of_curve(reference)
        paths = estimand.list_outputs(reference, layout)[0]
        (value, se), spans = to_numpy(evaluate_estimand(estimand, layout, reference))
        times = spans[spans[1] > 0].ravel()
        check_within_curve(reference, times)
        for note in reference.scope.diagnose_times(times):
            warn(note)
        columns = {"estimate": value, "se": se, "lower": value - z * se, "upper": value + z * se}
        names = [path[1:-1].replace("][", " ") for path in paths]
        has_names = any(name and not name.isdigit() for name in names)
        return pd.DataFrame(columns, index=names if has_names else None)

    def __getstate__(self) -> dict[str, Any]:
        # The family brings its model along, and a built-in one then shares our compiled code.
        return vars(self) | {"_reference": self._reference.replace(model=None)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        reference = state["_reference"]
        model = state["family"].model.with_effects(list_effects(reference.formulas))
        vars(self).update(state, _reference=reference.replace(model=model))

    @property
    def _reported_theta(self) -> np.ndarray:
        reference = self._reference
        if reference.reported is not None:
            return reference.reported.theta
        return self._layout.report(reference.theta) if self._layout.reported else reference.theta

    def _refuse_if_competing(self, quantity: str) -> None:
        if self._competing is not None and quantity in (*_WITHOUT_COMPETING, "estimate"):
            raise InputError(
                f"With a competing event, {quantity} would describe patients who cannot have that "
                "event. Use cumulative_incidence, or one of the curve's causes.",
                kind="competing",
            )

    def _predict_incidence(
        self, at: ArrayLike, data: TableLike | None, survived: ArrayLike | None, level: float
    ) -> dict[str, Any]:
        times = np.ravel(as_times("at", at))
        if self._competing is None:
            table = self.predict("survival", times, data=data, survived=survived, level=level)
            free, se, least, most = (table[name] for name in ("estimate", "se", "lower", "upper"))
        else:
            cause, other = reference_of(self), reference_of(self._competing)
            incidence, se = evaluate_incidence(cause, other, times, data, survived)
            free, z = 1 - incidence, normal_quantile(level)
            *_, least, most = form_intervals("survival", -np.log(free), se / free, z, times)
        columns = {"estimate": 1 - free, "se": se, "lower": 1 - most, "upper": 1 - least}
        return {"time": np.broadcast_to(times, len(free))} | columns

    def _check_usable(self) -> None:
        """Raise if no number should be taken from this curve."""

    def _evaluate(
        self,
        function: Callable[..., Array],
        at: ArrayLike,
        data: TableLike | None,
        survived: ArrayLike | None = None,
        **options: bool,
    ) -> tuple[Array, Array | None]:
        """The values of one of `functions`, and any gradient."""
        self._refuse_if_competing(function.__name__)
        if not is_tracing():
            return evaluate_on_host(reference_of(self), function, at, data, survived, **options)
        method = getattr(TracedCurve(reference_of(self), self._layout), function.__name__)
        return suspend_strict_flags(method)(at, data=data, survived=survived), None

    def _table(self) -> Table:
        rows = [
            row
            for name, value in self.params.items()
            for row in zip(self.family.parameter(name).labels, np.ravel(value), strict=True)
        ]
        return self._with_competing_rows(Table(f"Known {self.family.name} curve", (), rows))

    def _with_competing_rows(self, table: Table) -> Table:
        if self._competing is None:
            return table
        other = self._competing._table()
        rows = [(f"competing: {name}", *figures) for name, *figures in other.rows]
        about = f"The rows marked competing are those of the competing event: {other.title}."
        return dataclasses.replace(table, rows=[*table.rows, *rows], notes=[about, *table.notes])


def _cast_to_float(leaf: PyTree) -> PyTree:
    is_whole = (
        isinstance(leaf, int | np.ndarray | np.generic) and np.asarray(leaf).dtype.kind in "biu"
    )
    return np.asarray(leaf, float) if is_whole else leaf


def _draw_uniform(seed: jax.Array, size: int) -> Array:
    """From a key of either kind, or from an integer that may be traced."""
    is_key = seed.ndim > 0 or jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key)
    return jax.random.uniform(seed if is_key else jax.random.key(seed), (size,), float)


def reference_of(curve: object) -> CurveReference:
    """The reference behind a curve, a fit, or the best fit of a selection."""
    curve = getattr(curve, "best", curve)
    if not isinstance(curve, Curve):
        raise InputError(
            f"The reference must be a fit or a curve, not {type(curve).__name__}. "
            "Use oj.fit(family, time, event), or family.at(...) for a known curve."
        )
    curve._check_usable()
    reference = curve._reference
    if isinstance(reference.theta, jax.Array) and not is_traced(reference):
        # It has come out of a transformation, and a single analysis runs on NumPy.
        on_host = jax.tree.map(lambda leaf: np.asarray(leaf, float), reference)
        return curve._layout.restore(on_host).replace(has_background=reference.has_background)
    return reference


def competing_risks(cause: C, competing: Curve) -> C:
    """Join the curve of an event with that of one that competes with it.

    `oj.fit(..., competing=...)` does this for two fits. Use it for known or published curves, whose
    errors are taken as independent. Each curve gives a cause-specific hazard.

    >>> relapse, death = (oj.families.exponential.at(rate=rate) for rate in (0.1, 0.3))
    >>> print(oj.competing_risks(relapse, death).cumulative_incidence(100).round(3))
    0.25
    """
    first, second = reference_of(cause), reference_of(competing)
    cause, competing = getattr(cause, "best", cause), getattr(competing, "best", competing)
    for curve in (first, second):
        curve.require(Capability.DIFFERENTIATE, "A competing risk")
        if curve.can(Capability.COMPETING) or curve.scope.milestone:
            raise InputError(
                "competing_risks takes one whole curve for each of two causes: no published figure "
                "without a shape, and no curve that has a competing event already."
            )
    if first.adjustments != second.adjustments or first.takes_data != second.takes_data:
        raise InputError("The curves of the two causes must have the same covariates and strata.")
    if first.unit and second.unit and first.unit != second.unit:
        raise InputError(f"One curve is in {first.unit} and the other in {second.unit}.")
    return join_causes(with_unit(cause, second.unit), competing)


def join_causes(cause: C, competing: Curve, cross_covariance: np.ndarray | None = None) -> C:
    component = CompetingCause(competing._reference, cross_covariance)
    reference = cause._reference.with_components(component)
    return dataclasses.replace(cause, _reference=reference, _competing=competing)


def with_unit(curve: C, unit: str | None) -> C:
    """A curve that states no unit of time, as one that states this."""
    if curve.unit or not unit:
        return curve
    scope = curve._reference.scope
    scope = scope.replace(time_metadata=scope.time_metadata._replace(unit=unit))
    return dataclasses.replace(curve, _reference=curve._reference.replace(scope=scope))
