"""What a cohort or a curve says of its times: their unit, and the endpoint that they lead to."""

import weakref
from typing import Any, NamedTuple

from .errors import InputError
from .numbers import DAYS_IN


class Stated(NamedTuple):
    unit: str | None = None
    endpoint: str | None = None


_of_times: dict[int, Stated] = {}


def state(times: Any, stated: Stated) -> None:
    """This very array then carries it into any function that is given the array."""
    _of_times[id(times)] = stated
    weakref.finalize(times, _of_times.pop, id(times), None)


def check_unit(unit: Any) -> str | None:
    name = unit.strip().casefold().removesuffix("s") + "s" if isinstance(unit, str) else None
    if unit is not None and name not in DAYS_IN:
        raise InputError(f"unit must be one of {', '.join(map(repr, DAYS_IN))}, not {unit!r}.")
    return name


def stated_of(times: Any, unit: Any = None) -> Stated:
    """What these times carry, with the `unit` that was given beside them."""
    own, unit = _of_times.get(id(times), Stated()), check_unit(unit)
    if unit and own.unit not in (None, unit):
        raise InputError(
            f"These times were read in {own.unit}, but unit={unit!r}. Leave it out, or convert "
            "them with read_cohort's to_unit=."
        )
    return own._replace(unit=unit or own.unit)


def factor_between(unit: str | None, to_unit: str | None) -> float:
    """What times are multiplied by to convert them; 1 if either unit is unknown."""
    return DAYS_IN[unit] / DAYS_IN[to_unit] if unit and to_unit else 1.0
