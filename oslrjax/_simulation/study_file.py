"""Studies described in TOML. Such a file names families and methods, and never holds code."""

import dataclasses
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._catalogue import parse_family, standard
from .._inference import UserMethod
from .._io import decode_text, read_table
from .._models import Curve, Family, check_family
from .._references import load
from .._util import InputError, PathLike, check_choice, check_count
from .censoring import Censoring
from .estimands import labelled_estimands
from .grid import MAX_SCENARIOS, as_axis, combinations, grid
from .job import Job, Labelled, labelled_procedures, make_job
from .result import Simulation
from .simulate import MAX_RUNS, run_jobs

VERSION = 1
MAX_BYTES = 1_000_000
_TABLE_KEYS = ("data", "control_data")


def run_study(
    path: PathLike,
    *,
    families: Iterable[Family] = (),
    methods: Iterable[Any] = (),
    estimands: Any = None,
    runs: int | None = None,
    **options: Any,
) -> Simulation:
    """Run the study in a TOML file.

    Args:
        families, methods: Your own, which the file may then use by name.
        estimands: As for `simulate`, beside any that the file has.
        runs: In place of the file's number of runs.
        options: `simulate`'s arguments from `keep_statistics` on.

    >>> _ = Path("study.toml").write_text('''version = 1
    ... [[grid]]
    ... control = { family = "exponential", rate = 0.7 }
    ... n_trial = [20, 40]
    ... accrual = 2
    ... follow_up = 3''')
    >>> oj.run_study("study.toml", runs=100).rates()["n_trial"].unique()
    array([20, 40])
    """
    jobs, written = read_study(path, families, methods, estimands)
    return run_jobs(jobs, written if runs is None else runs, **options)


def read_study(
    path: PathLike,
    families: Iterable[Family] = (),
    methods: Iterable[Any] = (),
    estimands: Any = None,
) -> tuple[list[Job], int]:
    methods, asked = list(methods), labelled_estimands(estimands)
    if not all(isinstance(own, UserMethod) for own in methods):
        raise InputError("methods takes a list of declared tests. Put @oj.method above each.")
    if len({own.name for own in methods}) < len(methods):
        raise InputError("Two methods have one name. Rename one.")
    custom = {check_family(family).name: family for family in families}
    study = _read_toml(path)
    try:
        if (written := labelled_estimands(study.get("estimands"))) is not None:
            # A function that is passed in takes the place of its name in the file.
            asked = tuple({own.label: own for own in (*written, *(asked or ()))}.values())
        return _study(
            study | {"estimands": asked} if asked is not None else study,
            custom,
            methods,
            Path(path).parent,
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def files_named_in(path: PathLike) -> list[Path]:
    """The tables and saved fits that a study reads, so that no output replaces one."""
    return [Path(path).parent / name for name in _file_names(_read_toml(path))]


def _file_names(value: object, key: str = "") -> Iterator[str]:
    if isinstance(value, dict):
        for inner_key, inner in value.items():
            yield from _file_names(inner, inner_key)
    elif isinstance(value, list):
        for item in value:
            yield from _file_names(item, key)
    elif key in (*_TABLE_KEYS, "saved"):
        yield str(value)


def _read_toml(path: PathLike) -> dict[str, Any]:
    try:
        with Path(path).open("rb") as file:
            content = file.read(MAX_BYTES + 1)
        if len(content) > MAX_BYTES:
            raise InputError(f"{path}: It is over {MAX_BYTES:,} bytes, too large to be a study.")
        text, _ = decode_text(content, None)
        return tomllib.loads(text)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the name.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}. Correct it.") from None


