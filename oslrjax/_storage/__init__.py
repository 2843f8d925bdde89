"""The formats of the files that oslrjax writes and reads again.

Each format has one module, with its schema, a migration for each step of version, and its reader
and writer: `fit_file`, `design_file`, `checkpoint_folder` and `study_toml`. Readers return the
newest schema whatever the file's version, so no other package knows an older one. The packages
above convert their objects to and from these schemas, key by key, so that renaming a field in the
code changes no file. docs/stored-formats.md describes the formats for users.
"""

from .design_file import DESIGN_FORMAT
from .documents import checksum, read_document, write_document
from .fit_file import (
    StoredBasis,
    StoredComparability,
    StoredDeparture,
    StoredErrors,
    StoredFamily,
    StoredFit,
    StoredFormula,
    StoredLifeTable,
    StoredMilestone,
    StoredNoteKind,
    StoredProbe,
    StoredStudyCounts,
    StoredStudyLabels,
    StoredTimeMetadata,
    StoredVariation,
    StoredWeightsForOneTrial,
    StoredWorking,
    read_fit,
    seal_fit,
    verify_and_migrate_fit,
    write_fit,
)
from .schema import decode, encode

__all__ = [
    "DESIGN_FORMAT",
    "StoredBasis",
    "StoredComparability",
    "StoredDeparture",
    "StoredErrors",
    "StoredFamily",
    "StoredFit",
    "StoredFormula",
    "StoredLifeTable",
    "StoredMilestone",
    "StoredNoteKind",
    "StoredProbe",
    "StoredStudyCounts",
    "StoredStudyLabels",
    "StoredTimeMetadata",
    "StoredVariation",
    "StoredWeightsForOneTrial",
    "StoredWorking",
    "checksum",
    "decode",
    "encode",
    "read_document",
    "read_fit",
    "seal_fit",
    "verify_and_migrate_fit",
    "write_document",
    "write_fit",
]
