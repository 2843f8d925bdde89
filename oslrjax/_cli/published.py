"""`oslrjax published`: a reference from a paper's figures."""

from pathlib import Path
from typing import Any

import numpy as np

from .._fitting import Fit
from .._io import read_points, read_table
from .._reconstruction import published_curve
from .._references import published as from_estimates
from .._references import published_summary
from .._report import without_warnings
from .._util import InputError, Note, Table
from .._workflow import formulas
from .family_option import chosen_families, family_files, parameter_values
from .flags.published import PublishedFlags
from .json_parts import fit_json
from .options import given, listed_numbers, refuse
from .output import check_json, check_outputs, show, show_json, tell
from .reading import read_data

_SUMMARY = (
    "median",
    "milestone",
    "survival",
    "interval",
    "level",
    "events",
    "n",
    "shape",
    "max_time",
)
_POINTS = ("points", "time", "survival", "lower", "upper", "curve", "level", "steps")
_MODEL = ("model", "family", "cov_scale", "at", "covariates", "data", "events", "n", "max_time")


def published(flags: PublishedFlags) -> None:
    files = [flags.points, flags.model, flags.data, *family_files(filter(None, [flags.family]))]
    check_outputs({"fit": flags.output}, files, replace=flags.replace)
    check_json(flags.output)
    used = _POINTS if flags.points else _MODEL if flags.model else _SUMMARY
    unused = given(
        **{x: getattr(flags, x) for x in (*_SUMMARY, *_POINTS, *_MODEL) if x not in used}
    )
    refuse(f"does not go with --{used[0]}", **dict.fromkeys(unused, True))
    if not flags.model:
        refuse("needs --model", **{f"data_{name}": True for name in flags.reading.only_for("data")})
    notes: list[Note] = []
    if flags.points:
        wanted = {role: getattr(flags, role) for role in _POINTS[1:5]}
        columns, notes = read_points(flags.points, wanted, flags.curve, **flags.reading.options())
        more = given(lower=columns[2], upper=columns[3], level=flags.level, steps=flags.steps)
        reference = published_curve(*columns[:2], unit=flags.unit, **more)
    elif flags.model:
        reference = _model(flags, flags.model)
    else:
        refuse("needs a file", **flags.reading.given)
        options: dict[str, Any] = {name: getattr(flags, name) for name in _SUMMARY}
        rate = listed_numbers("--survival", flags.survival)
        options["survival"] = rate[0] if rate and len(rate) == 1 else rate
        options["interval"] = listed_numbers("--interval", flags.interval)
        reference = published_summary(unit=flags.unit, **given(**options))
    if flags.output is not None:
        reference.save(flags.output, replace=flags.replace)
    warnings = [note for note in (*notes, *reference.notes) if note.is_warning]
    if flags.as_json:
        show_json("published", {"fit": fit_json(reference), "notes": notes, "warnings": warnings})
    else:
        read = [Table("Data", (), (), notes)] * bool(notes)
        show(*without_warnings([*read, reference._table()], warnings))
    if flags.output is not None:
        tell(f"Saved the reference to {flags.output}")


def _model(flags: PublishedFlags, path: Path) -> Fit:
    families = chosen_families([flags.family]) if flags.family else []
    if len(families) != 1 or flags.cov_scale is None:
        raise InputError("--model needs one --family, and --cov-scale natural or log.")
    table = read_table(path, **flags.reading.options())
    names = [name.strip() for name in table.texts(table.names[0])]
    if table.names[2:] != tuple(names) or table.names[1].casefold() != "estimate":
        raise table.error(
            "It needs a column of the parameters' names, then 'estimate', then a column of "
            "covariances under each of those names, in the same order."
        )
    estimates, *cov = map(table.numbers, table.names[1:])
    return from_estimates(
        families[0].fix(**parameter_values(flags.at or [])),
        dict(zip(names, estimates, strict=True)),
        np.transpose(cov),
        cov_scale=flags.cov_scale,
        confirm=flags.reading.confirm,
        covariates=formulas(flags.covariates),
        data=read_data(flags.data, flags.reading, formulas(flags.covariates).values()),
        **given(n=flags.n, events=flags.events, max_time=flags.max_time, unit=flags.unit),
    )