def _study(
    study: dict[str, Any], custom: Mapping[str, Family], methods: list[Any], folder: Path
) -> tuple[list[Job], int]:
    if (version := study.get("version")) != VERSION:
        newer = isinstance(version, int) and version > VERSION
        raise InputError(
            f"This release reads study files of version {VERSION}. "
            + ("Upgrade oslrjax." if newer else f"Start it with: version = {VERSION}")
            + " (without quotes)" * isinstance(version, str)
        )
    for key in study:
        check_choice(
            "A study's setting", key, ("version", "runs", "seed", "procedures", "estimands", "grid")
        )
    grids = study.get("grid")
    grids = [grids] if isinstance(grids, dict) else grids
    if not isinstance(grids, list) or not grids or not all(isinstance(g, dict) for g in grids):
        raise InputError("A study needs at least one [[grid]] table of scenarios. Add one.")
    jobs: list[Job] = []
    for number, table in enumerate(grids, 1):
        try:
            for key in table.keys() & _TABLE_KEYS:
                table[key] = [read_table(folder / str(x)).frame() for x in as_axis(key, table[key])]
            procedures = _procedures(table.pop("procedures", study.get("procedures")), methods)
            jobs += _jobs(table, procedures, study, custom, folder)
        except InputError as error:
            raise InputError(f"grid {number}: {error}") from None
        check_count("The number of scenarios", len(jobs), 1, MAX_SCENARIOS)
    return jobs, check_count("runs", study.get("runs", 10_000), 1, MAX_RUNS)


def _procedures(entry: Any, methods: list[Any]) -> Labelled:
    try:
        return labelled_procedures(entry, methods)
    except InputError as error:
        unknown = str(error).startswith(("A procedure's name", "method must"))
        hint = " A method of your own must be passed in: methods= or --method FILE.py."
        raise InputError(f"{error}{hint * unknown}") from None


def _jobs(
    table: dict[str, Any],
    procedures: Labelled,
    study: dict[str, Any],
    custom: Mapping[str, Family],
    folder: Path,
) -> list[Job]:
    fitted = [_fitted(own, custom) for own in as_axis("fit", table.pop("fit", None))]
    for role in ("control", "trial"):
        if role in table:
            listed = as_axis(role, table[role])
            table[role] = [curve for own in listed for curve in _curves(role, own, custom, folder)]
    if "control_censoring" in table:
        listed = as_axis("control_censoring", table["control_censoring"])
        table["control_censoring"] = list(map(_censoring, listed))
    cases = combinations({"family": fitted, "scenario": grid(**table)})
    shared = procedures, study.get("seed", 0), study.get("estimands")
    return [make_job(c["scenario"], c["family"], *shared) for c in cases]


def _family(name: Any, custom: Mapping[str, Family]) -> Family:
    if isinstance(name, str) and name in custom:
        return custom[name]
    try:
        return parse_family(str(name))
    except InputError as error:
        raise InputError(
            f"{error} A family of your own must be passed in: families= or --family FILE.py."
        ) from None


def _fitted(entry: Any, custom: Mapping[str, Family]) -> Any:
    if entry is None or entry == "auto":
        return entry and standard
    if not isinstance(entry, dict):
        return _family(entry, custom)
    if list(entry) != ["aic"]:
        raise InputError("fit must be a family's name, 'auto' or { aic = [names] }.")
    return [_family(name, custom) for name in as_axis("aic", entry["aic"])]


def _curves(role: str, entry: Any, custom: Mapping[str, Family], folder: Path) -> list[Curve]:
    if isinstance(entry, dict) and "saved" in entry and set(entry) <= {"saved", "family"}:
        own = _family(entry["family"], custom) if "family" in entry else None
        return [load(folder / str(name), family=own) for name in as_axis("saved", entry["saved"])]
    if not isinstance(entry, dict) or "family" not in entry:
        raise InputError(
            f'Write {role} as {{ family = "weibull", shape = 1, scale = 2 }}, or as '
            '{ saved = "fit.json" }.'
        )
    family, axes = _family(entry["family"], custom), {}
    for name, value in entry.items():
        if name != "family":
            vector = family._parameter(name).shape and np.ndim(np.array(value, dtype=object)) == 1
            axes[name] = [value] if vector else as_axis(name, value)
    return [family.at(**params) for params in combinations(axes)]


def _censoring(entry: Any) -> Censoring:
    if not isinstance(entry, dict) or not {"accrual", "follow_up"} <= set(entry):
        raise InputError("Write control_censoring as { accrual = 2, follow_up = 3 }.")
    for name in entry:
        check_choice("A censoring setting", name, [f.name for f in dataclasses.fields(Censoring)])
    return Censoring(**entry)
