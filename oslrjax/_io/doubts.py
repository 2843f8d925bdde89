"""Input that is probably a mistake, and that is refused unless the user confirms it."""

import re
from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._util import Confirm, InputError, Note, require_confirmation
from .cells import category
from .messages import counted, listed, option, quoted
from .names import bare, called, subject_columns, words_of
from .selection import present_in, spelled
from .tables import DataTable

# As SPSS and SAS, Stata's mi and ice, and mice's long format number their completed sets.
_SET_NUMBER = re.compile(r"_?imputation_?|_mi_m|_mj|\.imp")
_ARM = re.compile(r"(?:study|trial|rand[a-z]*|treatment|trt|act)?arm(?:cd|n)?|trt(?:01)?pn?")
_GROUP = re.compile(
    r"(?:study|rand[a-z]*)?(?:treat|treatment|trt|rx|tx|group|grp)(?:group|grp|code)?"
    r"|trt(?:01)?an?|cohort|allocation"
)
_SITE = re.compile(r"(?:site|cent(?:er|re)|hospital|inst[a-z]*|study|trial|arm)(?:id|no|nr)?")
_UNKNOWN = re.compile(r"(?i)unknown|missing|refus|n.t (know|available|applicable|recorded|done)")
_MOST_ARMS = 10
# With fewer distinct times, chance alone may give groups the same outcomes.
_FEWEST_TIMES = 5


class Doubt(NamedTuple):
    """Only a refusal has the `remedy`, which may therefore quote cells."""

    note: Note
    remedy: str

    def settle(self, table: DataTable, confirm: Confirm) -> Note:
        """The note to keep if the user has confirmed it. Otherwise the file is refused."""
        try:
            return require_confirmation(self.note, confirm, self.remedy)
        except InputError as error:
            raise table.error(str(error)) from None


def stacked_sets(table: DataTable, time: str, event: str) -> Iterator[Doubt]:
    """Several imputations of the same patients, one below the other."""
    named = (name for name in table.names if _SET_NUMBER.fullmatch(name.casefold()))
    # A column "imputation" of 0 and 1 may only flag the rows that were filled in.
    name = next((x for x in named if len(present_in(table, x)) > 1 + x.isalpha()), None)
    if name := name or _numbers_copies(table, time, event):
        sets = present_in(table, name)
        text = f"Column {quoted(name)} seems to number {len(sets)} copies of the same patients."
        remedy = (
            f"If they are imputations, read each with {option('where')} as "
            f"{quoted(f'{name}={max(sets)}')} and so on, and combine their tests with oj.pool."
        )
        if "0" in sets:
            remedy += f" Or read the original rows, {quoted(f'{name}=0')}, and impute them here."
        yield Doubt(Note("stacked_sets", text, column=name, sets=len(sets)), remedy)


