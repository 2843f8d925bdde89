"""Signs that a table's rows are not one cohort with one row for each patient.

Each `confirm_...` function looks for one such mistake. It refuses the file unless the user has
confirmed that kind of doubt, and otherwise returns the notes that the cohort keeps. The last
part deals with patients who are left out for an empty cell.
"""

import re
from collections.abc import Collection

import numpy as np
from numpy.typing import NDArray

from .._util import Confirm, InputError, Note, by_interface, option
from .cells import as_category
from .events import OutcomeValues, find_coding
from .messages import pluralize, quote, quote_all
from .roles import ColumnRoles, find_id_columns, find_named, simplify_name, split_words
from .table import DataTable

# As SPSS and SAS, Stata's mi and ice, and mice's long format number their completed sets.
_IMPUTATION_NUMBER = re.compile(r"_?imputation_?|_mi_m|_mj|\.imp")
_ARM = re.compile(r"(?:study|trial|rand[a-z]*|treatment|trt|act)?arm(?:cd|n)?|trt(?:01)?pn?")
_GROUP = re.compile(
    r"(?:study|rand[a-z]*)?(?:treat|treatment|trt|rx|tx|group|grp)(?:group|grp|code)?"
    r"|trt(?:01)?an?|cohort|allocation"
)
_CONTROL_ARM = re.compile(r"(historical |external )?(controls?|placebo)( arm| group)?")
_SITE = re.compile(r"(?:site|cent(?:er|re)|hospital|inst[a-z]*|study|trial|arm)(?:id|no|nr)?")
_ID_WORDS = {"id", "no", "nr", "key", "number"}
_UNKNOWN = re.compile(r"(?i)unknown|missing|refus|n.t (know|available|applicable|recorded|done)")

# A column with more values than this holds no arms.
_MAX_ARMS = 10
# With fewer distinct times or repeated patients, chance alone may make outcomes agree.
_MIN_COINCIDENCES = 5
# At this p-value, the patients who were left out are taken to differ from the others.
_MAX_PVALUE_OF_BIAS = 0.005


def _number_groups(table: DataTable, *names: str) -> NDArray[np.intp]:
    """Give each row a number from 0, which rows share if they agree in these columns."""
    numbers: dict[tuple[str, ...], int] = {}
    rows = zip(*map(table.texts, names), strict=True)
    return np.array([numbers.setdefault(row, len(numbers)) for row in rows], dtype=np.intp)


def _count_groups(table: DataTable, *names: str) -> int:
    return len(set(_number_groups(table, *names)))


def confirm_stacked_sets(table: DataTable, roles: ColumnRoles, confirm: Confirm) -> list[Note]:
    """Doubt several imputations of the same patients, one below the other."""
    name = _find_imputation_column(table) or _find_copy_column(table, roles)
    if name is None:
        return []
    sets = table.distinct_categories(name)
    message = f"Column {quote(name)} seems to number {len(sets)} copies of the same patients."
    remedy = (
        f"If they are imputations, read each with {option('where')} as "
        f"{quote(f'{name}={max(sets)}')} and so on, and combine their tests with oj.pool."
    )
    if "0" in sets:
        remedy += f" Or read the original rows, {quote(f'{name}=0')}, and impute them here."
    doubt = Note("stacked_sets", message, column=name, sets=len(sets))
    return [table.require_confirmation(doubt, confirm, remedy, option="where")]


def _find_imputation_column(table: DataTable) -> str | None:
    for name in table.names:
        # A plain "imputation" of 0 and 1 may only flag the rows that were filled in.
        min_sets = 3 if name.isalpha() else 2
        if (
            _IMPUTATION_NUMBER.fullmatch(name.casefold())
            and len(table.distinct_categories(name)) >= min_sets
        ):
            return name
    return None


