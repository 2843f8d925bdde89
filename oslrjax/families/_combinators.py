"""New families from any others."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp

from .._models import UNIT, Declaration, Family, FromData, Parameter, check_family
from .._runtime import Array
from .._special import mix
from .._util import InputError


def mixture_cure(family: Family) -> Family:
    """S = cure + (1 − cure) S₀: a share `cure` never has the event.

    >>> curve = oj.families.mixture_cure(oj.families.exponential).at(cure=0.3, rate=1)
    >>> print(curve.survival(100).round(3))
    0.3
    """
    return _combine("mixture_cure", family)


def nonmixture_cure(family: Family) -> Family:
    """S = cure ^ (1 − S₀): the cumulative hazard levels off at −log(cure).

    >>> oj.families.nonmixture_cure(oj.families.weibull).parameters
    ('cure', 'shape', 'scale')
    """
    return _combine("nonmixture_cure", family)


def mixture(first: Family, second: Family) -> Family:
    """S = weight S₁ + (1 − weight) S₂. The parameters' names end in _1 and _2.

    >>> oj.families.mixture(oj.families.exponential, oj.families.exponential).parameters
    ('weight', 'rate_1', 'rate_2')
    """
    return _combine("mixture", first, second)


def sum_of_hazards(first: Family, second: Family) -> Family:
    """Λ = Λ₁ + Λ₂, as with two independent causes. The parameters' names end in _1 and _2.

    >>> oj.families.sum_of_hazards(oj.families.exponential, oj.families.weibull).parameters
    ('rate_1', 'shape_2', 'scale_2')
    """
    return _combine("sum_of_hazards", first, second)


def _mixed(weight: Array, first: Array, second: Array) -> Array:
    return mix(jnp.log(weight), jnp.log1p(-weight), first, second)


# Each rule's own parameter, if it has one, and Λ from that and the parts' Λ.
_RULES: dict[str, tuple[str | None, Callable[..., Array]]] = {
    "mixture_cure": ("cure", lambda cure, base: _mixed(cure, jnp.zeros_like(base), base)),
    "nonmixture_cure": ("cure", lambda cure, base: jnp.log(cure) * jnp.expm1(-base)),
    "mixture": ("weight", _mixed),
    "sum_of_hazards": (None, lambda first, second: first + second),
}


def _suffixes(count: int) -> tuple[str, ...]:
    return ("",) if count == 1 else ("_1", "_2")


def _merged(parts: list[Mapping[str, Any]]) -> dict[str, Any]:
    return {
        name + suffix: value
        for part, suffix in zip(parts, _suffixes(len(parts)), strict=True)
        for name, value in part.items()
    }


def _placed(placings: tuple[FromData | None, ...], *columns: Array) -> dict[str, Array]:
    return _merged([place(*columns) if place else {} for place in placings])


@functools.lru_cache(maxsize=256)
def _declaration(rule: str, parts: tuple[Declaration, ...]) -> Declaration:
    own, formula = _RULES[rule]
    suffixed = list(zip(parts, _suffixes(len(parts)), strict=True))
    parameters = [
        dataclasses.replace(parameter, name=parameter.name + suffix)
        for part, suffix in suffixed
        for parameter in part.parameters
    ]
    if any(parameter.name == own for parameter in parameters):
        raise InputError(f"{parts[0].name} already has a parameter {own!r}; {rule} adds one.")

    def own_values(values: Mapping[str, Any], part: Declaration, suffix: str) -> dict[str, Any]:
        return {p.name: values[p.name + suffix] for p in part.parameters}

    def cumulative_hazard(t: Array, /, **values: Array) -> Array:
        hazards = [part(t, **own_values(values, part, suffix)) for part, suffix in suffixed]
        return formula(values[own], *hazards) if own else formula(*hazards)

    name = f"{rule}({','.join(part.name for part in parts)})"
    added = [Parameter(own, UNIT)] if own else []
    combined = Declaration(name, cumulative_hazard, (*added, *parameters))
    combined.parts = [
        (part, functools.partial(own_values, part=part, suffix=x)) for part, x in suffixed
    ]
    return combined.plain if any(part.as_written for part in parts) else combined


def _combine(rule: str, *families: Family) -> Family:
    placings = tuple(check_family(family).from_data for family in families)
    return Family(
        _declaration(rule, tuple(family.declaration for family in families)),
        _fixed=_merged([family._fixed for family in families]),
        _starts=_merged([family._starts for family in families]),
        _from_data=functools.partial(_placed, placings) if any(placings) else None,
        _built_in=all(family.is_built_in for family in families),
    )
