"""Any QCoDeS microwave source, with limits, read-back and reconnection."""

import logging
import math
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

from pyvisa import Error as VisaError
from qcodes.instrument import Instrument, VisaInstrument
from qcodes.parameters import ParameterBase

from blochscope.base import InputError, InstrumentError
from blochscope.base._units import format_quantity
from blochscope.drivers._config import Limits, Wiring

Result = TypeVar("Result")
RECONNECTIONS = 3
_OUTPUT_NAMES = (
    "rf_output",
    "status",
    "output",
    "output_enabled",
    "output_state",
    "rf_state",
    "enable",
    "state",
)
_KEYSIGHT_LOCK_QUERY = "STAT:QUES:FREQ:COND?"
_log = logging.getLogger("blochscope")


class UnlockedError(InstrumentError):
    """A source reports that it has lost its reference."""


class Source:
    """An LO or the pump."""

    def __init__(self, role: str, instrument: Instrument, wiring: Wiring, limits: Limits) -> None:
        self.role, self.instrument, self._limits = role, instrument, limits
        self._frequency, self._power = self._parameter("frequency"), self._parameter("power")
        self._output = self._parameter(
            *([wiring.output_parameters[role]] if role in wiring.output_parameters else _OUTPUT_NAMES)
        )
        is_keysight = any(kind.__name__ == "KeysightN51x1" for kind in type(instrument).__mro__)
        self._lock_query = wiring.lock_queries.get(role, _KEYSIGHT_LOCK_QUERY if is_keysight else "")
        # The pump is tuned over a wide gain curve, and its source may round to 10 kHz; an LO must be exact.
        self._frequency_tolerance = 1e4 if role == "pump" else 1.0
        self._wanted: tuple[float, float] | None = None
        self._talking = threading.RLock()
        self.last_read: dict[str, Any] = {}
        """The latest frequency, power and output that the instrument reported."""

    def _parameter(self, *names: str) -> ParameterBase:
        for name in names:
            if name in self.instrument.parameters:
                return self.instrument.parameters[name]
        raise InputError(
            f"wiring.{self.role}: {type(self.instrument).__name__} has no parameter {' or '.join(names[:3])}."
            " A source needs `frequency`, `power` and an output switch, which wiring.output_parameters can name."
        )

    def check(self, frequency: float, power: float) -> None:
        """Refuse what the station's limits or the instrument's own range forbid."""
        low, high = getattr(self._limits, f"{self.role}_frequency")
        if not low <= frequency <= high:
            span = " to ".join(format_quantity(edge, "Hz") for edge in (low, high))
            raise InputError(
                f"{self.role}_frequency: {format_quantity(frequency, 'Hz')} is outside the station's limits of {span}."
            )
        if not power <= (limit := getattr(self._limits, f"{self.role}_power")):
            raise InputError(
                f"{self.role}_power: {power:g} dBm is above the station's limit of {limit:g} dBm."
            )
        for parameter, value in ((self._frequency, frequency), (self._power, power)):
            try:
                parameter.validate(value)
            except ValueError as error:
                raise InputError(f"{self.role}_{parameter.name}: {error.args[0]}") from None

    def turn_on(self, frequency: float, power: float) -> None:
        """Set and read back both values before the output goes on. The pump ramps."""
        self.check(frequency, power)
        with self._talking:
            if self._wanted == (frequency, power):
                return
            self._wanted = None
            was_on = self._is_on()
            if self.role == "pump" and not was_on:
                self._set(self._power, min(self._limits.pump_ramp_from, power), 0.06)
            self._set(self._frequency, frequency, self._frequency_tolerance)
            if self.role == "pump":
                self._switch(True)
                self._ramp(power)
            else:
                self._set(self._power, power, 0.06)
                self._switch(True)
            self._wanted = (frequency, power)

    def turn_off(self) -> None:
        """The output goes off even if the pump's ramp fails."""
        with self._talking:
            self._wanted = None
            try:
                if self.role == "pump" and self._is_on():
                    self._ramp(min(self._limits.pump_ramp_from, self._get(self._power)))
            finally:
                self._switch(False)

    def read(self) -> dict[str, Any]:
        """Frequency, power and output as the instrument reports them now."""
        with self._talking:
            self._get(self._frequency)
            self._get(self._power)
            self._is_on()
            return dict(self.last_read)

    def verify(self) -> None:
        """Raise unless a source that was turned on is still as it was set, and locked."""
        with self._talking:
            if self._wanted is None:
                return
            state, (frequency, power) = self.read(), self._wanted
            moved = (
                abs(state["frequency"] - frequency) > self._frequency_tolerance
                or abs(state["power"] - power) > 0.06
            )
            if moved or not state["output"]:
                raise InstrumentError(
                    f"{self.role} was changed during the run: it is {'on' if state['output'] else 'off'} at"
                    f" {format_quantity(state['frequency'], 'Hz')} and {state['power']:g} dBm."
                )
            if self._lock_query and self._persist(lambda: float(self.instrument.ask(self._lock_query))):
                raise UnlockedError(f"{self.role} is unlocked; check its 10 MHz reference")

    def _ramp(self, target: float) -> None:
        start = self._get(self._power)
        steps = math.ceil(abs(target - start) / self._limits.pump_ramp_step - 1e-9)
        for step in range(1, steps + 1):
            self._set(self._power, start + (target - start) * step / steps, 0.06)
            time.sleep(self._limits.pump_ramp_dwell)

    def _get(self, parameter: ParameterBase) -> float:
        value = self.last_read[parameter.name] = float(self._persist(parameter.get))
        return value

    def _set(self, parameter: ParameterBase, value: float, tolerance: float) -> None:
        self._persist(lambda: parameter.set(value))
        if abs((found := self._get(parameter)) - value) > tolerance:
            raise InstrumentError(
                f"{self.role}: {parameter.name} was set to {value:.12g} but reads back {found:.12g}."
            )

    def _is_on(self) -> bool:
        on = self.last_read["output"] = str(self._persist(self._output.get)).strip().lower() in (
            "true",
            "on",
            "1",
            "1.0",
        )
        return on

    def _switch(self, on: bool) -> None:
        spellings = (True, "on", "ON", "On", 1) if on else (False, "off", "OFF", "Off", 0)
        self._persist(lambda: self._output.set(next(filter(self._accepts, spellings), on)))
        if self._is_on() != on:
            raise InstrumentError(f"{self.role}: the output did not go {'on' if on else 'off'}.")

    def _accepts(self, value: object) -> bool:
        try:
            self._output.validate(value)
        except (TypeError, ValueError):
            return False
        return True

    def _persist(self, action: Callable[[], Result]) -> Result:
        """Every command here can be repeated safely, so a dropped connection is reopened and it is sent again."""
        for attempt in range(RECONNECTIONS + 1):
            try:
                if attempt:
                    self._reopen()
                return action()
            except (VisaError, OSError) as error:
                cause = error.args[0] if error.args else error
                if attempt < RECONNECTIONS:
                    _log.warning("%s did not answer (%s); reconnecting.", self.role, cause)
                    time.sleep(0.05 * 2**attempt)
        raise InstrumentError(
            f"{self.role} does not answer after {RECONNECTIONS} reconnections ({cause}). Check its cable."
        )

    def _reopen(self) -> None:
        if isinstance(self.instrument, VisaInstrument):
            handle = self.instrument.visa_handle
            handle.close()
            handle.open()
            handle.read_termination = handle.read_termination  # The new session knows nothing of it yet.
            self.instrument.timeout(self.instrument.timeout.cache.get(get_if_invalid=False))
