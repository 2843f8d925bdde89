"""Parameters, their domains, and the unconstrained working scale on which they are fitted."""

import inspect
import math
import numbers
import typing
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np

from .._runtime import Array, copy_read_only, namespace
from .._util import DeclarationError, InputError


@dataclass(frozen=True)
class Domain:
    """The open interval that a parameter lies in, with its map to the unbounded working scale.

    As an annotation it can have a shape: `oj.Real[3]` is a vector of three.
    """

    low: float
    high: float
    shape: tuple[int, ...] = ()

    def __getitem__(self, shape: int | tuple[int, ...]) -> "Domain":
        sizes = shape if isinstance(shape, tuple) else (shape,)
        if not all(isinstance(size, int | np.integer) and size > 0 for size in sizes):
            raise DeclarationError(f"A vector's length must be a whole number, not {shape!r}.")
        return Domain(self.low, self.high, tuple(map(int, sizes)))

    @property
    def kind(self) -> str:
        """Its working scale: itself if "real", a log if "positive" and a logit if "unit"."""
        return "unit" if self.high < math.inf else "positive" if self.low > -math.inf else "real"

    @property
    def label(self) -> str:
        plain = (self.low, self.high) in ((0, 1), (0, math.inf), (-math.inf, math.inf))
        return self.kind if plain else f"between {self.low:.15g} and {self.high:.15g}"

    def natural(self, working: Array) -> Array:
        xp = namespace(working)
        if self.kind == "unit":
            share = 1 / (1 + np.exp(-working)) if xp is np else jax.nn.sigmoid(working)
            return self.low + (self.high - self.low) * share
        return self.low + xp.exp(working) if self.kind == "positive" else working

    def working(self, natural: Array) -> Array:
        xp = namespace(natural)
        if self.kind == "unit":
            share = (natural - self.low) / (self.high - self.low)
            return xp.log(share) - xp.log1p(-share)
        return xp.log(natural - self.low) if self.kind == "positive" else natural


POSITIVE, REAL, UNIT = Domain(0, math.inf), Domain(-math.inf, math.inf), Domain(0, 1)
if TYPE_CHECKING:
    Positive: TypeAlias = Any
    Real: TypeAlias = Any
    Unit: TypeAlias = Any
else:
    Positive, Real, Unit = POSITIVE, REAL, UNIT


def Between(low: float, high: float) -> Any:
    """An annotation for a parameter strictly between two numbers: `cut: oj.Between(1, 24)`.

    `high` may be `math.inf`.

    >>> @oj.family
    ... def change_point(t, early, late, cut: oj.Between(1, 24)):
    ...     return early * jnp.minimum(t, cut) + late * jnp.maximum(t - cut, 0)
    >>> change_point.parameters
    ('early', 'late', 'cut')
    """
    if not all(isinstance(x, numbers.Real) for x in (low, high)) or not -math.inf < low < high:
        raise DeclarationError(
            f"Between needs a finite low below high, not {low!r} and {high!r}. For an upper limit "
            "alone, declare the distance from it."
        )
    return Domain(float(low), float(high))


def natural_slopes(domains: Iterable[Domain], theta: Array) -> Array:
    """The derivative of each natural value in its working one."""

    def slope(domain: Domain, x: Array) -> Array:
        if domain.kind == "unit":
            return (domain.high - domain.low) * UNIT.natural(x) * UNIT.natural(-x)
        return POSITIVE.natural(x) if domain.kind == "positive" else namespace(x).ones_like(x)

    return namespace(theta).array([slope(*pair) for pair in zip(domains, theta, strict=True)])


