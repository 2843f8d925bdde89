"""Saved fits: versioned JSON with no patient rows and no code."""

import dataclasses
import hashlib
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from .._atomic import PathLike, write_atomically
from .._errors import InputError
from .._family.curve import Basis, Reported
from .._family.family import Family, check_family
from .._version import __version__
from ..families._names import named
from .published import check_covariance
from .result import Fit

# Version 2 adds `basis`. Only fits that need it say 2, so older releases still read the others.
FORMAT, VERSION = "oslrjax-fit", 2
MAX_BYTES = 50_000_000


def _or_null(number: float) -> float | None:
    return None if math.isnan(number) else number


def _probe(fit: Fit, times: np.ndarray) -> np.ndarray:
    """Λ and its gradient at some times: how a family is recognised without storing its code."""
    columns = len(fit._coefficient_names)
    value, gradient = fit._cumulative(times, np.zeros((len(times), columns)) if columns else None)
    return np.nan_to_num(np.column_stack([value, gradient]), nan=-1.0)


def _digest(basis: dict[str, Any]) -> str:
    numbers = [basis[name] for name in (*Basis._fields, *Reported._fields)]
    return hashlib.sha256(json.dumps(numbers).encode()).hexdigest()


def _signature(family: Family) -> list[list[Any]]:
    return [[p.name, p.kind, list(p.shape)] for p in family._declaration.parameters]


def save(fit: Fit, path: PathLike) -> None:
    fit._check_usable()
    last = _or_null(fit._last_time)
    times = last * np.geomspace(1e-3, 2, 24) if last else np.geomspace(1e-6, 1e9, 46)
    stored: dict[str, Any] = {
        "format": FORMAT,
        "version": 1 if fit._basis is None else VERSION,
        "written_by": f"oslrjax {__version__}",
        "family": {
            "name": fit.family.name,
            "built_in": fit.family._built_in,
            "parameters": _signature(fit.family),
            "fixed": {name: value.tolist() for name, value in fit.family._fixed.items()},
        },
        "covariates": {target: design.to_json() for target, design in fit._designs.items()},
        "estimates": {name: np.nan_to_num(value).tolist() for name, value in fit.params.items()},
        "working": {
            "theta": fit._theta.tolist(),
            "covariance": fit._covariance.tolist(),
            "information": fit._information.tolist(),
            "sandwich": None if fit._sandwich is None else fit._sandwich.tolist(),
            "undetermined": fit._undetermined.tolist(),
            "irregular": list(fit._irregular),
        },
        "loglik": _or_null(fit.loglik),
        "n": _or_null(fit.n),
        "events": _or_null(fit.events),
        "max_time": last,
        "background_hazard": fit._background,
        "notes": list(fit.notes),
        "probe": {"times": times.tolist(), "values": _probe(fit, times).tolist()},
    }
    if fit._first_entry:
        stored["min_entry"] = fit._first_entry
    if fit._rounding is not None:
        stored["rounding"] = fit._rounding.tolist()
    if fit._basis is not None and fit._reported is not None:
        parts = fit._basis._asdict() | fit._reported._asdict()
        stored["basis"] = {
            k: np.where(np.isfinite(v), v, np.array(None)).tolist() for k, v in parts.items()
        }
        # The probe is made in the basis, so it cannot vouch for the basis itself.
        stored["basis"]["sha256"] = _digest(stored["basis"])
    write_atomically(path, json.dumps(stored, indent=1, allow_nan=False) + "\n")


def load(path: PathLike, *, family: Family | None = None) -> Fit:
    """Read a saved fit. A file holds no code, so a family of your own is passed as `family`."""
    try:
        with Path(path).open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the name.") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is over {MAX_BYTES:,} bytes, too large to be a saved fit.")
    try:
        stored = json.loads(content)
    except (ValueError, RecursionError):
        stored = None
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise InputError(f"{path} is not a saved fit, or is cut short. Write one with fit.save().")
    if stored.get("version") not in range(1, VERSION + 1):
        raise InputError(
            f"{path} has format version {stored.get('version')!r}, and this release reads up to "
            f"version {VERSION}. Upgrade oslrjax."
        )
    try:
        return _restore(stored, family)
    except InputError as error:
        raise InputError(f"Cannot load {path}: {error}") from None
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Save the fit again.") from error


