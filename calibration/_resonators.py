"""Routines for the resonators, which are measured in reflection. Frequencies in the fits are in MHz."""

import numpy as np

from blochscope.acquisition._demodulation import Window
from blochscope.calibration._bench import Bench, Probe
from blochscope.calibration._results import Array, Curve, Finding, Fit, Measured, Plot, doubt, fit_curve
from blochscope.sequences import Tuning
from blochscope.sequences._pulses import flat
from blochscope.sequences._tuning import GATE_NS
from blochscope.sequences._weak_measurement import FIRST_PULSE_NS

_SETTLE_NS, _LISTEN_NS = 2000, 2400
_SEARCH_MHZ = 9.0
_MODEL_ERROR = 0.01
"""Of the signal: the tails of the other resonators, and the few shots in which a qubit is excited."""


def _probe(start: int, frequencies: Array, tuning: Tuning) -> Probe:
    tones = [
        flat("probe", "readout", start, _SETTLE_NS + _LISTEN_NS, tuning.readout_amplitude, f)
        for f in frequencies
    ]
    return tones, [Window(start + _SETTLE_NS, _LISTEN_NS, frequency) for frequency in frequencies]


def _reflection(offsets: Array, centre: float, kappa: float, depth: float) -> Array:
    return 1 - depth * kappa / (abs(kappa) / 2 + 1j * (offsets - centre))


def _background(offsets: Array, size: float, phase: float, slope: float) -> Array:
    return size * np.exp(1j * (phase + slope * offsets))


def _fit_resonance(offsets: Array, signal: Array, sigma: float, kappa: float) -> tuple[Fit, Array]:
    def model(centre: float, width: float, depth: float, *background: float) -> Array:
        return _reflection(offsets, centre, width, depth) * _background(offsets, *background)

    phase = np.angle(signal[:3].sum() + signal[-3:].sum())
    fit = fit_curve(
        model, signal, np.hypot(sigma, _MODEL_ERROR), [(at, kappa, 1, 1, phase, 0) for at in offsets]
    )
    return fit, model(*fit.values)


def _phase_curves(label: str, offsets: Array, signal: Array, fitted: Array) -> list[Curve]:
    smooth = np.unwrap(np.angle(fitted / fitted[0]))
    return [
        Curve(label, offsets, smooth + np.angle(signal / fitted)),
        Curve(f"{label}, fit", offsets, smooth, True),
    ]


def resonator(bench: Bench) -> Finding:
    """Each resonance with its qubit in g, and its width. The readout goes χ below it, midway to that of e."""
    tuning, offsets = bench.tuning, np.linspace(-_SEARCH_MHZ, _SEARCH_MHZ, 61)
    expected = np.array(tuning.readout_frequencies) + tuning.chi
    points = bench.take(
        bench.program([_probe(FIRST_PULSE_NS, expected + at * 1e6, tuning) for at in offsets]), 60
    )
    measured, curves, failures, found = {}, [], [], []
    for index, column in enumerate(points.transpose(2, 0, 1)):
        name, size = f"neighbour_{index}" if index else "resonator", np.abs(column.mean(axis=0)).mean()
        signal, sigma = (
            column.mean(axis=0) / size,
            np.sqrt(column.var(axis=0).mean() / (2 * len(column))) / size,
        )
        fit, fitted = _fit_resonance(offsets, signal, sigma, tuning.kappa / 1e6)
        centre = measured[f"{name}_frequency_in_g"] = fit.measured(0, "Hz", 1e6, expected[index])
        measured[f"{name}_width"] = fit.measured(1, "Hz", 1e6)
        curves += _phase_curves(name.replace("_", " "), offsets, signal, fitted)
        found.append(round(centre.value - tuning.chi, -3))
        if (
            abs(fit.values[0]) > _SEARCH_MHZ - 1
            or not fit.values[2] > 10 * fit.errors[2]
            or fit.values[1] <= 0
        ):
            failures.append(
                f"no resonance lies within {_SEARCH_MHZ - 1:g} MHz of {expected[index] / 1e9:.4f} GHz"
            )
        failures.append(doubt(fit, f"the {name}'s frequency", centre, 50e3) or "")
    changes = {"resonator_frequency": found[0], "neighbour_frequencies": found[1:]}
    plot = Plot("Frequency from the expected one (MHz)", "Phase (rad)", curves)
    return Finding(plot, measured, changes, failure=next(filter(None, failures), None))


def dispersive(bench: Bench) -> Finding:
    """κ and χ, from the resonance with the qubit heralded in g, and then turned to e."""
    tuning = bench.tuning
    width = bench.measured.get("resonator_width", Measured(tuning.kappa, 0)).value / 1e6
    offsets = np.linspace(-1, 1, 25) * (1.5 * width + 2 * abs(tuning.chi) / 1e6)

    def probes(free: int) -> list[Probe]:
        tones = [
            _probe(free + GATE_NS, np.array([tuning.resonator_frequency + at * 1e6]), tuning)
            for at in offsets
        ]
        return [
            ([bench.turn(free, angle), *pulses], windows) for angle in (0, np.pi) for pulses, windows in tones
        ]

    mean, variance, _ = bench.heralded(probes, 250)
    size = np.abs(mean).mean()
    signal, sigma = mean.reshape(2, -1) / size, np.sqrt(variance.reshape(2, -1) / 2) / size
    # The field trails a decay by about 2/κ.
    surviving = np.exp(-((_SETTLE_NS + _LISTEN_NS / 2) * 1e-9 - 1 / (np.pi * width * 1e6)) / tuning.t1)

    def model(centre: float, kappa: float, chi: float, depth: float, *background: float) -> Array:
        ground, excited = (_reflection(offsets, centre + sign * chi, kappa, depth) for sign in (1, -1))
        return np.array([ground, ground + surviving * (excited - ground)]) * _background(offsets, *background)

    start = _fit_resonance(offsets, signal[0], float(sigma.mean()), width)[0].values
    starts = [(start[0] - chi, start[1], chi, *start[2:]) for chi in np.linspace(-2, 2, 41) * width]
    fit = fit_curve(model, signal, np.hypot(sigma, _MODEL_ERROR / 2), starts)
    measured = {name: fit.measured(index, "Hz", 1e6) for index, name in ((1, "kappa"), (2, "chi"))}
    measured["resonator_frequency"] = fit.measured(0, "Hz", 1e6, tuning.resonator_frequency)
    curves = [
        c
        for parts in zip("ge", signal, model(*fit.values), strict=True)
        for c in _phase_curves(parts[0], offsets, *parts[1:])
    ]
    failure = doubt(fit, "χ", measured["chi"], 0.02 * abs(measured["chi"].value))
    failure = failure or doubt(fit, "κ", measured["kappa"], 0.02 * measured["kappa"].value)
    changes = {name: round(entry.value, -2) for name, entry in measured.items()}
    return Finding(
        Plot("Frequency from the readout's (MHz)", "Phase (rad)", curves), measured, changes, failure=failure
    )
