"""The public face of a family: the decorator, and the functions that are derived from Λ."""

import dataclasses
import functools
import importlib.util
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeAlias, overload

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._data import TimeMetadata, check_unit
from .._protocol import Scope
from .._runtime import Array, copy_read_only, in_float64, is_traced, suspend_strict_flags, to_numpy
from .._util import (
    DeclarationError,
    Displayed,
    InputError,
    Table,
    check_choice,
    check_count,
    format_cell,
    warn,
)
from . import functions
from .curve import MAX_SAMPLE, Curve
from .declaration import Declaration, FromDistribution, FromSurvival
from .functions import LATEST_TIME, CurveFunction, FollowUp
from .integration import FromDensity, FromHazard
from .known import CurveReference
from .model import Model, with_gradient, with_hessian
from .parameters import Parameter, pack, read_signature, split
from .parametric import ParametricReference
from .soundness import diagnose_integration
from .validity import check_declaration

if TYPE_CHECKING:
    from .formulas import Formulas

# Parameters by name, on their natural scale.
Params: TypeAlias = Mapping[str, ArrayLike]
# Gives settings and starts from a cohort's times, its events and, if there are any, its weights.
FromData: TypeAlias = Callable[..., dict[str, Array]]

_DECLARATIONS = {
    kind.given: kind
    for kind in (Declaration, FromHazard, FromSurvival, FromDistribution, FromDensity)
}


