"""Writing a fit as versioned JSON, with no patient rows and no code."""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._models import (
    Basis,
    Curve,
    CurveReference,
    Family,
    ParametricReference,
    Reported,
    column_names,
    reference_of,
)
from .._protocol import find_study_counts
from .._runtime import in_float64
from .._util import Note, PathLike, write_atomically
from .._version import __version__

# docs/architecture.md says what each version added.
FORMAT, VERSION = "oslrjax-fit", 5


def _or_null(number: Any) -> float | None:
    return None if math.isnan(number) else float(number)


def probe(curve: ParametricReference, times: np.ndarray) -> np.ndarray:
    """Λ and its gradient at some times: how a family is recognised without storing its code."""
    columns = len(column_names(curve.formulas))
    value, gradient = curve.cumulative(times, np.zeros((len(times), columns)) if columns else None)
    return np.nan_to_num(np.column_stack([value, gradient]), nan=-1.0)


def digest(basis: dict[str, Any]) -> str:
    return checksum([basis[name] for name in (*Basis._fields, *Reported._fields)])


def checksum(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()


def _comparability(curve: CurveReference) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if weighting := curve.weighting:
        found["weighted_patients"] = weighting.patients
        found |= {"weighted_how": weighting.derivation} if weighting.derivation else {}
    if find_study_counts(curve):
        found["studies"] = {"labels": list(curve.study_labels)}
    sources = (source.without_patients() for source in curve.variance_components)
    errors = {source.key: _as_lists(source.fields()) for source in sources}
    return found | ({"errors": errors} if errors else {})


def _as_lists(arrays: Mapping[str, Any]) -> dict[str, Any]:
    return {name: np.asarray(x).tolist() for name, x in arrays.items() if x is not None}


def _what_tests_check(curve: ParametricReference) -> dict[str, Any]:
    """What the default test needs of the controls in place of their rows."""
    scope, stored = curve.with_life_table(curve.controls).scope, {}
    if scope.milestone:
        stored["milestone"] = scope.milestone._asdict()
    if (table := scope.life_table) and table.departure:
        stored["life_table"] = _as_lists(table._replace(departure=None)._asdict())
        stored["departure"] = _as_lists(table.departure._asdict())
    return stored


def signature(family: Family) -> list[list[Any]]:
    return [[p.name, p.domain.label, list(p.shape)] for p in family.declaration.parameters]


def save(stored: dict[str, Any], path: PathLike, *, replace: bool = False) -> None:
    write_atomically(path, json.dumps(stored, indent=1, allow_nan=False) + "\n", replace=replace)


def _stored_note(note: Note) -> dict[str, Any]:
    plain = {k: x for k, x in note.fields.items() if isinstance(x, str | int) or _is_finite(x)}
    return {"kind": note.kind, "is_warning": bool(note.is_warning), "fields": plain}


def _is_finite(value: object) -> bool:
    return isinstance(value, float) and math.isfinite(value)


@in_float64
def as_stored(fit: Curve, information: np.ndarray, notes: Sequence[Note]) -> dict[str, Any]:
    curve = reference_of(fit)
    sandwich = curve.sandwich()
    last = _or_null(curve.scope.last)
    times = last * np.geomspace(1e-3, 2, 24) if last else np.geomspace(1e-6, 1e9, 46)
    stored: dict[str, Any] = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"oslrjax {__version__}",
        "family": {
            "name": fit.family.name,
            "built_in": fit.family.is_built_in,
            "parameters": signature(fit.family),
            "fixed": {name: value.tolist() for name, value in fit.family._fixed.items()},
        },
        "covariates": {target: design.to_json() for target, design in curve.formulas.items()},
        "estimates": {name: np.nan_to_num(value).tolist() for name, value in fit.params.items()},
        "working": {
            "theta": curve.theta.tolist(),
            "covariance": curve.covariance.tolist(),
            "information": information.tolist(),
            "sandwich": None if sandwich is None else sandwich.tolist(),
            "undetermined": curve.undetermined.tolist(),
            "irregular": list(getattr(curve, "irregular", ())),
        },
        "loglik": _or_null(curve.loglik),
        "n": _or_null(curve.n_controls),
        "events": _or_null(curve.n_events),
        "max_time": last,
        "background_hazard": curve.has_background,
        "notes": list(notes),
        "note_kinds": list(map(_stored_note, notes)),
        "probe": {"times": times.tolist(), "values": probe(curve, times).tolist()},
    }
    if curve.reason is not None:
        stored["reason"] = int(curve.reason)
    if curve.scope.first:
        stored["min_entry"] = float(curve.scope.first)
    if any(curve.scope.time_metadata):
        stored["stated"] = {name: x for name, x in curve.scope.time_metadata._asdict().items() if x}
    if (rounding := getattr(curve, "rounding", None)) is not None:
        stored["rounding"] = rounding.tolist()
    if curve.basis is not None and curve.reported is not None:
        parts = curve.basis._asdict() | curve.reported._asdict()
        stored["basis"] = {
            k: np.where(np.isfinite(v), v, np.array(None)).tolist() for k, v in parts.items()
        }
        # The probe is made in the basis, so it cannot vouch for the basis itself.
        stored["basis"]["sha256"] = digest(stored["basis"])
    if curve.covariate_ranges is not None:
        stored["covariate_ranges"] = curve.covariate_ranges.tolist()
    more = _comparability(curve) | _what_tests_check(curve)
    return stored | {"comparability": more | {"sha256": checksum(more)}}
