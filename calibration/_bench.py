"""What the routines share: playing a few shots, and reading the qubit after them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from blochscope.acquisition._demodulation import Points, Window, readout_windows
from blochscope.acquisition._stream import Program, capture
from blochscope.calibration._results import Array, Measured
from blochscope.drivers import Rack
from blochscope.sequences import Pulse, Schedule, Shot, Tuning
from blochscope.sequences._pulses import GRID_NS, gate, nanoseconds, readout_tones
from blochscope.sequences._weak_measurement import FIRST_PULSE_NS

Probe = tuple[Sequence[Pulse], Sequence[Window]]
"""One shot's pulses and windows."""
_SLACK_NS, _HERALD_WAIT_NS = 6000, 4000


@dataclass
class Bench:
    """`tuning` and `measured` are what is known so far."""

    rack: Rack
    tuning: Tuning
    measured: Mapping[str, Measured] = field(default_factory=dict)
    poll: Callable[[], None] = lambda: None

    def program(
        self, probes: Sequence[Probe], *, relax: bool = True, tuning: Tuning | None = None
    ) -> Program:
        """With `relax`, the qubit has 7 T1 between shots."""
        tuning, shots = tuning or self.tuning, tuple(Shot(tuple(pulses)) for pulses, _ in probes)
        ends = [window.start + window.length * window.count for _, windows in probes for window in windows]
        period = (
            max(*ends, *(shot.end for shot in shots))
            + _SLACK_NS
            + nanoseconds(7 * tuning.t1 if relax else 20e-6)
        )
        return Program(
            self.rack, tuning, Schedule(shots, period // GRID_NS * GRID_NS), [w for _, w in probes]
        )

    def take(self, program: Program, repeats: int, *, pump: bool = True) -> Points:
        """(repeat, shot, point)."""
        return capture(self.rack, program, repeats, pump=pump, poll=self.poll)[0]

    def then_read(self, pulses: Sequence[Pulse]) -> Probe:
        """`pulses`, then a readout of the qubit."""
        start = max((pulse.end for pulse in pulses), default=FIRST_PULSE_NS)
        return [*pulses, *readout_tones("readout", start, self.tuning)], readout_windows(start, self.tuning)[
            :1
        ]

    def read(
        self, sequences: Sequence[Sequence[Pulse]], repeats: int, tuning: Tuning | None = None
    ) -> tuple[Array, float]:
        """The mean readout after each sequence, and its standard error in one quadrature."""
        points = self.take(
            self.program([self.then_read(pulses) for pulses in sequences], tuning=tuning), repeats
        )[..., 0]
        return points.mean(axis=0, dtype=complex), float(np.sqrt(points.var(axis=0).mean() / repeats))

    def turn(self, start: int, angle: float = np.pi, azimuth: float = 0.0) -> Pulse:
        """A gate at the qubit's frequency."""
        return gate("gate", start, angle, azimuth, self.tuning, self.tuning.qubit_frequency)

    def heralded(self, probes: Callable[[int], Sequence[Probe]], repeats: int) -> tuple[Array, Array, Array]:
        """Shots that begin surely in g: their mean (shot, point), the variance of that mean, and their count.

        `probes` is given the first free ns after the herald.
        """
        herald, window = self.then_read([])
        free = herald[0].end + _HERALD_WAIT_NS
        shots = [([*herald, *pulses], [*window, *windows]) for pulses, windows in probes(free)]
        ground, excited = self.read([[], [self.turn(FIRST_PULSE_NS)]], 500)[0]
        points = self.take(self.program(shots), repeats)
        # Far on the side of g, so that even a poor readout lets few in e pass.
        pure = (((points[..., :1] - ground) / (excited - ground)).real < 0.1).astype(float)
        count = np.maximum(pure.sum(axis=0), 1)
        mean = (points[..., 1:] * pure).sum(axis=0) / count
        return mean, (np.abs(points[..., 1:] - mean) ** 2 * pure).sum(axis=0) / count**2, count


def along_the_change(means: Array) -> Array:
    """Complex means as real ones, on the line along which they differ most."""
    centred = means - means.mean()
    return (centred * np.exp(-0.5j * np.angle(np.sum(centred**2)))).real
