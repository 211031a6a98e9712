"""Whether each record is of the shot that its place in the stream says it is."""

import numpy as np

from blochscope.acquisition._demodulation import Points
from blochscope.acquisition._plan import Plan
from blochscope.acquisition._stream import Buffer
from blochscope.drivers._digitizer import StreamError

_WORST_RESIDUAL = 40
"""In units of the noise. Five good chips pass it once in 10¹² shots."""
_LEAST_SIGNAL_TO_NOISE = 40
"""Of a whole buffer's reference chips."""


class TagReader:
    """Reads the buffers of one stream in order."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._noise = 0.0

    def __call__(self, buffer: Buffer) -> Points:
        """The chips (shot, chip) with their codes undone. Raises if the labels are wrong or cannot be checked.

        A weak signal shows a slip only over a whole buffer, so it may show first in the next one.
        """
        shots = (buffer.first_shot + np.arange(len(buffer.points))) % self._plan.cycle
        chips = buffer.points[:, self._plan.tag] * self._plan.codes[shots].conj()
        # The first chip is the same in every shot, so it gives signal and noise whatever the labels are.
        pilot = chips[:, 0].mean()
        deviation = np.abs(chips - pilot) ** 2
        noise = float(np.median(deviation[:, 0])) / np.log(2)
        self._noise += (noise - self._noise) * (0.1 if self._noise else 1)
        noise = max(noise, self._noise) * (1 + 10 / len(chips))
        if abs(pilot) ** 2 * len(chips) < _LEAST_SIGNAL_TO_NOISE * self._noise:
            raise StreamError(
                "the shots' tags are lost in the noise; check the readout LO, its sideband, the cables,"
                " signal_delay and the TWPA's gain"
            )
        # Clipping and compression distort a strong signal by more than its noise.
        allowed = max(_WORST_RESIDUAL * noise, 0.5 * abs(pilot) ** 2)
        if deviation.sum(axis=1).max() > allowed or (chips[:, 1:].mean() / pilot).real < 0.5:
            raise StreamError("a trigger was missed or spurious; check the marker cable")
        return chips
