"""A reference as the curve that a user's own function receives, which JAX can differentiate."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from .._data import Times
from .._runtime import Array, Scalar, in_float64
from .._util import InputError
from . import functions
from .calculus import FEW_NODES, area_under_survival
from .covariates import Basis, Reported, coefficient_names, list_effects
from .model import Model
from .parameters import unpack
from .parametric import ParametricReference


def _tuples(values: Any) -> Any:
    return tuple(map(_tuples, values)) if np.ndim(values) else float(values)


class Names(NamedTuple):
    """Stands in for a formula's design where only its columns are known."""

    names: tuple[str, ...]
    has_offset: bool = False


@dataclass(frozen=True)
class Layout:
    """What tracing drops from a reference and a user's function needs, as a key for compiling."""

    designs: tuple[tuple[str, Any], ...] = ()
    basis: Any = None
    # About the estimate, the working parameters for the design's own columns are a + B θ.
    reported: Any = None

    @classmethod
    def of(cls, designs: Any, basis: Basis | None) -> "Layout":
        return cls(tuple(designs.items()), basis and tuple(map(_tuples, basis)))

    @classmethod
    def of_curve(cls, curve: ParametricReference) -> "Layout":
        own = cls.of(curve.formulas, curve.basis)
        if not isinstance(reported := curve.reported, Reported) or not curve.on_host:
            return own
        line = reported.theta - reported.jacobian @ curve.theta, reported.jacobian
        return dataclasses.replace(own, reported=tuple(map(_tuples, line)))

    @property
    def names(self) -> list[str]:
        return [name for _, design in self.designs for name in design.names]

    def model_of(self, model: Model) -> Model:
        return model.with_effects(list_effects(dict(self.designs)))

    def restored(self, curve: ParametricReference) -> ParametricReference:
        basis = self.basis and Basis(*map(np.array, self.basis))
        return curve.replace(formulas=dict(self.designs), basis=basis, reported=None)

    def columns(self, covariates: Array) -> dict[str, Array]:
        """The design's own columns by name, from those that the kernels see."""
        if self.basis:
            covariates = Basis(*map(np.array, self.basis)).untransform(covariates)
        return {name: covariates[..., index] for index, name in enumerate(self.names)}

    def params(self, curve: ParametricReference, theta: Array) -> dict[str, Array]:
        """As `fit.params` has them, and any fixed values."""
        first = theta.size - len(self.names)
        if self.reported:
            theta = np.array(self.reported[0]) + np.array(self.reported[1]) @ theta
        elif self.basis and any(self.basis[1]):
            raise InputError(
                "Some covariate lies far from 0, so these fits have no parameters for a patient "
                "whose covariates are all 0. Centre it in the formula, as in I(year - 2010)."
            )
        elif self.basis:
            theta = jnp.append(theta[:first], np.array(self.basis[0]) @ theta[first:])
        own = unpack(curve.model.free, theta) | unpack(curve.model.held, curve.constants)
        return own | dict(zip(coefficient_names(dict(self.designs)), theta[first:], strict=True))


