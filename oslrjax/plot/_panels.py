"""Which scenarios of a simulation belong on one pair of axes."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from .._simulation import Job
from .._util import InputError, cell, check_choice

Settings = dict[str, Any]

# Any two of these fix the third.
_SIZES = ("allocation_ratio", "n_trial", "n_control")
MAX_PANELS = 100


def settings_of(jobs: Sequence[Job]) -> list[Settings]:
    """Each scenario's columns in `Simulation.rates`, and its allocation ratio; None if unused."""
    rows = []
    for job in jobs:
        trial, controls = job.scenario.n_trial, job.scenario.n_control
        ratio = float(f"{trial / controls:.6g}") if controls else None
        own = job.scenario._columns()
        rows.append(own | {"fitted": job.family_label, "allocation_ratio": ratio})
    names = dict.fromkeys(name for row in rows for name in row)
    return [{name: row.get(name) for name in names} for row in rows]


def varying(rows: Sequence[Settings]) -> list[str]:
    return [name for name in rows[0] if len({row[name] for row in rows}) > 1]


def describe(settings: Mapping[str, Any]) -> list[str]:
    return [f"{name} = {cell(value)}" for name, value in settings.items() if value is not None]


def matching(rows: list[Settings], where: Mapping[str, Any]) -> list[int]:
    kept = list(range(len(rows)))
    for name, wanted in where.items():
        check_choice("A setting in where", name, rows[0])
        present = dict.fromkeys(rows[index][name] for index in kept)
        kept = [index for index in kept if _same(rows[index][name], wanted)]
        if not kept:
            raise InputError(
                f"No scenario has {name} = {wanted!r}. Use one of {', '.join(map(cell, present))}."
            )
    return kept


def _same(value: Any, wanted: Any) -> bool:
    if isinstance(value, Real) and isinstance(wanted, Real):
        return math.isclose(value, wanted, rel_tol=1e-5)
    return bool(value == wanted)


def split(rows: list[Settings], x: str | None) -> tuple[str, list[str], dict[tuple, list[int]]]:
    """The setting on the x axis, those that tell panels apart, and each panel's scenarios.

    Of the ways to split, this is the one with the fewest panels.
    """
    numeric = [name for name in rows[0] if all(isinstance(row[name], Real) for row in rows)]
    if x is not None:
        check_choice("x", x, numeric)
    differing = varying(rows)
    others = [name for name in differing if name not in _SIZES]
    ways = []
    for along in [x] if x else [name for name in (*_SIZES, *others) if name in numeric]:
        held = [[s] for s in _SIZES if s != along] if along in _SIZES else [list(_SIZES[1:])]
        for sizes in held:
            by = [name for name in (*others, *sizes) if name != along and name in differing]
            panels: dict[tuple, list[int]] = {}
            for index, row in enumerate(rows):
                panels.setdefault(tuple(row[name] for name in by), []).append(index)
            ways.append((along, by, panels))
    return min(ways, key=lambda way: len(way[2]))


def check_drawable(jobs: Sequence[Job], x: str | None = None) -> None:
    count = len(split(settings_of(jobs), x)[2])
    if count > MAX_PANELS:
        raise InputError(
            f"The plot would have {count} panels, and the limit is {MAX_PANELS}. Split the study, "
            "or draw parts of it with oj.plot.rates."
        )
