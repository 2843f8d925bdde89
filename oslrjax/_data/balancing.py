"""`oj.balance`: how alike two cohorts are in their covariates, and weights that make them more so.

The measure is the standardised difference: the difference of the means over the trial's SD.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._formula import (
    BalanceColumns,
    TableLike,
    confirm_doubts,
    make_balance_columns,
    respell_terms,
)
from .._runtime import copy_read_only
from .._util import (
    Confirm,
    Displayed,
    InputError,
    Note,
    Table,
    by_interface,
    check_choice,
    check_number,
    warn,
)
from .building import check_sampling_weights
from .covariate_ranges import check_overlap
from .weights import (
    DerivedWeights,
    WeightEstimation,
    check_means_are_reachable,
    effective_size,
    estimate_weights,
    note_extreme_weights,
)

if TYPE_CHECKING:
    import pandas as pd

# The usual bound on a standardised difference that is of no concern (Austin 2009).
NEGLIGIBLE_DIFFERENCE = 0.1
# By this much, a paper's rounded shares of a factor's levels may fail to sum to 1.
_SHARE_ROUNDING = 0.02


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Balance(DerivedWeights, Displayed):
    """The result of `oj.balance`.

    Attributes:
        weighted: The cohort that has weights, "controls" or "trial"; None if neither has.
        weights: One for each of its patients.
        effective_sample_size: The number of unweighted patients that the cohort is worth.
    """

    effective_sample_size: float
    notes: tuple[Note, ...]
    # The columns of `summary`, each with a value for every covariate.
    _columns: dict[str, np.ndarray | tuple[str, ...]]

    def summary(self) -> "pd.DataFrame":
        """Each covariate's means, and their difference in the trial's SDs `before` weighting.

        With weights it also has the `weighted` cohort's mean, and the difference `after`.
        """
        import pandas as pd

        return pd.DataFrame(self._columns).set_index("covariate")

    def _table(self) -> Table:
        difference_headings = {"before": "difference", "after": "difference after"}
        header = [difference_headings.get(name, name) for name in self._columns]
        columns = [
            [f"{value:z6.3f}" for value in values] if name in difference_headings else values
            for name, values in self._columns.items()
        ]
        lines = ["A difference is the trial's mean less the controls', in the trial's SDs."]
        if self.weights is not None:
            lines.append(
                f"{self._describe_method()}, and {len(self.weights):,} are worth "
                f"{self.effective_sample_size:,.1f} (the effective sample size)."
            )
        rows = list(zip(*columns, strict=True))
        return Table("Balance of covariates", header, rows, [*lines, *self.notes])


def balance(
    formula: str,
    *,
    trial: TableLike,
    controls: TableLike | None = None,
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
    if (controls is None) == (means is None):
        raise InputError("Give the controls' table as controls=, or their published means=.")
    columns = make_balance_columns(formula, trial, controls)
    notes = confirm_doubts(columns.doubts, confirm)
    if means is None:
        weighted, source, target = "controls", columns.controls, columns.trial
    else:
        # Published means stand for the controls as a single row.
        columns = columns._replace(controls=_read_published_means(columns, means)[None])
        weighted, source, target = "trial", columns.trial, columns.controls

    method: Literal["propensity", "matching", "given"] = "given"
    values: np.ndarray | None
    estimation = None
    if isinstance(weights, str):
        option_name = by_interface(python="weights", shell="--weighting")
        check_choice(option_name, weights, ("propensity", "matching"))
        method = "propensity" if weights == "propensity" else "matching"
        values, estimation = _derive_weights(
            columns, source, target, method, is_published=means is not None
        )
    else:
        values = check_sampling_weights(weights, source[:, 0], weighted)

    warnings: list[Note] = []
    if means is None:
        ranges = np.array([columns.controls.min(axis=0), columns.controls.max(axis=0)])
        warnings, overlap_notes = check_overlap(
            columns.names, ranges, len(columns.controls), columns.trial
        )
        notes += overlap_notes
    cohort_means = {"trial": columns.trial.mean(axis=0), "controls": columns.controls.mean(axis=0)}
    differences = _standardised_differences(columns, cohort_means)
    summary = {"covariate": columns.names, **cohort_means, "before": differences}
    if values is not None:
        weighted_means = np.average(source, axis=0, weights=values)
        differences = _standardised_differences(columns, cohort_means | {weighted: weighted_means})
        summary |= {"weighted": weighted_means, "after": differences}
        warnings += note_extreme_weights(weighted, values)
    notes += _note_imbalance(columns.names, differences, is_weighted=values is not None)
    for warning in warnings:
        warn(warning)
    return Balance(
        formula=formula,
        weighted=None if values is None else weighted,
        weights=None if values is None else copy_read_only(values),
        effective_sample_size=float(len(source)) if values is None else effective_size(values),
        notes=(*notes, *warnings),
        _columns=summary,
        _method=method,
        _estimation=estimation,
        _row_labels=getattr(trial if controls is None else controls, "index", None),
    )


def _derive_weights(
    columns: BalanceColumns,
    source: np.ndarray,
    target: np.ndarray,
    method: Literal["propensity", "matching"],
    *,
    is_published: bool,
) -> tuple[np.ndarray, WeightEstimation | None]:
    """Weight the `source` rows to be like the `target` rows, or like one row of published means."""
    if method == "matching":
        check_means_are_reachable(columns.names, source, target)
    elif is_published:
        remedy = by_interface(python="weights='matching'", shell="--weighting matching")
        raise InputError(f"A propensity score needs control rows. Use {remedy}.")
    # A factor's first level is implied by its others.
    modelled = [index for index, name in enumerate(columns.names) if name not in columns.baselines]
    with np.errstate(all="ignore"):
        weights, estimation = estimate_weights(
            [columns.names[index] for index in modelled],
            source[:, modelled],
            target[:, modelled],
            logistic=method == "propensity",
        )
    if not is_published:
        return weights, estimation
    # The weights of Signorovitch et al. (2010) are 1 for a patient at the published means. Ours
    # sum to 1 and match those means, so such a patient's log weight is the weighted mean of all.
    log_weight_at_means = weights @ np.log(weights.clip(1e-300))
    return weights / np.exp(log_weight_at_means), None


def _standardised_differences(
    columns: BalanceColumns, means: Mapping[str, np.ndarray]
) -> np.ndarray:
    """The difference of the "trial" and the "controls" `means`, over the trial's unweighted SD."""
    trial_sd = columns.trial.std(axis=0, ddof=1 if len(columns.trial) > 1 else 0)
    # A covariate that does not vary in the trial, such as an excluded stage, has only their SD.
    sd = np.where(np.ptp(columns.trial, axis=0) > 0, trial_sd, columns.controls.std(axis=0))
    are_equal = np.isclose(means["trial"], means["controls"], rtol=1e-12, atol=0)
    with np.errstate(all="ignore"):
        return np.where(are_equal, 0, (means["trial"] - means["controls"]) / sd)


