"""Routines for the two mixers. Each finds what must be added to cancel the unwanted sideband, then the LO's leak."""

from itertools import product

import numpy as np

from blochscope.acquisition._demodulation import Window
from blochscope.calibration._bench import Bench, Probe, along_the_change
from blochscope.calibration._chain import pilot
from blochscope.calibration._results import Array, Curve, Finding, Measured, Plot, doubt, fit_curve
from blochscope.sequences import Mixer, Pulse
from blochscope.sequences._pulses import flat, nanoseconds
from blochscope.sequences._weak_measurement import FIRST_PULSE_NS

_SIDEBAND_TOLERANCE, _LEAK_TOLERANCE = 5e-3, 1e-3


def _without_sideband(mixer: Mixer, cancelling: complex) -> dict[str, float]:
    """The gain and phase of a mixer whose image is gone if `cancelling` × the conjugate tone is added."""
    assumed = 1j * mixer.gain * np.exp(1j * mixer.phase)
    port = (assumed + 2j * assumed.imag * cancelling / (1 - cancelling)) / 1j
    return {"gain": float(np.clip(abs(port), 0.5, 2)), "phase": float(np.clip(np.angle(port), -0.7, 0.7))}


def _finding(
    line: str, mixer: dict[str, float], errors: tuple[float, float], plot: Plot, failure: str | None
) -> Finding:
    units = {"gain": "", "phase": "rad", "offset_i": "V", "offset_q": "V"}
    measured = {
        f"{line}_mixer.{name}": Measured(mixer[name], errors[1] if unit == "V" else 2 * errors[0], unit)
        for name, unit in units.items()
    }
    if not failure and not (errors[0] < _SIDEBAND_TOLERANCE and errors[1] < _LEAK_TOLERANCE):
        failure = (
            f"the {line} mixer's sideband or leak does not answer to its correction; check its I and Q cables"
        )
    return Finding(plot, measured, {name: entry.value for name, entry in measured.items()}, failure=failure)


def _null(points: Array, added: Array) -> tuple[complex, float]:
    """Where a signal (repeat, shot) that is linear in `added` vanishes, and the error of that."""
    mean = points.mean(axis=0)
    slope = np.vdot(added, mean) / np.vdot(added, added)
    return complex(-mean.mean() / slope), float(
        np.sqrt(points.var(axis=0).mean() / (2 * points.size)) / abs(slope)
    )


def readout_mixer(bench: Bench) -> Finding:
    """The digitizer sees image and leak directly. Its own DC offset is there without the pump too, and so drops out."""
    tuning, added = bench.tuning, 0.1 * 1j ** np.arange(4)
    tone, oscillator = pilot(tuning, 8000), tuning.readout_lo_frequency

    def probes(frequency: float, scale: float, *beside: Pulse) -> list[Probe]:
        window = [Window(tone.start + 200, 7600, frequency)]
        return [
            ([*beside, flat("probe", "readout", tone.start, 8000, scale * extra, frequency)], window)
            for extra in added
        ]

    program = bench.program(probes(2 * oscillator - tone.frequency, tuning.tag_amplitude, tone), relax=False)
    images = bench.take(program, 1000)[..., 0]
    cancelling, image_error = _null(images, added)
    mixer = tuning.readout_mixer.changed(_without_sideband(tuning.readout_mixer, cancelling))
    program = bench.program(
        probes(oscillator, 0.5), relax=False, tuning=tuning.changed({"readout_mixer": mixer.to_dict()})
    )
    leak, leak_error = _null(
        (bench.take(program, 2000) - bench.take(program, 2000, pump=False))[..., 0], 0.5 * added
    )
    offsets = np.clip(mixer.predistort(np.array([leak]))[:, 0] + [mixer.offset_i, mixer.offset_q], -0.2, 0.2)
    found = mixer.to_dict() | {"offset_i": float(offsets[0]), "offset_q": float(offsets[1])}
    distance, size = np.abs(added - cancelling), np.abs(images.mean(axis=0)) * 1e3
    line = np.array([0, distance.max()])
    curves = [Curve("measured", distance, size), Curve("fit", line, line * size.sum() / distance.sum(), True)]
    plot = Plot("Distance of the added image from the null", "Image (mV)", curves)
    return _finding("readout", found, (image_error, leak_error), plot, None)


