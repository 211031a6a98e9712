"""What an AWG really plays, as the fake connections work it out from what they were sent."""

from bisect import bisect_right
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

MARKER_VOLTS = 1.65
"""A marker's high level: 3.3 V behind 50 Ω, into 50 Ω."""


@dataclass(eq=False)
class Channel:
    """One output during one cycle."""

    offset: float = 0.0
    starts: list[int] = field(default_factory=list)
    waves: list[NDArray[np.float32]] = field(default_factory=list)
    """In V. Silence is left out."""
    length: int = 0

    def append(self, volts: NDArray[np.float32]) -> None:
        """Play a wave."""
        if volts.any():
            self.starts.append(self.length)
            self.waves.append(volts[: len(volts) - np.argmax(volts[::-1] != 0)])
        self.length += len(volts)

    def delayed(self, samples: int) -> "Channel":
        """The same cycle, begun so much later."""
        if not self.length or not samples % self.length:
            return self
        pieces = []
        for start, wave in zip(self.starts, self.waves, strict=True):
            at = (start + samples) % self.length
            pieces += [(at, wave[: self.length - at]), (0, wave[self.length - at :])]
        pieces = sorted((piece for piece in pieces if len(piece[1])), key=lambda piece: piece[0])
        return Channel(self.offset, [at for at, _ in pieces], [wave for _, wave in pieces], self.length)

    def last_sound(self, start: int, end: int) -> int:
        """Samples from `start` until all that begins before `end` is over."""
        index = bisect_right(self.starts, end - 1) - 1
        return max(min(self.starts[index] + len(self.waves[index]), end) - start, 0) if index >= 0 else 0

    def between(self, start: int, end: int) -> NDArray[np.float32]:
        """The samples, less the offset."""
        volts = np.zeros(end - start, np.float32)
        for index in range(max(bisect_right(self.starts, start) - 1, 0), bisect_right(self.starts, end - 1)):
            at = self.starts[index]
            part = self.waves[index][max(start - at, 0) : end - at]
            volts[max(at - start, 0) :][: len(part)] = part
        return volts


@dataclass(frozen=True, eq=False)
class Playback:
    """A cycle at 1 GS/s. An output that is off is missing from `channels`."""

    channels: dict[int, Channel]
    triggers: list[int]
    """The samples at which the digitizer's trigger rises."""
    length: int
    marker_delay: float = 0.0
    """How much later than its sample the marker's edge comes, in ns."""
    marker_length: int = 32
    """In ns."""
    on_reference: bool = True
    """Whether the AWG's clock is locked to the lab's 10 MHz."""

    def __post_init__(self) -> None:
        if any(channel.length not in (0, self.length) for channel in self.channels.values()):
            raise RuntimeError("the AWG's channels have cycles of different lengths, and would drift apart")

    def spans(self) -> list[tuple[int, int]]:
        """Each shot, from its trigger to the next."""
        return list(zip(self.triggers, [*self.triggers[1:], self.length + self.triggers[0]], strict=True))
