"""A model applied to a whole run, a batch at a time."""

import os
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain
from pathlib import Path

import h5py
import numpy as np
from threadpoolctl import threadpool_limits

from blochscope.base import InputError
from blochscope.base._files import claim_file, written_aside
from blochscope.models._estimator import Estimator, Floats
from blochscope.models._store import load_model
from blochscope.records import Records, Run, open_run
from blochscope.records._netcdf import RecordFile

_CHECKED_RECORDS = 2000


def check_model(model: Estimator, run: Run, *, force: bool = False) -> list[str]:
    """`Estimator.check` on the first records of a run."""
    sample: list[Records] = []
    for batch in run.batches():
        sample.append(batch[:: max(len(batch) // _CHECKED_RECORDS, 1)])
        if sum(map(len, sample)) >= _CHECKED_RECORDS:
            break
    if not sample:
        raise InputError(f"{run.path} holds no kept records.")
    return model.check(Records.concatenate(sample), force=force)


def trajectories(
    model: Estimator, run: Run, select: Callable[[Records], Records] = lambda records: records
) -> Iterator[tuple[Records, Floats]]:
    """The kept records in order, each batch with its Bloch vectors (record, time, 3), computed on all cores."""
    workers = min(os.cpu_count() or 1, 8)
    waiting: deque[tuple[Records, Future[Floats]]] = deque()
    with threadpool_limits(1), ThreadPoolExecutor(workers) as pool:
        for records in chain(map(select, run.batches()), [None] * workers):
            if records:
                waiting.append((records, pool.submit(model.predict, records)))
            if waiting and (records is None or len(waiting) > workers):
                done, future = waiting.popleft()
                yield done, future.result()


def predict(
    model: str | Path | Estimator, run: str | Path | Run, out: str | Path, *, force: bool = False
) -> Path:
    """Write `bloch(record, time, axis)` of the kept records as netCDF; NaN past a record's end.

    `force` goes on where the model does not apply to the run.
    """
    model, run, out = load_model(model), open_run(run), Path(out)
    claim_file(out)
    warnings = check_model(model, run, force=force)
    with written_aside(out) as aside, h5py.File(aside, "w") as file:
        file.attrs.update(
            method=model.card.method, run=run.manifest.get("id", ""), warnings="; ".join(warnings)
        )
        writer = RecordFile(file)
        writer.coordinate("time", run.spec.time, "s")
        writer.coordinate("axis", np.array(["x", "y", "z"], h5py.string_dtype()))
        for records, bloch in trajectories(model, run):
            labels = {name: getattr(records, name) for name in ("length", "preparation", "outcome")}
            writer.append(
                {"bloch": bloch, "shot": records.extras["shot"], "measured_axis": records.axis, **labels}
            )
    return out
