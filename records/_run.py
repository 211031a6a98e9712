"""The run folder: a manifest, and sealed segments that can be read while more are written."""

import json
import logging
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from blochscope.base import InputError
from blochscope.base._files import (
    encode_document,
    require_unused_folder,
    timestamp,
    user_path,
    write_atomically,
)
from blochscope.records._manifest import RUN_VERSION, read_manifest
from blochscope.records._netcdf import read_records
from blochscope.records._records import Records, RecordSpec, salted
from blochscope.records._segment import DamagedSegmentError, Segment, encode_segment, list_segments

_SEGMENT_BYTES = 8_000_000
_log = logging.getLogger("blochscope")

WriteFile = Callable[[Path, bytes], None]


class Run:
    """A stored run, as it stood when it was opened. Records are read only on demand."""

    def __init__(self, path: str | Path) -> None:
        self.path = user_path(path)
        self.manifest = read_manifest(self.path / "manifest.json")
        """What the run was made with: `experiment`, `tuning`, `calibration`, `station` and `sessions`."""
        self.spec = RecordSpec.from_dict(self.manifest["spec"])
        self._segments = list_segments(self.path / "segments")
        self.damaged: list[str] = []
        """What has been found wrong so far. `verify` looks at everything."""
        self._spoilt: int | None = None
        expected = 0
        for segment in self._segments:
            if segment.first_shot > expected:
                self._note_damage(
                    f"{self.path} lacks the segment of shots {expected} to {segment.first_shot - 1}"
                )
            expected = segment.first_shot + segment.shots
        self._end = expected

    @property
    def shots(self) -> int:
        """Shots stored, rejected ones included."""
        return sum(segment.shots for segment in self._segments)

    @property
    def kept(self) -> int:
        """Shots that passed post-selection."""
        return sum(segment.kept for segment in self._segments)

    @property
    def spoilt(self) -> int:
        """Shots that were stored as rejected because of a fault. They do not count toward the target."""
        if self._spoilt is None:
            self._spoilt = sum(
                len(file["kept"])
                for file in self._open_each(segment for segment in self._segments if not segment.kept)
                if json.loads(file.attrs["health"]).get("rejected")
            )
        return self._spoilt

    @property
    def complete(self) -> bool:
        """Whether the run holds all the shots that were asked for, leaving out those that a fault spoilt."""
        target, spoilt = self.manifest.get("target_shots"), self.spoilt
        return target is not None and self.shots - spoilt >= target

    def batches(self, *, kept_only: bool = True, start: int = 0) -> Iterator[Records]:
        """The records from shot `start` on, a segment at a time. A damaged segment is named and passed over."""
        for file in self._open_each(s for s in self._segments if s.first_shot + s.shots > start):
            records = salted(read_records(file, self.spec))
            wanted = (records.kept | (not kept_only)) & (records.extras["shot"] >= start)
            if wanted.any():
                yield records if wanted.all() else records[wanted]

    def load(self, *, kept_only: bool = True) -> Records:
        """All records in memory at once."""
        batches = list(self.batches(kept_only=kept_only))
        if not batches:
            raise InputError(f"{self.path} holds no {'kept ' if kept_only else ''}records.")
        return Records.concatenate(batches)

    def health(self) -> list[dict[str, Any]]:
        """The health figures of each segment."""
        return [json.loads(file.attrs["health"]) for file in self._open_each(self._segments)]

    def verify(self) -> list[str]:
        """Check every segment against its checksum, and return all that is damaged or missing."""
        for _ in self._open_each(self._segments):
            pass
        return self.damaged

    def summary(self) -> dict[str, Any]:
        """What `blochscope info` prints."""
        last = (self.manifest.get("sessions") or [{}])[-1]
        return {
            "kind": "run",
            "path": str(self.path),
            "name": self.manifest.get("name", ""),
            "created": self.manifest.get("created"),
            "source": self.manifest.get("source"),
            "shots": self.shots,
            "kept": self.kept,
            "spoilt": self.spoilt,
            "complete": self.complete,
            "target_shots": self.manifest.get("target_shots"),
            "segments": len(self._segments),
            "dt": self.spec.dt,
            "duration": self.spec.bins * self.spec.dt,
            "ended": last.get("ended"),
            "damaged": self.damaged,
        }

    def _open_each(self, segments: Iterable[Segment]) -> Iterator[h5py.File]:
        for segment in list(segments):
            try:
                with segment.open() as file:
                    yield file
            except DamagedSegmentError as error:
                self._segments = [other for other in self._segments if other != segment]
                self._note_damage(f"{error}; its {segment.shots} shots are left out")

    def _note_damage(self, message: str) -> None:
        self.damaged.append(message)
        _log.warning("%s.", message)


