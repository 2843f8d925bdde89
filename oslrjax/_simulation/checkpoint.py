"""A folder of finished chunks, from which a study resumes."""

import io
import json
import math
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._util import InputError, Note, PathLike, caveat, warn, write_atomically
from .._version import __version__
from .earlier_checkpoints import as_in_version_2
from .fingerprint import Probes, curve_probes, description, first_difference, statistic_probes
from .job import Job
from .levels import LEVELS
from .local import Chunk
from .performance import Performance
from .randomness import key_for
from .rejections import Rejections

# Version 2 added estimands. Version 3 counts refusals, and sums a curve's values.
FORMAT, VERSION = "oslrjax-checkpoint", 3
_VALUES_IN_A_SUM = 12
_MANIFEST = "study.json"
_REMEDY = "It was left as it is. Choose another checkpoint folder, or delete that one yourself."


class Checkpoint:
    def __init__(self, folder: PathLike, jobs: Sequence[Job], runs: int, keep: bool) -> None:
        """Open this study's folder, or start one. Any other content is refused."""
        self.folder, self.jobs, self.runs, self.keep = Path(folder), jobs, runs, keep
        self.notes: list[Note] = []
        manifest = self.folder / _MANIFEST
        # A folder of other things is refused before the probes, which compile.
        stored = self._read_manifest(manifest) if self._holds_files() else None
        if stored is not None and stored["version"] < 3:
            self.jobs = jobs = [as_in_version_2(job) for job in jobs]
        study = {"runs": runs, "keep_statistics": keep, "jobs": list(map(description, jobs))}
        probes = _with_curves_summed(curve_probes(jobs)) | statistic_probes(jobs)
        if stored is None:
            header = {"format": FORMAT, "version": VERSION, "written_by": f"oslrjax {__version__}"}
            write_atomically(manifest, json.dumps(header | {"study": study, "probes": probes}))
            stored = self._read_manifest(manifest)
        if changed := _changed(stored["study"], study):
            raise InputError(f"{folder} is the checkpoint of another study: {changed}. {_REMEDY}")
        earlier = stored["probes"]
        if stored["version"] < 3:
            earlier = _with_curves_summed(earlier)
        if changed := first_difference(earlier, probes):
            raise InputError(f"{changed} has been edited since {folder} was written. {_REMEDY}")
        # Stamped on each chunk, so that one copied in from elsewhere is noticed.
        self.stamp = key_for(stored["study"], stored["probes"])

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

    def _read_manifest(self, path: Path) -> dict[str, Any]:
        try:
            stored = json.loads(path.read_bytes())
            version = stored["version"] if stored["format"] == FORMAT else None
            known = version in range(1, VERSION + 1)
            intact = not known or all(type(stored[k]) is dict for k in ("study", "probes"))
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            version, intact = None, False
        if version is None or not intact:
            raise InputError(f"{self.folder} holds other files and is no checkpoint. {_REMEDY}")
        if not known:
            raise InputError(
                f"{self.folder} has checkpoint version {version!r}, and this release reads up to "
                f"version {VERSION}. Upgrade oslrjax."
            )
        return stored

    def finished(self) -> Iterator[tuple[Chunk, Rejections]]:
        """The stored chunks in order, none overlapping another."""
        names = (re.fullmatch(r"(\d+)-(\d+)-(\d+)\.npz", p.name) for p in self.folder.iterdir())
        reached: dict[int, int] = {}
        for chunk in sorted(Chunk(*map(int, name.groups())) for name in names if name):
            # Overlaps come from runs with other chunk sizes; they hold the same replicates.
            if chunk.first >= reached.get(chunk.job, 0) and (rejections := self._read(chunk)):
                reached[chunk.job] = chunk.last
                yield chunk, rejections

    def _path(self, chunk: Chunk) -> Path:
        return self.folder / f"{chunk.job}-{chunk.first}-{chunk.last}.npz"

    def _read(self, chunk: Chunk) -> Rejections | None:
        path = self._path(chunk)
        try:
            with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                if stored["stamp"] != self.stamp or tuple(stored["chunk"]) != chunk:
                    raise InputError(f"{path} belongs to another study or chunk. Move it away.")
                rejections = Rejections(
                    runs=chunk.last - chunk.first,
                    counts=stored["counts"],
                    failed=stored["failed"],
                    selected=stored["selected"],
                    refused=stored.get("refused"),
                    kept=stored["kept"] if self.keep else None,
                    performance=Performance.read(stored, self.keep) if "sums" in stored else None,
                )
            if rejections.counts.shape == (len(self.jobs[chunk.job].procedures), 3, len(LEVELS)):
                return rejections
        except InputError:
            raise
        except Exception:  # zipfile, zlib and NumPy have many ways of saying that bytes are wrong
            pass
        text = f"The checkpoint's {path.name} is damaged, so its runs are simulated again."
        self.notes.append(note := caveat("damaged_checkpoint", text, file=path.name))
        warn(note)
        return None

    def write(self, chunk: Chunk, rejections: Rejections) -> None:
        arrays: dict[str, Any] = {
            "counts": rejections.counts,
            "failed": rejections.failed,
            "selected": rejections.selected,
        }
        if rejections.refused is not None:
            arrays["refused"] = rejections.refused
        if self.keep:
            arrays["kept"] = rejections.kept
        if rejections.performance:
            arrays |= rejections.performance.stored()
        content = io.BytesIO()
        np.savez_compressed(content, stamp=self.stamp, chunk=np.array(chunk), **arrays)
        # The folder is this study's, so a file of this name is a damaged copy of the chunk.
        write_atomically(self._path(chunk), content.getvalue(), replace=True)


def _with_curves_summed(probes: Probes) -> Probes:
    """A scenario's curve is probed at patients' covariates, which a single value would reveal."""
    summed = dict(probes)
    for key, values in probes.items():
        if key.startswith(("the control curve", "the trial curve")):
            starts = range(0, len(values), _VALUES_IN_A_SUM)
            summed[key] = [math.fsum(values[start : start + _VALUES_IN_A_SUM]) for start in starts]
    return summed


def _changed(stored: dict[str, Any], study: dict[str, Any]) -> str | None:
    for name in ("runs", "keep_statistics"):
        if stored.get(name) != study[name]:
            return f"it has {name} = {stored.get(name)}"
    if len(stored.get("jobs", ())) != len(study["jobs"]):
        return f"it has {len(stored.get('jobs', ()))} scenarios"
    for number, (old, new) in enumerate(zip(stored["jobs"], study["jobs"], strict=True), 1):
        for name in (*new, "estimands"):
            if not isinstance(old, dict) or old.get(name) != new.get(name):
                return f"scenario {number} differs in its {name}"
    return None
