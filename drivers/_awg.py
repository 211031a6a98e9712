"""What the rack needs of an arbitrary waveform generator."""

from typing import Protocol

from blochscope.base import InstrumentError
from blochscope.sequences._waveforms import Waveforms


class UploadError(InstrumentError):
    """The AWG does not hold what was sent; another try may help."""


class Player(Protocol):
    """Plays a cycle of shots at 1 GS/s on four channels, with a trigger at the start of each shot."""

    def load(self, waveforms: Waveforms) -> None:
        """Check the instrument's limits, upload, and verify as far as the instrument allows."""

    def start(self) -> None:
        """Outputs on, then play from the first shot until stopped."""

    def stop(self) -> None:
        """Stop playing, and turn the outputs off."""
