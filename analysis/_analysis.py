"""The physics in a run's trajectories, with error bars from a bootstrap over records."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from blochscope.analysis._diffusion import PLANES, fit_diffusion, seen_in_yz
from blochscope.analysis._drift import fit_drift, leverage
from blochscope.analysis._moments import (
    BLOCKS,
    HISTOGRAM_BINS,
    Moments,
    Sums,
    add_trajectories,
    empty_moments,
)
from blochscope.analysis._time_series import harmonic, record_delay, strongest_frequency
from blochscope.base import FitError, InputError
from blochscope.base._files import plain
from blochscope.base._units import format_measured, format_quantity
from blochscope.models import Estimator, load_model
from blochscope.models._prediction import check_model, trajectories
from blochscope.records import Run, open_run

FEWEST_RECORDS = 500
MOST_WINDOWS = 200
RESAMPLES = 200
_FEWEST_STEPS = 1000
QUANTITIES = {
    "rabi_hz": ("Rabi frequency Ω/2π", "Hz"),
    "rabi_y_hz": ("Drive along y", "Hz"),
    "drive_phase_rad": ("Phase of the drive", "rad"),
    "detuning_hz": ("Detuning, with the drive's own change of the Stark shift", "Hz"),
    "applied_detuning_hz": ("Detuning as applied, from the twin", "Hz"),
    "applied_phase_rad": ("Phase of the drive as applied, from the twin", "rad"),
    "dephasing_hz": ("Dephasing Γd/2π", "Hz"),
    "tilt_rad": ("Tilt θ of the kicks in the yz plane", "rad"),
    "measurement_rate_hz": ("Measurement rate / 2π in the yz plane", "Hz"),
    "efficiency": ("That rate / Γd, which is η without a drive", ""),
    "tilt_yz_rad": ("Tilt of the measured axis toward y, in the middle of a bin", "rad"),
    "tilt_xz_rad": ("Tilt of the measured axis toward x", "rad"),
    **{
        f"total_rate_{plane}_hz": (f"Rate along that axis / 2π, from the {plane} plane", "Hz")
        for plane in PLANES
    },
    **{f"efficiency_{plane}": (f"Rate along that axis / Γd, from the {plane} plane", "") for plane in PLANES},
    "radius": ("RMS radius in the second half of the record", ""),
    "record_delay_s": ("Delay of the mean record behind z", "s"),
    "modulation_period_s": ("Period of Ω(t)", "s"),
    "modulation_hz": ("Swing of Ω(t)/2π", "Hz"),
    "rate_lag_s": ("Lag of the rate's dips behind the peaks of Ω", "s"),
    "rate_correlation": ("Correlation of the rate with Ω", ""),
}
"""The label and unit of each result."""


@dataclass
class Analysis:
    """`values` and `errors` (one standard deviation) lack what the data cannot fix; `messages` says why."""

    run: Run
    method: str
    records: int
    moments: Moments
    values: dict[str, float] = field(default_factory=dict)
    errors: dict[str, float] = field(default_factory=dict)
    messages: list[str] = field(default_factory=list)
    windows: dict[str, Sums] = field(default_factory=dict)
    """`time_s`, and `rabi_hz` and `measurement_rate_hz` with their errors; NaN where too few steps fall."""
    drift: Sums = field(default_factory=lambda: np.zeros(4))
    strength: Sums = field(default_factory=lambda: np.zeros((3, 3)))
    """These two are the fitted models, as `_drift` and `_diffusion` define them."""
    scaled_record: Sums | None = None

    def summary(self) -> dict[str, Any]:
        """What `blochscope analyze` prints. A result that the data cannot fix is None."""
        names = list(QUANTITIES)[: None if self.windows else -4]
        found = {name: self.values.get(name) for name in names}
        about = {"method": self.method, "records": self.records, "messages": self.messages}
        return plain(
            {**found, "errors": self.errors, **about, **({"windows": self.windows} if self.windows else {})}
        )

    def table(self) -> dict[str, str]:
        """Each result with its error and unit, under its label."""
        found = ((name, *about) for name, about in QUANTITIES.items() if name in self.values)
        return {
            label: format_measured(self.values[name], self.errors[name], unit) for name, label, unit in found
        }

    def record(self, **samples: Sums) -> None:
        """Each is the fit to all records, then those to the resamples."""
        for name, values in samples.items():
            self.values[name], self.errors[name] = float(values[0]), float(_spread(values))


def _spread(samples: Sums) -> Sums:
    return samples[1:].std(axis=0, ddof=1) * np.sqrt(BLOCKS / (BLOCKS - 1))


def analyze(
    model: str | Path | Estimator, run: str | Path | Run, *, window: float | None = None, force: bool = False
) -> Analysis:
    """Fit drift and diffusion to the model's trajectories, and with `window` (in s) also against time."""
    model, run = load_model(model), open_run(run)
    dt, bins = run.spec.dt, run.spec.bins
    if window is not None and not max(dt, bins * dt / MOST_WINDOWS) * 0.999 <= window <= bins * dt / 2:
        limits = (
            format_quantity(edge, "s") for edge in (max(dt, bins * dt / MOST_WINDOWS), bins * dt / 2, window)
        )
        raise InputError("The window must lie between {} and {}, but is {}.".format(*limits))
    if run.kept < FEWEST_RECORDS or bins < 4:
        raise FitError(
            f"The fits need at least {FEWEST_RECORDS} kept records of 4 bins or more, but {run.path} has {run.kept}."
        )
    warnings = check_model(model, run, force=force)
    window_bins = round(window / dt) if window else bins
    result = Analysis(run, model.card.method, 0, empty_moments(bins, window_bins), messages=warnings)
    for records, bloch in trajectories(model, run):
        add_trajectories(result.moments, records, bloch, window_bins)
        result.records += len(records)
    draws = np.random.default_rng(0).multinomial(BLOCKS, np.full(BLOCKS, 1 / BLOCKS), RESAMPLES)
    weights = np.concatenate([np.ones((1, BLOCKS)), draws])
    drift = _fit_whole(
        result, *(np.tensordot(weights, part[:, 0].sum(axis=1), 1) for part in result.moments[:3])
    )
    _add_radius(result)
    _add_delay(result, weights)
    if window:
        steps, central, quartic = (np.tensordot(weights, part.sum(axis=1), 1) for part in result.moments[:3])
        _fit_windows(result, steps, central, quartic, drift[0], window_bins)
    _add_model_errors(result, model.card.report.get("parameters", {}))
    return result


