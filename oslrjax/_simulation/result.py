"""The outcome of a simulation."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._base.checks import check_choice, check_number
from .._base.display import Displayed, Table
from .._base.errors import InputError
from .._inference.statistic import ALTERNATIVES
from .job import Job
from .rejections import Rejections

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Displayed):
    """Rejection counts of one scenario or a grid. A grid's tables start with scenario columns."""

    runs: int
    _jobs: tuple[Job, ...]
    _counted: tuple[Rejections, ...]
    _is_grid: bool

    def rates(self, alpha: float = 0.025, alternative: str = "less") -> "pd.DataFrame":
        """Each procedure's rejection `rate`, its `mc_se`, and the number of runs that `failed`.

        A rate is over the runs in which the procedure did not fail.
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
        return {"procedure": labels, "rate": rate, "mc_se": mc_se, "failed": rejections.failed}

    def _frame(self, parts: list[dict[str, Any]]) -> "pd.DataFrame":
        import pandas as pd

        if not self._is_grid:
            return pd.DataFrame(parts[0])
        described = pd.DataFrame(
            [job.scenario._columns() | {"fitted": job.family_label} for job in self._jobs]
        )
        frames = list(map(pd.DataFrame, parts))
        repeated = described.loc[described.index.repeat(list(map(len, frames)))]
        tables = [repeated.reset_index(names="scenario"), pd.concat(frames, ignore_index=True)]
        return pd.concat(tables, axis=1).assign(scenario=lambda table: table["scenario"] + 1)

    def _table(self) -> Table:
        if self._is_grid:
            failures = sum(bool(rejections.failed.any()) for rejections in self._counted)
            rows = [("scenarios", len(self._jobs)), ("scenarios with failed runs", failures)]
            note = "rates(alpha, alternative) gives the table."
            return Table(f"Simulation of {self.runs:,} runs for each scenario", (), rows, [note])
        less, both = self._rates(0, 0.025, "less"), self._rates(0, 0.05, "two-sided")
        columns = [less["procedure"]]
        columns += [[f"{x:.4f}" for x in own[k]] for own in (less, both) for k in ("rate", "mc_se")]
        header = ("procedure", "less, 0.025", "mc_se", "two-sided, 0.05", "mc_se", "failed")
        title = (
            f"Rejection rates in {self.runs:,} simulated runs, fitting {self._jobs[0].family_label}"
        )
        return Table(title, header, list(zip(*columns, less["failed"], strict=True)))
