"""Any plot as an image or as CSV, from its context menu."""

import csv
from collections.abc import Callable, Mapping
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
from PyQt6.QtCore import Qt
from PyQt6.QtWidgets import QWidget

from blochscope.app._window._widgets import ask_path
from blochscope.base import StorageError

Columns = Mapping[str, Any]


def write_csv(path: Path, columns: Columns) -> None:
    """The columns may differ in length."""
    with path.open("w", newline="", encoding="utf-8-sig") as file:  # The mark makes Excel read µ and Ω.
        writer = csv.writer(file)
        # A spreadsheet would take a name that begins so for a formula.
        writer.writerow("'" + name if name.lstrip()[:1] in tuple("=+-@") else name for name in columns)
        writer.writerows(zip_longest(*(np.ravel(values).tolist() for values in columns.values())))


def write_image(path: Path, picture: Any) -> None:
    """`picture` is a QPixmap."""
    if not picture.save(str(path), None if path.suffix else "PNG"):
        raise StorageError(
            f"{path} could not be written. Check the folder, and end the name in .png or .jpg."
        )


def offer_export(
    widget: QWidget, columns: Callable[[], Columns], picture: Callable[[], Any] | None = None
) -> None:
    """Give a widget the two entries. The picture is by default what it shows."""

    def save(kinds: str, name: str, content: Any, write: Callable[[Path, Any], None]) -> None:
        if path := ask_path(widget, "Export", Path(name), kinds, saving=True):
            write(path, content)

    widget.setContextMenuPolicy(Qt.ContextMenuPolicy.ActionsContextMenu)
    widget.addAction(
        "Export as image…",
        lambda: save("Images (*.png *.jpg)", "plot.png", (picture or widget.grab)(), write_image),
    )
    widget.addAction("Export as CSV…", lambda: save("CSV (*.csv)", "plot.csv", columns(), write_csv))
