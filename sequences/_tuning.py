"""What is believed of the chip and the rack: the numbers that turn physical requests into volts and hertz."""

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from blochscope.base._settings import Settings
from blochscope.base._units import DBm, Hertz, Radians, Seconds, Volts

GATE_NS = 30
WEIGHT_NS = 40


class Mixer(Settings):
    """Corrections for a mixer whose output is I + i·gain·exp(i·phase)·Q, and which leaks its LO."""

    offset_i: Volts = Field(default=0.0, ge=-0.2, le=0.2)
    """The DC voltage that cancels the leak."""
    offset_q: Volts = Field(default=0.0, ge=-0.2, le=0.2)
    gain: float = Field(default=1.0, ge=0.5, le=2)
    phase: Radians = Field(default=0.0, ge=-0.7, le=0.7)

    def predistort(self, wanted: NDArray[np.complex64]) -> NDArray[np.float32]:
        """The (I/Q, sample) voltages that leave the mixer as `wanted`. The offsets go to the AWG as DC."""
        i = wanted.real + wanted.imag * np.float32(np.tan(self.phase))
        return np.stack([i, wanted.imag / np.float32(self.gain * np.cos(self.phase))])


class Tuning(Settings):
    """Design values from `station.yaml`, or measured ones from a calibration. The defaults are the paper's."""

    qubit_frequency: Hertz = Field(default=5.473e9, gt=0)
    """With an empty resonator."""
    pi_amplitude: Volts = Field(default=0.4, gt=0)
    """Peak of the 30 ns raised-cosine pulse that takes g to e."""
    t1: Seconds = Field(default=61e-6, gt=0)
    resonator_frequency: Hertz = Field(default=6.679e9, gt=0)
    """Midway between the resonances for g and e."""
    kappa: Hertz = Field(default=1.56e6, gt=0)
    chi: Hertz = 0.47e6
    one_photon_amplitude: Volts = Field(default=0.0268, gt=0)
    """Of a tone at `resonator_frequency` that holds one photon in the resonator."""
    stark_shift_per_photon: Hertz = 0.4392e6
    """How far one photon lowers the frequency of the qubit's coherence."""
    neighbour_frequencies: tuple[Hertz, ...] = Field(default=(6.622e9, 6.741e9), max_length=7)
    """Of the neighbours' resonators."""
    readout_amplitude: Volts = Field(default=0.1, gt=0)
    """Of each readout tone."""
    readout_duration: Seconds = Field(default=1.2e-6, ge=2e-7, le=2e-5)
    readout_weights: tuple[tuple[tuple[float, float], ...], ...] = ()
    """For each qubit, (re, im) of the weight of each 40 ns of readout. Empty for a plain average."""
    tag_amplitude: Volts = Field(default=0.3, gt=0)
    """Of the burst by which each shot names itself in its record."""
    tag_detuning: Hertz = 25e6
    """Of that burst from the resonator."""
    signal_delay: Seconds = Field(default=200e-9, ge=0, le=5e-6)
    """From the digitizer's trigger to the arrival of what the AWG played with it."""
    digitizer_range: Volts = Field(default=0.4, gt=0)
    qubit_lo_frequency: Hertz = Field(default=5.415e9, gt=0)
    qubit_lo_power: DBm = 13.0
    readout_lo_frequency: Hertz = Field(default=6.83e9, gt=0)
    readout_lo_power: DBm = 13.0
    pump_frequency: Hertz = Field(default=7.42e9, gt=0)
    pump_power: DBm = 16.5
    qubit_mixer: Mixer = Mixer()
    readout_mixer: Mixer = Mixer()

    @property
    def rabi_per_volt(self) -> float:
        """Ω/2π in Hz for a steady drive of 1 V. A raised cosine has half the area of its peak."""
        return 1 / (self.pi_amplitude * GATE_NS * 1e-9)

    @property
    def readout_frequencies(self) -> tuple[float, ...]:
        """Of the qubit's resonator, then of its neighbours'."""
        return (self.resonator_frequency, *self.neighbour_frequencies)
