"""Fitting the controls as the flags say, for `fit` and `analyze`."""

import re
from collections.abc import Iterable
from typing import Any

from .._base.errors import InputError
from .._family.curve import reference_of
from .._family.family import Family
from .._files.cohort import Cohort
from .._fitting.fit import fit
from .._fitting.result import Fit
from .._fitting.selection import Selection, select


def formulas(texts: list[str] | None) -> dict[str, str]:
    """The values of --covariates, keyed by what they act on."""
    found: dict[str, str] = {}
    for text in texts or ():
        targeted = re.fullmatch(r"\s*(\w+)\s*=(?!=)(.*)", text, re.DOTALL)
        target, formula = targeted.groups() if targeted else ("ph", text)
        if target in found:
            raise InputError(
                f"--covariates is given twice for {target}. Join the terms with +, as in "
                f"'{found[target]} + {formula.strip()}'."
            )
        found[target] = formula.strip()
    return found


def covariate_columns(texts: Iterable[str | None], *others: str | None) -> list[str]:
    """Those that the formulas name, and the others that are given."""
    found = list(filter(None, others))
    for text in filter(None, texts):
        from .._formula.grammar import Parsed

        found += Parsed(text).columns
    return found


def fit_cohort(
    families: list[Family],
    controls: Cohort,
    covariates: dict[str, str],
    criterion: str | None,
    **columns: Any,
) -> Fit | Selection:
    """One family's fit, or the ranking of several. It converged, or this raises."""
    columns |= {"entry": controls.entry}
    if covariates:
        columns |= {"covariates": covariates, "data": controls.data}
    if len(families) > 1:
        criterion = (criterion or "aic").lower()
        return select(families, controls.time, controls.event, criterion=criterion, **columns)
    if criterion:
        raise InputError("--criterion ranks several families. Give more, or leave it out.")
    result = fit(families[0], controls.time, controls.event, **columns)
    reference_of(result)
    return result
