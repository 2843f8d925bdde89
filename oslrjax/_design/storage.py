"""A two-stage design as versioned JSON. Its analyses need only what is stored, and no search."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._family.curve import Curve, reference_of
from .._family.family import Family
from .._fitting.result import stored_curve
from .._fitting.saving import checksum
from .._inference.options import spec_of
from .._reference.loading import restored
from .._simulation.censoring import Censoring
from .._simulation.patients import Patients
from .._simulation.scenario import Scenario
from .._version import __version__
from .plan import Plan

# Version 2 holds a curve that needs version 4 of a saved fit, and is written only for one.
FORMAT, VERSION = "oslrjax-saved-design", 2
_CURVES, _TABLES = ("control", "trial"), ("data", "control_data")


def _plain(value: Any) -> Any:
    if isinstance(value, Curve):
        return stored_curve(value)
    if isinstance(value, Patients):
        return {name: _plain(getattr(value, name)) for name in ("columns", "shares", "count")}
    if isinstance(value, Censoring):
        return dataclasses.asdict(value)
    # Only a bound for efficacy that can never be reached is infinite.
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return None if value == -math.inf else value


def _fields(value: Any, *without: str) -> dict[str, Any]:
    names = (field.name for field in dataclasses.fields(value))
    return {name: _plain(getattr(value, name)) for name in names if name not in without}


def design_as_stored(design: Any, scenario: Scenario) -> dict[str, Any]:
    # The control curve holds the unit.
    content = {
        "design": _fields(design, "scenario", "_plan"),
        "scenario": _fields(scenario, "unit"),
    }
    newer = any(own and own["version"] > 3 for own in map(content["scenario"].get, _CURVES))
    header = {"format": FORMAT, "version": 1 + newer, "written_by": f"oslrjax {__version__}"}
    return header | content | {"sha256": checksum(content)}


def design_fields(stored: dict[str, Any], family: Family | None) -> dict[str, Any]:
    """The arguments of `TwoStageDesign`."""
    fields, described = dict(stored["design"]), dict(stored["scenario"])
    if stored["sha256"] != checksum({"design": fields, "scenario": described}):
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
    plan = Plan(Scenario(**described), spec, conditional=fields["basis"] == "conditional")
    if fields["efficacy_bound"] is None:
        fields["efficacy_bound"] = -math.inf
    return fields | {"notes": tuple(fields["notes"]), "scenario": plan.simulated(), "_plan": plan}
