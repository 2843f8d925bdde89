"""A design and its looks as versioned JSON. Later looks need only this, and no search."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._base.atomic import PathLike
from .._family.curve import Curve, reference_of
from .._family.family import Family
from .._family.uncertainty import Contrast, StudyEffect, Uncertainty
from .._fitting.result import stored_curve
from .._fitting.saving import checksum, save
from .._inference.counts import Counts
from .._inference.method import Spec
from .._inference.options import spec_of
from .._inference.outcome import Outcome
from .._reference.loading import restored
from .._runtime.arrays import in_float64
from .._simulation.censoring import Censoring
from .._simulation.patients import Patients
from .._simulation.scenario import Scenario
from .._version import __version__
from .cuts import Cut
from .forecast import Future
from .plan import Plan
from .request import with_method

# Version 2 holds a curve that needs version 4 of a saved fit, and version 3 a sequential design or
# looks. A file has the lowest that holds it.
FORMAT, VERSION = "oslrjax-saved-design", 3
_CURVES, _TABLES = ("control", "trial"), ("data", "control_data")


def _plain(value: Any) -> Any:
    if isinstance(value, Curve):
        return stored_curve(value)
    if isinstance(value, Patients):
        return {name: _plain(getattr(value, name)) for name in ("columns", "shares", "count")}
    if isinstance(value, Censoring):
        return dataclasses.asdict(value)
    if isinstance(value, dict):
        return {name: _plain(own) for name, own in value.items()}
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    # What is missing or infinite is a bound that cannot be reached, or that does not apply.
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _fields(value: Any, *without: str) -> dict[str, Any]:
    names = (field.name for field in dataclasses.fields(value) if field.name[0] != "_")
    return {name: _plain(getattr(value, name)) for name in names if name not in without}


def _numbers(fields: dict[str, Any]) -> dict[str, Any]:
    """With what `_plain` made null, or a list, as it was."""

    def number(name: str, value: Any) -> Any:
        if isinstance(value, list):
            return tuple(number(name, own) for own in value)
        missing = -math.inf if name.startswith("efficacy_bound") else math.nan
        return missing if value is None and name != "futility" else value

    return {name: number(name, value) for name, value in fields.items()}


@in_float64
def save_design(design: Any, looks: list[dict[str, Any]], path: PathLike) -> None:
    # The control curve holds the unit.
    content: dict[str, Any] = {
        "design": _fields(design, "scenario"),
        "scenario": _fields(design._plan.scenario, "unit"),
    }
    newer = any(own and own["version"] > 3 for own in map(content["scenario"].get, _CURVES))
    version = 3 if looks or "fractions" in content["design"] else 1 + newer
    content |= {"looks": looks} if version == 3 else {}
    header = {"format": FORMAT, "version": version, "written_by": f"oslrjax {__version__}"}
    save(header | content | {"sha256": checksum(content)}, path)


def look_as_stored(look: Any) -> dict[str, Any]:
    """Sums and counts, with no patient's own time, event or covariates."""
    own = look._conduct
    contrast, counts = own.outcome.contrast, own.outcome.counts
    parts = {
        "sums": contrast._replace(residuals=None, mix=None)._asdict(),
        "reference_variance": counts.reference,
        "between_studies": counts.effect,
        "correlations": own.correlation,
        "cut": own.cut.as_stored(),
        "future": own.future and own.future._asdict(),
    }
    return {"look": _fields(look)} | _plain(parts)


def look_parts(
    stored: dict[str, Any], spec: Spec
) -> tuple[dict[str, Any], tuple[Outcome, Cut, Future | None]]:
    """The fields of a `Look`, and the parts of its `Conduct` that are its own."""

    def arrays(fields: dict[str, Any]) -> dict[str, Any]:
        return {k: np.array(x, float) if isinstance(x, list) else x for k, x in fields.items()}

    contrast, effect = Contrast(**arrays(stored["sums"])), stored["between_studies"]
    error = Uncertainty(np.array(stored["reference_variance"]), effect and StudyEffect(*effect))
    # The tests of a design read nothing but counts.
    outcome = Outcome(spec, None, contrast, Counts.of(contrast, error))  # type: ignore[arg-type]
    future = stored["future"] and Future(**arrays(stored["future"]))
    return _numbers(stored["look"]), (outcome, Cut.restored(stored["cut"]), future)


def design_fields(stored: dict[str, Any], family: Family | None) -> dict[str, Any]:
    """The arguments of the design's class."""
    fields, described = _numbers(stored["design"]), dict(stored["scenario"])
    parts = ("design", "scenario", "looks")[: 2 + ("looks" in stored)]
    if stored["sha256"] != checksum({name: stored[name] for name in parts}):
        raise ValueError("it has been edited")
    for name in filter(described.get, _CURVES):
        custom = not described[name]["family"]["built_in"]
        described[name] = restored(described[name], family if custom else None)
    for name in filter(described.get, _TABLES):
        own, designs = described[name], reference_of(described["control"]).origin.designs
        columns, shares = np.array(own["columns"]), np.array(own["shares"])
        described[name] = Patients(designs, columns, shares, own["count"])
    if described["control_censoring"]:
        described["control_censoring"] = Censoring(**described["control_censoring"])
    spec = spec_of(alternative="less", **{x: fields[x] for x in ("alpha", "w", "null_ratio")})
    spec = with_method(spec, fields.get("method", "asymptotic"))
    plan = Plan(Scenario(**described), spec, conditional=fields["basis"] == "conditional")
    return fields | {"scenario": plan.simulated(), "_plan": plan}