def _fit_whole(result: Analysis, steps: Sums, central: Sums, quartic: Sums) -> Sums:
    hertz = 1 / (2 * np.pi * result.run.spec.dt)
    drift = fit_drift(steps)
    result.drift, names = drift[0], ("rabi_hz", "rabi_y_hz", "detuning_hz", "dephasing_hz")
    for name, rate, reach in zip(names, drift.T, leverage(steps[0]), strict=True):
        if reach > max(_FEWEST_STEPS / 10, 0.005 * steps[0, 0, 0]):
            result.record(**{name: rate * hertz})
        else:
            result.messages.append(
                f"{name}: the trajectories hardly leave the axis on which it has no effect"
            )
    if abs(result.values.get("rabi_hz", 0)) > max(10 * result.errors.get("rabi_hz", 0), 0.001 * hertz):
        result.record(drive_phase_rad=np.arctan(drift[:, 1] / drift[:, 0]))
    rate, axis, by_plane = fit_diffusion(central, quartic, drift)
    if central[0, 0, 0] < max(_FEWEST_STEPS, 0.01 * steps[0, 0, 0]) or not rate[0] > 5 * _spread(rate):
        result.messages.append(
            "diffusion: too few steps lie away from the poles, where the kicks can be seen"
        )
        return drift
    result.strength = rate[0] * np.outer(axis[0], axis[0])
    tilt, seen = seen_in_yz(rate, axis, drift)
    result.record(tilt_rad=tilt, measurement_rate_hz=seen * hertz)
    result.record(
        tilt_yz_rad=np.arctan2(axis[:, 1], axis[:, 2]), tilt_xz_rad=np.arctan2(axis[:, 0], axis[:, 2])
    )
    rates = dict(zip(PLANES, by_plane.T, strict=True))
    result.record(**{f"total_rate_{plane}_hz": part * hertz for plane, part in rates.items()})
    if "dephasing_hz" in result.values:
        result.record(
            efficiency=seen / drift[:, 3],
            **{f"efficiency_{p}": part / drift[:, 3] for p, part in rates.items()},
        )
    return drift


