"""Fit a twin to a run: from ensemble means to Fisher scoring of the full likelihood on ever more records."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import lsq_linear
from threadpoolctl import threadpool_limits

from blochscope.models._first_guess import Means, ensemble_means, first_guesses, other_sign
from blochscope.models._likelihood import Likelihood, Scores
from blochscope.models._lindblad import MAX_LEVELS, levels_needed
from blochscope.models._misfit import MISFIT_SIGMAS, misfit
from blochscope.models._training_set import TrainingSet
from blochscope.models._twin import Twin
from blochscope.models._unknowns import OPTIONAL, WHITENING, Unknowns, Values

# Work is counted in bins filtered with three Fock levels, so that the result does not depend on the machine.
_SEARCH_WORK, _MIDDLE_WORK, _FINAL_WORK = 4e5, 3e6, 6.2e7
_OPTIONAL_SIGMAS = 4.0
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
        self.free = [name for name in unknowns.table if name not in OPTIONAL]
        self.done = 0.0
        self.bounded: dict[str, tuple[float, float]] = {}
        """What the data say, with its error, of each unknown that was last tested and may still be held at zero."""

    def search(self) -> Values:
        means = self.means
        self.stage(0.05)
        guesses = first_guesses(means, self.unknowns)
        if self.data.spec.filter == "unknown" and guesses[0][WHITENING[0]]:
            self.free += WHITENING
        self.done = 0.15
        best = self.best_of([self.orient(guess) for guess in guesses], _SEARCH_WORK, 8)
        self.done = 0.3
        reversed_chi = self.orient(other_sign(means, self.unknowns, best))
        best = self.best_of([best, self.best_of([reversed_chi], _SEARCH_WORK, 8)], _MIDDLE_WORK, 5)
        self.done = 0.5
        return best

    def run(self, start: Values | None) -> TwinFit:
        if start and self.data.spec.filter == "unknown" and start[WHITENING[0]]:
            self.free += WHITENING
        if start:
            self.free += [name for name in OPTIONAL if start[name] and name not in (*self.free, *WHITENING)]
        best = self.best_of([start], _MIDDLE_WORK, 5) if start else self.search()
        levels, usual = min(self.levels(best, 0.01), 6), len(self.free)
        some = self.likelihood(_MIDDLE_WORK, levels)
        scores = self.release(some, best, levels, OPTIONAL)
        if len(self.free) > usual:
            best = self.climb(some, best, levels, 6, scores)[0]
        best = self.reconsider_sign(some, best, levels)
        self.done = 0.6
        levels = self.final_levels(best)
        everything = self.likelihood(self.final_work, levels)
        best, curvature = self.finish(best, everything, levels)
        self.done = 0.95
        tests = misfit(self.likelihood(_MIDDLE_WORK * 3, levels), best, levels)
        report = self.report(best, np.linalg.inv(curvature), tests)
        return TwinFit(
            self.unknowns.twin(best), {**report, "records_fitted": everything.count, "ended_at": best}
        )

    def reconsider_sign(self, likelihood: Likelihood, values: Values, levels: int) -> Values:
        """An error in the drive's phase leans the states toward x as χ does, and so can pass for the other sign."""
        was_free = "rabi_y" in self.free
        if not (was_free or values["chi_sign"] < 0 or values["log_pull"] < _SUSPECT_PULL):
            return values
        self.free += [] if was_free else ["rabi_y"]
        usual = {**values, "log_pull": self.unknowns.table["log_pull"].centre, "detuning": 0.0}
        other = self.best_of([self.orient(other_sign(self.means, self.unknowns, usual))], _SEARCH_WORK, 4)
        other, height, _ = self.climb(likelihood, other, levels, 6)
        if height > likelihood.log_posterior(values, levels) + (0 if was_free else _PRICE_OF_A_PHASE):
            return other
        if not was_free:
            self.free.remove("rabi_y")
        return values

    @cached_property
    def means(self) -> Means:
        return ensemble_means(self.data, self.rows)

    def levels(self, values: Values, tolerance: float) -> int:
        return levels_needed(self.unknowns.twin(values), self.data.spec.dt, self.data.spec.bins, tolerance)

    def likelihood(self, work: float, levels: int) -> Likelihood:
        # Past six levels the matrices leave the cache, and such a twin is most often one that does not fit.
        count = int(np.searchsorted(self.bins_so_far, work * (3 / levels) ** 3 * min(6 / levels, 1) ** 6))
        return self.on_first(max(count, 1000))

    def on_first(self, count: int) -> Likelihood:
        return Likelihood(
            self.data, self.unknowns, self.rows[:count], self.pool, lambda: self.stage(self.done)
        )

    @property
    def final_work(self) -> float:
        return _FINAL_WORK * 12 / (len(self.free) - 2)

    def final_levels(self, values: Values) -> int:
        """Many records show up a faint bias, so a further level is taken if it costs none of them."""
        levels = self.levels(values, 2e-3)
        affordable = self.likelihood(self.final_work, levels + 1).count == len(self.rows)
        return levels + (affordable and self.levels(values, 3e-4) > levels)

    def finish(
        self, start: Values, everything: Likelihood, levels: int
    ) -> tuple[Values, NDArray[np.float64]]:
        """The maximum on all records and its curvature, from that on the records of the middle stage.

        From so near, a Newton step on a third and one on all are as good as the maximum itself. Their
        height is not checked: the offsets are fixed so sharply that a harmless miss in them hides any gain.
        """
        some = self.likelihood(_MIDDLE_WORK, levels)
        if everything.count > 2 * some.count:
            values = start
            for likelihood in (self.on_first(everything.count // 3), everything):
                scores = self.release(likelihood, values, levels, ["rabi_y"])
                gradient, curvature = self.with_prior(scores, values, self.free)
                values = self.stepped(values, gradient, curvature)
            if some.log_posterior(values, levels) > some.log_posterior(start, levels) - _HARMLESS_LOSS:
                return values, curvature
        scores = self.release(everything, start, levels, ["rabi_y"])
        steps = 2 if everything.count > 2 * some.count else 4
        values, _, curvature = self.climb(everything, start, levels, steps, scores)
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
        ranked = [self.climb(likelihood, values, levels, min(2, iterations)) for values in candidates]
        lead = max(height for _, height, _ in ranked)
        finished = [
            self.climb(likelihood, v, levels, iterations - 2) for v, height, _ in ranked if height > lead - 20
        ]
        return max(finished, key=lambda result: result[1])[0]

    def climb(
        self,
        likelihood: Likelihood,
        values: Values,
        levels: int,
        iterations: int,
        scores: Scores | None = None,
    ) -> tuple[Values, float, NDArray[np.float64]]:
        """Bounded Fisher scoring. Returns the point, its log posterior and the last curvature.

        The likelihood has a curved valley, along which χ and the tone trade off. A step along it may end
        up its side, and is then followed by one back to its floor.
        """
        for iteration in range(iterations):
            if iteration or scores is None:
                scores = likelihood.scores(values, self.free, levels)
            gradient, curvature = self.with_prior(scores, values, self.free)
            before = height = scores.log_likelihood + self.unknowns.log_prior(values)
            for trial in self.trials(likelihood, values, levels, gradient, curvature):
                if (reached := likelihood.log_posterior(trial, levels)) > before - 0.5:
                    values, height = trial, reached
                    break
            if height < before + 1:
                break
        return values, height, curvature

    def trials(
        self,
        likelihood: Likelihood,
        values: Values,
        levels: int,
        gradient: NDArray[np.float64],
        curvature: NDArray[np.float64],
    ) -> Iterator[Values]:
        """Ever more cautious places to go next."""
        yield (ahead := self.stepped(values, gradient, curvature))
        there = self.with_prior(likelihood.scores(ahead, self.free, levels), ahead, self.free)
        yield self.stepped(ahead, *there, held=("log_pull",))
        yield self.stepped(values, gradient, curvature, 0.4, held=("log_pull",))
        yield self.stepped(values, gradient, curvature, 0.1)

    def stepped(
        self,
        values: Values,
        gradient: NDArray[np.float64],
        curvature: NDArray[np.float64],
        fraction: float = 1,
        held: Sequence[str] = (),
    ) -> Values:
        """After a Newton step within the bounds."""
        table = [self.unknowns.table[name] for name in self.free]
        scale, low, high = (np.array([getattr(u, name) for u in table]) for name in ("scale", "low", "high"))
        point, root = np.array([values[name] for name in self.free]), np.linalg.cholesky(curvature)
        # No step changes a logarithm by more than 0.7: the quadratic picture does not reach further.
        reach = np.where([name.startswith("log_") or name == "angle" for name in self.free], 0.7 / scale, 10)
        reach = np.where(np.isin(self.free, held), 1e-9, reach)
        bounds = np.maximum((low - point) / scale, -reach), np.minimum((high - point) / scale, reach)
        step = lsq_linear(root.T, np.linalg.solve(root, gradient), bounds, method="bvls").x
        return values | dict(
            zip(self.free, np.clip(point + fraction * step * scale, low, high).tolist(), strict=True)
        )

    def with_prior(
        self, scores: Scores, values: Values, names: Sequence[str]
    ) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        table = [self.unknowns.table[name] for name in names]
        stiffness = np.array([(u.scale / u.width) ** 2 + 1e-9 for u in table])
        distance = np.array(
            [(values[name] - u.centre) / u.scale for name, u in zip(names, table, strict=True)]
        )
        return scores.gradient - stiffness * distance, scores.information + np.diag(stiffness)

    def release(self, likelihood: Likelihood, values: Values, levels: int, optional: Sequence[str]) -> Scores:
        """Free each unknown whose score, less what the others can explain, is significant. Returns the free ones'."""
        held = [name for name in optional if name not in self.free]
        names, n = self.free + held, len(self.free)
        scores = likelihood.scores(values, names, levels)
        gradient, curvature = self.with_prior(scores, values, names)
        inside = [i for i, name in enumerate(self.free) if values[name] > self.unknowns.table[name].low]
        explained = np.linalg.solve(curvature[np.ix_(inside, inside)], curvature[inside, n:])
        information = np.diag(curvature[n:, n:] - curvature[n:, inside] @ explained)
        sigmas = (gradient[n:] - gradient[inside] @ explained) / np.sqrt(information)
        errors = [self.unknowns.table[name].scale for name in held] / np.sqrt(information)
        self.bounded = {
            name: (sigma * error, error) for name, sigma, error in zip(held, sigmas, errors, strict=True)
        }
        needed = [name for name, sigma in zip(held, sigmas, strict=True) if abs(sigma) > _OPTIONAL_SIGMAS]
        if set(needed) & set(WHITENING):
            needed = [name for name in held if name in needed or name in WHITENING]
        self.free += needed
        kept = [names.index(name) for name in self.free]
        return Scores(scores.log_likelihood, scores.gradient[kept], scores.information[np.ix_(kept, kept)])

    def report(
        self, values: Values, covariance: NDArray[np.floating], tests: dict[str, float]
    ) -> dict[str, Any]:
        central = _reported(self.unknowns.twin(values))
        nudges = (self.unknowns.nudged(values, name) for name in self.free)
        moved = [
            (np.array(list(_reported(self.unknowns.twin(nudged)).values())), step) for nudged, step in nudges
        ]
        slopes = np.array([(there - list(central.values())) / step for there, step in moved])
        errors = np.sqrt(np.einsum("ik,ij,jk->k", slopes, covariance, slopes))
        parameters = {}
        for (name, value), error in zip(central.items(), errors.tolist(), strict=True):
            if error > 0:
                limit = 0.25 * abs(value) if name in _POSITIVE else self.prior_width(name) / 2
                parameters[name] = {"value": value, "uncertainty": error, "determined": error < limit}
        if "rabi_y" not in self.free:
            value, error = self.bounded["rabi_y"]
            parameters["rabi_y_hz"] = {
                "value": value,
                "uncertainty": error,
                "determined": True,
                "used": False,
            }
        parameters["angle_rad"]["value"] = float(np.angle(np.exp(1j * central["angle_rad"])))
        warnings = [
            f"The twin does not describe {name} ({sigma:.0f} σ off): the device does something that it lacks,"
            " or the fit is in a wrong minimum. Compare with `--method lstm`."
            for name, sigma in tests.items()
            if not sigma < MISFIT_SIGMAS
        ]
        fits = not warnings
        if self.levels(values, 5e-3) == MAX_LEVELS:
            warnings.append(
                f"The tone is too strong for the {MAX_LEVELS} resonator levels that the filter can hold."
            )
        if loose := [name for name, entry in parameters.items() if not entry["determined"]]:
            warnings.append(f"The data cannot fix {', '.join(loose)}; the prior bears on those values.")
        return {"parameters": parameters, "misfit_sigmas": tests, "fits": fits, "warnings": warnings}

    def prior_width(self, name: str) -> float:
        if name == "angle_rad":
            return 1.0
        unknown = self.unknowns.table.get(name.removesuffix("_rate").removeprefix("readout_"))
        return unknown.width if unknown else np.inf


_POSITIVE = ("kappa_hz", "chi_hz", "tone_hz", "photons", "dephasing_hz", "efficiency")


def _reported(twin: Twin) -> dict[str, float]:
    rates = (
        "rabi_hz",
        "rabi_y_hz",
        "detuning_hz",
        "tone_detuning_hz",
        "relaxation_rate",
        "pure_dephasing_rate",
    )
    return {
        **{name: getattr(twin, name) for name in (*_POSITIVE, *rates, "noise")},
        "readout_error_0": twin.readout_errors[0],
        "readout_error_1": twin.readout_errors[1],
        "offset_i": twin.offset[0],
        "offset_q": twin.offset[1],
        "angle_rad": twin.angle,
    }
