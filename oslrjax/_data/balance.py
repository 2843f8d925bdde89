"""How alike two cohorts are in their covariates, and weights that make them more so."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._runtime import copy_read_only
from .._util import (
    Confirm,
    Displayed,
    InputError,
    Note,
    Table,
    caveat,
    check_choice,
    check_number,
    check_row_order,
    warn,
)
from .checks import optional_column
from .weights import Estimation, check_reachable, effective_size, extreme_weights, tilted

if TYPE_CHECKING:
    import pandas as pd

# The usual bound on a standardised difference that is of no concern.
NEGLIGIBLE = 0.1
_SOURCES = {
    "propensity": "by the odds of their propensity score",
    "matching": "to match the other cohort's means",
    "given": "as given",
}


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Balance(Displayed):
    """The result of `oj.balance`.

    Attributes:
        weighted: The cohort that has weights, "controls" or "trial"; None if neither has.
        weights: One for each of its patients.
        effective_sample_size: The number of unweighted patients that the cohort is worth.
    """

    formula: str
    weighted: str | None
    weights: np.ndarray | None
    effective_sample_size: float
    notes: tuple[Note, ...]
    _columns: dict[str, Any]
    _source: str | None
    _estimation: Estimation | None
    # The pandas row labels of the weighted cohort, if it had any.
    _labels: Any = None

    def summary(self) -> "pd.DataFrame":
        """Each covariate's means, and their difference in the trial's SDs `before` weighting.

        With weights it also has the `weighted` cohort's mean, and the difference `after`.
        """
        import pandas as pd

        return pd.DataFrame(self._columns).set_index("covariate")

    def _table(self) -> Table:
        shown = {
            name: [f"{x:z6.3f}" for x in own] if name in ("before", "after") else own
            for name, own in self._columns.items()
        }
        words = {"before": "difference", "after": "difference after"}
        lines = ["A difference is the trial's mean less the controls', in the trial's SDs."]
        if self.weights is not None:
            lines.append(
                f"{_how(self)}, and {len(self.weights):,} are worth "
                f"{self.effective_sample_size:,.1f} (the effective sample size)."
            )
        header, rows = [words.get(x, x) for x in shown], list(zip(*shown.values(), strict=True))
        return Table("Balance of covariates", header, rows, [*lines, *self.notes])


def _how(own: Balance) -> str:
    cohort = "controls" if own.weighted == "controls" else "trial's patients"
    return f"The {cohort} were weighted {_SOURCES[own._source or 'given']}"


def derivation(weights: Any) -> tuple[str | None, Estimation | None]:
    """If these are a `Balance`: a sentence on where they came from, and how they were estimated."""
    if not isinstance(weights, Balance):
        return None, None
    return f"{_how(weights)}, for {weights.formula}.", weights._estimation


def balance(
    formula: str,
    *,
    trial: Any,
    controls: Any = None,
    means: Mapping[str, float] | None = None,
    weights: str | ArrayLike | None = None,
    confirm: Confirm = None,
) -> Balance:
    """Compare the cohorts' covariates, and on request derive weights that balance them.

    Args:
        formula: The covariates, as in `oj.fit`: "age + sex + log(nodes)".
        trial, controls: Each cohort's table.
        means: In place of `controls`, the mean of each term as a paper gives it. The trial is
            then the cohort that is weighted.
        weights: "propensity" weights the controls by their odds of being in the trial. "matching"
            gives the weighted cohort the other's means exactly. Or give weights of your own.
        confirm: The kinds of doubt that you have settled, as in `oj.fit`.

    Pass the result as `sampling_weights=`: to `oj.fit` if it weights the controls, and to
    `oj.oslr_test` if it weights the trial.

    >>> trial, controls = {"age": [50, 60, 70]}, {"age": [45, 50, 55, 70]}
    >>> oj.balance("age", trial=trial, controls=controls).summary().loc["age"].to_dict()
    {'trial': 60.0, 'controls': 55.0, 'before': 0.5}
    """
    from .._formula import confirm_doubts, make_balance_columns

    if (controls is None) == (means is None):
        raise InputError("Give the controls' table as controls=, or their published means=.")
    names, of_trial, of_controls, derived, doubts = make_balance_columns(formula, trial, controls)
    confirmed = confirm_doubts(doubts, confirm)
    cohort, own, other = "controls", of_controls, of_trial
    if means is not None:
        of_controls = _published(names, derived, means)[None]
        cohort, own, other = "trial", of_trial, of_controls
    source, estimation, found = None if weights is None else "given", None, None
    if isinstance(weights, str):
        check_choice("weights", source := weights, ("propensity", "matching"))
        if means is not None and source == "propensity":
            raise InputError("A propensity score needs control rows. Use weights='matching'.")
        terms = [index for index, name in enumerate(names) if name not in derived]
        modelled = tuple(names[index] for index in terms), own[:, terms], other[:, terms]
        if source == "matching":
            check_reachable(names, own, other)
        with np.errstate(all="ignore"):
            found, estimation = tilted(*modelled, source == "propensity")
        if means is not None:
            # Signorovitch's weights are 1 for a patient who is at the published means.
            found, estimation = found / np.exp(found @ np.log(found.clip(1e-300))), None
    else:
        found = checked_weights(weights, own[:, 0], cohort)

    spread = of_trial.std(axis=0, ddof=len(of_trial) > 1)
    # A covariate that does not vary in the trial, such as an excluded stage, has only their SD.
    spread = np.where(np.ptp(of_trial, axis=0) > 0, spread, of_controls.std(axis=0))
    columns = {"covariate": names, "trial": of_trial.mean(0), "controls": of_controls.mean(0)}

    def differences(trial: np.ndarray, controls: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.where(np.isclose(trial, controls, 1e-12, 0), 0, (trial - controls) / spread)

    both = {name: columns[name] for name in ("trial", "controls")}
    columns["before"] = differences(**both)
    serious: list[Note] = []
    notes: list[Note] = []
    if means is None:
        ranges = np.array([of_controls.min(axis=0), of_controls.max(axis=0)])
        serious, notes = overlap(names, ranges, len(of_controls), of_trial)
    if found is not None:
        columns["weighted"] = np.average(own, axis=0, weights=found)
        columns["after"] = differences(**both | {cohort: columns["weighted"]})
        serious += extreme_weights(cohort, found)
    left = np.abs(columns.get("after", columns["before"])) > NEGLIGIBLE
    if left.any():
        unlike = np.array(names)[left].tolist()
        differ = "differ" if found is None else "still differ"
        text = f"The cohorts {differ} by more than {NEGLIGIBLE:g} SD in {', '.join(unlike)}."
        notes.append(Note("imbalance", text, covariates=unlike))
    for message in serious:
        warn(message)
    return Balance(
        formula=formula,
        weighted=None if found is None else cohort,
        weights=None if found is None else copy_read_only(found),
        effective_sample_size=float(len(own)) if found is None else effective_size(found),
        notes=(*confirmed, *notes, *serious),
        _columns=columns,
        _source=source,
        _estimation=estimation,
        _labels=getattr(trial if controls is None else controls, "index", None),
    )


def _published(
    names: tuple[str, ...], derived: Mapping[str, list[str]], means: Mapping[str, float]
) -> np.ndarray:
    """A factor's first level may be left out, as the others imply it."""
    from .._formula import respell_terms

    means = respell_terms(dict(means), names) if hasattr(means, "keys") else {}
    if set(means) - set(derived) != set(names) - set(derived):
        raise InputError(
            f"means needs one number for each of {[x for x in names if x not in derived]}, but has "
            f"{list(means)}. For a level give its share, and for a square give mean² + SD²."
        )
    values = {k: check_number(f"The mean of {k}", x, -math.inf) for k, x in means.items()}
    for name, others in derived.items():
        rest = 1 - sum(values[other] for other in others)
        if not -1e-9 < rest < 1 + 1e-9 or abs(values.get(name, rest) - rest) > 0.02:
            raise InputError(
                f"The shares of {', '.join([name, *others])} must lie from 0 to 1 and sum to 1. "
                "Check them, and divide a percentage by 100."
            )
        values[name] = rest
    return np.array([values[name] for name in names])


