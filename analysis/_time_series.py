"""Delays and periods of quantities against time. The first dimension is that of the bootstrap."""

import numpy as np

from blochscope.analysis._moments import Sums


def _peak(grid: Sums, scores: Sums) -> Sums:
    """Where each row of `scores` is highest on an even grid, refined by a parabola."""
    index = np.clip(scores.argmax(axis=1), 1, len(grid) - 2)
    left, middle, right = (scores[np.arange(len(scores)), index + shift] for shift in (-1, 0, 1))
    offset = (left - right) / (2 * np.minimum(left - 2 * middle + right, -1e-300))
    return grid[index] + np.clip(offset, -1, 1) * (grid[1] - grid[0])


def record_delay(means: Sums, turn: float) -> tuple[Sums, Sums]:
    """The delay in bins at which the mean record best follows the mean z, and the record scaled to z.

    `means` is (sample, preparation, bin, 4) as in `Moments`. `turn` is the drive's angle per bin: half a
    period later the record would fit as well with the other sign, so the search spans less than that.
    """
    count, bins = means[..., 0], np.arange(means.shape[2])
    z, record = (
        means[..., 1] / np.maximum(count, 1),
        (means[..., 2] + 1j * means[..., 3]) / np.maximum(count, 1),
    )

    def centred(values: Sums) -> Sums:
        return values - np.average(values, axis=(1, 2), weights=count)[:, None, None]

    def regress(delay: float) -> tuple[Sums, Sums]:
        at = np.clip(bins - delay, 0, bins[-1])
        below = at.astype(int)
        earlier = z[..., below] + (z[..., np.minimum(below + 1, bins[-1])] - z[..., below]) * (at - below)
        variance = (count * centred(earlier) ** 2).sum(axis=(1, 2)) + 1e-300
        return (count * centred(earlier) * record).sum(axis=(1, 2)) / variance, variance

    span = min(0.9 * np.pi / max(abs(turn), 1e-9), len(bins) / 4)
    grid = np.linspace(-span / 4, 3 * span / 4, 41)
    delay = _peak(
        grid, np.stack([np.abs(slope) ** 2 * variance for slope, variance in map(regress, grid)], axis=1)
    )
    slope = regress(delay[0])[0][0]
    scaled = (centred(record)[0] / (slope or 1)).real + np.average(z[0], weights=count[0])
    return delay, np.where(count[0] > 0, scaled, np.nan)


def harmonic(time: Sums, values: Sums, frequency: Sums) -> tuple[Sums, Sums, Sums]:
    """Fit mean + Re(amplitude · exp(2πi f t)) to each row. Returns mean, amplitude and the variance explained."""
    phase = 2 * np.pi * np.multiply.outer(frequency, time)
    design = np.stack([np.ones_like(phase), np.cos(phase), -np.sin(phase)], axis=-1)
    solution = np.linalg.pinv(design) @ values[..., None]
    explained = (design @ solution)[..., 0].var(axis=-1) / (values.var(axis=-1) + 1e-300)
    return solution[..., 0, 0], solution[..., 1, 0] + 1j * solution[..., 2, 0], explained


def strongest_frequency(time: Sums, values: Sums) -> Sums:
    """Of each row, from one cycle in the whole span up to the Nyquist frequency."""
    span = np.ptp(time)
    grid = np.arange(1, 0.49 * span / np.diff(time).min(), 0.05) / span
    return _peak(
        grid, np.stack([harmonic(time, values, np.array(frequency))[2] for frequency in grid], axis=1)
    )
