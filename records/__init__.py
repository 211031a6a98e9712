"""Measurement records, the run folder that stores them, and import and export."""

from blochscope.base._states import AXES, PREPARATIONS
from blochscope.records._export import export_run
from blochscope.records._labels import UNLABELLED
from blochscope.records._qnl import import_run
from blochscope.records._records import Records, RecordSpec
from blochscope.records._run import Run, open_run, save_run

__all__ = [
    "AXES",
    "PREPARATIONS",
    "UNLABELLED",
    "RecordSpec",
    "Records",
    "Run",
    "export_run",
    "import_run",
    "open_run",
    "save_run",
]
