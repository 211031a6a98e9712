"""Endless streaming from an Alazar ATS9870, ATS9360 or ATS9373 through its QCoDeS driver."""

import ctypes
import mmap
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qcodes.instrument_drivers.AlazarTech.ATS import AcquisitionInterface

from blochscope.base import InputError, InstrumentError
from blochscope.drivers._config import Wiring

BUFFERS = 32
REARM_SAMPLES = 256
_BUFFER_BYTES, _BUFFER_SECONDS = 4_000_000, 0.04
_MOST_RECORDS = 0x7FFFFFFE  # The count is sent as 32 bits, and would wrap silently.
_MODELS = {"ATS9870": (8, 64), "ATS9360": (12, 128), "ATS9373": (12, 128)}


class StreamError(InstrumentError):
    """The stream broke off. All that came before is good, and arming again may help."""


@dataclass(frozen=True)
class RawFormat:
    """How to read a buffer: volts = (code − zero) × step."""

    samples: int
    """In each record, on each of the two channels."""
    records: int
    interleaved: bool
    """(record, sample, channel) if so, else (channel, record, sample)."""
    zero: float
    step: float
    top: int
    """The highest code."""


class _Buffer:
    """Page-aligned memory that lives as long as this object. QCoDeS's own is freed at once outside Windows."""

    def __init__(self, sample_type: Any, size_bytes: int) -> None:
        self.size_bytes = size_bytes
        self.buffer = np.frombuffer(mmap.mmap(-1, size_bytes), sample_type)
        self.addr = self.buffer.ctypes.data

    def free_mem(self) -> None:
        """The memory goes with the last reference to it."""


class _EnoughError(Exception):
    """The driver has no way to stop but an exception from a hook."""


class _Hooks(AcquisitionInterface[None]):
    def __init__(self, armed: Callable[[], None], handle: Callable[[NDArray[Any]], bool]) -> None:
        self._armed, self._handle = armed, handle

    def pre_acquire(self) -> None:
        self._armed()

    def handle_buffer(self, buffer: NDArray[Any], buffer_number: int | None = None) -> None:
        if not self._handle(buffer):
            raise _EnoughError

    def post_acquire(self) -> None:
        raise StreamError("the digitizer reached the greatest count of records that it can be asked for")


class Digitizer:
    """Channel A is I and channel B is Q, at 1 GS/s, with one record for each external trigger."""

    def __init__(self, card: Any, wiring: Wiring) -> None:
        self.model = card.get_idn().get("model")
        if self.model not in _MODELS:
            raise InputError(f"wiring.digitizer: {self.model} is not one of {', '.join(_MODELS)}.")
        self._card, self._wiring = card, wiring
        self._bits, self._granularity = _MODELS[self.model]
        self._interleaved = wiring.buffer_layout == "interleaved" or (
            wiring.buffer_layout == "auto" and self._bits > 8
        )
        self.ranges: list[float] = sorted(card.channel_range1.val_mapping)
        """The input ranges in V."""
        self.delivered = 0
        """Records that the card has handed over since it was opened."""

    def plan(self, samples: int, period: int, input_range: float) -> RawFormat:
        """Records of at least `samples`, in buffers that fill quickly enough for a live display."""
        if input_range not in self.ranges:
            raise InputError(
                f"digitizer_range: the {self.model} offers {self.ranges} V, not {input_range:g} V."
            )
        samples = max(-(-samples // self._granularity) * self._granularity, 256)
        if samples + REARM_SAMPLES > period:
            raise InputError(
                f"period: must be at least {(samples + REARM_SAMPLES) / 1e3:g} µs for the digitizer to re-arm."
            )
        width = 1 if self._bits == 8 else 2
        records = max(min(_BUFFER_BYTES // (2 * width * samples), int(_BUFFER_SECONDS * 1e9 / period)), 8)
        top = (2**self._bits - 1) << (8 * width - self._bits)  # 12-bit codes fill the top of 16.
        return RawFormat(samples, records, self._interleaved, top / 2, 2 * input_range / top, top)

    def configure(self, input_range: float) -> None:
        """Clock, inputs and trigger."""
        card, eight_bit = self._card, self._bits == 8
        external = self._wiring.reference == "external"
        with warnings.catch_warnings(), card.syncing():
            warnings.filterwarnings(
                "ignore", "Using (external|Internal)"
            )  # The ATS9870 cannot unset either rate.
            card.clock_source("EXTERNAL_CLOCK_10MHz_REF" if external else "INTERNAL_CLOCK")
            (card.external_sample_rate if external else card.sample_rate)(1_000_000_000)
            card.decimation(1)
            for channel in (1, 2):
                card.parameters[f"coupling{channel}"]("DC")
                card.parameters[f"impedance{channel}"](50)
                card.parameters[f"channel_range{channel}"](input_range)
            card.trigger_operation("TRIG_ENGINE_OP_J")
            card.trigger_source1("EXTERNAL")
            card.trigger_slope1("TRIG_SLOPE_POSITIVE")
            card.trigger_source2("DISABLE")
            card.external_trigger_range("ETR_5V" if eight_bit else "ETR_2V5")
            card.trigger_level1(141 if eight_bit else 153)  # 0.5 V
            card.trigger_delay(0)
            card.timeout_ticks(0)  # The card must never trigger itself.
        if not eight_bit:
            card.trigger_holdoff(True)

    def stream(
        self, raw: RawFormat, period: int, armed: Callable[[], None], handle: Callable[[NDArray[Any]], bool]
    ) -> None:
        """Arm, call `armed`, then pass each buffer to `handle` until it returns False. The buffer is reused."""
        card = self._card

        def post(sample_type: Any, size: int) -> _Buffer:
            buffer = _Buffer(sample_type, size)
            card.api.post_async_buffer(card._handle, ctypes.c_void_p(buffer.addr), size)
            return buffer

        def count_and_handle(buffer: NDArray[Any]) -> bool:
            self.delivered += raw.records
            return handle(buffer)

        card.allocate_and_post_buffer = post
        try:
            card.acquire(
                mode="NPT",
                samples_per_record=raw.samples,
                records_per_buffer=raw.records,
                buffers_per_acquisition=_MOST_RECORDS // raw.records,
                allocated_buffers=BUFFERS,
                channel_selection="AB",
                interleave_samples="ENABLED" if raw.interleaved else "DISABLED",
                buffer_timeout=1000 + round(2 * raw.records * period / 1e6),
                acquisition_controller=_Hooks(armed, count_and_handle),
            )
        except _EnoughError:
            pass
        except RuntimeError as error:
            if str(error).startswith("error 579"):
                raise StreamError(
                    "the digitizer timed out waiting for a trigger; check the AWG's marker cable"
                ) from error
            if str(error).startswith("error 582"):
                raise StreamError(
                    "the digitizer overflowed; a longer period gives the computer more time"
                ) from error
            raise InstrumentError(f"The stream failed: {error}") from error
        finally:
            del card.allocate_and_post_buffer
            card.clear_buffers()
