"""Parameters, their domains, and the unconstrained working scale on which they are fitted."""

import inspect
import math
import typing
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np

from .._arrays import Array, frozen, namespace
from .._errors import DeclarationError, InputError

_DOMAIN_WORDS = {"positive": "positive", "real": "finite", "unit": "strictly between 0 and 1"}


@dataclass(frozen=True)
class Domain:
    """An annotation: `oj.Positive`, `oj.Real` or `oj.Unit`; `oj.Real[3]` is a vector of three."""

    kind: str
    shape: tuple[int, ...] = ()

    def __getitem__(self, shape: int | tuple[int, ...]) -> "Domain":
        sizes = shape if isinstance(shape, tuple) else (shape,)
        if not all(isinstance(size, int | np.integer) and size > 0 for size in sizes):
            raise DeclarationError(f"A vector's length must be a whole number, not {shape!r}.")
        return Domain(self.kind, tuple(map(int, sizes)))


if TYPE_CHECKING:
    Positive: TypeAlias = Any
    Real: TypeAlias = Any
    Unit: TypeAlias = Any
else:
    Positive, Real, Unit = Domain("positive"), Domain("real"), Domain("unit")


def to_natural(kind: str, working: Array) -> Array:
    xp = namespace(working)
    if kind == "unit":
        return 1 / (1 + np.exp(-working)) if xp is np else jax.nn.sigmoid(working)
    return xp.exp(working) if kind == "positive" else working


def to_working(kind: str, natural: Array) -> Array:
    xp = namespace(natural)
    if kind == "unit":
        return xp.log(natural) - xp.log1p(-natural)
    return xp.log(natural) if kind == "positive" else natural


def natural_slope(kind: str, working: float) -> float:
    """The derivative of `to_natural`."""
    if kind == "unit":
        return to_natural(kind, working) * to_natural(kind, -working)
    return to_natural(kind, working) if kind == "positive" else 1.0


@dataclass(frozen=True)
class Parameter:
    name: str
    kind: str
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
            array = frozen(value)
        except (TypeError, ValueError):
            raise InputError(f"{self.name} must be numeric, not {value!r}.") from None
        if array.shape != self.shape:
            wanted = f"have shape {self.shape}" if self.shape else "be a single number"
            raise InputError(f"{self.name} must {wanted}, but has shape {array.shape}.")
        with np.errstate(all="ignore"):
            if not np.isfinite(to_working(self.kind, array)).all():
                raise InputError(f"{self.name} must be {_DOMAIN_WORDS[self.kind]}, not {value}.")
        if self.setting and not (np.diff(array) > 0).all():
            raise InputError(f"{self.name} must be in increasing order, not {value}.")
        return array


def pack(parameters: Iterable[Parameter], natural: Mapping[str, Any]) -> Array:
    """Named natural values as one working vector."""
    xp = namespace(*natural.values())
    parts = [xp.ravel(to_working(p.kind, xp.asarray(natural[p.name]))) for p in parameters]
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
    return {p.name: to_natural(p.kind, working[p.name]) for p in parameters}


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
        parameters.append(Parameter(argument.name, domain.kind, shape))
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
        return Domain("positive")
    raise DeclarationError(
        f"The annotation {annotation!r} of {argument.name} is not a domain. Use oj.Real, oj.Unit "
        "or oj.Positive, or leave it out for a positive parameter."
    )
