"""The likelihood of a patient's follow-up, given their covariates.

The model of the event has the formula's terms, and more, so it need not trust them. A covariate
may be there only for weights, or act on accelerated time, or change the effect of treatment. So an
incomplete one may curve, and its effect may differ by cohort and change with time. Censoring has a
model too, since the time at which a patient was lost can tell of their covariates, and so has any
competing event. Narrow priors hold the departures from the formula near 0 unless the data insist.
"""

from collections.abc import Mapping

import numpy as np

from .hazard_model import FollowUp, HazardModel, Predictors
from .terms import Donors, Terms, Whitening

# Prior scales of log hazard ratios for one SD: of the formula's terms, and of departures from them.
_TERM, _CURVATURE, _BY_COHORT, _TREND = 1.0, 0.15, 0.1, 0.1
_CENSORING = 0.15


class OutcomeModel:
    """`rows` are each cohort's, and `study` has a number for each control's study."""

    def __init__(
        self,
        terms: Terms,
        cohorts: Mapping[str, FollowUp],
        rows: Mapping[str, np.ndarray],
        study: np.ndarray | None,
        donors: Donors,
    ) -> None:
        self.terms, self.rows, all_rows = terms, rows, np.hstack([*rows.values()])
        incomplete = [name for name, is_missing in terms.is_missing.items() if is_missing.any()]
        self.imputed_terms = [
            term for term in terms.parsed.terms if terms.involves(term, incomplete)
        ]
        known_terms = [term for term in terms.parsed.terms if term not in self.imputed_terms]
        known = terms.matrix(known_terms, donors)
        if study is not None:
            studies = np.zeros((len(all_rows), study.max() + 1))
            studies[rows["controls"], study] = 1
            known = np.hstack([known, studies])
        self.known = Whitening(known)(known)
        self.whiten = Whitening(terms.matrix(self.imputed_terms, donors))
        numbers = (name for name in incomplete if not terms.is_factor(name))
        curves = {name: terms.scores(name, all_rows).columns for name in numbers}
        self.curves = {name: table for name, table in curves.items() if table.shape[1] > 1}

        width = self.whiten.rotation.shape[1]
        self.formula_width = self.known.shape[1] + width
        scales = np.repeat(
            [_TERM, _BY_COHORT, _CURVATURE], [self.formula_width, width, 2 * len(self.curves)]
        )
        self.event_model = HazardModel(cohorts, Predictors(scales, np.full(width, _TREND)))
        # For each cohort with gaps, the models of the other ways in which follow-up can end.
        self.exit_models: dict[str, list[HazardModel]] = {}
        for cohort, follow_up in cohorts.items():
            if any(terms.is_missing[name][rows[cohort]].any() for name in incomplete):
                self.exit_models[cohort] = self._make_exit_models(cohort, follow_up)

    def _make_exit_models(self, cohort: str, follow_up: FollowUp) -> list[HazardModel]:
        def make_model(exits: np.ndarray, prior_scale: float) -> HazardModel:
            scales = Predictors(np.full(self.formula_width, prior_scale), changing=np.zeros(0))
            return HazardModel({cohort: follow_up._replace(event=exits)}, scales)

        time, competing = follow_up.time, follow_up.competing
        # All who are left are censored at the end, whatever their covariates.
        is_lost = ~follow_up.event & (time < time.max()) & (time > follow_up.entry)
        if competing is None:
            return [make_model(is_lost, _CENSORING)]
        return [make_model(is_lost & ~competing, _CENSORING), make_model(competing, _TERM)]

    def draw_parameters(self, donors: Donors, generator: np.random.Generator) -> None:
        """Given every patient's present donors."""
        of_event = {}
        for cohort, rows in self.rows.items():
            of_cohort = {name: of_all[rows] for name, of_all in donors.items()}
            of_event[cohort], of_exits = self._make_predictors(cohort, rows, of_cohort)
            for model in self.exit_models.get(cohort, ()):
                model.draw_parameters({cohort: of_exits}, generator)
        self.event_model.draw_parameters(of_event, generator)

    def log_likelihoods(self, cohort: str, rows: np.ndarray, donors: Donors) -> np.ndarray:
        """For the patient in each of these rows, if they had the values of those donors."""
        of_event, of_exits = self._make_predictors(cohort, rows, donors)
        patients = rows - self.rows[cohort][0]
        total = self.event_model.log_likelihoods(cohort, patients, of_event)
        for model in self.exit_models[cohort]:
            total = total + model.log_likelihoods(cohort, patients, of_exits)
        return total

    def _make_predictors(
        self, cohort: str, rows: np.ndarray, donors: Donors
    ) -> tuple[Predictors, Predictors]:
        """Those of the event, and those of censoring and of a competing event."""
        imputed = self.whiten(self.terms.matrix(self.imputed_terms, donors))
        may_differ = cohort == "trial" and "controls" in self.rows
        by_cohort = imputed if may_differ else np.zeros_like(imputed)
        curves = [table[donors[name]] for name, table in self.curves.items()]
        columns = np.hstack([self.known[rows], imputed, by_cohort, *curves])
        return Predictors(columns, imputed), Predictors(
            columns[:, : self.formula_width], imputed[:, :0]
        )
