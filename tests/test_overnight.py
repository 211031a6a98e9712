"""Kills, resumes and pauses, and the health that a run leaves behind."""

import errno
import json
import sqlite3
import subprocess
import sys
import threading
import time
from contextlib import closing
from functools import partial

import numpy as np
import pytest
from helpers import SHORT, all_off, assert_true_labels, station
from qcodes.dataset import connect, load_by_id

from blochscope.acquisition import Acquisition
from blochscope.base import CancelledError, InputError
from blochscope.lab import acquire
from blochscope.records import Run
from blochscope.sequences import load_experiment

FEW = SHORT.changed({"shots": 100})
VICTIM = """
import json, sys, time
from blochscope.acquisition import Acquisition
from blochscope.drivers import StationConfig
from blochscope.lab import open_rack
from blochscope.sequences import Experiment

experiment, station = Experiment.from_dict(json.loads(sys.argv[1])), StationConfig.from_dict(json.loads(sys.argv[2]))
with open_rack(station) as rack:
    acquisition = Acquisition(experiment, rack, sys.argv[3], resume=True)
    acquisition.listeners.append(lambda _: print(time.time(), acquisition.progress.shots, flush=True))
    acquisition.run()
"""


def test_kills_at_random_moments_lose_double_and_mislabel_nothing(tmp_path):
    # Undriven and measured along z, each shot's outcome tells what was really prepared.
    experiment, out = SHORT.changed({"shots": 30_000, "axes": "Z", "drive.rabi": 0}), tmp_path / "run"
    arguments = [json.dumps(part.to_dict()) for part in (experiment, station(simulated__real_time=True))]
    stored = 0
    for delay in np.random.default_rng(3).uniform([0, 1, 2.3], [0.8, 2.3, 3.3]):
        with subprocess.Popen(
            [sys.executable, "-c", VICTIM, *arguments, out], stdout=subprocess.PIPE, text=True
        ) as victim:
            first = victim.stdout.readline()
            time.sleep(delay)
            victim.kill()
            killed = time.time()
            times, shots = np.loadtxt([first, *victim.stdout], ndmin=2).T
        assert Run(out).shots >= max(stored, *shots[times < killed - 2], 0)
        stored = Run(out).shots
    assert 0 < stored < 30_000

    run = acquire(experiment, station(), out, resume=True)
    records = run.load(kept_only=False)
    assert (run.shots, run.complete, run.verify()) == (30_000, True, [])
    np.testing.assert_array_equal(records.extras["shot"], np.arange(30_000))
    assert len(np.unique(records.iq[:, :2].reshape(-1, 4), axis=0)) == 30_000
    wrong = (records.outcome != records.preparation)[records.kept]
    assert np.convolve(wrong, np.ones(60), "valid").max() < 12
    assert np.ptp(np.unique(records.length * 2 + records.preparation, return_counts=True)[1]) == 0


@pytest.fixture
def stopped(rack, tmp_path):
    acquisition = Acquisition(SHORT, rack, tmp_path / "run")
    acquisition.listeners.append(lambda _: acquisition.stop())
    return acquisition.run()


def test_a_stopped_run_is_neither_overwritten_nor_resumed_with_other_settings(rack, stopped):
    assert 0 < stopped.shots < 3000 and stopped.summary()["ended"] == "stopped"
    with pytest.raises(InputError, match=r"never overwritten.*--resume"):
        acquire(SHORT, rack, stopped.path)
    with pytest.raises(InputError, match=r"drive\.rabi was 468000\.0 and is now 1000000\.0"):
        acquire(SHORT.changed({"drive.rabi": "1 MHz"}), rack, stopped.path, resume=True)
    with pytest.raises(InputError, match=r"tuning\.pump_power"):
        Acquisition(SHORT, rack, stopped.path, resume=True, tuning=rack.tuning.changed({"pump_power": 16}))


def test_a_run_played_at_half_its_volts_is_not_resumed_at_full(rack, stopped, monkeypatch):
    monkeypatch.setattr(type(rack), "version_1_volts", 0.5)
    Acquisition(SHORT, rack, stopped.path, resume=True)
    manifest = json.loads((path := stopped.path / "manifest.json").read_bytes())
    del manifest["rack"]["awg_volts"]
    path.write_text(json.dumps(manifest))
    with pytest.raises(InputError, match=r"half size.*new run"):
        Acquisition(SHORT, rack, stopped.path, resume=True)


def test_notes_changed_on_resuming_are_stored_and_the_old_ones_stay(rack, stopped):
    for notes in ("after lunch", "the run was complete by now"):
        run = acquire(SHORT.changed({"notes": notes, "name": "B"}), rack, stopped.path, resume=True)
        assert (run.shots, run.summary()["name"], run.manifest["experiment"]["notes"]) == (3000, "B", notes)
    assert [entry["notes"] for entry in run.manifest["replaced_settings"]] == ["", "after lunch"]


