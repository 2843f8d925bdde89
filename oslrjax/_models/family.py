"""The public face of a family: the decorator, and the functions derived from Λ."""

import dataclasses
import functools
import importlib.util
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, overload

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._data import TimeMetadata, check_event_after_zero, check_unit, right_censored
from .._protocol import Scope
from .._runtime import Array, copy_read_only, in_float64, is_traced, suspend_strict_flags, to_numpy
from .._util import (
    DeclarationError,
    Displayed,
    InputError,
    Table,
    cell,
    check_choice,
    check_count,
    warn,
)
from . import functions
from .curve import MAX_SAMPLE, Curve
from .declaration import Declaration
from .integration import GIVEN
from .known import CurveReference
from .limits import LATEST_TIME, apply_limits, check_defined, survival_from_cumulative
from .model import Model, with_gradient, with_hessian
from .parameters import Parameter, pack, read_signature, split
from .parametric import ParametricReference
from .soundness import diagnose_integration
from .validity import checked_declaration

if TYPE_CHECKING:
    from .formulas import Formulas

Params = Mapping[str, Any]
# Called with time, event and, if there are any, case weights.
FromData = Callable[..., dict[str, Any]]


@dataclass(frozen=True, repr=False, eq=False)
class Family(Displayed):
    """A parametric family of survival curves. Declare one with `@oj.family`.

    The methods that take `params`, a dict on the natural scale, are pure functions. Given plain
    values they compute in float64 and return NumPy. Inside your own `jit`, `vmap` or `grad` they
    compute in the precision that JAX is set to, and give NaN where they would raise an error.
    """

    declaration: Declaration
    fixed_values: Params = field(default_factory=dict)
    starts: Params = field(default_factory=dict)
    # Settings that depend on the cohort, such as knots, with starts that are valid beside them.
    from_data: FromData | None = None
    is_built_in: bool = False

    @property
    def name(self) -> str:
        return self.declaration.name

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters that a fit estimates."""
        return tuple(parameter.name for parameter in self.model.free)

    @property
    def fixed(self) -> dict[str, Any]:
        """The values that are held fixed, a spline's knots included."""
        return dict(self.fixed_values)

    def fix(self, /, **values: ArrayLike) -> "Family":
        """This family with some parameters held at the given values."""
        return dataclasses.replace(
            self, fixed_values={**self.fixed_values, **self.check_values(values)}
        )

    def at(self, /, **params: ArrayLike) -> Curve:
        """The known curve with these parameters. `unit="months"` states its unit of time."""
        named = any(p.name == "unit" for p in self.declaration.parameters)
        scope = Scope(
            time_metadata=TimeMetadata(None if named else check_unit(params.pop("unit", None)))
        )
        values = self.complete_values(params)
        family = self.fix(**{p.name: values[p.name] for p in self.model.fixed_parameters})
        return Curve(
            family=family, _reference=family._at(values).as_kind(CurveReference, scope=scope)
        )

    def __call__(self, t: Array, /, **params: Array) -> Array:
        """The declared function itself, for building one family from another."""
        return self.declaration(t, **{**self.fixed_values, **params})

    def cumulative_hazard(self, t: ArrayLike, params: Params) -> Array:
        return self._of_time(functions.cumulative_hazard, t, params)

    def hazard(self, t: ArrayLike, params: Params) -> Array:
        return self._of_time(functions.hazard, t, params)

    def survival(self, t: ArrayLike, params: Params) -> Array:
        if is_traced(t, self.complete_values(params)):
            return self._of_time(functions.survival, t, params)
        time = functions.check_argument(functions.survival, t)
        return survival_from_cumulative(lambda at: self.cumulative_hazard(at, params), time)

    def density(self, t: ArrayLike, params: Params) -> Array:
        return self._of_time(functions.density, t, params)

    def quantile(self, p: ArrayLike, params: Params) -> Array:
        """The time by which a share `p` has had the event; infinite if that never happens."""
        return self._of_time(functions.quantile, p, params)

    def restricted_mean(self, t: ArrayLike, params: Params) -> Array:
        """The area under the survival curve from 0 to `t`."""
        return self._of_time(functions.restricted_mean, t, params)

    def sample(self, key: Any, params: Params, size: int | tuple[int, ...] = ()) -> Array:
        """Event times from a JAX key or an integer seed; infinite for the cured."""
        sizes = size if isinstance(size, tuple) else (size,)
        shape = tuple(check_count("size", length, 0) for length in sizes)
        check_count("size", math.prod(shape), 0, MAX_SAMPLE)
        is_seed = isinstance(key, int | float | np.integer)
        seed = check_count("A seed", key, -(2**63), 2**63 - 1) if is_seed else None

        def draw() -> Array:
            target = jax.random.exponential(key if seed is None else jax.random.key(seed), shape)
            return self._of_time(functions.inverse_cumulative_hazard, target, params)

        return draw() if is_traced(key, dict(params)) else in_float64(draw)()

    def formulas(self) -> "Formulas":
        """Λ, the hazard and the gradient of Λ as SymPy expressions, which print as LaTeX."""
        if importlib.util.find_spec("sympy") is None:
            raise InputError("Formulas need SymPy. Install oslrjax with its formulas extra.")
        from .formulas import formulas

        return formulas(self.declaration, self.fixed_values)

    def loglik(self, params: Params, time: ArrayLike, event: ArrayLike) -> Array:
        """The log-likelihood of right-censored data."""
        return self._of_data(0, params, time, event)

    def score(self, params: Params, time: ArrayLike, event: ArrayLike) -> Array:
        """The gradient of `loglik`, as a vector in the order of `parameters`."""
        return self._of_data(1, params, time, event)

    def information(self, params: Params, time: ArrayLike, event: ArrayLike) -> Array:
        """The observed information: minus the Hessian of `loglik`."""
        return self._of_data(2, params, time, event)

    @property
    def _fixed(self) -> Any:  # TEMPORARY
        return self.fixed_values

    @property
    def _starts(self) -> Any:  # TEMPORARY
        return self.starts

    @property
    def _model(self) -> Any:  # TEMPORARY
        return self.model

    @property
    def _parameter(self) -> Any:  # TEMPORARY
        return self.parameter

    @property
    def _checked(self) -> Any:  # TEMPORARY
        return self.check_values

    @property
    def _complete(self) -> Any:  # TEMPORARY
        return self.complete_values

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "model"}

    @functools.cached_property
    def model(self) -> Model:
        settings = {p.name for p in self.declaration.parameters if p.setting}
        return Model(self.declaration, frozenset({*self.fixed_values, *settings}))

    def without_simplifying(self) -> "Family":
        """This family on the plain path, which the guard falls back to."""
        return dataclasses.replace(self, declaration=self.declaration.unsimplified)

    def _at(self, values: Params) -> ParametricReference:
        """The known curve of complete, natural values."""
        model = self.model
        return ParametricReference.known(
            model, pack(model.free, values), pack(model.fixed_parameters, values)
        )

    def parameter(self, name: str) -> Parameter:
        for parameter in self.declaration.parameters:
            if parameter.name == name:
                return parameter
        raise InputError(
            f"{self.name} has no parameter {name!r}. It has {', '.join(self.parameters)}."
        )

    def check_values(self, values: Params) -> dict[str, Any]:
        return {name: self.parameter(name).checked(value) for name, value in values.items()}

    def complete_values(self, params: Params, check: bool = True) -> dict[str, Any]:
        """`params` and the fixed values together, checked as far as tracing allows."""
        if not isinstance(params, Mapping):
            raise InputError(f"Give parameters by name, as a dict of {', '.join(self.parameters)}.")
        values = dict(self.fixed_values)
        for name, value in params.items():
            parameter = self.parameter(name)
            values[name] = value if is_traced(value) or not check else parameter.checked(value)
        for parameter in self.declaration.parameters:
            if parameter.name not in values:
                remedy = "Give their positions, or use the family of a fit: fit.family."
                raise InputError(
                    f"{self.name} needs a value for {parameter.name}. "
                    + (remedy if parameter.setting else f"It has {', '.join(self.parameters)}.")
                )
        return values

    def _of_time(self, function: Callable[..., Array], at: Any, params: Params) -> Array:
        values = self.complete_values(params)
        if is_traced(at, values):
            return suspend_strict_flags(_apply)(function, self.model, values, jnp.asarray(at))
        at = functions.check_argument(function, at)

        def evaluate(points: np.ndarray) -> np.ndarray:
            return to_numpy(in_float64(_apply)(function, self.model, values, points))

        found = evaluate(np.minimum(at, LATEST_TIME))
        check_defined(self.name, at, found)
        found = apply_limits(self.name, function, at, found, evaluate)
        if self.declaration.integrated:
            for note in diagnose_integration(
                self._at(values), functions.times_used(function, at, found)
            ):
                warn(note)
        return found[()]

    def _of_data(self, order: int, params: Params, time: Any, event: Any) -> Array:
        values = self.complete_values(params)
        if not is_traced(time, event):
            time, event = right_censored(time, event)
            check_event_after_zero("time", time, event)
        if is_traced(time, event, values):
            columns = jnp.array(time), jnp.array(event)
            return suspend_strict_flags(_likelihood)(order, self.model, values, *columns)
        return to_numpy(in_float64(_likelihood)(order, self.model, values, time, event))[()]

    def _table(self) -> Table:
        rows = [
            (p.name, p.domain.label + (str(list(p.shape)) if p.shape else ""), self._status(p))
            for p in self.declaration.parameters
        ]
        return Table(f"Family {self.name}", ("parameter", "domain", ""), rows)

    def _status(self, parameter: Parameter) -> str:
        if parameter.name in self.fixed_values:
            return "fixed at " + ", ".join(map(cell, np.ravel(self.fixed_values[parameter.name])))
        return "placed from the data" if parameter.setting else ""


