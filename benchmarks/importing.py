"""`import` of each kind of file at the usual size and at ten times that."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import xarray

from benchmarks.scaling import measured
from benchmarks.workshop import Lines, Workshop, heading
from blochscope.records import AXES, Run

Arrays = Mapping[str, Any]
BINS = 200


def flat_arrays(count: int) -> Arrays:
    """Noise of a digitizer's integers, in records of 0 to 8 µs."""
    rng = np.random.default_rng(0)
    length = rng.integers(41, size=count) * (BINS // 40)
    i, q = rng.integers(-400, 400, (2, count, 1 + BINS), np.int16) * (np.arange(-1, BINS) < length[:, None])
    labels = {"axis": rng.choice(AXES, count), "outcome": rng.integers(2, size=count)}
    return {"i": i, "q": q, "dt": 40e-9, "lead": 1, "length": length, "preparation": "g", **labels}


def _npz(path: Path, arrays: Arrays, order: Any = "C") -> None:
    np.savez_compressed(path, **{name: np.asarray(values, order=order) for name, values in arrays.items()})


def _hdf5(path: Path, arrays: Arrays) -> None:
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            values = np.asarray(values)
            values = values.astype("S") if values.dtype.kind == "U" else values
            file.create_dataset(name, data=values, compression=1 if values.ndim else None)


def _mat_73(path: Path, arrays: Arrays) -> None:
    """As MATLAB lays it out, with the axes reversed and characters as uint16."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            values = np.asarray(values)
            text = values.dtype.kind == "U"
            values = (
                values.reshape(-1, 1).view(np.uint32).astype(np.uint16) if text else np.atleast_2d(values)
            )
            file.create_dataset(name, data=values.T, compression=1)
            file[name].attrs["MATLAB_class"] = np.bytes_(
                "char" if text else values.dtype.name.replace("float64", "double")
            )
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def _netcdf(path: Path, arrays: Arrays, engine: Any) -> None:
    variables = {name: (("record", "time")[: np.ndim(values)], values) for name, values in arrays.items()}
    xarray.Dataset(variables).to_netcdf(path, engine=engine)


WRITERS: dict[str, tuple[str, Callable[[Path, Arrays], None]]] = {
    ".npz, compressed": ("npz", _npz),
    ".npz, compressed, column by column": ("npz", partial(_npz, order="F")),
    ".mat 7, compressed": ("mat", partial(scipy.io.savemat, do_compression=True)),
    ".mat 7.3, compressed": ("mat", _mat_73),
    "HDF5, compressed": ("h5", _hdf5),
    "netCDF 3": ("nc", partial(_netcdf, engine="scipy")),
    "netCDF 4": ("nc", partial(_netcdf, engine="h5netcdf")),
}


def tenfold(shop: Workshop, counts: tuple[int, int] = (28_000, 280_000)) -> Lines:
    """The whole command, start-up included, with the peak of its resident memory."""
    yield from heading("File", *(f"{count:,} records" for count in counts), "Time ×", "Memory ×")
    sets = [flat_arrays(count) for count in counts]
    for kind, (suffix, write) in WRITERS.items():
        costs = []
        for arrays in sets:
            with shop.scratch() as folder:
                write(path := folder / f"records.{suffix}", arrays)
                costs.append(measured("import", path, "--out", folder / "run"))
                *_, last = Run(folder / "run").batches(start=len(arrays["i"]) - 1)
                np.testing.assert_array_equal(np.nan_to_num(last.iq[0, :, 1]), arrays["q"][-1])
        (time_1, memory_1), (time_10, memory_10) = costs
        sizes = (f"{seconds:.1f} s, {memory:.0f} MB" for seconds, memory in costs)
        yield kind, *sizes, f"{time_10 / time_1:.1f}", f"{memory_10 / memory_1:.2f}"
