"""Bring-up: routines that measure the chip and the rack through the drivers, and the files that keep the results."""

from blochscope.calibration._bring_up import BringUp, calibrate, calibrate_readout
from blochscope.calibration._calibration import Calibration, load_calibration
from blochscope.calibration._routines import ROUTINES

__all__ = ["ROUTINES", "BringUp", "Calibration", "calibrate", "calibrate_readout", "load_calibration"]
