"""The command line's JSON of analyses, fits and reconstructions. Its keys are kept for good.

Values may be NumPy's, and NaN or infinite. The command line converts those as it prints.
"""

from collections.abc import Iterable, Sequence

from .._data import Balance
from .._fitting import COLUMNS, Fit
from .._imputation import Pooled, find_pooled_tipping_point
from .._inference import OslrResult, Spec, weight_name
from .._io import FileCohort
from .._models import reference_of
from .._reconstruction import Reconstruction
from .._util import InputError, Note
from .conclusion import write_conclusion
from .findings import CheckedReference, Findings, collect_warnings
from .other_tests import SecondaryTest, StandardTest, TestResult, name_family

Json = dict[str, object]

_TEST_KEYS = ("observed", "expected", "v1", "v2", "statistic", "pvalue")
_ESTIMATE_KEYS = ("parameter", "estimate", "se", "lower", "upper")


def pick_attributes(result: object, *names: str) -> Json:
    return {name: getattr(result, name) for name in names}


def _as_records(keys: Sequence[str], rows: Iterable[Sequence[object]]) -> list[Json]:
    return [dict(zip(keys, row, strict=True)) for row in rows]


def encode_findings(findings: Findings) -> Json:
    """Return the JSON of `analyze`. After imputation, counts and variances are the sets' means."""
    test, analysis, level = findings.test, findings.analysis, 1 - findings.alpha
    interval, effects, families, periods = None, None, None, None
    if findings.interval:
        interval = {"of": findings.spec.method.effect.key, "level": level}
        interval |= findings.interval._asdict()
    if isinstance(findings.effects, list):
        effects = [row._asdict() for row in findings.effects]
    if findings.families is not None:
        families = [row._asdict() for row in findings.families]
    if findings.periods:
        periods = {
            "periods": [period._asdict() for period in findings.periods.rows],
            "constant_pvalue": findings.periods.pvalue,
        }
    return {
        **pick_attributes(test, *_TEST_KEYS, "reference_share", "hazard_ratio"),
        **pick_attributes(findings.result, "n", "method", "alternative", "failed_resamples"),
        "hazard": findings.tested_hazard,
        "interval": interval,
        "alpha": findings.alpha,
        **pick_attributes(test, "null_ratio", "between_study_sd", "between_study_share"),
        **_encode_bias(test, level),
        "balance": _encode_balance(findings.balance),
        "effects": effects,
        "by_family": families,
        "by_period": periods,
        "by_subgroup": [
            {
                "variable": variable,
                "subgroups": [row._asdict() for row in subgroups.rows],
                "constant_pvalue": subgroups.pvalue,
                "notes": subgroups.notes,
            }
            for variable, subgroups in findings.subgroups.items()
        ],
        "unit": analysis.unit,
        "applied": analysis.record.applied,
        "options": _encode_options(findings.spec),
        **encode_secondary_tests(findings),
        "conclusion": write_conclusion(findings),
        "notes": test.notes,
        "warnings": findings.warnings,
        "tests": {
            name: _encode_standard_test(standard)
            for name, standard in findings.standard_tests.items()
        },
        "control": encode_cohort(findings.controls),
        "trial": encode_cohort(findings.trial),
        **encode_reference(findings.reference),
        "inputs": [
            {"role": file.role, "path": file.path.name, "sha256": file.sha256}
            for file in findings.inputs
        ],
        "imputation": _encode_imputation(findings.pooled, findings.spec.seed),
    }


def _encode_bias(test: TestResult, level: float) -> Json:
    if isinstance(test, Pooled):
        return {
            "tipping_point": find_pooled_tipping_point(test),
            "e_value": test.e_value()._asdict(),
        }
    try:
        return {
            "tipping_point": test.tipping_point(level),
            "e_value": test.e_value(level)._asdict(),
        }
    except InputError:  # a test with no single hazard ratio
        return {"tipping_point": None, "e_value": None}


def _encode_balance(balance: Balance | None) -> Json | None:
    if balance is None:
        return None
    return {
        **pick_attributes(balance, "formula", "weighted", "effective_sample_size", "notes"),
        "covariates": balance.summary().reset_index().to_dict("records"),
    }