class View:
    """The functions of a `Curve`, with its hazard times `ratio`.

    For one patient it has their `covariates`, and may be conditional on their reaching `entry`.
    """

    def __init__(
        self,
        curve: ParametricReference,
        layout: Layout,
        ratio: Scalar = 1.0,
        covariates: Array | None = None,
        entry: Array | None = None,
        logged: tuple[Array, Times] | None = None,
    ) -> None:
        self._curve, self._layout, self._ratio = curve, layout, ratio
        self._covariates, self._entry = covariates, entry
        # The patient's time as the function gets it, and with its logarithm taken already.
        self._logged = logged
        # The times at which the curve was asked for, and whether its parameters were.
        self.times_used: list[Array] = []
        self.params_used, self._trace = False, get_opaque_trace_state()

    @property
    def params(self) -> dict[str, Array]:
        self.params_used = True
        return self._layout.params(self._curve, self._curve.theta)

    def cumulative_hazard(self, t: Any, *, data: Any = None, survived: Any = None) -> Array:
        t, (start, before) = self._time(t), self._start(survived, data)
        if self._logged and t is self._logged[0]:
            time, rows = jax.tree.map(lambda x: x[None], (self._logged[1], self._rows(data)))
            own = self._curve
            value = own.model.hazards(own.theta, own.constants, time, rows)[0][0]
        else:
            value = self._at(functions.cumulative_hazard, t, data)
        return self._ratio * _after(start, t, value - before)

    def survival(self, t: Any, *, data: Any = None, survived: Any = None) -> Array:
        return jnp.exp(-self.cumulative_hazard(t, data=data, survived=survived))

    def hazard(self, t: Any, *, data: Any = None, survived: Any = None) -> Array:
        t, start = self._time(t), self._start(survived, data)[0]
        return self._ratio * _after(start, t, self._at(functions.hazard, t, data))

    def density(self, t: Any, *, data: Any = None, survived: Any = None) -> Array:
        given = {"data": data, "survived": survived}
        return self.hazard(t, **given) * self.survival(t, **given)

    def quantile(self, p: Any, *, data: Any = None, survived: Any = None) -> Array:
        target = self._start(survived, data)[1] - jnp.log1p(-jnp.asarray(p, float)) / self._ratio
        return self._time(self._at(functions.inverse_cumulative_hazard, target, data))

    def restricted_mean(self, t: Any, *, data: Any = None, survived: Any = None) -> Array:
        t, (start, before), rows = self._time(t), self._start(survived, data), self._rows(data)
        start = 0 * t if start is None else jnp.minimum(start, t)
        shape = jnp.broadcast_shapes(start.shape, () if rows is None else rows.shape[:-1])
        span = jnp.broadcast_to(t - start, shape)

        def cumulative(elapsed: Array) -> Array:
            total = self._at(functions.cumulative_hazard, start + elapsed, data)
            return self._ratio * (total - before)

        if not self._logged:
            return start + area_under_survival(cumulative, span)
        # In a method each patient has an integral of their own.
        nodes, weights = FEW_NODES
        surviving = jnp.exp(-cumulative(span * nodes.reshape(-1, *[1] * len(shape))))
        return start + span * jnp.tensordot(weights, surviving, 1)

    def _time(self, t: Any) -> Array:
        own: Any = t if self._logged and t is self._logged[0] else jnp.asarray(t, float)
        # A time within the function's own grad, vmap or loop cannot be taken out of it.
        self.times_used.append(own if get_opaque_trace_state() == self._trace else np.zeros(()))
        return own

    def _start(self, survived: Any, data: Any) -> tuple[Array | None, Scalar]:
        """The time that the patient is known to have reached, and Λ there."""
        start = self._entry
        if survived is not None:
            start = jnp.maximum(self._time(survived), 0.0 if start is None else start)
        return start, 0.0 if start is None else self._at(functions.cumulative_hazard, start, data)

    def _rows(self, data: Any) -> Array | None:
        if self._logged and data is not None:
            raise InputError("A method's curve is the patient's own already. Leave out data=.")
        if self._logged:
            return self._covariates
        rows = in_float64(self._layout.restored(self._curve).covariates)(data)
        return rows[0] if rows is not None and len(rows) == 1 else rows

    def _at(self, function: Callable[..., Array], at: Any, data: Any) -> Array:
        own, rows = self._curve, self._rows(data)
        if rows is not None:
            at = jnp.broadcast_to(at, jnp.broadcast_shapes(at.shape, rows.shape[:-1]))
            rows = jnp.broadcast_to(rows, (*at.shape, rows.shape[-1])).reshape(at.size, -1)
        return function(own.model, own.theta, own.constants, at.ravel(), rows).reshape(at.shape)


def _after(start: Array | None, t: Array, values: Array) -> Array:
    return values if start is None else jnp.where(t >= start, values, 0.0)


def span_of(times: list[Array]) -> Any:
    """The least and the greatest of these times that are positive and finite."""
    every = jax.lax.stop_gradient(jnp.concatenate([jnp.zeros(1), *map(jnp.ravel, times)]))
    usable = (every > 0) & (every < np.inf)
    return jnp.stack([jnp.where(usable, every, np.inf).min(), jnp.where(usable, every, 0).max()])


@contextlib.contextmanager
def traced_for_user(name: str, form: str) -> Iterator[None]:
    """Explains what goes wrong in a user's function. `form` says what it takes."""
    try:
        yield
    except InputError:
        raise
    except (TypeError, LookupError, ValueError, AttributeError) as error:
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0].rstrip('.')}"
        raise InputError(
            f"{name} cannot be compiled ({cause}). {form}; write it with jax.numpy, and use "
            "jnp.where in place of if and of boolean indexing."
        ) from error


def kind_of(value: Any) -> str | None:
    """In words, what a user's function returned; None if it is one real number."""
    if not isinstance(value, int | float | np.number | np.bool_ | np.ndarray | jax.Array):
        return "None" if value is None else f"a {type(value).__name__}"
    if np.shape(value):
        return f"an array of shape {np.shape(value)}"
    kind = jnp.result_type(value)
    return {"b": "a decision (True or False)", "c": "a complex number"}.get(kind.kind)
