"""Starting points for the twin's fit, from ensemble means alone."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_toeplitz
from scipy.optimize import least_squares
from scipy.signal import lfilter

from blochscope.base._states import PREPARED_BLOCH
from blochscope.models._lindblad import MasterEquation, levels_needed
from blochscope.models._training_set import TrainingSet
from blochscope.models._twin import HISTORY
from blochscope.models._unknowns import WHITENING, Unknowns, Values

_MOVED = ("log_kappa", "log_pull", "log_dephasing", "rabi", "detuning")
_CLEARLY_FILTERED = 0.25
"""A correlation of neighbouring bins that the qubit's own signal hardly reaches."""


@dataclass(frozen=True)
class Means:
    """Averages over records, indexed by time and by position in `preparations`."""

    preparations: NDArray[np.integer]
    tomography: NDArray[np.float64]
    """(time, axis, preparation)."""
    labels: NDArray[np.float64]
    """How many outcomes each mean of `tomography` has."""
    record: NDArray[np.complexfloating]
    """(bin, preparation), of I + iQ."""
    samples: NDArray[np.float64]
    autocovariance: NDArray[np.float64]
    """Of one quadrature, at lags 0 to HISTORY."""


def ensemble_means(data: TrainingSet, rows: NDArray[np.integer]) -> Means:
    """Average the records at `rows`."""
    index, bins = data.index[rows], data.spec.bins
    preparations, which = np.unique(index["preparation"], return_inverse=True)
    labels, signed = np.zeros((2, bins + 1, 3, len(preparations)))
    np.add.at(labels, (index["length"], index["axis"], which), 1)
    np.add.at(signed, (index["length"], index["axis"], which), 1 - 2 * index["outcome"])
    total, samples = np.zeros((bins, len(preparations)), complex), np.zeros((bins, len(preparations)))
    products, pairs = np.zeros((2, HISTORY + 1))
    for batch in map(data.read, data.by_length(rows[:100_000], 2048)):
        width = batch.iq.shape[1] - HISTORY
        centred = np.nan_to_num(batch.iq[:, HISTORY:] - np.array(data.validity.mean, np.float32))
        member = (batch.preparation[:, None] == preparations).astype(np.float32)
        total[:width] += centred.view(np.complex64)[..., 0].T @ member
        samples[:width] += (np.arange(width)[:, None] < batch.length) @ member
        for lag in range(min(HISTORY + 1, width)):
            products[lag] += np.vdot(centred[:, lag:], centred[:, : width - lag])
            pairs[lag] += 2 * np.maximum(batch.length - lag, 0).sum()
    record = total / np.maximum(samples, 1) + complex(*data.validity.mean)
    return Means(
        preparations, signed / np.maximum(labels, 1), labels, record, samples, products / np.maximum(pairs, 1)
    )


def first_guesses(means: Means, unknowns: Unknowns) -> list[Values]:
    """Fits to the means from several starts, best first. They cannot tell whether the record is mirrored."""
    base = _chain_guess(means, unknowns)
    starts = [
        {**base, "rabi": rabi, "log_dephasing": math.log(dephasing), "log_kappa": math.log(kappa)}
        for rabi, dephasing in _rabi_candidates(means, unknowns, base)
        for kappa in np.array([0.15, 0.7]) / (2 * np.pi * unknowns.spec.dt)
    ]
    fits = sorted((_fit_means(means, unknowns, start) for start in starts), key=lambda fit: fit[0])
    distinct: list[Values] = []
    for cost, values in fits:
        apart = (abs(values["rabi"] - other["rabi"]) > 1 / unknowns.duration for other in distinct)
        if cost < fits[0][0] + 15 and all(apart):
            distinct.append(values)
    return distinct[:3]


def other_sign(means: Means, unknowns: Unknowns, values: Values) -> Values:
    """The best fit to the means with χ reversed."""
    turned = {**values, "chi_sign": -values["chi_sign"], "angle": values["angle"] + np.pi}
    return _fit_means(means, unknowns, turned)[1]


def _chain_guess(means: Means, unknowns: Unknowns) -> Values:
    values = {name: unknown.centre for name, unknown in unknowns.table.items()} | {
        "chi_sign": 1.0,
        "mirrored": 0.0,
    }
    covariance = means.autocovariance
    whitening = np.eye(1, HISTORY)[0] * unknowns.spec.pole
    if unknowns.spec.filter == "unknown" and covariance[1] > _CLEARLY_FILTERED * covariance[0]:
        whitening = solve_toeplitz(covariance[:-1], covariance[1:])
    taps = np.concatenate([[1.0], -whitening])
    lags = np.abs(np.subtract.outer(np.arange(HISTORY + 1), np.arange(HISTORY + 1)))
    values["log_noise"] = math.log(max(taps @ covariance[lags] @ taps, 1e-9 * covariance[0])) / 2
    return values | dict(zip(WHITENING, whitening.tolist(), strict=True))


def _taps(values: Values) -> list[float]:
    """Of the filter that makes the record's noise white."""
    return [1.0, *(-values[name] for name in WHITENING)]


def _whitened(means: Means, values: Values) -> tuple[NDArray[np.complex128], NDArray[np.float64], complex]:
    """The mean record (bin, preparation) in units of its noise, the weights that made it so, and its level."""
    level = (means.record * means.samples).sum() / means.samples.sum()
    weight = np.sqrt(means.samples) / math.exp(values["log_noise"])
    return lfilter(_taps(values), 1, means.record - level, axis=0) * weight, weight, level