@dataclass(frozen=True, repr=False, eq=False)
class Family(Displayed):
    """A parametric family of survival curves. Declare one with `@oj.family`.

    The methods that take `params`, a dict on the natural scale, are pure functions. Given plain
    values they compute in float64 and return NumPy. Inside your own `jit`, `vmap` or `grad` they
    compute in the precision that JAX is set to, and give NaN where they would raise an error.
    """

    declaration: Declaration
    fixed_values: Mapping[str, np.ndarray] = field(default_factory=dict)
    starts: Params = field(default_factory=dict)
    # Places settings that depend on the cohort, such as knots, with starts that are valid there.
    from_data: FromData | None = None
    # Whether its name is enough to make it again, as in a saved fit.
    is_built_in: bool = False

    @property
    def name(self) -> str:
        return self.declaration.name

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters that a fit estimates."""
        return tuple(parameter.name for parameter in self.model.free)

    @property
    def fixed(self) -> dict[str, np.ndarray]:
        """The values that are fixed, a spline's knots included."""
        return dict(self.fixed_values)

    def fix(self, /, **values: ArrayLike) -> "Family":
        """This family with some parameters fixed at the given values, which may be traced."""
        return dataclasses.replace(self, fixed_values=self.fixed | self.check_values(values))

    def at(self, /, **params: ArrayLike) -> Curve:
        """The known curve with these parameters. `unit="months"` states its unit of time."""
        unit_is_parameter = any(each.name == "unit" for each in self.declaration.parameters)
        unit = None if unit_is_parameter else check_unit(params.pop("unit", None))
        values = self.complete_values(params)
        family = self.fix(**{each.name: values[each.name] for each in self.model.fixed_parameters})
        scope = Scope(time_metadata=TimeMetadata(unit))
        reference = family._known_curve(values).as_kind(CurveReference, scope=scope)
        return Curve(family=family, _reference=reference)

    def __call__(self, t: Array, /, **params: Array) -> Array:
        """The declared Λ itself, for building one family from another."""
        return self.declaration(t, **(self.fixed | params))

    def cumulative_hazard(self, t: ArrayLike, params: Params) -> Array:
        return self._evaluate_curve(functions.cumulative_hazard, t, params)

    def hazard(self, t: ArrayLike, params: Params) -> Array:
        """The hazard. At a breakpoint it is that of the piece before, as in intervals (a, b].

        A comparison in the function, such as `t < cut`, can put that time in the later piece. At
        time 0 the hazard is its limit, which may be 0 or infinite.
        """
        return self._evaluate_curve(functions.hazard, t, params)

    def survival(self, t: ArrayLike, params: Params) -> Array:
        if is_traced(t, self.complete_values(params)):
            return self._evaluate_curve(functions.survival, t, params)
        cumulative = functools.partial(self.cumulative_hazard, params=params)
        time = functions.check_argument(functions.survival, t)
        return functions.survival_from_cumulative(cumulative, time)

    def density(self, t: ArrayLike, params: Params) -> Array:
        return self._evaluate_curve(functions.density, t, params)

    def quantile(self, p: ArrayLike, params: Params) -> Array:
        """The time by which a share `p` has had the event; infinite if that never happens."""
        return self._evaluate_curve(functions.quantile, p, params)

    def restricted_mean(self, t: ArrayLike, params: Params) -> Array:
        """The area under the survival curve from 0 to `t`."""
        return self._evaluate_curve(functions.restricted_mean, t, params)

    def sample(
        self, key: jax.Array | int, params: Params, size: int | tuple[int, ...] = ()
    ) -> Array:
        """Event times from a JAX key or an integer seed; infinite for the cured."""
        lengths = size if isinstance(size, tuple) else (size,)
        shape = tuple(check_count("size", length, 0) for length in lengths)
        check_count("size", math.prod(shape), 0, MAX_SAMPLE)
        is_seed = isinstance(key, int | float | np.integer)
        seed = check_count("A seed", key, -(2**63), 2**63 - 1) if is_seed else None

        def draw() -> Array:
            # Λ at an event time has the standard exponential distribution.
            target = jax.random.exponential(key if seed is None else jax.random.key(seed), shape)
            return self._evaluate_curve(functions.inverse_cumulative_hazard, target, params)

        return draw() if is_traced(key, dict(params)) else in_float64(draw)()

    def formulas(self) -> "Formulas":
        """Λ, the hazard and the gradient of Λ as SymPy expressions, which print as LaTeX."""
        if importlib.util.find_spec("sympy") is None:
            raise InputError("Formulas need SymPy. Install oslrjax with its formulas extra.")
        from .formulas import derive_formulas

        return derive_formulas(self.declaration, self.fixed_values)

    def loglik(
        self,
        params: Params,
        time: ArrayLike,
        event: ArrayLike,
        *,
        entry: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> Array:
        """The log-likelihood of right-censored data, with `entry` and `weights` as in `oj.fit`."""
        return self._evaluate_likelihood(params, FollowUp(time, event, entry, weights), order=0)

    def score(
        self,
        params: Params,
        time: ArrayLike,
        event: ArrayLike,
        *,
        entry: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> Array:
        """The gradient of `loglik`, as a vector in the order of `parameters`."""
        return self._evaluate_likelihood(params, FollowUp(time, event, entry, weights), order=1)

    def information(
        self,
        params: Params,
        time: ArrayLike,
        event: ArrayLike,
        *,
        entry: ArrayLike | None = None,
        weights: ArrayLike | None = None,
    ) -> Array:
        """The observed information: minus the Hessian of `loglik`."""
        return self._evaluate_likelihood(params, FollowUp(time, event, entry, weights), order=2)

    # The members from here on serve the rest of the library, and are not in the manual.

    @functools.cached_property
    def model(self) -> Model:
        """The family's kernels, with no covariates."""
        settings = {each.name for each in self.declaration.parameters if each.setting}
        return Model(self.declaration, fixed=frozenset({*self.fixed_values, *settings}))

    def without_simplifying(self) -> "Family":
        """This family evaluated as written, which the guard falls back to."""
        return dataclasses.replace(self, declaration=self.declaration.unsimplified)

    def parameter(self, name: str) -> Parameter:
        for parameter in self.declaration.parameters:
            if parameter.name == name:
                return parameter
        raise InputError(
            f"{self.name} has no parameter {name!r}. It has {', '.join(self.parameters)}."
        )

    def check_values(self, values: Params) -> dict[str, np.ndarray]:
        """The values as float64, checked as far as tracing allows."""
        return {name: self.parameter(name).check(value) for name, value in values.items()}

    def complete_values(self, params: Params, check: bool = True) -> dict[str, ArrayLike]:
        """`params` and the fixed values together, checked as far as tracing allows."""
        if not isinstance(params, Mapping):
            raise InputError(f"Give parameters by name, as a dict of {', '.join(self.parameters)}.")
        values: dict[str, ArrayLike] = dict(self.fixed_values)
        for name, value in params.items():
            parameter = self.parameter(name)
            values[name] = parameter.check(value) if check else value
        for parameter in self.declaration.parameters:
            if parameter.name not in values:
                remedy = f"It has {', '.join(self.parameters)}."
                if parameter.setting:
                    remedy = "Give their positions, or use the family of a fit: fit.family."
                raise InputError(f"{self.name} needs a value for {parameter.name}. {remedy}")
        return values

    def __getstate__(self) -> dict[str, object]:
        return {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}

    def _known_curve(self, values: Params) -> ParametricReference:
        """The curve of complete, natural values."""
        model = self.model
        return ParametricReference.known(
            model, pack(model.free, values), pack(model.fixed_parameters, values)
        )

    def _evaluate_curve(self, function: CurveFunction, at: ArrayLike, params: Params) -> Array:
        values = self.complete_values(params)
        kernel = functools.partial(_curve_kernel, function, self.model, values)
        if is_traced(at, values):
            return suspend_strict_flags(kernel)(jnp.asarray(at))
        points = functions.check_argument(function, at)

        def evaluate(points: np.ndarray) -> np.ndarray:
            return to_numpy(in_float64(kernel)(points))

        results = evaluate(np.minimum(points, LATEST_TIME))
        functions.check_defined(self.name, points, results)
        results = functions.apply_limits(self.name, function, points, results, evaluate)
        if self.declaration.integrated:
            times = functions.times_used(function, points, results)
            for note in diagnose_integration(self._known_curve(values), times):
                warn(note)
        return results[()]

    def _evaluate_likelihood(self, params: Params, columns: FollowUp, order: int) -> Array:
        values = self.complete_values(params)
        kernel = functools.partial(_likelihood_kernel, order, self.model, values)
        if not is_traced(*columns):
            columns = columns.check()
        if is_traced(*columns, values):
            arrays = [None if column is None else jnp.array(column) for column in columns]
            return suspend_strict_flags(kernel)(FollowUp._make(arrays))
        return to_numpy(in_float64(kernel)(columns))[()]

    def _table(self) -> Table:
        rows = []
        for parameter in self.declaration.parameters:
            shape = str(list(parameter.shape)) if parameter.shape else ""
            rows.append((parameter.name, parameter.domain.label + shape, self._status(parameter)))
        return Table(f"Family {self.name}", ("parameter", "domain", ""), rows)

    def _status(self, parameter: Parameter) -> str:
        if parameter.name in self.fixed_values:
            return "fixed at " + ", ".join(
                map(format_cell, np.ravel(self.fixed_values[parameter.name]))
            )
        return "placed from the data" if parameter.setting else ""


def _as_floats(values: Params) -> dict[str, Array]:
    return {name: jnp.asarray(value, float) for name, value in values.items()}


@functools.partial(jax.jit, static_argnums=(0, 1))
def _curve_kernel(function: CurveFunction, model: Model, params: Params, at: Array) -> Array:
    values, at = _as_floats(params), jnp.asarray(at, float)
    theta, constants = pack(model.free, values), pack(model.fixed_parameters, values)
    results = function(model, theta, constants, at.ravel())
    return jnp.where(at < 0, jnp.nan, results.reshape(at.shape))


@functools.partial(jax.jit, static_argnums=(0, 1))
def _likelihood_kernel(order: int, model: Model, params: Params, columns: FollowUp) -> Array:
    """The log-likelihood, the score or the information, in the natural parameters."""
    values = _as_floats(params)

    def loglik(natural: Array) -> Array:
        theta = pack(model.free, split(model.free, natural))
        return functions.loglik(model, theta, pack(model.fixed_parameters, values), columns)

    free = [values[parameter.name].ravel() for parameter in model.free]
    natural = jnp.concatenate([jnp.zeros(0), *free])
    if order == 0:
        return loglik(natural)
    return with_gradient(loglik, natural)[1] if order == 1 else -with_hessian(loglik, natural)[2]


def pack_starts(family: Family, starts: Params) -> np.ndarray:
    """Starting values as a working vector, with NaN where there is none."""
    free = family.model.free
    missing = {parameter.name: np.full(parameter.shape, np.nan) for parameter in free}
    return pack(free, {name: starts.get(name, nan) for name, nan in missing.items()})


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
) -> Family | Callable[[Callable[..., Array]], Family]:
    """Declare a family by its cumulative hazard Λ(t), written in JAX for a single time t.

    Parameters are positive unless annotated `oj.Real`, `oj.Unit` or `oj.Between(low, high)`;
    `oj.Real[3]` is a vector. A default value is taken as a starting value, and is never needed.

    With `given="hazard"`, `"survival"`, `"cdf"` or `"density"`, the function returns that instead.

    >>> @oj.family
    ... def loglogistic(t, shape, scale):
    ...     return jnp.log1p((t / scale) ** shape)
    >>> print(loglogistic.at(shape=2, scale=10).quantile(0.5).round(6))
    10.0
    """
    check_choice("given", given, _DECLARATIONS)
    if function is None:
        return functools.partial(family, name=name, given=given)
    if not callable(function):
        raise DeclarationError(f"@oj.family goes on a function, not on {function!r}.")
    parameters, defaults = read_signature(function)
    name = str(name or getattr(function, "__name__", "family"))
    starts = {}
    for parameter in parameters:
        if parameter.name in defaults:
            try:
                default = copy_read_only(defaults[parameter.name])
                starts[parameter.name] = parameter.check(np.broadcast_to(default, parameter.shape))
            except (ValueError, TypeError) as error:
                raise DeclarationError(f"A default of {name} cannot be a start: {error}") from None
    unchecked = Family(_DECLARATIONS[given](name, function, parameters))
    declaration = check_declaration(unchecked.declaration, pack_starts(unchecked, starts))
    return Family(declaration, starts=starts)


def check_family(candidate: object) -> Family:
    if not isinstance(candidate, Family):
        raise InputError(
            f"Expected a family, not {candidate!r:.60}. Use one from oj.families, call a maker "
            "such as oj.families.spline(), or put @oj.family above your function."
        )
    return candidate
