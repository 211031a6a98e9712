"""What can be done only on a simulated rack: meddling with the fridge, and knowing the truth."""

from blochscope.acquisition import Acquisition
from blochscope.base import InputError
from blochscope.drivers import Rack
from blochscope.models import Estimator, exact_filter
from blochscope.sim import Fridge, SimulatedRack


def _fridge_of(rack: Rack) -> Fridge:
    if not isinstance(rack, SimulatedRack):
        raise InputError("Only a simulated rack has a truth that can be read or changed.")
    return rack.fridge


def true_filter(acquisition: Acquisition) -> Estimator:
    """The best possible estimator for the shots that an acquisition is taking, or has last taken."""
    plan = acquisition.plan
    twin = _fridge_of(acquisition.rack).twin(
        plan.spec,
        drive_start=plan.schedule.drive_start,
        drive_frequency=plan.schedule.drive_frequency,
        tone_frequency=plan.tuning.resonator_frequency,
        drive_phase=acquisition.experiment.drive.phase,
        assumed_delay=plan.tuning.signal_delay,
    )
    return exact_filter(twin, plan.spec)


class Knobs:
    """The demo's controls. They act on the fridge, so the rest of the program learns of them only from the data."""

    def __init__(self, rack: Rack) -> None:
        self._fridge = _fridge_of(rack)
        self._frequency = self._fridge.device.qubit_frequency

    def detune(self, hertz: float) -> None:
        """Move the qubit from where it was at first."""
        self._fridge.device = self._fridge.device.changed({"qubit_frequency": self._frequency + hertz})

    def kill_pump(self, dead: bool) -> None:
        """The source stays on, but its tone no longer reaches the TWPA."""
        (self._fridge.inject if dead else self._fridge.mend)("dead_pump")

    def drift(self, drifting: bool) -> None:
        """Let the IQ phase run off at 0.02 rad/s, or put it back."""
        (self._fridge.inject if drifting else self._fridge.mend)("phase_drift")
