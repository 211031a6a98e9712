"""The hidden truth of a simulated fridge. Only tests, benchmarks and the demo's overlay may look at it."""

import math

import numpy as np
from pydantic import Field

from blochscope.base._settings import Settings
from blochscope.base._units import DBm, Hertz, Radians, Seconds, Volts


class Qubit(Settings):
    """A two-level qubit with its readout resonator."""

    resonator_frequency: Hertz = Field(default=6.679e9, gt=0)
    kappa: Hertz = Field(default=1.56e6, gt=0)
    chi: Hertz = 0.47e6
    t1: Seconds = Field(default=61e-6, gt=0)
    thermal: float = Field(default=0.01, ge=0, le=0.5)
    """Population of e at rest."""
    zz: Hertz = 0.0
    """How far this neighbour in e shifts the measured qubit."""


class MixerError(Settings):
    """The mixer puts out (I − offset_i) + i·gain·exp(i·phase)·(Q − offset_q)."""

    offset_i: Volts = 0.0
    offset_q: Volts = 0.0
    gain: float = 1.0
    phase: Radians = 0.0

    @property
    def q_port(self) -> complex:
        """What 1 V at the Q port becomes."""
        return 1j * self.gain * complex(math.cos(self.phase), math.sin(self.phase))


class Twpa(Settings):
    """Gain grows with the pump until the amplifier's own noise outweighs it; a little higher, it collapses."""

    best_frequency: Hertz = 7.42e9
    best_power: DBm = 16.5
    bandwidth: Hertz = Field(default=120e6, gt=0)
    gain_db: float = Field(default=20.0, gt=0)
    later_noise: float = Field(default=25.0, gt=0)
    """Of the HEMT and all after it, in quanta."""
    headroom_db: float = 1.3
    """From `best_power` to the collapse."""

    def response(self, frequency: float, power: float | None) -> tuple[float, float]:
        """Power gain, and total noise at the input in quanta. A `power` of None is a pump that is off."""
        if power is None:
            return 1.0, 1 + self.later_noise
        excess = power - self.best_power
        if excess > self.headroom_db:
            return 3.0, 10 + self.later_noise / 3
        matching = math.exp(-(((frequency - self.best_frequency) / self.bandwidth) ** 2) / 2)
        gain = 10 ** (self.gain_db * 10 ** (excess / 10) * matching / 10)
        # This steepness puts the least total noise at `best_power`.
        steepness = (
            self.later_noise / 10 ** (self.gain_db / 10) * self.gain_db * (math.log(10) / 10) ** 2 / 0.2
        )
        return gain, 1.2 + 0.2 * math.exp(steepness * excess) + self.later_noise / gain


class Device(Settings):
    """The defaults are the chip of Koolstra et al. on a plausible rack."""

    qubit_frequency: Hertz = 5.473e9
    t2: Seconds = Field(default=70e-6, gt=0)
    qubit: Qubit = Qubit()
    neighbours: tuple[Qubit, ...] = (
        Qubit(resonator_frequency=6.622e9, kappa=1.45e6, chi=0.52e6, t1=55e-6, zz=60e3),
        Qubit(resonator_frequency=6.741e9, kappa=1.68e6, chi=0.5e6, t1=48e-6, zz=45e3),
    )
    rabi_per_volt: Hertz = 250e6 / 3
    tone_per_volt: Hertz = 34e6
    """ε/2π of the qubit's resonator for 1 V at the AWG."""
    efficiency: float = Field(default=0.188, gt=0, le=1)
    """η with the pump at its best."""
    noise: Volts = Field(default=0.06, gt=0)
    """RMS of one channel's samples with the pump at its best."""
    phase: Radians = 0.7
    cable_delay: Seconds = Field(default=240e-9, ge=0)
    trigger_offset: Seconds = Field(default=40e-9, ge=0)
    """How late the digitizer begins its record."""
    qubit_mixer: MixerError = MixerError(offset_i=0.004, offset_q=-0.003, gain=1.03, phase=0.04)
    readout_mixer: MixerError = MixerError(offset_i=-0.005, offset_q=0.002, gain=0.97, phase=-0.03)
    twpa: Twpa = Twpa()

    @property
    def qubits(self) -> tuple[Qubit, ...]:
        """The measured qubit, then its neighbours."""
        return (self.qubit, *self.neighbours)

    @property
    def pure_dephasing_rate(self) -> float:
        """1/T2 − 1/(2 T1) in 1/s."""
        return max(1 / self.t2 - 0.5 / self.qubit.t1, 0.0)

    @property
    def delay_ns(self) -> int:
        """Where in a record the start of its shot arrives."""
        return max(round((self.cable_delay - self.trigger_offset) * 1e9), 0)


def random_device(seed: int) -> Device:
    """The qubit within ±20 MHz and the resonators within ±5 MHz of design; all else within a factor of 1.5."""
    rng, design = np.random.default_rng(seed), Device()

    def near(value: float) -> float:
        return value * 1.5 ** rng.uniform(-1, 1)

    def qubit(planned: Qubit) -> Qubit:
        varied = {name: near(getattr(planned, name)) for name in ("kappa", "chi", "t1", "thermal", "zz")}
        return Qubit(resonator_frequency=planned.resonator_frequency + rng.uniform(-5e6, 5e6), **varied)

    def mixer() -> MixerError:
        i, q, gain, phase = rng.uniform(-1, 1, 4) * [0.01, 0.01, 0.07, 0.09]
        return MixerError(offset_i=i, offset_q=q, gain=1 + gain, phase=phase)

    measured = qubit(design.qubit)
    scaled = ("rabi_per_volt", "tone_per_volt", "efficiency", "noise", "cable_delay", "trigger_offset")
    return Device(
        qubit_frequency=design.qubit_frequency + rng.uniform(-20e6, 20e6),
        t2=min(near(design.t2), 2 * measured.t1),
        qubit=measured,
        neighbours=tuple(map(qubit, design.neighbours)),
        phase=rng.uniform(-np.pi, np.pi),
        qubit_mixer=mixer(),
        readout_mixer=mixer(),
        twpa=Twpa(
            best_frequency=design.twpa.best_frequency + rng.uniform(-100e6, 100e6),
            best_power=design.twpa.best_power + rng.uniform(-1.5, 1.5),
            bandwidth=near(design.twpa.bandwidth),
            later_noise=near(design.twpa.later_noise),
        ),
        **{name: near(getattr(design, name)) for name in scaled},
    )
