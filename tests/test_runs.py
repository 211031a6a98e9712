import json
import tempfile
from pathlib import Path

import numpy as np
import pytest
import xarray
from helpers import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st

from blochscope.base import InputError
from blochscope.calibration import load_calibration
from blochscope.drivers import load_station
from blochscope.models import load_model
from blochscope.records import Records, RecordSpec, Run, export_run, import_run, save_run
from blochscope.records._run import RunWriter
from blochscope.sequences import load_experiment

STORED = ROOT / "tests" / "stored" / "version-1"


def random_records(seed, count=30, bins=4, lead=1):
    rng = np.random.default_rng(seed)
    length, iq = rng.integers(bins + 1, size=count), rng.normal(size=(count, lead + bins, 2))
    iq[np.arange(-lead, bins) >= length[:, None]] = np.nan
    spec = RecordSpec(
        dt=40e-9, bins=bins, lead=lead, filter="one-pole", cutoff=7.5e6, readout_errors=(0.01, 0.02)
    )
    labels = (rng.integers(high, size=count) for high in (8, 3, 3))
    return Records(
        spec, iq, length, *labels, rng.random(count) < 0.8, {"herald": rng.normal(size=(count, 3, 2))}
    )


@settings(max_examples=15)
@given(
    st.integers(0, 99),
    st.integers(1, 25),
    st.integers(1, 5),
    st.integers(0, 2),
    st.sampled_from([".h5", ".nc"]),
)
def test_export_then_import_loses_nothing(seed, count, bins, lead, suffix):
    records = random_records(seed, count, bins, lead)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run = save_run(records, folder / "a", name="naïve")
        again = import_run(export_run(run, folder / f"é{suffix}"), folder / "b")
        back = again.load(kept_only=False)
    assert (back.spec, again.manifest["name"]) == (records.spec, "naïve")
    # The authors' layout sorts the shots into groups, so they are matched by what they hold.
    ours, theirs = (each[np.argsort(each.extras["herald"][:, 0, 0])].columns() for each in (records, back))
    for column, values in ours.items():
        np.testing.assert_array_equal(theirs[column], values)


@pytest.fixture
def three_segments(tmp_path):
    writer = RunWriter.create(tmp_path / "run", random_records(0).spec, {"target_shots": 90})
    for seed in range(3):
        writer.append(random_records(seed))
    return tmp_path / "run", sorted((tmp_path / "run" / "segments").iterdir())


def test_xarray_opens_a_segment_and_an_export(three_segments, tmp_path):
    for path, count in ((three_segments[1][0], 30), (export_run(three_segments[0], tmp_path / "all.nc"), 90)):
        with xarray.open_dataset(path, engine="h5netcdf") as data:
            assert dict(data["iq"].sizes) == {"record": count, "time": 5, "quadrature": 2}


@pytest.mark.parametrize(
    "harm", [lambda content: content[:500], lambda content: content[:-1] + b"\x55", lambda _: b""]
)
def test_a_damaged_segment_is_named_and_the_rest_opens(three_segments, harm):
    path, files = three_segments
    files[1].write_bytes(harm(files[1].read_bytes()))
    run = Run(path)
    assert run.load(kept_only=False).extras["shot"].tolist() == [*range(30), *range(60, 90)]
    assert files[1].name in run.damaged[0]
    assert not run.complete


def test_a_missing_segment_is_named(three_segments):
    three_segments[1][1].unlink()
    assert "shots 30 to 59" in Run(three_segments[0]).summary()["damaged"][0]


def test_nothing_is_overwritten(three_segments):
    with pytest.raises(InputError, match="never overwritten"):
        save_run(random_records(9), three_segments[0])
    with pytest.raises(InputError, match="never overwritten"):
        export_run(three_segments[0], three_segments[1][0])
    assert Run(three_segments[0]).verify() == []


def test_a_newer_format_is_refused(three_segments):
    manifest = three_segments[0] / "manifest.json"
    manifest.write_text(json.dumps({**json.loads(manifest.read_text()), "version": 99}))
    with pytest.raises(InputError, match="Upgrade blochscope"):
        Run(three_segments[0])


def test_files_of_format_version_1_open_whole():
    run, expected = Run(STORED / "run"), json.loads((STORED / "expected.json").read_text())
    records = run.load()
    assert (run.shots, run.kept, run.complete, run.verify()) == (40, expected["kept"], True, [])
    for name in ("lstm", "lstm-twin", "resonator"):
        np.testing.assert_allclose(
            load_model(STORED / name).predict(records)[0, records.length[0]], expected[name], atol=1e-4
        )
    assert load_calibration(STORED / "calibration").measured["kappa"].value == expected["kappa"]
    assert load_experiment(STORED / "experiment.toml").drive.rabi == 468e3
    assert load_station(STORED / "station.yaml").limits.pump_power == 19
