"""From a data file or a data frame to a cohort.

`files.py` tells a file's format and hands it to its reader in `formats/`, to give a `DataTable`.
`reading.py` then finds the columns' roles, chooses rows, reads the times and the events, and
returns a `FileCohort`. Whatever could be read in two ways is refused, with the option that
settles it, and whatever was skipped or assumed becomes a note.
"""

from .curves import read_points
from .export import write_table
from .file_cohort import FileCohort, refuse_shared_patients
from .files import expand_home, holds_dataset_json, read_table
from .formats.delimited import decode_text
from .messages import quote
from .reading import (
    read_arms,
    read_cohort,
    read_covariate_table,
    read_interval_censored,
    read_patients,
)
from .selection import Values
