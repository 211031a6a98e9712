"""Fit a twin to a run: from ensemble means to Fisher scoring of the full likelihood on ever more records."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from blochscope.models._climb import Climber
from blochscope.models._first_guess import Means, ensemble_means, first_guesses, other_sign
from blochscope.models._likelihood import Likelihood
from blochscope.models._lindblad import levels_needed
from blochscope.models._misfit import misfit
from blochscope.models._training_set import TrainingSet
from blochscope.models._twin import Twin
from blochscope.models._twin_report import report_fit
from blochscope.models._unknowns import OPTIONAL, WHITENING, Unknowns, Values

# Work is counted in bins filtered with three Fock levels, so that the result does not depend on the machine.
_SEARCH_WORK, _MIDDLE_WORK, _FINAL_WORK = 4e5, 3e6, 6.2e7
_HARMLESS_LOSS = 50.0
"""Of log likelihood on the middle stage's records, whose own maximum is bound to suit them better."""
_SUSPECT_PULL, _PRICE_OF_A_PHASE = -2.0, 2.0
"""ln(2χ/κ) of a fit that would rather have the other sign; and the log likelihood that a further unknown must bring."""


@dataclass(frozen=True)
class TwinFit:
    """The twin, and for the model's report its `parameters`, whether it `fits`, and `warnings`."""

    twin: Twin
    report: dict[str, Any]


def fit_twin(
    data: TrainingSet,
    calibrated: Mapping[str, tuple[float, float]],
    seed: int,
    stage: Callable[[float], None],
    threads: int,
    start: Values | None = None,
) -> TwinFit:
    """`stage` is told the fraction done, often, and may raise to end the fit.

    `start` is the `ended_at` of an earlier fit to like records, and spares the search.
    """
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        return _Fit(data, Unknowns(data.validity, calibrated), seed, pool, stage).run(start)


