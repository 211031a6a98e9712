"""Validation of models, and the physics that their trajectories show."""

from blochscope.analysis._analysis import analyze
from blochscope.analysis._report import save_report
from blochscope.analysis._result import Analysis
from blochscope.analysis._validation import Validation, validate

__all__ = ["Analysis", "Validation", "analyze", "save_report", "validate"]
