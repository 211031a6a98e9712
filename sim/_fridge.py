"""The simulated fridge. It hears of an experiment only through the instruments, and answers only in ADC codes."""

import errno
import os
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blochscope.base import InputError
from blochscope.base._files import write_atomically
from blochscope.drivers import Wiring
from blochscope.models import Twin
from blochscope.records import RecordSpec
from blochscope.sim._device import Device
from blochscope.sim._faults import Faults
from blochscope.sim._playback import Channel, Playback
from blochscope.sim._shot_kernel import play_shots
from blochscope.sim._shot_model import Line, ShotModel, build_shot_model

_MIXER_DRIVE_DBM = 10.0
_UNLOCKED_OFFSET = 300e3
_SILENT = Channel()


@dataclass
class SourceState:
    """What a microwave source puts out."""

    frequency: float = 1e9
    power: float = -10.0
    on: bool = False


class Fridge:
    """`device` may be replaced at any time, as a real one drifts."""

    def __init__(
        self, device: Device, wiring: Wiring, seed: int | None = None, *, real_time: bool = False
    ) -> None:
        self.device, self.real_time = device, real_time
        self.seed = int(np.random.SeedSequence().generate_state(1)[0]) if seed is None else seed
        self.faults = Faults()
        self.sources = {role: SourceState() for role in ("qubit_lo", "readout_lo", "pump")}
        self.playback: Playback | None = None
        """What the AWG is playing, if anything."""
        self.truth: list[tuple[int, int, int]] | None = None
        """If made a list, it gets for each record: the shot's place in the cycle (−1 for none), and the
        qubit's level before and after its drive."""
        self._wiring = wiring
        self._rng = np.random.default_rng(self.seed)
        self._levels = np.zeros(len(device.qubits), np.int64)
        self._position, self._drift = 0, 0.0
        self._last_chain = (0.0, 0j)
        self._model: tuple[tuple[Any, ...], ShotModel] | None = None

    def inject(self, kind: str, *, after: int = 0, lasting: bool = False, size: float | None = None) -> None:
        """Bring on one of `FAULTS` after so many more shots.

        An event, such as an overflow, happens once unless it is `lasting`. A condition, such as clipping,
        holds until `mend`. `size` is the rate of `phase_drift` in rad/s, the length of `disk_stall` in s,
        or the gain that causes `clipping`.
        """
        self.faults.inject(kind, after, lasting, size)

    def mend(self, kind: str | None = None) -> None:
        """End one fault, or all."""
        self.faults.clear(kind)
        if kind in ("phase_drift", None):
            self._drift = 0.0

    def write_file(self, path: Path, content: bytes) -> None:
        """A disk with this fridge's faults, for the `write_file` of `acquire`."""
        if self.faults.active("disk_full"):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))
        if stall := self.faults.strike("disk_stall"):
            time.sleep(stall.size or 5.0)
        write_atomically(path, content)

    def reseed(self, resumptions: int) -> None:
        """Noise that no earlier part of a resumed run has had, even from the same seed."""
        self._rng = np.random.default_rng([self.seed, resumptions, *self._rng.integers(2**32, size=2)])

    def play(self, playback: Playback | None, *, restart: bool = True) -> None:
        """The AWG starts, changes its outputs or stops."""
        self.playback = playback
        if restart:
            self._position = 0

    def record(
        self, codes: NDArray[Any], records: int, bits: int, input_range: float, *, interleaved: bool
    ) -> float:
        """Fill a digitizer's buffer with the next shots. Returns the fridge's time that they took, in s."""
        playback = self.playback
        assert playback is not None
        model = self._shot_model(playback, len(codes) // (2 * records))
        if len(self._levels) != len(model.rates):
            self._levels = np.zeros(len(model.rates), np.int64)
        slots, real = np.arange(records), np.ones(records, bool)
        if missed := self.faults.strike("missed_trigger", records - 1):
            at = max(missed.due - self.faults.shots, 0)
            slots, real = np.insert(slots, at, -1), np.append(real, True)
        if extra := self.faults.strike("extra_trigger", records - 1):
            real[max(extra.due - self.faults.shots, 0)] = False
        shots = np.where(real, (self._position + np.cumsum(real) - 1) % len(playback.triggers), -1)
        seconds = real.sum() * playback.length / len(playback.triggers) * 1e-9
        if drift := self.faults.active("phase_drift"):
            self._drift += (drift.size or 0.02) * seconds
        efficiency, volts = self._last_chain = self._chain()
        gain = volts * (2**bits - 1) / (2 * input_range)
        levels = play_shots(
            model, shots, self._levels, efficiency, gain, bits, codes, slots, records, interleaved, self._rng
        )
        self._position += int(real.sum())
        self.faults.shots += int(real.sum())
        if self.truth is not None:
            self.truth.extend(map(tuple, np.column_stack([shots, levels])[slots >= 0].tolist()))
        return float(seconds)

    def twin(
        self, spec: RecordSpec, *, drive_start: int, drive_frequency: float, tone_frequency: float,
        drive_phase: float = 0.0, assumed_delay: float,
    ) -> Twin:  # fmt: skip
        """The true twin of the weak measurement last played, for records of `spec` demodulated as stated."""
        if self._model is None:
            raise InputError("The fridge has played nothing yet.")
        device, playback, drive, readout = self._model[0][:4]
        span = round(spec.bins * spec.dt * 1e9)
        start = max(playback.spans(), key=lambda shot: readout.i.last_sound(*shot))[0]

        def played(line: Line, frequency: float) -> NDArray[np.complex64]:
            whole = (
                line.signal(start, start + drive_start + span)
                * line.carrier(frequency, drive_start + span).conj()
            )
            return whole[drive_start:]

        tone = complex(played(readout, tone_frequency).mean())
        rabi = (
            (played(drive, drive_frequency) * np.exp(1j * drive_phase))
            .real.reshape(spec.bins, -1)
            .mean(axis=1)
        )
        rabi[[0, -1]] *= 1 / (
            1 - 0.625e-9 / spec.dt
        )  # The outer halves of 5 ns ramps lie outside the record.
        level = float(np.abs(rabi).mean())
        efficiency, volts = self._last_chain
        slip = (
            2
            * np.pi
            * (tone_frequency - readout.lo_frequency)
            * (round(assumed_delay * 1e9) - device.delay_ns)
            * 1e-9
        )
        twin = Twin(
            kappa_hz=device.qubit.kappa,
            chi_hz=device.qubit.chi,
            tone_hz=abs(tone) * device.tone_per_volt,
            efficiency=efficiency,
            rabi_hz=level * device.rabi_per_volt * np.cos(drive_phase),
            rabi_y_hz=level * device.rabi_per_volt * np.sin(drive_phase),
            profile=tuple(rabi / level) if np.ptp(rabi) > 0.03 * level else (1.0,),
            tone_detuning_hz=device.qubit.resonator_frequency - tone_frequency,
            relaxation_rate=1 / device.qubit.t1,
            pure_dephasing_rate=device.pure_dephasing_rate,
            pulse_lag=spec.pulse_lag,
            noise=abs(volts) / np.sqrt(2e9 * spec.dt) * (1 - spec.pole),
            angle=np.angle(volts * tone) + slip,
            mirrored=True,
            whitening=(spec.pole,) if spec.pole else (),
        )
        outgoing = np.sqrt(2e-9 * np.pi * efficiency * twin.kappa_hz) * (
            1j * twin.tone_hz / twin.kappa_hz + twin.reference_field
        )
        offset = abs(volts) * np.exp(1j * twin.angle) * np.conj(outgoing)
        detuning = device.qubit_frequency - twin.stark_shift_hz - drive_frequency
        return twin.changed({"offset": (offset.real, offset.imag), "detuning_hz": detuning})

    def _conversion(self, role: str) -> float:
        source = self.sources[role]
        return min(10 ** ((source.power - _MIXER_DRIVE_DBM) / 20), 1.0) if source.on else 0.0

    def _chain(self) -> tuple[float, complex]:
        """η, and the complex volts at the digitizer of a unit of noise."""
        device, pump = self.device, self.sources["pump"]
        twpa, pumped = device.twpa, pump.on and not self.faults.active("dead_pump")
        power = twpa.best_power + 2 * twpa.headroom_db if self.faults.active("gain_collapse") else pump.power
        gain, noise = twpa.response(pump.frequency, power if pumped else None)
        best_gain, best_noise = twpa.response(twpa.best_frequency, twpa.best_power)
        volts = (
            device.noise
            * np.sqrt(2 * gain * noise / (best_gain * best_noise))
            * max(self._conversion("readout_lo"), 0.05)
        )
        if clipping := self.faults.active("clipping"):
            volts *= clipping.size or 5.0
        phase = (
            device.phase + self._drift - 2 * np.pi * self.sources["readout_lo"].frequency * device.cable_delay
        )
        return min(device.efficiency * best_noise / noise, 1.0), complex(volts * np.exp(1j * phase))

    def _shot_model(self, playback: Playback, samples: int) -> ShotModel:
        device = self.device
        if self.faults.active("absent_qubit"):
            device = device.changed({"qubit.chi": 0, "rabi_per_volt": 0})
        lines = []
        for name in ("qubit", "readout"):
            i, q = (
                playback.channels.get(number, _SILENT) for number in getattr(self._wiring, f"{name}_channels")
            )
            frequency, conversion = self.sources[f"{name}_lo"].frequency, self._conversion(f"{name}_lo")
            if name == "qubit" and self.faults.active("lo_unlock"):
                frequency += _UNLOCKED_OFFSET
            if name == "readout" and self.faults.active("unplugged_cable"):
                conversion = 0.0
            lines.append(Line(i, q, getattr(device, f"{name}_mixer"), frequency, conversion))
        key = (device, playback, *lines, samples)
        if self._model is None or self._model[0] != key:
            self._model = (key, build_shot_model(device, playback, lines[0], lines[1], samples))
        return self._model[1]
