"""Steps that are drawn at the risk table's times, and that a digitiser reads a little off them.

The side of a table time on which a step falls decides who was at risk for it.
"""

from collections.abc import Iterator

import numpy as np

from .._util import Note
from .curve import SLIP, Curve

_CLOSE = SLIP / 4


def readings(
    points: np.ndarray, curve: Curve, table_times: np.ndarray
) -> Iterator[tuple[np.ndarray, Note | None]]:
    """The points' times as they may have been meant, the likeliest first, each with its note."""
    marks, total = table_times[1:], 1 - curve.survival[-1]
    found: list[tuple[np.ndarray, Note | None]] = [(points, None)]
    at_visits = False
    for share in (_CLOSE, SLIP) if len(marks) else ():
        reach = min(share * curve.end, np.diff(table_times).min() / 4)
        falls, wider = (
            curve.highest_at(marks - x) - curve.highest_at(marks + x) for x in (reach, 2 * reach)
        )
        stepped = falls > 0.8 * wider
        if share == _CLOSE:
            at_visits = stepped.sum() > 1 and falls[stepped].sum() > total / 4
        if not stepped.any():
            continue
        nearest = marks[stepped][np.abs(points[:, None] - marks[stepped]).argmin(axis=1)]
        near, listed = np.abs(points - nearest) < reach, ", ".join(f"{x:g}" for x in marks[stepped])
        moved = f"Steps within {reach:.2g} of the table's times ({listed:.60}) were moved"
        text = f"{moved} onto them, so that their patients count as at risk there."
        found.append((np.where(near, nearest, points), Note("steps_moved", text)))
        text = f"{moved} just before them, as this table counts those at risk after the events."
        found.append((np.where(near, nearest * (1 - 1e-9), points), Note("steps_moved", text)))
    if at_visits and (found[1][0] != points).any():
        found[:2] = found[1::-1]
    yield from found
