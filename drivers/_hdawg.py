"""The Zurich Instruments HDAWG, through zhinst-qcodes and zhinst-toolkit."""

import time
from typing import Any

import numpy as np
from qcodes.instrument import Instrument
from zhinst import qcodes as zi
from zhinst.toolkit import Waveforms as WaveMemory

from blochscope.base import InputError, InstrumentError
from blochscope.drivers._awg import UploadError
from blochscope.drivers._config import Wiring
from blochscope.drivers._seqc import sequencer_program
from blochscope.sequences._pulses import LINES, Line
from blochscope.sequences._waveforms import MARKER_NS, Track, Waveforms

_CLOCK, _DIVIDER = 2e9, 1  # 2 GS/s halved: a direct clock of 1 GS/s is not documented.
_RANGES = (0.2, 0.4, 0.6, 0.8, 1.0, 2.0)
_SOURCE_MARKER, _SOURCE_SEQUENCER_TRIGGER_2 = 4, 1


class HDAWG(Instrument):
    """An HDAWG on a LabOne data server, in a session of its own that ends when it is closed.

    `connection` stands in for the data server. `device` is the zhinst-qcodes instrument.
    """

    def __init__(
        self,
        name: str,
        serial: str,
        host: str = "localhost",
        port: int = 8004,
        connection: Any = None,
        **kwargs: Any,
    ) -> None:
        session = zi.ZISession(host, port, connection=connection, new_session=True)
        # A session is named by the count of those that exist, so a later one could take this one's name.
        session.remove_instance(session)
        self.device = session.connect_device(serial, name=f"{name}_labone")
        super().__init__(name, **kwargs)
        self.add_parameter("sample_clock", unit="Hz", get_cmd=self.device.system.clocks.sampleclock.freq)

    def get_idn(self) -> dict[str, str | None]:
        return self.device.get_idn()

    def close(self) -> None:
        if hasattr(self, "device"):
            self.device.close()
        super().close()


