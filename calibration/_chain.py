"""Routines for the way from the AWG to the digitizer: timing, the TWPA and the input range."""

import copy

import numpy as np

from blochscope.acquisition._demodulation import Window
from blochscope.acquisition._stream import capture
from blochscope.calibration._bench import Bench
from blochscope.calibration._results import Array, Curve, Finding, Measured, Plot, doubt, fit_curve
from blochscope.sequences import Pulse, Tuning
from blochscope.sequences._pulses import flat, readout_tones
from blochscope.sequences._weak_measurement import FIRST_PULSE_NS

_BIN_NS, _PULSE_NS, _LONGEST_DELAY_NS = 8, 800, 3000
_PUMP_COLUMNS, _PUMP_STEP_DB, _LEAST_GAIN_DB = 16, 0.5, 3.0
_MOST_CLIPPING = 1e-4


def pilot(tuning: Tuning, length: int, shift: float = 0.0) -> Pulse:
    """A strong tone that misses the resonators."""
    frequency = tuning.resonator_frequency + tuning.tag_detuning + shift
    return flat("pilot", "readout", FIRST_PULSE_NS, length, tuning.tag_amplitude, frequency)


def _roomy(bench: Bench) -> Tuning:
    """With a range that an untuned amplifier does not overfill."""
    ranges = bench.rack.digitizer.ranges
    return bench.tuning.changed({"digitizer_range": next((size for size in ranges if size >= 1), ranges[-1])})


def timing(bench: Bench) -> Finding:
    """When a pulse arrives in the record; and the cable's delay, from how its phase turns with the LO."""
    tuning = _roomy(bench).changed({"signal_delay": 0})
    count = (_LONGEST_DELAY_NS + _PULSE_NS) // _BIN_NS
    traces = []
    for shift in (0.0, 0.2e6, 2e6):
        pulse = pilot(tuning, _PULSE_NS, shift)
        moved = tuning.changed({"readout_lo_frequency": tuning.readout_lo_frequency + shift})
        probe = ([pulse], [Window(pulse.start, _BIN_NS, pulse.frequency, count)])
        traces.append(bench.take(bench.program([probe], relax=False, tuning=moved), 3000)[:, 0].mean(axis=0))
    width = _PULSE_NS // _BIN_NS
    sums = [np.convolve(trace, np.ones(width) / width, "valid") for trace in traces]
    first = int(np.abs(sums[0]).argmax())
    height = np.array([part[first] for part in sums])
    trace, time = traces[0] / height[0], np.arange(count) * _BIN_NS
    sigma = float(np.std(np.diff(trace.imag)) / np.sqrt(2))
    data = Curve("mean record", time + _BIN_NS / 2, trace.real)
    if sigma > np.sqrt(width) / 10:
        cause = "no pulse reaches the digitizer; a cable of the readout line may be unplugged, or the readout LO dead"
        return Finding(Plot("Time (ns)", "Signal (relative)", [data]), failure=cause)

    def box(delay: float, size: float) -> Array:
        return size * (
            np.clip((time - delay) / _BIN_NS + 1, 0, 1)
            - np.clip((time - delay - _PULSE_NS) / _BIN_NS + 1, 0, 1)
        )

    # Real edges are not square, so they are not held to the noise alone.
    fit = fit_curve(
        box, trace.real, np.hypot(sigma, 0.03), [((first + part) * _BIN_NS, 1) for part in (-0.5, 0.1, 0.5)]
    )
    coarse = -np.angle(height[1] / height[0]) / (2 * np.pi * 0.2e6)
    cable = coarse - np.angle(height[2] / height[0] * np.exp(2j * np.pi * 2e6 * coarse)) / (2 * np.pi * 2e6)
    arrival, cable_error = fit.measured(0, "s", 1e-9), sigma * np.sqrt(2 / width) / (2 * np.pi * 2e6)
    measured = {
        "signal_delay": arrival,
        "cable_delay": Measured(float(cable), float(cable_error), "s"),
        "trigger_offset": Measured(
            float(cable - arrival.value), float(np.hypot(cable_error, arrival.error)), "s"
        ),
    }
    plot = Plot("Time (ns)", "Signal (relative)", [data, Curve("fit", data.x, box(*fit.values), True)])
    changes = {"signal_delay": max(round(arrival.value, 9), 0)}
    return Finding(plot, measured, changes, failure=doubt(fit, "the pulse's arrival", arrival, 4e-9))


