"""Fitting a cohort of controls: which families, with which covariates."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from .._catalogue import parse_family, standard
from .._fitting import Fit, Selection, fit, select
from .._io import FileCohort
from .._models import Family, check_family, reference_of
from .._util import InputError, option

Families = Family | str | Iterable[Family | str]
Covariates = str | Iterable[str] | Mapping[str, str]


def list_families(given: Families) -> list[Family]:
    """Families and the names of built-in ones, each once. "auto" is the standard list."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    families: list[Family] = []
    for family in given if several else [given]:  # type: ignore[union-attr]
        if not isinstance(family, str):
            families.append(check_family(family))
        elif family.strip().lower() == "auto":
            families += standard
        else:
            families.append(parse_family(family))
    if not families:
        raise InputError(f"{option('family')} is an empty list. Give a family, or leave it out.")
    return list(dict.fromkeys(families))


def formulas(given: Covariates | None) -> dict[str, str]:
    """Formulas by what they act on. Text is "age + sex", for proportional hazards, or "aft=age"."""
    if isinstance(given, Mapping):
        return dict(given)
    by_target: dict[str, str] = {}
    for text in [given] if isinstance(given, str) else given or ():
        targeted = re.fullmatch(r"\s*(\w+)\s*=(?!=)(.*)", text, re.DOTALL)
        target, formula = targeted.groups() if targeted else ("ph", text)
        if target in by_target:
            raise InputError(
                f"{option('covariates')} is given twice for {target}. Join the terms with +, as "
                f"in '{by_target[target]} + {formula.strip()}'."
            )
        by_target[target] = formula.strip()
    return by_target


def covariate_columns(texts: Iterable[str | None], *others: str | None) -> list[str]:
    """The columns that the formulas name, and the others that are given."""
    columns = list(filter(None, others))
    for text in filter(None, texts):
        from .._formula import ParsedFormula

        columns += ParsedFormula(text).columns
    return columns


def fit_cohort(
    families: list[Family],
    controls: FileCohort,
    covariates: Mapping[str, str],
    criterion: str | None,
    **options: Any,
) -> Fit | Selection:
    """One family's fit, or the ranking of several. It converged, or this raises.

    The `options` are further arguments of `oj.fit`.
    """
    options |= {"entry": controls.entry}
    if covariates:
        options |= {"covariates": covariates, "data": controls.data}
    if len(families) > 1:
        criterion = (criterion or "aic").lower()
        return select(families, controls.time, controls.event, criterion=criterion, **options)
    if criterion:
        raise InputError(
            f"{option('criterion')} ranks several families. Give more, or leave it out."
        )
    result = fit(families[0], controls.time, controls.event, **options)
    reference_of(result)
    return result