def _rabi_candidates(means: Means, unknowns: Unknowns, chain: Values) -> list[tuple[float, float]]:
    """(Ω/2π, Γd/2π) at the best minima of a grid of damped rotations.

    Tomography at sparse durations cannot tell a drive from its aliases. The mean record can: it is
    fitted as any sum of 1, y and z, which allows for its gain and its delay.
    """
    dt, duration = unknowns.spec.dt, unknowns.duration
    highest = min(1 / (4 * dt), 100 / duration)
    rabi = np.arange(-highest, highest, 1 / (8 * duration))[:, None, None]
    dephasing = (np.geomspace(0.03, 30, 10) / duration)[:, None]
    keep = np.exp(-np.pi * dephasing * dt)
    x, y, z = (np.tile(part, (len(rabi), len(dephasing), 1)) for part in PREPARED_BLOCH[means.preparations].T)
    cost, (record, weight, _) = np.zeros(x.shape[:2]), _whitened(means, chain)
    normal, overlap = np.zeros((*cost.shape, 3, 3)), np.zeros((*cost.shape, 3, 2))
    for step, (mean, count) in enumerate(zip(means.tomography, means.labels, strict=True)):
        if count.any():
            cost += sum((count[i] * (part - mean[i]) ** 2).sum(axis=-1) for i, part in enumerate((x, y, z)))
        if step < len(record):
            design = np.stack([np.ones_like(z), y, z], axis=2) * weight[step]
            normal += design @ design.mT
            overlap += design @ np.stack([record[step].real, record[step].imag], axis=1)
        angle = 2 * np.pi * rabi * dt * unknowns.profile[min(step, len(unknowns.profile) - 1)]
        cos, sin = np.cos(angle), np.sin(angle)
        x, y, z = x * keep**2, keep * (cos * keep * y + sin * z), cos * z - sin * keep * y
    explained = (overlap * np.linalg.solve(normal + 1e-6 * normal[0, 0, 0, 0] * np.eye(3), overlap)).sum(
        axis=(2, 3)
    )
    cost += np.sum(np.abs(record) ** 2) - explained
    best = cost.min(axis=1)
    minima = [i for i in range(1, len(best) - 1) if best[i - 1] > best[i] <= best[i + 1]] or [
        int(best.argmin())
    ]
    minima = sorted((i for i in minima if best[i] < 1.5 * best.min() + 50), key=lambda i: best[i])[:3]
    return [(float(rabi[i, 0, 0]), float(dephasing[cost[i].argmin(), 0])) for i in minima]


def _fit_means(means: Means, unknowns: Unknowns, start: Values) -> tuple[float, Values]:
    """Least squares on tomography and mean record; gain, angle and offset follow from a linear fit."""
    table = [unknowns.table[name] for name in _MOVED]
    scale, centre, width, low, high = (
        np.array(column) for column in zip(*(vars(u).values() for u in table), strict=True)
    )
    spec, noise, seen = unknowns.spec, math.exp(start["log_noise"]), means.labels > 0
    record, weight, level = _whitened(means, start)
    whitened = record.ravel()
    chain: Values = {}

    def residuals(scaled: NDArray[np.float64], levels: int) -> NDArray[np.float64]:
        twin = unknowns.twin(start | dict(zip(_MOVED, scaled * scale, strict=True)))
        equation = MasterEquation(twin, levels)
        states = equation.evolve(spec.dt, spec.bins, means.preparations)
        tomography = equation.terms["pauli"][1:] @ equation.lag @ states * (1 - sum(twin.readout_errors))
        field = (equation.field_rows @ (states[1:] + states[:-1]) / 2).transpose(0, 2, 1) @ [1, 1j]
        design = np.stack([(field * weight).ravel(), weight.ravel()], axis=1)
        # The ridge says that the gain is no greater than an efficiency of one allows.
        unit_gain = noise * math.sqrt(4 * math.pi * twin.kappa_hz * spec.dt)
        gain, shift = np.linalg.solve(
            design.conj().T @ design + np.diag([4 / unit_gain**2, 0]), design.conj().T @ whitened
        )
        offset = level + shift / sum(_taps(start))
        efficiency = np.clip(abs(gain / unit_gain) ** 2, 0.05, 0.8)
        chain.update(
            angle=np.angle(gain),
            offset_i=offset.real,
            offset_q=offset.imag,
            log_efficiency=np.log(efficiency),
        )
        left = whitened - design @ [gain, shift]
        labels = ((tomography - means.tomography) * np.sqrt(means.labels))[seen]
        return np.concatenate(
            [labels, left.real, left.imag, [2 * abs(gain) / unit_gain], (scaled * scale - centre) / width]
        )

    point = np.clip([start[name] for name in _MOVED], low + 1e-6, high - 1e-6) / scale
    levels = 3
    for _ in range(2):
        fit = least_squares(
            residuals, point, bounds=(low / scale, high / scale), max_nfev=20, ftol=1e-4, args=(levels,)
        )
        point, values = fit.x, start | dict(zip(_MOVED, fit.x * scale, strict=True))
        needed = min(levels_needed(unknowns.twin(values), spec.dt, spec.bins, 0.03), 5)
        if needed <= levels:
            break
        levels = needed
    residuals(point, levels)
    return fit.cost, values | chain