def twpa(bench: Bench) -> Finding:
    """The gain in signal to noise over the pump's frequency and power, and the best point with room on both sides."""
    tuning, limits = _roomy(bench), bench.rack.limits
    pulse = pilot(tuning, 4200)
    program = bench.program(
        [([pulse], [Window(pulse.start + 200, 80, pulse.frequency, 50)])], relax=False, tuning=tuning
    )

    def signal_to_noise(
        frequency: float, power: float, repeats: int = 300, *, pump: bool = True
    ) -> tuple[float, float]:
        pumped = copy.copy(program)
        pumped.tuning = tuning.changed({"pump_frequency": frequency, "pump_power": power})
        points = bench.take(pumped, repeats, pump=pump)[:, 0]
        ratio = float(abs(points.mean()) ** 2 / points.var(axis=0).mean())
        return 10 * np.log10(ratio), 4.34 * np.sqrt((1 + 2 / ratio) / points.size)

    frequencies = np.linspace(*limits.pump_frequency, _PUMP_COLUMNS).round(-5)
    lowest = min(bench.rack.tuning.pump_power, limits.pump_power) - 4
    powers = np.arange(lowest, min(limits.pump_power, lowest + 10) + 1e-6, _PUMP_STEP_DB)
    unpumped, unpumped_error = signal_to_noise(frequencies[0], lowest, 3000, pump=False)
    gains = np.full((len(powers), len(frequencies)), np.nan)
    for column, frequency in enumerate(frequencies):
        for row, power in enumerate(powers):
            gains[row, column] = signal_to_noise(frequency, power)[0] - unpumped
            if gains[row, column] < np.nanmax(gains[:, column]) - 2:
                break  # The amplifier is past its best, and more power could only harm it.
    steady = np.nan_to_num(np.min([gains[:-2], gains[1:-1], gains[2:]], axis=0), nan=-np.inf)
    row, column = np.unravel_index(steady.argmax(), steady.shape)
    frequency, power = float(frequencies[column]), float(powers[row + 1])
    best, error = signal_to_noise(frequency, power, 3000)
    gain = Measured(float(best - unpumped), float(np.hypot(error, unpumped_error)), "dB")
    image = (frequencies / 1e9, powers, gains, "Gain in signal to noise (dB)")
    chosen = Curve("working point", np.array([frequency / 1e9]), np.array([power]))
    dead = f"the TWPA gives no gain ({gain.value:.1f} dB at best); its pump is probably dead or unplugged"
    return Finding(
        Plot("Pump frequency (GHz)", "Pump power (dBm)", [chosen], image),
        {"snr_gain": gain},
        {"pump_frequency": frequency, "pump_power": power},
        failure=dead if gain.value < _LEAST_GAIN_DB else None,
    )


def digitizer_range(bench: Bench) -> Finding:
    """The smallest input range at which the strongest tones hardly clip."""
    ranges, fractions = bench.rack.digitizer.ranges, []
    pulse = pilot(bench.tuning, 2000)
    probe = (
        [pulse, *readout_tones("readout", pulse.end, bench.tuning)],
        [Window(pulse.start, 4000, pulse.frequency)],
    )
    for size in ranges:
        program = bench.program([probe], relax=False, tuning=bench.tuning.changed({"digitizer_range": size}))
        fractions.append(capture(bench.rack, program, 8 * program.raw.records, poll=bench.poll)[1])
    best = next(
        (index for index, fraction in enumerate(fractions) if fraction <= _MOST_CLIPPING), len(ranges) - 1
    )
    plot = Plot(
        "Input range (V)", "Fraction clipped", [Curve("measured", np.array(ranges), np.array(fractions))]
    )
    samples = 32 * program.raw.samples
    clipping = Measured(fractions[best], float(np.sqrt(fractions[best] * samples + 1) / samples))
    failure = (
        "the signal clips even in the widest range; attenuate it"
        if clipping.value > 10 * _MOST_CLIPPING
        else None
    )
    return Finding(plot, {"clipping": clipping}, {"digitizer_range": ranges[best]}, failure=failure)
