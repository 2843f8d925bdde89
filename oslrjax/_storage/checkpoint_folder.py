"""The format of a checkpoint, "oslrjax-checkpoint": a folder from which a simulation resumes.

`study.json`, the manifest, says which study the folder belongs to. A study is recognised by its
settings and by probes, which are values of its curves and of the user's functions. Unlike a hash
of source code, those survive a reformatted file and a new JAX. Each finished chunk of runs is a
NumPy archive `SCENARIO-FIRST-LAST.npz`.
"""

import hashlib
import io
import json
import math
import re
from pathlib import Path
from typing import Literal, NamedTuple, NotRequired, TypedDict, cast

import numpy as np

from .._util import InputError, PathLike, write_atomically
from .documents import Format, parse_json
from .schema import Document, decode, encode, to_json

_MANIFEST = "study.json"
_REMEDY = "It was left as it is. Choose another checkpoint folder, or delete that one yourself."
_VALUES_IN_A_SUM = 12

# Each key names its function as a message would. It begins "the control curve", "the trial curve",
# "the generator", "the family", "the estimand" or "the procedure". The values are finite.
Probes = dict[str, list[float]]


class StoredFittedFamily(TypedDict):
    name: str
    parameters: list[str]
    fixed: dict[str, np.ndarray]


class StoredProcedure(TypedDict):
    """The options of a test."""

    method: str
    w: float | None
    correct: bool
    t_max: float | None
    variance: str
    weights: list[str]
    resamples: int | None
    reselect: bool
    reference: str
    # These are present only where they are used. Their numbers are text with 8 digits.
    null_ratio: NotRequired[list[str]]
    study_effect: NotRequired[list[str]]
    n_studies: NotRequired[list[str]]


StoredJob = TypedDict(
    "StoredJob",
    {
        # The key of the job's random numbers, in 16 hexadecimal digits.
        "seed and scenario": str,
        "families": list[StoredFittedFamily],
        # Each label with its test, which is "custom" if it is a function of a replicate.
        "procedures": list[tuple[str, StoredProcedure | Literal["custom"]]],
        # Each label with its true values, if the user gave them.
        "estimands": NotRequired[list[tuple[str, list[float] | None]]],
    },
)


class StoredStudy(TypedDict):
    runs: int
    keep_statistics: bool
    jobs: list[StoredJob]


class _Manifest(TypedDict):
    study: StoredStudy
    probes: Probes


class ChunkRange(NamedTuple):
    """The runs of one job from `first` up to, but not including, `last`."""

    job: int
    first: int
    last: int


class StoredChunk(TypedDict):
    """The results of a chunk's runs. The keys from `estimands` on come with estimands."""

    # Shape (procedures, alternatives, levels): the p-values between one level and the next.
    counts: np.ndarray
    # By procedure: the runs that failed, and those that a check of the model refused.
    failed: np.ndarray
    refused: NotRequired[np.ndarray]
    # A row for each run without some p-value: its index, its fit's `Reason` or −1, and a code of
    # the cause for each procedure (`_simulation/failures.py`). Older chunks lack it.
    failures: NotRequired[np.ndarray]
    # By candidate family: the runs that selected it.
    selected: np.ndarray
    # Shape (runs, procedures, 4), if statistics are kept: Z and the three p-values.
    kept: NotRequired[np.ndarray]
    # By estimand: its label and its true value.
    estimands: NotRequired[np.ndarray]
    true: NotRequired[np.ndarray]
    # Shape (estimands, 3): the scale of its interval, as lower limit, upper limit and is log-log.
    scales: NotRequired[np.ndarray]
    # By estimand: exact sums of powers of the errors, as integers in hexadecimal bytes.
    sums: NotRequired[np.ndarray]
    # Shape (estimands, levels): the intervals that first miss the true value at each level.
    missed: NotRequired[np.ndarray]
    # Each run's estimates, if statistics are kept.
    estimates: NotRequired[np.ndarray]


def _manifest_1_to_2(manifest: Document) -> None:
    """Version 2 added estimands, which a study need not have."""


def _manifest_2_to_3(manifest: Document) -> None:
    """Version 3 holds sums of a curve's values in place of the values."""
    manifest["probes"] = _sum_curve_probes(manifest["probes"])


def _chunk_2_to_3(chunk: StoredChunk) -> None:
    """Version 3 added scales. Before, each interval was symmetric about its estimate."""
    if "estimands" in chunk:
        unbounded = np.tile([-np.inf, np.inf, 0.0], (len(chunk["estimands"]), 1))
        chunk.setdefault("scales", unbounded)


CHECKPOINT_FORMAT = Format(
    name="oslrjax-checkpoint",
    noun="checkpoint",
    migrations={1: _manifest_1_to_2, 2: _manifest_2_to_3},
)


