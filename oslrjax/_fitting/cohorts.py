"""The likelihoods of a batch of cohorts: what `Problem` is for one."""

import dataclasses
import functools
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from .._family.model import Model
from .._runtime.arrays import Array, T, namespace, pad_rows, to_numpy
from .condensed import MISLEADING, ROUGH
from .lanes import Batch, Climb, Tasks, climb_batch, select
from .problem import real_elements
from .starts import start_count

# The step after this Newton decrement leaves an error near 1e-9 in theta and 1e-6 in Z.
TOLERANCE = 1e-9
# A longer climb on condensed cohorts has probably left the parameters for which they serve.
_CONDENSED_EVALUATIONS = 40


@dataclass(frozen=True)
class Cohorts:
    """Some `members` of a batch. Points have an axis for them first, and any others after it.

    On a CPU their arrays are NumPy's. On an accelerator they stay there, and only flags come back.
    """

    model: Model
    batch: Batch
    members: np.ndarray
    lanes: int
    accelerated: bool

    @functools.cached_property
    def real(self) -> np.ndarray:
        return real_elements(self.model)

    @property
    def start_count(self) -> int:
        return start_count(sum(p.size for p in self.model.free))

    @functools.cached_property
    def held(self) -> np.ndarray:
        return np.zeros_like(self.real)

    @functools.cached_property
    def events(self) -> Array:
        return self.placed(self.batch.events)[self.members]

    def placed(self, tree: T) -> T:
        return jax.tree.map(jnp.asarray, tree) if self.accelerated else to_numpy(tree)

    def among(self, members: np.ndarray) -> "Cohorts":
        return dataclasses.replace(self, members=self.members[members])

    def heights(self, points: Array, wanted: Array) -> Array:
        return self.climb(points, wanted, 1).solution.loglik

    def climb(
        self, starts: Array, wanted: Array, limit: int, tolerance: float = TOLERANCE
    ) -> Climb:
        """The log-likelihood is −∞ from a start that is not `wanted`."""
        if self.batch.condensed is None:
            return self._leg(starts, wanted, limit, tolerance, True)
        found = self._leg(starts, wanted, min(limit, _CONDENSED_EVALUATIONS), tolerance, False)
        at = found.solution
        cut_short = (at.evaluations == _CONDENSED_EVALUATIONS) & ~at.converged
        again = wanted & (~(at.error < max(ROUGH, tolerance / 100)) | cut_short)
        if not again.any():
            return found
        # A climb that only lacks digits goes on from where it ended.
        near = namespace(again).less(at.error, MISLEADING)
        exact = self._leg(select(near, at.theta, starts), again, limit, tolerance, True)
        evaluations = exact.solution.evaluations + near * (at.evaluations - 1)
        return select(
            again, exact._replace(solution=exact.solution._replace(evaluations=evaluations)), found
        )

    def _leg(
        self, starts: Array, wanted: Array, limit: int, tolerance: float, exact: bool
    ) -> Climb:
        flags, size, xp = np.asarray(wanted), len(self.batch.events), namespace(starts)
        chosen, starts = np.flatnonzero(flags), starts.reshape(-1, starts.shape[-1])
        settings, parts = (np.int32(limit), np.float64(tolerance), np.bool_(exact)), []
        for first in range(0, max(len(chosen), 1), size):
            some = chosen[first : first + size]
            padded = pad_rows(some if len(some) else np.zeros(1, int), size)
            owners = self.members[padded // (flags.size // len(flags))]
            tasks = Tasks(owners, starts[padded], np.int32(len(some)), *settings)
            parts.append(self.placed(climb_batch(self.model, self.lanes, self.batch, tasks)))
        if flags.shape == (size,) and len(chosen) == size:
            return parts[0]
        slots = np.maximum(flags.cumsum() - 1, 0).reshape(flags.shape)
        found = jax.tree.map(lambda *each: xp.concatenate(each)[slots], *parts)
        at = found.solution
        loglik = xp.where(wanted, at.loglik, -np.inf)
        return found._replace(solution=at._replace(loglik=loglik, converged=at.converged & wanted))
