"""A curve's functions in pure JAX, for a user's own code to call and for us to differentiate.

A `Curve` hands its work to `TracedCurve` under `jit`, `vmap` or `grad`, and an estimand receives
one. A user's method receives a `PatientCurve`. Nothing here can check a value or warn. In its place
the times that were asked for are recorded, so that the caller can check them afterwards.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .._data import Times, select_numeric_columns
from .._runtime import Array, PyTree, Scalar, in_float64, is_traced
from .._symbolic import current_trace_state
from .._util import InputError
from . import functions
from .calculus import FEW_NODES, area_under_survival
from .covariates import column_names
from .layout import Layout
from .parametric import ParametricReference

# The package loads on first use, which may itself be within a user's trace.
with jax.core.eval_context():
    _OUTSIDE_ANY_TRACE = current_trace_state()


def is_tracing() -> bool:
    """Whether this call is within `jit`, `vmap`, `grad` or the like, whatever its arguments."""
    return current_trace_state() != _OUTSIDE_ANY_TRACE


def read_covariates(curve: ParametricReference, data: PyTree) -> Array | None:
    """The rows that a curve's kernels take for the patients in `data`, shape (n, k).

    No formula can be applied to traced values, so those must be the formulas' own columns by name.
    """
    if not (curve.formulas and isinstance(data, Mapping) and is_traced(dict(data))):
        return in_float64(curve.covariates)(data)
    columns = select_numeric_columns(data, column_names(curve.formulas))
    rows = jnp.stack(jnp.broadcast_arrays(*map(jnp.atleast_1d, columns)), axis=-1).astype(float)
    return rows if curve.basis is None else curve.basis.transform(rows)


class TracedCurve:
    """The functions of a `Curve`, with its hazard times `ratio`.

    Attributes:
        times_used, params_used: The times at which it was asked for, and whether `params` was.
    """

    def __init__(self, curve: ParametricReference, layout: Layout, ratio: Scalar = 1.0) -> None:
        self._curve, self._layout, self._ratio = curve, layout, ratio
        self._trace_state = current_trace_state()
        self.times_used: list[Array] = []
        self.params_used = False

    @property
    def params(self) -> dict[str, Array]:
        self.params_used = True
        return self._layout.params(self._curve)

    def cumulative_hazard(
        self, t: ArrayLike, *, data: PyTree = None, survived: ArrayLike | None = None
    ) -> Array:
        t, (start, at_start) = self._record(t), self._find_start(survived, data)
        return self._ratio * _zero_before(start, t, self._cumulative(t, data) - at_start)

    def survival(
        self, t: ArrayLike, *, data: PyTree = None, survived: ArrayLike | None = None
    ) -> Array:
        return jnp.exp(-self.cumulative_hazard(t, data=data, survived=survived))

    def hazard(
        self, t: ArrayLike, *, data: PyTree = None, survived: ArrayLike | None = None
    ) -> Array:
        t, (start, _) = self._record(t), self._find_start(survived, data)
        return self._ratio * _zero_before(start, t, self._evaluate(functions.hazard, t, data))

    def density(
        self, t: ArrayLike, *, data: PyTree = None, survived: ArrayLike | None = None
    ) -> Array:
        hazard = self.hazard(t, data=data, survived=survived)
        return hazard * self.survival(t, data=data, survived=survived)

    def quantile(
        self, p: ArrayLike, *, data: PyTree = None, survived: ArrayLike | None = None
    ) -> Array:
        _, at_start = self._find_start(survived, data)
        cumulative = at_start - jnp.log1p(-jnp.asarray(p, float)) / self._ratio
        return self._record(self._evaluate(functions.inverse_cumulative_hazard, cumulative, data))

    def restricted_mean(
        self, t: ArrayLike, *, data: PyTree = None, survived: ArrayLike | None = None
    ) -> Array:
        t, (start, at_start) = self._record(t), self._find_start(survived, data)
        start, rows = 0 * t if start is None else jnp.minimum(start, t), self._covariates(data)
        shape = jnp.broadcast_shapes(start.shape, () if rows is None else rows.shape[:-1])

        def cumulative_after_start(elapsed: Array) -> Array:
            return self._ratio * (self._cumulative(start + elapsed, data) - at_start)

        return start + self._integrate(cumulative_after_start, jnp.broadcast_to(t - start, shape))

    def _integrate(self, cumulative: Callable[[Array], Array], span: Array) -> Array:
        """The area under exp(−cumulative) from 0 to each `span`."""
        return area_under_survival(cumulative, span)

    def _as_time(self, t: ArrayLike) -> Array:
        return jnp.asarray(t, float)

    def _record(self, t: ArrayLike) -> Array:
        time = self._as_time(t)
        # A time within the function's own grad, vmap or loop cannot be taken out of it.
        is_reachable = current_trace_state() == self._trace_state
        self.times_used.append(time if is_reachable else np.zeros(()))
        return time

    def _find_start(self, survived: ArrayLike | None, data: PyTree) -> tuple[Array | None, Scalar]:
        """Any time that the patient is known to have reached, and Λ there."""
        start = self._reached
        if survived is not None:
            start = jnp.maximum(self._record(survived), 0.0 if start is None else start)
        return start, 0.0 if start is None else self._cumulative(start, data)

    @property
    def _reached(self) -> Array | None:
        """A time on whose survival every value is conditional."""
        return None

    def _covariates(self, data: PyTree) -> Array | None:
        rows = read_covariates(self._layout.restore(self._curve), data)
        return rows[0] if rows is not None and len(rows) == 1 else rows

    def _cumulative(self, t: Array, data: PyTree) -> Array:
        return self._evaluate(functions.cumulative_hazard, t, data)

    def _evaluate(self, function: Callable[..., Array], at: Array, data: PyTree) -> Array:
        """One of `functions`, with its argument broadcast against the patients."""
        curve, rows = self._curve, self._covariates(data)
        if rows is not None:
            at = jnp.broadcast_to(at, jnp.broadcast_shapes(at.shape, rows.shape[:-1]))
            rows = jnp.broadcast_to(rows, (*at.shape, rows.shape[-1])).reshape(at.size, -1)
        theta, constants = jnp.asarray(curve.theta, float), jnp.asarray(curve.constants, float)
        return function(curve.model, theta, constants, at.ravel(), rows).reshape(at.shape)


class PatientCurve(TracedCurve):
    """The curve for one patient's `covariates`, conditional on any `entry`.

    `time` is the patient's own time as their method receives it, and `times` is the same with its
    logarithm taken already.
    """

    def __init__(
        self,
        curve: ParametricReference,
        layout: Layout,
        ratio: Scalar,
        *,
        covariates: Array | None,
        entry: Array | None,
        time: Array,
        times: Times,
    ) -> None:
        super().__init__(curve, layout, ratio)
        self._patient_covariates, self._entry = covariates, entry
        self._time, self._times = time, times

    @property
    def _reached(self) -> Array | None:
        return self._entry

    def _as_time(self, t: ArrayLike) -> Array:
        return self._time if t is self._time else super()._as_time(t)

    def _covariates(self, data: PyTree) -> Array | None:
        if data is not None:
            raise InputError("A method's curve is the patient's own already. Leave out data=.")
        return self._patient_covariates

    def _cumulative(self, t: Array, data: PyTree) -> Array:
        if t is not self._time:
            return super()._cumulative(t, data)
        # This is how the built-in tests evaluate Λ, so a method gets their very numbers.
        times, rows = jax.tree.map(lambda value: value[None], (self._times, self._covariates(data)))
        return self._curve.model.hazards(self._curve.theta, self._curve.constants, times, rows)[0][
            0
        ]

    def _integrate(self, cumulative: Callable[[Array], Array], span: Array) -> Array:
        # Each patient has an integral of their own, so it takes few nodes.
        nodes, weights = FEW_NODES
        survival = jnp.exp(-cumulative(span * nodes.reshape(-1, *[1] * span.ndim)))
        return span * jnp.tensordot(weights, survival, 1)


def _zero_before(start: Array | None, t: Array, values: Array) -> Array:
    return values if start is None else jnp.where(t >= start, values, 0.0)


def find_time_span(times: list[Array]) -> Array:
    """The least and the greatest of these times that are positive and finite."""
    joined = jax.lax.stop_gradient(jnp.concatenate([jnp.zeros(1), *map(jnp.ravel, times)]))
    counts = (joined > 0) & (joined < np.inf)
    return jnp.stack([jnp.where(counts, joined, np.inf).min(), jnp.where(counts, joined, 0).max()])


@contextlib.contextmanager
def explain_tracing_errors(name: str, form: str) -> Iterator[None]:
    """Explain what goes wrong in a user's function. `form` says what it takes."""
    try:
        yield
    except InputError:
        raise
    except (TypeError, LookupError, ValueError, AttributeError) as error:
        first_line = str(error).partition("\n")[0].rstrip(".")
        raise InputError(
            f"{name} cannot be compiled ({type(error).__name__}: {first_line}). {form}; write it "
            "with jax.numpy, and use jnp.where in place of if and of boolean indexing."
        ) from error


def describe_non_number(value: object) -> str | None:
    """In words, what a user's function returned; None if it is one real number."""
    if not isinstance(value, int | float | np.number | np.bool_ | np.ndarray | jax.Array):
        return "None" if value is None else f"a {type(value).__name__}"
    if np.shape(value):
        return f"an array of shape {np.shape(value)}"
    kind = jnp.result_type(value).kind
    return {"b": "a decision (True or False)", "c": "a complex number"}.get(kind)
