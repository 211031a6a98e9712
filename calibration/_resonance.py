"""The frequency and loaded width of a resonator, from its complex sweep in any geometry."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.signal import correlate

from blochscope.base import InputError
from blochscope.base._units import format_quantity
from blochscope.calibration._poles import Poles, Trace
from blochscope.calibration._results import Array, Measured

FEWEST_POINTS, MAX_POINTS = 16, 100_003
FEWEST_IN_WIDTH = 3
_HIGHEST_DEGREE = 5
_DETECTED = 50.0
"""The fall in χ² that shows a line. The best place in pure noise gives about 2 ln(points) + 10."""
_MOST_DISTORTION = 0.04
"""What the model may miss near the line, beyond the noise, as a share of the circle's diameter."""
_MOST_RIPPLE = 0.1
"""How far the background may bend near the line, as a share of the diameter. A ripple's crest looks like a line."""


@dataclass(frozen=True)
class Resonance:
    """A fitted sweep. If there is a `failure`, the numbers serve only to draw what was tried.

    S(f) = G(f) exp(−2πi f delay) [a + c / (1 + 2i sign (f − frequency) / kappa)], with G smooth.
    """

    frequency: Measured
    kappa: Measured
    """The loaded full width κ/2π, in Hz."""
    misfit: float
    """The reduced χ²."""
    failure: str | None
    _fit: Poles
    _middle: float
    _half_span: float
    _size: float

    @property
    def sign(self) -> int:
        """+1 if the phase falls through the resonance as on a network analyser, −1 if I and Q have the other sense."""
        return 1 if self._fit.p[0].imag > 0 else -1

    @property
    def delay(self) -> float:
        """In s, and known only modulo 1/(frequency step). A cable's has the sign of `sign`."""
        return float(-self._fit.g[0].imag / (2 * np.pi * self._half_span))

    @property
    def geometry(self) -> str:
        """`transmission`, `reflection` or `notch`. An undercoupled reflection looks just like a notch."""
        radius = 0.5j * self._fit.c[0] / self._fit.p[0].imag
        if abs(self._fit.a) < 0.6 * abs(radius):
            return "transmission"
        return "reflection" if abs(self._fit.a + radius) < abs(radius) else "notch"

    def _x(self, frequency: ArrayLike) -> Array:
        return (np.asarray(frequency, float) - self._middle) / self._half_span

    def model(self, frequency: ArrayLike) -> Array:
        """The fitted signal at frequencies in Hz."""
        return self._size * self._fit(self._x(frequency))

    def envelope(self, frequency: ArrayLike) -> Array:
        """The delay, slope and ripple, 1 in mid-sweep. A signal divided by it lies on a circle."""
        return self._fit.envelope(self._x(frequency))

    def background(self, frequency: ArrayLike) -> Array:
        """The fitted signal without the resonator."""
        return self._size * self._fit.a * self.envelope(frequency)

    def line(self, frequency: ArrayLike) -> Array:
        """What the resonator adds to the background."""
        return self.model(frequency) - self.background(frequency)


def fit_resonance(frequency: ArrayLike, signal: ArrayLike, *, sigma: ArrayLike | None = None) -> Resonance:
    """Fit one resonance, whatever its geometry, skew, cable delay, background or sign of phase.

    `frequency` is (point,) in Hz, in any order, and `signal` is (point,), complex and of any scale. `sigma` is the
    noise in each quadrature, for all points or for each; by default it is taken from the sweep.
    """
    frequency, signal, weight = _checked(frequency, signal, sigma)
    middle, half_span = (frequency[-1] + frequency[0]) / 2, (frequency[-1] - frequency[0]) / 2
    size = float(np.abs(signal).max())
    trace = Trace((frequency - middle) / half_span, signal / size, weight * size)
    with np.errstate(all="ignore"):
        fit = trace.best(trace.starts(trace.background()))
        trace = _without_glitches(trace, fit)
        fit = _with_ripple(trace, trace.refined(fit))
        residuals = trace.residuals(fit)
        scatter = _variance(trace, fit)
        noise = _white_variance(trace, residuals) if sigma is None else 1.0
        error = _pole_error(trace, fit, scatter if sigma is None else max(scatter, 1.0))
        failure = _failure(trace, fit, error, noise, middle, half_span)
    return Resonance(
        Measured(float(middle + half_span * fit.p[0].real), float(half_span * error), "Hz"),
        Measured(float(2 * half_span * abs(fit.p[0].imag)), float(2 * half_span * error), "Hz"),
        scatter / noise,
        failure,
        fit,
        float(middle),
        float(half_span),
        size,
    )


