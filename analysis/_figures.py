"""What all figures share: colours, size and saving. No window is ever opened."""

from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from blochscope.base._colours import PALETTE

DATA, FIT = PALETTE[3], "#555555"


def new_figure(
    rows: int, columns: int, *, size: tuple[float, float] = (3.4, 2.9), **options: Any
) -> tuple[Figure, Any]:
    """A grid of panels, each `size` inches."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def save_figure(figure: Figure, folder: Path, name: str) -> Path:
    """As PNG and PDF; returns the PNG."""
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.pdf", dpi=200)
    figure.savefig(folder / f"{name}.png", dpi=200)
    return folder / f"{name}.png"
