"""A batch of labelled records, and the description that all records of a run share."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from blochscope.base import InputError
from blochscope.base._settings import Settings
from blochscope.base._states import AXES, PREPARATIONS

MAX_BINS = 20_000
LABEL_TYPES = {
    "length": np.int32,
    "preparation": np.int8,
    "axis": np.int8,
    "outcome": np.int8,
    "kept": np.bool_,
}
_Probability = Annotated[float, Field(ge=0, lt=0.5)]


class RecordSpec(Settings):
    """How to read the records of one run."""

    dt: float = Field(gt=0)
    """Width of a bin in s."""
    bins: int = Field(ge=0, le=MAX_BINS)
    """Bins of the longest record, counted from the start of the drive."""
    lead: int = Field(default=0, ge=0, le=MAX_BINS)
    """Bins before the start of the drive."""
    filter: Literal["none", "one-pole", "unknown"] = "none"
    cutoff: float | None = None
    """Corner of the low-pass filter in Hz."""
    unit: str = "V"
    rabi: tuple[float, ...] | None = None
    """The Rabi frequency that was asked for, in Hz, averaged over each bin; None if it is not known."""
    pulse_lag: float = 0.0
    """From the middle of the preparation pulse to the drive, and from the drive to that of tomography, in s."""
    readout_errors: tuple[_Probability, _Probability] | None = None
    """P(1|0) and P(0|1) of the final readout, if they were measured."""
    phase: float | None = None
    """Of the pilot tone at the start of the run, in rad. Where it differs, I and Q are turned."""

    @property
    def time(self) -> NDArray[np.float64]:
        """The times of the estimates in s: 0, then the end of each bin."""
        return np.arange(self.bins + 1, dtype=np.float64) * self.dt

    @property
    def pole(self) -> float:
        """p of the filter y[k] = (1 − p) x[k] + p y[k − 1]; 0 unless the filter is `one-pole`."""
        known = self.filter == "one-pole" and self.cutoff
        return float(np.exp(-2 * np.pi * (self.cutoff or 0) * self.dt)) if known else 0.0


@dataclass(frozen=True)
class Records:
    """Shots side by side. Indexing with a slice, a mask or indices gives another `Records`."""

    spec: RecordSpec
    iq: NDArray[np.float32]
    """(shot, lead + bins, I/Q); NaN past a record's end."""
    length: NDArray[np.int32]
    """Bins from the start of the drive to its end."""
    preparation: NDArray[np.int8]
    """Index into `PREPARATIONS`."""
    axis: NDArray[np.int8]
    """Index into `AXES`."""
    outcome: NDArray[np.int8]
    """0 for the +1 eigenvalue of the axis, 1 for −1, 2 for leakage."""
    kept: NDArray[np.bool_]
    """Whether the shot passed post-selection."""
    extras: dict[str, NDArray[Any]] = field(default_factory=dict)
    """Further values for each shot, such as `shot`, `herald` and `readout`."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "iq", np.asarray(self.iq, np.float32))
        expected = (len(self.iq), self.spec.lead + self.spec.bins, 2)
        if self.iq.shape != expected:
            raise InputError(
                f"`iq` must have shape (shots, lead + bins, 2) = {expected}, but has {self.iq.shape}."
            )
        highest = {
            "length": self.spec.bins,
            "preparation": len(PREPARATIONS) - 1,
            "axis": len(AXES) - 1,
            "outcome": 2,
        }
        for name, dtype in LABEL_TYPES.items():
            values = np.asarray(getattr(self, name))
            if values.shape != expected[:1]:
                raise InputError(f"`{name}` must have shape {expected[:1]}, but has {values.shape}.")
            if len(values) and not 0 <= values.min() <= values.max() <= highest.get(name, 1):
                raise InputError(f"`{name}` must lie between 0 and {highest.get(name, 1)}.")
            object.__setattr__(self, name, values.astype(dtype, copy=False))

    def __len__(self) -> int:
        return len(self.iq)

    def __getitem__(self, which: slice | NDArray[Any] | list[int]) -> "Records":
        return Records.from_columns(
            self.spec, {name: values[which] for name, values in self.columns().items()}
        )

    def columns(self) -> dict[str, NDArray[Any]]:
        """Every array by name, extras included."""
        return {"iq": self.iq, **{name: getattr(self, name) for name in LABEL_TYPES}, **self.extras}

    @staticmethod
    def from_columns(spec: RecordSpec, columns: dict[str, NDArray[Any]]) -> "Records":
        """The inverse of `columns`."""
        extras = dict(columns)
        return Records(spec, **{name: extras.pop(name) for name in ("iq", *LABEL_TYPES)}, extras=extras)

    @staticmethod
    def concatenate(batches: Sequence["Records"]) -> "Records":
        """Join batches of the same run."""
        tables = [batch.columns() for batch in batches]
        joined = {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
        return Records.from_columns(batches[0].spec, joined)

    def fingerprints(self) -> NDArray[np.uint64]:
        """A hash of each record's first bin: it names the record even after export and import."""
        bits = np.arange(len(self), dtype=np.uint64)
        if self.iq.shape[1]:
            first = np.ascontiguousarray(self.iq[:, 0])
            bits = np.where(np.isnan(first[:, 0]), bits, first.view(np.uint64)[:, 0])
        for factor in (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
            bits = (bits ^ (bits >> np.uint64(29))) * np.uint64(factor)
        return bits >> np.uint64(12)  # 52 bits pass through JSON unharmed.

    def held_out(self) -> NDArray[np.bool_]:
        """The tenth of the records on which no model is ever fitted."""
        return self.fingerprints() % np.uint64(10) == 0