class _Fit:
    def __init__(
        self, data: TrainingSet, unknowns: Unknowns, seed: int, pool: Executor, stage: Callable[[float], None]
    ) -> None:
        self.data, self.unknowns, self.pool, self.stage = data, unknowns, pool, stage
        self.rows = np.random.default_rng(seed).permutation(data.fitted)
        self.bins_so_far = np.cumsum(data.index["length"][self.rows], dtype=np.int64)
        self.climber = Climber(unknowns)
        self.done = 0.0

    def search(self) -> Values:
        means = self.means
        self.stage(0.05)
        guesses = first_guesses(means, self.unknowns)
        if self.data.spec.filter == "unknown" and guesses[0][WHITENING[0]]:
            self.climber.free += WHITENING
        self.done = 0.15
        best = self.best_of([self.orient(guess) for guess in guesses], _SEARCH_WORK, 8)
        self.done = 0.3
        reversed_chi = self.orient(other_sign(means, self.unknowns, best))
        best = self.best_of([best, self.best_of([reversed_chi], _SEARCH_WORK, 8)], _MIDDLE_WORK, 5)
        self.done = 0.5
        return best

    def run(self, start: Values | None) -> TwinFit:
        if start and self.data.spec.filter == "unknown" and start[WHITENING[0]]:
            self.climber.free += WHITENING
        if start:
            self.climber.free += [
                name for name in OPTIONAL if start[name] and name not in (*self.climber.free, *WHITENING)
            ]
        best = self.best_of([start], _MIDDLE_WORK, 5) if start else self.search()
        levels, usual = min(self.levels(best, 0.01), 6), len(self.climber.free)
        some = self.likelihood(_MIDDLE_WORK, levels)
        scores = self.climber.release(some, best, levels, OPTIONAL)
        if len(self.climber.free) > usual:
            best = self.climber.climb(some, best, levels, 6, scores)[0]
        best = self.reconsider_sign(some, best, levels)
        self.done = 0.6
        levels = self.final_levels(best)
        everything = self.likelihood(self.final_work, levels)
        best, curvature = self.finish(best, everything, levels)
        self.done = 0.95
        tests = misfit(self.likelihood(_MIDDLE_WORK * 3, levels), best, levels)
        report = report_fit(self.climber, best, np.linalg.inv(curvature), tests)
        return TwinFit(
            self.unknowns.twin(best), {**report, "records_fitted": everything.count, "ended_at": best}
        )

    def reconsider_sign(self, likelihood: Likelihood, values: Values, levels: int) -> Values:
        """An error in the drive's phase leans the states toward x as χ does, and so can pass for the other sign."""
        was_free = "rabi_y" in self.climber.free
        if not (was_free or values["chi_sign"] < 0 or values["log_pull"] < _SUSPECT_PULL):
            return values
        self.climber.free += [] if was_free else ["rabi_y"]
        usual = {**values, "log_pull": self.unknowns.table["log_pull"].centre, "detuning": 0.0}
        other = self.best_of([self.orient(other_sign(self.means, self.unknowns, usual))], _SEARCH_WORK, 4)
        other, height, _ = self.climber.climb(likelihood, other, levels, 6)
        if height > likelihood.log_posterior(values, levels) + (0 if was_free else _PRICE_OF_A_PHASE):
            return other
        if not was_free:
            self.climber.free.remove("rabi_y")
        return values

    @cached_property
    def means(self) -> Means:
        return ensemble_means(self.data, self.rows)

    def levels(self, values: Values, tolerance: float) -> int:
        return levels_needed(self.unknowns.twin(values), self.data.spec.dt, self.data.spec.bins, tolerance)

    def affordable(self, work: float, levels: int) -> int:
        """How many records so much work can filter."""
        # Past six levels the matrices leave the cache, and such a twin is most often one that does not fit.
        count = int(np.searchsorted(self.bins_so_far, work * (3 / levels) ** 3 * min(6 / levels, 1) ** 6))
        return min(max(count, 1000), len(self.rows))

    def likelihood(self, work: float, levels: int) -> Likelihood:
        return self.on_first(self.affordable(work, levels))

    def on_first(self, count: int) -> Likelihood:
        return Likelihood(
            self.data, self.unknowns, self.rows[:count], self.pool, lambda: self.stage(self.done)
        )

    @property
    def final_work(self) -> float:
        return _FINAL_WORK * 12 / (len(self.climber.free) - 2)

    def final_levels(self, values: Values) -> int:
        """Many records show up a faint bias, so a further level is taken if it costs none of them."""
        levels = self.levels(values, 2e-3)
        costs_none = self.affordable(self.final_work, levels + 1) == len(self.rows)
        return levels + (costs_none and self.levels(values, 3e-4) > levels)

    def finish(
        self, start: Values, everything: Likelihood, levels: int
    ) -> tuple[Values, NDArray[np.float64]]:
        """The maximum on all records and its curvature, from that on the records of the middle stage.

        From so near, a Newton step on a third and one on all are as good as the maximum itself. Their
        height is not checked: the offsets are fixed so sharply that a harmless miss in them hides any gain.
        """
        some = self.likelihood(_MIDDLE_WORK, levels)
        many_more = everything.count > 2 * some.count
        if many_more:
            values = start
            for likelihood in (self.on_first(everything.count // 3), everything):
                scores = self.climber.release(likelihood, values, levels, ["rabi_y"])
                gradient, curvature = self.climber.with_prior(scores, values, self.climber.free)
                values = self.climber.stepped(values, gradient, curvature)
            if some.log_posterior(values, levels) > some.log_posterior(start, levels) - _HARMLESS_LOSS:
                return values, curvature
        scores = self.climber.release(everything, start, levels, ["rabi_y"])
        values, _, curvature = self.climber.climb(everything, start, levels, 2 if many_more else 4, scores)
        return values, curvature

    def orient(self, values: Values) -> Values:
        """Choose the mirror image and the angle, of which an undriven qubit's mean record says nothing."""
        levels = min(self.levels(values, 0.03), 5)
        likelihood = self.likelihood(_SEARCH_WORK, levels)
        turns = [(mirrored, turn) for mirrored in (0.0, 1.0) for turn in np.arange(8) * np.pi / 4]
        options = [
            {**values, "mirrored": mirrored, "angle": values["angle"] + turn} for mirrored, turn in turns
        ]
        return max(options, key=lambda option: likelihood.log_posterior(option, levels))

    def best_of(self, candidates: list[Values], work: float, iterations: int) -> Values:
        """Climb from each candidate on the same records, and give up early on one that lags hopelessly."""
        levels = min(max(self.levels(values, 0.01) for values in candidates), 6)
        likelihood = self.likelihood(work, levels)
        ranked = [self.climber.climb(likelihood, values, levels, min(2, iterations)) for values in candidates]
        lead = max(height for _, height, _ in ranked)
        finished = [
            self.climber.climb(likelihood, v, levels, iterations - 2)
            for v, height, _ in ranked
            if height > lead - 20
        ]
        return max(finished, key=lambda result: result[1])[0]
