"""The digitizer's thread. It reduces each buffer at once, and waits for nothing but the card."""

import queue
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from blochscope.acquisition._demodulation import Demodulator, Points, Window, clipped_fraction, samples_needed
from blochscope.base import InstrumentError
from blochscope.drivers import Rack
from blochscope.drivers._digitizer import StreamError
from blochscope.drivers._rack import speaking_to
from blochscope.sequences import Schedule, Tuning
from blochscope.sequences._waveforms import render

QUEUE_BUFFERS = 256
_CAPTURE_ATTEMPTS = 3


class Program:
    """All that the rack needs to play a schedule and reduce its records. Making one touches no instrument."""

    def __init__(
        self, rack: Rack, tuning: Tuning, schedule: Schedule, windows: Sequence[Sequence[Window]]
    ) -> None:
        self.tuning, self.cycle, self.period = tuning, len(schedule.shots), schedule.period
        self.waveforms = render(schedule, tuning)
        rack.check(tuning, self.waveforms)
        self.raw = rack.digitizer.plan(samples_needed(windows, tuning), self.period, tuning.digitizer_range)
        self.demodulate = Demodulator(windows, tuning, self.raw)


@dataclass(frozen=True)
class Buffer:
    """One digitizer buffer, reduced."""

    points: Points
    first_shot: int
    """Counted from the AWG's start."""
    first_trigger: int
    """Counted from the opening of the digitizer."""
    clipping: float
    arrived: float
    """By `time.perf_counter`."""


class Stream:
    """In a `with` block, the AWG plays and buffers arrive. `most` shots end the stream by themselves."""

    def __init__(self, rack: Rack, program: Program, most: int) -> None:
        self._rack, self._program, self._most = rack, program, most
        self._buffers: queue.SimpleQueue[Buffer | BaseException] = queue.SimpleQueue()
        self._shots = 0
        self._stopping = False
        self._thread = threading.Thread(target=self._run, name="digitizer", daemon=True)

    def __enter__(self) -> Self:
        raw = self._program.raw
        # Compile, or load from the cache, before there is a card to keep waiting.
        self._program.demodulate(np.zeros(2 * raw.samples, np.min_scalar_type(raw.top)), 0)
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping = True
        # A card without triggers answers only at its time-out.
        self._thread.join(30 + 2e-9 * self._program.raw.records * self._program.period)
        with speaking_to("awg"):
            self._rack.awg.stop()
        if self._thread.is_alive():
            raise InstrumentError("The digitizer has stopped answering.")

    def next(self, timeout: float) -> Buffer | None:
        """The next buffer if one comes in time. After the last, raises what ended the stream."""
        try:
            item = self._buffers.get(timeout=timeout)
        except queue.Empty:
            return None
        if isinstance(item, BaseException):
            raise item
        return item

    def _run(self) -> None:
        try:
            with speaking_to("digitizer"):
                self._rack.digitizer.stream(
                    self._program.raw, self._program.period, self._start, self._handle
                )
        except BaseException as error:
            self._buffers.put(error)

    def _start(self) -> None:
        if not self._stopping:
            with speaking_to("awg"):
                self._rack.awg.start()

    def _handle(self, codes: NDArray[Any]) -> bool:
        arrived, raw = time.perf_counter(), self._program.raw
        if self._buffers.qsize() >= QUEUE_BUFFERS:
            raise StreamError("the computer fell behind the digitizer; a longer period gives it more time")
        points = self._program.demodulate(codes, self._shots)
        trigger = self._rack.digitizer.delivered - raw.records
        self._buffers.put(Buffer(points, self._shots, trigger, clipped_fraction(codes, raw), arrived))
        self._shots += raw.records
        return not self._stopping and self._shots < self._most


def capture(
    rack: Rack,
    program: Program,
    repeats: int,
    *,
    pump: bool = True,
    inspect: Callable[[Buffer], None] | None = None,
    poll: Callable[[], None] = lambda: None,
) -> tuple[Points, float]:
    """Play a cycle `repeats` times. Returns (repeat, shot, point), and the fraction of samples clipped.

    Call it inside `rack.driving()`. `inspect` may raise a `StreamError` to have the capture taken again.
    """
    rack.prepare(program.tuning, program.waveforms, pump=pump)
    shots, attempts = repeats * program.cycle, 0
    while True:
        buffers: list[Buffer] = []
        try:
            with Stream(rack, program, shots) as stream:
                while len(buffers) * program.raw.records < shots:
                    poll()
                    if buffer := stream.next(0.1):
                        buffers.append(buffer)
                        if inspect:
                            inspect(buffer)
        except StreamError as error:
            if (attempts := attempts + 1) == _CAPTURE_ATTEMPTS:
                raise InstrumentError(f"{attempts} times in a row, {error}.") from error
            continue
        points = np.concatenate([buffer.points for buffer in buffers])[:shots]
        return points.reshape(repeats, program.cycle, -1), float(np.mean([b.clipping for b in buffers]))
