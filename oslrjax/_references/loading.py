"""From the schema of a saved fit back to a `Fit`, with checks that its parts belong together.

`_storage` reads the file, verifies its checksums and migrates it. The checks here need the family:
that it is the one that was fitted, and that the estimates and their covariance are unchanged.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from .._catalogue import PRINTED, parse_family
from .._data import TimeMetadata
from .._fitting import (
    Fit,
    FittedReference,
    Reason,
    StratifiedReference,
    check_covariance,
    probe_curve,
    store_family,
)
from .._formula import CovariateDesign
from .._models import (
    Basis,
    CurveReference,
    Family,
    Reported,
    check_family,
    column_names,
    join_causes,
    list_effects,
    pack,
)
from .._protocol import (
    AssumedVariation,
    Departure,
    EstimatedWeights,
    LifeTable,
    Milestone,
    Scope,
    StudyCounts,
    VarianceComponent,
    Weighting,
    WeightsForOneTrial,
)
from .._storage import StoredErrors, StoredFamily, StoredFit, StoredProbe, read_fit
from .._util import InputError, Note, PathLike, by_interface, caveat, warn
from .published_curve import PublishedCurve, PublishedCurveFit
from .published_figure import PublishedFigure
from .published_model import PublishedReference

# What a user passes for the code that a file lacks: a family, or one for each of two causes.
Families = Family | Sequence[Family | None] | None

_WITHOUT_MEANS = caveat(
    "studies_without_means",
    "This file does not hold its studies' mean covariates. If a covariate is constant within "
    "studies, or nearly so, its tests reject too often: fit the controls again.",
)


def load(path: PathLike, *, family: Families = None) -> Fit:
    """Read a saved fit. A file holds no code, so a family of your own is passed as `family`.

    With competing risks, `family` is for whichever cause has a family of your own, or is a pair.

    >>> oj.published_summary(median=12, n=100).save("reference.json")
    >>> print(oj.load("reference.json").quantile(0.5).round(6))
    12.0
    """
    return read_fit(path, lambda stored: restore_fit(stored, family))


def restore_fit(stored: StoredFit, family: Families) -> Fit:
    """Make the fit that `stored` describes. `family` is needed unless it is built in."""
    causes = [stored, stored["competing_fit"]] if "competing_fit" in stored else [stored]
    fits = list(map(_restore_cause, causes, _assign_families(causes, family)))
    if len(fits) == 1:
        return fits[0]
    cross_covariance = stored["comparability"]["competing_risks"]["cross_covariance"]
    if cross_covariance is not None:
        cross_covariance = _check_array(cross_covariance, tuple(len(fit.names) for fit in fits))
    return join_causes(fits[0], fits[1], cross_covariance)


def _assign_families(causes: list[StoredFit], family: Families) -> Sequence[Family | None]:
    """Say which family each cause gets. None stands for the built-in one that the file names."""
    if isinstance(family, list | tuple):
        if len(family) != len(causes):
            remedy = "a pair of families" if len(causes) == 2 else "one family"
            raise InputError(f"it takes {remedy}, not a list of {len(family)}.", option="family")
        return family
    single = None if family is None else check_family(family)
    is_custom = [not cause["family"]["built_in"] for cause in causes]
    if not any(is_custom):
        # A family that is passed without need is still checked against the file.
        is_custom[0] = True
    return [single if custom else None for custom in is_custom]


def _restore_cause(stored: StoredFit, family: Family | None) -> Fit:
    family = _restore_family(stored["family"], family)
    reference = _as_stored_kind(_restore_reference(stored, family), stored, family)
    information = _check_array(stored["working"]["information"], reference.covariance.shape)
    check_covariance(reference.covariance)
    _check_inverse(reference.covariance, information)

    fit_kind = PublishedCurveFit if isinstance(reference, PublishedCurve) else Fit
    fit = fit_kind(family=family, _reference=reference, _information=information)
    if not _has_estimates(fit, stored):
        raise _make_edited_error(family)
    if not _matches_probe(reference, stored["probe"]):
        # If the guard had the fit made without simplifying, only that model gives the saved curve.
        reference = reference.replace(model=reference.model.unsimplified)
        if not _matches_probe(reference, stored["probe"]):
            raise _make_edited_error(family)
        fit = dataclasses.replace(fit, family=family.without_simplifying(), _reference=reference)

    studies = stored["comparability"].get("errors", {}).get("studies")
    has_coefficients = any(formula["names"] for formula in stored["covariates"].values())
    if studies and has_coefficients and "means" not in studies:
        warn(_WITHOUT_MEANS)
    return fit


def _restore_family(stored: StoredFamily, family: Family | None) -> Family:
    if family is None:
        if not stored["built_in"]:
            argument = by_interface(python="family=", shell="--family FILE.py")
            raise InputError(
                f"it is a fit of the custom family {stored['name']!r}, whose code a saved fit "
                f"does not hold. Pass that family: {argument}."
            )
        family = parse_family(stored["name"])
    if store_family(check_family(family))["parameters"] != stored["parameters"]:
        raise InputError(
            f"{family.name} has other parameters than the saved {stored['name']!r}. "
            "Pass the family that was fitted."
        )
    return family.fix(**stored["fixed"])


def _restore_reference(stored: StoredFit, family: Family) -> CurveReference:
    """Restore what every kind of saved reference has."""
    working, comparability = stored["working"], stored["comparability"]
    size = len(working["theta"])
    formulas = _restore_formulas(stored)
    model = family.model.with_effects(list_effects(formulas))
    reference = CurveReference(
        model=model,
        theta=_check_array(working["theta"], (size,)),
        constants=pack(model.fixed_parameters, family.fixed_values),
        covariance=_check_array(working["covariance"], (size, size)),
        undetermined=_check_array(working["undetermined"], (size, size)),
        loglik=np.array(stored["loglik"], dtype=float),
        variance_components=_restore_variance_components(comparability.get("errors", {})),
        scope=_restore_scope(stored),
        formulas=formulas,
        n_controls=float(stored["n"]),
        n_events=float(stored["events"]),
        has_background=stored["background_hazard"],
        notes=_restore_notes(stored),
    )
    if "reason" in stored:
        reference = reference.replace(reason=np.array(Reason(stored["reason"]), np.int32))
    if basis := stored.get("basis"):
        reference = reference.replace(
            basis=Basis(matrix=basis["matrix"], offset=basis["offset"]),
            reported=Reported(theta=basis["theta"], jacobian=basis["jacobian"]),
        )
    if "covariate_ranges" in stored:
        ranges = stored["covariate_ranges"].reshape(2, len(column_names(formulas)))
        reference = reference.replace(covariate_ranges=ranges)
    if "weighted_patients" in comparability:
        weighting = Weighting(
            patients=float(comparability["weighted_patients"]),
            derivation=comparability.get("weighted_how"),
        )
        reference = reference.replace(weighting=weighting)
    if studies := comparability.get("studies"):
        reference = reference.replace(study_labels=tuple(studies["labels"]))
    return reference


def _as_stored_kind(reference: CurveReference, stored: StoredFit, family: Family) -> CurveReference:
    """A file does not name its kind of reference, but only a fit to data has a log-likelihood."""
    square = reference.covariance.shape
    if not math.isnan(stored["loglik"]):
        sandwich, irregular = stored["working"]["sandwich"], stored["working"]["irregular"]
        if not all(0 <= position < reference.theta.size for position in irregular):
            raise ValueError("an irregular parameter is not among the parameters")
        fitted = reference.as_kind(
            FittedReference,
            saved_sandwich=None if sandwich is None else _check_array(sandwich, square),
            irregular=tuple(irregular),
        )
        if strata := stored["comparability"].get("strata"):
            scope = fitted.scope.replace(stratum_ends=strata["last_times"])
            return fitted.as_kind(StratifiedReference, strata=strata["column"], scope=scope)
        return fitted
    rounding = stored["rounding"].reshape(square) if "rounding" in stored else None
    if family.is_built_in and family.name.startswith(PRINTED):
        return reference.as_kind(PublishedCurve, rounding=rounding)
    if reference.scope.milestone:
        return reference.as_kind(PublishedFigure, rounding=rounding)
    return reference.as_kind(PublishedReference, rounding=rounding)


def _restore_formulas(stored: StoredFit) -> dict[str, CovariateDesign]:
    if not stored["covariates"]:
        return {}
    # Formulas need pandas and formulaic, which are slow to import.
    return {
        target: CovariateDesign.from_json(formula)
        for target, formula in stored["covariates"].items()
    }


def _restore_scope(stored: StoredFit) -> Scope:
    stated, comparability = stored.get("stated", {}), stored["comparability"]
    time_metadata = TimeMetadata(unit=stated.get("unit"), endpoint=stated.get("endpoint"))
    scope = Scope.between(stored.get("min_entry", 0.0), stored["max_time"], time_metadata)
    if figure := comparability.get("milestone"):
        milestone = Milestone(
            time=float(figure["time"]),
            survival=float(figure["survival"]),
            variance=float(figure["variance"]),
            log_median_se=float(figure["log_median_se"]),
        )
        scope = scope.replace(milestone=milestone)
    if table := comparability.get("life_table"):
        terms = comparability["departure"]
        departure = Departure(
            coefficients=terms["coefficients"],
            covariance=terms["covariance"],
            explained=terms["explained"],
            centre=terms.get("centre"),
            whitening=terms.get("whitening"),
        )
        life_table = LifeTable(
            edges=table["edges"],
            person_time=table["person_time"],
            expected=table["expected"],
            departure=departure,
        )
        scope = scope.replace(life_table=life_table)
    return scope


def _restore_variance_components(errors: StoredErrors) -> tuple[VarianceComponent, ...]:
    """They keep the file's order, which is the order in which they revise a variance."""
    components: dict[str, VarianceComponent] = {}
    if counts := errors.get("studies"):
        components["studies"] = StudyCounts(
            observed=counts["observed"],
            expected=counts["expected"],
            variance=counts["variance"],
            means=counts.get("means"),
            information=counts.get("information"),
            score=counts.get("score"),
        )
    if (variation := errors.get("variation")) is not None:
        components["variation"] = AssumedVariation(
            variance=variation.get("variance"), df=variation.get("df")
        )
    if trial := errors.get("weights_for_one_trial"):
        components["weights_for_one_trial"] = WeightsForOneTrial(patients=int(trial["patients"]))
    if weights := errors.get("estimated_weights"):
        components["estimated_weights"] = EstimatedWeights(
            change=weights["change"], of_trial=weights["of_trial"]
        )
    return tuple(components[key] for key in errors)