@dataclass(frozen=True)
class Parameter:
    name: str
    domain: Domain
    shape: tuple[int, ...] = ()
    # A setting, such as a spline's knots, is never estimated.
    setting: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def labels(self) -> list[str]:
        if not self.shape:
            return [self.name]
        return [f"{self.name}[{','.join(map(str, at))}]" for at in np.ndindex(self.shape)]

    def checked(self, value: Any) -> Any:
        """`value` as read-only float64, if it has this parameter's shape and domain."""
        try:
            if np.asarray(value).dtype.kind in "mM":
                raise TypeError
            array = copy_read_only(value)
        except (TypeError, ValueError):
            raise InputError(f"{self.name} must be numeric, not {value!r}.") from None
        except OverflowError:
            raise InputError(f"{self.name} is beyond the floating-point numbers.") from None
        if array.shape != self.shape:
            wanted = f"have shape {self.shape}" if self.shape else "be a single number"
            raise InputError(f"{self.name} must {wanted}, but has shape {array.shape}.")
        with np.errstate(all="ignore"):
            if not np.isfinite(self.domain.working(array)).all():
                words = {"real": "finite", "unit": "between 0 and 1"}.get(
                    label := self.domain.label, label
                )
                words = words.replace("between", "strictly between")
                raise InputError(f"{self.name} must be {words}, not {value}.")
        if self.setting and not (np.diff(array) > 0).all():
            raise InputError(f"{self.name} must be in increasing order, not {value}.")
        return array


def pack(parameters: Iterable[Parameter], natural: Mapping[str, Any]) -> Array:
    """Named natural values as one working vector."""
    xp = namespace(*natural.values())
    parts = [xp.ravel(p.domain.working(xp.asarray(natural[p.name]))) for p in parameters]
    return xp.concatenate(parts) if parts else xp.zeros(0)


def split(parameters: Iterable[Parameter], vector: Array) -> dict[str, Array]:
    """The leading part of a vector as named values, still on its scale."""
    values, first = {}, 0
    for parameter in parameters:
        own = vector[..., first : first + parameter.size]
        values[parameter.name] = own.reshape((*vector.shape[:-1], *parameter.shape))
        first += parameter.size
    return values


def unpack(parameters: tuple[Parameter, ...], vector: Array) -> dict[str, Array]:
    """The inverse of `pack`."""
    working = split(parameters, vector)
    return {p.name: p.domain.natural(working[p.name]) for p in parameters}


def read_signature(function: Callable[..., Any]) -> tuple[tuple[Parameter, ...], dict[str, Any]]:
    """The parameters that follow time in a signature, and their defaults as starting values."""
    arguments = list(inspect.signature(function).parameters.values())
    named = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    if len(arguments) < 2 or any(argument.kind not in named for argument in arguments[1:]):
        raise DeclarationError(
            "A family takes time first and then each parameter by name, with no *args or "
            "**kwargs: def weibull(t, shape, scale). For a vector, write rates: oj.Positive[3]."
        )
    parameters, starts = [], {}
    for argument in arguments[1:]:
        domain = _domain(function, argument)
        shape = domain.shape
        if argument.default is not argument.empty:
            shape = shape or np.shape(argument.default)
            starts[argument.name] = argument.default
        parameters.append(Parameter(argument.name, Domain(domain.low, domain.high), shape))
    return tuple(parameters), starts


def _domain(function: Callable[..., Any], argument: inspect.Parameter) -> Domain:
    annotation = argument.annotation
    if isinstance(annotation, str):
        try:
            # What `from __future__ import annotations` left unevaluated in the user's own code.
            annotation = eval(annotation, getattr(inspect.unwrap(function), "__globals__", {}))
        except (NameError, AttributeError, SyntaxError) as error:
            raise DeclarationError(
                f"The annotation {annotation!r} of {argument.name} cannot be resolved ({error}). "
                "Import oslrjax at the top of the file and use only global names in it."
            ) from None
    for candidate in (annotation, *typing.get_args(annotation)):
        if isinstance(candidate, Domain):
            return candidate
    if annotation in (argument.empty, float, Any, jax.Array, jax.typing.ArrayLike):
        return POSITIVE
    raise DeclarationError(
        f"The annotation {annotation!r} of {argument.name} is not a domain. Use oj.Real, oj.Unit, "
        "oj.Positive or oj.Between(low, high),"
        " or leave it out for a positive parameter."
    )
