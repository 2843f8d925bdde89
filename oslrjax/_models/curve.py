"""`Curve`: one survival curve, known or estimated, as users see it.

It checks its arguments, evaluates the kernels of `functions.py` for its reference, and gives
intervals by the delta method. Under a JAX transformation it passes the work to `TracedCurve`.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._protocol import Capability
from .._runtime import (
    Array,
    PyTree,
    apply_in_blocks,
    compile_kernel,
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
    Note,
    Table,
    as_times,
    caveat,
    check_choice,
    check_count,
    check_number,
    warn,
)
from . import functions
from .competing import CompetingCause, find_competing_cause, incidence_by_patient
from .covariates import coefficient_names, list_effects
from .estimand import Estimand, evaluate_estimand
from .functions import (
    GIVEN_SURVIVAL,
    LATEST_TIME,
    apply_limits,
    check_argument,
    check_defined,
    survival_from_cumulative,
)
from .known import CurveReference
from .layout import Layout
from .model import Model, with_gradient
from .parameters import unpack
from .soundness import diagnose_integration, find_curve_defect
from .traced_curve import TracedCurve, is_tracing, read_covariates

if TYPE_CHECKING:
    import pandas as pd

    from .families import Family

C = TypeVar("C", bound="Curve")
_QUANTITIES = ("survival", "cumulative_hazard", "hazard", "quantile", "restricted_mean")
_INCIDENCE = "cumulative_incidence"
# Of a curve with a competing event, these would describe a world without that event.
_WITHOUT_COMPETING = ("survival", "density", "quantile", "restricted_mean")
MAX_SAMPLE = 10**8


@compile_kernel(static=2)
def _evaluate_with_gradient(
    function: Callable[..., Array], model: Model, theta: Array, constants: Array, rows: Any
) -> tuple[Array, Array]:
    return with_gradient(lambda at: function(model, at, constants, *rows), theta)


@compile_kernel(static=2)
def _evaluate_alone(
    function: Callable[..., Array], model: Model, theta: Array, constants: Array, rows: Any
) -> tuple[Array, None]:
    return function(model, theta, constants, *rows), None


def normal_quantile(level: float) -> float:
    """The multiple of a standard error for a two-sided interval."""
    level = check_number("level", level, 0, 1)
    below = 0.5 + level / 2
    # For a level next to 1, that sum is rounded to 1.
    return NormalDist().inv_cdf(below) if below < 1 else -NormalDist().inv_cdf((1 - level) / 2)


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

    def cumulative_hazard(self, t: ArrayLike, *, data: Any = None, survived: Any = None) -> Any:
        """Λ(t), which is −log S(t)."""
        return self._evaluate(functions.cumulative_hazard, t, data, survived)[0]

    def hazard(self, t: ArrayLike, *, data: Any = None, survived: Any = None) -> Any:
        """The rate of events at `t` among those who have reached it."""
        return self._evaluate(functions.hazard, t, data, survived)[0]

    def survival(self, t: ArrayLike, *, data: Any = None, survived: Any = None) -> Any:
        """The chance of no event by `t`."""
        self._refuse_if_competing("survival")
        if is_tracing():
            return jax.numpy.exp(-self.cumulative_hazard(t, data=data, survived=survived))
        cumulative = functools.partial(self.cumulative_hazard, data=data, survived=survived)
        return survival_from_cumulative(cumulative, as_times("t", t))

    def cumulative_incidence(self, t: ArrayLike, *, data: Any = None, survived: Any = None) -> Any:
        """The chance of the event by `t`, and before any competing one."""
        if self._competing is None:
            cumulative = self.cumulative_hazard(t, data=data, survived=survived)
            return -namespace(cumulative).expm1(-cumulative)
        if is_tracing():
            return self._trace_incidence(t, data, survived)
        return self._evaluate_incidence(t, data, survived)[0]

    def density(self, t: ArrayLike, *, data: Any = None, survived: Any = None) -> Any:
        """The density of the event's time, which is the hazard times survival."""
        return self._evaluate(functions.density, t, data, survived)[0]

    def quantile(self, p: ArrayLike, *, data: Any = None, survived: Any = None) -> Any:
        """The time by which a share `p` has had the event; infinite if that never happens."""
        return self._evaluate(functions.quantile, p, data, survived)[0]

    def restricted_mean(self, t: ArrayLike, *, data: Any = None, survived: Any = None) -> Any:
        """The area under the survival curve from 0 to `t`."""
        return self._evaluate(functions.restricted_mean, t, data, survived)[0]

    def sample(
        self, size: int, *, seed: int | jax.Array, data: Any = None, survived: Any = None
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
        data: Any = None,
        level: float = 0.95,
        survived: Any = None,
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
        function = getattr(functions, "cumulative_hazard" if quantity == "survival" else quantity)
        points = np.ravel(check_argument(function, at))
        estimate, gradient = self._evaluate_on_host(
            function, points, data, survived, with_slopes=True
        )
        se = _standard_errors(self._reference, estimate, gradient)
        table = {"p" if quantity == "quantile" else "time": np.broadcast_to(points, se.shape)}
        # The time already survived is certain, so the interval is that of the rest.
        certain = np.zeros(())
        if survived is not None and quantity in ("quantile", "restricted_mean"):
            certain = np.minimum(as_times("survived", survived).ravel(), estimate)
        horizon = np.minimum(points, LATEST_TIME) - certain
        estimate, se, lower, upper = _form_intervals(
            quantity, estimate - certain, se, normal_quantile(level), horizon
        )
        table |= {"estimate": estimate + certain, "se": se}
        return pd.DataFrame(table | {"lower": lower + certain, "upper": upper + certain})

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
        _check_within_curve(reference, times)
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

    @in_float64
    def _evaluate_incidence(
        self, t: ArrayLike, data: Any, survived: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """The incidence and its standard error, from both causes' curves."""
        assert self._competing is not None
        reference, other = reference_of(self), reference_of(self._competing)
        times, covariates, start = _broadcast(
            as_times("t", t), reference.covariates(data), survived
        )
        if np.isinf(times).any():
            raise InputError("The cumulative incidence needs a finite time.", option="t")
        if times.size == 0:
            return times, times
        both = covariates, _broadcast(times, other.covariates(data), None)[1]
        for cause, rows in zip((reference, other), both, strict=True):
            _check_within_curve(cause, times)
            if defect := find_curve_defect(cause, times.ravel(), rows):
                raise InputError(f"Up to these times {cause.title} is no curve: its Λ {defect}.")
        for note in _diagnose_prediction(reference, times.ravel(), data, covariates):
            warn(note)
        start = np.zeros(times.size) if start is None else start
        incidence = incidence_by_patient(reference, times.ravel(), both, start)
        variance = _standard_errors(reference, incidence.value, incidence.gradient) ** 2
        variance += _standard_errors(other, incidence.value, incidence.competing_gradient) ** 2
        competing = find_competing_cause(reference)
        if competing is not None and competing.cross_covariance is not None:
            cross = incidence.gradient @ competing.cross_covariance * incidence.competing_gradient
            variance += 2 * cross.sum(axis=1)
        return incidence.value.reshape(times.shape)[()], np.sqrt(np.maximum(variance, 0.0))

    def _predict_incidence(
        self, at: ArrayLike, data: Any, survived: Any, level: float
    ) -> dict[str, Any]:
        times = np.ravel(as_times("at", at))
        if self._competing is None:
            table = self.predict("survival", times, data=data, survived=survived, level=level)
            free, se, least, most = (table[name] for name in ("estimate", "se", "lower", "upper"))
        else:
            incidence, se = self._evaluate_incidence(times, data, survived)
            free, z = 1 - incidence, normal_quantile(level)
            *_, least, most = _form_intervals("survival", -np.log(free), se / free, z, times)
        columns = {"estimate": 1 - free, "se": se, "lower": 1 - most, "upper": 1 - least}
        return {"time": np.broadcast_to(times, len(free))} | columns

    def _check_usable(self) -> None:
        """Raise if no number should be taken from this curve."""

    def _evaluate(
        self,
        function: Callable[..., Array],
        at: ArrayLike,
        data: Any,
        survived: Any = None,
        **options: bool,
    ) -> Any:
        """The values of one of `functions`, and any gradient."""
        self._refuse_if_competing(function.__name__)
        if not is_tracing():
            return self._evaluate_on_host(function, at, data, survived, **options)
        method = getattr(TracedCurve(reference_of(self), self._layout), function.__name__)
        return suspend_strict_flags(method)(at, data=data, survived=survived), None

    @suspend_strict_flags
    def _trace_incidence(self, t: ArrayLike, data: Any, survived: Any) -> Array:
        assert self._competing is not None
        jnp, causes = jax.numpy, (reference_of(self), reference_of(self._competing))
        rows = [read_covariates(cause, data) for cause in causes]
        patients = () if rows[0] is None or len(rows[0]) == 1 else (len(rows[0]),)
        start = 0.0 if survived is None else survived
        shape = jnp.broadcast_shapes(jnp.shape(t), jnp.shape(start), patients)
        times, start = (
            jnp.broadcast_to(jnp.asarray(each, float), shape).ravel() for each in (t, start)
        )
        first, second = (
            None if each is None else jnp.broadcast_to(each, (times.size, each.shape[1]))
            for each in rows
        )
        reference = jax.tree.map(jnp.asarray, causes[0])
        return incidence_by_patient(reference, times, (first, second), start).value.reshape(shape)

    @in_float64
    def _evaluate_on_host(
        self,
        function: Callable[..., Array],
        at: ArrayLike,
        data: Any,
        survived: Any = None,
        with_slopes: bool = False,
        at_limits: bool = True,
    ) -> Any:
        """The values and any gradient. Without `at_limits`, extreme ones are left as they come."""
        reference = reference_of(self)
        points, covariates, start = _broadcast(
            check_argument(function, at), reference.covariates(data), survived
        )
        if points.size == 0:
            return points, np.zeros((0, reference.theta.size))
        if start is not None:
            _check_reachable(reference, start, covariates)

        def evaluate(arguments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            if function is functions.cumulative_hazard and start is None:
                # This kernel is the tests' too, so it is compiled already.
                return reference.cumulative(arguments, covariates)
            kernel = functools.partial(
                _evaluate_with_gradient if with_slopes else _evaluate_alone,
                function if start is None else GIVEN_SURVIVAL[function],
                *(reference.model, reference.theta, reference.constants),
            )
            rows = (arguments, covariates) if start is None else (arguments, covariates, start)
            # Each restricted mean is an integral, so a block has few of them.
            return apply_in_blocks(
                kernel, rows, 4 if function is functions.restricted_mean else 256
            )

        name, flat = self.family.name, points.ravel()
        values, gradient = evaluate(np.minimum(flat, LATEST_TIME))
        check_defined(name, flat, values)
        times = functions.times_used(function, points, values)
        _check_within_curve(reference, times)
        if at_limits:
            values = apply_limits(name, function, flat, values, lambda at: evaluate(at)[0])
        for note in _diagnose_prediction(reference, times, data, covariates):
            warn(note)
        return values.reshape(points.shape)[()], gradient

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


def _standard_errors(
    reference: CurveReference, estimate: np.ndarray, gradient: np.ndarray
) -> np.ndarray:
    """By the delta method; NaN for a value that is infinite, or that the data leave open."""
    # The square of a huge or tiny gradient would leave the floating-point numbers.
    size = np.abs(gradient).max(axis=1, initial=0.0)
    direction = gradient / np.where(size > 0, size, 1.0)[:, None]
    se = size * np.sqrt(np.abs(np.sum(direction @ reference.covariance * direction, axis=1)))
    drift = np.abs(gradient @ reference.undetermined.T).sum(axis=1)
    # A value that underflows to 0, or is 0 in the limit, has no error left to show.
    se = np.where(estimate == 0, 0.0, se)
    return np.where((drift > 1e-4 * estimate + 1e-9) | np.isinf(estimate), np.nan, se)


def _form_intervals(
    quantity: str, estimate: np.ndarray, se: np.ndarray, z: float, horizon: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The estimate, its standard error and its limits. Survival comes in as Λ."""
    se = np.where((estimate == 0) & ~np.isnan(se), 0.0, se)
    log_width = np.where(se == 0, 0.0, z * se / estimate)
    lower, upper = estimate * np.exp(-log_width), estimate * np.exp(log_width)
    if quantity == "survival":
        # An infinite Λ leaves nobody, whatever its error.
        survival, is_infinite = np.exp(-estimate), np.isinf(estimate)
        least = np.where(is_infinite, 0.0, np.exp(-upper))
        most = np.where(is_infinite, 0.0, np.exp(-lower))
        return survival, np.where(survival == 0, 0.0, se * survival), least, most
    if quantity == "restricted_mean":
        odds_lost = np.where(horizon > 0, np.maximum(horizon / estimate - 1, 1e-16), 0.0)
        logit_width = np.where(log_width == 0, 0.0, log_width * (1 + 1 / odds_lost))
        lower = horizon / (1 + odds_lost * np.exp(logit_width))
        upper = horizon / (1 + odds_lost * np.exp(-logit_width))
    return estimate, se, lower, upper


def _broadcast(
    points: np.ndarray, covariates: np.ndarray | None, survived: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    """The points, with a row of covariates and a time survived for each."""
    patients = 1 if covariates is None else len(covariates)
    start = None if survived is None else as_times("survived", survived).ravel()
    if start is not None:
        count = max(points.size, patients)
        if np.isinf(start).any() or not start.size or (count > 1 and start.size not in (1, count)):
            raise InputError(
                f"survived must be one finite time, or one for each of the {count} values.",
                option="survived",
            )
        if start.size > 1 and points.size == 1:
            points = np.broadcast_to(points.ravel(), start.size)
    if patients > 1:
        if points.size not in (1, patients):
            raise InputError(
                f"data has {patients} rows for {points.size} values. Give one row of data, one "
                "value, or one row for each value.",
                option="data",
            )
        points = np.broadcast_to(points.ravel(), patients)
    if points.size and covariates is not None:
        covariates = np.broadcast_to(covariates, (points.size, covariates.shape[1]))
    if points.size and start is not None:
        start = np.broadcast_to(start, points.size)
    return points, covariates, start


def _check_reachable(
    reference: CurveReference, survived: np.ndarray, covariates: np.ndarray | None
) -> None:
    """Λ(t) − Λ(survived) keeps eight digits only if the second is not too large."""
    reached = reference.cumulative(np.minimum(survived, LATEST_TIME), covariates)[0]
    if (is_too_far := (reached > 1e8) | (survived > LATEST_TIME)).any():
        raise InputError(
            f"survived is {survived[is_too_far][0]:g}, too far out on this curve to go on from. "
            "Check its unit of time.",
            option="survived",
        )


def _check_within_curve(reference: CurveReference, times: np.ndarray) -> None:
    if not reference.can(Capability.EXTRAPOLATE) and reference.scope.is_beyond(times):
        raise InputError(
            f"That needs times beyond the end of {reference.title}, {reference.scope.last:.10g}, "
            "after which its hazard is unknown. Stay within the curve, and check the unit of time."
        )


def _diagnose_prediction(
    reference: CurveReference, times: np.ndarray, data: Any, covariates: np.ndarray | None
) -> list[Note]:
    """Warnings on the times and the patients for which the curve was evaluated."""
    notes = diagnose_integration(reference, times, covariates)
    notes += reference.scope.diagnose_times(times)
    if covariates is None:
        return notes
    if not _are_like_controls(reference, covariates):
        # A value such as 999 may be a code for unknown.
        for formula in reference.formulas.values():
            doubts = (doubt.note for doubt in formula.find_doubts(data))
            notes += [caveat(note.kind, note, **note.fields) for note in doubts]
    # A fit has checked its own patients, and these may be unlike them.
    if defect := find_curve_defect(reference, times[times < np.inf], covariates):
        text = f"Up to these times the cumulative hazard {defect}, so it is no survival curve."
        notes.append(caveat("not_a_curve", text))
    return notes


def _are_like_controls(reference: CurveReference, covariates: np.ndarray) -> bool:
    """Whether every value is within the controls' range of it, give or take 1%."""
    if reference.covariate_ranges is None:
        return False
    columns = covariates if reference.basis is None else reference.basis.untransform(covariates)
    low, high = reference.covariate_ranges
    return bool((np.abs(columns - (low + high) / 2) <= 0.51 * (high - low)).all())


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
