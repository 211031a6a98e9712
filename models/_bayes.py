"""The paper's three Bayesian filters. They follow the qubit alone, with numbers taken from a twin."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import expm, null_space
from scipy.spatial.transform import Rotation

from blochscope.base._states import PREPARED_BLOCH
from blochscope.models._estimator import Estimator, Floats, ModelCard, recent_bins
from blochscope.models._lindblad import MasterEquation, levels_needed
from blochscope.models._resonator import FilterState, signal_of
from blochscope.models._twin import HISTORY, Twin


@dataclass(frozen=True)
class _Step:
    """One bin. The matrices act on (x, y, z, 1), and between them z is the measured axis."""

    before: Floats
    after: Floats
    pointer: complex
    """Half the distance from the signal of e to that of g."""


class BayesianFilter(Estimator):
    """Each sample w multiplies ψ_g / ψ_e by exp(2 d w*), where ±d are the signals of g and e.

    `bayes` takes d and the dephasing from the undriven steady state. `bayes-numerics` scales both by
    the distance of the fields that the master equation gives under the drive. `bayes-analytics` tilts
    the measured axis by θ = arctan(2Ω/κ), and scales d by cos θ and the dephasing by cos² θ.
    """

    _batch = 2048

    def __init__(self, card: ModelCard) -> None:
        super().__init__(card)
        assert card.twin is not None
        self.twin, dt = card.twin, card.validity.spec.dt
        ground, excited = (
            self.twin.strength(dt) * (field - self.twin.reference_field) for field in self.twin.fields
        )
        pointer = (ground - excited) / 2
        # Across the pointer, the record's own mean is the better centre.
        self._centre = pointer * ((ground + excited) / 2 / pointer).real if pointer else 0j
        steps = {level: self._step(level, pointer, dt) for level in set(np.round(self.twin.profile, 2))}
        constant = [self._step(self.twin.profile[0], pointer, dt)]
        self._steps = (
            [steps[level] for level in np.round(self.twin.profile, 2)] if len(steps) > 1 else constant
        )

    def _step(self, level: float, pointer: complex, dt: float) -> _Step:
        twin, method = self.twin, self.card.method
        turning = np.array([level * twin.rabi_hz, level * twin.rabi_y_hz, twin.detuning_hz])
        frame, signal, dephasing = np.eye(4), 1.0, 1.0
        if method == "bayes-numerics":
            signal = dephasing = _distinguishability(twin, level, dt)
        elif method == "bayes-analytics" and (rabi := np.hypot(*turning[:2])):
            tilt = np.arctan(2 * rabi / twin.kappa_hz)
            frame[:3, :3] = Rotation.from_rotvec(turning * [1, 1, 0] / rabi * tilt).as_matrix()
            signal, dephasing = np.cos(tilt), np.cos(tilt) ** 2
        unseen = 2 * np.pi * twin.dephasing_hz * (dephasing - twin.efficiency * signal**2)
        generator = -unseen * frame.T @ np.diag([1.0, 1, 0, 0]) @ frame
        generator[:3, :3] += 2 * np.pi * np.cross(turning, np.eye(3))
        transverse = twin.pure_dephasing_rate + twin.relaxation_rate / 2
        generator -= np.diag([transverse, transverse, twin.relaxation_rate, 0])
        generator[2, 3] += twin.relaxation_rate
        half = expm(generator * dt / 2)
        return _Step((frame @ half).astype(np.float32), (half @ frame.T).astype(np.float32), signal * pointer)

    def start(
        self, preparation: NDArray[np.integer], lead: Floats | None = None
    ) -> tuple[Floats, FilterState]:
        bloch = PREPARED_BLOCH[preparation]
        vector = np.concatenate([bloch.T, np.ones((1, len(bloch)), np.float32)])
        return bloch, FilterState(vector, recent_bins(len(bloch), lead), 0)

    def advance(self, iq: Floats, state: FilterState) -> tuple[Floats, FilterState]:
        joined = np.concatenate([state.recent, iq], axis=1, dtype=np.float32)
        signal = signal_of(self.twin, np.ascontiguousarray(joined.transpose(1, 2, 0)))
        vector, path = state.vector, np.empty((len(signal), 3, len(iq)), np.float32)
        for t, (re, im) in enumerate(signal):
            step = self._steps[min(state.bins + t, len(self._steps) - 1)]
            kick = np.complex64(2 * step.pointer) * (re + 1j * im - np.complex64(self._centre)).conj()
            x, y, z, one = step.before @ vector
            cosh, sinh = np.cosh(np.clip(kick.real, -8, 8)), np.sinh(np.clip(kick.real, -8, 8))
            norm = cosh + np.clip(z, -1, 1) * sinh
            coherence = (x + 1j * y) * np.exp(-1j * kick.imag) / norm
            vector = step.after @ np.stack([coherence.real, coherence.imag, (sinh + z * cosh) / norm, one])
            path[t] = vector[:3]
        return path.transpose(2, 0, 1), FilterState(vector, joined[:, -HISTORY:], state.bins + len(signal))


def _distinguishability(twin: Twin, level: float, dt: float) -> float:
    """|α_g − α_e| in the driven steady state, relative to its value without a drive."""
    driven = twin.changed({"profile": (level,)})
    if abs(level) * np.hypot(twin.rabi_hz, twin.rabi_y_hz) < 0.02 * twin.kappa_hz or not twin.dephasing_hz:
        return 1.0
    levels = levels_needed(driven, dt, 200, 5e-4)
    equation = MasterEquation(driven, levels)
    steady = null_space((equation.idle + level * equation.drive) * dt, rcond=1e-10)[:, 0].reshape(
        2 * levels, -1
    )
    rho = ((steady + steady.T) / 2 + 0.5j * (steady - steady.T)).reshape(2, levels, 2, levels)
    lowering = np.diag(np.sqrt(np.arange(1.0, levels)), 1)
    ground, excited = (np.trace(lowering @ rho[q, :, q]) / np.trace(rho[q, :, q]) for q in (0, 1))
    return float(min(abs(ground - excited) / abs(twin.fields[0] - twin.fields[1]), 1.0))
