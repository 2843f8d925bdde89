"""Writing a fit as versioned JSON, with no patient rows and no code."""

import hashlib
import json
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.atomic import PathLike, write_atomically
from .._family.curve import reference_of
from .._family.family import Family
from .._family.reference import Basis, Origin, Reference, Reported
from .._version import __version__

if TYPE_CHECKING:
    from .result import Fit

# Version 2 adds `basis`, and 3 adds `comparability` and printed curves. A file has the lowest
# version that holds its fit, so that older releases read all that they can read whole.
FORMAT, VERSION = "oslrjax-fit", 3


def _or_null(number: float) -> float | None:
    return None if math.isnan(number) else number


def probe(curve: Reference, times: np.ndarray) -> np.ndarray:
    """Λ and its gradient at some times: how a family is recognised without storing its code."""
    columns = sum(count for _, count in curve.model.effects)
    value, gradient = curve.cumulative(times, np.zeros((len(times), columns)) if columns else None)
    return np.nan_to_num(np.column_stack([value, gradient]), nan=-1.0)


def digest(basis: dict[str, Any]) -> str:
    return checksum([basis[name] for name in (*Basis._fields, *Reported._fields)])


def checksum(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _comparability(origin: Origin) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if origin.weighting:
        found["weighted_patients"] = origin.weighting.patients
    if studies := origin.studies:
        counts = {name: own.tolist() for name, own in studies._counts._asdict().items()}
        found["studies"] = {"labels": list(studies.labels), **counts}
    return found


def signature(family: Family) -> list[list[Any]]:
    return [[p.name, p.domain.label, list(p.shape)] for p in family._declaration.parameters]


def save(stored: dict[str, Any], path: PathLike) -> None:
    write_atomically(path, json.dumps(stored, indent=1, allow_nan=False) + "\n")


def as_stored(fit: "Fit") -> dict[str, Any]:
    curve = reference_of(fit)
    origin, sandwich = curve.origin, curve.sandwich()
    last = _or_null(origin.last_time)
    times = last * np.geomspace(1e-3, 2, 24) if last else np.geomspace(1e-6, 1e9, 46)
    stored: dict[str, Any] = {
        "format": FORMAT,
        "version": 1 if origin.basis is None else 2,
        "written_by": f"oslrjax {__version__}",
        "family": {
            "name": fit.family.name,
            "built_in": fit.family._built_in,
            "parameters": signature(fit.family),
            "fixed": {name: value.tolist() for name, value in fit.family._fixed.items()},
        },
        "covariates": {target: design.to_json() for target, design in origin.designs.items()},
        "estimates": {name: np.nan_to_num(value).tolist() for name, value in fit.params.items()},
        "working": {
            "theta": curve.theta.tolist(),
            "covariance": curve.covariance.tolist(),
            "information": fit._information.tolist(),
            "sandwich": None if sandwich is None else sandwich.tolist(),
            "undetermined": curve.undetermined.tolist(),
            "irregular": list(origin.irregular),
        },
        "loglik": _or_null(fit.loglik),
        "n": _or_null(fit.n),
        "events": _or_null(fit.events),
        "max_time": last,
        "background_hazard": origin.background,
        "notes": list(fit.notes),
        "probe": {"times": times.tolist(), "values": probe(curve, times).tolist()},
    }
    if origin.first_entry:
        stored["min_entry"] = origin.first_entry
    if origin.stated:
        stored["stated"] = dict(origin.stated)
    if origin.rounding is not None:
        stored["rounding"] = origin.rounding.tolist()
    if origin.basis is not None and origin.reported is not None:
        parts = origin.basis._asdict() | origin.reported._asdict()
        stored["basis"] = {
            k: np.where(np.isfinite(v), v, np.array(None)).tolist() for k, v in parts.items()
        }
        # The probe is made in the basis, so it cannot vouch for the basis itself.
        stored["basis"]["sha256"] = digest(stored["basis"])
    if origin.ranges is not None:
        stored["covariate_ranges"] = origin.ranges.tolist()
    if (more := _comparability(origin)) or curve.is_printed:
        stored |= {"version": 3, "comparability": more | {"sha256": checksum(more)}}
    return stored