def checked_weights(given: Any, time: np.ndarray, cohort: str) -> np.ndarray | None:
    """The sampling weights of the "controls" or the "trial", from a column or a `Balance`."""
    if isinstance(given, Balance):
        if given.weighted != cohort:
            where = {"controls": "oj.fit", "trial": "oj.oslr_test"}.get(given.weighted or "")
            raise InputError(
                f"These weights are for the {given.weighted}. Pass them to {where}."
                if where
                else "This balance has no weights. Ask for weights='propensity' or 'matching'."
            )
        check_row_order("the table given to oj.balance", SimpleNamespace(index=given._labels))
        given = given.weights
    weights = optional_column("sampling_weights", given, time)
    if weights is not None and not weights.any():
        raise InputError("sampling_weights is 0 for every patient. Check the column.")
    return weights


def overlap(
    names: tuple[str, ...], ranges: np.ndarray, controls: float, trial: np.ndarray
) -> tuple[list[Note], list[Note]]:
    """Warnings and notes on trial patients outside the lowest and highest of the controls."""
    serious: dict[str, str] = {}
    slight: dict[str, str] = {}
    by_chance = True
    for name, low, high, column in zip(names, *ranges, trial.T, strict=True):
        slack = 1e-9 * (high - low)
        sides = column < low - slack, column > high + slack
        if not (count := np.sum(sides)):
            continue
        # The chance that so many would be the most extreme of both cohorts, if those were alike.
        places = len(column) - np.arange(max(map(np.sum, sides)))
        chance = np.prod(places / (places + controls)) * len(names)
        beyond = np.minimum(np.abs(column - column.clip(low, high)), high - low)
        shifted = chance < 1e-3 and (count > len(column) / 2 or beyond.mean() > (high - low) / 10)
        far = (
            shifted
            or _has_gross_outlier(column, low, high)
            or _has_gross_outlier(-column, -high, -low)
        )
        by_chance &= far or chance >= 0.01
        (serious if far else slight)[name] = (
            f"{name} ({count:,} of {len(column):,}; the trial runs from about "
            f"{_rough_range(column.min(), column.max())}, the controls from "
            f"{_rough_range(low, high)})"
        )
    opening = "Trial patients lie outside the controls' range of "
    warnings, notes = [], []
    if serious:
        text = (
            f"{opening}{' and of '.join(serious.values())}. No control is like them, so their "
            "comparison rests on extrapolation. Check the units and the coding, or apply the same "
            "eligibility criteria to both cohorts."
        )
        warnings.append(caveat("covariate_range", text, covariates=list(serious)))
    if slight:
        ending = (
            "as a few will by chance" if by_chance else "but not far. The model is extended to them"
        )
        text = f"{opening}{' and of '.join(slight.values())}, {ending}."
        notes.append(Note("covariate_range", text, covariates=list(slight)))
    return warnings, notes


def _has_gross_outlier(column: np.ndarray, low: float, high: float) -> bool:
    """Whether a value is above `high` by more than the controls' whole range, on a log scale.

    On its own scale, a skewed marker's highest value is often several times another cohort's.
    """
    if column.max() <= high:
        return False
    above = column[column > low] - low
    median, quartile, highest = np.quantile(above, [0.5, 0.75, 1], method="lower")
    median, quartile, highest, width = np.log1p(
        np.array([median, quartile, highest, high - low]) / median
    )
    # Few controls can miss a long tail, which the trial's own quartiles then show.
    return bool(highest > 2 * width and highest - median >= 10 * (quartile - median))


def _rough_range(low: float, high: float) -> str:
    """To two digits of its width, as each end is one patient's value and notes are shared."""
    width = high - low or abs(high) or 1.0
    decimals = 1 - math.floor(math.log10(width))
    return " to ".join(f"{round(float(end), decimals):z.10g}" for end in (low, high))
