"""From a data file or a data frame to a cohort.

`files.py` tells a file's format and hands it to that format's reader, which gives a `DataTable`.
`reading.py` then finds the columns' roles, chooses rows, reads the times and the events, and
returns a `FileCohort`. Whatever could be read in two ways is refused, with the option that
settles it, and whatever was skipped or assumed becomes a note.
"""

from . import cells, limits, names
from .cells import as_text
from .contents import Column, convert_durations, make_contents
from .curves import read_points
from .delimited import decode_text
from .export import write_table
from .file_cohort import FileCohort, refuse_shared_patients, with_data
from .files import expand_home, read_table
from .limits import FILE_BYTES
from .messages import quote
from .reading import read_arms, read_cohort, read_patients
from .selection import Values
from .statistical import is_dataset_json
from .table import DataTable
from .temporary import apply_conditions, as_column, cohort_from_table, cohort_table

__all__ = [
    "FILE_BYTES",
    "Column",
    "DataTable",
    "FileCohort",
    "Values",
    "apply_conditions",
    "as_column",
    "as_text",
    "cells",
    "cohort_from_table",
    "cohort_table",
    "convert_durations",
    "decode_text",
    "expand_home",
    "is_dataset_json",
    "limits",
    "make_contents",
    "names",
    "quote",
    "read_arms",
    "read_cohort",
    "read_patients",
    "read_points",
    "read_table",
    "refuse_shared_patients",
    "with_data",
    "write_table",
]
