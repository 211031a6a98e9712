"""Import of the paper authors' HDF5 layout (`prep_<state>/meas_<axis>/t_<n>`), and of our own exports."""

import json
import logging
import re
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from blochscope.base import InputError
from blochscope.base._files import require_unused_folder
from blochscope.base._settings import suggestion
from blochscope.base._states import AXES, PREPARATIONS
from blochscope.records._netcdf import read_records
from blochscope.records._records import MAX_BINS, Records, RecordSpec
from blochscope.records._run import Run, store_batches

MAX_RECORDS = 100_000_000
_BATCH_VALUES = 1_000_000
_MAX_COMPRESSION = 1100  # Deflate cannot pass 1032 to 1.
_SIGNALS = ("binned_filtered", "filtered", "binned")
_log = logging.getLogger("blochscope")


@dataclass(frozen=True)
class _Group:
    preparation: int
    axis: int
    number: int
    i: h5py.Dataset
    q: h5py.Dataset
    members: dict[str, Any]
    name: str


def import_run(file: str | Path, out: str | Path, *, preparation: str = "g", lead: int | None = None) -> Run:
    """Read a file in the authors' layout, or one that `export_run` wrote, into a new run.

    `preparation` names the state of files that have no `prep_` level. `lead` is the number of bins
    before the drive; it is read from the `t_0` groups unless it is given.
    """
    path, out = Path(file), Path(out)
    require_unused_folder(out)
    if not path.is_file():
        raise InputError(f"{path} {'is a folder, not a file' if path.is_dir() else 'does not exist'}.")
    if path.stat().st_size == 0:
        raise InputError(f"{path} is empty.")
    if not h5py.is_hdf5(path):
        raise InputError(f"{path} is not an HDF5 file.")
    existed = out.exists()
    try:
        with h5py.File(path, "r", locking=False) as source:
            details = {
                **json.loads(source.attrs.get("manifest", "{}")),
                "source": "import",
                "imported": path.name,
            }
            details.setdefault("name", path.stem)
            batches = _read_netcdf(source) if "iq" in source else _read_layout(source, preparation, lead)
            return store_batches(batches, out, details)
    except BaseException as error:
        shutil.rmtree(out, ignore_errors=True)
        if existed:
            out.mkdir()
        if isinstance(error, InputError):
            raise InputError(f"{path}: {error}") from None
        # Errors of the operating system, such as a full disk, carry a number; those of HDF5 do not.
        if isinstance(error, KeyError | RuntimeError | ValueError | TypeError | OSError) and not getattr(
            error, "errno", 0
        ):
            raise InputError(f"{path} is truncated or damaged: {error}") from error
        raise


def _read_netcdf(source: h5py.File) -> Iterator[Records]:
    spec = RecordSpec.from_dict(json.loads(source.attrs["spec"]))
    for dataset in _children(source).values():
        _check_size(dataset)
    step = _BATCH_VALUES // max(spec.lead + spec.bins, 1)
    for start in range(0, len(source["iq"]), step):
        records = read_records(source, spec, slice(start, start + step))
        inside = np.arange(records.iq.shape[1]) < spec.lead + records.length[:, None]
        _check_finite(records.iq[inside], "iq")
        yield records


def _read_layout(source: h5py.File, preparation: str, lead: int | None) -> Iterator[Records]:
    groups = _find_groups(source, preparation)
    spec = _describe(source, groups, lead)
    for group in groups:
        count, width = group.i.shape
        extras = _children(group.members["blochscope"]) if "blochscope" in group.members else {}
        step = _BATCH_VALUES // max(spec.lead + spec.bins, 1)
        for start in range(0, count, step):
            rows = slice(start, start + step)
            outcome = _outcomes(group, rows)
            iq = np.full((len(outcome), spec.lead + spec.bins, 2), np.nan, np.float32)
            with np.errstate(over="ignore"):
                iq[:, :width, 0], iq[:, :width, 1] = group.i[rows], group.q[rows]
            _check_finite(iq[:, :width], group.name)
            columns = {
                "kept": outcome != 2,
                **{name: _check_size(data)[rows] for name, data in extras.items()},
            }
            labels = {"length": width - spec.lead, "preparation": group.preparation, "axis": group.axis}
            columns |= {name: np.full(len(outcome), value) for name, value in labels.items()}
            columns["outcome"] = columns.pop("true_outcome", outcome)
            yield Records.from_columns(spec, {**columns, "iq": iq})


def _children(group: Any) -> dict[str, Any]:
    """Members by lower-case name. Links into other files are not followed."""
    if not isinstance(group, h5py.Group):
        return {}
    inside = (name for name in group if not isinstance(group.get(name, getlink=True), h5py.ExternalLink))
    return {name.lower(): group[name] for name in inside}


