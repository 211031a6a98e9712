"""Microwave sources behind an in-process VISA library, so that no socket is opened."""

import re
import uuid
from typing import Any

from pyvisa import constants, errors, highlevel
from pyvisa.constants import StatusCode

from blochscope.sim._fridge import Fridge

_OK = StatusCode.success


class FakeSource(highlevel.VisaLibraryBase):
    """Answers at any address as the source of one role. It takes the common spellings of the SCPI commands."""

    @classmethod
    def wired_to(cls, fridge: Fridge, role: str, identity: str) -> "FakeSource":
        """`identity` is the vendor and model for `*IDN?`."""
        library = cls(f"simulated {uuid.uuid4().hex}")
        del cls._registry[cls, library.library_path]  # pyvisa would otherwise hand it out again by that name.
        assert isinstance(library, cls)
        library._fridge, library._role = fridge, role
        library._identity = f"{identity},SIM{uuid.uuid4().hex[:8]},1.0"
        return library

    _fridge: Fridge
    _role: str
    _identity: str

    def _init(self) -> None:
        self._attributes: dict[Any, Any] = {}
        self._others: dict[str, str] = {}
        self._reply = b""
        self._connected = False
        self.commands: list[str] = []
        """The latest commands that changed something."""

    def open_default_resource_manager(self) -> Any:
        return 1, _OK

    def open(self, session: Any, resource_name: str, *_: Any, **__: Any) -> Any:
        self._attributes[constants.ResourceAttribute.resource_name] = resource_name
        self._connected = True
        return 2, _OK

    def _succeed(self, *_: Any) -> StatusCode:
        return _OK

    close = clear = flush = disable_event = discard_events = _succeed  # type: ignore[assignment]

    def get_attribute(self, session: Any, attribute: Any) -> Any:
        return self._attributes.get(attribute, 0), _OK

    def set_attribute(self, session: Any, attribute: Any, attribute_state: Any) -> StatusCode:
        self._attributes[attribute] = attribute_state
        return _OK

    def read(self, session: Any, count: int) -> Any:
        reply, self._reply = self._reply, b""
        if not reply:
            raise errors.VisaIOError(StatusCode.error_timeout)
        return reply, _OK

    def write(self, session: Any, data: bytes) -> Any:
        if self._role == "qubit_lo" and self._fridge.faults.strike("scpi_drop"):
            self._connected = False
        if not self._connected:
            raise errors.VisaIOError(StatusCode.error_connection_lost)
        header, _, value = data.decode().strip().upper().partition(" ")
        # Short forms, without the keywords that SCPI lets one leave out.
        words = [word[:4].rstrip("E") for word in re.findall(r"[*A-Z]+", header)]
        name = ":".join(
            word for word in words if word not in ("SOUR", "CW", "FIX", "LEV", "IMM", "AMPL", "STAT")
        )
        if header.endswith("?"):
            self._reply = f"{self._answer(name)}\n".encode()
        else:
            self.commands = [*self.commands[-999:], f"{name} {value}"]
            self._apply(name, value)
        return len(data), _OK

    def _answer(self, name: str) -> object:
        state = self._fridge.sources[self._role]
        if name == "QUES:FREQ:COND":
            return int(self._role == "qubit_lo" and self._fridge.faults.strike("lo_unlock") is not None)
        known = {
            "*IDN": self._identity,
            "*OPT": "520",
            "FREQ": state.frequency,
            "POW": state.power,
            "OUTP": int(state.on),
        }
        return known.get(name, self._others.get(name, 0))

    def _apply(self, name: str, value: str) -> None:
        state = self._fridge.sources[self._role]
        if name == "FREQ":
            state.frequency = float(value)
        elif name == "POW":
            state.power = float(value)
        elif name == "OUTP":
            state.on = value in ("1", "ON")
        else:
            self._others[name] = value
