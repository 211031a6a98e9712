"""From design values to trajectories, on devices that played no part in the tuning of the routines."""

import time

import numpy as np

from benchmarks.devices import rms
from benchmarks.workshop import Lines, Workshop, heading
from blochscope.calibration import Calibration, calibrate
from blochscope.lab import LiveRun, open_rack, true_filter
from blochscope.lab._racks import station_config
from blochscope.models import train
from blochscope.sequences import Experiment
from blochscope.sim import Device

SEEDS, FOLLOWED_THROUGH = range(21, 32), 3
TOLERANCES = {"κ (%)": 5, "χ (%)": 5, "Qubit (kHz)": 20, "π (%)": 2, "η (%)": 10, "Pump (dB)": 0.5}


def misses(calibration: Calibration, device: Device) -> np.ndarray:
    """In the order and the units of `TOLERANCES`."""
    tuning, twpa = calibration.tuning, device.twpa
    loss = (
        twpa.response(tuning.pump_frequency, tuning.pump_power)[1]
        / twpa.response(twpa.best_frequency, twpa.best_power)[1]
    )
    return np.array(
        [
            100 * (tuning.kappa / device.qubit.kappa - 1),
            100 * (tuning.chi / device.qubit.chi - 1),
            (tuning.qubit_frequency - device.qubit_frequency) / 1e3,
            100 * (tuning.rabi_per_volt / device.rabi_per_volt - 1),
            100 * (calibration.measured["efficiency"].value * loss / device.efficiency - 1),
            10 * np.log10(loss),
        ]
    )


def unknown_devices(shop: Workshop) -> Lines:
    """The first three go on through the default experiment, at 40,000 shots, and `resonator`."""
    yield from heading("Seed", *TOLERANCES, "Time (s)", "Verdict", "Distance")
    for index, seed in enumerate(SEEDS):
        station = station_config("sim").changed({"simulated.device_seed": seed, "simulated.seed": seed})
        with shop.scratch() as folder, open_rack(station) as rack:
            began = time.perf_counter()
            result = calibrate(rack, folder / "calibration")
            seconds, distance = f"{time.perf_counter() - began:.0f}", ""
            if result.failure:
                yield seed, *[""] * len(TOLERANCES), seconds, result.failure, ""
                continue
            found = misses(result.calibration, rack.fridge.device)
            if index < FOLLOWED_THROUGH:
                live = LiveRun(
                    Experiment(shots=40_000), rack, folder / "run", calibration=folder / "calibration"
                )
                model = train(run := live.run(), folder / "model", method="resonator", threads=shop.threads)
                records = run.load()
                records = records[records.length == records.spec.bins]
                distance = (
                    f"{rms(model.predict(records) - true_filter(live.acquisition).predict(records)):.4f}"
                )
            verdict = "within" if (np.abs(found) <= list(TOLERANCES.values())).all() else "SILENT MISS"
            yield seed, *(f"{value:+.2f}" for value in found), seconds, verdict, distance
