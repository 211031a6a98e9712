"""QCoDeS instruments, the station that holds them, and the limits that guard them."""

from blochscope.drivers._config import Limits, StationConfig, Wiring, load_station
from blochscope.drivers._hdawg import HDAWG
from blochscope.drivers._hmc_t2100 import HittiteHMCT2100
from blochscope.drivers._rack import Rack

__all__ = ["HDAWG", "HittiteHMCT2100", "Limits", "Rack", "StationConfig", "Wiring", "load_station"]
