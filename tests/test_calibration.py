import shutil

import numpy as np
import pytest
from helpers import REFERENCE_DATA, SHORT, all_off, assert_true_labels, needs_reference_data, station
from scipy.stats import norm

from blochscope.base import InputError, InstrumentError
from blochscope.calibration import ROUTINES, calibrate, calibrate_readout, load_calibration
from blochscope.lab import LiveRun, acquire, open_rack, true_filter
from blochscope.sim import random_device

SEED = 3
DEVICE = random_device(SEED)


@pytest.fixture(scope="module")
def brought_up(tmp_path_factory):
    folder = tmp_path_factory.mktemp("bring-up") / "calibration"
    with open_rack(station(simulated__device_seed=SEED)) as rack:
        result = calibrate(rack, folder)
        assert all_off(rack)
    assert result.failure is None
    return folder


@pytest.fixture
def folder(brought_up, tmp_path):
    return shutil.copytree(brought_up, tmp_path / "calibration")


@pytest.fixture
def rack():
    with open_rack(station(simulated__device_seed=SEED, simulated__seed=6)) as opened:
        opened.fridge.truth = []
        yield opened


def test_an_unknown_device_is_found(brought_up):
    calibration = load_calibration(brought_up)
    tuning = calibration.tuning
    assert (tuning.kappa, tuning.chi) == pytest.approx((DEVICE.qubit.kappa, DEVICE.qubit.chi), rel=0.05)
    assert tuning.qubit_frequency == pytest.approx(DEVICE.qubit_frequency, abs=20e3)
    assert tuning.pi_amplitude == pytest.approx(1 / (30e-9 * DEVICE.rabi_per_volt), rel=0.02)
    assert tuning.t1 == pytest.approx(DEVICE.qubit.t1, rel=0.15)
    assert calibration.measured["efficiency"].value == pytest.approx(DEVICE.efficiency, rel=0.1)
    assert calibration.measured["cable_delay"].value == pytest.approx(DEVICE.cable_delay, abs=3e-9)
    for line in ("qubit_mixer", "readout_mixer"):
        found, true = (np.array(list(getattr(each, line).to_dict().values())) for each in (tuning, DEVICE))
        assert (np.abs(found - true) < [1e-3, 1e-3, 0.01, 0.01]).all()
    twpa = DEVICE.twpa
    noise, least = (
        twpa.response(*point)[1]
        for point in ((tuning.pump_frequency, tuning.pump_power), (twpa.best_frequency, twpa.best_power))
    )
    assert 10 * np.log10(noise / least) < 0.5
    assert calibration.outdated == []
    assert {path.stem for path in (brought_up / "plots-0001").iterdir()} == set(ROUTINES)


def test_an_experiment_then_gets_what_it_asks_for(rack, brought_up, tmp_path):
    live = LiveRun(
        SHORT.changed({"drive.rabi": "1 MHz", "measurement.photons": 0.3}),
        rack,
        tmp_path / "run",
        calibration=brought_up,
    )
    run = live.run()
    twin = true_filter(live.acquisition).card.twin
    assert twin.rabi_hz == pytest.approx(1e6, rel=0.02) and twin.photons == pytest.approx(0.3, rel=0.1)
    assert abs(twin.detuning_hz) < 25e3
    assert run.manifest["calibration"]["number"] == 1
    assert_true_labels(run, live.acquisition)


@pytest.mark.parametrize(
    ("fault", "routines", "cause"),
    [
        ("dead_pump", "all", "pump is probably dead"),
        ("absent_qubit", ["resonator", "spectroscopy", "rabi"], "no qubit answers.*absent"),
        ("unplugged_cable", "all", "cable.*unplugged"),
    ],
)
def test_a_broken_setup_is_named_and_the_earlier_calibration_stands(rack, folder, fault, routines, cause):
    before = load_calibration(folder)
    rack.fridge.inject(fault)
    result = calibrate(rack, folder, routines)
    with pytest.raises(InstrumentError, match=cause):
        raise InstrumentError(result.failure)
    assert load_calibration(folder) == before == result.calibration
    assert all_off(rack)


