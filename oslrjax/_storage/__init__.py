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
from .design_file import (
    StoredCensoring,
    StoredControls,
    StoredCovariateGroups,
    StoredCovariateRows,
    StoredDataCut,
    StoredDesign,
    StoredHazardForecast,
    StoredLook,
    StoredLookResult,
    StoredNote,
    StoredPiecewiseHazard,
    StoredPlan,
    StoredProfile,
    StoredScenario,
    StoredSequential,
    StoredStandIn,
    StoredSums,
    StoredTabulatedForecast,
    StoredTwoStage,
    read_design,
    write_design,
)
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
    write_fit,
)
from .study_toml import STUDY_TABLE_KEYS, StudyFile, list_study_inputs, read_study_file
