"""Signs, lags, priors and choices that a result can get wrong while it still looks right."""

import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import qutip
from helpers import SHORT, SHORT_SPEC, SHORT_TWIN, assert_true_labels, qutip_model, station, tomography

from blochscope.acquisition import Acquisition
from blochscope.base import InputError
from blochscope.lab import Follower, _learning, acquire, open_rack, true_filter
from blochscope.models import Training, Twin, exact_filter, train
from blochscope.records import RecordSpec, Run, save_run
from blochscope.sim import simulate_records

OFF_RESONANCE = Twin(
    kappa_hz=2e6,
    chi_hz=0.55e6,
    tone_hz=0.7e6,
    tone_detuning_hz=0.8e6,
    rabi_hz=0.9e6,
    detuning_hz=0.3e6,
    efficiency=0,
)
SPEC = RecordSpec(dt=50e-9, bins=24, lead=1)


def steady_field(twin, z):
    """Of a resonator with H = (Δ + χ z) a†a + ε (a + a†), by QuTiP."""
    a = qutip.destroy(12)
    hamiltonian = (twin.tone_detuning_hz + z * twin.chi_hz) * a.dag() * a + twin.tone_hz * (a + a.dag())
    return qutip.expect(a, qutip.steadystate(hamiltonian / 1e6, [np.sqrt(twin.kappa_hz / 1e6) * a]))


def means_by_qutip(twin):
    """(time, 3) from g, with the term Δ a†a and the Stark shift 2χ Re(α_g α_e*) that goes with it."""
    _, drive, lost, paulis, a = qutip_model(twin)
    ground, excited = steady_field(twin, 1), steady_field(twin, -1)
    splitting = 2 * twin.chi_hz * (ground * np.conj(excited)).real + twin.detuning_hz
    resonator = a.dag() * a * (twin.chi_hz * paulis[2] + twin.tone_detuning_hz) + twin.tone_hz * (a + a.dag())
    hamiltonian = 2 * np.pi * (resonator - splitting / 2 * paulis[2]) + drive
    start = qutip.tensor(qutip.basis(2, 0), qutip.coherent(7, ground))
    return np.real(qutip.mesolve(hamiltonian, start, SPEC.time, lost, e_ops=paulis).expect).T


def test_a_tone_off_resonance_acts_as_in_qutip():
    expected = means_by_qutip(OFF_RESONANCE)
    assert np.abs(expected - means_by_qutip(OFF_RESONANCE.changed({"tone_detuning_hz": -0.8e6}))).max() > 0.2
    assert OFF_RESONANCE.fields == pytest.approx([steady_field(OFF_RESONANCE, z) for z in (1, -1)], abs=1e-4)

    (records,) = simulate_records(OFF_RESONANCE, SPEC, 1, seed=0, lengths=[SPEC.bins])
    # With η = 0 the record tells nothing, so the filter must follow the ensemble.
    np.testing.assert_allclose(exact_filter(OFF_RESONANCE, SPEC).predict(records)[0], expected, atol=0.01)

    batches = list(simulate_records(OFF_RESONANCE, SPEC, 9000, seed=1, lengths=[12, 18, 24]))
    lengths, found, errors = tomography(type(records).concatenate(batches))
    assert (np.abs(found - expected[lengths]) < 4 * errors).all()


def test_a_tone_below_the_resonator_has_a_positive_detuning(rack, tmp_path):
    low = rack.tuning.changed({"resonator_frequency": rack.fridge.device.qubit.resonator_frequency - 300e3})
    acquisition = Acquisition(SHORT.changed({"shots": 100}), rack, tmp_path / "run", tuning=low)
    acquisition.run()
    assert true_filter(acquisition).card.twin.tone_detuning_hz == pytest.approx(300e3)


def test_the_drive_follows_the_stark_shift_and_the_record_begins_with_it(rack, tmp_path):
    changes = {
        "measurement": {"photons": 1.5, "bin": "200 ns", "cutoff": "none"},
        "drive.rabi": 0,
        "axes": "Z",
    }
    experiment = SHORT.changed({**changes, "durations.shortest": "800 ns", "drive.detuning": "100 kHz"})
    records = (acquisition := Acquisition(experiment, rack, tmp_path / "run")).run().load()
    assert true_filter(acquisition).card.twin.detuning_hz == pytest.approx(100e3, abs=10e3)

    ground, excited = (records.iq[records.preparation == level].mean(axis=0) @ [1, 1j] for level in (0, 1))
    # From the π pulse on, the field leaves that of g as 1 − exp(−2π (κ/2 − iχ) t).
    time = np.maximum(np.arange(-400, 800) * 1e-9 + records.spec.pulse_lag, 0)
    expected = np.abs((1 - np.exp(-2 * np.pi * (1.56e6 / 2 - 0.47e6j) * time)).reshape(6, 200).mean(axis=1))
    found = np.abs(excited - ground)
    np.testing.assert_allclose(found / found[-3:].mean(), expected / expected[-3:].mean(), atol=0.12)


def test_the_pulse_lag_runs_from_the_middle_of_each_pulse_to_the_drive(rack, tmp_path):
    plan = Acquisition(SHORT.changed({"preparations": "+X", "axes": "Y"}), rack, tmp_path / "run").plan
    shot = plan.schedule.shots[plan.schedule.length.argmax()]
    pulses = {pulse.name: pulse for pulse in shot.pulses}
    first, last = (
        np.average(np.arange(pulse.start, pulse.end) + 0.5, weights=np.abs(pulse.envelope))
        for pulse in (pulses["preparation"], pulses["tomography"])
    )
    begins = plan.schedule.drive_start
    assert [begins - first, last - (begins + 800)] == pytest.approx([plan.spec.pulse_lag * 1e9] * 2)


