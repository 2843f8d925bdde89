"""The tests of every completed set under each candidate of `oj.select`."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._fitting import Fit, Selection
from .._inference import OslrResult, build_spec, get_analysis, make_result, run_analysis
from .._runtime import in_float64
from .._util import InputError
from .notes import is_contradicted


class FamilyTests(NamedTuple):
    family: str
    # Its mean AIC or BIC, less the best family's.
    delta: float
    # The test in each set, or why there is none.
    results: list[OslrResult] | str


def tests_by_family(results: Sequence[OslrResult]) -> list[FamilyTests]:
    """The best family comes first."""
    fits: dict[str, list[Fit]] = {}
    deltas: dict[str, list[float]] = {}
    for result in results:
        selection = get_analysis(result).source
        if not isinstance(selection, Selection):
            raise InputError("by_family needs several families. Test the result of oj.select.")
        best = getattr(selection.best, selection.criterion)
        for fit in selection.fits:
            fits.setdefault(fit.family.name, []).append(fit)
            deltas.setdefault(fit.family.name, []).append(getattr(fit, selection.criterion) - best)
    means = {family: float(np.mean(values)) for family, values in deltas.items()}
    return [
        FamilyTests(family, means[family] - min(means.values()), _test_fits(results, fits[family]))
        for family in sorted(means, key=means.__getitem__)
    ]


@in_float64
def _test_fits(results: Sequence[OslrResult], fits: list[Fit]) -> list[OslrResult] | str:
    if len(fits) < len(results):
        return f"It could be fitted to only {len(fits)} of {len(results)} completed sets."
    spec = get_analysis(results[0]).spec
    if not spec.method.uses_curve:
        spec = spec.replace(method=build_spec().method)
    try:
        analyses = [
            run_analysis(spec, fit, get_analysis(result).original_trial, is_primary=False)
            for result, fit in zip(results, fits, strict=True)
        ]
        refusals = [analysis.refusal for analysis in analyses if analysis.refusal]
        if is_contradicted(len(refusals), len(results)):
            return refusals[0]
        return [make_result(analysis)[0] for analysis in analyses]
    except InputError as error:
        return str(error)