def open_run(run: "str | Path | Run") -> Run:
    """Open a run folder. A `Run` is returned as it is."""
    return run if isinstance(run, Run) else Run(run)


class RunWriter:
    """Adds segments to a run folder and keeps its manifest."""

    def __init__(self, run: Run, write: WriteFile = write_atomically) -> None:
        self.path = run.path
        self.spec = run.spec
        self.manifest = run.manifest
        self.spoilt = run.spoilt
        self.shots, self.kept, self.next_shot = run.shots, run.kept, run._end
        self._write = write
        (self.path / "segments").mkdir(exist_ok=True)

    @classmethod
    def create(
        cls, path: Path, spec: RecordSpec, details: Mapping[str, Any], write: WriteFile = write_atomically
    ) -> "RunWriter":
        """Begin a run in a folder that holds nothing yet."""
        require_unused_folder(path)
        path.mkdir(parents=True, exist_ok=True)
        manifest = {"id": uuid.uuid4().hex, "created": timestamp(), **details, "spec": spec.to_dict()}
        write(path / "manifest.json", encode_document("run", RUN_VERSION, manifest))
        return cls(Run(path), write)

    def append(self, records: Records, health: Mapping[str, Any] | None = None) -> None:
        """Seal `records`, numbering the shots on from the last. `health["rejected"]` names a fault that spoilt them."""
        size = max(_SEGMENT_BYTES // max(records.iq[:1].nbytes, 1), 1)
        for start in range(0, len(records), size):
            piece = salted(records[start : start + size])
            piece.extras["shot"] = np.arange(self.next_shot, self.next_shot + len(piece))
            name, content = encode_segment(piece, self.next_shot, health or {})
            self._write(self.path / "segments" / name, content)
            self.next_shot += len(piece)
            self.shots += len(piece)
            self.kept += int(piece.kept.sum())
            self.spoilt += len(piece) if (health or {}).get("rejected") and not piece.kept.any() else 0

    def update(self, **entries: Any) -> None:
        """Replace entries of the manifest."""
        self.manifest.update(entries)
        self._write(self.path / "manifest.json", encode_document("run", RUN_VERSION, self.manifest))


def save_run(records: Records | Iterable[Records], out: str | Path, *, name: str = "") -> Run:
    """Store records from elsewhere, whole or batch by batch, as a new run."""
    return store_batches(
        [records] if isinstance(records, Records) else records, user_path(out), {"name": name}
    )


def store_batches(batches: Iterable[Records], out: Path, details: Mapping[str, Any]) -> Run:
    """Write a whole run, joining small batches into segments of a useful size."""
    iterator = iter(batches)
    first = next(iterator, None)
    if first is None:
        raise InputError("There are no records to store.")
    writer = RunWriter.create(out, first.spec, {"source": "script", **details})
    waiting: list[Records] = []
    for batch in chain([first], iterator):
        if batch.spec != first.spec:
            raise InputError("All batches of a run must have the same `spec`.")
        if sum(other.iq.nbytes for other in waiting) + batch.iq.nbytes > _SEGMENT_BYTES and waiting:
            writer.append(Records.concatenate(waiting))
            waiting = []
        waiting.append(batch)
    writer.append(Records.concatenate(waiting))
    writer.update(target_shots=writer.shots)
    return Run(out)
