"""The kinds of weight, as values that can key a cache of compiled code."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax

from .._runtime import Array, Tuning, namespace
from .._util import InputError, check_number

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


def fleming_harrington(rho: float, gamma: float) -> Weight:
    """S(t)^rho (1 − S(t))^gamma, with the reference's S: rho stresses early times, gamma late."""
    return FlemingHarrington(
        check_number("rho", rho, inclusive=True), check_number("gamma", gamma, inclusive=True)
    )


def early(until: float) -> Weight:
    """Count only the time up to `until`."""
    return Window(0.0, check_number("until", until))


def middle(after: float, until: float) -> Weight:
    """Count only the time in (after, until]."""
    window = Window(check_number("after", after), check_number("until", until))
    if after >= until:
        raise InputError(f"The window ({after}, {until}] is empty. Give the earlier time first.")
    return window


def delayed(after: float) -> Weight:
    """Count only the time after `after`."""
    return Window(check_number("after", after), math.inf)


_NAMED: dict[str, Callable[..., Weight]] = {
    own.__name__: own for own in (fleming_harrington, early, middle, delayed)
} | {"fh": fleming_harrington}


@jax.tree_util.register_static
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

    def __repr__(self) -> str:
        return self.__name__ if self.__name__.isidentifier() else "weight"


def weight_name(weight: Weight) -> str:
    return weight.__name__ if isinstance(weight, Custom) else repr(weight)


def in_words(weight: Weight) -> str:
    """The part of follow-up that a weighted test is about."""
    if not isinstance(weight, Window):
        return f"with time weighted by {weight_name(weight)}"
    ends = {"after": weight.after, "up to": weight.until}
    return " and ".join(f"{word} time {t:g}" for word, t in ends.items() if 0 < t < math.inf)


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
    return tuple(
        w if isinstance(w, FlemingHarrington | Window | Custom) else Custom(w) for w in weights
    )


def _named(text: str) -> Weight:
    match = re.fullmatch(r"\s*(\w+)\((.*)\)\s*", text)
    try:
        if match and match[1] in _NAMED:
            return _NAMED[match[1]](*map(float, match[2].split(",")))
    except InputError:
        raise
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"There is no weight {text!r}. Use fleming_harrington(RHO,GAMMA) or fh(RHO,GAMMA), "
        "early(UNTIL), middle(AFTER,UNTIL) or delayed(AFTER)."
    )
