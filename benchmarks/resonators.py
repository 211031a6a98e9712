"""The fit of a resonator's sweep: on computed sweeps whose truth is known, and on measured ones."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from benchmarks.workshop import Lines, Workshop, heading
from blochscope.calibration._resonance import fit_resonance
from blochscope.calibration._results import Array

GEOMETRIES = ("reflection", "notch", "transmission")


class Drawn(NamedTuple):
    frequency: Array
    signal: Array
    centre: float
    kappa: float


def draw_sweep(geometry: str, seed: int, ripple: float = 0.0) -> Drawn:
    """3 to 40 widths, with any delay up to 100 ns, skew, slope and sign, and noise of 0.3% to 10% of the circle."""
    rng = np.random.default_rng([seed, GEOMETRIES.index(geometry)])
    centre, kappa = rng.uniform(4e9, 9e9), 10 ** rng.uniform(4.5, 6.7)
    widths = 3 * (40 / 3) ** rng.random()
    x = np.linspace(-1, 1, max(rng.choice([61, 201, 801]), int(6 * widths)))
    frequency = centre + (x + rng.uniform(-0.4, 0.4)) * widths * kappa / 2
    line = np.exp(1j * rng.uniform(-0.7, 0.7)) / (1 + 2j * (frequency - centre) / kappa)
    depth = {"reflection": rng.uniform(0.3, 2), "notch": rng.uniform(0.1, 0.98), "transmission": 1}[geometry]
    signal = (
        line + 0.1 * rng.random() * np.exp(7j * rng.random())
        if geometry == "transmission"
        else 1 - depth * line
    )
    signal *= (1 + rng.uniform(-0.2, 0.2) * x) * np.exp(-2j * np.pi * frequency * rng.uniform(0, 100e-9))
    signal *= 1 + ripple * np.exp(1j * (rng.uniform(0.5, 3) * x + 7 * rng.random()))
    signal += depth * 10 ** rng.uniform(-2.5, -1) * (rng.normal(size=(len(x), 2)) @ [1, 1j])
    return Drawn(
        frequency, 10 ** rng.uniform(-4, 2) * (signal.conj() if rng.random() < 0.5 else signal), centre, kappa
    )


def computed_sweeps(shop: Workshop, seeds: range = range(1000, 1200)) -> Lines:
    """Wrong is beyond a tenth of the width in frequency or 15% in width, and also beyond three stated errors."""
    yield from heading(
        "Geometry",
        "Ripple",
        "Within",
        "Refused",
        "Outside, as its error says",
        "Wrong",
        "RMS miss / error: f, κ",
    )
    for ripple in (0.0, 0.03):
        for geometry in GEOMETRIES:
            count, pulls = Counter[str](), []
            for seed in seeds:
                drawn = draw_sweep(geometry, seed, ripple)
                found = fit_resonance(drawn.frequency, drawn.signal)
                if found.failure:
                    count["refused"] += 1
                    continue
                miss = np.abs([found.frequency.value - drawn.centre, found.kappa.value - drawn.kappa])
                pulls.append(miss / [found.frequency.error, found.kappa.error])
                outside = miss > np.array([0.1, 0.15]) * drawn.kappa
                count[
                    "wrong" if (outside & (pulls[-1] > 3)).any() else "outside" if outside.any() else "within"
                ] += 1
            spread = ", ".join(f"{value:.2f}" for value in np.sqrt(np.mean(np.square(pulls), axis=0)))
            yield (
                geometry,
                f"{ripple:.0%}",
                *(count[n] for n in ("within", "refused", "outside", "wrong")),
                spread,
            )