def qubit_mixer(bench: Bench) -> Finding:
    """The qubit is the only detector on this line: first the image is put on it, then the LO beside it."""
    tuning, frequency = bench.tuning, bench.tuning.qubit_frequency
    amplitude, mirrored = tuning.pi_amplitude / 4, 2 * tuning.qubit_lo_frequency - frequency
    length = nanoseconds(1 / (2 * 0.14 * amplitude * tuning.rabi_per_volt))  # π at 0.14 from the null
    added = np.array([complex(*pair) for pair in product(np.linspace(-0.12, 0.12, 7), repeat=2)])
    sequences = [
        [
            flat("probe", "qubit", FIRST_PULSE_NS, length, size, at)
            for size, at in ((amplitude, mirrored), (amplitude * extra, frequency))
        ]
        for extra in added
    ]
    means, sigma = bench.read([[], *sequences], 150)
    signal = along_the_change(means)
    signal = (signal[1:] - signal[0]) / sigma

    def excitation(re: float, im: float, level: float, swing: float, rate: float) -> Array:
        return level + swing * np.sin(rate * np.abs(added - complex(re, im)) * np.pi / 0.28) ** 2

    swing = signal[np.abs(signal).argmax()]
    starts = [(start.real / 2, start.imag / 2, 0, swing, rate) for start in added for rate in (0.7, 1, 1.4)]
    image = fit_curve(excitation, signal, 1, starts)
    cancelling = complex(*image.values[:2])
    distance = np.abs(added - cancelling)
    order, population = (
        np.argsort(distance),
        (np.array([signal, excitation(*image.values)]) - image.values[2]) / image.values[3],
    )
    curves = [
        Curve("measured", distance, population[0]),
        Curve("fit", distance[order], population[1, order], True),
    ]
    plot = Plot("Distance of the added image from the null", "Excited population", curves)
    if failure := doubt(image, "the qubit mixer's sideband", image.measured(0), _SIDEBAND_TOLERANCE, 8):
        return Finding(plot, failure=failure)
    mixer = tuning.qubit_mixer.changed(_without_sideband(tuning.qubit_mixer, cancelling))
    slope = np.vdot(population[1] - population[1].mean(), means[1:]) / (population[1].var() * len(added))
    for reach, detuning in ((0.015, 1.5e6), (0.004, 0.35e6)):
        mixer, error = _cancel_leak(bench, mixer, reach, detuning, means[0], slope)
    return _finding("qubit", mixer.to_dict(), (float(image.errors[:2].max()), error), plot, None)


def _cancel_leak(
    bench: Bench, mixer: Mixer, reach: float, detuning: float, ground: complex, slope: complex
) -> tuple[Mixer, float]:
    """A leak near the qubit pumps it steadily, to a population s / (1 + 2s) with s ∝ |leak|²."""
    moves = np.array([complex(*pair) for pair in product((-1, 0, 1), repeat=2)])
    found = []
    for move in moves * reach:
        moved = mixer.changed(
            {"offset_i": mixer.offset_i + move.real, "offset_q": mixer.offset_q + move.imag}
        )
        changes = {
            "qubit_mixer": moved.to_dict(),
            "qubit_lo_frequency": bench.tuning.qubit_frequency - detuning,
        }
        found.append(bench.read([[]], 1500, bench.tuning.changed(changes)))
    population = np.array([((mean[0] - ground) / slope).real for mean, _ in found])

    def pumped(i: float, q: float, level: float, strength: float) -> Array:
        saturation = abs(strength) * np.abs(moves - complex(i, q)) ** 2
        return level + saturation / (1 + 2 * saturation)

    sigma = np.array([error for _, error in found]) / abs(slope)
    fit = fit_curve(pumped, population, sigma, [(move.real / 2, move.imag / 2, 0, 0.3) for move in moves])
    i, q = np.clip(fit.values[:2], -2, 2) * reach
    return mixer.changed({"offset_i": mixer.offset_i + i, "offset_q": mixer.offset_q + q}), float(
        fit.errors[:2].max() * reach
    )
