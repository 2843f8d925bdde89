"""Studies of many scenarios: `oj.grid` in Python, and `oj.run_study` for a file in TOML.

In both, a list in place of a value is an axis of the grid. A study file names families and methods
and never holds code, so the user's own are passed beside it.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._catalogue import parse_family, standard
from .._inference import Method
from .._models import Curve, Family, check_family
from .._references import load
from .._storage import STUDY_TABLE_KEYS, StudyFile, list_study_inputs, read_study_file
from .._util import InputError, PathLike, by_interface, check_choice, check_count, check_number
from .engine import DEFAULT_RUNS, MAX_RUNS, MAX_SCENARIOS, run_jobs
from .estimands import EstimandRequest, EstimandsArgument, parse_estimands
from .job import Job, Procedures, ProceduresArgument, make_job, parse_procedures
from .recruitment import Censoring
from .result import Simulation
from .scenario import Scenario

if TYPE_CHECKING:
    import pandas as pd

# The value of one of these may itself be a list, of pairs (from time, value).
_STEPPED_ARGUMENTS = ("hazard_ratio", "accrual_pattern")


def grid(**axes: Any) -> list[Scenario]:
    """Every combination of `Scenario`'s arguments, of which any may be a list.

    `allocation_ratio`, which is n_trial / n_control, may be given in place of `n_control`.

    >>> curve = oj.families.exponential.at(rate=0.7)
    >>> sizes = {"n_trial": [25, 50], "allocation_ratio": 0.5}
    >>> [each.n_control for each in oj.grid(control=curve, accrual=2, follow_up=3, **sizes)]
    [50, 100]
    """
    fields = dataclasses.fields(Scenario)
    for name in axes:
        check_choice("A scenario's setting", name, [*(f.name for f in fields), "allocation_ratio"])
    for field in fields:
        if field.default is dataclasses.MISSING and field.name not in axes:
            raise InputError(f"A scenario needs {field.name}. Add it.", option=field.name)
    if "allocation_ratio" in axes and "n_control" in axes:
        raise InputError("Give n_control or allocation_ratio, not both.", option="n_control")

    scenarios = []
    for arguments in _combine({name: _as_axis(name, value) for name, value in axes.items()}):
        if "allocation_ratio" in arguments:
            ratio = arguments.pop("allocation_ratio")
            arguments["n_control"] = _count_controls(arguments["n_trial"], ratio)
        scenarios.append(Scenario(**arguments))
    return scenarios


def _as_axis(name: str, value: object) -> list[Any]:
    """List the values of one setting. The pairs of a stepped setting are a single value."""
    if not isinstance(value, list | tuple | range | np.ndarray):
        return [value]
    if len(value) == 0:
        raise InputError(f"{name} is an empty list. Give at least one value.", option=name)
    if name in _STEPPED_ARGUMENTS and all(map(_is_step, value)):
        return [value]
    return list(value)


def _is_step(pair: object) -> bool:
    return isinstance(pair, list | tuple) and len(pair) > 0 and isinstance(pair[0], Real)


def _combine(axes: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    """List every combination of one value from each axis. The last axis changes fastest."""
    size = math.prod(len(values) for values in axes.values())
    if size > MAX_SCENARIOS:
        raise InputError(
            f"The grid has {size:,} scenarios and the limit is {MAX_SCENARIOS:,}. Split the study."
        )
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _count_controls(n_trial: int, allocation_ratio: float) -> int:
    ratio = check_number("allocation_ratio", allocation_ratio)
    controls = check_number("n_trial", n_trial) / ratio
    # A ratio such as 1/3 can only be written to a few digits.
    if not math.isclose(controls, round(controls), rel_tol=1e-3):
        raise InputError(
            f"n_trial = {n_trial} and allocation_ratio = {ratio:g} give {controls:.2f} controls. "
            "Make that a whole number, or give n_control.",
            option="allocation_ratio",
        )
    return round(controls)


def run_study(
    path: PathLike,
    *,
    families: Iterable[Family] = (),
    methods: Iterable[Method] = (),
    estimands: EstimandsArgument = None,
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
    jobs, runs_in_file = read_study(path, families, methods, estimands)
    return run_jobs(jobs, runs_in_file if runs is None else runs, **options)


def read_study(
    path: PathLike,
    families: Iterable[Family] = (),
    methods: Iterable[Method] = (),
    estimands: EstimandsArgument = None,
) -> tuple[list[Job], int]:
    """Return the jobs of a study file, and its number of runs."""
    requests = parse_estimands(estimands)
    reader = _GridReader(Path(path).parent, families, methods)
    study = _read_file(path)
    try:
        requests = _merge_estimands(parse_estimands(study.get("estimands")), requests)
        jobs: list[Job] = []
        for number, table in enumerate(study["grid"], 1):
            try:
                jobs += reader.read_jobs(table, study, requests)
            except InputError as error:
                raise _with_prefix(f"grid {number}", error) from None
            check_count("The number of scenarios", len(jobs), 1, MAX_SCENARIOS)
        return jobs, check_count("runs", study.get("runs", DEFAULT_RUNS), 1, MAX_RUNS)
    except InputError as error:
        raise _with_prefix(str(path), error) from None


def list_files_in_study(path: PathLike) -> list[Path]:
    """List the tables and saved fits that a study file reads, so that no output replaces one."""
    return list_study_inputs(_read_file(path), Path(path).parent)


def _read_file(path: PathLike) -> StudyFile:
    # A simulation from Python needs none of the readers, and a machine may lack their libraries.
    from .._io import decode_text

    return read_study_file(path, decode_text=lambda content: decode_text(content, None)[0])


def _with_prefix(place: str, error: InputError) -> InputError:
    return InputError(f"{place}: {error}", option=error.option, kind=error.kind)


def _merge_estimands(
    in_file: tuple[EstimandRequest, ...] | None, passed_in: tuple[EstimandRequest, ...] | None
) -> tuple[EstimandRequest, ...] | None:
    """A function that is passed in takes the place of its name in the file."""
    if in_file is None or passed_in is None:
        return passed_in if in_file is None else in_file
    return tuple({request.label: request for request in (*in_file, *passed_in)}.values())


class _GridReader:
    """Turns the values in a study file's grids into curves, families and tables.

    Args:
        folder: That of the study file, from which the files that it names are found.
        families, methods: The user's own.
    """

    def __init__(self, folder: Path, families: Iterable[Family], methods: Iterable[Method]) -> None:
        self._folder, self._methods = folder, list(methods)
        if not all(isinstance(method, Method) for method in self._methods):
            raise InputError(
                "methods takes a list of declared tests. Put @oj.method above each.",
                option="methods",
            )
        if len({method.name for method in self._methods}) < len(self._methods):
            raise InputError("Two methods have one name. Rename one.", option="methods")
        self._families = {check_family(family).name: family for family in families}

    def read_jobs(
        self,
        table: Mapping[str, Any],
        study: StudyFile,
        estimands: tuple[EstimandRequest, ...] | None,
    ) -> list[Job]:
        """Make a job of each scenario of one [[grid]] table with each of its `fit` entries."""
        settings = dict(table)
        procedures = self._read_procedures(settings.pop("procedures", study.get("procedures")))
        fitted = [self._read_fitted(entry) for entry in _as_axis("fit", settings.pop("fit", None))]
        scenarios = grid(**{name: self._read_axis(name, value) for name, value in settings.items()})
        seed = study.get("seed", 0)
        return [
            make_job(case["scenario"], case["family"], procedures, seed, estimands)
            for case in _combine({"family": fitted, "scenario": scenarios})
        ]

    def _read_axis(self, name: str, value: object) -> object:
        """Convert a setting that TOML cannot hold as it is. Numbers and steps stay as they are."""
        if name in STUDY_TABLE_KEYS:
            return [self._read_table(file_name) for file_name in _as_axis(name, value)]
        if name == "control_censoring":
            return [_read_censoring(entry) for entry in _as_axis(name, value)]
        if name in ("control", "trial"):
            entries = _as_axis(name, value)
            return [curve for entry in entries for curve in self._read_curves(name, entry)]
        return value

    def _read_table(self, file_name: object) -> "pd.DataFrame":
        from .._io import read_table

        return read_table(self._folder / str(file_name)).to_frame()

    def _read_procedures(self, entry: ProceduresArgument) -> Procedures:
        try:
            return parse_procedures(entry, self._methods)
        except InputError as error:
            if not str(error).startswith(("A procedure's name", "method must")):
                raise
            how = by_interface(python="methods=", shell="--method FILE.py")
            raise InputError(
                f"{error} A method of your own must be passed in: {how}.", option="procedures"
            ) from None

    def _find_family(self, name: object) -> Family:
        if isinstance(name, str) and name in self._families:
            return self._families[name]
        try:
            return parse_family(str(name))
        except InputError as error:
            how = by_interface(python="families=", shell="--family FILE.py")
            raise InputError(f"{error} A family of your own must be passed in: {how}.") from None

    def _read_fitted(self, entry: object) -> Family | Sequence[Family] | None:
        """Read one value of `fit`, as `simulate` takes its `family`."""
        if entry is None:
            return None
        if entry == "auto":
            return standard
        if not isinstance(entry, dict):
            return self._find_family(entry)
        if list(entry) != ["aic"]:
            raise InputError("fit must be a family's name, 'auto' or { aic = [names] }.")
        return [self._find_family(name) for name in _as_axis("aic", entry["aic"])]

    def _read_curves(self, role: str, entry: object) -> list[Curve]:
        """Read saved fits, or a family at every combination of its parameters' values."""
        if isinstance(entry, dict) and "saved" in entry and set(entry) <= {"saved", "family"}:
            stated = self._find_family(entry["family"]) if "family" in entry else None
            file_names = _as_axis("saved", entry["saved"])
            return [load(self._folder / str(name), family=stated) for name in file_names]
        if not isinstance(entry, dict) or "family" not in entry:
            raise InputError(
                f'Write {role} as {{ family = "weibull", shape = 1, scale = 2 }}, or as '
                '{ saved = "fit.json" }.'
            )
        family = self._find_family(entry["family"])
        axes = {}
        for name, value in entry.items():
            if name == "family":
                continue
            # For a parameter that is a vector, a flat list is one value.
            is_flat_list = np.ndim(np.array(value, dtype=object)) == 1
            is_one_vector = bool(family.parameter(name).shape) and is_flat_list
            axes[name] = [value] if is_one_vector else _as_axis(name, value)
        return [family.at(**parameters) for parameters in _combine(axes)]


def _read_censoring(entry: object) -> Censoring:
    if not isinstance(entry, dict) or not {"accrual", "follow_up"} <= set(entry):
        raise InputError("Write control_censoring as { accrual = 2, follow_up = 3 }.")
    known = [field.name for field in dataclasses.fields(Censoring)]
    for name in entry:
        check_choice("A censoring setting", name, known)
    return Censoring(**entry)
