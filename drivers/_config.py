"""`station.yaml`: a QCoDeS station, its wiring, its safety limits and the chip's design values."""

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from blochscope.base import InputError
from blochscope.base._settings import Settings, any_case, suggestion
from blochscope.base._text import parse_yaml, read_text
from blochscope.base._units import DBm, Decibels, Hertz, Seconds, Volts
from blochscope.sequences import Tuning
from blochscope.sequences._waveforms import Waveforms

SOURCES = ("qubit_lo", "readout_lo", "pump")
ROLES = ("awg", "digitizer", *SOURCES)


class InstrumentConfig(Settings):
    """An entry of a QCoDeS station file."""

    type: str
    address: str | None = None
    port: int | None = None
    init: dict[str, Any] | None = None
    parameters: dict[str, dict[str, Any]] | None = None
    add_parameters: dict[str, dict[str, Any]] | None = None
    enable_forced_reconnect: bool | None = None


class Wiring(Settings):
    """Which instrument of the station does which job."""

    awg: str = "awg"
    digitizer: str = "digitizer"
    qubit_lo: str = "qubit_lo"
    readout_lo: str = "readout_lo"
    pump: str = "pump"
    qubit_channels: tuple[int, int] = (1, 2)
    """The AWG's outputs to the I and Q ports of the qubit's mixer."""
    readout_channels: tuple[int, int] = (3, 4)
    buffer_layout: Annotated[
        Literal["auto", "block", "interleaved"], any_case("auto", "block", "interleaved")
    ] = "auto"
    """`auto` is block on the ATS9870 and interleaved on the others."""
    reference: Annotated[Literal["external", "internal"], any_case("external", "internal")] = "external"
    """The clock of AWG and digitizer. Their phases hold only on a shared 10 MHz."""
    output_parameters: dict[str, str] = Field(default_factory=dict)
    """By role, the parameter that switches a source's output, where its name is unusual."""
    lock_queries: dict[str, str] = Field(default_factory=dict)
    """By role, a SCPI query that answers 0 while a source is locked; "" for none."""

    @model_validator(mode="after")
    def _be_distinct(self) -> Self:
        if (
            len({*self.qubit_channels, *self.readout_channels}) < 4
            or min(*self.qubit_channels, *self.readout_channels) < 1
        ):
            raise ValueError(
                "readout_channels: the two mixers need four different AWG channels, counted from 1"
            )
        if len({getattr(self, role) for role in ROLES}) < len(ROLES):
            raise ValueError("one instrument cannot have two roles")
        for table in ("output_parameters", "lock_queries"):
            for role in getattr(self, table):
                if role not in SOURCES:
                    raise ValueError(f"{table}: {role!r} is not a source; {suggestion(role, SOURCES)}")
        for query in self.lock_queries.values():
            if query and (not query.endswith("?") or not all(c.isalnum() or c in ":*" for c in query[:-1])):
                raise ValueError(
                    f"lock_queries: {query!r} must be a single query, such as 'STAT:QUES:FREQ:COND?'"
                )
        return self


class Limits(Settings):
    """A value beyond one of these is refused, never clipped."""

    qubit_amplitude: Volts = Field(default=0.9, gt=0, le=1.5)
    """Peak at each AWG output of the line."""
    readout_amplitude: Volts = Field(default=0.6, gt=0, le=1.5)
    qubit_lo_power: DBm = 16.0
    readout_lo_power: DBm = 16.0
    pump_power: DBm = 19.0
    qubit_lo_frequency: tuple[Hertz, Hertz] = (4e9, 8e9)
    readout_lo_frequency: tuple[Hertz, Hertz] = (4e9, 8e9)
    pump_frequency: tuple[Hertz, Hertz] = (7.2e9, 7.65e9)
    pump_ramp_from: DBm = -10.0
    """The pump is switched on and off at this power."""
    pump_ramp_step: Decibels = Field(default=1.0, ge=0.1)
    pump_ramp_dwell: Seconds = Field(default=5e-3, ge=0, le=1)

    def check_amplitudes(self, waveforms: Waveforms) -> None:
        """Refuse waveforms that pass a limit."""
        for line, track in waveforms.tracks.items():
            if not track.peak <= (limit := getattr(self, f"{line}_amplitude")):
                cause = (
                    "drive.rabi or pi_amplitude"
                    if line == "qubit"
                    else "the photons or the tones' amplitudes"
                )
                raise InputError(
                    f"The {line} line would reach {track.peak:.3g} V, above limits.{line}_amplitude of {limit:g} V."
                    f" Lower {cause}."
                )


class Simulation(Settings):
    """A simulated fridge in place of the bench."""

    seed: int | None = Field(default=None, ge=0)
    """Of the noise; fresh each time if left out."""
    device_seed: int | None = Field(default=None, ge=0)
    """Draws an unknown device, which needs `calibrate`. Without it, the device is the paper's."""
    device: dict[str, Any] = Field(default_factory=dict)
    """Values of the device to override."""
    real_time: bool = False
    """Whether shots take their period, rather than only the time to compute them."""
    name: str | None = None
    """Simulated racks of one name exclude each other, as one real rack would."""


class StationConfig(Settings):
    """The whole of a station file."""

    version: int = Field(default=1, ge=1, le=1)
    simulated: Simulation | None = None
    instruments: dict[str, InstrumentConfig]
    wiring: Wiring = Wiring()
    limits: Limits = Limits()
    tuning: Tuning = Tuning()
    database: str | None = None
    """The QCoDeS database for the runs' summaries; by default `blochscope.db` beside each run."""

    @model_validator(mode="before")
    @classmethod
    def _read_bare_simulated(cls, data: Any) -> Any:
        # `simulated:` with nothing under it must never be taken for the bench.
        if not isinstance(data, dict):
            return data
        switch: dict[bool | None, Any] = {None: {}, True: {}, False: None}
        return {
            key: switch[value]
            if str(key).strip().lower() == "simulated" and isinstance(value, bool | None)
            else value
            for key, value in data.items()
        }

    def to_dict(self) -> dict[str, Any]:
        return {**super().to_dict(), **({} if self.simulated else {"simulated": False})}

    @model_validator(mode="after")
    def _name_known_instruments(self) -> Self:
        for role in ROLES:
            self.instrument_name(role)
        return self

    def instrument_name(self, role: str) -> str:
        """The entry of `instruments` that the wiring names for `role`, in any letter case."""
        name = getattr(self.wiring, role)
        matches = [other for other in self.instruments if other.lower() == name.lower()]
        if name not in matches and len(matches) != 1:
            raise ValueError(
                f"wiring.{role}: no instrument is named {name!r}; {suggestion(name, self.instruments)}"
            )
        return name if name in matches else matches[0]


def load_station(path: str | Path) -> StationConfig:
    """Read and validate a station file, without touching any instrument."""
    return StationConfig.from_dict(parse_yaml(read_text(Path(path)), str(path)), str(path))
