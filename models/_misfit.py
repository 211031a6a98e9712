"""Does the fitted twin describe the data? If so, nothing can be predicted of what its filter leaves over."""

import numpy as np
from numpy.typing import NDArray

from blochscope.models._estimator import Floats
from blochscope.models._filter_kernel import INNOVATION
from blochscope.models._likelihood import Likelihood, run_filter
from blochscope.models._scoring import outcome_probability
from blochscope.models._training_set import Batch
from blochscope.models._unknowns import Values

MISFIT_SIGMAS = 5.0
_LAGS = (1, 2, 3, 5, 8, 13, 21, 34)
_WINDOW = 5
Sums = dict[str, NDArray[np.float64]]


def misfit(likelihood: Likelihood, values: Values, levels: int) -> dict[str, float]:
    """Four tests, each as the standard deviations by which a χ² exceeds its expectation."""
    twin, matrices = likelihood.prepare(values, levels)
    bins = likelihood.unknowns.spec.bins

    def block_sums(batch: Batch, iq: Floats) -> Sums:
        """For each test, (2, statistic): a sum that should vanish, and its variance."""
        filtered = run_filter(twin, matrices, batch, iq)
        inside = np.arange(len(filtered.out))[:, None] < batch.length
        noise = np.where(inside[:, None], filtered.out[:, INNOVATION], 0) * np.float32(2**0.5)
        zero = np.clip(outcome_probability(filtered.component, twin.readout_errors), 0.005, 0.995)
        surprise = ((batch.outcome == 0) - zero) / np.sqrt(zero * (1 - zero))

        tomography = np.zeros((2, 3, bins + 1))
        np.add.at(tomography[0], (batch.axis, batch.length), surprise)
        np.add.at(tomography[1], (batch.axis, batch.length), 1)
        record = np.zeros((2, bins // _WINDOW + 1, 2))
        np.add.at(record[0], np.arange(len(noise)) // _WINDOW, noise.sum(axis=2))
        np.add.at(record[1], np.arange(len(noise)) // _WINDOW, inside.sum(axis=1)[:, None])
        memory = np.zeros((2, len(_LAGS), 2, 2))
        for index, lag in enumerate(_LAGS):
            memory[0, index] = np.einsum("tib,tjb->ij", noise[lag:], noise[: max(len(noise) - lag, 0)])
            memory[1, index] = inside[lag:].sum()
        summed = np.concatenate([np.zeros((1, *noise.shape[1:]), np.float32), noise.cumsum(axis=0)])
        edges = np.maximum(batch.length - np.array([0, *_LAGS])[:, None], 0)
        recent = -np.diff(summed[edges, :, np.arange(len(surprise))], axis=0)  # (window, record, I/Q)
        on_axis = batch.axis[:, None] == np.arange(3)
        kicks = [np.einsum("wbi,b,ba->wia", recent**k, surprise ** (2 - k), on_axis) for k in (1, 2)]
        return {
            "the mean tomography": tomography,
            "the mean record": record,
            "the record's correlations in time": memory,
            "the outcome's dependence on the record": np.array(kicks),
        }

    totals: Sums = {}
    for sums in likelihood.each_block(block_sums):
        totals = {name: totals.get(name, 0) + part for name, part in sums.items()}
    return {name: _excess(*total.reshape(2, -1)) for name, total in totals.items()}


def _excess(sums: NDArray[np.float64], variances: NDArray[np.float64]) -> float:
    """Wilson and Hilferty's normal form of χ²."""
    used = variances >= 10
    if not used.any():
        return 0.0
    spread = 2 / (9 * used.sum())
    return float((np.cbrt(np.mean(sums[used] ** 2 / variances[used])) - 1 + spread) / np.sqrt(spread))
