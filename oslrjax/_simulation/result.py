"""The outcome of a simulation."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._inference import ALTERNATIVES
from .._util import Displayed, InputError, Note, Table, check_choice, check_number
from .job import Job
from .performance import Performance
from .rejections import Rejections

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Displayed):
    """Rejection counts of one scenario or a grid. A grid's tables start with scenario columns.

    Attributes:
        runs: The number of runs of each scenario.
        notes: What the study warned of, such as runs that failed.
    """

    runs: int
    _jobs: tuple[Job, ...]
    _counted: tuple[Rejections, ...]
    _is_grid: bool
    # Runs the same study with its hazard ratios measured; None if that would take long.
    _again: Callable[[], "Simulation"] | None = None
    notes: tuple[Note, ...] = ()

    def rates(self, alpha: float = 0.025, alternative: str = "less") -> "pd.DataFrame":
        """Each procedure's rejection `rate`, its `mc_se`, and the number of runs that `failed`.

        A rate is over the runs in which the procedure did not fail. If a procedure checks the
        model, as the default test does, there is also the number of runs that it `refused`. Those
        reject nothing.
        """
        return self._frame([self._rates(index, alpha, alternative) for index in self._indices])

    def statistics(self) -> "pd.DataFrame":
        """Each run's Z for each procedure, NaN where it failed. Needs `keep_statistics=True`."""
        parts = []
        for job, rejections in zip(self._jobs, self._counted, strict=True):
            if rejections.kept is None:
                raise InputError("No statistics were kept. Simulate with keep_statistics=True.")
            labels = [label for label, _ in job.procedures]
            own = dict(zip(labels, rejections.kept[:, :, 0].T, strict=True))
            parts.append({"run": np.arange(self.runs), **own})
        return self._frame(parts)

    def performance(self, level: float = 0.95) -> "pd.DataFrame":
        """Each `estimand`'s `true` value, `bias`, `empirical_se`, `model_se`, `mse` and `coverage`.

        Each measure has its Monte Carlo error, as in `bias_mc_se`, and is over the runs in which
        the estimate had not `failed`. If the true hazard ratio is constant, there are rows for each
        procedure's estimate of it and for its logarithm, whose interval is the test's own.
        A short study that had no `estimands` is run again for those.
        """
        level = check_number("level", level, 0, 1)
        return self._frame([own.table(self.runs, level) if own else {} for own in self._measured])

    def estimates(self) -> "pd.DataFrame":
        """Each run's `estimate`, its `se`, and the two-sided `pvalue` of the true value.

        It needs `keep_statistics=True`.
        """
        if self._counted[0].kept is None:
            raise InputError("No estimates were kept. Simulate with keep_statistics=True.")
        parts: list[dict[str, Any]] = []
        for own in self._measured:
            parts.append({})
            if own and own.kept is not None:
                parts[-1]["run"] = np.repeat(np.arange(self.runs), len(own.labels))
                parts[-1]["estimand"] = own.labels * self.runs
                parts[-1].update(
                    zip(("estimate", "se", "pvalue"), own.kept.reshape(-1, 3).T, strict=True)
                )
        return self._frame(parts)

    @functools.cached_property
    def _measured(self) -> list[Performance | None]:
        if self._jobs[0].estimands is None:
            if self._again is None:
                raise InputError(
                    "No estimates were collected. Simulate with estimands=, which may be {} for "
                    "the procedures' hazard ratios alone."
                )
            return self._again()._measured
        if not any(found := [own.performance for own in self._counted]):
            raise InputError(
                "Nothing was estimated: a hazard ratio needs a procedure that has one, and a "
                "constant true one. Simulate with estimands=."
            )
        return found

    def selections(self) -> "pd.DataFrame":
        """In how many `runs` each candidate `family` was fitted and had the lowest AIC."""
        return self._frame(
            [
                {
                    "family": [f.name for f in job.families],
                    "runs": rejections.selected[: len(job.families)],
                }
                for job, rejections in zip(self._jobs, self._counted, strict=True)
            ]
        )

    @property
    def _indices(self) -> range:
        return range(len(self._jobs))

    def _rates(self, index: int, alpha: float, alternative: str) -> dict[str, Any]:
        check_choice("alternative", alternative, ALTERNATIVES)
        rejections = self._counted[index]
        rejected = rejections.at(
            check_number("alpha", alpha, 0, 1), ALTERNATIVES.index(alternative)
        )
        with np.errstate(invalid="ignore"):
            rate = rejected / (self.runs - rejections.failed)
            mc_se = np.sqrt(rate * (1 - rate) / (self.runs - rejections.failed))
        labels = [label for label, _ in self._jobs[index].procedures]
        columns = {"procedure": labels, "rate": rate, "mc_se": mc_se, "failed": rejections.failed}
        if "refused" in self._count_columns:
            never = np.zeros_like(rejections.failed)
            columns["refused"] = never if rejections.refused is None else rejections.refused
        return columns

    @functools.cached_property
    def _count_columns(self) -> tuple[str, ...]:
        """The columns that count the runs which gave no p-value."""
        can_refuse = any(rejections.refused is not None for rejections in self._counted)
        return ("failed", "refused") if can_refuse else ("failed",)

    def _frame(self, parts: list[dict[str, Any]]) -> "pd.DataFrame":
        import pandas as pd

        if not self._is_grid:
            return pd.DataFrame(parts[0])
        described = pd.DataFrame(
            [job.scenario._columns() | {"fitted": job.family_label} for job in self._jobs]
        )
        frames = list(map(pd.DataFrame, parts))
        repeated = described.loc[described.index.repeat(list(map(len, frames)))]
        tables = [
            repeated.reset_index(names="scenario"),
            pd.concat(filter(len, frames), ignore_index=True),
        ]
        return pd.concat(tables, axis=1).assign(scenario=lambda table: table["scenario"] + 1)

    def _table(self) -> Table:
        if self._is_grid:
            failures = sum(bool(rejections.failed.any()) for rejections in self._counted)
            rows = [("scenarios", len(self._jobs)), ("scenarios with failed runs", failures)]
            note = "rates(alpha, alternative) gives the table."
            note += " performance() gives that of the estimates." * self._has_estimates
            return Table(f"Simulation of {self.runs:,} runs for each scenario", (), rows, [note])
        less, both = self._rates(0, 0.025, "less"), self._rates(0, 0.05, "two-sided")
        columns = [less["procedure"]]
        columns += [[f"{x:.4f}" for x in own[k]] for own in (less, both) for k in ("rate", "mc_se")]
        columns += [less[name] for name in self._count_columns]
        header = (
            "procedure",
            "less, 0.025",
            "mc_se",
            "two-sided, 0.05",
            "mc_se",
            *self._count_columns,
        )
        title = (
            f"Rejection rates in {self.runs:,} simulated runs, fitting {self._jobs[0].family_label}"
        )
        notes = ["performance() gives the table of the estimates."] * self._has_estimates
        return Table(title, header, list(zip(*columns, strict=True)), notes)

    @property
    def _has_estimates(self) -> bool:
        return any(own.performance for own in self._counted)
