"""The kinds of weight, as values that can key a cache of compiled code."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._arrays import Array, namespace
from .._compile import Tuning
from .._errors import InputError

Weight = Callable[[Array, Array], Array]


@dataclass(frozen=True, repr=False)
class FlemingHarrington:
    rho: float
    gamma: float

    def __call__(self, t: Array, survival: Array) -> Array:
        return survival**self.rho * namespace(survival).maximum(1 - survival, 0.0) ** self.gamma

    def __repr__(self) -> str:
        return f"fleming_harrington({self.rho:.15g},{self.gamma:.15g})"


@dataclass(frozen=True, repr=False)
class Window:
    after: float
    until: float

    def __call__(self, t: Array, survival: Array) -> Array:
        return 1.0 * (((t > self.after) | (self.after == 0)) & (t <= self.until))

    def __repr__(self) -> str:
        if self.until == math.inf:
            return f"delayed({self.after:.15g})"
        if self.after == 0:
            return f"early({self.until:.15g})"
        return f"middle({self.after:.15g},{self.until:.15g})"


class Custom:
    """A user's function, equal only to itself.

    It is traced anew for each call of ours, in case a variable that it uses has changed.
    """

    # No guard sees this code, so it gets none of the options that have miscompiled.
    tuning = Tuning.NARROW

    def __init__(self, function: Callable[..., Array]) -> None:
        self.function = function
        self.__name__ = getattr(function, "__name__", "custom")

    def __call__(self, *args: Any) -> Array:
        return self.function(*args)


def weight_name(weight: Weight) -> str:
    return weight.__name__ if isinstance(weight, Custom) else repr(weight)


def as_weights(weight: Any) -> tuple[Weight, ...]:
    """None, one weight or several; text such as "delayed(6)" names one of ours."""
    if weight is None:
        return ()
    listed = weight if isinstance(weight, list | tuple) else [weight]
    weights = tuple(_named(item) if isinstance(item, str) else item for item in listed)
    if not 0 < len(weights) <= 12 or not all(map(callable, weights)):
        raise InputError(
            "weight must come from oj.weights or be a function weight(t, survival); "
            "a list of up to 12 gives their max-combo test."
        )
    return tuple(w if isinstance(w, FlemingHarrington | Window) else Custom(w) for w in weights)


def _named(text: str) -> Weight:
    from .. import weights

    match = re.fullmatch(r"\s*(\w+)\((.*)\)\s*", text)
    name = match and {"fh": "fleming_harrington"}.get(match[1], match[1])
    try:
        if match and name in weights.__all__:
            return getattr(weights, str(name))(*map(float, match[2].split(",")))
    except InputError:
        raise
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"There is no weight {text!r}. Use fleming_harrington(RHO,GAMMA) or fh(RHO,GAMMA), "
        "early(UNTIL), middle(AFTER,UNTIL) or delayed(AFTER)."
    )
