"""Stored and imported runs: browse, inspect, replay, resume, import and export."""

import logging
import threading
from pathlib import Path
from typing import Any

from PyQt6.QtWidgets import QPlainTextEdit, QWidget

from blochscope.app._terminal import as_lines
from blochscope.app._window._desk import Desk
from blochscope.app._window._widgets import Table, ask_path, button, column, row
from blochscope.base import BlochscopeError, InputError
from blochscope.records import Run, export_run, import_run
from blochscope.sequences import Experiment

_KINDS = "The authors' layout (*.h5 *.hdf5);;netCDF (*.nc)"
_log = logging.getLogger("blochscope")


class RunsPanel(QWidget):
    """The selected run is the one that Train and Analyse work on."""

    def __init__(self, desk: Desk) -> None:
        super().__init__()
        self.desk = desk
        self._elsewhere: set[Path] = set()
        self._runs: list[tuple[Path, dict[str, Any]]] = []
        self.table = Table("Run", "Shots", "Name")
        self.table.itemSelectionChanged.connect(self._choose)
        self.details = QPlainTextEdit()
        self.details.setReadOnly(True)
        self.details.setPlaceholderText("Select a run to see what it holds.")
        self.replay = button(
            "Replay", "Show it under Live as if it were arriving.", lambda: desk.replay(self._chosen())
        )
        self.resume = button("Resume", "Take the shots that it lacks.", self._resume)
        upper = row(
            button("Refresh", "Look for runs again.", self.reload),
            button("Open…", "Add a run from another folder to the list.", self._open),
            button("Import…", "Read the paper authors' layout, or an exported file.", self._import),
        )
        lower = row(self.replay, self.resume, button("Export…", "Write it as one file.", self._export))
        self.setLayout(column(upper, (self.table, 2), lower, (self.details, 3)))
        desk.stored.connect(self.reload)
        self._listed: Path | None = None
        self.reload()

    def reload(self) -> None:
        """Read the list again, in the background."""
        paths = self._elsewhere | {file.parent for file in self.desk.folder.glob("runs/*/manifest.json")}
        self.desk.start(
            f"listing {id(paths)}",
            lambda _: [(p, _describe(p)) for p in sorted(paths, reverse=True)],
            self._list,
        )

    def refresh(self) -> None:
        """List a run as soon as it has begun."""
        run = self.desk.chosen_run
        if run and run != self._listed and (run / "manifest.json").exists():
            self._listed = run
            self.reload()

    def _list(self, runs: list[tuple[Path, dict[str, Any]]]) -> None:
        self._runs, paths = runs, [path for path, _ in runs]
        self.table.blockSignals(True)
        self.table.fill(
            (path.name[:15], f"{about.get('shots', 0):,}", about.get("name", "damaged"))
            for path, about in runs
        )
        if self.desk.chosen_run in paths:
            self.table.setCurrentItem(self.table.topLevelItem(paths.index(self.desk.chosen_run)))
            self._choose()
        self.table.blockSignals(False)

    def _choose(self) -> None:
        if self.table.chosen is not None:
            self.desk.chosen_run, about = self._runs[self.table.chosen]
            self.details.setPlainText("\n".join(as_lines(about)))

    def _chosen(self) -> Path:
        if not self.desk.chosen_run:
            raise InputError("Select a run first.")
        return self.desk.chosen_run

    def _resume(self) -> None:
        run = Run(self._chosen())
        if run.complete or "experiment" not in run.manifest:
            raise InputError(f"{run.path.name} lacks no shots.")
        self.desk.acquire(Experiment.from_dict(run.manifest["experiment"]), resume=run.path)

    def _add(self, run: Run) -> None:
        self._elsewhere.add(run.path)
        self.desk.chosen_run = run.path
        self.reload()

    def _open(self) -> None:
        if path := ask_path(self, "A run's folder", self.desk.folder):
            self._add(Run(path))

    def _import(self) -> None:
        if path := ask_path(self, "Import records", Path(), _KINDS):
            out = self.desk.new_folder("runs", path.stem)
            self.desk.start("importing", lambda _: import_run(path, out), self._add)

    def _export(self) -> None:
        run = self._chosen()
        if path := ask_path(self, "Export the run", Path(f"{run.name}.h5"), _KINDS, saving=True):

            def work(_: threading.Event) -> Path:
                return export_run(run, path)

            self.desk.start("exporting", work, lambda written: _log.info("Exported to %s.", written))


def _describe(path: Path) -> dict[str, Any]:
    try:
        run = Run(path)
    except BlochscopeError as error:
        return {"error": str(error)}
    return {**run.summary(), "experiment": run.manifest.get("experiment")}