def _restore_notes(stored: StoredFit) -> tuple[Note, ...]:
    return tuple(
        Note(kind["kind"], text, is_warning=kind["is_warning"], **kind["fields"])
        for text, kind in zip(stored["notes"], stored["note_kinds"], strict=True)
    )


def _check_array(values: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return the values in this shape, which JSON does not keep for an empty array."""
    if not np.isfinite(values).all():
        raise ValueError("the estimates or their covariance are not finite")
    return values.reshape(shape)


def _check_inverse(covariance: np.ndarray, information: np.ndarray) -> None:
    """Notice an edited covariance C, and so a wrong V2, by whether C I C = C still holds."""
    se = np.sqrt(covariance.diagonal())
    rounding = 1e-12 * np.abs(covariance) @ np.abs(information) @ np.abs(covariance)
    error = np.abs(covariance @ information @ covariance - covariance)
    if (error > 1e-4 * np.outer(se, se) + rounding).any():
        raise ValueError("the covariance is not the inverse of the information")


def _has_estimates(fit: Fit, stored: StoredFit) -> bool:
    """Whether the estimates that the file shows to a reader are those that tests will use."""
    if len(fit.names) != len(stored["working"]["theta"]):
        return False
    return all(
        np.allclose(np.nan_to_num(value), stored["estimates"][name], rtol=1e-9, atol=0)
        for name, value in fit.params.items()
    )


def _matches_probe(reference: CurveReference, probe: StoredProbe) -> bool:
    if not (probe["times"] > 0).all():
        raise ValueError("the times of the probe are not positive")
    # A family that is solved numerically gives the same curve only to its solver's accuracy. The
    # gradient's errors are in proportion to Λ, also where it should be 0.
    saved, values = probe["values"], probe_curve(reference, probe["times"])
    size = np.abs(saved[:, :1])
    same_curve = np.allclose(values[:, :1], saved[:, :1], rtol=1e-5, atol=1e-12)
    return same_curve and np.allclose(values, saved, rtol=1e-5, atol=1e-4 * size + 1e-12)


def _make_edited_error(family: Family) -> InputError:
    return InputError(
        f"{family.name} does not give the saved curve, so the family or the file has been "
        "edited. Pass the family as it was fitted, or fit again."
    )
