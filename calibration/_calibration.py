"""A calibration, and the folder of numbered files that holds its history."""

import math
import re
from pathlib import Path
from typing import Any

from pydantic import Field

from blochscope.base import InputError
from blochscope.base._files import encode_document, plain, read_document, timestamp, write_atomically
from blochscope.base._settings import Settings
from blochscope.calibration._results import Finding, Measured
from blochscope.calibration._routines import GRAPH, dependents
from blochscope.sequences import Tuning

CALIBRATION_VERSION = 1
_SIGNIFICANT = 4.0
_FOLLOWS_FROM_OTHERS = ("resonator", "spectroscopy")
"""Their rough values are sharpened by later routines, and a repeat that agrees must not blunt them again."""


class Entry(Settings):
    """One routine's last pass."""

    time: str
    stale: bool = False
    details: dict[str, Any] = Field(default_factory=dict)


class Calibration(Settings):
    """`tuning` is what a run uses. `measured` gives each result as (value, uncertainty, unit)."""

    number: int = 0
    tuning: Tuning
    measured: dict[str, Measured] = Field(default_factory=dict)
    routines: dict[str, Entry] = Field(default_factory=dict)

    @property
    def outdated(self) -> list[str]:
        """The routines that have never passed, or are stale."""
        return [name for name in GRAPH if name not in self.routines or self.routines[name].stale]

    def with_finding(self, name: str, finding: Finding) -> "Calibration":
        """Adopt what a routine has found. If that is a change, all that relies on it becomes stale."""
        tuning = self.tuning.changed(finding.tuning)
        moved = [self._differs(key, value) for key, value in finding.measured.items()]
        # The pump and the range are chosen from a grid, so any other choice is a change.
        changed = any(moved) or (name in ("twpa", "range") and tuning != self.tuning)
        routines = {**self.routines, name: Entry(time=timestamp(), details=plain(finding.details))}
        for other in dependents(name) if changed else ():
            if other in routines:
                routines[other] = routines[other].changed({"stale": True})
        if name in _FOLLOWS_FROM_OTHERS and not changed:
            tuning = self.tuning
        measured = {**self.measured, **finding.measured}
        return Calibration(number=self.number, tuning=tuning, measured=measured, routines=routines)

    def _differs(self, name: str, new: Measured) -> bool:
        old = self.measured.get(name)
        return old is None or abs(new.value - old.value) > _SIGNIFICANT * math.hypot(new.error, old.error)

    def summary(self) -> dict[str, Any]:
        """What `blochscope info` prints."""
        measured = {
            name: {"value": v, "uncertainty": error, "unit": unit}
            for name, (v, error, unit) in self.measured.items()
        }
        tuning = self.tuning.model_dump(mode="json", exclude={"readout_weights"})
        return {
            "kind": "calibration",
            "number": self.number,
            "outdated": self.outdated,
            "measured": measured,
            "tuning": tuning,
        }


def saved_files(folder: Path) -> dict[int, Path]:
    """The calibrations in a folder, by number."""
    matches = (
        re.fullmatch(r"calibration-(\d+)\.json", path.name) for path in folder.glob("calibration-*.json")
    )
    return {int(match[1]): folder / match[0] for match in matches if match}


def load_calibration(source: "str | Path | Calibration") -> Calibration:
    """The newest in a folder, or one file. A `Calibration` is returned as it is."""
    if isinstance(source, Calibration):
        return source
    path = Path(source)
    if not path.is_file():
        if not (files := saved_files(path)):
            raise InputError(f"{path} holds no calibration. `blochscope calibrate --out {path}` makes one.")
        path = files[max(files)]
    return Calibration.from_dict(read_document(path, "calibration", CALIBRATION_VERSION), str(path))


def save_calibration(calibration: Calibration, folder: Path) -> Calibration:
    """Add a file with the next number; none is ever replaced."""
    numbered = calibration.model_copy(update={"number": max(saved_files(folder), default=0) + 1})
    folder.mkdir(parents=True, exist_ok=True)
    content = encode_document("calibration", CALIBRATION_VERSION, numbered.to_dict())
    write_atomically(folder / f"calibration-{numbered.number:04d}.json", content)
    return numbered
