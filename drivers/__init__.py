"""QCoDeS instruments, the station that holds them, and the limits that guard them."""

from blochscope.drivers._config import Limits, StationConfig, load_station
from blochscope.drivers._hdawg import HDAWG
from blochscope.drivers._hmc_t2100 import HittiteHMCT2100
from blochscope.drivers._rack import Rack, close_racks
from blochscope.drivers._reference import Lock
from blochscope.drivers._wiring import Wiring

__all__ = [
    "HDAWG",
    "HittiteHMCT2100",
    "Limits",
    "Lock",
    "Rack",
    "StationConfig",
    "Wiring",
    "close_racks",
    "load_station",
]
