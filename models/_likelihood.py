"""The full likelihood of a twin: of every sample of every record, and of the outcome that follows."""

import math
import zlib
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from blochscope.models._estimator import Floats
from blochscope.models._filter_kernel import BLOCK, LABEL, advance, record_log_likelihood
from blochscope.models._lindblad import FilterMatrices, filter_matrices
from blochscope.models._resonator import signal_of
from blochscope.models._scoring import outcome_probability
from blochscope.models._training_set import Batch, TrainingSet
from blochscope.models._twin import Twin
from blochscope.models._unknowns import LABEL_ONLY, Unknowns, Values

Result = TypeVar("Result")
_IMPOSSIBLE = -1e4
_FLOOR = 1e-4
"""Under the probability of an outcome, so that one wrong label cannot veto a readout error of zero."""
_BLOCKS_AT_ONCE = 64


@dataclass(frozen=True)
class Filtered:
    """One block under one twin."""

    out: Floats
    record: NDArray[np.float64]
    """ln p of each record."""
    component: Floats
    """What tomography should find along each record's own axis."""

    def log_likelihood(self, batch: Batch, errors: tuple[float, float]) -> NDArray[np.float64]:
        """Of record and outcome together."""
        zero = outcome_probability(self.component, errors)
        total = self.record + np.log(np.where(batch.outcome == 0, zero, 1 - zero) + _FLOOR)
        return np.where(np.isfinite(total), total, _IMPOSSIBLE)


def run_filter(twin: Twin, matrices: FilterMatrices, batch: Batch, iq: Floats) -> Filtered:
    """`iq` is `batch.iq` with the records along the last axis."""
    signal = signal_of(twin, iq)
    state = np.ascontiguousarray(matrices.first[:, batch.preparation])
    component = state[-10:][LABEL][batch.axis, np.arange(len(batch.axis))]
    # A matrix rounded to 32 bits errs alike in every bin, which over a run outweighs the score of a weakly
    # fixed unknown. A factor that differs from block to block, and is divided out, averages that away.
    dither, exact = 1 + zlib.crc32(batch.iq[0].data) / 2**40, matrices.exact_steps[: max(len(signal), 1)]
    steps = np.multiply(exact, dither, out=np.empty(exact.shape, np.float32), casting="same_kind")
    out = advance(state, signal, steps, matrices.ladder, 0, False)
    lasting = np.flatnonzero(batch.length)
    component[lasting] = out[batch.length[lasting] - 1, LABEL.start + batch.axis[lasting], lasting]
    record = (
        record_log_likelihood(signal, out, batch.length) - math.log(twin.noise**2 * dither) * batch.length
    )
    return Filtered(out, record, component)


@dataclass(frozen=True)
class Scores:
    """The likelihood about one point, with each unknown in units of its scale."""

    log_likelihood: float
    gradient: NDArray[np.float64]
    information: NDArray[np.float64]


class Likelihood:
    """Evaluates twins on the records at `rows`, block by block on all cores."""

    def __init__(
        self,
        data: TrainingSet,
        unknowns: Unknowns,
        rows: NDArray[np.integer],
        pool: Executor,
        poll: Callable[[], None],
    ) -> None:
        self.unknowns, self.count = unknowns, len(rows)
        self._data, self._blocks, self._pool, self._poll = data, data.by_length(rows, BLOCK), pool, poll

    def each_block(self, work: Callable[[Batch, Floats], Result]) -> Iterator[Result]:
        """Apply `work` to each block and to its records laid out for `run_filter`."""

        def read_and_work(rows: NDArray[np.integer]) -> Result:
            batch = self._data.read(rows)
            return work(batch, np.ascontiguousarray(batch.iq.transpose(1, 2, 0)))

        for first in range(0, len(self._blocks), _BLOCKS_AT_ONCE):
            self._poll()
            yield from self._pool.map(read_and_work, self._blocks[first : first + _BLOCKS_AT_ONCE])

    def prepare(self, values: Values, levels: int) -> tuple[Twin, FilterMatrices]:
        """The first arguments of `run_filter`."""
        twin = self.unknowns.twin(values)
        return twin, filter_matrices(twin, self.unknowns.spec.dt, levels)

    def log_posterior(self, values: Values, levels: int) -> float:
        """Up to a constant."""
        twin, matrices = self.prepare(values, levels)

        def total(batch: Batch, iq: Floats) -> float:
            return run_filter(twin, matrices, batch, iq).log_likelihood(batch, twin.readout_errors).sum()

        return sum(self.each_block(total)) + self.unknowns.log_prior(values)

    def scores(self, values: Values, free: Sequence[str], levels: int) -> Scores:
        """Gradient and Fisher information from each record's own score.

        A score is taken as (p(θ + h) / p(θ) − 1) / h. Unlike a difference of logarithms, that has
        a mean of exactly zero at the truth, so one-sided steps leave no bias. The outcome's information
        is its expectation over both outcomes, with which a rare readout error is found in a single step.
        """
        here = self.prepare(values, levels)
        nudges = [self.unknowns.nudged(values, name) for name in free]
        there = [self.prepare(nudged, levels) for nudged, _ in nudges]
        steps = np.array([step for _, step in nudges])[:, None]

        def block_sums(batch: Batch, iq: Floats) -> list[Any]:
            central = run_filter(*here, batch, iq)
            moved = [
                central if name in LABEL_ONLY else run_filter(*model, batch, iq)
                for name, model in zip(free, there, strict=True)
            ]
            zeros = [
                outcome_probability(filtered.component, twin.readout_errors)
                for filtered, (twin, _) in zip([central, *moved], [here, *there], strict=True)
            ]
            change = np.nan_to_num([filtered.record - central.record for filtered in moved])
            of_record = np.expm1(np.clip(change, -5, 5)) / steps
            slope, zero = np.nan_to_num(zeros[1:] - zeros[0]) / steps, np.nan_to_num(zeros[0], nan=0.5)
            of_outcome = slope / np.where(batch.outcome == 0, zero + _FLOOR, zero - 1 - _FLOOR)
            return [
                central.log_likelihood(batch, here[0].readout_errors).sum(),
                of_record.sum(axis=1),
                of_outcome.sum(axis=1),
                of_record @ of_record.T + slope / (zero * (1 - zero) + _FLOOR) @ slope.T,
            ]

        sums: list[Any] = [sum(parts) for parts in zip(*self.each_block(block_sums), strict=True)]
        total, of_record, of_outcome, information = sums
        # Far from the optimum the scores have a large mean, which is no information.
        return Scores(
            total, of_record + of_outcome, information - np.outer(of_record, of_record) / self.count
        )
