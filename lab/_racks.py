"""The one place that decides between a simulated rack and the bench."""

from pathlib import Path
from typing import Any

from qcodes.instrument import Instrument

from blochscope.base import BlochscopeError
from blochscope.drivers import Rack, StationConfig, load_station
from blochscope.drivers._config import ROLES, SOURCES
from blochscope.drivers._ownership import claim
from blochscope.drivers._source import Source
from blochscope.drivers._station import empty_station, identities, load_instrument
from blochscope.lab._templates import TEMPLATES
from blochscope.sim import SimulatedRack
from blochscope.sim._rack import FakeConnections

StationLike = str | Path | StationConfig


def station_config(station: StationLike) -> StationConfig:
    """`"sim"` is the simulated station that `init` writes; any other text is the path of a station file."""
    if isinstance(station, StationConfig):
        return station
    return load_station(TEMPLATES / "station.yaml" if str(station).lower() == "sim" else station)


def open_rack(station: StationLike = "sim") -> Rack:
    """Connect to every instrument, with nothing turned on yet. Use the result in a `with` block."""
    config = station_config(station)
    return (SimulatedRack if config.simulated else Rack).connect(config)


def check_station(station: StationLike = "sim") -> dict[str, Any]:
    """Ask each instrument who it is, and a source how it is set. Nothing is changed."""
    config = station_config(station)
    connect = FakeConnections(config) if config.simulated else None
    roles = {config.instrument_name(role): role for role in ROLES}
    reports = {}
    with claim(identities(config)):
        for name in config.instruments:
            report: dict[str, Any] = {"role": roles.get(name), "ok": False}
            instrument: Instrument | None = None
            try:
                instrument = load_instrument(empty_station(), config, name, connect, set_values=False)
                identity = instrument.get_idn()
                report |= {key: identity.get(key) for key in ("vendor", "model", "serial")}
                if roles.get(name) in SOURCES:
                    report |= Source(roles[name], instrument, config.wiring, config.limits).read()
                report["ok"] = True
            except Exception as error:  # A driver may raise anything, and the others must still be asked.
                report["error"] = (
                    str(error) if isinstance(error, BlochscopeError) else f"{name} failed: {error}"
                )
            finally:
                if instrument is not None:
                    instrument.close()
            reports[name] = report
    ok = all(report["ok"] for report in reports.values())
    return {"ok": ok, "simulated": config.simulated is not None, "instruments": reports}