class CheckpointFolder:
    """An open checkpoint. Call `claim` before reading or writing a chunk.

    Attributes:
        begun_in_version: The version in which the study was begun. A checkpoint is never
            rewritten, and the study must go on with the definitions that its first runs had.
    """

    def __init__(self, folder: PathLike) -> None:
        """Open the folder, or make it. One that holds anything but a checkpoint is refused."""
        self.folder = Path(folder)
        self.begun_in_version = CHECKPOINT_FORMAT.version
        self._manifest = self._read_manifest() if self._holds_files() else None

    def claim(self, study: StoredStudy, probes: Probes) -> None:
        """Begin this study in an empty folder, or refuse a folder that belongs to another."""
        current = encode(_Manifest(study=study, probes=_sum_curve_probes(probes)), _Manifest)
        if self._manifest is None:
            text = json.dumps(CHECKPOINT_FORMAT.header | current)
            write_atomically(self.folder / _MANIFEST, text)
            self._manifest = self._read_manifest()
        if difference := _find_changed_setting(to_json(self._manifest["study"]), current["study"]):
            raise InputError(
                f"{self.folder} is the checkpoint of another study: {difference}. {_REMEDY}"
            )
        if function := find_changed_probe(self._manifest["probes"], current["probes"]):
            raise InputError(
                f"{function} has been edited since {self.folder} was written. {_REMEDY}"
            )

    def list_chunks(self) -> list[ChunkRange]:
        """The stored chunks in order. They may overlap, after runs with other chunk sizes."""
        chunks = []
        for path in self.folder.iterdir():
            if name := re.fullmatch(r"(\d+)-(\d+)-(\d+)\.npz", path.name):
                chunks.append(ChunkRange(job=int(name[1]), first=int(name[2]), last=int(name[3])))
        return sorted(chunks)

    def chunk_path(self, runs: ChunkRange) -> Path:
        return self.folder / f"{runs.job}-{runs.first}-{runs.last}.npz"

    def read_chunk(self, runs: ChunkRange) -> StoredChunk | None:
        """Read a chunk, or return None if it is damaged. One of another study is refused."""
        assert self._manifest is not None
        path = self.chunk_path(runs)
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            belongs_here = arrays.pop("stamp") == self._stamp and tuple(arrays.pop("chunk")) == runs
        except Exception:  # zipfile, zlib and NumPy have many ways of saying that bytes are wrong
            return None
        if not belongs_here:
            raise InputError(f"{path} belongs to another study or chunk. Move it away.")
        chunk = cast(StoredChunk, arrays)
        if self.begun_in_version < 3:
            _chunk_2_to_3(chunk)
        is_whole = _required_arrays(chunk, self._manifest["study"]) <= chunk.keys()
        return chunk if is_whole else None

    def write_chunk(self, runs: ChunkRange, chunk: StoredChunk) -> None:
        arrays: Document = {"stamp": self._stamp, "chunk": np.array(runs), **chunk}
        content = io.BytesIO()
        np.savez_compressed(content, **arrays)
        # The folder is this study's, so a file of this name is a damaged copy of the chunk.
        write_atomically(self.chunk_path(runs), content.getvalue(), replace=True)

    def _holds_files(self) -> bool:
        """Make the folder if there is none. Hidden files, such as .DS_Store, do not count."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            return any(not path.name.startswith(".") for path in self.folder.iterdir())
        except OSError as error:
            raise InputError(
                f"Cannot use {self.folder} as a checkpoint folder: {error.strerror}. "
                "Choose another."
            ) from None

    def _read_manifest(self) -> _Manifest:
        """Read and migrate the manifest, and note its version and its stamp."""
        refusal = InputError(f"{self.folder} holds other files and is no checkpoint. {_REMEDY}")
        try:
            document = parse_json((self.folder / _MANIFEST).read_bytes())
        except OSError:
            raise refusal from None
        if document.get("format") != CHECKPOINT_FORMAT.name or "version" not in document:
            raise refusal
        if not CHECKPOINT_FORMAT.can_read(document["version"]):
            raise InputError(
                f"{self.folder} has checkpoint version {document['version']!r}, and this release "
                f"reads up to version {CHECKPOINT_FORMAT.version}. Upgrade oslrjax."
            )
        try:
            self.begun_in_version = document["version"]
            self._stamp = _make_stamp(document)
            CHECKPOINT_FORMAT.migrate(document)
            return decode(document, _Manifest)
        except (KeyError, TypeError, ValueError, AttributeError):
            raise refusal from None


def find_changed_probe(earlier: Probes, current: Probes) -> str | None:
    """Name the first function whose values differ by more than rounding, if there is one."""
    for name in earlier | current:
        before, after = earlier.get(name, []), current.get(name, [])
        # Statistics and estimates come from fits, which converge only so far.
        absolute = 1e-5 if name.startswith("the procedure") else 1e-12
        relative = 1e-5 if name.startswith("the estimand") else 1e-8
        if len(before) != len(after) or not np.allclose(after, before, relative, absolute):
            return name
    return None


def _find_changed_setting(earlier: Document, current: Document) -> str | None:
    """Say in what the earlier study first differs from the current one, if it does."""
    for key in ("runs", "keep_statistics"):
        if earlier[key] != current[key]:
            return f"it has {key} = {earlier[key]}"
    if len(earlier["jobs"]) != len(current["jobs"]):
        return f"it has {len(earlier['jobs'])} scenarios"
    for number, (before, after) in enumerate(zip(earlier["jobs"], current["jobs"], strict=True), 1):
        for key in after | before:
            if before.get(key) != after.get(key):
                return f"scenario {number} differs in its {key}"
    return None


def _sum_curve_probes(probes: Probes) -> Probes:
    """A scenario's curve is probed at patients' covariates, which a single value would reveal."""
    summed = dict(probes)
    for name, values in probes.items():
        if name.startswith(("the control curve", "the trial curve")):
            starts = range(0, len(values), _VALUES_IN_A_SUM)
            summed[name] = [math.fsum(values[start : start + _VALUES_IN_A_SUM]) for start in starts]
    return summed


def _make_stamp(manifest: Document) -> np.uint64:
    """A hash of the manifest as it was written. Each chunk has it, so a stray one is noticed."""
    digest = hashlib.sha256(json.dumps([manifest["study"], manifest["probes"]]).encode()).digest()
    return np.uint64(int.from_bytes(digest[:8], "little"))


def _required_arrays(chunk: StoredChunk, study: StoredStudy) -> set[str]:
    required = set(StoredChunk.__required_keys__)
    if study["keep_statistics"]:
        required.add("kept")
    if "sums" in chunk:
        required |= {"estimands", "true", "scales", "missed"}
        if study["keep_statistics"]:
            required.add("estimates")
    return required