class HDAWGPlayer:
    """One sequencer core for each line.

    The marker of the readout's I channel triggers the digitizer. That of its Q channel is cabled back
    to trigger input 1, so that both cores start on the same edge.
    """

    def __init__(self, instrument: Instrument, wiring: Wiring) -> None:
        # zhinst-qcodes mirrors the toolkit's device, and only the toolkit takes a node by its path.
        self._device = getattr(instrument, "device", instrument)._tk_object
        self._external_reference = wiring.reference == "external"
        self._cores: dict[Line, int] = {}
        for line, (i, q) in zip(LINES, (wiring.qubit_channels, wiring.readout_channels), strict=True):
            if i % 2 == 0 or q != i + 1 or q > 2 * len(self._device.awgs):
                raise InputError(
                    f"wiring.{line}_channels: an HDAWG core plays [1, 2], [3, 4], [5, 6] or [7, 8], not [{i}, {q}]."
                )
            self._cores[line] = i // 2

    def load(self, waveforms: Waveforms) -> None:
        self.stop()
        self._set_clock()
        for line, core in self._cores.items():
            track = waveforms.tracks[line]
            full_scale = next(size for size in _RANGES if size >= max(track.peak, _wave_peak(track)))
            for channel, offset in enumerate((track.mixer.offset_i, track.mixer.offset_q), 2 * core):
                self._set(self._device.sigouts[channel].range, full_scale)
                self._set(self._device.sigouts[channel].offset, offset, tolerance=2e-4)
                self._set(self._device.awgs[core].outputs[channel % 2].amplitude, 1.0)
                self._set(self._device.awgs[core].outputs[channel % 2].modulation.mode, 0)
            self._upload(core, track, waveforms.period, full_scale, leads=line == "readout")
        triggers, leader = self._device.triggers, self._cores["readout"]
        self._set(triggers.out[2 * leader].source, _SOURCE_MARKER)
        self._set(triggers.out[2 * leader + 1].source, _SOURCE_SEQUENCER_TRIGGER_2)
        self._set(triggers.in_[0].level, 0.5, tolerance=0.05)

    def start(self) -> None:
        for channel in self._channels():
            self._set(self._device.sigouts[channel].on, 1)
        for line in LINES:  # The qubit's core must be waiting before the readout's gives the start.
            self._device.awgs[self._cores[line]].enable_sequencer(single=True)

    def stop(self) -> None:
        for channel in self._channels():
            self._set(self._device.sigouts[channel].on, 0)
        for core in self._cores.values():
            self._device.awgs[core].enable(0, deep=True)

    def _channels(self) -> list[int]:
        return [2 * core + half for core in self._cores.values() for half in (0, 1)]

    def _set(self, node: Any, value: float, tolerance: float = 1e-6) -> None:
        if abs((found := node(value, deep=True, enum=False)) - value) > tolerance:
            raise InstrumentError(f"awg: {node} was set to {value:g} but reads back {found:g}.")

    def _set_clock(self) -> None:
        system = self._device.system
        self._set(system.awg.channelgrouping, 0)
        self._set(system.clocks.referenceclock.source, int(self._external_reference))
        self._set(system.clocks.sampleclock.freq, _CLOCK, tolerance=1)
        deadline = time.monotonic() + 5
        while system.clocks.sampleclock.status(enum=False):
            if time.monotonic() > deadline:
                raise InstrumentError("awg: the sample clock does not lock. Check the 10 MHz reference.")
            time.sleep(0.02)

    def _upload(self, core: int, track: Track, period: int, full_scale: float, *, leads: bool) -> None:
        awg = self._device.awgs[core]
        source, table = sequencer_program(track, period, leads=leads)
        try:
            elf, result = awg.compile_sequencer_program(source)
        except RuntimeError as error:
            raise InputError(f"The sequence does not fit the HDAWG: {error}") from error
        if result.get(
            "messages", ""
        ).strip():  # The compiler pads a wave, and so shifts time, with only a warning.
            raise InputError(f"The SeqC compiler warns: {result['messages'].strip()}")
        if result.get("wavemem", {}).get("exceedsFpgaMemory"):
            raise InputError(
                "durations.step: the waves overflow the HDAWG's cache. Use about 110 durations at most."
            )
        self._set(awg.time, _DIVIDER)
        self._set(awg.auxtriggers[0].channel, 0)
        self._set(awg.auxtriggers[0].slope, 1)
        awg.elf.data(elf)
        memory = WaveMemory()
        for index, wave in enumerate(track.waves):
            marked = leads and any(shot[0] == (0, index) for shot in track.shots)
            marker = (np.arange(wave.shape[1]) < MARKER_NS * marked).astype(np.int16)
            memory.assign_waveform(
                index, wave[0] / full_scale, wave[1] / full_scale, marker if leads else None
            )
        if not track.waves:
            return
        try:
            awg.ready.wait_for_state_change(1, timeout=10)
            awg.write_to_waveform_memory(memory)
            awg.commandtable.upload_to_device(table)
            stored = awg.read_from_waveform_memory()
        except (RuntimeError, TimeoutError) as error:
            raise UploadError(f"the waveform upload failed ({error})") from error
        for index in memory:
            # Reading converts to floats and back, which may cost the last bit.
            sent, found = (
                w.get_raw_vector(index).view(np.int16).astype(int) if index in w else np.zeros(0)
                for w in (memory, stored)
            )
            if len(sent) != len(found) or np.abs(np.subtract(sent, found)).max() > 1:
                raise UploadError(
                    f"the waveform upload failed (wave {index} of core {core} reads back differently)"
                )


def _wave_peak(track: Track) -> float:
    """Samples beyond the range would wrap round silently."""
    return max((float(np.abs(wave).max()) for wave in track.waves), default=0.0)