def _checked(frequency: ArrayLike, signal: ArrayLike, sigma: ArrayLike | None) -> tuple[Array, Array, Array]:
    """Frequencies in rising order with repeats averaged, their signal, and 1/σ."""
    frequency, signal = np.asarray(frequency), np.asarray(signal)
    if frequency.ndim != 1 or signal.shape != frequency.shape or frequency.dtype.kind not in "iuf":
        raise InputError(
            f"A sweep needs one real frequency for each point, but has {frequency.dtype} {frequency.shape} "
            f"for a signal of shape {signal.shape}."
        )
    if len(frequency) > MAX_POINTS:
        raise InputError(f"The sweep has {len(frequency):,} points; the limit is {MAX_POINTS:,}.")
    if not (signal.dtype.kind == "c" and signal.imag.any()):
        raise InputError(
            "The sweep has no phase. The fit needs a complex signal: I and Q, or size and phase."
        )
    if not (np.isfinite(frequency).all() and np.isfinite(signal).all()):
        raise InputError("The sweep holds NaN or infinite values. Remove those points.")
    noise = np.broadcast_to(np.abs(signal).max() if sigma is None else sigma, signal.shape).astype(float)
    if not (noise > 0).all():
        raise InputError("`sigma` must be above zero.")
    distinct, group = np.unique(frequency.astype(float), return_inverse=True)
    if len(distinct) < FEWEST_POINTS:
        raise InputError(
            f"The sweep has {len(distinct)} different frequencies, and the fit needs {FEWEST_POINTS}. "
            "If it had more, save them with more digits."
        )
    total, sums = np.bincount(group, noise**-2), np.zeros(len(distinct), complex)
    np.add.at(sums, group, signal * noise**-2)
    return distinct, sums / total, np.sqrt(total)


def _floor(trace: Trace) -> float:
    """A variance far below any measured one, so that a computed sweep is not judged by its rounding."""
    return float(np.mean(trace.weight**2)) * 1e-12


def _variance(trace: Trace, fit: Poles) -> float:
    """χ² for each degree of freedom."""
    return max(trace.cost(fit) / (2 * (len(trace.x) - 2 * len(fit.p) - len(fit.g) - 1)), _floor(trace))


def _white_variance(trace: Trace, residuals: Array) -> float:
    """Of each quadrature, from second differences, which a smooth misfit does not reach."""
    return max(float(np.mean(np.abs(np.diff(residuals, 2)) ** 2)) / 12, _floor(trace))


def _correlation_length(residuals: Array) -> float:
    """How many neighbouring points count as one: the autocorrelation, summed until it is lost in noise."""
    lagged = correlate(residuals, residuals)[len(residuals) - 1 :].real
    rho = lagged[1:] / max(lagged[0], 1e-300)
    return float(1 + 2 * rho[: np.argmax(rho < 1 / np.sqrt(len(residuals)))].sum())


def _without_glitches(trace: Trace, fit: Poles) -> Trace:
    """Leave out single points that lie far off the fit while their neighbours do not, if they are few."""
    miss = np.abs(trace.residuals(fit))
    beside = np.maximum(np.append(miss[1:], 0), np.append(0, miss[:-1]))
    glitch = miss > np.maximum(8 * np.median(miss), 3 * beside)
    if glitch.sum() > 1 + len(miss) // 100:
        return trace
    return Trace(trace.x[~glitch], trace.signal[~glitch], trace.weight[~glitch])


