"""Balance, weights and studies as the flags say."""

from typing import Any

from .._base.errors import InputError
from .._files.cohort import Cohort
from .._sample.balance import Balance, balance
from .fitting import formulas
from .flags.analyze import AnalyzeFlags
from .reading import numbers


def balance_of(flags: AnalyzeFlags, controls: Cohort | None, trial: Cohort) -> Balance | None:
    """That of --balance, or for a report that of the covariates."""
    if flags.balance is None:
        if flags.weighting or flags.mean:
            raise InputError("--weighting and --mean need --balance, which names the covariates.")
        if not (flags.covariates and controls and (flags.report or flags.sensitivity)):
            return None
    formula = flags.balance or " + ".join(formulas(flags.covariates).values())
    if flags.mean:
        other: dict[str, Any] = {"means": _means(flags.mean)}
        given = numbers(trial, flags.trial_sampling_weights, "trial_sampling_weights")
    elif controls is None:
        raise InputError("A saved fit has no rows for --balance. Give each term's --mean.")
    else:
        other = {"controls": controls.data}
        given = numbers(controls, flags.control_sampling_weights, "control_sampling_weights")
    if flags.weighting and given is not None:
        raise InputError("--weighting derives the weights. Leave out the column of weights.")
    return balance(formula, trial=trial.data, weights=flags.weighting or given, **other)


def weights_of(own: Balance | None, side: str, cohort: Cohort, column: str | None) -> Any:
    """The sampling weights of the "controls" or the "trial"."""
    if own and own.weighted == side:
        return own
    return numbers(cohort, column, f"{side.removesuffix('s')}_sampling_weights")


def _means(texts: list[str]) -> dict[str, float]:
    try:
        return {name.strip(): float(x) for name, x in (text.rsplit("=", 1) for text in texts)}
    except ValueError:
        raise InputError(f"--mean takes TERM=NUMBER, as in age=61.5, not {texts}.") from None
