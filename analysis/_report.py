"""An analysis as a folder: one self-contained page, its figures, and its numbers as JSON and netCDF."""

import base64
from collections.abc import Iterable, Mapping
from html import escape
from pathlib import Path

import numpy as np
import xarray

from blochscope.analysis import _plots
from blochscope.analysis._analysis import QUANTITIES, Analysis
from blochscope.analysis._figures import save_figure
from blochscope.analysis._moments import HISTOGRAM_BINS
from blochscope.base._files import encode_document, require_unused_folder, write_atomically

ANALYSIS_VERSION = 1
FIGURES = {
    "histograms": (
        _plots.histograms,
        "The trajectories at each time. A low efficiency keeps them off the surface.",
    ),
    "drift": (_plots.drift_map, "The mean step, and its fit for the drive, the detuning and the dephasing."),
    "diffusion": (
        _plots.diffusion_map,
        "The direction and variance of the measurement's kicks, and their fit.",
    ),
    "delay": (_plots.delay, "The resonator's memory makes the mean record trail z."),
    "windows": (_plots.windows, "The drive and the measurement rate, fitted in each window of time."),
}
_STYLE = (
    "body{font:15px/1.5 sans-serif;max-width:62em;margin:2em auto;padding:0 1em}img{max-width:100%}"
    "td{padding:.1em 2em .1em 0}p{white-space:pre-wrap}figure{margin:2em 0}"
)


def save_report(result: Analysis, out: str | Path) -> Path:
    """Write a new folder, and return the path of `report.html`."""
    out = Path(out)
    require_unused_folder(out)
    wanted = [name for name in FIGURES if name != "windows" or result.windows]
    figures = {save_figure(FIGURES[name][0](result), out, name): FIGURES[name][1] for name in wanted}
    _dataset(result).to_netcdf(out / "analysis.nc", engine="h5netcdf")
    write_atomically(out / "analysis.json", encode_document("analysis", ANALYSIS_VERSION, result.summary()))
    manifest = result.run.manifest
    simulated = " from simulated instruments" if manifest.get("rack", {}).get("simulated") else ""
    about = f"{result.records:,} records{simulated}, followed by the method {result.method}."
    rows = result.table().items()
    texts = [manifest.get("experiment", {}).get("notes", ""), about, *result.messages]
    return write_page(out / "report.html", manifest.get("name") or result.run.path.name, texts, rows, figures)


def write_page(
    path: Path, title: str, texts: Iterable[str], rows: Iterable[Iterable[str]], figures: Mapping[Path, str]
) -> Path:
    """Every text is escaped here, and every image is embedded."""
    parts = [f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>']
    parts += [
        f"<style>{_STYLE}</style><h1>{escape(title)}</h1>",
        *(f"<p>{escape(text)}</p>" for text in texts if text),
    ]
    parts += [
        "<table>",
        *("<tr>" + "".join(f"<td>{escape(cell)}</td>" for cell in row) + "</tr>" for row in rows),
    ]
    parts.append("</table>")
    for image, caption in figures.items():
        source = f"data:image/png;base64,{base64.b64encode(image.read_bytes()).decode()}"
        parts.append(
            f'<figure><img alt="{image.stem}" src="{source}"><figcaption>{escape(caption)}</figcaption></figure>'
        )
    write_atomically(path, "\n".join([*parts, "</html>"]).encode(errors="replace"))
    return path


def _dataset(result: Analysis) -> xarray.Dataset:
    centres = (np.arange(HISTOGRAM_BINS) + 0.5) / HISTOGRAM_BINS
    data = xarray.Dataset(
        {
            "histogram": (("time", "axis", "component"), result.moments.histograms[:, :3]),
            "radius_histogram": (("time", "length"), result.moments.histograms[:, 3]),
            **{
                name: ("window", values)
                for name, values in ((f"window_{n}", v) for n, v in result.windows.items())
            },
        },
        {"time": ("time", result.run.spec.time, {"units": "s"}), "axis": list("xyz")},
        {"method": result.method, "records": result.records, "version": ANALYSIS_VERSION},
    ).assign_coords(component=2 * centres - 1, length=centres)
    for name, value in result.values.items():
        data[name] = ((), value, {"long_name": QUANTITIES[name][0]})
        data[f"{name}_error"] = result.errors[name]
    return data
