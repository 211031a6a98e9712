"""From a station file's entries to live QCoDeS instruments."""

import contextlib
import importlib
import io
import json
import logging
from collections.abc import Callable, Mapping
from itertools import count
from typing import Any

from qcodes.instrument import Instrument
from qcodes.station import Station

from blochscope.base import BlochscopeError, InputError, InstrumentError
from blochscope.drivers._config import ROLES, StationConfig

Connect = Callable[[str, type[Instrument]], Mapping[str, Any]]
"""Given a role and its driver's class, the arguments that replace the driver's connection."""

# Our own errors say it better than the tracebacks that QCoDeS logs when no logging is set up.
logging.getLogger("qcodes").addHandler(logging.NullHandler())


def driver_class(config: StationConfig, name: str) -> type[Instrument]:
    """The class that an entry names. Nothing but a QCoDeS instrument is ever built from a file."""
    path = config.instruments[name].type
    module, _, attribute = path.rpartition(".")
    try:
        if any(part.startswith("__") for part in path.split(".")):
            raise ValueError("it names a private module")
        found = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        raise InputError(f"instruments.{name}.type: cannot load {path!r}: {error}") from error
    if not (isinstance(found, type) and issubclass(found, Instrument)):
        raise InputError(f"instruments.{name}.type: {path!r} is not a QCoDeS instrument.")
    return found


def identities(config: StationConfig) -> dict[str, str]:
    """For each role, what tells its instrument from all others."""
    if config.simulated:
        return {"simulated rack": f"simulated {config.simulated.name}"} if config.simulated.name else {}
    found = {}
    for role in ROLES:
        entry = config.instruments[config.instrument_name(role)]
        init = entry.init or {}
        place = [init.get(key, 1) for key in ("serial", "chassis", "slot", "system_id", "board_id")]
        found[role] = str(entry.address or init.get("address") or (role, place)).lower()
    return found


def load_instrument(
    station: Station, config: StationConfig, name: str, connect: Connect | None, *, set_values: bool = True
) -> Instrument:
    """Build one entry in `station`. Without `set_values`, the entry's `initial_value`s are passed over."""
    kind = driver_class(config, name)
    entry: dict[str, Any] = config.instruments[name].model_dump(exclude_none=True) | {
        "enable_forced_reconnect": False
    }
    for table in () if set_values else ("parameters", "add_parameters"):
        for options in entry.get(table, {}).values():
            options.pop("initial_value", None)
    # QCoDeS names are global, and several simulated racks may be open at once.
    candidates = (f"{name}_{number}" if number > 1 else name for number in count(1))
    unique = next(candidate for candidate in candidates if not Instrument.exist(candidate))
    role = next((role for role in ROLES if config.instrument_name(role) == name), "")
    station.load_config(json.dumps({"instruments": {name: entry}}, default=str))
    try:
        with contextlib.redirect_stdout(io.StringIO()):  # Drivers print a greeting.
            extra = connect(role, kind) if connect else {}
            return station.load_instrument(name, update_snapshot=False, name=unique, **extra)
    except BlochscopeError:
        raise
    except Exception as error:  # A driver may raise anything.
        if Instrument.exist(unique):
            Instrument.find_instrument(unique).close()
        where = f" at {entry['address']}" if "address" in entry else ""
        raise InstrumentError(f"{name} ({kind.__name__}{where}) did not answer: {error}") from error


def empty_station() -> Station:
    """A station that is nobody's default and reads no file of its own."""
    station = Station(default=False, use_monitor=False)
    station.load_config_files = lambda *_: None  # type: ignore[method-assign]
    return station
