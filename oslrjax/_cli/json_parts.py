"""The JSON of `analyze` and `fit`. Its keys are kept for good."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from .._data import Balance
from .._design import Look, conduct_of
from .._fitting import COLUMNS, Fit, studies
from .._inference import FAMILY_COLUMNS, OslrResult, Spec, EFFECT_COLUMNS, weight_name
from .._io import FileCohort
from .._models import reference_of
from .._report import Beside, Examined, Findings, conclusion, family_of, pooled
from .._util import InputError

_SIX = ("observed", "expected", "v1", "v2", "statistic", "pvalue")
_MORE = ("reference_share", "hazard_ratio", "n", "method", "alternative", "failed_resamples")
_ESTIMATE = ("parameter", "estimate", "se", "lower", "upper")


def _fields(result: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names}


def _records(names: Sequence[str], rows: Any) -> list[dict[str, Any]] | None:
    return [dict(zip(names, row, strict=True)) for row in rows] if isinstance(rows, list) else None


def _balance_json(own: Balance) -> dict[str, Any]:
    rows = list(zip(*own._columns.values(), strict=True))
    fields = _fields(own, "formula", "weighted", "effective_sample_size", "notes")
    return fields | {"covariates": _records(list(own._columns), rows)}


def _bias_json(result: OslrResult, level: float) -> dict[str, Any]:
    try:
        return {
            "tipping_point": result.tipping_point(level),
            "e_value": result.e_value(level)._asdict(),
        }
    except InputError:
        return {"tipping_point": None, "e_value": None}


def cohort_json(cohort: FileCohort) -> dict[str, Any]:
    counts = {"n": len(cohort.time), "events": cohort.event.sum()}
    return {"path": cohort.path.name, **counts, **_fields(cohort, "sha256", "description", "notes")}


def fit_json(fit: Fit) -> dict[str, Any]:
    return {
        "family": fit.family.name,
        "params": fit.params,
        "fixed": fit.family.fixed,
        "covariates": {
            target: design.formula for target, design in reference_of(fit).formulas.items()
        },
        "estimates": _records(_ESTIMATE, fit._estimates()),
        **_fields(fit, "cov", "loglik", "aic", "bic", "n", "events", "unit", "notes"),
        "studies": fit.studies
        and {
            "sd": fit.studies.sd,
            "interval": fit.studies.confidence_interval(),
            "each": _records(studies.COLUMNS, fit.studies._rows()),
        },
    }


def reference_json(reference: Examined) -> dict[str, Any]:
    ranked, goodness = reference.selection, reference.goodness
    return {
        "selection": ranked
        and {
            "criterion": ranked.criterion,
            "ranking": _records(COLUMNS, ranked._ranking()),
            "failed": ranked.failed,
        },
        "fit": reference.fit and fit_json(reference.fit),
        "goodness_of_fit": goodness and _fields(goodness, "statistic", "pvalue", "time"),
    }


def _comparison_json(result: Any) -> dict[str, Any] | None:
    if isinstance(result, str):
        return None
    if isinstance(result, OslrResult):
        return _fields(result, *_SIX)
    return _fields(result, "observed", "expected", "variance", "statistic", "pvalue")


def beside_json(findings: Findings) -> dict[str, Any]:
    """The keys "paper", "cox" and "period"."""

    def as_json(beside: Beside) -> dict[str, Any] | None:
        if beside.test is None:
            return None
        interval = beside.interval and {"level": 1 - findings.alpha, **beside.interval._asdict()}
        fields = _fields(beside.test, *_SIX, "reference_share", "hazard_ratio", "notes")
        return fields | {"interval": interval}

    paper = as_json(findings.paper)
    return {
        "paper": paper and {"family": family_of(findings.test), **paper},
        "cox": as_json(findings.cox),
        "period": dict(zip(("start", "end"), findings.analysis.period, strict=True)),
    }


def _options_json(spec: Spec) -> dict[str, Any]:
    options = {
        **_fields(spec, "w", "correct", "t_max", "variance", "resamples", "reselect"),
        "weight": list(map(weight_name, spec.weights)),
        "seed": spec.seed if spec.resamples else None,
        "reference": "controls" if spec.method.uses_controls else spec.reference,
    }
    # A test that uses no curve has none of the paper's settings.
    return (
        options if spec.method.uses_curve else options | dict.fromkeys(("w", "correct", "variance"))
    )


def look_json(look: Look) -> dict[str, Any]:
    names = [field.name for field in dataclasses.fields(look) if field.name[0] != "_"]
    interval = {
        "level": 1 - 2 * conduct_of(look).design.alpha,
        **look.confidence_interval()._asdict(),
    }
    return _fields(look, *names, "pvalue", "hazard_ratio") | {"interval": interval}


def findings_json(findings: Findings) -> dict[str, Any]:
    result, chosen, interval = findings.result, findings.spec, findings.interval
    return {
        **_fields(result, *_SIX, *_MORE),
        "interval": interval
        and {
            "of": chosen.method.effect.key,
            "level": 1 - findings.alpha,
            **interval._asdict(),
        },
        "alpha": findings.alpha,
        **_fields(result, "null_ratio", "between_study_sd", "between_study_share"),
        **_bias_json(result, 1 - findings.alpha),
        "balance": findings.balance and _balance_json(findings.balance),
        "effects": _records(EFFECT_COLUMNS, findings.effects),
        "by_family": _records(FAMILY_COLUMNS, findings.families),
        "by_period": findings.periods
        and {
            "periods": [own._asdict() for own in findings.periods.rows],
            "constant_pvalue": findings.periods.pvalue,
        },
        "unit": findings.analysis.unit,
        "applied": findings.analysis.record.applied,
        "options": _options_json(chosen),
        **beside_json(findings),
        "conclusion": conclusion(findings),
        "notes": result.notes,
        "warnings": findings.warnings,
        "tests": {name: _comparison_json(own) for name, own in findings.comparisons.items()},
        "control": findings.control and cohort_json(findings.control),
        "trial": findings.trial and cohort_json(findings.trial),
        **reference_json(findings.reference),
        "inputs": [source._asdict() | {"path": source.path.name} for source in findings.sources],
        **(pooled.as_json(findings, findings.pooled) if findings.pooled else {"imputation": None}),
    }