def _encode_options(spec: Spec) -> Json:
    options = {
        **pick_attributes(spec, "w", "correct", "t_max", "variance", "resamples", "reselect"),
        "weight": [weight_name(weight) for weight in spec.weights],
        "seed": spec.seed if spec.resamples else None,
        "reference": "controls" if spec.method.uses_controls else spec.reference,
    }
    if not spec.method.uses_curve:
        options |= {"w": None, "correct": None, "variance": None}
    return options


def encode_secondary_tests(findings: Findings) -> Json:
    """Return the keys "paper" and "cox", and the "period" over which all compare."""

    def encode(secondary: SecondaryTest) -> Json | None:
        if secondary.test is None:
            return None
        interval = None
        if secondary.interval:
            interval = {"level": 1 - findings.alpha, **secondary.interval._asdict()}
        keys = (*_TEST_KEYS, "reference_share", "hazard_ratio", "notes")
        return {**pick_attributes(secondary.test, *keys), "interval": interval}

    paper = encode(findings.paper)
    start, end = findings.analysis.period
    return {
        "paper": None if paper is None else {"family": name_family(findings.test), **paper},
        "cox": encode(findings.cox),
        "period": {"start": start, "end": end},
    }


def _encode_standard_test(test: StandardTest) -> Json | None:
    if isinstance(test, str):
        return None
    if isinstance(test, OslrResult):
        return pick_attributes(test, *_TEST_KEYS)
    return pick_attributes(test, "observed", "expected", "variance", "statistic", "pvalue")


def _encode_imputation(pooled: Pooled | None, seed: int) -> Json | None:
    if pooled is None:
        return None
    keys = ("hazard_ratio", "statistic", "pvalue")
    complete_case = None
    if pooled.complete_case is not None:
        complete_case = pick_attributes(pooled.complete_case, *keys, "n")
    return {
        "m": len(pooled.results),
        "seed": seed,
        **pick_attributes(pooled, "df", "se", "within", "between"),
        **pick_attributes(pooled, "missing_information", "missing"),
        "sets": [pick_attributes(result, *keys) for result in pooled.results],
        "complete_case": complete_case,
    }


def encode_cohort(cohort: FileCohort | None) -> Json | None:
    if cohort is None:
        return None
    return {
        "path": cohort.path.name,
        "n": len(cohort.event),
        "events": cohort.event.sum(),
        "competing_events": None if cohort.competing is None else cohort.competing.sum(),
        **pick_attributes(cohort, "sha256", "description", "notes"),
    }


def encode_reference(reference: CheckedReference) -> Json:
    """Return the keys "selection", "fit" and "goodness_of_fit", each null if there is none."""
    encoded: Json = {"selection": None, "fit": None, "goodness_of_fit": None}
    if selection := reference.selection:
        encoded["selection"] = {
            "criterion": selection.criterion,
            "ranking": _as_records(COLUMNS, selection._ranking()),
            "failed": selection.failed,
        }
    if reference.fit is not None:
        encoded["fit"] = encode_fit(reference.fit)
    if goodness := reference.goodness:
        encoded["goodness_of_fit"] = pick_attributes(goodness, "statistic", "pvalue", "time")
    return encoded


def encode_fit(fit: Fit) -> Json:
    variation = None
    if fit.studies:
        variation = {
            "sd": fit.studies.sd,
            "interval": fit.studies.confidence_interval(),
            "each": [row._asdict() for row in fit.studies.rows()],
        }
    reference, (_, *competing) = reference_of(fit), fit.causes
    return {
        "family": fit.family.name,
        "params": fit.params,
        "fixed": fit.family.fixed,
        "covariates": {target: design.formula for target, design in reference.adjustments.items()},
        "strata": getattr(reference, "strata", None),
        "estimates": _as_records(_ESTIMATE_KEYS, fit._estimates()),
        **pick_attributes(fit, "cov", "loglik", "aic", "bic", "n", "events", "unit", "notes"),
        "studies": variation,
        "competing": encode_fit(competing[0])
        if competing and isinstance(competing[0], Fit)
        else None,
    }


def encode_reconstruction(patients: Reconstruction, reading_notes: Sequence[Note]) -> Json:
    return {
        "n": len(patients.time),
        "events": patients.event.sum(),
        **pick_attributes(patients, "rmse", "max_error", "risk_times", "at_risk"),
        **pick_attributes(patients, "at_risk_reproduced", "time", "event"),
        "notes": [*reading_notes, *patients.notes],
        "warnings": collect_warnings(patients),
    }
