"""A table of covariates, from whose rows simulated or planned patients are drawn."""

import functools
import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._fitting import row_weights
from .._formula import require_full_rank
from .._models import ParametricReference
from .._util import InputError


@dataclass(frozen=True, eq=False)
class Patients:
    """The distinct rows of the design's own columns, and each one's share of the patients."""

    designs: Mapping[str, Any]
    columns: np.ndarray
    shares: np.ndarray
    count: int

    @classmethod
    def of(cls, curve: ParametricReference, columns: np.ndarray, weights: Any = None) -> "Patients":
        kinds, kind = np.unique(columns, axis=0, return_inverse=True)
        shares = np.bincount(kind.ravel(), weights)
        return cls(curve.formulas, kinds, shares / shares.sum(), len(columns))

    def seen_by(self, curve: ParametricReference) -> np.ndarray:
        basis = curve.basis
        return self.columns if basis is None else basis.transform(self.columns)

    @functools.cached_property
    def digest(self) -> int:
        # In single precision, so that the last bits of a logarithm do not matter.
        content = np.column_stack([self.columns, self.shares]).astype("<f4").tobytes()
        return int.from_bytes(hashlib.sha256(content).digest()[:3], "little")

    def __repr__(self) -> str:
        return f"{self.count:,} rows"


def checked_patients(name: str, curve: ParametricReference, data: Any) -> Patients | None:
    if isinstance(data, Patients):
        if data.designs != curve.formulas:
            raise InputError(f"This control has other covariates than the last. Give {name}= anew.")
        return data
    try:
        columns = curve.columns(data)
    except InputError as error:
        raise InputError(f"For the scenario's {name}: {error}") from None
    return None if columns is None else Patients.of(curve, columns)


def require_full_rank_of(designs: Mapping[str, Any], columns: np.ndarray) -> None:
    ends = np.cumsum([len(design.names) for design in designs.values()])
    for design, own in zip(designs.values(), np.split(columns, ends, axis=1)[:-1], strict=True):
        require_full_rank(design.names, own)


@functools.lru_cache(maxsize=16)
def own_controls(curve: ParametricReference) -> Patients | None:
    """Those of a fresh fit with covariates."""
    rows = curve.original_controls
    if rows is None or rows.covariates is None:
        return None
    return Patients.of(curve, rows.covariates, row_weights(rows))
