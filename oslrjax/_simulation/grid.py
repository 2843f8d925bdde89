"""Grids of scenarios."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from .._util import InputError, check_choice, check_number
from .scenario import Scenario

MAX_SCENARIOS = 10_000
_FIELDS = {field.name: field for field in dataclasses.fields(Scenario)}


def as_axis(name: str, value: Any) -> list[Any]:
    """A list is an axis, unless it is the pairs of a stepped hazard ratio or accrual pattern."""
    if not isinstance(value, list | tuple | range | np.ndarray):
        return [value]
    if len(value) == 0:
        raise InputError(f"{name} is an empty list. Give at least one value.")
    is_steps = name in ("hazard_ratio", "accrual_pattern") and all(
        isinstance(pair, list | tuple) and pair and isinstance(pair[0], Real) for pair in value
    )
    return [value] if is_steps else list(value)


def combinations(axes: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    size = math.prod(map(len, axes.values()))
    if size > MAX_SCENARIOS:
        raise InputError(
            f"The grid has {size:,} scenarios and the limit is {MAX_SCENARIOS:,}. Split the study."
        )
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def grid(**axes: Any) -> list[Scenario]:
    """Every combination of `Scenario`'s arguments, of which any may be a list.

    `allocation_ratio`, which is n_trial / n_control, may be given in place of `n_control`.

    >>> curve = oj.families.exponential.at(rate=0.7)
    >>> sizes = {"n_trial": [25, 50], "allocation_ratio": 0.5}
    >>> [own.n_control for own in oj.grid(control=curve, accrual=2, follow_up=3, **sizes)]
    [50, 100]
    """
    for name in axes:
        check_choice("A scenario's setting", name, [*_FIELDS, "allocation_ratio"])
    for name, field in _FIELDS.items():
        if field.default is dataclasses.MISSING and name not in axes:
            raise InputError(f"A scenario needs {name}. Add it.")
    if "allocation_ratio" in axes and "n_control" in axes:
        raise InputError("Give n_control or allocation_ratio, not both.")
    scenarios = []
    for values in combinations({name: as_axis(name, value) for name, value in axes.items()}):
        if "allocation_ratio" in values:
            ratio = check_number("allocation_ratio", values.pop("allocation_ratio"))
            controls = check_number("n_trial", values["n_trial"]) / ratio
            if not math.isclose(controls, round(controls), rel_tol=1e-3):
                raise InputError(
                    f"n_trial = {values['n_trial']} and allocation_ratio = {ratio:g} give "
                    f"{controls:.2f} controls. Make that a whole number, or give n_control."
                )
            values["n_control"] = round(controls)
        scenarios.append(Scenario(**values))
    return scenarios