def _with_ripple(trace: Trace, fit: Poles) -> Poles:
    """Raise the background's degree as far as the Bayesian information criterion supports it."""
    count = 2 * len(trace.x)

    def criterion(model: Poles) -> float:
        return count * np.log(max(trace.cost(model), count * _floor(trace))) + 2 * len(model.g) * np.log(
            count
        )

    fits = [fit]
    for degree in range(len(fit.g) + 1, min(_HIGHEST_DEGREE, len(trace.x) // 8) + 1):
        fits.append(trace.refined(fits[-1].with_degree(degree), 25))
    return trace.refined(min(fits, key=criterion))


def _pole_error(trace: Trace, fit: Poles, variance: float) -> float:
    """One standard deviation of the centre, and equally of the half width.

    It allows for a curvature of the background too slight to detect, for noise that is larger on the line, and for
    residuals that are correlated from point to point.
    """
    slopes = np.nan_to_num(trace.jacobian(fit.with_degree(max(len(fit.g), 2))))
    others = slopes[:, 1:] / np.maximum(np.linalg.norm(slopes[:, 1:], axis=0), 1e-300)
    # Only the part of the pole's effect that no other parameter can mimic tells where it is.
    own = np.abs(slopes[:, 0] - others @ np.linalg.lstsq(others, slopes[:, 0])[0]) ** 2
    residuals = trace.residuals(fit)
    on_line = own @ np.abs(residuals) ** 2 / (2 * own.sum())
    error = np.sqrt(max(variance, on_line) * _correlation_length(residuals) / own.sum())
    return float(error) if np.isfinite(error) else np.inf


def _failure(
    trace: Trace, fit: Poles, error: float, noise: float, middle: float, half_span: float
) -> str | None:
    """Why the fit must not be believed, if it must not."""

    def at(x: float) -> str:
        return format_quantity(middle + half_span * x, "Hz", 7)

    def wide(size: float) -> str:
        return format_quantity(half_span * size, "Hz", 2)

    x, centre, half = trace.x, fit.p[0].real, abs(fit.p[0].imag)
    residuals, scatter = trace.residuals(fit), _variance(trace, fit)
    if second := _second_line(trace, fit):
        one, other = sorted(second.p.real)
        return (
            f"the sweep holds two resonances or more, near {at(one)} and {at(other)}; sweep across one alone"
        )
    smooth = trace.refined(trace.refined(trace.background()).with_degree(max(len(fit.g), 2)))
    if not trace.cost(smooth) - trace.cost(fit) > _DETECTED * scatter * _correlation_length(residuals):
        return f"no resonance stands out from the background between {at(-1)} and {at(1)}"
    if half > 1:
        return f"no resonance narrower than the sweep lies between {at(-1)} and {at(1)}; sweep more widely"
    if abs(centre) + half > 1:
        end = "upper" if centre > 0 else "lower"
        return f"a resonance lies at or beyond the sweep's {end} edge, {at(np.sign(centre))}; sweep further that way"
    if (inside := int((np.abs(x - centre) <= half).sum())) < FEWEST_IN_WIDTH:
        return (
            f"the sweep is too coarse: the width of the line at {at(centre)} holds {inside} of its points, "
            f"and must hold {FEWEST_IN_WIDTH}; take smaller steps than {wide(np.interp(centre, x, np.gradient(x)))}"
        )
    near = np.abs(x - centre) <= 4 * half
    bend = np.polynomial.polynomial.polyval(x[near], [0, *fit.g])
    bend -= np.polyval(np.polyfit(x[near], bend, 1), x[near])
    if np.std(bend) * abs(fit.a) > _MOST_RIPPLE * fit.diameters[0]:
        return f"no resonance stands out from the background's ripple between {at(-1)} and {at(1)}"
    excess = np.mean(np.abs(residuals[near]) ** 2) - 2 * noise * (1 + 4 / np.sqrt(near.sum()))
    scale = fit.diameters[0] * np.mean(np.abs(fit.envelope(x[near])) * trace.weight[near])
    if (distortion := np.sqrt(max(excess, 0)) / scale) > _MOST_DISTORTION:
        return (
            f"the fit is poor: near {at(centre)} it misses the sweep by {distortion:.0%} of the line's size; "
            "the power may be too high, the resonator may have moved, or the background may ripple"
        )
    if not error < 0.1 * half:
        return (
            f"the width of the line at {at(centre)} is uncertain by {error / half:.0%}; "
            "average for longer, or sweep across about five widths"
        )
    return None


def _second_line(trace: Trace, fit: Poles) -> Poles | None:
    """A fit with two resonances, if the second is certain, and is large or near enough to matter."""
    both = trace.best(trace.starts(fit, 2))
    scatter, half = _variance(trace, both), np.abs(both.p.imag)
    # Ripple can pass for a wide line. What is left beside two narrow ones is more likely a third.
    correlated = _correlation_length(trace.residuals(both)) if half.max() > 0.1 else 1
    if not trace.cost(fit) - trace.cost(both) > _DETECTED * scatter * correlated:
        return None
    inside = (np.abs(trace.x[:, None] - both.p.real) <= half).sum(axis=0)
    real = (np.abs(both.p.real) + half < 1).all() and (inside >= 2).all() and both.p.imag.prod() > 0
    pull = np.abs(both.p - fit.p[0]).min() / abs(fit.p[0].imag)
    apart = abs(both.p[0].real - both.p[1].real) > 0.5 * half.max()
    return (
        both if real and apart and (both.diameters.min() > 0.2 * both.diameters.max() or pull > 0.1) else None
    )
