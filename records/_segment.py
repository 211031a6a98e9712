"""One sealed piece of a run. Its name holds its counts and checksum, so a listing describes the run."""

import io
import json
import re
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py

from blochscope.base._files import plain
from blochscope.records._netcdf import RecordFile
from blochscope.records._records import Records

_NAME = re.compile(r"(\d{10})-n(\d+)-k(\d+)-([0-9a-f]{8})\.h5")


class DamagedSegmentError(Exception):
    """The bytes of a segment are not those that were sealed."""


@dataclass(frozen=True)
class Segment:
    """A segment file, as its name describes it."""

    path: Path
    first_shot: int
    shots: int
    kept: int
    checksum: int

    def open(self) -> h5py.File:
        """Verify the bytes, then open them in memory: HDF5 never sees a damaged file, and takes no lock."""
        try:
            content = self.path.read_bytes()
        except OSError as error:
            raise DamagedSegmentError(f"{self.path} cannot be read ({error.strerror})") from error
        if zlib.crc32(content) != self.checksum:
            raise DamagedSegmentError(f"{self.path} is damaged (its checksum does not match)")
        return h5py.File.in_memory(content)


def list_segments(folder: Path) -> list[Segment]:
    """The sealed segments in `folder`, in the order of their shots."""
    matches = (_NAME.fullmatch(path.name) for path in folder.glob("*.h5"))
    found = [Segment(folder / m[0], int(m[1]), int(m[2]), int(m[3]), int(m[4], 16)) for m in matches if m]
    return sorted(found, key=lambda segment: segment.first_shot)


def encode_segment(records: Records, first_shot: int, health: Mapping[str, Any]) -> tuple[str, bytes]:
    """The file name and the content of a segment."""
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        writer = RecordFile(file, growing=False)
        writer.describe(records.spec)
        writer.append(records.columns())
        file.attrs["health"] = json.dumps(plain(health))
    content = buffer.getvalue()
    return f"{first_shot:010d}-n{len(records)}-k{records.kept.sum()}-{zlib.crc32(content):08x}.h5", content
