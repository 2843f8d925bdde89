"""A cohort, and how it is made from the rows of a table."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from .._base.display import Displayed, Table, printable
from .._base.errors import InputError, warn
from .._base.notes import Confirm, Note, caveat
from .._base.rows import FROM_FILE, remember
from .._base.units import Stated, StatedTimes
from . import names, selection
from .cells import category
from .conditions import apply_conditions
from .dropping import complete, who_was_dropped
from .endpoints import Endpoint, endpoint_of, pairing_doubt
from .events import find_coding
from .messages import counted, option, quoted
from .roles import find_roles
from .selection import Conditions, Values
from .tables import DataTable
from .times import code_doubts, read_times

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class Cohort(Displayed):
    """Patients read from a file by `read_cohort`.

    Attributes:
        time: Follow-up times.
        event: True for an event, False for censoring.
        entry: Times of delayed entry, or None.
        path: The file.
        sha256: The checksum of its bytes.
        description: The columns and coding used, and how many patients and events were read.
        notes: Whatever was skipped or assumed.
    """

    time: NDArray[np.float64]
    event: NDArray[np.bool_]
    entry: NDArray[np.float64] | None
    path: Path
    sha256: str
    description: str
    notes: tuple[Note, ...]
    _unit: str | None = field(kw_only=True)
    _rows: DataTable = field(kw_only=True)
    _endpoint: Endpoint | None = field(kw_only=True)
    _arm: str | None = field(kw_only=True)
    # The factor of any conversion of the unit.
    _factor: float = field(kw_only=True)
    # The covariates whose values were doubted here, if at all.
    _checked: tuple[str, ...] = field(kw_only=True, default=())

    def __post_init__(self) -> None:
        for values in (self.time, self.event, self.entry):
            if values is not None:
                values.flags.writeable = False
        remember(self.time, self._rows.source)

    @property
    def _doubts(self) -> tuple[Note, ...]:
        return tuple(note for note in self.notes if note.is_warning)

    @property
    def unit(self) -> str | None:
        """The unit of time, if it is known. `time` carries it into fits and tests."""
        return self._unit

    @property
    def data(self) -> "pd.DataFrame":
        """A copy of these patients' rows with all the file's columns, for covariates."""
        remember(frame := self._frame.copy(), self._rows.source)
        frame.attrs[FROM_FILE] = self._checked
        return frame

    @cached_property
    def _frame(self) -> "pd.DataFrame":
        return self._rows.frame()

    def _table(self) -> Table:
        rows = [
            ("patients", len(self.time)),
            ("events", int(self.event.sum())),
            ("longest time", float(self.time.max())),
        ]
        return Table("Cohort", (), rows, (self.description, *self.notes))


def with_data(cohort: Cohort, data: "pd.DataFrame") -> Cohort:
    """With other covariates, for those of its patients whose labels `data` has."""
    keep = np.isin(np.arange(len(cohort.time)), data.index)
    columns = {name: getattr(cohort, name) for name in ("time", "event", "entry")}
    kept: dict[str, Any] = {
        name: own if own is None else own[keep] for name, own in columns.items()
    }
    found = replace(cohort, **kept, _rows=cohort._rows.take(keep))
    vars(found)["_frame"] = data
    return found


def cohort_from_table(
    table: DataTable,
    *,
    time: str | None = None,
    event: str | None = None,
    event_value: Values | None = None,
    censored_value: Values | None = None,
    start: str | None = None,
    end: str | None = None,
    entry: str | None = None,
    arm: str | None = None,
    arm_value: Values | None = None,
    paramcd: str | None = None,
    where: Conditions | None = None,
    last_contact: str | None = None,
    missing: str | None = None,
    zero_time: float | None = None,
    unit: str | None = None,
    to_unit: str | None = None,
    confirm: Confirm = None,
    needed: Sequence[str] = (),
) -> Cohort:
    """The options are those of `read_cohort`. The analysis will also use the `needed` columns."""
    if missing == "impute":
        raise table.error(
            "Only an analysis of both cohorts imputes: oslrjax analyze --missing impute, or in "
            f"Python oj.impute. Leave out {option('missing')}, or give it the value drop."
        )
    if missing not in (None, "error", "drop"):
        raise table.error(f"{option('missing')} must be 'drop' or 'error', not {quoted(missing)}.")
    table, roles = find_roles(table, time, event, start, end, last_contact, entry)
    eligible, used = table, (roles.time, roles.event)
    table, chosen, notes = apply_conditions(table, paramcd, where, used)
    try:
        eligible = apply_conditions(eligible, paramcd, where, used, keep_empty=True)[0]
    except InputError:  # at a cell of a row that is not read
        eligible = table
    notes = [*table.notes, *notes]

    # The coding is judged on all arms: in a 1/2 coding, one arm may hold nothing but 1.
    all_arms = table
    if arm is not None or arm_value is not None:
        arm = names.choose(table, "arm", arm)
        if arm_value is None:
            raise which_arm(table, arm, option("arm_value"))
        all_arms = table.take(table.categories(arm) != "")
        table, words, left_out = selection.select(table, arm, arm_value, "arm_value")
        chosen, notes = [*chosen, (arm, words)], notes + left_out
        eligible = selection.select(eligible, arm, arm_value, "arm_value")[0]
    wanted = set(map(category, needed))
    needed = [name for name in table.names if category(name) in wanted]
    if missing == "drop":
        table, dropped = complete(table, [*filter(None, roles[:4]), *needed])
        notes += dropped

    times = read_times(table, roles)
    times.convert(table, unit, to_unit)
    if zero_time is not None:
        times.replace_zeros(table, zero_time)
    doubts: list[str | None] = list(times.doubts)
    if roles.event != roles.implied:
        ending = names.choose(table, "end", end) if last_contact else roles.time
        named = [own for own, given in ((ending, time or end), (roles.event, event)) if given]
        doubts.append(pairing_doubt(table, ending, roles.event, named))
    codes = table.categories(roles.event)
    if (empty := codes == "").any():
        raise table.missing_error(roles.event, empty)
    coding = find_coding(all_arms, roles.event, event_value, censored_value)
    events = selection.among(codes, coding.events)
    implied = roles.implied if roles.implied != roles.event else None
    if implied and (odd := events != (table.categories(implied) != "censored")).any():
        raise table.error(
            f"The time says {roles.rule}, but column {quoted(roles.event)} disagrees in "
            f"{table.places(odd, roles.event)}. Correct those rows."
        )

    notes += times.notes + selection.mixed_groups(table, dict(chosen))
    if events.all() and coding.events == {"1"} and event_value is None and censored_value is None:
        notes.append(f"Every row has 1 in {quoted(roles.event)}, so no patient is censored.")
    outcomes, biased = who_was_dropped(eligible, table, roles.event, event_value, censored_value)
    notes, doubts = notes + outcomes, [*doubts, *biased]
    for name in needed:
        doubts += code_doubts(table, name, covariate=True)
    for name in dict.fromkeys([*filter(None, roles[:4]), *dict(chosen), *needed]):
        notes += [f"Column {quoted(name)} {x}" for x in [table.columns[name].note] if x]
    doubts = list(filter(None, (*doubts, coding.doubt, selection.repeated_subjects(table))))
    for doubt in doubts:
        warn(f"{printable(table.path)}: {doubt}")

    source = printable(table.path.name) + (f", sheet {quoted(table.sheet)}" if table.sheet else "")
    if chosen:
        source += f", where {' and '.join(words for _, words in chosen)}"
    of_events = f"event from {quoted(roles.event)} ({coding.description})"
    if roles.event == roles.implied and coding.events <= {"event"}:
        of_events = roles.rule
    description = (
        f"Read {counted(len(table), 'patient')} with {counted(int(events.sum()), 'event')} from "
        f"{source}: {times.description}, {of_events}."
    )
    endpoint = endpoint_of(table, roles.time, roles.event)
    return Cohort(
        StatedTimes(times.time, Stated(times.unit, endpoint and endpoint.key)),
        events,
        times.entry,
        table.path,
        table.sha256,
        description,
        (
            *(Note("reading", note) for note in notes),
            *(caveat("reading", str(doubt)) for doubt in doubts),
        ),
        _unit=times.unit,
        _rows=table,
        _endpoint=endpoint,
        _arm=arm and _arm_name(table, arm),
        _factor=times.factor,
        _checked=tuple(needed),
    )


def _arm_name(table: DataTable, arm: str) -> str:
    labels = table.columns[arm].value_labels
    spelt = dict(zip(table.categories(arm), table.texts(arm), strict=True))
    name = " and ".join(labels.get(value, text.strip()) for value, text in spelt.items())
    return f"{arm} {name}" if name[:1].isdigit() or len(name) < 3 else name


def which_arm(table: DataTable, arm: str, remedy: str) -> InputError:
    arms = selection.spelled(table, arm, selection.present_in(table, arm))
    return table.error(f"Column {quoted(arm)} holds {arms}. Choose with {remedy}.")
