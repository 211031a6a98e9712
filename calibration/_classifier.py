"""Telling two or three levels apart in single shots of any scale, rotation or number of quadratures."""

from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from blochscope.base import InputError
from blochscope.base._files import plain
from blochscope.calibration._results import Array, Curve, Plot

MAX_SHOTS = 2_000_000
FOLDS, FEWEST_SHOTS = 5, 20
_FITTED_SHOTS = 50_000


@dataclass(frozen=True)
class Classifier:
    """Gaussian clouds of one shape: one for each level, and some on the way between two, for a decay mid-readout.

    A prepared state is a mixture of them.
    """

    centres: Array
    """(level, quadrature). In two quadratures f is among them even if only g and e were prepared."""
    whitening: Array
    mixtures: Array
    """(prepared state, cloud); the first clouds are the levels."""

    @staticmethod
    def fit(shots: Array) -> "Classifier":
        """By expectation and maximisation, on (prepared state, shot, quadrature)."""
        shots = shots[:, :: shots.shape[1] // _FITTED_SHOTS + 1]
        centres = np.median(shots, axis=1)
        residuals = (shots - centres[:, None]).reshape(-1, shots.shape[2])
        whitening = _whitening(residuals.T @ residuals / len(residuals))
        if len(shots) == 2 and whitening.shape[1] == 2:
            centres = np.vstack([centres, _leakage_guess(shots[1], centres)])
        blends = _blends(len(centres))
        model = Classifier(centres, whitening, np.eye(len(shots), len(blends)) + 0.01)
        middle = centres.mean(axis=0)
        points = shots.reshape(-1, shots.shape[2]) - middle
        for _ in range(20):
            share = model._densities(shots) * model.mixtures[:, None] + 1e-300
            share /= share.sum(axis=2, keepdims=True)
            flat = share.reshape(-1, len(blends))
            sums, overlap = blends.T @ (flat.T @ points), blends.T * flat.sum(axis=0) @ blends
            # The slight pull holds a level in place if no shot is in it.
            centres = np.linalg.solve(overlap + np.eye(len(sums)), sums + model.centres - middle)
            spread = (points.T @ points - centres.T @ sums) / len(points)
            model = Classifier(centres + middle, _whitening(spread), share.mean(axis=1))
        return model

    def _densities(self, points: Array) -> Array:
        """(…, cloud), up to a factor for each point."""
        middle = self.centres.mean(axis=0)
        centres = _blends(len(self.centres)) @ (self.centres - middle) @ self.whitening
        scores = (points - middle) @ self.whitening @ centres.T - (centres**2).sum(axis=1) / 2
        return np.exp(scores - scores.max(axis=-1, keepdims=True))

    def assign(self, points: Array) -> Array:
        """The prepared state that makes each point (…, quadrature) most likely."""
        return (self._densities(points) @ self.mixtures.T).argmax(axis=-1)

    @property
    def contrast(self) -> float:
        """From g to e, in standard deviations."""
        return float(np.linalg.norm((self.centres[1] - self.centres[0]) @ self.whitening))


def _leakage_guess(excited: Array, centres: Array) -> Array:
    """Where f may lie though it was not prepared: among the shots of e that are farthest from both levels."""
    distance = np.linalg.norm(excited[:, None] - centres, axis=2).min(axis=1)
    return np.median(excited[distance >= np.quantile(distance, 0.995)], axis=0)


def _blends(levels: int) -> Array:
    """(cloud, level): the share of each level's centre in each cloud's."""
    pure = np.eye(levels)
    return np.array([*pure, *((one + other) / 2 for one, other in combinations(pure, 2))])


def _whitening(covariance: Array) -> Array:
    sizes, directions = np.linalg.eigh(covariance)
    useful = sizes > 1e-10 * sizes[-1]  # A quadrature may be constant, or a copy of the other.
    if not useful.any():
        raise InputError("The shots hold no noise at all, so they are not single shots.")
    return directions[:, useful] / np.sqrt(sizes[useful])


def cross_validated(shots: Array) -> Array:
    """P(assigned | prepared) as (prepared, assigned), each shot judged by a classifier that has not seen it."""
    fold, counts = np.arange(shots.shape[1]) % FOLDS, np.zeros((len(shots),) * 2)
    for held in range(FOLDS):
        assigned = Classifier.fit(shots[:, fold != held]).assign(shots[:, fold == held])
        counts += (assigned[..., None] == np.arange(len(shots))).sum(axis=1)
    return counts / shots.shape[1]


def assess_shots(shots: Array) -> dict[str, Any]:
    """The cross-validated fidelity and assignment matrix, with the classifier fitted to all shots."""
    matrix, model = cross_validated(shots), Classifier.fit(shots)
    right = np.diag(matrix)
    return plain(
        {
            "assignment_fidelity": right.mean(),
            "assignment_fidelity_error": np.sqrt((right * (1 - right)).sum() / shots.shape[1]) / len(right),
            "assignment_matrix": matrix,
            "levels": len(shots),
            "shots": shots.shape[1],
            "contrast": model.contrast,
            "classifier": vars(model),
        }
    )


def clouds_plot(shots: Array, unit: str = "") -> Plot:
    """Some shots of each state; of one quadrature, histograms."""
    if shots.shape[2] == 1:
        edges = np.linspace(np.quantile(shots, 0.001), np.quantile(shots, 0.999), 81)
        counts = [np.histogram(state, edges)[0] for state in shots]
        return Plot(
            "Signal",
            "Shots",
            [Curve(n, (edges[1:] + edges[:-1]) / 2, c, True) for n, c in zip("gef", counts, strict=False)],
        )
    return Plot(
        f"I{unit}",
        f"Q{unit}",
        [Curve(name, *state[:1500].T) for name, state in zip("gef", shots, strict=False)],
    )


def load_shots(source: str | Path | Array) -> Array:
    """(prepared state, shot, quadrature) from an array or a `.npy` file: I/Q pairs, complex, or one quadrature."""
    name = "The array" if isinstance(source, np.ndarray) else str(source)
    try:
        shots = source if isinstance(source, np.ndarray) else np.lib.format.open_memmap(source, mode="r")
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}.") from error
    except (ValueError, EOFError, OverflowError) as error:
        raise InputError(f"{name} is not a whole .npy file of plain numbers: {error}") from error
    paired = shots.ndim == 3 and shots.shape[2] in (1, 2) and shots.dtype.kind != "c"
    if shots.dtype.kind not in "iufc" or not (paired or shots.ndim == 2) or len(shots) not in (2, 3):
        raise InputError(
            f"{name} must hold numbers as (2 or 3 states, shots, I/Q), but is {shots.dtype} {shots.shape}."
        )
    if not FEWEST_SHOTS <= shots.shape[1] <= MAX_SHOTS:
        raise InputError(
            f"{name} has {shots.shape[1]:,} shots of each state; the limits are {FEWEST_SHOTS} and {MAX_SHOTS:,}."
        )
    shots = np.stack([shots.real, shots.imag], axis=-1) if shots.dtype.kind == "c" else np.atleast_3d(shots)
    if not np.isfinite(shots).all():
        raise InputError(f"{name} holds NaN or infinite values. Remove those shots.")
    return np.array(shots, float)
