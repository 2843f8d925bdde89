"""Imputation that is compatible with the analysis, as in R's smcfcs (Bartlett et al. 2015).

A missing value is drawn from its distribution given the patient's other covariates, times the
likelihood of the patient's follow-up. That likelihood has the formula's own terms, so curves and
interactions hold among the imputed values as they do among the observed ones. All parameters are
drawn anew in each sweep. Sets are 3 to 30 sweeps apart, and the first comes after five times as
many.

The cohorts' rows are one below the other. Every imputed value is that of another patient of the
same cohort, so a completed set is just the rows of its donors.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from .._formula import Covariate, ParsedFormula
from .._util import InputError
from .covariate_model import CovariateModel, Scores, make_scores
from .hazard_model import FollowUp
from .outcome_model import OutcomeModel
from .posterior import draw_categories
from .terms import Terms, are_defined

# The donors who are weighed for each missing value in a sweep.
_CANDIDATES = 12
# Patients whose candidates are weighed at once, to bound the memory.
_PATIENTS_AT_ONCE = 2000
_MOST_LEVELS = 50
_FEWEST_SWEEPS, _MOST_SWEEPS = 3, 30
# The first set comes after this many times the sweeps between two.
_BURN_IN = 5


class Gap(NamedTuple):
    """One covariate that is incomplete in one cohort.

    Attributes:
        observed, lacking: The rows of the cohort's patients who have a value, and who have none.
    """

    name: str
    cohort: str
    observed: np.ndarray
    lacking: np.ndarray


class GibbsSampler:
    """A Gibbs sampler for the missing values and the parameters of all the models.

    `study` has a number for each control's study.
    """

    def __init__(
        self,
        formula: str,
        columns: Mapping[str, Covariate],
        cohorts: Mapping[str, FollowUp],
        study: np.ndarray | None,
        generator: np.random.Generator,
    ) -> None:
        self.generator = generator
        stops = np.cumsum([len(follow_up.time) for follow_up in cohorts.values()])
        self.rows = dict(zip(cohorts, np.split(np.arange(stops[-1]), stops[:-1]), strict=True))
        self.events = {cohort: follow_up.event for cohort, follow_up in cohorts.items()}
        self.missing = {name: column.missing for name, column in columns.items()}
        self.gaps = [
            Gap(name, cohort, observed=rows[~missing[rows]], lacking=rows[missing[rows]])
            for name, missing in self.missing.items()
            for cohort, rows in self.rows.items()
            if missing[rows].any()
        ]
        self.donors = {name: np.arange(stops[-1]) for name in columns}
        self._fill_at_random(ParsedFormula(formula), columns)
        self.terms = Terms(formula, columns, self.donors)
        self._make_covariate_models(cohorts, study)
        self.outcome_model = OutcomeModel(self.terms, cohorts, self.rows, study, self.donors)

    def generate_sets(self) -> Iterator[dict[str, np.ndarray]]:
        """Without end, the donors of sets that are far enough apart to be nearly independent."""
        spacing = self._count_sweeps_between_sets()
        sweeps = _BURN_IN * spacing
        while True:
            for _ in range(sweeps if self.gaps else 0):
                self._sweep()
            yield {name: rows.copy() for name, rows in self.donors.items()}
            sweeps = spacing

    def _count_sweeps_between_sets(self) -> int:
        """A sweep keeps about the missing share of the last one's error; a tenth may remain.

        That share is the largest of any covariate's, among a cohort's events or its censored.
        """
        shares = [0.1]
        for gap in self.gaps:
            event, missing = self.events[gap.cohort], self.missing[gap.name][self.rows[gap.cohort]]
            # The added patients keep a small group's share from being extreme by chance.
            shares += [missing[group].sum() / (group.sum() + 5) for group in (event, ~event)]
        return int(np.clip(math.ceil(math.log(0.1, max(shares))), _FEWEST_SWEEPS, _MOST_SWEEPS))

    def _fill_at_random(self, parsed: ParsedFormula, columns: Mapping[str, Covariate]) -> None:
        """Start from donors with whom the formula is defined, as log(a − b) may not be."""
        is_incomplete = np.any(list(self.missing.values()), axis=0)
        undefined = is_incomplete
        for _ in range(1000):
            for gap in self.gaps:
                rows = gap.lacking[undefined[gap.lacking]]
                self.donors[gap.name][rows] = self.generator.choice(gap.observed, len(rows))
            undefined = is_incomplete & ~are_defined(parsed, columns, self.donors, {})
            if not undefined.any():
                return
        raise InputError(
            f"For {undefined.sum():,} of the patients, the formula is not defined with any value "
            "that their cohort has. Use a transform that is defined for all values, or compute "
            "that term as a column and impute it."
        )

    def _make_covariate_models(
        self, cohorts: Mapping[str, FollowUp], study: np.ndarray | None
    ) -> None:
        """One for each gap, and the scores that they take as predictors."""
        self.scores: dict[str, dict[str, Scores]] = {}
        self.fixed_predictors: dict[str, list[Scores]] = {}
        self.covariate_models: list[CovariateModel] = []
        for cohort in dict.fromkeys(gap.cohort for gap in self.gaps):
            rows = self.rows[cohort]
            self.scores[cohort] = {name: self.terms.scores(name, rows) for name in self.donors}
            # Patients who enter late have survived until then, which selects their covariates.
            self.fixed_predictors[cohort] = [make_scores(cohorts[cohort].entry, is_factor=False)]
            if cohort == "controls" and study is not None:
                self.fixed_predictors[cohort].append(make_scores(study, is_factor=True))
        for gap in self.gaps:
            values = self.terms.filled[gap.name].values[gap.observed]
            is_factor = self.terms.is_factor(gap.name)
            if is_factor and (levels := len(set(values.tolist()))) > _MOST_LEVELS:
                raise InputError(
                    f"{gap.name!r} has {levels} levels, and at most {_MOST_LEVELS} can be "
                    "imputed. Merge levels, or make it a column of numbers."
                )
            model = CovariateModel(values, is_factor, self._predictors(gap).scales)
            self.covariate_models.append(model)

    def _predictors(self, gap: Gap) -> Scores:
        """The other covariates' present scores, the entry time and the study, for the cohort."""
        rows = self.rows[gap.cohort]
        parts = self.fixed_predictors[gap.cohort] + [
            Scores(scores.columns[self.donors[name][rows]], scores.scales)
            for name, scores in self.scores[gap.cohort].items()
            if name != gap.name
        ]
        columns = np.hstack([part.columns for part in parts])
        # Nothing shows how a study or a level with no value at all differs from the others.
        is_informative = np.ptp(columns[gap.observed - rows[0]], axis=0) > 0
        return Scores(columns * is_informative, np.concatenate([part.scales for part in parts]))

    def _sweep(self) -> None:
        """Draw the outcome's parameters, and then each gap's parameters and donors in turn."""
        self.outcome_model.draw_parameters(self.donors, self.generator)
        for gap, covariate_model in zip(self.gaps, self.covariate_models, strict=True):
            cohort_rows, predictors = self.rows[gap.cohort], self._predictors(gap).columns
            positions = np.searchsorted(gap.observed, self.donors[gap.name][cohort_rows])
            covariate_model.draw_parameters(positions, predictors, self.generator)
            for start in range(0, len(gap.lacking), _PATIENTS_AT_ONCE):
                rows = gap.lacking[start : start + _PATIENTS_AT_ONCE]
                positions = covariate_model.draw_donors(
                    predictors[rows - cohort_rows[0]], _CANDIDATES, self.generator
                )
                self.donors[gap.name][rows] = self._choose_donors(
                    gap, rows, gap.observed[positions]
                )

    def _choose_donors(self, gap: Gap, rows: np.ndarray, candidates: np.ndarray) -> np.ndarray:
        """One of each patient's candidates, in proportion to the likelihood of their follow-up.

        With the present donor among them, this leaves the posterior as it is however few they are
        (Andrieu, Doucet & Holenstein 2010). Unlike rejection sampling, it takes a fixed time.
        """
        present = self.donors[gap.name][rows]
        candidates[:, 0] = present
        repeated = rows.repeat(_CANDIDATES)
        donors = {name: donors[repeated] for name, donors in self.donors.items()}
        is_defined = self.terms.are_defined(donors | {gap.name: candidates.ravel()})
        donors[gap.name] = np.where(is_defined, candidates.ravel(), donors[gap.name])
        log_weights = self.outcome_model.log_likelihoods(gap.cohort, repeated, donors)
        log_weights[~is_defined] = -np.inf
        chosen = draw_categories(log_weights.reshape(candidates.shape), 1, self.generator)
        return np.take_along_axis(candidates, chosen, axis=1)[:, 0]
