"""`oslrjax analyze --missing impute`: the analysis of each completed set, pooled."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from .._base.checks import check_count
from .._base.errors import InputError
from .._files.patients import Cohort, with_data
from .._imputation import Pooled, impute
from .._imputation.pooling import refuse_unless_poolable
from .._inference.method import Spec
from .flags.analyze import AnalyzeFlags
from .flags.reading import SIDES, Reading
from .options import given, refuse

T = TypeVar("T", bound=tuple[Any, ...])
_NOTHING = "No covariate has a missing value, so nothing was imputed."


def imputed_sides(flags: AnalyzeFlags) -> list[str]:
    return [side for side in SIDES if flags.reading.options(side).get("missing") == "impute"]


def check_imputing(flags: AnalyzeFlags, spec: Spec) -> None:
    if not imputed_sides(flags):
        refuse(
            "needs --missing impute", imputations=flags.imputations, impute_from=flags.impute_from
        )
        return
    refuse_unless_poolable(spec.method, spec.is_combination)
    reason = "does not go with --missing impute, which pools only the hazard ratio. Leave it out"
    refuse(reason, milestone=flags.milestone, period=flags.period, sensitivity=flags.sensitivity)


@contextlib.contextmanager
def keeping_gaps(flags: AnalyzeFlags) -> Iterator[AnalyzeFlags]:
    """The flags with which the files are read."""
    kept = {
        k: "error" if x == "impute" and k.endswith("missing") else x
        for k, x in flags.reading.given.items()
    }
    try:
        yield dataclasses.replace(flags, reading=Reading(kept))
    except InputError as error:
        problem, advises_dropping, _ = str(error).partition(" Fill in the values, or leave")
        if not (advises_dropping and imputed_sides(flags)):
            raise
        raise InputError(
            f"{problem} Only covariates are imputed. Fill in the values, or leave those patients "
            'out with --where "COLUMN!=".'
        ) from error


def pooled_analysis(
    flags: AnalyzeFlags,
    formulas: Sequence[str],
    controls: Cohort | None,
    trial: Cohort,
    analyse: Callable[[Cohort | None, Cohort], T],
) -> tuple[T, Pooled | None, Cohort]:
    """What `analyse` gives in the first set, the pool of its tests, and the trial with any note."""
    if not (sides := imputed_sides(flags)):
        return analyse(controls, trial), None, trial
    if not formulas:
        raise InputError(
            "--missing impute is for covariates. Name some with --covariates or --balance."
        )
    count = (
        None if flags.imputations is None else check_count("--imputations", flags.imputations, 2)
    )
    formula = " + ".join(text.strip().removeprefix("~") for text in formulas)
    options = given(
        m=count, study=flags.study and controls and controls._rows.find(flags.study, "study")
    )
    sets = impute(formula, controls=controls, trial=trial, seed=flags.seed, **options)
    lacking = {
        side: [k for k, x in sets.missing.items() if x.get(own)]
        for side, own in zip(SIDES, ("controls", "trial"), strict=True)
    }
    for side in (side for side in SIDES if lacking[side] and side not in sides):
        raise InputError(
            f"{lacking[side][0]!r} is missing in the {side} file too. Give --{side}-missing impute "
            "or drop."
        )
    if not any(lacking.values()):
        trial = dataclasses.replace(trial, notes=(*trial.notes, _NOTHING))
        return analyse(controls, trial), None, trial
    first: list[T] = []

    def test(of_controls: Any, of_trial: Any) -> Any:
        found = analyse(controls and with_data(controls, of_controls), with_data(trial, of_trial))
        first.extend([found] * (not first))
        return found[0]

    pooled = sets.pool(test)
    return first[0], pooled, trial