def test_the_qubit_precesses_during_the_pulse_lag():
    twin = Twin(tone_hz=0, efficiency=0, detuning_hz=1e6, pulse_lag=100e-9)
    (records,) = simulate_records(twin, SPEC, 1, seed=0, lengths=[SPEC.bins], preparations=["+X"])
    x, y, _ = exact_filter(twin, SPEC).predict(records)[0].T
    # H = −(δ/2) σz turns x toward −y.
    np.testing.assert_allclose(x + 1j * y, np.exp(-2j * np.pi * 1e6 * (SPEC.time + 100e-9)), atol=1e-3)


def test_a_short_lived_qubit_is_misread_mostly_when_in_e(tmp_path):
    short_lived = station(simulated__device={"qubit": {"t1": "10 us"}})
    wrong_in_g, wrong_in_e = acquire(
        SHORT.changed({"shots": 100}), short_lived, tmp_path / "run"
    ).spec.readout_errors
    # It decays before the middle of the 1.2 µs readout with the probability 0.06.
    assert wrong_in_g < 0.015 and wrong_in_e == pytest.approx(0.06, abs=0.025)


def test_a_run_states_its_drive_and_its_tone(rack, tmp_path):
    changes = {"drive.phase": 0.7, "drive.detuning": -2e5, "measurement.photons": 0.4}
    spec = Acquisition(SHORT.changed(changes), rack, tmp_path / "run").plan.spec
    assert (spec.drive_phase, spec.drive_detuning, spec.photons, spec.tone_frequency) == (
        0.7,
        -2e5,
        0.4,
        6.679e9,
    )


@pytest.mark.parametrize(
    ("name", "allowed", "refused"),
    [("pump_power", 19, 19.01), ("pump_frequency", 7.2e9, 7.1999e9), ("pump_frequency", 7.65e9, 7.6501e9)],
)
def test_a_limit_is_kept_to_a_hair(rack, tmp_path, name, allowed, refused):
    Acquisition(SHORT, rack, tmp_path / "run", tuning=rack.tuning.changed({name: allowed}))
    with pytest.raises(InputError, match=name):
        Acquisition(SHORT, rack, tmp_path / "run", tuning=rack.tuning.changed({name: refused}))


def test_a_fit_tells_the_two_readout_errors_apart_and_leans_on_a_calibration(tmp_path):
    # So little reaches the record that it says almost nothing of χ and κ.
    twin = SHORT_TWIN.changed({"readout_errors": (0.01, 0.12), "efficiency": 0.04, "tone_hz": 0.25e6})
    run = save_run(
        simulate_records(twin, SHORT_SPEC, 6000, seed=3, lengths=range(0, 25, 2)), tmp_path / "run"
    )
    manifest = json.loads((path := run.path / "manifest.json").read_bytes())
    measured = {"kappa": [twin.kappa_hz, 1e4, "Hz"], "chi": [twin.chi_hz, 1e4, "Hz"]}
    path.write_text(json.dumps(manifest | {"calibration": {"measured": measured}}))
    found = train(run.path, tmp_path / "model", method="resonator", threads=1).card.twin
    assert found.readout_errors[0] < 0.03 and found.readout_errors[1] == pytest.approx(0.12, abs=0.05)
    assert abs(found.chi_hz) == pytest.approx(twin.chi_hz, rel=0.15)


@pytest.mark.parametrize("better", [True, False])
def test_the_learner_keeps_the_better_of_two_models(short_run, tmp_path, monkeypatch, better):
    def model(twin):
        made = exact_filter(twin, SHORT_SPEC)
        return type(made)(made.card.changed({"report": {"records": 5000}}))

    def finish_training(_, out, *__):
        out.mkdir(parents=True)
        return candidate

    right, wrong = model(SHORT_TWIN), model(SHORT_TWIN.changed({"rabi_hz": 0.4e6}))
    candidate, live = (right, wrong) if better else (wrong, right)
    judged_on, predict = [], candidate.predict
    monkeypatch.setattr(candidate, "predict", lambda records: judged_on.append(records) or predict(records))
    monkeypatch.setattr(_learning, "run_job", finish_training)
    run, follower = Run(shutil.copytree(short_run.path, tmp_path / "run")), Follower(live)
    acquisition = SimpleNamespace(out=run.path, progress=SimpleNamespace(shots=run.shots))
    learner = _learning.Learner(acquisition, follower, Training(method="resonator"))
    with learner.running():
        pass
    assert learner.rounds == 1 and follower.model is right and (learner.best is not None) == better
    assert all(records.held_out().all() for records in judged_on) and sum(map(len, judged_on)) > 1000


def test_a_slip_that_only_the_next_buffer_shows_mislabels_nothing(tmp_path):
    # Tags so weak that no single shot, and no end of a buffer, shows the slip.
    with open_rack(station(tuning__tag_amplitude=0.06)) as rack:
        rack.fridge.truth = []
        acquisition = Acquisition(SHORT.changed({"shots": 600}), rack, tmp_path / "run")
        rack.fridge.inject("missed_trigger", after=2400 + 385)
        run = acquisition.run()
    assert "missed or spurious" in run.manifest["sessions"][0]["events"][0]["event"]
    assert_true_labels(run, acquisition)