def _note_imbalance(
    names: tuple[str, ...], differences: np.ndarray, *, is_weighted: bool
) -> list[Note]:
    unlike = np.array(names)[np.abs(differences) > NEGLIGIBLE_DIFFERENCE].tolist()
    if not unlike:
        return []
    verb = "still differ" if is_weighted else "differ"
    message = (
        f"The cohorts {verb} by more than {NEGLIGIBLE_DIFFERENCE:g} SD in {', '.join(unlike)}."
    )
    return [Note("imbalance", message, covariates=unlike)]


def _read_published_means(columns: BalanceColumns, means: Mapping[str, float]) -> np.ndarray:
    """Return a mean for each column. A factor's first level may be left out, being implied."""
    means = respell_terms(dict(means), columns.names) if hasattr(means, "keys") else {}
    required = [name for name in columns.names if name not in columns.baselines]
    if set(means) - set(columns.baselines) != set(required):
        raise InputError(
            f"{by_interface(python='means', shell='--mean')} needs one number for each of "
            f"{required}, but has {list(means)}. For a level give its share, and for a square give "
            "mean² + SD².",
            option="means",
        )
    values = {
        name: check_number(f"The mean of {name}", mean, -math.inf) for name, mean in means.items()
    }
    for baseline, others in columns.baselines.items():
        implied = 1 - sum(values[other] for other in others)
        is_share = -1e-9 < implied < 1 + 1e-9
        if not is_share or abs(values.get(baseline, implied) - implied) > _SHARE_ROUNDING:
            raise InputError(
                f"The shares of {', '.join([baseline, *others])} must lie from 0 to 1 and sum to "
                "1. Check them, and divide a percentage by 100.",
                option="means",
            )
        values[baseline] = implied
    return np.array([values[name] for name in columns.names])
