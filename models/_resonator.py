"""The exact filter of a twin."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from blochscope.base._states import PREPARATIONS
from blochscope.models._estimator import Estimator, Floats, ModelCard, recent_bins
from blochscope.models._filter_kernel import BLOCH, BLOCK, advance, normalise
from blochscope.models._lindblad import filter_matrices, levels_needed
from blochscope.models._twin import HISTORY, Twin
from blochscope.models._validity import Validity
from blochscope.records import RecordSpec


def signal_of(twin: Twin, iq: Floats) -> Floats:
    """Undo offset, filter, gain and angle of (HISTORY + bin, I/Q, record)."""
    chain = (twin.offset, twin.whitening, np.linalg.inv(twin.chain()))
    return normalise(iq, *(np.array(part, np.float32) for part in chain))


@dataclass(frozen=True)
class FilterState:
    """The state of each record along the last axis, its last bins, and how many bins have passed."""

    vector: Floats
    recent: Floats
    bins: int


class ResonatorFilter(Estimator):
    """Follows the joint density matrix of qubit and resonator. No estimator does better if the twin is true."""

    _batch = BLOCK

    def __init__(self, card: ModelCard) -> None:
        super().__init__(card)
        assert card.twin is not None
        self.twin = card.twin
        spec = card.validity.spec
        self._matrices = filter_matrices(
            self.twin, spec.dt, levels_needed(self.twin, spec.dt, spec.bins, 5e-4)
        )

    def start(
        self, preparation: NDArray[np.integer], lead: Floats | None = None
    ) -> tuple[Floats, FilterState]:
        vector = np.ascontiguousarray(self._matrices.first[:, preparation])
        return vector[-10:][BLOCH].T.copy(), FilterState(vector, recent_bins(len(preparation), lead), 0)

    def advance(self, iq: Floats, state: FilterState) -> tuple[Floats, FilterState]:
        joined = np.concatenate([state.recent, iq], axis=1, dtype=np.float32)
        signal = signal_of(self.twin, np.ascontiguousarray(joined.transpose(1, 2, 0)))
        vector = state.vector.copy()
        out = advance(vector, signal, self._matrices.steps, self._matrices.ladder, state.bins, False)
        return out[:, BLOCH].transpose(2, 0, 1), FilterState(
            vector, joined[:, -HISTORY:], state.bins + iq.shape[1]
        )

    def draw(
        self, preparation: NDArray[np.integer], bins: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Records (record, bin, I/Q) such as the twin makes, and their trajectories (record, 1 + bin, 3)."""
        first, state = self.start(preparation)
        signal = rng.standard_normal((HISTORY + bins, 2, len(preparation)), np.float32) * np.float32(0.5**0.5)
        out = advance(state.vector, signal[HISTORY:], self._matrices.steps, self._matrices.ladder, 0, True)
        filtered = lfilter(
            [1.0], [1.0, *np.negative(self.twin.whitening)], self.twin.chain() @ signal, axis=0
        )
        iq = filtered[HISTORY:].transpose(2, 0, 1) + self.twin.offset
        return iq.astype(np.float32), np.concatenate(
            [first[:, None], out[:, BLOCH].transpose(2, 0, 1)], axis=1
        )


def exact_filter(twin: Twin, spec: RecordSpec) -> Estimator:
    """The best possible estimator for records of a known twin."""
    impulse = lfilter([1.0], [1.0, *np.negative(twin.whitening)], np.eye(1, 200)[0])
    rms = twin.noise * float(np.linalg.norm(impulse))
    validity = Validity(spec=spec, mean=twin.offset, rms=rms, preparations=PREPARATIONS)
    card = ModelCard(method="resonator", validity=validity, readout_errors=twin.readout_errors, twin=twin)
    return ResonatorFilter(card)
