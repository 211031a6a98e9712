"""Runs experiments on a rack: demodulate, herald, post-select, store and stream."""

from blochscope.acquisition._acquisition import Acquisition, Progress
from blochscope.acquisition._recorder import Arrival

__all__ = ["Acquisition", "Arrival", "Progress"]
