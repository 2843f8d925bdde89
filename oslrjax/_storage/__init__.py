"""The formats of the files that oslrjax writes and reads again.

Each format has one module, with its schema, a migration for each step of version, and its reader
and writer: `fit_file`, `design_file`, `checkpoint_folder` and `study_toml`. Readers return the
newest schema whatever the file's version, so no other package knows an older one. The packages
above convert their objects to and from these schemas, key by key, so that renaming a field in the
code changes no file. docs/stored-formats.md describes the formats for users.
"""

from .checkpoint_folder import (
    CheckpointFolder,
    ChunkRange,
    Probes,
    StoredChunk,
    StoredFittedFamily,
    StoredJob,
    StoredProcedure,
    StoredStudy,
    find_changed_probe,
)
from .design_file import DESIGN_FORMAT
from .documents import checksum, read_document, write_document
from .fit_file import (
    StoredBasis,
    StoredComparability,
    StoredCompetingRisks,
    StoredDeparture,
    StoredErrors,
    StoredFamily,
    StoredFit,
    StoredFormula,
    StoredLifeTable,
    StoredMilestone,
    StoredNoteKind,
    StoredProbe,
    StoredStrata,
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
from .study_toml import STUDY_TABLE_KEYS, StudyFile, list_study_inputs, read_study_file

__all__ = [
    "DESIGN_FORMAT",
    "STUDY_TABLE_KEYS",
    "CheckpointFolder",
    "ChunkRange",
    "Probes",
    "StoredBasis",
    "StoredChunk",
    "StoredComparability",
    "StoredCompetingRisks",
    "StoredDeparture",
    "StoredErrors",
    "StoredFamily",
    "StoredFit",
    "StoredFittedFamily",
    "StoredFormula",
    "StoredJob",
    "StoredLifeTable",
    "StoredMilestone",
    "StoredNoteKind",
    "StoredProbe",
    "StoredProcedure",
    "StoredStrata",
    "StoredStudy",
    "StoredStudyCounts",
    "StoredStudyLabels",
    "StoredTimeMetadata",
    "StoredVariation",
    "StoredWeightsForOneTrial",
    "StoredWorking",
    "StudyFile",
    "checksum",
    "decode",
    "encode",
    "find_changed_probe",
    "list_study_inputs",
    "read_document",
    "read_fit",
    "read_study_file",
    "seal_fit",
    "verify_and_migrate_fit",
    "write_document",
    "write_fit",
]