@pytest.mark.parametrize("damage", ["cut short", "one bit wrong", "deleted"])
def test_resuming_takes_damaged_shots_again_even_if_the_run_seemed_complete(rack, stopped, damage, caplog):
    acquire(SHORT, rack, stopped.path, resume=True)
    first = min((stopped.path / "segments").iterdir())
    if damage == "deleted":
        first.unlink()
    else:
        sealed = first.read_bytes()
        first.write_bytes(sealed[:-100] if damage == "cut short" else sealed[:-1] + bytes([sealed[-1] ^ 1]))
    run = acquire(SHORT, rack, stopped.path, resume=True)
    assert (len(run.load(kept_only=False)), run.complete, run.verify()) == (3000, True, [])
    assert "taken again" in caplog.text and (run.path / "damaged" / first.name).exists() == (
        damage != "deleted"
    )


@pytest.mark.parametrize("folder", ["Cooldown #3", "100%25 & more"])
def test_the_database_lies_beside_the_run_whatever_the_folder_is_called(rack, tmp_path, monkeypatch, folder):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    monkeypatch.chdir(tmp_path)
    acquire(FEW, rack, f"~/{folder}/run")
    assert [path.name for path in tmp_path.iterdir()] == [folder]
    assert sorted(path.name for path in (tmp_path / folder).iterdir()) == ["blochscope.db", "run"]
    with closing(sqlite3.connect(tmp_path / folder / "blochscope.db")) as connection:
        assert connection.execute("SELECT name FROM runs").fetchall() == [("run",)]


def test_a_locked_database_is_named_and_costs_no_run(rack, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(sqlite3, "connect", partial(sqlite3.connect, timeout=0.05))
    with closing(connect(tmp_path / "blochscope.db")) as other:
        other.execute("BEGIN IMMEDIATE")
        assert acquire(FEW, rack, tmp_path / "run").complete
    (message,) = [record.message for record in caplog.records if record.name == "blochscope"]
    assert "locked by another program" in message and "Rolling back" not in message


def test_a_run_is_taken_on_a_drive_without_locks(rack, tmp_path, monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    with monkeypatch.context() as patch:
        patch.setattr(pytest.importorskip("fcntl"), "flock", refuse)
        assert acquire(FEW, rack, tmp_path / "run").complete


def test_a_t1_without_its_unit_is_named(tmp_path):
    with pytest.raises(InputError, match=r"tuning\.t1.*61 [uµ]s"):
        acquire(FEW, station(tuning__t1=61), tmp_path / "run")


def test_a_run_that_is_stopped_before_it_begins_turns_nothing_on(rack, tmp_path, monkeypatch):
    monkeypatch.setattr(rack, "prepare", lambda *_, **__: pytest.fail("the outputs went on"))
    acquisition = Acquisition(FEW, rack, tmp_path / "run")
    acquisition.stop()
    with pytest.raises(CancelledError):
        acquisition.run()


def test_an_implausible_value_is_warned_of_once_wherever_it_came_from(rack, tmp_path, caplog):
    (path := tmp_path / "a.toml").write_text("drive.rabi = 0.468")
    for experiment in (load_experiment(path), SHORT.changed({"drive.rabi": 0.468})):
        Acquisition(experiment, rack, tmp_path / "run")
    doubt = 'drive.rabi: 0.468 Hz is implausible; did you mean "0.468 MHz"?'
    assert caplog.messages == [f"{path}: {doubt}", f"The experiment: {doubt}"]


def test_a_paused_run_is_silent_can_be_read_and_goes_on(rack, tmp_path):
    acquisition = Acquisition(SHORT, rack, tmp_path / "run")
    acquisition.listeners.append(lambda _: (acquisition.pause(), acquisition.listeners.clear()))
    thread = threading.Thread(target=acquisition.run)
    thread.start()
    try:
        deadline = time.monotonic() + 60
        while (
            acquisition.progress.state != "paused" or Run(tmp_path / "run").shots < acquisition.progress.shots
        ):
            assert time.monotonic() < deadline
            time.sleep(0.02)
        assert rack.fridge.playback is None
        assert 0 < len(Run(tmp_path / "run").load()) < 3000
        with pytest.raises(InputError, match="Another program is writing"):
            acquire(SHORT, station(), tmp_path / "run", resume=True)
    finally:
        acquisition.resume()
        thread.join()
    assert Run(tmp_path / "run").complete and all_off(rack)
    assert_true_labels(Run(tmp_path / "run"), acquisition)


def test_health_goes_to_each_segment_and_to_the_qcodes_database(rack, tmp_path):
    run = acquire(SHORT, rack, tmp_path / "run")
    health = run.health()[0]
    assert (
        health["kept"] == pytest.approx(0.955, abs=0.025)
        and health["contrast"] > 5
        and health["clipping"] < 1e-4
    )
    assert abs(health["phase"]) < 0.01 and abs(health["noise_db"]) < 0.6
    with closing(connect(tmp_path / "blochscope.db")) as connection:
        data = load_by_id(1, connection).get_parameter_data()
    assert data["kept"]["kept"].tolist() == pytest.approx([segment["kept"] for segment in run.health()])
    assert data["phase"]["shots"][-1] == 3000


def test_post_selection_keeps_the_shots_that_began_in_g(rack, tmp_path):
    records = acquire(SHORT.changed({"shots": 8000}), rack, tmp_path / "run").load(kept_only=False)
    excited = np.array(rack.fridge.truth)[records.extras["trigger"], 1] == 1
    assert excited.mean() > 0.007 and excited[records.kept].mean() < 0.003
    assert records.extras["herald"].shape == records.extras["readout"].shape == (8000, 3, 2)
