"""Parameters, their domains, and the unconstrained working scale on which they are fitted.

A user sees natural values, such as a rate or a share. The search, the covariance and the kernels
have `theta`: one vector of the logs of positive parameters, the logits of bounded ones, and real
ones as they are.
"""

import inspect
import math
import numbers
import typing
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from .._runtime import Array, copy_read_only, is_traced, namespace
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
        return Domain(self.low, self.high, shape=tuple(map(int, sizes)))

    @property
    def kind(self) -> Literal["real", "positive", "unit"]:
        """Its working scale: itself if "real", a log if "positive" and a logit if "unit"."""
        if self.high < math.inf:
            return "unit"
        return "positive" if self.low > -math.inf else "real"

    @property
    def label(self) -> str:
        """Its name in tables and in saved fits."""
        if (self.low, self.high) in ((0, 1), (0, math.inf), (-math.inf, math.inf)):
            return self.kind
        return f"between {self.low:.15g} and {self.high:.15g}"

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

    def slope(self, working: Array) -> Array:
        """The derivative of the natural value in the working one."""
        xp = namespace(working)
        if self.kind == "unit":
            return (self.high - self.low) * UNIT.natural(working) * UNIT.natural(-working)
        return xp.exp(working) if self.kind == "positive" else xp.ones_like(working)


POSITIVE = Domain(0, math.inf)
REAL = Domain(-math.inf, math.inf)
UNIT = Domain(0, 1)
if TYPE_CHECKING:
    # To a user's type checker, these annotations may be subscripted and say nothing of the value.
    Positive: TypeAlias = Any
    Real: TypeAlias = Any
    Unit: TypeAlias = Any
else:
    Positive, Real, Unit = POSITIVE, REAL, UNIT


def Between(low: float, high: float) -> Domain:
    """An annotation for a parameter strictly between two numbers: `cut: oj.Between(1, 24)`.

    `high` may be `math.inf`.

    >>> @oj.family
    ... def change_point(t, early, late, cut: oj.Between(1, 24)):
    ...     return early * jnp.minimum(t, cut) + late * jnp.maximum(t - cut, 0)
    >>> change_point.parameters
    ('early', 'late', 'cut')
    """
    are_numbers = isinstance(low, numbers.Real) and isinstance(high, numbers.Real)
    if not are_numbers or not -math.inf < low < high:
        raise DeclarationError(
            f"Between needs a finite low below high, not {low!r} and {high!r}. For an upper limit "
            "alone, declare the distance from it."
        )
    return Domain(float(low), float(high))


def natural_slopes(domains: Iterable[Domain], theta: Array) -> Array:
    """The derivative of each natural value in its working one, for the delta method."""
    slopes = [domain.slope(working) for domain, working in zip(domains, theta, strict=True)]
    return namespace(theta).array(slopes)


@dataclass(frozen=True)
class Parameter:
    """A named number or array of a family."""

    name: str
    domain: Domain
    shape: tuple[int, ...] = ()
    # A setting, such as a spline's knots, is an increasing vector that is never estimated.
    setting: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def labels(self) -> list[str]:
        """A name for each element, such as `rates[0]`."""
        if not self.shape:
            return [self.name]
        return [f"{self.name}[{','.join(map(str, index))}]" for index in np.ndindex(self.shape)]

    def check(self, value: ArrayLike) -> np.ndarray:
        """`value` as read-only float64, if it has this parameter's shape and domain.

        Of a traced value only the shape can be checked. Outside the domain its results are NaN.
        """
        try:
            if is_traced(value):
                array = jnp.asarray(value)
            elif np.asarray(value).dtype.kind in "mM":  # dates and durations
                raise TypeError
            else:
                array = copy_read_only(value)
        except (TypeError, ValueError):
            raise InputError(f"{self.name} must be numeric, not {value!r}.") from None
        except OverflowError:
            raise InputError(f"{self.name} is beyond the floating-point numbers.") from None
        if array.shape != self.shape:
            wanted = f"have shape {self.shape}" if self.shape else "be a single number"
            raise InputError(f"{self.name} must {wanted}, but has shape {array.shape}.")
        if is_traced(array):
            return array
        with np.errstate(all="ignore"):
            is_inside = np.isfinite(self.domain.working(array)).all()
        if not is_inside:
            label = self.domain.label
            wanted = {"real": "finite", "unit": "between 0 and 1"}.get(label, label)
            wanted = wanted.replace("between", "strictly between")
            raise InputError(f"{self.name} must be {wanted}, not {value!s}.")
        if self.setting and not (np.diff(array) > 0).all():
            raise InputError(f"{self.name} must be in increasing order, not {value!s}.")
        return array


def pack(parameters: Iterable[Parameter], natural: Mapping[str, ArrayLike]) -> Array:
    """Named natural values as one working vector."""
    xp = namespace(*natural.values())
    parts = [
        xp.ravel(parameter.domain.working(xp.asarray(natural[parameter.name])))
        for parameter in parameters
    ]
    return xp.concatenate(parts) if parts else xp.zeros(0)


def split(parameters: Iterable[Parameter], vector: Array) -> dict[str, Array]:
    """The leading part of a vector as named values, still on its scale. Leading axes are kept."""
    values, first = {}, 0
    for parameter in parameters:
        elements = vector[..., first : first + parameter.size]
        values[parameter.name] = elements.reshape((*vector.shape[:-1], *parameter.shape))
        first += parameter.size
    return values


def unpack(parameters: tuple[Parameter, ...], vector: Array) -> dict[str, Array]:
    """The inverse of `pack`."""
    working = split(parameters, vector)
    return {
        parameter.name: parameter.domain.natural(working[parameter.name])
        for parameter in parameters
    }


def read_signature(
    function: Callable[..., Array],
) -> tuple[tuple[Parameter, ...], dict[str, ArrayLike]]:
    """The parameters that follow time in a signature, and their defaults as starting values."""
    arguments = list(inspect.signature(function).parameters.values())[1:]
    by_name = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
    if not arguments or any(argument.kind not in by_name for argument in arguments):
        raise DeclarationError(
            "A family takes time first and then each parameter by name, with no *args or "
            "**kwargs: def weibull(t, shape, scale). For a vector, write rates: oj.Positive[3]."
        )
    parameters, starts = [], {}
    for argument in arguments:
        domain = _read_annotation(function, argument)
        shape = domain.shape
        if argument.default is not argument.empty:
            shape = shape or np.shape(argument.default)
            starts[argument.name] = argument.default
        parameters.append(Parameter(argument.name, Domain(domain.low, domain.high), shape=shape))
    return tuple(parameters), starts


def _read_annotation(function: Callable[..., Array], argument: inspect.Parameter) -> Domain:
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
    # The arguments are those of `Annotated[float, oj.Real]`.
    for candidate in (annotation, *typing.get_args(annotation)):
        if isinstance(candidate, Domain):
            return candidate
    if annotation in (argument.empty, float, Any, jax.Array, jax.typing.ArrayLike):
        return POSITIVE
    raise DeclarationError(
        f"The annotation {annotation!r} of {argument.name} is not a domain. Use oj.Real, oj.Unit, "
        "oj.Positive or oj.Between(low, high), or leave it out for a positive parameter."
    )
