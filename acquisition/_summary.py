"""A run's health in a QCoDeS database, where plottr shows it beside the lab's other measurements."""

import json
import logging
import math
from collections.abc import Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from qcodes.dataset import InterDependencies_, ParamSpec, connect, load_or_create_experiment, new_data_set

from blochscope.acquisition._health import FIGURES
from blochscope.base._files import plain
from blochscope.records import Run

_log = logging.getLogger("blochscope")


def write_summary(database: Path, run: Run, health: Sequence[Mapping[str, Any]]) -> None:
    """One data set with a row for each segment. The run is safe already, so a failure is only a warning."""
    shots = ParamSpec("shots", "numeric", "Shots stored").base_version()
    figures = [ParamSpec(name, "numeric", *about).base_version() for name, about in FIGURES.items()]
    try:
        database.parent.mkdir(parents=True, exist_ok=True)
        with closing(connect(database)) as connection:
            experiment = load_or_create_experiment("blochscope", "weak measurement", conn=connection)
            data = new_data_set(run.path.name, experiment.exp_id, conn=connection)
            data.set_interdependencies(InterDependencies_(dict.fromkeys(figures, (shots,))))
            data.add_snapshot(json.dumps({"station": run.manifest["station"]}))
            data.mark_started()
            for name in FIGURES:
                rows = [
                    {"shots": row["shots"], name: row[name]} for row in health if math.isfinite(row[name])
                ]
                if rows:
                    data.add_results(rows)
            data.add_metadata(
                "blochscope_run", json.dumps(plain({**run.summary(), "path": run.path.absolute()}))
            )
            data.mark_completed()
    except Exception as error:
        _log.warning("The summary could not be written to %s: %s", database, error)
