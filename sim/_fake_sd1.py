"""A stand-in for Keysight's `keysightSD1` module with one M3202A, beneath the contributed QCoDeS driver."""

import importlib.util
import sys
import types
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np

from blochscope.base import InputError
from blochscope.sim._fridge import Fridge
from blochscope.sim._playback import Channel, Playback

_SHAPE_AWG, _CYCLIC, _INVALID_WAVE = 6, 1, -8012
_chassis_numbers = count(1)
_waiting: dict[int, Fridge] = {}


def install() -> None:
    """Make `import keysightSD1` find the stand-in. The driver binds to it once and for all."""
    if getattr(sys.modules.get("keysightSD1"), "SD_AOU", None) is _Module:
        return
    if "keysightSD1" in sys.modules or importlib.util.find_spec("keysightSD1"):
        raise InputError(
            "Keysight's SD1 is installed here, so an M3202A cannot be simulated. Simulate an HDAWG instead."
        )
    module = types.ModuleType("keysightSD1")
    enumerations = (
        "SD_SyncModes",
        "SD_TriggerPolarity",
        "SD_TriggerExternalSources",
        "SD_FpgaTriggerDirection",
        "SD_DigitalFilterModes",
    )
    vars(module).update(
        dict.fromkeys(enumerations, types.SimpleNamespace(SYNC_NONE=0, SYNC_CLK10=1, ACTIVE_HIGH=1)),
        SD_Module=_Module,
        SD_AOU=_Module,
        SD_Wave=_Wave,
        SD_Waveshapes=types.SimpleNamespace(AOU_OFF=-1, AOU_AWG=_SHAPE_AWG),
        SD_WaveformTypes=types.SimpleNamespace(WAVE_ANALOG=0),
        SD_Error=types.SimpleNamespace(getErrorMessage=lambda code: "Invalid wave"),
    )
    sys.modules["keysightSD1"] = module


def plug_in(fridge: Fridge) -> int:
    """The number of a new chassis whose module is cabled to `fridge`."""
    chassis = next(_chassis_numbers)
    _waiting[chassis] = fridge
    return chassis


class _Wave:
    def newFromArrayDouble(self, _: int, samples: Any, *__: Any) -> int:
        self.samples = np.array(samples, np.float32)
        return 0 if np.abs(self.samples).max() <= 1 and len(self.samples) % 10 == 0 else _INVALID_WAVE


@dataclass
class _Output:
    amplitude: float = 0.0
    offset: float = 0.0
    shape: int = -1
    cyclic: bool = False
    running: bool = False
    queue: list[list[int]] = field(default_factory=list)
    """Entries of [wave, cycles, marked]."""


class _Module:
    """Under the vendor's names. A negative result is an error; calls that are not listed just succeed."""

    def __init__(self) -> None:
        self._outputs = {number: _Output() for number in range(1, 5)}
        self._waves: dict[int, Any] = {}
        self._playback: Playback | None = None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return lambda *_, **__: 0

    def getProductName(self, *_: int) -> str:
        return "M3202A"

    getProductNameBySlot = getProductName

    def openWithSlot(self, _: str, chassis: int, slot: int) -> int:
        self._fridge, self._chassis = _waiting[chassis], chassis
        return 1

    def close(self) -> None:
        _waiting.pop(self._chassis, None)

    def getChassis(self) -> int:
        return self._chassis

    def _change(self, channel: int, **values: Any) -> int:
        vars(self._outputs[channel]).update(values)
        return 0

    def channelAmplitude(self, channel: int, amplitude: float) -> int:
        return self._change(channel, amplitude=amplitude)

    def channelOffset(self, channel: int, offset: float) -> int:
        return self._change(channel, offset=offset)

    def channelWaveShape(self, channel: int, shape: int) -> int:
        return self._change(channel, shape=shape)

    def AWGqueueConfig(self, channel: int, mode: int) -> int:
        return self._change(channel, cyclic=mode == _CYCLIC)

    def AWGflush(self, channel: int) -> int:
        self._playback = None
        return self._change(channel, queue=[])

    def waveformFlush(self) -> int:
        self._waves = {}
        return 0

    def waveformLoad(self, wave: _Wave, number: int) -> int:
        # The driver's own empty waves, loaded as it starts, are spared.
        if wave.samples.any() and self._fridge.faults.strike("upload_failure"):
            return _INVALID_WAVE
        self._waves[number] = wave.samples if wave.samples.any() else len(wave.samples)
        return 0

    def AWGqueueWaveform(
        self, channel: int, number: int, trigger: int, delay: int, cycles: int, prescaler: int
    ) -> int:
        self._outputs[channel].queue.append([number, cycles, 0])
        return 0 if number in self._waves and not (trigger or delay or prescaler) else _INVALID_WAVE

    def AWGqueueMarkerConfig(self, nAWG: int, markerMode: int, trgIOmask: int, **_: int) -> int:
        self._outputs[nAWG].queue[-1][2] = markerMode and trgIOmask
        return 0

    def AWGisRunning(self, channel: int) -> bool:
        return self._outputs[channel].running

    def AWGstop(self, channel: int) -> int:
        self._fridge.play(None)
        return self._change(channel, running=False)

    def AWGstartMultiple(self, mask: int) -> int:
        for number, output in self._outputs.items():
            output.running = bool(mask >> number - 1 & 1) and output.cyclic
        self._playback = self._playback or self._cycle()
        self._fridge.play(self._playback)
        return 0

    def _cycle(self) -> Playback:
        channels, triggers = {}, []
        for number, output in self._outputs.items():
            if output.running and output.shape == _SHAPE_AWG:
                channel = channels[number] = Channel(output.offset)
                for wave, cycles, marked in output.queue:
                    triggers += [channel.length] if marked else []
                    samples = self._waves[wave]
                    if isinstance(samples, int):
                        channel.length += samples * cycles
                    else:
                        channel.append(np.tile(samples * np.float32(output.amplitude), cycles))
        return Playback(
            channels, sorted(triggers), max((channel.length for channel in channels.values()), default=0)
        )
