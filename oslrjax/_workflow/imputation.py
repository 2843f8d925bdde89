"""An analysis with missing="impute": the comparison in each completed set, pooled."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from .._imputation import Pooled, impute
from .._inference import OslrResult
from .._io import FileCohort, with_data
from .._util import InputError, Note, check_count, option
from .comparison import Compared
from .options import Options

if TYPE_CHECKING:
    import pandas as pd

_NOTHING = Note("nothing_imputed", "No covariate has a missing value, so nothing was imputed.")


def compare_imputed(
    compare: Callable[[FileCohort | None, FileCohort], Compared],
    options: Options,
    formulas: Sequence[str],
    controls: FileCohort | None,
    trial: FileCohort,
    seed: int,
) -> tuple[Compared, Pooled | None, FileCohort]:
    """The comparison in the first set, the pool of all sets' tests, and the trial with any note."""
    if not formulas:
        raise InputError(
            f"missing='impute' is for covariates. Name some with {option('covariates')} or "
            f"{option('balance')}."
        )
    count = 20 if options.imputations is None else options.imputations
    sets = impute(
        " + ".join(text.strip().removeprefix("~") for text in formulas),
        controls=controls,
        trial=trial,
        study=controls._rows.find(options.study, "study") if controls and options.study else None,
        m=check_count(option("imputations"), count, 2),
        seed=seed,
        confirm=options.confirm,
    )
    for side, cohort in (("control", "controls"), ("trial", "trial")):
        lacking = [name for name, counts in sets.missing.items() if counts.get(cohort)]
        if lacking and side not in options.imputed_sides:
            raise InputError(
                f"{lacking[0]!r} is missing in the {side} file too. Give {side}_missing='impute'."
            )
    if not any(any(counts.values()) for counts in sets.missing.values()):
        trial = dataclasses.replace(trial, notes=(*trial.notes, _NOTHING))
        return compare(controls, trial), None, trial
    comparisons: list[Compared] = []

    def test(control_data: "pd.DataFrame", trial_data: "pd.DataFrame") -> OslrResult:
        completed = controls and with_data(controls, control_data), with_data(trial, trial_data)
        comparisons.append(compare(*completed))
        return comparisons[-1].result

    pooled = sets.pool(test)
    return comparisons[0], pooled, trial
