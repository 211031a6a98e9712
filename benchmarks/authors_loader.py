"""The paper authors' own code reads an export: `python -m benchmarks.authors_loader CHECKOUT`."""

import argparse
import importlib.util
import io
import tempfile
from contextlib import redirect_stdout
from pathlib import Path
from unittest.mock import patch

import numpy as np

from benchmarks.devices import SPEC
from benchmarks.workshop import Lines, heading
from blochscope.models import Twin
from blochscope.records import AXES, PREPARATIONS, Records, export_run, save_run
from blochscope.sim import simulate_records


def compare(checkout: Path) -> Lines:
    """Run their `load_repackaged_data` and `get_data`, unchanged, and compare each record with ours."""
    source = importlib.util.spec_from_file_location("authors_utils", checkout / "utils.py")
    assert source and source.loader
    theirs = importlib.util.module_from_spec(source)
    # At its top their module uses np.complex, the old name of `complex`, which NumPy 1.24 removed.
    with patch.object(np, "complex", complex, create=True):
        source.loader.exec_module(theirs)
    batches = simulate_records(Twin(), SPEC, 6000, seed=0, preparations=["g", "+X"])
    records = Records.concatenate(list(batches))
    records.kept[::10] = False
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(io.StringIO()):
        export = export_run(save_run(records, Path(folder, "run")), Path(folder, "export.h5"))
        loaded = theirs.load_repackaged_data(export, multi_prep_state=True)
    yield from heading(
        "Group", "Shots kept by us", "Records that their code gives", "Equal in I, Q and outcome"
    )
    for state, axes in loaded.items():
        for axis, letter in enumerate(AXES):
            groups = axes[f"meas_{letter}"]
            i, q, one_hot, _ = theirs.get_data(groups, 2, letter, [int(name[2:]) for name in groups])
            ours = records[
                records.kept & (records.axis == axis) & (records.preparation == PREPARATIONS.index(state[5:]))
            ]
            ours = ours[np.argsort(ours.length, kind="stable")]
            rows = zip(
                ours.iq, SPEC.lead + ours.length, ours.outcome, i, q, one_hot[:, 2 * axis + 1], strict=False
            )
            equal = sum(
                iq[:width].T.tolist() == [their_i, their_q] and outcome == their_outcome
                for iq, width, outcome, their_i, their_q, their_outcome in rows
            )
            yield f"`{state}/meas_{letter}`", len(ours), len(i), equal


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.authors_loader", description=__doc__)
    parser.add_argument("checkout", type=Path, help="Of qnl/trajectories_lstm. Its utils.py is run.")
    for line in compare(parser.parse_args().checkout):
        print(line if isinstance(line, str) else f"| {' | '.join(map(str, line))} |")
