"""A run as one file: netCDF, or the paper authors' layout."""

import json
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from blochscope.base import InputError
from blochscope.base._files import claim_file, written_aside
from blochscope.base._states import AXES, PREPARATIONS
from blochscope.records._netcdf import RecordFile
from blochscope.records._records import Records
from blochscope.records._run import Run, open_run

_LAYOUT_BATCH = 40_000


def export_run(run: str | Path | Run, out: str | Path, *, kept_only: bool = False) -> Path:
    """Write netCDF (`.nc`) or the authors' layout (`.h5`); `import_run` reads both back without loss.

    The authors' layout has no flag for a rejected shot, so one appears there as leakage (outcome 2), which
    their code drops. Its true outcome and all else that the layout lacks go to a subgroup `blochscope`.
    """
    run, out = open_run(run), Path(out)
    suffix = out.suffix.lower()
    if suffix not in (".nc", ".h5", ".hdf5"):
        raise InputError(f"{out} must end in .h5 (the authors' layout) or .nc (netCDF).")
    if not (run.kept if kept_only else run.shots):
        raise InputError(f"{run.path} holds no records to export.")
    claim_file(out)
    with written_aside(out) as aside, h5py.File(aside, "w") as file:
        file.attrs["manifest"] = json.dumps(run.manifest)
        if suffix == ".nc":
            writer = RecordFile(file)
            writer.describe(run.spec)
            for records in run.batches(kept_only=kept_only):
                writer.append(records.columns())
        else:
            _write_layout(file, run, kept_only)
    return out


def _write_layout(file: h5py.File, run: Run, kept_only: bool) -> None:
    file.attrs["spec"] = run.spec.model_dump_json()
    lengths = sorted({0}.union(*(batch.length.tolist() for batch in run.batches(kept_only=kept_only))))
    waiting: list[Records] = []
    for batch in run.batches(kept_only=kept_only):
        waiting.append(batch)
        if sum(map(len, waiting)) >= _LAYOUT_BATCH:  # Each batch touches every group, so few and large.
            _write_groups(file, Records.concatenate(waiting), lengths)
            waiting = []
    if waiting:
        _write_groups(file, Records.concatenate(waiting), lengths)


def _write_groups(file: h5py.File, records: Records, lengths: list[int]) -> None:
    spec = records.spec
    settings = np.stack([records.preparation, records.axis, records.length], axis=1)
    distinct, which = np.unique(settings, axis=0, return_inverse=True)
    for index, (preparation, axis, length) in enumerate(distinct):
        shots = records[which.ravel() == index]
        width = spec.lead + length
        group = file.require_group(
            f"prep_{PREPARATIONS[preparation]}/meas_{AXES[axis]}/t_{lengths.index(length)}"
        )
        if "dt_filtered" not in group:
            group["dt_filtered"], group["cutoff_freq"] = spec.dt, spec.cutoff or 0.5 / spec.dt
            group["time_axis_filtered"] = np.arange(width) * spec.dt
        _extend(group, "I_binned_filtered", shots.iq[:, :width, 0])
        _extend(group, "Q_binned_filtered", shots.iq[:, :width, 1])
        _extend(group, "final_ro_results", np.where(shots.kept, shots.outcome, 2).astype(np.int64))
        for name, values in {
            "kept": shots.kept.view(np.int8),
            "true_outcome": shots.outcome,
            **shots.extras,
        }.items():
            _extend(group, f"blochscope/{name}", values)


def _extend(group: h5py.Group, name: str, values: NDArray[Any]) -> None:
    if name in group:
        group[name].resize(len(group[name]) + len(values), axis=0)
        group[name][-len(values) :] = values
    else:
        chunks = (64, *(max(size, 1) for size in values.shape[1:]))
        group.create_dataset(name, data=values, chunks=chunks, maxshape=(None,) * values.ndim)
