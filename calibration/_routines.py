"""The routines, in the order in which they run, and what each relies on."""

from collections.abc import Callable
from typing import NamedTuple

from blochscope.calibration import _chain, _mixers, _qubit, _readout, _resonators, _weak_tone
from blochscope.calibration._bench import Bench
from blochscope.calibration._results import Finding


class Routine(NamedTuple):
    """`needs` names the routines whose change makes this one stale."""

    measure: Callable[[Bench], Finding]
    needs: tuple[str, ...] = ()


GRAPH = {
    "timing": Routine(_chain.timing),
    "twpa": Routine(_chain.twpa, ("timing",)),
    "range": Routine(_chain.digitizer_range, ("twpa",)),
    "readout-mixer": Routine(_mixers.readout_mixer, ("timing",)),
    "resonator": Routine(_resonators.resonator, ("timing",)),
    "spectroscopy": Routine(_qubit.spectroscopy, ("resonator",)),
    "qubit-mixer": Routine(_mixers.qubit_mixer, ("spectroscopy",)),
    "rabi": Routine(_qubit.rabi, ("spectroscopy", "qubit-mixer")),
    "ramsey": Routine(_qubit.ramsey, ("spectroscopy",)),
    "t1": Routine(_qubit.t1, ("rabi",)),
    "dispersive": Routine(_resonators.dispersive, ("resonator", "rabi", "t1")),
    "readout": Routine(_readout.readout, ("twpa", "range", "readout-mixer", "rabi", "dispersive")),
    "weak-tone": Routine(_weak_tone.weak_tone, ("twpa", "readout-mixer", "ramsey", "dispersive")),
}
ROUTINES = tuple(GRAPH)


def dependents(name: str) -> list[str]:
    """All that rely on a routine, directly or not."""
    found = [name]
    for other, routine in GRAPH.items():
        if set(routine.needs) & set(found):
            found.append(other)
    return found[1:]