def _numbers_copies(table: DataTable, time: str, event: str) -> str | None:
    """A column of any name whose values divide the rows into groups with the same outcomes."""
    outcomes = _numbered(table, time, event)
    counts = np.bincount(outcomes)
    if (copies := np.gcd.reduce(counts)) == 1 or len(present_in(table, time)) < _FEWEST_TIMES:
        return None
    if any(len(present_in(table, name)) == len(table) for name in subject_columns(table)):
        return None
    for name in table.names:
        groups = _numbered(table, name)
        if (count := groups.max() + 1) > 1 and copies % count == 0:
            in_groups = np.bincount(outcomes * count + groups, minlength=len(counts) * count)
            if (in_groups.reshape(-1, count) == counts[:, None] // count).all():
                return name
    return None


def _numbered(table: DataTable, *names: str) -> NDArray[np.intp]:
    """A number from 0 for each row, which rows share if they agree in these columns."""
    numbers: dict[tuple[str, ...], int] = {}
    rows = zip(*map(table.texts, names), strict=True)
    return np.array([numbers.setdefault(row, len(numbers)) for row in rows])


def repeated_identifiers(table: DataTable, time: str, event: str) -> Iterator[Doubt]:
    """Patients with several rows. Each site or study may number its own patients from 1."""
    known = subject_columns(table)
    sites = [name for name in table.names if _SITE.fullmatch(bare(name))]
    # CDISC's identifier is unique by definition.
    sites = [] if called(table, "usubjid") else sites
    others = [x for x in table.names if {"id", "no", "nr", "key", "number"} & {*words_of(x)[-1:]}]
    for name in dict.fromkeys([*known, *others]):
        if len(set(table.texts(name))) == len(table):
            continue
        rows = table.take(table.categories(name) != "")
        subjects = _numbered(rows, name)
        repeated = np.flatnonzero(np.bincount(subjects) > 1)
        if not len(repeated):
            continue
        if len(set(_numbered(rows, name, time, event))) == len(set(subjects)):
            # Rows with the same outcome show that a column of any such name identifies patients.
            if name not in known and len(repeated) < _FEWEST_TIMES:
                continue
        elif name not in known or any(
            len(set(_numbered(rows, name, site))) == len(rows) for site in sites
        ):
            continue
        first = rows.take(subjects == repeated[0])
        differing = [other for other in table.names if len(set(first.categories(other))) > 1]
        text = f"Column {quoted(name)} repeats for {counted(len(repeated), 'patient')}."
        remedy = (
            f"The first is in {rows.places(subjects == repeated[0], name)}, which "
            f"{f'differ in {listed(differing)}' if differing else 'are identical'}. Each row "
            f"counts as a patient: keep one for each, in the file or with {option('where')} as "
            "COLUMN=VALUE."
        )
        yield Doubt(Note("repeated_id", text, column=name, patients=len(repeated)), remedy)


def merged_times(table: DataTable, time: str) -> Iterator[Doubt]:
    if table.columns[time].is_merged:
        text = f"Column {quoted(time)} has merged cells, so one patient may have several rows."
        yield Doubt(Note("merged_cells", text, column=time), "Keep one row for each patient.")


def several_arms(table: DataTable, selected: Collection[str]) -> Iterator[Doubt]:
    """Arms that would be read as one cohort. The user chose by or adjusts for the `selected`."""
    arms = [name for name in table.names if _ARM.fullmatch(bare(name))]
    groups = [x for x in table.names if _GROUP.fullmatch(bare(x)) or _has_control_arm(table, x)]
    # One arm, of historical controls above all, may well hold several groups or treatments.
    columns = {name: present_in(table, name) for name in arms or groups}
    if any(name in selected for name in arms + groups) or 1 in map(len, columns.values()):
        return
    for name, values in columns.items():
        if 1 < len(values) <= _MOST_ARMS:
            text = f"The {len(values)} arms of column {quoted(name)} were read together."
            remedy = (
                f"Choose one or more of {spelled(table, name, values)} with "
                f"{option('arm_value')}, and name the column with {option('arm')}."
            )
            yield Doubt(Note("several_arms", text, column=name, arms=len(values)), remedy)


def _has_control_arm(table: DataTable, name: str) -> bool:
    column = table.columns[name]
    texts = set(column.cells.tolist()) if column.cells.dtype == object else set()
    texts = {*texts, *column.value_labels.values()}
    arm = re.compile(r"(historical |external )?(controls?|placebo)( arm| group)?")
    return len(texts) <= _MOST_ARMS and any(arm.fullmatch(category(text)) for text in texts)


def labelled_as_unknown(table: DataTable, names: Collection[str]) -> Iterator[Doubt]:
    """Codes that are labelled as unknown, in a column that is otherwise read as a number."""
    for name in names:
        labels = table.columns[name].value_labels
        present = present_in(table, name) if labels else set()
        unknown = [code for code in present if _UNKNOWN.search(labels.get(code, ""))]
        if unknown and not present <= labels.keys():
            text = f"Column {quoted(name)} is read as a number, but has codes for unknown."
            remedy = (
                f"Declare {spelled(table, name, unknown)} as missing in the file. Then impute a "
                "covariate with oj.impute, or for a time give the last at which each was seen."
            )
            yield Doubt(Note("labelled_unknown", text, column=name), remedy)
