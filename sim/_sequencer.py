"""Plays the part of SeqC that blochscope writes, from the source that the compiler embeds in its ELF."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from blochscope.sim._playback import Channel

_WAVE = re.compile(
    r"assignWaveIndex\(1, placeholder\((\d+)(, true, false)?\), 2, placeholder\(\1\), (\d+)\);"
)
_PLAY = re.compile(r"(playZero|executeTableEntry)\((\d+)\);")
_OTHER = ("waitDigTrigger(1);", "setTrigger(2);", "setTrigger(0);", "while (true) {", "}")


class Core:
    """One sequencer with its wave memory and command table."""

    def __init__(self, source: str = "") -> None:
        self.waves: dict[int, NDArray[np.uint16]] = {}
        self.table: list[dict[str, Any]] = []
        self.sends_start = "setTrigger(2);" in source
        self._declared: dict[int, tuple[int, int]] = {}
        self._loop: list[tuple[str, int]] = []
        for line in source.strip("\x00\n").splitlines():
            if wave := _WAVE.fullmatch(line):
                self._declared[int(wave[3])] = (int(wave[1]), 3 if wave[2] else 2)
            elif play := _PLAY.fullmatch(line):
                self._loop.append((play[1], int(play[2])))
            elif line not in _OTHER:
                raise RuntimeError(f"the simulated HDAWG cannot play {line!r}")

    def _played(self) -> Iterator[int | NDArray[np.int16]]:
        """A count of zeros, or a wave as (sample, channel 1/channel 2/markers). One never sent is silent."""
        entries = {entry["index"]: entry["waveform"]["index"] for entry in self.table}
        for command, argument in self._loop:
            if command == "playZero":
                yield argument
            else:
                index = entries[argument]
                shape = self._declared[index]
                yield self.waves[index].view(np.int16).reshape(shape) if index in self.waves else shape[0]

    def channel(self, which: int, full_scale: float, offset: float) -> Channel:
        """One of the core's two outputs."""
        channel = Channel(offset)
        for item in self._played():
            if isinstance(item, int):
                channel.length += item
            else:
                channel.append(item[:, which] * np.float32(full_scale / 32767))
        return channel

    def marker_edges(self, bit: int) -> tuple[list[int], int]:
        """Where a marker bit rises, and the length of the cycle."""
        edges, now = [], 0
        for item in self._played():
            if not isinstance(item, int) and item.shape[1] == 3 and bit >= 0:
                edges += (now + np.flatnonzero(np.diff(item[:, 2] >> bit & 1, prepend=0) > 0)).tolist()
            now += item if isinstance(item, int) else len(item)
        return edges, now