def test_a_changed_value_makes_what_relies_on_it_stale(rack, folder):
    assert calibrate(rack, folder, "ramsey").calibration.outdated == []
    rack.fridge.device = DEVICE.changed({"qubit_frequency": DEVICE.qubit_frequency + 200e3})
    moved = calibrate(rack, folder, "Ramsey").calibration
    assert (moved.number, moved.outdated) == (3, ["weak-tone"])
    assert moved.tuning.qubit_frequency == pytest.approx(DEVICE.qubit_frequency + 200e3, abs=5e3)
    assert load_calibration(folder / "calibration-0001.json").tuning.qubit_frequency == pytest.approx(
        DEVICE.qubit_frequency, abs=5e3
    )
    with pytest.raises(InputError, match="did you mean 'ramsey'"):
        calibrate(rack, folder, "ramsay")


def test_a_long_run_stops_or_recalibrates_when_a_check_fails(rack, folder, tmp_path):
    rack.fridge.device = DEVICE.changed({"qubit_frequency": DEVICE.qubit_frequency + 100e3})
    experiment = SHORT.changed({"shots": 10**6, "checks.every": "0.5 s"})
    with pytest.raises(
        InstrumentError, match=r"check of the calibration failed\. The qubit has moved by (9|10)"
    ):
        acquire(experiment, rack, tmp_path / "stopped", calibration=folder)
    live = LiveRun(
        experiment.changed({"checks.on_failure": "recalibrate"}), rack, tmp_path / "run", calibration=folder
    )
    first = live.acquisition.plan
    live.acquisition.listeners.append(lambda _: live.acquisition.plan is first or live.stop())
    run = live.run()
    assert run.manifest["tuning"]["qubit_frequency"] == pytest.approx(DEVICE.qubit_frequency + 100e3, abs=5e3)
    assert load_calibration(folder).number == 2
    assert_true_labels(run, live.acquisition)


@pytest.mark.parametrize(
    "form",
    [
        lambda s: s,
        lambda s: 1e-7 * s @ [[0.6, 0.8], [-0.8, 0.6]] + 3e-5,
        lambda s: s[..., 0],
        lambda s: s * [1, 0],
        lambda s: s @ [1, 1j],
    ],
    ids=["plain", "scaled and turned", "one quadrature", "a dead quadrature", "complex"],
)
def test_the_fidelity_of_two_gaussians_is_their_overlap(form):
    shots = np.random.default_rng(0).normal(size=(2, 10_000, 2)) + np.array([[[0, 0]], [[3, 0]]])
    assert calibrate_readout(form(shots))["assignment_fidelity"] == pytest.approx(norm.cdf(1.5), abs=0.006)


def test_shots_that_do_not_differ_are_no_better_than_a_guess():
    found = calibrate_readout(np.random.default_rng(0).normal(size=(3, 300, 2)))
    assert found["assignment_fidelity"] == pytest.approx(1 / 3, abs=0.05)


@pytest.mark.parametrize(
    ("shots", "message"),
    [
        (np.zeros((5, 99, 2)), "2 or 3 states"),
        (np.full((2, 99, 2), np.nan), "NaN"),
        (np.ones((2, 99, 2)), "no noise"),
        (np.array([{}]), "plain numbers"),
    ],
)
def test_bad_shots_are_named_and_never_unpickled(tmp_path, shots, message):
    np.save(tmp_path / "shots.npy", shots)
    with pytest.raises(InputError, match=message):
        calibrate_readout(tmp_path / "shots.npy")


@needs_reference_data
def test_measured_shots_are_assigned_as_well_as_their_reference():
    found = calibrate_readout(REFERENCE_DATA / "readout" / "data_three_state_calibration.npy")
    assert round(found["assignment_fidelity"], 3) >= 0.962 and found["two_level_fidelity"] >= 0.984
