"""Reading a saved fit, and making sure that it is whole and has its own family."""

import dataclasses
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._catalogue import PRINTED, parse_family
from .._fitting import (
    FORMAT,
    VERSION,
    Fit,
    FittedReference,
    Reason,
    check_covariance,
    checksum,
    digest,
    probe,
    signature,
)
from .._models import (
    Basis,
    CurveReference,
    Family,
    Reported,
    check_family,
    column_names,
    list_effects,
    pack,
)
from .._protocol import (
    Departure,
    LifeTable,
    Milestone,
    Scope,
    VarianceComponent,
    Weighting,
    assumption,
)
from .._runtime import T
from .._util import InputError, Note, PathLike, TimeMetadata, caveat, warn
from .published import PublishedReference
from .published_curve import PublishedCurve, PublishedCurveFit
from .published_figure import PublishedFigure

MAX_BYTES = 50_000_000
_WITHOUT_MEANS = caveat(
    "studies_without_means",
    "This file does not hold its studies' mean covariates. If a covariate is constant within "
    "studies, or nearly so, its tests reject too often: fit the controls again.",
)


def load(path: PathLike, *, family: Family | None = None) -> Fit:
    """Read a saved fit. A file holds no code, so a family of your own is passed as `family`.

    >>> oj.published_summary(median=12, n=100).save("reference.json")
    >>> print(oj.load("reference.json").quantile(0.5).round(6))
    12.0
    """
    return read_saved(path, "fit", FORMAT, VERSION, lambda stored: restored(stored, family))


def read_saved(
    path: PathLike, noun: str, kind: str, newest: int, restore: Callable[[dict[str, Any]], T]
) -> T:
    try:
        with Path(path).open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the name.") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{path} is over {MAX_BYTES:,} bytes, too large to be a saved {noun}.")
    try:
        stored = json.loads(content)
    except (ValueError, RecursionError):
        stored = None
    found = stored.get("format") if isinstance(stored, dict) else None
    if found != kind:
        other = f": it has the format {found!r:.40}" if found else ", or is cut short"
        raise InputError(f"{path} is not a saved {noun}{other}. Write one with {noun}.save().")
    if stored.get("version") not in range(1, newest + 1):
        raise InputError(
            f"{path} has format version {stored.get('version')!r}, and this release reads up to "
            f"version {newest}. Upgrade oslrjax."
        )
    try:
        return restore(stored)
    except InputError as error:
        raise InputError(f"Cannot load {path}: {error}") from None
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        raise InputError(f"{path} is damaged ({error!r}). Save the {noun} again.") from error


def _family(stored: dict[str, Any], family: Family | None) -> Family:
    if family is None:
        if not stored["built_in"]:
            raise InputError(
                f"it is a fit of the custom family {stored['name']!r}, whose code a saved fit "
                "does not hold. Pass that family: family= in Python, --family FILE.py in a shell."
            )
        family = parse_family(stored["name"])
    if signature(check_family(family)) != stored["parameters"]:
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


def _comparability(stored: dict[str, Any]) -> tuple[dict[str, Any], tuple[VarianceComponent, ...]]:
    """The fields of the origin, and the sources of error."""
    if stored["sha256"] != checksum({k: x for k, x in stored.items() if k != "sha256"}):
        raise ValueError("the studies, the weighting or the life table have changed")
    found: dict[str, Any] = {}
    if "weighted_patients" in stored:
        patients = float(stored["weighted_patients"])
        found["weighting"] = Weighting(patients, stored.get("weighted_how"))
    errors = dict(stored.get("errors", {}))
    if studies := dict(stored.get("studies", {})):
        found["study_labels"] = tuple(map(str, studies.pop("labels")))
        # Version 3 has the studies' counts beside their labels.
        errors.setdefault("studies", studies)
    if unknown := errors.keys() - VarianceComponent.kinds.keys():
        raise InputError(f"it has an error that this release lacks ({unknown.pop()}). Upgrade.")
    return found, tuple(
        VarianceComponent.kinds[key](**{name: np.array(x, float) for name, x in fields.items()})
        for key, fields in errors.items()
    )