def _add_radius(result: Analysis) -> None:
    late = result.moments.histograms[result.run.spec.bins // 2 :, 3]
    squares = ((np.arange(HISTOGRAM_BINS) + 0.5) / HISTOGRAM_BINS) ** 2
    mean = np.average(squares, weights=late.sum(axis=0))
    variance = np.average((squares - mean) ** 2, weights=late.sum(axis=0))
    # The times of one record are correlated, so each record counts once: an upper bound.
    result.values["radius"] = float(np.sqrt(mean))
    result.errors["radius"] = float(np.sqrt(variance / late[0].sum() / (4 * mean)))


def _add_delay(result: Analysis, weights: Sums) -> None:
    spec, means = result.run.spec, result.moments.means
    means = np.tensordot(weights[: RESAMPLES // 2], means[:, means[..., 0].any(axis=(0, 2))], 1)
    delay, result.scaled_record = record_delay(means, float(np.hypot(*result.drift[:2])))
    if "drive_phase_rad" in result.values and _spread(delay) < max(abs(delay[0]), 2) / 2:
        result.record(record_delay_s=(delay - spec.pole / (1 - spec.pole)) * spec.dt)
    else:
        result.messages.append(
            "record_delay_s: the mean z changes too little for the mean record to show a delay"
        )


def _fit_windows(
    result: Analysis, steps: Sums, central: Sums, quartic: Sums, whole: Sums, width: int
) -> None:
    dt, bins = result.run.spec.dt, result.run.spec.bins
    hertz, edges = 1 / (2 * np.pi * dt), np.minimum(np.arange(steps.shape[1] + 1) * width, bins)
    # One window cannot fix four rates, so the drive's direction and the detuning are those of the whole.
    phase = result.values.get("drive_phase_rad", 0.0)
    directions = np.array([[np.cos(phase), np.sin(phase), 0, 0], [0, 0, 0, 1]])
    drift = fit_drift(steps, directions, whole * [0, 0, 1, 1])
    rabi = np.where(steps[0, :, 0, 0] >= _FEWEST_STEPS, drift @ directions[0] * hertz, np.nan)
    enough = central[0, :, 0, 0] >= np.maximum(_FEWEST_STEPS, 0.05 * steps[0, :, 0, 0])
    _, seen = seen_in_yz(*fit_diffusion(central, quartic, drift)[:2], drift)
    rate = np.where(enough, seen * hertz, np.nan)
    time = (edges[1:] + edges[:-1]) / 2 * dt
    result.windows = {"time_s": time, "rabi_hz": rabi[0], "rabi_error_hz": _spread(rabi)}
    result.windows |= {"measurement_rate_hz": rate[0], "measurement_rate_error_hz": _spread(rate)}
    if enough.sum() < 8:
        result.messages.append("modulation: fewer than 8 windows hold enough steps; take more records")
        return
    time, rabi, rate = time[enough], rabi[:, enough], rate[:, enough]
    frequency = strongest_frequency(time, rabi)
    (mean, swing, explained), (_, answer, _) = (
        harmonic(time, rabi, frequency),
        harmonic(time, rate, frequency),
    )
    if explained[0] < 0.6 or abs(swing[0]) < max(0.05 * abs(mean[0]), 5 * _spread(np.abs(swing))):
        result.messages.append("modulation: Ω(t) shows no clear sinusoid")
        return
    lag = np.angle(-np.sign(mean) * swing / answer) / (2 * np.pi * frequency)
    correlation = np.array(
        [np.corrcoef(np.abs(drive), kicks)[0, 1] for drive, kicks in zip(rabi, rate, strict=True)]
    )
    swing = np.abs(swing) / np.sinc(frequency * width * dt)  # A window averages some of it away.
    result.record(
        modulation_period_s=1 / frequency, modulation_hz=swing, rate_lag_s=lag, rate_correlation=correlation
    )


def _add_model_errors(result: Analysis, parameters: dict[str, Any]) -> None:
    """A bootstrap cannot see that all trajectories share one model's error. A twin knows its own, so it is added."""
    if not parameters:
        result.messages.append(
            "errors: these are statistical, and leave out the error of the estimator itself"
        )
        return
    values, known = result.values, {name: entry["uncertainty"] for name, entry in parameters.items()}
    relative = {name: known[name] / abs(entry["value"] or 1) for name, entry in parameters.items()}
    # A card without the totals has their parts, which overstate the error.
    of_dephasing = relative.get("total_dephasing_hz", relative["dephasing_hz"])
    of_rate = relative.get("measurement_rate_hz", relative["efficiency"])
    extra = {name: known.get(name, 0.0) for name in ("rabi_hz", "rabi_y_hz", "detuning_hz")}
    extra["drive_phase_rad"] = extra["rabi_y_hz"] / max(abs(values.get("rabi_hz", 0)), 1)
    for name, value in values.items():
        if name.startswith("tilt"):
            extra[name] = abs(np.sin(2 * value)) / 2 * relative["kappa_hz"]
        share = np.hypot(
            of_rate * name.startswith(("measurement_rate", "total_rate", "efficiency")),
            of_dephasing * name.startswith(("dephasing", "efficiency")),
        )
        result.errors[name] = float(np.hypot(result.errors[name], extra.get(name, share * value)))
    rabi, detuning = parameters["rabi_hz"]["value"], parameters["detuning_hz"]["value"]
    values["applied_detuning_hz"], result.errors["applied_detuning_hz"] = detuning, known["detuning_hz"]
    if "rabi_y_hz" in parameters and "drive_phase_rad" in values:
        values["applied_phase_rad"] = float(np.arctan(parameters["rabi_y_hz"]["value"] / rabi))
        result.errors["applied_phase_rad"] = known["rabi_y_hz"] / float(
            np.hypot(rabi, parameters["rabi_y_hz"]["value"])
        )
