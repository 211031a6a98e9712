"""A stand-in for AlazarTech's library, beneath the unchanged QCoDeS wrapper and driver."""

import ctypes
import time
import uuid
from collections import deque
from collections.abc import Callable
from typing import Any
from unittest import mock

import numpy as np
from qcodes.instrument_drivers.AlazarTech.ats_api import AlazarATSAPI
from qcodes.instrument_drivers.AlazarTech.constants import Capability

from blochscope.sim._fridge import Fridge

# Board kind, bits, and firmware as the ASOPC word holds it.
MODELS = {"ATS9870": (13, 8, 0x0113_0000), "ATS9360": (25, 12, 0x0715_0000), "ATS9373": (29, 12, 0x041E_0000)}
_SUCCESS, _FAILED, _NOT_READY, _TIMEOUT, _OVERFLOW = 512, 513, 573, 579, 582
_RANGES = {2: 0.04, 5: 0.1, 6: 0.2, 7: 0.4, 10: 1.0, 11: 2.0, 12: 4.0}
_ONE_GIGASAMPLE, _EXTERNAL_TRIGGER, _INTERLEAVE = (0x35, 1_000_000_000), 2, 0x1000


class _Function:
    """What ctypes would return: the wrapper hangs its error check on it."""

    def __init__(self, name: str, body: Callable[..., int | None]) -> None:
        self.__name__, self._body = name, body
        self.errcheck: Callable[..., Any] | None = None

    def __call__(self, *arguments: Any) -> Any:
        result = self._body(*arguments)
        result = _SUCCESS if result is None else result
        return self.errcheck(result, self, arguments) if self.errcheck else result


class _Library:
    def __init__(self, card: "_Card") -> None:
        self._card = card

    def __getattr__(self, name: str) -> _Function:
        function = _Function(name, getattr(self._card, name.removeprefix("Alazar"), lambda *_: None))
        setattr(self, name, function)
        return function


def fake_api(fridge: Fridge, model: str) -> AlazarATSAPI:
    """The `api` argument of an Alazar driver."""
    key, load = (
        f"simulated {uuid.uuid4().hex}",
        ctypes.cdll.LoadLibrary,
    )  # The wrapper is cached by this name.
    library = _Library(_Card(fridge, model))
    with mock.patch.object(ctypes.cdll, "LoadLibrary", lambda name: library if name == key else load(name)):
        return AlazarATSAPI(key)


class _Card:
    """The calls that matter, under their names in the vendor's library. All others just succeed."""

    def __init__(self, fridge: Fridge, model: str) -> None:
        self._fridge = fridge
        self._kind, self._bits, self._firmware = MODELS[model]
        self._serial = uuid.uuid4().int % 2**31
        self._posted: deque[tuple[int, int]] = deque()
        self._range, self._rate, self._trigger, self._register = 4.0, 0, 0, 0
        self._records, self._interleaved, self._capturing = 0, False, False
        self._due, self._returned, self._backlog = 0.0, 0.0, 0.0

    def GetBoardBySystemID(self, *_: int) -> int:
        return 1

    def GetBoardKind(self, _: int) -> int:
        return self._kind

    def GetChannelInfo(self, _: int, memory: Any, bits: Any) -> None:
        memory._obj.value, bits._obj.value = 2**28, self._bits

    def QueryCapability(self, _: int, capability: int, __: int, value: Any) -> None:
        known: dict[int, int] = {
            Capability.ASOPC_TYPE: self._firmware,
            Capability.GET_SERIAL_NUMBER: self._serial,
        }
        value._obj.value = known.get(capability, 0)

    def ReadRegister(self, _: int, __: int, value: Any, ___: int) -> None:
        value._obj.value = self._register

    def WriteRegister(self, _: int, __: int, value: int, ___: int) -> None:
        self._register = value

    def SetCaptureClock(self, _: int, __: int, rate: int, ___: int, decimation: int) -> None:
        self._rate = rate if decimation <= 1 else 0

    def InputControl(self, _: int, __: int, ___: int, input_range: int, ____: int) -> None:
        self._range = _RANGES[input_range]

    def SetTriggerOperation(self, _: int, __: int, ___: int, source: int, *____: int) -> None:
        self._trigger = source

    def BeforeAsyncRead(
        self, _: int, channels: int, __: int, ___: int, records: int, ____: int, flags: int
    ) -> int:
        self._records, self._interleaved = records, bool(flags & _INTERLEAVE)
        self._posted.clear()
        return _SUCCESS if channels == 3 and self._rate in _ONE_GIGASAMPLE else _FAILED

    def PostAsyncBuffer(self, _: int, address: ctypes.c_void_p, size: int) -> None:
        self._posted.append((address.value or 0, size))

    def StartCapture(self, _: int) -> None:
        self._capturing, self._due, self._backlog = True, 0.0, 0.0

    def AbortAsyncRead(self, _: int) -> None:
        self._capturing = False
        self._posted.clear()

    def WaitAsyncBufferComplete(self, _: int, address: ctypes.c_void_p, timeout_ms: int) -> int:
        fridge, called = self._fridge, time.perf_counter()
        if not self._posted or self._posted[0][0] != address.value:
            return _NOT_READY
        if fridge.faults.strike("overflow"):
            return _OVERFLOW
        triggered = (
            self._capturing
            and self._trigger == _EXTERNAL_TRIGGER
            and fridge.playback
            and fridge.playback.triggers
        )
        if not triggered or fridge.faults.strike("trigger_timeout"):
            time.sleep(timeout_ms / 1e3 if fridge.real_time else 0.02)
            return _TIMEOUT
        start, size = self._posted.popleft()
        codes = np.frombuffer(
            memoryview((ctypes.c_char * size).from_address(start)), np.uint8 if self._bits == 8 else np.uint16
        )
        seconds = fridge.record(codes, self._records, self._bits, self._range, interleaved=self._interleaved)
        return self._keep_time(called, seconds) if fridge.real_time else _SUCCESS

    def _keep_time(self, called: float, seconds: float) -> int:
        """Wait until the buffer is due, and overflow if the host, not the simulation, has fallen too far behind."""
        if self._due:
            self._backlog = max(self._backlog + called - self._returned - seconds, 0.0)
        self._due = (
            max(self._due + seconds, time.perf_counter() - seconds * len(self._posted))
            if self._due
            else called + seconds
        )
        time.sleep(max(self._due - time.perf_counter(), 0))
        self._returned = time.perf_counter()
        return _OVERFLOW if self._backlog > seconds * len(self._posted) else _SUCCESS