def _with_summaries(scope: Scope, stored: dict[str, Any]) -> Scope:
    """With what version 5 keeps of the controls for the default test."""
    if "milestone" in stored:
        figures = {name: float(value) for name, value in stored["milestone"].items()}
        scope = dataclasses.replace(scope, milestone=Milestone(**figures))
    if "life_table" in stored:
        table, terms = (
            {name: np.array(values, float) for name, values in stored[key].items()}
            for key in ("life_table", "departure")
        )
        departure = Departure(*map(terms.get, Departure._fields))  # type: ignore[arg-type]
        scope = dataclasses.replace(scope, life_table=LifeTable(**table, departure=departure))
    return scope


def _notes(stored: dict[str, Any]) -> list[Note]:
    texts = list(map(str, stored["notes"]))
    if "note_kinds" in stored:
        return [
            Note(str(note["kind"]), text, is_warning=bool(note["is_warning"]), **note["fields"])
            for text, note in zip(texts, stored["note_kinds"], strict=True)
        ]
    # Up to version 4 a note was its text alone, and a warning unless it began so.
    prefix = "Assumed: "
    return [
        assumption(text.removeprefix(prefix)) if text.startswith(prefix) else caveat("stored", text)
        for text in texts
    ]


def restored(stored: dict[str, Any], family: Family | None) -> Fit:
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

    added: dict[str, Any] = {}
    errors: tuple[VarianceComponent, ...] = ()
    stated = TimeMetadata(**{str(k): str(x) for k, x in stored.get("stated", {}).items()})
    scope = Scope.between(float(stored.get("min_entry", 0)), number("max_time"), stated)
    if "rounding" in stored:
        added["rounding"] = np.array(stored["rounding"], float).reshape(size, size)
    if "covariate_ranges" in stored:
        columns = len(column_names(designs))
        added["covariate_ranges"] = np.array(stored["covariate_ranges"], float).reshape(2, columns)
    if stored["version"] > 2 or "comparability" in stored:
        more, errors = _comparability(stored["comparability"])
        added |= more
        scope = _with_summaries(scope, stored["comparability"])
    if stored["version"] == 2 or "basis" in stored:
        basis = stored["basis"]
        if basis["sha256"] != digest(basis):
            raise ValueError("the basis of the covariates has changed")
        for name, fields in (("basis", Basis), ("reported", Reported)):
            added[name] = fields(*(np.array(basis[part], float) for part in fields._fields))
    added |= {
        "n_controls": number("n"),
        "n_events": number("events"),
        "has_background": bool(stored["background_hazard"]),
        "formulas": designs,
    }
    family = _family(stored["family"], family)
    model, information = (
        family._model.with_effects(list_effects(designs)),
        array("information", size, size),
    )
    covariance, undetermined = (array(name, size, size) for name in ("covariance", "undetermined"))
    constants, loglik = pack(model.held, family._fixed), np.array(number("loglik"))
    kind: type[CurveReference] = PublishedFigure if scope.milestone else PublishedReference
    if stored["loglik"] is not None:
        kind = FittedReference
        added["saved_sandwich"] = working["sandwich"] and array("sandwich", size, size)
        added["irregular"] = tuple(range(size)[index] for index in working["irregular"])
    elif family.is_built_in and family.name.startswith(PRINTED):
        kind = PublishedCurve
    curve = kind(
        model=model,
        theta=array("theta", size),
        constants=constants,
        covariance=covariance,
        undetermined=undetermined,
        loglik=loglik,
        variance_components=errors,
        scope=scope,
        reason=np.array(Reason(stored["reason"]), np.int32) if "reason" in stored else None,
        notes=tuple(_notes(stored)),
        **added,
    )
    if designs and curve.study_labels and stored["version"] < 4:
        warn(_WITHOUT_MEANS)
    fit_kind = PublishedCurveFit if kind is PublishedCurve else Fit
    fit = fit_kind(family=family, _reference=curve, _information=information)
    check_covariance(curve.covariance)
    _check_inverse(curve.covariance, information)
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
    for own, candidate in (
        (family, curve),
        (family.without_simplifying(), curve.replace(model=model.plain)),
    ):
        if same and np.allclose(probe(candidate, times), expected, rtol=1e-6, atol=slack):
            return dataclasses.replace(fit, family=own, _reference=candidate)
    raise InputError(
        f"{fit.family.name} does not give the saved curve, so the family or the file has been "
        "edited. Pass the family as it was fitted, or fit again."
    )