def _as_floats(values: Params) -> dict[str, Array]:
    return {name: jnp.asarray(value, float) for name, value in values.items()}


@functools.partial(jax.jit, static_argnums=(0, 1))
def _apply(function: Callable[..., Array], model: Model, values: Params, at: Array) -> Array:
    values, at = _as_floats(values), jnp.asarray(at, float)
    result = function(
        model, pack(model.free, values), pack(model.fixed_parameters, values), at.ravel()
    )
    return jnp.where(at < 0, jnp.nan, result.reshape(at.shape))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _likelihood(order: int, model: Model, values: Params, time: Array, event: Array) -> Array:
    values, time = _as_floats(values), jnp.asarray(time, float)

    def loglik(natural: Array) -> Array:
        theta = pack(model.free, split(model.free, natural))
        return functions.loglik(model, theta, pack(model.fixed_parameters, values), time, event)

    natural = jnp.concatenate([jnp.zeros(0), *(values[p.name].ravel() for p in model.free)])
    if order == 0:
        return loglik(natural)
    return with_gradient(loglik, natural)[1] if order == 1 else -with_hessian(loglik, natural)[2]


def pack_starts(family: Family, starts: Params) -> np.ndarray:
    """Starting values as a working vector, with NaN where there is none."""
    free = family.model.free
    if not starts:
        return np.full(len(family.model.domains), np.nan)
    return pack(free, {p.name: starts.get(p.name, np.full(p.shape, np.nan)) for p in free})


