"""The result of a simulation, and the tables that a user asks of it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._inference import ALTERNATIVES
from .._util import (
    Displayed,
    InputError,
    Note,
    Table,
    check_choice,
    check_count,
    check_number,
    option,
    warn,
)
from .failures import MAX_LISTED_RUNS
from .job import Job
from .performance import Columns, Performance
from .replay import tabulate_run
from .tally import Tally

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Simulation(Displayed):
    """Rejection counts of one scenario or a grid. A grid's tables start with scenario columns.

    Attributes:
        runs: The number of runs of each scenario.
        notes: What the study warned of, such as runs that failed.
    """

    runs: int
    # For each scenario, what was simulated and what came of it.
    jobs: tuple[Job, ...]
    tallies: tuple[Tally, ...]
    is_grid: bool
    # Runs the same study with its hazard ratios measured; None if that would take long.
    repeat_with_estimates: Callable[[], "Simulation"] | None = None
    notes: tuple[Note, ...] = ()

    def rates(self, alpha: float = 0.025, alternative: str = "less") -> "pd.DataFrame":
        """Each procedure's rejection `rate`, its `mc_se`, and the number of runs that `failed`.

        A rate is over the runs in which the procedure did not fail. If a procedure checks the
        model, as the default test does, there is also the number of runs that it `refused`. Those
        reject nothing.
        """
        scenarios = range(len(self.jobs))
        return self._join([self.rate_columns(index, alpha, alternative) for index in scenarios])

    def statistics(self) -> "pd.DataFrame":
        """Each run's Z for each procedure, NaN where it failed. Needs `keep_statistics=True`."""
        tables: list[Columns] = []
        for job, tally in zip(self.jobs, self.tallies, strict=True):
            if tally.rejections.kept is None:
                raise _not_kept("statistics")
            z_by_procedure = dict(zip(job.labels, tally.rejections.kept[:, :, 0].T, strict=True))
            tables.append({"run": np.arange(self.runs), **z_by_procedure})
        return self._join(tables)

    def performance(self, level: float = 0.95) -> "pd.DataFrame":
        """Each `estimand`'s `true` value, `bias`, `empirical_se`, `model_se`, `mse` and `coverage`.

        Each measure has its Monte Carlo error, as in `bias_mc_se`, and is over the runs in which
        the estimate had not `failed`. If the true hazard ratio is constant, there are rows for each
        procedure's estimate of it and for its logarithm, whose interval is the test's own.
        A short study that had no `estimands` is run again for those.
        """
        level = check_number("level", level, 0, 1)
        return self._join(
            [sums.table(self.runs, level) if sums else {} for sums in self.performances]
        )

    def estimates(self) -> "pd.DataFrame":
        """Each run's `estimate`, its `se`, and the two-sided `pvalue` of the true value.

        It needs `keep_statistics=True`.
        """
        if self.tallies[0].rejections.kept is None:
            raise _not_kept("estimates")

        def list_runs(performance: Performance | None) -> Columns:
            if performance is None or performance.kept is None:
                return {}
            estimate, se, pvalue = performance.kept.reshape(-1, 3).T
            return {
                "run": np.repeat(np.arange(self.runs), len(performance.labels)),
                "estimand": performance.labels * self.runs,
                "estimate": estimate,
                "se": se,
                "pvalue": pvalue,
            }

        return self._join([list_runs(performance) for performance in self.performances])

    def selections(self) -> "pd.DataFrame":
        """In how many `runs` each candidate `family` was fitted and had the lowest AIC."""
        tables: list[Columns] = []
        for job, tally in zip(self.jobs, self.tallies, strict=True):
            names = [family.name for family in job.families]
            tables.append({"family": names, "runs": tally.selected[: len(names)]})
        return self._join(tables)

    def failures(self) -> "pd.DataFrame":
        """Each `run` and `procedure` that gave no p-value, with the `reason`.

        The reason is "no_control_events", "fit_failed", "competing_fit_failed",
        "statistic_undefined" (as with a variance of 0, or a user's NaN), "bootstrap_failed" or
        "model_refused". The column `fit` names the `oj.Reason` of that run's fit. The first 10,000
        such runs of each scenario are listed, and `cohorts` gives the data of any.
        """
        tables: list[Columns] = []
        for job, tally in zip(self.jobs, self.tallies, strict=True):
            empty: Columns = {"run": [], "procedure": [], "reason": [], "fit": []}
            tables.append(tally.failures.table(job.labels) if tally.failures else empty)
        listed = sum(len(table["run"]) for table in tables)
        counted = sum(tally.rejections.count_without_pvalue() for tally in self.tallies)
        if listed < counted:
            warn(
                f"Only {listed:,} of {counted:,} failures are listed. The list ends after "
                f"{MAX_LISTED_RUNS:,} runs of a scenario, and an older checkpoint has none."
            )
        return self._join(tables)

    def cohorts(self, run: int, scenario: int = 1) -> "tuple[pd.DataFrame | None, pd.DataFrame]":
        """One run's controls and trial, with which a single analysis gives that run's result.

        Each table has `time`, `event` and, unless a generator made it, the calendar time
        `recruited`. Where they apply, there are also `competing`, the controls' `study`, and each
        column of the covariates' formulas. The controls are None if none were drawn. The trial's
        `attrs["seed"]` is the `seed` of a bootstrap in that run.

        Args:
            run: Counted from 0, as in `statistics` and `failures`.
            scenario: Counted from 1, as in a grid's tables.

        >>> curve = oj.families.exponential.at(rate=0.7)
        >>> scenario = oj.Scenario(control=curve, n_control=50, n_trial=50, accrual=2, follow_up=3)
        >>> controls, trial = oj.simulate(scenario, runs=10).cohorts(run=7)
        >>> list(trial)
        ['time', 'event', 'recruited']
        """
        run = check_count("run", run, 0, self.runs - 1)
        return tabulate_run(
            self.jobs[check_count("scenario", scenario, 1, len(self.jobs)) - 1], run
        )

    @property
    def has_estimates(self) -> bool:
        """Whether anything was estimated in the runs that were made."""
        return any(tally.performance for tally in self.tallies)

    @functools.cached_property
    def performances(self) -> list[Performance | None]:
        """Each scenario's sums for `performance`, for which a short study may be run again."""
        if self.jobs[0].estimands is None:
            if self.repeat_with_estimates is None:
                raise InputError(
                    f"No estimates were collected. Simulate with {option('estimands')}, which may "
                    "be {} for the procedures' hazard ratios alone."
                )
            return self.repeat_with_estimates().performances
        if not self.has_estimates:
            raise InputError(
                "Nothing was estimated: a hazard ratio needs a procedure that has one, and a "
                f"constant true one. Simulate with {option('estimands')}."
            )
        return [tally.performance for tally in self.tallies]

    @functools.cached_property
    def count_columns(self) -> tuple[str, ...]:
        """The names of the columns of `rates` that count runs without a p-value."""
        can_refuse = any(tally.rejections.refused is not None for tally in self.tallies)
        return ("failed", "refused") if can_refuse else ("failed",)

    def rate_columns(self, index: int, alpha: float, alternative: str) -> Columns:
        """The columns of `rates` for one scenario."""
        check_choice("alternative", alternative, ALTERNATIVES)
        rejections = self.tallies[index].rejections
        rejected = rejections.at(check_number("alpha", alpha, 0, 1), alternative)
        usable_runs = self.runs - rejections.failed
        with np.errstate(invalid="ignore"):
            rate = rejected / usable_runs
            mc_se = np.sqrt(rate * (1 - rate) / usable_runs)
        columns: Columns = {
            "procedure": self.jobs[index].labels,
            "rate": rate,
            "mc_se": mc_se,
            "failed": rejections.failed,
        }
        if "refused" in self.count_columns:
            never = np.zeros_like(rejections.failed)
            columns["refused"] = never if rejections.refused is None else rejections.refused
        return columns

    def _join(self, tables: Sequence[Columns]) -> "pd.DataFrame":
        """Stack the scenarios' tables. In a grid, each row starts with its scenario's settings."""
        import pandas as pd

        frames = [pd.DataFrame(table) for table in tables]
        if not self.is_grid:
            return frames[0]
        settings = pd.DataFrame(
            [job.scenario.describe() | {"fitted": job.family_label} for job in self.jobs]
        )
        settings.insert(0, "scenario", settings.index + 1)
        repeated = settings.loc[settings.index.repeat([len(frame) for frame in frames])]
        with_rows = [frame for frame in frames if len(frame)]
        stacked = pd.concat(with_rows or frames[:1], ignore_index=True)
        return pd.concat([repeated.reset_index(drop=True), stacked], axis=1)

    def _table(self) -> Table:
        return self._summarise_grid() if self.is_grid else self._summarise_scenario()

    def _summarise_grid(self) -> Table:
        with_failures = sum(bool(tally.rejections.failed.any()) for tally in self.tallies)
        rows = [("scenarios", len(self.jobs)), ("scenarios with failed runs", with_failures)]
        note = "rates(alpha, alternative) gives the table."
        if self.has_estimates:
            note += " performance() gives that of the estimates."
        return Table(f"Simulation of {self.runs:,} runs for each scenario", (), rows, [note])

    def _summarise_scenario(self) -> Table:
        one_sided = self.rate_columns(0, 0.025, "less")
        two_sided = self.rate_columns(0, 0.05, "two-sided")
        columns = [one_sided["procedure"]]
        for rates in (one_sided, two_sided):
            columns.append([f"{rate:.4f}" for rate in rates["rate"]])
            columns.append([f"{mc_se:.4f}" for mc_se in rates["mc_se"]])
        columns += [one_sided[name] for name in self.count_columns]
        header = ("procedure", "less, 0.025", "mc_se", "two-sided, 0.05", "mc_se")
        fitted = self.jobs[0].family_label
        return Table(
            f"Rejection rates in {self.runs:,} simulated runs, fitting {fitted}",
            (*header, *self.count_columns),
            list(zip(*columns, strict=True)),
            ["performance() gives the table of the estimates."] if self.has_estimates else [],
        )


def _not_kept(what: str) -> InputError:
    return InputError(f"No {what} were kept. Simulate with {option('keep_statistics', True)}.")