def _find_groups(source: h5py.File, preparation: str) -> list[_Group]:
    states = [name.lower() for name in PREPARATIONS]
    top = _children(source)
    levels = {name[5:]: group for name, group in top.items() if name.startswith("prep_")}
    groups, averaged = [], 0
    for state, level in (levels or {preparation.lower(): source}).items():
        if state not in states:
            raise InputError(f"the prepared state {state!r} is not known; {suggestion(state, PREPARATIONS)}")
        measured = _children(level)
        for axis, letter in enumerate(AXES):
            for name, group in _children(measured.get(f"meas_{letter.lower()}")).items():
                if not re.fullmatch(r"t_\d+", name):
                    continue
                members = _children(group)
                kind = next((kind for kind in _SIGNALS if f"i_{kind}" in members), None)
                if kind is None or f"q_{kind}" not in members:
                    raise InputError(f"{group.name} lacks I_binned_filtered or Q_binned_filtered.")
                i, q = _check_size(members[f"i_{kind}"]), _check_size(members[f"q_{kind}"])
                if i.ndim == 1:
                    averaged += 1
                elif len(i):
                    groups.append(_Group(states.index(state), axis, int(name[2:]), i, q, members, group.name))
                    _check_shapes(groups[-1])
    if averaged and not groups:
        raise InputError("it holds averaged (1-D) records only, and trajectories need single shots.")
    if not groups:
        raise InputError("it has no records in groups named prep_<state>/meas_<X|Y|Z>/t_<n>.")
    if averaged:
        _log.warning("%d groups hold averaged records only, and were left out.", averaged)
    return sorted(groups, key=lambda group: (group.preparation, group.axis, group.number))


def _check_size(dataset: Any) -> h5py.Dataset:
    if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "biuf" or not dataset.shape:
        raise InputError(f"{dataset.name} must be an array of real numbers.")
    if dataset.external or dataset.is_virtual:
        raise InputError(f"{dataset.name} keeps its values in other files, which are not read.")
    if len(dataset) > MAX_RECORDS or any(size > MAX_BINS for size in dataset.shape[1:]):
        raise InputError(
            f"{dataset.name} declares the shape {dataset.shape}; the limits are {MAX_RECORDS:,} records"
            f" and {MAX_BINS:,} bins."
        )
    if dataset.nbytes > _MAX_COMPRESSION * dataset.id.get_storage_size():
        raise InputError(
            f"{dataset.name} declares the shape {dataset.shape}, but its values were never written."
        )
    return dataset


def _check_shapes(group: _Group) -> None:
    if group.i.ndim != 2 or group.i.shape != group.q.shape:
        raise InputError(
            f"{group.name}: I has shape {group.i.shape} and Q {group.q.shape}; both must be (records, bins)."
        )
    if "final_ro_results" not in group.members:
        raise InputError(f"{group.name} lacks final_ro_results.")
    labels = _check_size(group.members["final_ro_results"])
    if len(labels) != len(group.i) or labels.size != len(labels):
        raise InputError(f"{group.name} has {len(group.i)} records but {labels.size} final_ro_results.")


def _check_finite(values: NDArray[np.float32], name: str) -> None:
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds NaN or infinite samples. Remove those records, then import again.")


def _outcomes(group: _Group, rows: slice) -> NDArray[np.int8]:
    values = group.members["final_ro_results"][rows].ravel()
    wrong = values[~np.isin(values, (0, 1, 2))]
    if len(wrong):
        raise InputError(
            f"{group.name}/final_ro_results holds {wrong[0]}; outcomes must be 0, 1 or 2 (leakage)."
        )
    return values.astype(np.int8)


def _scalar(group: _Group, *names: str) -> float | None:
    dataset = next((group.members[name] for name in names if name in group.members), None)
    return float(np.ravel(dataset[()])[0]) if dataset is not None and dataset.size == 1 else None


def _bin_width(group: _Group) -> float | None:
    dt = _scalar(group, "dt_filtered", "dt_binned", "dt")
    times = group.members.get("time_axis_filtered", group.members.get("time_axis"))
    if dt is None and times is not None and times.size > 1:
        dt = float(np.diff(_check_size(times)[:2])[0])
    return dt


def _describe(source: h5py.File, groups: list[_Group], lead: int | None) -> RecordSpec:
    if "spec" in source.attrs:
        return RecordSpec.from_dict(json.loads(source.attrs["spec"]))
    widths = [dt for dt in map(_bin_width, groups) if dt is not None]
    if not widths or not 1e-10 <= widths[0] <= 1e-4:
        raise InputError(
            f"dt_filtered must be a bin width in seconds, but is {widths[0] if widths else 'missing'}."
        )
    if not np.allclose(widths, widths[0], rtol=1e-4, atol=0):
        raise InputError(f"dt_filtered differs between groups, from {min(widths):g} to {max(widths):g} s.")
    lead = _lead_in(groups) if lead is None else lead
    shortest = min(groups, key=lambda group: group.i.shape[1])
    if not 0 <= lead <= shortest.i.shape[1]:
        raise InputError(
            f"{shortest.name} has {shortest.i.shape[1]} bins, which cannot hold a lead-in of {lead}."
        )
    cutoff = _scalar(groups[0], "cutoff_freq")
    return RecordSpec(
        dt=float(f"{widths[0]:.7g}"),
        bins=max(group.i.shape[1] for group in groups) - lead,
        lead=lead,
        filter="unknown",
        cutoff=cutoff if cutoff and np.isfinite(cutoff) else None,
        unit="ADC",
    )


def _lead_in(groups: list[_Group]) -> int:
    """The bins of `t_0`; without that group, extrapolated from evenly spaced durations."""
    widths = {group.number: group.i.shape[1] for group in groups}
    if 0 in widths:
        return widths[0]
    if len(widths) > 1:
        slope, intercept = np.polyfit(list(widths), list(widths.values()), 1)
        lead = round(intercept)
        if 0 <= lead <= 2 and all(
            abs(lead + slope * number - width) < 0.01 for number, width in widths.items()
        ):
            return lead
    raise InputError("it has no t_0 group, so the bins before the drive are unknown. Give them with --lead.")