def _find_copy_column(table: DataTable, roles: ColumnRoles) -> str | None:
    """Find a column of any name that divides the rows into groups with just the same outcomes."""
    outcomes = _number_groups(table, roles.time, roles.event)
    outcome_counts = np.bincount(outcomes)
    # With m copies, every outcome occurs a multiple of m times.
    max_copies = np.gcd.reduce(outcome_counts)
    if max_copies == 1 or len(table.distinct_categories(roles.time)) < _MIN_COINCIDENCES:
        return None
    if any(len(table.distinct_categories(name)) == len(table) for name in find_id_columns(table)):
        return None
    for name in table.names:
        groups = _number_groups(table, name)
        n_groups = groups.max() + 1
        if n_groups > 1 and max_copies % n_groups == 0:
            counts = np.zeros((len(outcome_counts), n_groups), dtype=int)
            np.add.at(counts, (outcomes, groups), 1)
            if (counts == outcome_counts[:, None] // n_groups).all():
                return name
    return None


def confirm_repeated_ids(table: DataTable, roles: ColumnRoles, confirm: Confirm) -> list[Note]:
    """Doubt patients who have several rows."""
    id_columns = find_id_columns(table)
    possible_ids = [name for name in table.names if _ID_WORDS.intersection(split_words(name)[-1:])]
    notes = []
    for name in dict.fromkeys([*id_columns, *possible_ids]):
        if len(set(table.texts(name))) == len(table):
            continue
        identified = table.take(~table.is_empty(name))
        patients = _number_groups(identified, name)
        repeated = np.flatnonzero(np.bincount(patients) > 1)
        if not len(repeated):
            continue
        repeats_outcomes = _count_groups(identified, name, roles.time, roles.event) == len(
            set(patients)
        )
        if name in id_columns:
            is_doubtful = repeats_outcomes or not _is_unique_within_sites(identified, name)
        else:
            # Rows with the same outcome show that a column of any such name identifies patients.
            is_doubtful = repeats_outcomes and len(repeated) >= _MIN_COINCIDENCES
        if not is_doubtful:
            continue

        is_first = patients == repeated[0]
        first = identified.take(is_first)
        differing = [other for other in table.names if len(set(first.categories(other))) > 1]
        comparison = f"differ in {quote_all(differing)}" if differing else "are identical"
        message = f"Column {quote(name)} repeats for {pluralize(len(repeated), 'patient')}."
        remedy = (
            f"The first is in {identified.describe_rows(is_first, name)}, which {comparison}. Each "
            f"row counts as a patient: keep one for each, in the file or with {option('where')} as "
            "COLUMN=VALUE."
        )
        doubt = Note("repeated_id", message, column=name, patients=len(repeated))
        notes.append(table.require_confirmation(doubt, confirm, remedy, option="where"))
    return notes


def _is_unique_within_sites(table: DataTable, name: str) -> bool:
    """Each site or study may number its patients from 1, but CDISC's USUBJID is always unique."""
    if find_named(table, "usubjid"):
        return False
    sites = [site for site in table.names if _SITE.fullmatch(simplify_name(site))]
    return any(_count_groups(table, name, site) == len(table) for site in sites)


def confirm_merged_times(table: DataTable, roles: ColumnRoles, confirm: Confirm) -> list[Note]:
    """Doubt a time that a spreadsheet's merged cell gives to several rows."""
    if not table.columns[roles.time].is_merged:
        return []
    message = f"Column {quote(roles.time)} has merged cells, so one patient may have several rows."
    doubt = Note("merged_cells", message, column=roles.time)
    return [table.require_confirmation(doubt, confirm, "Keep one row for each patient.")]


def confirm_several_arms(
    table: DataTable, used_columns: Collection[str], confirm: Confirm
) -> list[Note]:
    """Doubt reading arms as one cohort, unless the user chose by or adjusts for their column."""
    arm_columns = [name for name in table.names if _ARM.fullmatch(simplify_name(name))]
    group_columns = [
        name
        for name in table.names
        if _GROUP.fullmatch(simplify_name(name)) or _has_control_arm(table, name)
    ]
    if any(name in used_columns for name in arm_columns + group_columns):
        return []
    # One arm, of historical controls above all, may well hold several groups or treatments.
    arms_by_column = {
        name: table.distinct_categories(name) for name in arm_columns or group_columns
    }
    if any(len(arms) == 1 for arms in arms_by_column.values()):
        return []
    notes = []
    for name, arms in arms_by_column.items():
        if 1 < len(arms) <= _MAX_ARMS:
            message = f"The {len(arms)} arms of column {quote(name)} were read together."
            remedy = (
                f"Choose one or more of {table.describe_categories(name, arms)} with "
                f"{option('arm_value')}, and name the column with {option('arm')}."
            )
            doubt = Note("several_arms", message, column=name, arms=len(arms))
            notes.append(table.require_confirmation(doubt, confirm, remedy, option="arm_value"))
    return notes


def _has_control_arm(table: DataTable, name: str) -> bool:
    column = table.columns[name]
    texts = set(column.value_labels.values())
    if column.holds_strings:
        texts.update(column.cells.tolist())
    return len(texts) <= _MAX_ARMS and any(
        _CONTROL_ARM.fullmatch(as_category(text)) for text in texts
    )


def confirm_unknown_labels(
    table: DataTable, names: Collection[str], confirm: Confirm
) -> list[Note]:
    """Doubt codes that are labelled as unknown, in a column that is otherwise a measurement."""
    notes = []
    for name in names:
        labels = table.columns[name].value_labels
        if not labels:
            continue
        present = table.distinct_categories(name)
        unknown = [code for code in present if _UNKNOWN.search(labels.get(code, ""))]
        is_factor = present <= labels.keys()
        if unknown and not is_factor:
            message = f"Column {quote(name)} is read as a number, but has codes for unknown."
            remedy = (
                f"Declare {table.describe_categories(name, unknown)} as missing in the file. Then "
                "impute a covariate with oj.impute, or for a time give the last at which each was "
                "seen."
            )
            doubt = Note("labelled_unknown", message, column=name)
            notes.append(table.require_confirmation(doubt, confirm, remedy))
    return notes


def drop_incomplete_rows(table: DataTable, names: list[str]) -> tuple[DataTable, list[Note]]:
    """Leave out the patients with an empty cell in any of these columns."""
    is_empty = {name: table.is_empty(name) for name in names}
    incomplete = np.any(list(is_empty.values()), axis=0)
    if not incomplete.any():
        return table, []
    columns = quote_all(name for name in is_empty if is_empty[name].any())
    if incomplete.all():
        raise table.error(f"Every row lacks a value in one of {columns}. Check the columns.")
    count = int(incomplete.sum())
    message = (
        f"Left out {count:,} of {pluralize(len(table), 'patient')} for a missing value in "
        f"{columns} ({table.describe_rows(incomplete)})."
    )
    return table.take(~incomplete), [Note("rows_left_out", message, rows=count)]


def compare_dropped_outcomes(
    eligible: DataTable, kept: DataTable, event_column: str, stated: OutcomeValues
) -> list[Note]:
    """Count the events of the `eligible` patients who were not `kept`, for an empty cell.

    The note is a warning if their share of events differs by Fisher's exact test, or if leaving
    them out removed every event or every censoring. A registry may well record a time only for
    those who died.
    """
    if len(eligible) == len(kept):
        return []
    has_status = ~eligible.is_empty(event_column)
    is_kept = np.isin(eligible.lines, kept.lines)
    if not (has_status & ~is_kept).any():
        return []
    try:
        coding = find_coding(eligible, event_column, stated)
    except InputError:
        message = (
            f"Some of those left out for an empty cell have other codes in {quote(event_column)}."
        )
        return [Note("dropped_outcomes", message)]
    from scipy.stats import fisher_exact

    had_event = eligible.is_among(event_column, coding.events)
    was_censored = has_status & ~had_event
    events, kept_events = int(had_event[~is_kept].sum()), int(had_event[is_kept].sum())
    censored, kept_censored = int(was_censored[~is_kept].sum()), int(was_censored[is_kept].sum())
    message = (
        f"Those left out for an empty cell had {pluralize(events, 'event')} and {censored:,} "
        f"censored, and those kept {kept_events:,} and {kept_censored:,}."
    )
    lost_an_outcome = (kept_events == 0 and events > 1) or (kept_censored == 0 and censored > 1)
    pvalue = fisher_exact([[events, censored], [kept_events, kept_censored]]).pvalue
    is_biased = lost_an_outcome or bool(pvalue <= _MAX_PVALUE_OF_BIAS)
    if is_biased:
        imputing = by_interface(python="oj.impute", shell="oslrjax analyze --missing impute")
        message += (
            " Which values are missing depends on the outcome, so leaving them out biases the "
            "result. Fill in missing times from another column, such as the last contact, and "
            f"impute missing covariates with {imputing}."
        )
    return [
        Note("dropped_outcomes", message, is_warning=is_biased, events=events, censored=censored)
    ]
