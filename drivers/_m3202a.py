"""The Keysight M3202A, through the driver of qcodes_contrib_drivers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from blochscope.base import InputError, InstrumentError
from blochscope.drivers._awg import UploadError
from blochscope.drivers._config import Wiring
from blochscope.sequences._pulses import Line
from blochscope.sequences._waveforms import Waveforms

MIN_WAVE, QUEUE_DEPTH, MAX_CYCLES = 2000, 1024, 65535
_FULL_SCALE = 1.5
# Values of keysightSD1's enumerations.
_ANALOG, _SHAPE_AWG, _SHAPE_OFF, _AUTO_TRIGGER, _CYCLIC = 0, 6, -1, 0, 1
_TRIGGER_OUT, _MARKER_OFF, _MARKER_AFTER_DELAY, _SYNC_10_MHZ = 0, 0, 2, 1


class M3202APlayer:
    """Each channel queues a wave for every shot, then silence until the next.

    The module has no markers in its waves: its front trigger fires when a marked queue entry starts.
    """

    def __init__(self, instrument: Any, wiring: Wiring) -> None:
        self._module = instrument
        self._channels: dict[Line, tuple[int, int]] = {
            "qubit": wiring.qubit_channels,
            "readout": wiring.readout_channels,
        }
        if max(*wiring.qubit_channels, *wiring.readout_channels) > 4:
            raise InputError("wiring: the M3202A has channels 1 to 4.")

    def load(self, waveforms: Waveforms) -> None:
        # The shot's wave takes up the remainder, so that the pause is whole repeats of one silent wave.
        rests = (waveforms.period - max(waveforms.length, MIN_WAVE)) // MIN_WAVE
        if not 0 <= rests <= MAX_CYCLES:
            raise InputError("period: the M3202A needs one between 2 µs and 131 ms.")
        shots = len(waveforms.tracks["qubit"].shots)
        if shots * (2 if rests else 1) > QUEUE_DEPTH:
            raise InputError(
                f"durations.step: the cycle has {shots} settings; the M3202A's queue holds {QUEUE_DEPTH // 2}."
            )
        self.stop()
        try:
            self._upload(waveforms, rests)
        except Exception as error:  # The vendor's driver raises nothing more specific.
            raise UploadError(f"the waveform upload failed ({error})") from error

    def _upload(self, waveforms: Waveforms, rests: int) -> None:
        module, numbers = self._module, dict[bytes, int]()
        module.set_asynchronous(False)  # Its memory manager has too few slots for waves of this length.
        module.flush_waveform()

        def number_of(volts: NDArray[np.float32]) -> int:
            if (key := volts.tobytes()) not in numbers:
                numbers[key] = len(numbers)
                module.load_waveform(
                    module.new_waveform_from_double(_ANALOG, volts.astype(float) / _FULL_SCALE), numbers[key]
                )
            return numbers[key]

        silence = number_of(np.zeros(MIN_WAVE, np.float32))
        module.config_trigger_io(_TRIGGER_OUT, _SYNC_10_MHZ)
        for line, channels in self._channels.items():
            track = waveforms.tracks[line]
            for half, channel in enumerate(channels):
                module.awg_flush(channel)
                module.set_channel_amplitude(_FULL_SCALE, channel)
                for shot in range(len(track.shots)):
                    wave = number_of(track.whole(shot, waveforms.period - rests * MIN_WAVE)[half])
                    self._queue(channel, wave, 1, marked=channel == self._channels["readout"][0])
                    if rests:
                        self._queue(channel, silence, rests, marked=False)
                module.awg_queue_config(channel, _CYCLIC)
        mixers = [waveforms.tracks[line].mixer for line in self._channels]
        self._offsets = [offset for mixer in mixers for offset in (mixer.offset_i, mixer.offset_q)]

    def _queue(self, channel: int, wave: int, cycles: int, *, marked: bool) -> None:
        self._module.awg_queue_waveform(channel, wave, _AUTO_TRIGGER, 0, cycles, 0)
        mode = _MARKER_AFTER_DELAY if marked else _MARKER_OFF
        if (code := self._module.set_marker_config(channel, mode, 0, 1, 1, 0, 4, 0)) < 0:
            raise InstrumentError(f"the marker was refused with code {code}")

    def start(self) -> None:
        channels = self._all_channels()
        for channel, offset in zip(channels, self._offsets, strict=True):
            self._module.set_channel_offset(offset, channel)
            self._module.set_channel_wave_shape(_SHAPE_AWG, channel)
        self._module.awg_start_multiple(sum(1 << channel - 1 for channel in channels))
        if not all(map(self._module.awg_is_running, channels)):
            raise InstrumentError("awg: the M3202A did not start.")

    def stop(self) -> None:
        for channel in self._all_channels():
            self._module.set_channel_wave_shape(_SHAPE_OFF, channel)
            self._module.awg_stop(channel)
        if any(map(self._module.awg_is_running, self._all_channels())):
            raise InstrumentError("awg: the M3202A did not stop.")

    def _all_channels(self) -> list[int]:
        return [channel for pair in self._channels.values() for channel in pair]
