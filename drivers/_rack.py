"""The instruments of one experiment, driven together and in a safe order."""

import atexit
import logging
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Self

from qcodes.instrument import Instrument
from qcodes.station import Station

from blochscope.base import BlochscopeError, InputError, InstrumentError
from blochscope.drivers._awg import Player, UploadError
from blochscope.drivers._config import ROLES, SOURCES, Limits, StationConfig, Wiring
from blochscope.drivers._digitizer import Digitizer
from blochscope.drivers._hdawg import HDAWGPlayer
from blochscope.drivers._m3202a import M3202APlayer
from blochscope.drivers._ownership import claim
from blochscope.drivers._source import Source
from blochscope.drivers._station import Connect, empty_station, identities, load_instrument
from blochscope.sequences import Tuning
from blochscope.sequences._waveforms import Waveforms

UPLOAD_ATTEMPTS = 3
OFF_PATIENCE = 3.0
"""Seconds that one silent instrument may delay turning off the next."""
PLAYERS: dict[str, Callable[[Any, Wiring], Player]] = {"HDAWG": HDAWGPlayer, "M3202A": M3202APlayer}
_log = logging.getLogger("blochscope")


class Rack:
    """An AWG, two LOs, a pump and a digitizer in a QCoDeS station.

    Use it in a `with` block: leaving turns all outputs off. A station that a script passes stays open.
    """

    simulated = False

    def __init__(
        self,
        station: Station,
        wiring: Wiring | None = None,
        limits: Limits | None = None,
        tuning: Tuning | None = None,
        *,
        database: str | None = None,
    ) -> None:
        self.station, self.database = station, database
        self.wiring, self.limits = wiring or Wiring(), limits or Limits()
        self.tuning = tuning or Tuning()
        """The design values, which a calibration overrides."""
        self.instruments = {role: self._component(role) for role in ROLES}
        kinds = [kind.__name__ for kind in type(self.instruments["awg"]).__mro__ if kind.__name__ in PLAYERS]
        if not kinds:
            raise InputError(
                f"wiring.awg: {type(self.instruments['awg']).__name__} is not one of {', '.join(PLAYERS)}."
            )
        self.awg = PLAYERS[kinds[0]](self.instruments["awg"], self.wiring)
        self.digitizer = Digitizer(self.instruments["digitizer"], self.wiring)
        self.sources = {
            role: Source(role, self.instruments[role], self.wiring, self.limits) for role in SOURCES
        }
        self.live = False
        """Whether this program may have left an output on."""
        self._loaded: Waveforms | None = None
        self._busy = threading.Lock()
        self._cleanup = ExitStack()
        self._cleanup.enter_context(claim(self._identities()))
        self._cleanup.callback(atexit.unregister, self.close)
        atexit.register(self.close)

    @classmethod
    def connect(cls, config: StationConfig, connect: Connect | None = None) -> Self:
        """Build the station that a file describes. Closing the rack closes its instruments."""
        if config.simulated and connect is None:
            raise InputError("This station is simulated. Open it with `blochscope.lab.open_rack`.")
        with ExitStack() as cleanup:
            cleanup.enter_context(claim(identities(config)))  # Before any instrument is spoken to.
            station, names = empty_station(), {}
            for name in config.instruments:
                instrument = load_instrument(station, config, name, connect)
                cleanup.callback(instrument.close)
                names[name] = instrument.name
            wiring = config.wiring.changed({role: names[config.instrument_name(role)] for role in ROLES})
            rack = cls(station, wiring, config.limits, config.tuning, database=config.database)
            rack._cleanup.enter_context(cleanup.pop_all())
        return rack

    def _component(self, role: str) -> Instrument:
        name = getattr(self.wiring, role)
        found = self.station.components.get(name)
        if not isinstance(found, Instrument):
            raise InputError(f"wiring.{role}: the station has no instrument named {name!r}.")
        return found

    def _identities(self) -> dict[str, str]:
        # Addresses can be spelt in many ways, and a script's own station has none; serial numbers cannot.
        answers = {role: instrument.get_idn() for role, instrument in self.instruments.items()}
        return {
            role: f"{idn.get('model')} {idn['serial']}" for role, idn in answers.items() if idn.get("serial")
        }

    def check(self, tuning: Tuning, waveforms: Waveforms) -> None:
        """Refuse anything past a limit. Nothing is sent."""
        for role, source in self.sources.items():
            source.check(getattr(tuning, f"{role}_frequency"), getattr(tuning, f"{role}_power"))
        self.limits.check_amplitudes(waveforms)

    def prepare(self, tuning: Tuning, waveforms: Waveforms, *, pump: bool = True) -> None:
        """Load the AWG, still silent, then turn on the pump, the readout LO and the qubit LO."""
        self.check(tuning, waveforms)
        self.live = True
        with speaking_to("awg"):
            self._load(waveforms)
        with speaking_to("digitizer"):
            self.digitizer.configure(tuning.digitizer_range)
        for role in reversed(SOURCES):
            with speaking_to(role):
                if role == "pump" and not pump:
                    self.sources[role].turn_off()
                else:
                    self.sources[role].turn_on(
                        getattr(tuning, f"{role}_frequency"), getattr(tuning, f"{role}_power")
                    )

    def _load(self, waveforms: Waveforms) -> None:
        attempts = 0
        while self._loaded is not waveforms:
            self._loaded, attempts = None, attempts + 1
            try:
                self.awg.load(waveforms)
                self._loaded = waveforms
            except UploadError as error:
                if attempts == UPLOAD_ATTEMPTS:
                    raise InstrumentError(f"awg: {error} {attempts} times in a row.") from error
                _log.warning("awg: %s; trying again.", error)

    def verify(self) -> None:
        """Raise if a source has stopped answering, was changed or is unlocked."""
        for role, source in self.sources.items():
            with speaking_to(role):
                source.verify()

    def outputs_off(self) -> None:
        """The AWG, the qubit LO, the readout LO, then the pump. One that fails or hangs stops none of the others."""
        problems: dict[str, str] = {}
        self._loaded = None  # Someone else may use the AWG before the next job.

        def attempt(role: str, action: Callable[[], None]) -> None:
            try:
                action()
                problems.pop(role)
            except Exception as error:
                problems[role] = str(error)

        ramp = (self.limits.pump_power - self.limits.pump_ramp_from) / self.limits.pump_ramp_step
        for role, action in {
            "awg": self.awg.stop,
            **{r: s.turn_off for r, s in self.sources.items()},
        }.items():
            problems[role] = "no answer"
            worker = threading.Thread(target=attempt, args=(role, action), daemon=True)
            try:
                worker.start()
            except RuntimeError:  # No thread can start while the interpreter shuts down.
                attempt(role, action)
                continue
            _outlast(worker, OFF_PATIENCE + (role == "pump") * ramp * (self.limits.pump_ramp_dwell + 0.1))
        self.live = bool(problems)
        if problems:
            details = "; ".join(f"{role} ({problem})" for role, problem in dict(problems).items())
            raise InstrumentError(f"Turn off by hand what did not confirm it: {details}. All else is off.")

    @contextmanager
    def driving(self) -> Iterator[None]:
        """One job at a time uses the rack, and however it ends, the outputs go off."""
        if not self._busy.acquire(blocking=False):
            raise InstrumentError("The rack is busy with another run or calibration.")
        try:
            with _signals_as_exit():
                yield
        except BaseException:
            self._off_or_log()  # The first error is the one that names the cause.
            raise
        else:
            if self.live:
                self.outputs_off()
        finally:
            self._busy.release()

    def _off_or_log(self) -> None:
        try:
            if self.live:
                self.outputs_off()
        except InstrumentError as error:
            _log.error("%s", error)

    def begin_session(self, resumptions: int) -> dict[str, Any]:
        """Called each time that a run is begun or resumed. The run stores what it returns."""
        return {"simulated": self.simulated}

    def snapshot(self) -> dict[str, Any]:
        """The settings as they were last set or read, with the wiring and limits."""
        instruments = {
            name: component.snapshot(update=False) for name, component in self.station.components.items()
        }
        return {"instruments": instruments, "wiring": self.wiring.to_dict(), "limits": self.limits.to_dict()}

    def close(self) -> None:
        """Turn off what this program turned on, and let go of the instruments."""
        self._off_or_log()
        self.live = False
        self._cleanup.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


@contextmanager
def _signals_as_exit() -> Iterator[None]:
    """Left to its default, a request to terminate would end the process with the drive still on."""
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]
    with ExitStack() as restoring:
        for number in numbers if threading.current_thread() is threading.main_thread() else []:
            if signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, lambda received, _: sys.exit(128 + received))
                restoring.callback(signal.signal, number, signal.SIG_DFL)
        yield


def _outlast(worker: threading.Thread, seconds: float) -> None:
    """Wait for `worker`. A second Ctrl-C must not cut short the turning off that the first began."""
    while True:
        try:
            return worker.join(seconds)
        except KeyboardInterrupt:
            continue


@contextmanager
def speaking_to(role: str) -> Iterator[None]:
    """Put the instrument's role on whatever its driver raises."""
    try:
        yield
    except BlochscopeError:
        raise
    except Exception as error:
        raise InstrumentError(f"{role} failed: {error}") from error
