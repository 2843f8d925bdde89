"""Reading a saved design with its looks."""

import dataclasses
import math
from typing import Any

import numpy as np

from .._models import Family
from .._references import read_saved
from .._runtime import in_float64
from .._util import PathLike
from . import storage
from .conduct import MonitoredDesign, plan_of, schedule_of
from .look import Conduct, Look
from .sequential_design import SequentialDesign
from .staged import TwoStageDesign


@in_float64
def load_design(path: PathLike, *, family: Family | None = None) -> Any:
    """Read a design that was saved. A family of your own is passed as `family`.

    It is a `TwoStageDesign` or a `SequentialDesign`, with any looks so far in its `history`.

    >>> curve = oj.families.exponential.at(rate=0.7)
    >>> oj.two_stage(curve, hazard_ratio=0.7, accrual_rate=40, follow_up=1).save("design.json")
    >>> design = oj.load_design("design.json")
    >>> design.interim(design.reference, [0.5] * 40, [1] * 20 + [0] * 20).decision
    'futility'
    """

    def restore(stored: dict[str, Any]) -> MonitoredDesign:
        kind = SequentialDesign if "fractions" in stored["design"] else TwoStageDesign
        design, look = kind(**storage.design_fields(stored, family)), None
        for own in stored.get("looks", ()):
            fields, parts = storage.look_parts(own, plan_of(design).spec)
            correlation = np.array(own["correlations"], float)
            period = storage.restore_period(own.get("period")) or (0.0, math.inf)
            schedule = schedule_of(design, after=look)
            look = Look(
                **fields, _conduct=Conduct(design, schedule, *parts, correlation, look, period)
            )
        return dataclasses.replace(design, _last=look)

    return read_saved(path, "design", storage.FORMAT, storage.VERSION, restore)