def _family(stored: dict[str, Any], family: Family | None) -> Family:
    if family is None:
        if not stored["built_in"]:
            raise InputError(
                f"it is a fit of the custom family {stored['name']!r}, whose code a saved fit "
                "does not hold. Pass that family: family= in Python, --family FILE.py in a shell."
            )
        family = named(stored["name"])
    if _signature(check_family(family)) != stored["parameters"]:
        raise InputError(
            f"{family.name} has other parameters than the saved {stored['name']!r}. "
            "Pass the family that was fitted."
        )
    return family.fix(**stored["fixed"])


def _check_inverse(covariance: np.ndarray, information: np.ndarray) -> None:
    """The probe vouches for the estimates; this does so for the covariance, and hence for V2."""
    se = np.sqrt(covariance.diagonal())
    rounding = 1e-12 * np.abs(covariance) @ np.abs(information) @ np.abs(covariance)
    error = np.abs(covariance @ information @ covariance - covariance)
    if (error > 1e-4 * np.outer(se, se) + rounding).any():
        raise ValueError("the covariance is not the inverse of the information")


def _restore(stored: dict[str, Any], family: Family | None) -> Fit:
    designs = {}
    if stored["covariates"]:
        from .._formula import Design

        designs = {key: Design.from_json(value) for key, value in stored["covariates"].items()}
    working = stored["working"]
    size = len(working["theta"])

    def array(name: str, *shape: int) -> np.ndarray:
        values = np.array(working[name], dtype=float).reshape(shape)
        if not np.isfinite(values).all():
            raise ValueError(f"{name} is not finite")
        return values

    def number(name: str) -> float:
        return math.nan if stored[name] is None else float(stored[name])

    added: dict[str, Any] = {"_first_entry": float(stored.get("min_entry", 0))}
    if "rounding" in stored:
        added["_rounding"] = np.array(stored["rounding"], float).reshape(size, size)
    if stored["version"] > 1:
        basis = stored["basis"]
        if basis["sha256"] != _digest(basis):
            raise ValueError("the basis of the covariates has changed")
        for name, kind in (("_basis", Basis), ("_reported", Reported)):
            added[name] = kind(*(np.array(basis[part], float) for part in kind._fields))
    fit = Fit(
        **added,
        family=_family(stored["family"], family),
        _theta=array("theta", size),
        _covariance=array("covariance", size, size),
        _information=array("information", size, size),
        _undetermined=array("undetermined", size, size),
        _stored_sandwich=None if working["sandwich"] is None else array("sandwich", size, size),
        _irregular=tuple(range(size)[index] for index in working["irregular"]),
        _designs=designs,
        loglik=number("loglik"),
        converged=True,
        n=number("n"),
        events=number("events"),
        notes=tuple(map(str, stored["notes"])),
        _last_time=number("max_time"),
        _background=bool(stored["background_hazard"]),
    )
    check_covariance(fit._covariance)
    _check_inverse(fit._covariance, fit._information)
    expected = np.array(stored["probe"]["values"], dtype=float)
    same = len(fit.names) == size and all(
        np.allclose(np.nan_to_num(value), stored["estimates"][name], rtol=1e-9, atol=0)
        for name, value in fit.params.items()
    )
    times, slack = (
        np.array(stored["probe"]["times"], float),
        1e-9 * (np.abs(expected[:, :1]) + 1e-3),
    )
    # If the guard put the fit on the plain path, only that path gives the saved curve.
    for candidate in (fit, dataclasses.replace(fit, family=fit.family._as_written())):
        if same and np.allclose(_probe(candidate, times), expected, rtol=1e-6, atol=slack):
            return candidate
    raise InputError(
        f"{fit.family.name} does not give the saved curve, so the family or the file has been "
        "edited. Pass the family as it was fitted, or fit again."
    )