@overload
def family(
    function: Callable[..., Array], /, *, name: str | None = None, given: str = ...
) -> Family: ...
@overload
def family(
    *, name: str | None = None, given: str = ...
) -> Callable[[Callable[..., Array]], Family]: ...
def family(
    function: Callable[..., Array] | None = None,
    /,
    *,
    name: str | None = None,
    given: str = "cumulative_hazard",
) -> Any:
    """Declare a family by its cumulative hazard Λ(t), written in JAX for a single time t.

    Parameters are positive unless annotated `oj.Real`, `oj.Unit` or `oj.Between(low, high)`;
    `oj.Real[3]` is a vector. A default value is taken as a starting value, and is never needed.

    With `given="hazard"`, `"survival"` or `"cdf"`, the function returns that instead.

    >>> @oj.family
    ... def loglogistic(t, shape, scale):
    ...     return jnp.log1p((t / scale) ** shape)
    >>> print(loglogistic.at(shape=2, scale=10).quantile(0.5).round(6))
    10.0
    """
    check_choice("given", given, GIVEN)
    if function is None:
        return functools.partial(family, name=name, given=given)
    if not callable(function):
        raise DeclarationError(f"@oj.family goes on a function, not on {function!r}.")
    parameters, starts = read_signature(function)
    name = name or getattr(function, "__name__", "family")
    declaration = GIVEN[given](str(name), function, parameters)
    try:
        checked = {
            p.name: p.checked(np.broadcast_to(copy_read_only(starts[p.name]), p.shape))
            for p in parameters
            if p.name in starts
        }
    except (ValueError, TypeError) as error:
        raise DeclarationError(f"A default of {name} cannot be a start: {error}") from None
    declared = Family(declaration, starts=checked)
    return Family(checked_declaration(declaration, pack_starts(declared, checked)), starts=checked)


def check_family(candidate: Any) -> Family:
    if not isinstance(candidate, Family):
        raise InputError(
            f"Expected a family, not {candidate!r:.60}. Use one from oj.families, call a maker "
            "such as oj.families.spline(), or put @oj.family above your function."
        )
    return candidate
