"""New families from any others: cure models, mixtures and sums of hazards.

A combined family is an ordinary declaration whose function calls those of its parts, so it is
simplified, checked and fitted like any other.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import jax.numpy as jnp

from .._models import UNIT, Declaration, Family, FromData, Guarantees, Parameter, Part, check_family
from .._runtime import Array
from .._special import mixture_cumulative_hazard
from .._util import InputError

Value = TypeVar("Value")


def mixture_cure(family: Family) -> Family:
    """S = cure + (1 − cure) S₀: a share `cure` never has the event (Boag 1949).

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


def _mixture(weight: Array, first: Array, second: Array) -> Array:
    return mixture_cumulative_hazard(jnp.log(weight), jnp.log1p(-weight), first, second)


def _mixture_cure(cure: Array, uncured: Array) -> Array:
    return _mixture(cure, jnp.zeros_like(uncured), uncured)


def _nonmixture_cure(cure: Array, base: Array) -> Array:
    return jnp.log(cure) * jnp.expm1(-base)


def _sum(first: Array, second: Array) -> Array:
    return first + second


class _Rule(NamedTuple):
    """The share that a combinator adds as a parameter, if any, and Λ from it and the parts' Λ."""

    share: str | None
    formula: Callable[..., Array]


_RULES = {
    "mixture_cure": _Rule(share="cure", formula=_mixture_cure),
    "nonmixture_cure": _Rule(share="cure", formula=_nonmixture_cure),
    "mixture": _Rule(share="weight", formula=_mixture),
    "sum_of_hazards": _Rule(share=None, formula=_sum),
}


def _combine(rule_name: str, *families: Family) -> Family:
    placers = tuple(check_family(family).from_data for family in families)
    return Family(
        _declare(rule_name, tuple(family.declaration for family in families)),
        fixed_values=_merge([family.fixed_values for family in families]),
        starts=_merge([family.starts for family in families]),
        from_data=functools.partial(_place_settings, placers) if any(placers) else None,
        is_built_in=all(family.is_built_in for family in families),
    )


# Cached, since compiled code is shared only by families that have the same declaration.
@functools.lru_cache(maxsize=256)
def _declare(rule_name: str, declarations: tuple[Declaration, ...]) -> Declaration:
    rule = _RULES[rule_name]
    parts = tuple(map(Part, declarations, _suffixes(len(declarations))))
    parameters = [
        dataclasses.replace(parameter, name=parameter.name + part.suffix)
        for part in parts
        for parameter in part.declaration.parameters
    ]
    if any(parameter.name == rule.share for parameter in parameters):
        raise InputError(
            f"{declarations[0].name} already has a parameter {rule.share!r}; {rule_name} adds one."
        )
    if rule.share:
        parameters.insert(0, Parameter(rule.share, UNIT))

    def cumulative_hazard(t: Array, /, **values: Array) -> Array:
        of_parts = [part.declaration(t, **part.select(values)) for part in parts]
        if rule.share:
            return rule.formula(values[rule.share], *of_parts)
        return rule.formula(*of_parts)

    name = f"{rule_name}({','.join(declaration.name for declaration in declarations)})"
    # Each part has kept its own copy of whatever it uses.
    guarantees = Guarantees(is_pure=True)
    combined = Declaration(name, cumulative_hazard, tuple(parameters), guarantees, parts)
    if any(declaration.as_written for declaration in declarations):
        return combined.unsimplified
    return combined


def _suffixes(part_count: int) -> tuple[str, ...]:
    return ("",) if part_count == 1 else ("_1", "_2")


def _merge(values_by_part: Sequence[Mapping[str, Value]]) -> dict[str, Value]:
    """The parts' values under the names that they have in the combined family."""
    return {
        name + suffix: value
        for values, suffix in zip(values_by_part, _suffixes(len(values_by_part)), strict=True)
        for name, value in values.items()
    }


def _place_settings(placers: tuple[FromData | None, ...], *columns: Array) -> dict[str, Array]:
    return _merge([place(*columns) if place else {} for place in placers])
